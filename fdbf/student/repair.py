"""From the network's proposals to codes, with effort spent in tiers so that easy requests leave early."""

import math
from typing import NamedTuple

import numpy as np

from fdbf.search.dense import index_of_least, power
from fdbf.search.lattice import round_on_lattice
from fdbf.search.model import LARGEST_MARGIN, Centre
from fdbf.search.packed import Packed, is_uniform
from fdbf.search.refinement import adapt_caution, refine
from fdbf.search.rim import ANGLE_STEP, ANGLES, Rim, best_rotation, centre_at_codes, reach_by_rotation, turned_centre
from fdbf.student.bound import dual_bound
from fdbf.student.network import Network, layout_of, propose_centre, summarise
from fdbf.student.rounding import merit_of_codes, own_codes, strongest
from fdbf.student.tiers import BEAM_WIDTH, HEAD_RANK, NEWTON_STEPS, TOLERANCE
from fdbf.student.tiers import TIERS as TIERS
from fdbf.support.arraytypes import Complexes, Integers, Reals
from fdbf.support.compiled import helper, inlined, kernel, merged

# How an answer was reached.
BY_NETWORK, BY_REPAIR, UNLIMITED_OPTIMUM = 0, 1, 2

_TOLERANCE_PER_STEP = 0.03
# However fine a table is, the gain that the network expects of it is no surer than at this step.
_LEAST_TABLE_STEP = 0.1
_ROTATIONS = 2
# A rotation that has had its turn takes this many angles on either side with it.
_ROTATION_GAP = 6


class Asked(NamedTuple):
    """One request, beside its packed problem.

    Attributes:
        inputs: the network's, and a: the problem's steering vector.
        trusted: whether the request is in the envelope. If not, the gain that the network expects is ignored.
    """

    inputs: Reals
    a: Complexes
    trusted: bool


class _Outlook(NamedTuple):
    """What the network makes of a request.

    Attributes:
        state: its last hidden layer, and head_costs: the scores of its heads.
        expected_share: of the gain that losses count from. It is infinite if the network is not trusted.
        bound: on |aᴴx|².
    """

    state: Reals
    head_costs: Reals
    expected_share: float
    bound: float


@merged
def answer(network: Network, rim: Rim, tiers: Reals, problem: Packed, asked: Asked) -> tuple[Integers, float, int]:
    """The best codes found, a valid bound on |aᴴx|², and how the codes were reached. They may be over the limit."""
    codes, unlimited = strongest(problem, rim, asked.a)
    bound, way = unlimited * (1 + 1e-11), UNLIMITED_OPTIMUM if is_uniform(problem) else BY_REPAIR
    if merit_of_codes(problem, codes) < 0:
        layout = layout_of(problem.tx_count, problem.row_count, len(network.heads))
        state, summary = summarise(network, asked.inputs)
        bound, way = min(bound, dual_bound(problem, rim, asked.inputs, summary, layout)), BY_NETWORK
        share = 10 ** (-summary[layout.expected_loss] / 10) if asked.trusted else np.inf
        goal, merit = _lesser(unlimited * share, bound), -np.inf
        # In the disc the network's own codes are hardly ever close enough to be worth their time.
        if not (len(tiers) and network.pressures.size):
            enough = goal * (1 - tiers[0, TOLERANCE] * tolerance_unit(problem)) if len(tiers) else 0.0
            codes, merit = own_codes(network, rim, problem, asked.inputs, state, summary, enough)
        if len(tiers) and not (is_uniform(problem) and _is_enough(problem, merit, goal, tiers[0, TOLERANCE])):
            outlook = _Outlook(state, summary[layout.head_costs : layout.summary_size], share, bound)
            way = BY_REPAIR if _repair(network, rim, tiers, problem, asked, outlook, goal, codes, merit) else way
    return codes, bound, way


