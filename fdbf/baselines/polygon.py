"""The paper's method: relax with polygon constraints, refine to rank one, and search the rotation."""

import math
from dataclasses import dataclass, fields

import numpy as np
from numpy.typing import ArrayLike

from fdbf.array import PhasedArray
from fdbf.baselines.polygon_relaxation import PolygonRelaxation
from fdbf.design import Design
from fdbf.errors import InputError
from fdbf.problem.normalised import Problem
from fdbf.request import DEFAULT_BITS, DEFAULT_P_TX_DBM, MAX_BITS, Request
from fdbf.search.rotation import rounding_order
from fdbf.solver.blas import single_threaded_blas
from fdbf.support.arraytypes import Complexes, Integers
from fdbf.support.checks import checked_integer
from fdbf.verifier.verdicts import verify

FORMULATIONS = ("as_written", "fast")
MAX_TX_COUNT = 128

# F counts as rank one once its top eigenvalue is this share of its trace.
_RANK_ONE = 0.9999
# The reward on uᴴFu starts at this multiple of the gain's own weight, and grows by this factor each solve.
_FIRST_REWARD = 0.5
_REWARD_GROWTH = 2.0
_HIGHEST_REWARD = 60.0
_MOST_SOLVES = 30
# A solve that closes less than this share of what is missing to rank one has stalled.
_LEAST_PROGRESS = 0.2


@dataclass(frozen=True, eq=False, slots=True)
class PaperDesign(Design):
    """A `Design`, and how far the rank refinement got.

    Attributes:
        rank_one_ratio: λ₁ / tr F of the last matrix. 1 is rank one.
        solve_count: how many times SCS ran.
    """

    rank_one_ratio: float
    solve_count: int


def paper(
    array: PhasedArray,
    theta_deg: float,
    phi_deg: float,
    p_max_dbm: ArrayLike,
    bits: int = DEFAULT_BITS,
    p_tx_dbm: float = DEFAULT_P_TX_DBM,
    *,
    formulation: str = "as_written",
    seed: int = 0,
) -> PaperDesign:
    """Algorithm 1 of the paper, on cvxpy and SCS. The result is often over the limit, and then `safe` is False.

    Args:
        formulation: "as_written" states every polygon edge, through cvxpy. "fast" solves the same problem with
            edges added once they are violated, on SCS's complex cone.
        seed: for the perturbations of the rank refinement.

    Raises:
        FdbfError: SCS failed.
    """
    request = Request.checked(array, theta_deg, phi_deg, p_max_dbm, bits, p_tx_dbm)
    if formulation not in FORMULATIONS:
        raise InputError(f"formulation must be one of {', '.join(FORMULATIONS)}, not '{formulation}'.")
    check_array(array)
    problem, generator = Problem.of(request), np.random.default_rng(checked_integer("seed", seed, 0))
    with single_threaded_blas():
        relaxation = PolygonRelaxation(problem, fast=formulation == "fast")
        F, bound = relaxation.relax()
        # An infeasible relaxation leaves nothing to refine, and the conjugate beam stands in.
        vector, ratio = (
            (problem.a, math.nan) if F is None else _refine(relaxation, F, 2 * np.pi / problem.phase_count, generator)
        )
    design = verify(
        request,
        request.states.codes[quietest_rotation(problem, vector)],
        source="paper",
        bound_db=problem.gain_db(bound),
    )
    verified = {field.name: getattr(design, field.name) for field in fields(Design)}
    return PaperDesign(**verified, rank_one_ratio=ratio, solve_count=relaxation.solve_count)


def check_array(array: PhasedArray) -> None:
    """Refuse an array that the paper's method cannot take. Its polygons are those of equally spaced phases."""
    if (states := array.states) is not None and not (states.is_uniform and states.bits <= MAX_BITS):
        raise InputError(
            f"The paper's method is for ideal phases of up to {MAX_BITS} bits with no gain control, but the array has "
            f"a table of {states.gain_count} gains × {states.phase_count} phases. Leave out states and gain_steps, "
            "or use the solver."
        )
    if not 2 <= array.tx_count <= MAX_TX_COUNT:
        raise InputError(f"The paper's method takes 2 to {MAX_TX_COUNT} transmit elements. Use fdbf.solve.")


def quietest_rotation(problem: Problem, vector: Complexes) -> Integers:
    """The rounding of `vector`, over all common rotations, with the least peak SI: the paper's problem P4."""
    floor, order = rounding_order(np.angle(vector), problem.phase_count)
    candidates = (floor + (np.argsort(order) < np.arange(order.size)[:, None])) % problem.phase_count
    return min(candidates, key=lambda codes: problem.loads(codes).max())


def _refine(
    relaxation: PolygonRelaxation, F: Complexes, step: float, generator: np.random.Generator
) -> tuple[Complexes, float]:
    """Solve again with a growing reward on uᴴFu, where u has the phases of the last top eigenvector.

    At first and after a stall, each phase gets noise in proportion to its element's weight outside the top
    eigenvector, up to one phase step. That breaks a symmetry, and moves u towards other vertices of the polygons.
    Returns the top eigenvector and λ₁ / tr F of the matrix that came nearest to rank one.
    """
    reward, last_ratio, best_ratio = _FIRST_REWARD, 0.0, 0.0
    for solves_left in range(_MOST_SOLVES, -1, -1):
        powers, modes = np.linalg.eigh(F)
        ratio, phases = float(powers[-1] / powers.clip(0).sum()), np.angle(modes[:, -1])
        if ratio > best_ratio:
            best_ratio, best = ratio, modes[:, -1]
        if ratio >= _RANK_ONE or not solves_left:
            break
        stalled = ratio - last_ratio < _LEAST_PROGRESS * (1 - last_ratio)
        if stalled or not last_ratio:
            undecided = (1 - powers[-1] * np.abs(modes[:, -1]) ** 2).clip(1e-12)
            phases = phases + step * undecided / undecided.max() * generator.standard_normal(len(F))
        if (refined := relaxation.reward(np.sqrt(reward / len(F)) * np.exp(1j * phases))) is None:
            break
        F, reward, last_ratio = refined, min(reward * _REWARD_GROWTH, _HIGHEST_REWARD), 0.5 if stalled else ratio
    return best, best_ratio
