"""The paper's benchmarks: the conjugate beam, fully digital beamforming, and the sequential method."""

import warnings
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from fdbf.array import PhasedArray
from fdbf.design import Design
from fdbf.errors import FdbfError
from fdbf.problem.alphabet import alphabet_of
from fdbf.problem.normalised import Problem
from fdbf.request import DEFAULT_BITS, DEFAULT_P_TX_DBM, Request
from fdbf.support.arraytypes import Complexes, Reals
from fdbf.verifier.verdicts import verify, verify_weights

# The convex solver stops within about 1e-8 of a constraint, on either side.
_BACK_OFF = 1 - 1e-9
# The room that random errors need depends a little on the design, so it is worked out again from the first answer.
_ALLOWANCE_PASSES = 2


def conjugate(
    array: PhasedArray,
    theta_deg: float,
    phi_deg: float,
    p_max_dbm: ArrayLike,
    bits: int | None = DEFAULT_BITS,
    p_tx_dbm: float = DEFAULT_P_TX_DBM,
) -> Design:
    """The states nearest to the steering vector's phases at full strength. It ignores the limit.

    With `bits=None` the phases stay continuous.
    """
    request = Request.checked(array, theta_deg, phi_deg, p_max_dbm, bits, p_tx_dbm)
    if bits is None:
        return verify_weights(request, _rims(request) * np.exp(1j * np.angle(request.steering)), source="conjugate")
    return nearest_design(request, np.angle(request.steering), 1.0, "conjugate")


def digital(
    array: PhasedArray,
    theta_deg: float,
    phi_deg: float,
    p_max_dbm: ArrayLike,
    bits: int | None = None,
    p_tx_dbm: float = DEFAULT_P_TX_DBM,
) -> Design:
    """Any amplitudes and phases: maximise Re(aᴴf) with ‖f‖² ≤ P_t and every antenna under its limit.

    A table's strongest gain setting scales each element's f, as a calibration does. Under a very tight limit the
    design uses less than the full power. `bits` has no effect.
    """
    request = Request.checked(array, theta_deg, phi_deg, p_max_dbm, bits, p_tx_dbm)
    excitation = _rims(request) * _digital_excitation(Problem.of(request))
    excess_db = max(-verify_weights(request, excitation).margin_db, 0)
    return verify_weights(request, excitation * _BACK_OFF * 10 ** (-excess_db / 20), source="digital")


def sequential(
    array: PhasedArray,
    theta_deg: float,
    phi_deg: float,
    p_max_dbm: ArrayLike,
    bits: int = DEFAULT_BITS,
    p_tx_dbm: float = DEFAULT_P_TX_DBM,
) -> Design:
    """The states nearest to the digital design. Its amplitudes are dropped, except as far as gain control reaches."""
    request = Request.checked(array, theta_deg, phi_deg, p_max_dbm, bits, p_tx_dbm)
    x = _digital_excitation(Problem.of(request))
    return nearest_design(request, np.angle(x), np.abs(x) / max(np.abs(x).max(), 1), "sequential")


def _rims(request: Request) -> Reals:
    return alphabet_of(request.states).rims


def nearest_design(request: Request, phases: Reals, strengths: Reals | float, source: str) -> Design:
    """Round each element by itself. `strengths` are shares of its strongest gain setting."""
    states = request.states
    if states.is_uniform:
        codes = np.round(phases * states.phase_count / (2 * np.pi)).astype(int) % states.phase_count
        return verify(request, states.codes[codes], source=source)
    # A target far inside the weakest setting would get the weakest state, whatever its phase.
    weakest = np.sqrt(np.mean(np.abs(states.response) ** 2, axis=-1).min(axis=-1))
    gain_codes, codes = states.nearest(np.maximum(strengths * _rims(request), weakest) * np.exp(1j * phases))
    return verify(request, codes, gain_codes, source=source)


def _digital_excitation(problem: Problem) -> Complexes:
    """x with ‖x‖² ≤ M, under the limits to within the convex solver's accuracy and that of the errors' model."""
    x = np.exp(1j * np.angle(problem.a))
    for _ in range(1 if problem.leakage is None else _ALLOWANCE_PASSES):
        x = _best_with_allowance_of(problem, x)
    return np.asarray(x / max(1, np.linalg.norm(x) / np.sqrt(x.size)))


def _best_with_allowance_of(problem: Problem, last: Complexes) -> Complexes:
    """Room for stated errors is a weighted norm of x, with weights that make it exact at `last`."""
    import cvxpy as cp

    x = cp.Variable(last.size, complex=True)
    constraints = [cp.norm(x) <= np.sqrt(last.size)]
    if problem.leakage is None:
        constraints.append(cp.abs(problem.G @ x) <= 1)
    else:
        moduli = cp.Variable(last.size)
        allowances = cp.norm(np.sqrt(problem.spreads_near(last)) @ cp.diag(moduli), axis=1)
        constraints += [cp.abs(x) <= moduli, cp.abs(problem.leakage.matrices[0] @ x) + allowances <= 1]
    program = cp.Problem(cp.Maximize(cp.real(problem.a.conj() @ x) / (np.linalg.norm(problem.a) or 1)), constraints)
    return solved_by_clarabel(program, x, "the digital design")


def solved_by_clarabel(program: Any, x: Any, name: str) -> Complexes:
    """The value of a cvxpy program's variable x. `name` says what failed, if it does."""
    import cvxpy as cp

    try:
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Solution may be inaccurate")
            program.solve(solver=cp.CLARABEL)
    except cp.SolverError as error:
        raise FdbfError(f"The convex solver failed on {name}: {error}") from error
    if x.value is None:
        raise FdbfError(f"The convex solver failed on {name}, with status {program.status}.")
    return np.asarray(x.value)
