"""From the network's proposals to codes, with effort spent in tiers so that easy requests leave early."""

import math
from typing import NamedTuple

import numpy as np

from fdbf.search.dense import index_of_least, power
from fdbf.search.lattice import round_on_lattice
from fdbf.search.model import LARGEST_MARGIN, Centre, least_price
from fdbf.search.packed import Packed, is_uniform
from fdbf.search.refinement import adapt_caution, refine
from fdbf.search.rim import ANGLE_STEP, ANGLES, Rim, best_rotation, centre_at_codes, reach_by_rotation, turned_centre
from fdbf.student.bound import centre_multipliers, dual_bound, network_multipliers
from fdbf.student.network import REQUEST_INPUTS, Network, layout_of, propose_centre, summarise
from fdbf.student.rounding import merit_of_codes, own_codes, strongest
from fdbf.student.settling import Doubts, scaled_margin, settle
from fdbf.student.tiers import BEAM_WIDTH, HEAD_RANK, NEWTON_STEPS, SET_UP_WORK, TOLERANCE
from fdbf.student.tiers import TIERS as TIERS
from fdbf.support.arraytypes import Complexes, Integers, Reals, single
from fdbf.support.compiled import helper, inlined, kernel, separate_step

# How an answer was reached.
BY_NETWORK, BY_REPAIR, UNLIMITED_OPTIMUM = 0, 1, 2

_TOLERANCE_PER_STEP = 0.03
# However fine a table is, the gain that the network expects of it is no surer than at this step.
_LEAST_TABLE_STEP = 0.1
_ROTATIONS = 2
# The best codes fall this many `tolerance_unit`s short of what their optimum in the disc promises.
_ROUNDING_TOLERANCES = 4.0
# A moved centre may be a poor one, or its margins too wide, so the goal is at least this share of the bound.
_LEAST_DISC_GOAL, _LEAST_CIRCLE_GOAL = 0.965, 0.88
_SETTLING_TIERS = 4
# The most Newton steps that move a centre on the circle to another problem, and how far it may have to go, in radians.
_SETTLING_STEPS, _SETTLING_MOVE = 4, 0.1
# A rotation that has had its turn takes this many angles on either side with it.
_ROTATION_GAP = 6


class Asked(NamedTuple):
    """One request, beside its packed problem.

    Attributes:
        inputs: the network's, and a: the problem's steering vector, which `turn` takes to the network's frame.
        slacks: one for each row that the network knows. See `dual_bound`. Any further rows are nulls.
        trusted: whether the request is in the envelope. If not, the gain that the network expects is ignored.
        is_new: whether the problem differs from those that it learnt, so that its centre must first be moved.
        doubts, patience: see `settle`.
        work: (1,), what the searches may still spend, counted in nodes of a beam's width.
    """

    inputs: Reals
    a: Complexes
    turn: complex
    slacks: Reals
    doubts: Doubts
    trusted: bool
    is_new: bool
    patience: int
    work: Reals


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


@helper
def answer(network: Network, rim: Rim, tiers: Reals, problem: Packed, asked: Asked) -> tuple[Integers, float, int]:
    """The best codes found, a valid bound on |aᴴx|², and how the codes were reached. They may be over the limit."""
    codes, unlimited = strongest(problem, rim, asked.a)
    bound, way = unlimited * (1 + 1e-11), UNLIMITED_OPTIMUM if is_uniform(problem) else BY_REPAIR
    if merit_of_codes(problem, codes) < 0:
        layout = layout_of(problem.tx_count, asked.slacks.size, len(network.heads))
        state, summary = summarise(network, asked.inputs)
        multipliers = network_multipliers(problem, summary, layout, asked.turn)
        bound, way = min(bound, dual_bound(problem, rim, multipliers, asked.slacks)), BY_NETWORK
        share = 10 ** (-summary[layout.expected_loss] / 10) if asked.trusted else np.inf
        goal, merit = unlimited * share, -np.inf
        # In the disc, or on another problem, the network's own codes are hardly ever worth their time.
        if not (len(tiers) and (network.pressures.size or asked.is_new)):
            enough = _lesser(goal, bound) * (1 - tiers[0, TOLERANCE] * tolerance_unit(problem)) if len(tiers) else 0.0
            codes, merit = own_codes(network, rim, problem, asked.inputs, state, summary, enough)
        if len(tiers) and not (
            is_uniform(problem) and _is_enough(problem, merit, _lesser(goal, bound), tiers[0, TOLERANCE])
        ):
            outlook = _Outlook(state, summary[layout.head_costs : layout.summary_size], share, bound)
            is_repaired, bound = _repair(network, rim, tiers, problem, asked, outlook, goal, codes, merit)
            way = BY_REPAIR if is_repaired else way
    return codes, bound, way