@merged
def _repair(
    network: Network,
    rim: Rim,
    tiers: Reals,
    problem: Packed,
    asked: Asked,
    outlook: _Outlook,
    goal: float,
    codes: Integers,
    first_merit: float,
) -> bool:
    """Run tiers until the codes, which change in place, are close enough to the goal. Returns whether they changed."""
    head_costs, merit = outlook.head_costs, first_merit
    centres = [propose_centre(network, problem, asked.inputs, outlook.state, _next_head(head_costs))]
    cautions, promises = [np.ones(problem.row_count)], [promise_of(problem, rim, centres[0])]
    if not is_uniform(problem):
        goal = _lesser(table_gain(promises[0], centres[0], asked.a) * outlook.expected_share, outlook.bound)
    for tier in range(len(tiers)):
        if _is_enough(problem, merit, goal, tiers[tier, TOLERANCE]):
            break
        turn, head = divmod(int(tiers[tier, HEAD_RANK]), head_costs.size)
        while len(centres) <= head:
            centres.append(propose_centre(network, problem, asked.inputs, outlook.state, _next_head(head_costs)))
            cautions.append(np.ones(problem.row_count))
            promises.append(promise_of(problem, rim, centres[-1]))
        leaf, rotation = codes.copy(), _promising_rotation(promises[head], turn)
        leaf_merit = _round(problem, rim, centres[head], cautions[head], rotation, tiers, tier, leaf)
        if leaf_merit > merit:
            merit = leaf_merit
            for m in range(codes.size):
                codes[m] = leaf[m]
    return merit > first_merit or first_merit == -np.inf


@inlined
def _lesser(expected: float, bound: float) -> float:
    return expected if expected < bound else bound


@inlined
def _is_enough(problem: Packed, merit: float, goal: float, tolerance: float) -> bool:
    return merit >= 0 and merit >= goal * (1 - tolerance * tolerance_unit(problem))


@inlined
def tolerance_unit(problem: Packed) -> float:
    """The share of the gain that counts as a small loss. At 4 bits it is 0.05 dB, about what rounding costs."""
    return _TOLERANCE_PER_STEP * (problem.step if is_uniform(problem) else max(problem.step, _LEAST_TABLE_STEP))


@kernel
def promise_of(problem: Packed, rim: Rim, centre: Centre) -> Reals:
    """How far a table's states reach, at each rotation of a centre. It is empty for uniform phases."""
    if is_uniform(problem):
        return np.empty(0, np.float32)
    return reach_by_rotation(rim, centre.phases, centre.pressures if centre.places.size else np.ones(problem.tx_count))


@kernel
def table_gain(sums: Reals, centre: Centre, a: Complexes) -> float:
    """What the expected loss on a table counts from: the conjugate beam, at the mean reach of the best rotation."""
    amplitude, pressure = 0.0, 1e-300
    for m in range(a.size):
        amplitude, pressure = (
            amplitude + math.sqrt(power(a[m])),
            pressure + (centre.pressures[m] if centre.places.size else 1),
        )
    return (amplitude * sums[best_rotation(sums)] / pressure) ** 2


@helper
def _promising_rotation(sums: Reals, rank: int) -> float:
    """The most promising rotation, once `rank` better ones and those beside them are struck out."""
    if not sums.size:
        return 0.0
    left = sums.copy()
    for _ in range(rank):
        best = best_rotation(left)
        for k in range(best - _ROTATION_GAP, best + _ROTATION_GAP + 1):
            left[k & (ANGLES - 1)] = -np.inf
    return best_rotation(left) * ANGLE_STEP


@helper
def _next_head(costs: Reals) -> int:
    """The head with the least cost, which is then struck out."""
    head = index_of_least(costs, costs.size)
    costs[head] = np.inf
    return head


@merged
def _round(
    problem: Packed, rim: Rim, centre: Centre, caution: Reals, rotation: float, tiers: Reals, tier: int, codes: Integers
) -> float:
    """Refine a centre, or move its margins, and round it near a rotation. Fills in codes and returns their merit."""
    # Steps of the golden ratio keep the rotations of all tiers apart.
    start, offset = centre, tier * 0.618 % 1
    if centre.places.size:
        start = turned_centre(problem, rim, centre, rotation + (offset - 0.5) * (tier > 0) * problem.step / 2)
        roots = np.zeros(1)
        for n in range(problem.row_count):
            centre.margins[n], caution[n] = min(centre.margins[n] * caution[n], LARGEST_MARGIN), 1
    else:
        if tiers[tier, NEWTON_STEPS]:
            refine(problem, centre, caution, int(tiers[tier, NEWTON_STEPS]), 0.0)
        roots = np.empty(_ROTATIONS)
        for k in range(_ROTATIONS):
            roots[k] = rotation + problem.step * ((k + offset) / _ROTATIONS - 0.5)
    overloads, merit = np.zeros(problem.row_count), -np.inf
    for restart in range(1 + int(tiers[tier, NEWTON_STEPS]) * (centre.places.size > 0)):
        if restart:
            start = centre_at_codes(problem, start, codes)
        merit, safe_share = round_on_lattice(problem, start, int(tiers[tier, BEAM_WIDTH]), roots, codes, overloads)
        if not restart:
            adapt_caution(caution, overloads, safe_share)
        if merit >= 0:
            break
    return merit
