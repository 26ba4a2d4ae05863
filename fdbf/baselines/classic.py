"""The paper's benchmarks: the conjugate beam, fully digital beamforming, and the sequential method."""

import warnings

import numpy as np
from numpy.typing import ArrayLike

from fdbf.array import PhasedArray
from fdbf.arraytypes import Complexes, Integers
from fdbf.design import Design
from fdbf.errors import FdbfError
from fdbf.problem import Problem
from fdbf.request import DEFAULT_BITS, DEFAULT_P_TX_DBM, Request
from fdbf.verifier import verify, verify_weights

# The convex solver stops within about 1e-8 of a constraint, on either side.
_BACK_OFF = 1 - 1e-9


def conjugate(
    array: PhasedArray,
    theta_deg: float,
    phi_deg: float,
    p_max_dbm: ArrayLike,
    bits: int | None = DEFAULT_BITS,
    p_tx_dbm: float = DEFAULT_P_TX_DBM,
) -> Design:
    """The phases of the steering vector, rounded to `bits`, or continuous if that is None. It ignores the limit."""
    request = Request.checked(array, theta_deg, phi_deg, p_max_dbm, DEFAULT_BITS if bits is None else bits, p_tx_dbm)
    if bits is None:
        return verify_weights(request, np.exp(1j * np.angle(request.steering)), source="conjugate")
    return verify(request, _nearest_codes(request.steering, request.phase_count), source="conjugate")


def digital(
    array: PhasedArray,
    theta_deg: float,
    phi_deg: float,
    p_max_dbm: ArrayLike,
    bits: int | None = None,
    p_tx_dbm: float = DEFAULT_P_TX_DBM,
) -> Design:
    """Any amplitudes and phases: maximise Re(aᴴf) with ‖f‖² ≤ P_t and every antenna under its limit.

    Under a very tight limit the design uses less than the full power. `bits` has no effect.
    """
    request = Request.checked(array, theta_deg, phi_deg, p_max_dbm, DEFAULT_BITS if bits is None else bits, p_tx_dbm)
    return verify_weights(request, _digital_excitation(Problem.of(request)), source="digital")


def sequential(
    array: PhasedArray,
    theta_deg: float,
    phi_deg: float,
    p_max_dbm: ArrayLike,
    bits: int = DEFAULT_BITS,
    p_tx_dbm: float = DEFAULT_P_TX_DBM,
) -> Design:
    """The digital design with its amplitudes dropped and each phase rounded to the nearest code."""
    request = Request.checked(array, theta_deg, phi_deg, p_max_dbm, bits, p_tx_dbm)
    codes = _nearest_codes(_digital_excitation(Problem.of(request)), request.phase_count)
    return verify(request, codes, source="sequential")


def _nearest_codes(weights: Complexes, phase_count: int) -> Integers:
    return np.round(np.angle(weights) * phase_count / (2 * np.pi)).astype(int) % phase_count


def _digital_excitation(problem: Problem) -> Complexes:
    import cvxpy as cp

    tx_count = problem.a.size
    x = cp.Variable(tx_count, complex=True)
    constraints = [cp.norm(x) <= np.sqrt(tx_count), cp.abs(problem.G @ x) <= 1]
    program = cp.Problem(cp.Maximize(cp.real(problem.a.conj() @ x) / (np.linalg.norm(problem.a) or 1)), constraints)
    try:
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Solution may be inaccurate")
            program.solve(solver=cp.CLARABEL)
    except cp.SolverError as error:
        raise FdbfError(f"The convex solver failed on the digital design: {error}") from error
    excess = max(1, np.linalg.norm(x.value) / np.sqrt(tx_count), np.abs(problem.G @ x.value).max())
    return np.asarray(x.value * _BACK_OFF / excess)