@separate_step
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
) -> tuple[bool, float]:
    """Run tiers until the codes, which change in place, are near the goal. Returns if they changed, and the bound."""
    head_costs, merit, bound, known_count = outlook.head_costs, first_merit, outlook.bound, asked.slacks.size
    centres = [propose_centre(network, problem, asked.inputs, outlook.state, _next_head(head_costs), known_count)]
    cautions, promises, settlings = [np.ones(problem.row_count)], [np.empty(0, np.float32)], 0
    for n, whole in enumerate(asked.doubts.wholes):
        centres[0].margins[n] = scaled_margin(centres[0].margins[n], whole)
        centres[0].prices[n] = max(centres[0].prices[n] / whole, least_price(problem))
    for tier in range(len(tiers)):
        if tier and (
            _is_enough(problem, merit, goal, tiers[tier, TOLERANCE])
            or not _spend(asked.work, tiers, tier, centres[0], 0)
        ):
            break
        # In the disc the first tiers each settle the one centre further. On a learnt problem only their last does.
        settles = asked.is_new and not tier
        if tier and centres[0].places.size:
            settles = tier < _SETTLING_TIERS and (asked.is_new or tier == _SETTLING_TIERS - 1)
        if settles and tier:
            _move_margins(centres[0], cautions[0])
        if settles or not tier:
            patience = (asked.patience + 2 * settlings) * settles
            goal, bound, promises[0] = _prepared(problem, rim, asked, outlook, centres[0], patience, goal, bound)
            settlings += settles
        if _is_enough(problem, merit, goal, tiers[tier, TOLERANCE]):
            break
        turn, head = divmod(int(tiers[tier, HEAD_RANK]), head_costs.size)
        while len(centres) <= head:
            centres.append(
                propose_centre(network, problem, asked.inputs, outlook.state, _next_head(head_costs), known_count)
            )
            cautions.append(np.ones(problem.row_count))
            promises.append(promise_of(problem, rim, centres[-1]))
        leaf, rotation = codes.copy(), _promising_rotation(promises[head], turn)
        leaf_merit = _round(problem, rim, centres[head], cautions[head], rotation, tiers, tier, asked.work, leaf)
        if leaf_merit > merit:
            merit = leaf_merit
            for m in range(codes.size):
                codes[m] = leaf[m]
    return merit > first_merit or first_merit == -np.inf, bound


@helper
def _prepared(
    problem: Packed, rim: Rim, asked: Asked, outlook: _Outlook, centre: Centre, patience: int, goal: float, bound: float
) -> tuple[float, float, Reals]:
    """The goal, the bound and the promise of the first centre, which may first be moved to this problem's optimum."""
    share, in_disc, settles = 1.0, centre.places.size > 0, patience > 0
    if settles:
        share = 1 / (rim.radius if in_disc else _share_as_learnt(asked.inputs, centre.phases)) ** 2
        if in_disc:
            settle(problem, rim.radius, centre, asked.doubts, asked.slacks, patience)
        else:
            refine(problem, centre, np.ones(problem.row_count), _SETTLING_STEPS, _SETTLING_MOVE)
        multipliers, beam = centre_multipliers(problem, centre)
        most, bound = 1e-30, min(bound, dual_bound(problem, rim, multipliers, asked.slacks))
        for entry in asked.a:
            most += math.sqrt(power(entry) / problem.scale)
        share, asked.work[0] = share * (beam / most) ** 2, asked.work[0] - SET_UP_WORK
    promise = promise_of(problem, rim, centre)
    if not is_uniform(problem):
        # An optimum in the disc says what the best codes reach better than the network does.
        kept = 1 - _ROUNDING_TOLERANCES * tolerance_unit(problem) if settles and in_disc else outlook.expected_share
        goal = table_gain(promise, centre, asked.a) * kept
    least = (_LEAST_DISC_GOAL if in_disc else _LEAST_CIRCLE_GOAL) * bound
    is_bound_tight = settles and not asked.doubts.wholes.size and asked.slacks.size == problem.row_count
    return _lesser(max(goal * share, least * is_bound_tight), bound), bound, promise


@inlined
def _move_margins(centre: Centre, caution: Reals) -> None:
    for n in range(centre.margins.size):
        centre.margins[n], caution[n] = min(centre.margins[n] * caution[n], LARGEST_MARGIN), 1


@inlined
def _share_as_learnt(inputs: Reals, phases: Reals) -> float:
    """The share of the conjugate beam's amplitude that these phases have, on the array that the network learnt."""
    beam, most = 0j, 1e-30
    for m, phase in enumerate(phases):
        known = complex(inputs[REQUEST_INPUTS + m], inputs[REQUEST_INPUTS + phases.size + m])
        beam += known.conjugate() * complex(math.cos(single(phase)), math.sin(single(phase)))
        most += math.sqrt(power(known))
    return math.sqrt(power(beam)) / most + 1e-9


@inlined
def _spend(work: Reals, tiers: Reals, tier: int, centre: Centre, count: int) -> bool:
    """Whether there is work left for one search of a tier. So many are then taken from it."""
    cost = tiers[tier, BEAM_WIDTH] + SET_UP_WORK * (1 + tiers[tier, NEWTON_STEPS] * (centre.places.size == 0))
    is_left = cost <= work[0]
    work[0] -= count * cost
    return is_left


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


@helper
def _round(
    problem: Packed,
    rim: Rim,
    centre: Centre,
    caution: Reals,
    rotation: float,
    tiers: Reals,
    tier: int,
    work: Reals,
    codes: Integers,
) -> float:
    """Refine a centre, or move its margins, and round it near a rotation. Fills in codes and returns their merit."""
    # Steps of the golden ratio keep the rotations of all tiers apart.
    start, offset = centre, tier * 0.618 % 1
    if centre.places.size:
        start = turned_centre(problem, rim, centre, rotation + (offset - 0.5) * (tier > 0) * problem.step / 2)
        roots = np.zeros(1)
        _move_margins(centre, caution)
    else:
        if tiers[tier, NEWTON_STEPS]:
            refine(problem, centre, caution, int(tiers[tier, NEWTON_STEPS]), 0.0)
        roots = np.empty(_ROTATIONS)
        for k in range(_ROTATIONS):
            roots[k] = rotation + problem.step * ((k + offset) / _ROTATIONS - 0.5)
    overloads, merit, leaf = np.zeros(problem.row_count), -np.inf, codes.copy()
    for restart in range(1 + int(tiers[tier, NEWTON_STEPS]) * (centre.places.size > 0)):
        if restart:
            if not _spend(work, tiers, tier, centre, 0):
                break
            start = centre_at_codes(problem, start, leaf)
        _spend(work, tiers, tier, centre, 1)
        found, safe_share = round_on_lattice(problem, start, int(tiers[tier, BEAM_WIDTH]), roots, leaf, overloads)
        if not restart:
            adapt_caution(caution, overloads, safe_share)
        if found > merit:
            merit = found
            for m in range(codes.size):
                codes[m] = leaf[m]
        if merit >= 0:
            break
    return merit
