"""From the network's outputs to codes, with no more search than a request needs.

1. Take the strongest codes, which ignore the limit. If they are safe, stop.
2. Run the network. It predicts the gain that the solver would reach, which is the *target*, and gives a bound.
3. Round the network's own weights. If those codes are safe and near the target, stop.
4. Otherwise *repair*: go down a table of *tiers*. Each is one tree search for codes near a *centre*, which is a set of
   unrounded weights that the network proposes. Later tiers search more widely, or from another centre or rotation.
5. Stop when the best codes are safe and near the target, or the tiers or the allowed work run out.

Without gain control a centre lies *on the circle*, and the network has several *heads* that each propose one. With it
there is one centre, *in a disc* that stands for the chip's states. The network knows only the problem that it was
trained on. For any other, the repair first *settles* the centre: it moves it to the optimum of the problem in hand.

Here a gain is |aᴴx|², and not in dB. Each *row* of the problem is one limit, |g·x| ≤ 1. A row's *margin* is the share
of it that a centre keeps free for rounding, and its *price* is the gain that a looser limit would buy. The *merit* of
codes is their gain if they are under every limit, and negative if not. Only the verifier, later, calls them safe.

Every function here is compiled by Numba. Its decorator says only how, as `support/compiled.py` explains.
"""

from typing import NamedTuple

import numpy as np

from fdbf.moved import moved_names
from fdbf.search.dense import index_of_least
from fdbf.search.lattice import round_on_lattice
from fdbf.search.model import LARGEST_MARGIN, Centre, least_price
from fdbf.search.packed import Packed, is_uniform
from fdbf.search.refinement import adapt_caution, refine
from fdbf.search.rim import Rim, centre_at_codes, turned_centre
from fdbf.student.bound import centre_multipliers, dual_bound, network_multipliers
from fdbf.student.network import Network, layout_of, propose_centre, summarise
from fdbf.student.rotations import ranked_rotation, rotation_reaches, table_gain
from fdbf.student.rounding import copy_codes, merit_of_codes, own_codes, strongest
from fdbf.student.settling import RowErrors, scaled_margin, settle
from fdbf.student.target import (
    amplitude_share_as_trained,
    capped,
    conjugate_amplitude,
    is_near_target,
    least_accepted_gain,
    tolerance_unit,
)
from fdbf.student.tiers import SET_UP_WORK, TOLERANCE, Tier, search_cost, tier_at
from fdbf.student.tiers import TIERS as TIERS
from fdbf.support.arraytypes import Complexes, Integers, Reals
from fdbf.support.compiled import helper, inlined, separate_step

# How an answer was reached.
BY_NETWORK, BY_REPAIR, UNLIMITED_OPTIMUM = range(3)

# A search on the circle starts from this many rotations of its centre, spread over one phase step.
_ROTATIONS_PER_SEARCH = 2
# Multiples of the golden ratio, less their whole part, never repeat. They give each tier rotations of its own.
_GOLDEN_RATIO = 0.618
# The best codes have this many `tolerance_unit`s less gain than the optimum in the disc.
_ROUNDING_TOLERANCES = 4.0
# A settled centre may be a poor one, or its margins too wide, so the target is at least this share of a tight bound.
_LEAST_TARGET_IN_DISC = 0.965
_LEAST_TARGET_ON_CIRCLE = 0.88
# No tier after this one, counted from 0, settles the centre.
_LAST_SETTLING_TIER = 3
# Each time that a centre is settled again, the effort grows by this much.
_ADDED_SETTLING_EFFORT = 2
# On the circle, settling is at most this many Newton steps, on a centre that is taken to be this far off.
_SETTLING_NEWTON_STEPS = 4
_SETTLING_DISTANCE_RAD = 0.1


class Query(NamedTuple):
    """What the repair needs to know of one request, beside its packed problem.

    Attributes:
        inputs: the network's inputs.
        a: (M,), the steering vector.
        turn: the phase factor that takes `a` to the network's phase reference, the middle of the array.
        safe_waves: the largest |g·x| that a safe design can have, for each row of a receive antenna. Any further rows
            of the problem are *nulls*, which protect a receive beam and which the network has never seen.
        errors: what the array's stated errors take from each row, where that depends on the codes.
        in_envelope: whether the network was trained on such requests. If not, its predicted gain is ignored.
        needs_settling: whether the problem differs from those that the network was trained on.
        settling_effort: from 1. More makes `settle` take more steps and come closer.
        work_left: (1,), what the searches may still cost. It is an array so that they can lower it.
    """

    inputs: Reals
    a: Complexes
    turn: complex
    safe_waves: Reals
    errors: RowErrors
    in_envelope: bool
    needs_settling: bool
    settling_effort: int
    work_left: Reals


class _Prediction(NamedTuple):
    """What the network makes of a request.

    Attributes:
        features: its last hidden layer, from which each head computes its centre.
        head_costs: a score for each head, the lowest best. A head that has been used gets infinity.
        gain_share: the predicted gain, as a share of the gain with no limit. Outside the envelope it is infinite, so
            that the bound becomes the target.
        target: the predicted gain.
        bound: no safe codes have more gain than this.
    """

    features: Reals
    head_costs: Reals
    gain_share: float
    target: float
    bound: float


class _Start(NamedTuple):
    """A centre, and what the searches from it need.

    Attributes:
        margin_factors: what each row's margin should be multiplied by. A search raises those of the rows that it
            overloads, and lowers them all if its results are easily safe. The next search from this centre obeys them.
        reaches: how strong the chip's states are at each rotation of the centre. It is empty for ideal phases.
    """

    centre: Centre
    margin_factors: Reals
    reaches: Reals


@helper
def answer(network: Network, rim: Rim, tiers: Reals, problem: Packed, query: Query) -> tuple[Integers, float, int]:
    """The best codes found, a bound on the gain, and how the codes were reached. They may be over the limit.

    `rim` is the outline of the chip's states. With no `tiers` there is no repair, and the network answers alone.
    """
    has_ideal_phases = is_uniform(problem)
    codes, unlimited_gain = strongest(problem, rim, query.a)
    bound = unlimited_gain * (1 + 1e-11)
    is_over_limit = merit_of_codes(problem, codes) < 0
    if not is_over_limit:
        # Only with ideal phases are the strongest codes found exactly. Others count as repaired, which claims no proof.
        return codes, bound, UNLIMITED_OPTIMUM if has_ideal_phases else BY_REPAIR

    prediction, summary = _predict(network, rim, problem, query, unlimited_gain, bound)
    may_repair = len(tiers) > 0
    accepted_gain = 0.0
    if may_repair:
        accepted_gain = least_accepted_gain(problem, capped(prediction.target, prediction.bound), tiers[0, TOLERANCE])

    # With gain control, or on another problem, the network's own codes are hardly ever worth their time.
    # Only a network for gain control has a layer that predicts how hard each element presses on the disc.
    has_gain_control = network.pressures.size > 0
    skips_own_codes = may_repair and (has_gain_control or query.needs_settling)
    merit = -np.inf
    if not skips_own_codes:
        codes, merit = own_codes(network, rim, problem, query.inputs, prediction.features, summary, accepted_gain)

    # On a table of states the target depends on the centre, so only the repair can tell whether codes are near it.
    is_accepted = has_ideal_phases and merit >= 0 and merit >= accepted_gain
    if is_accepted or not may_repair:
        return codes, prediction.bound, BY_NETWORK
    is_repaired, bound = _repair(network, rim, tiers, problem, query, prediction, codes, merit)
    return codes, bound, BY_REPAIR if is_repaired else BY_NETWORK


@helper
def _predict(
    network: Network, rim: Rim, problem: Packed, query: Query, unlimited_gain: float, bound: float
) -> tuple[_Prediction, Reals]:
    """Run the network. Returns its prediction, whose bound is at most `bound`, and its raw summary outputs."""
    layout = layout_of(problem.tx_count, query.safe_waves.size, len(network.heads))
    features, summary = summarise(network, query.inputs)
    multipliers = network_multipliers(problem, summary, layout, query.turn)
    loss_db = summary[layout.expected_loss]
    gain_share = 10 ** (-loss_db / 10) if query.in_envelope else np.inf
    prediction = _Prediction(
        features=features,
        head_costs=summary[layout.head_costs : layout.summary_size],
        gain_share=gain_share,
        target=unlimited_gain * gain_share,
        bound=min(bound, dual_bound(problem, rim, multipliers, query.safe_waves)),
    )
    return prediction, summary


@separate_step
def _repair(
    network: Network,
    rim: Rim,
    tiers: Reals,
    problem: Packed,
    query: Query,
    prediction: _Prediction,
    codes: Integers,
    own_merit: float,
) -> tuple[bool, float]:
    """Run the tiers, and overwrite `codes` with any better ones.

    A tier runs only if the best codes so far fall short of the target by more than its own tolerance. Tolerances grow
    from tier to tier, so the widest searches are kept for codes that are over a limit or far from the target.

    `own_merit` is that of the network's own codes, or minus infinity if they were skipped. Returns whether the answer
    is the repair's and not the network's, and the bound, which settling may have tightened.
    """
    merit = own_merit
    target = prediction.target
    bound = prediction.bound

    # Only the best head's centre is ever settled, and it alone sets the target. The others are made when first needed.
    centre = _next_centre(network, problem, query, prediction)
    _fit_to_stated_errors(problem, centre, query.errors)
    margin_factors = np.ones(problem.row_count)
    starts = [_Start(centre=centre, margin_factors=margin_factors, reaches=np.empty(0, np.float32))]
    in_disc = centre.places.size > 0
    settling_effort = query.settling_effort

    for number in range(len(tiers)):
        tier = tier_at(tiers, number)
        is_first = number == 0
        # The first tier is allowed however little work is left, and has yet to fix the target.
        if not is_first:
            if is_near_target(problem, merit, target, tier.tolerance):
                break
            if search_cost(tier, in_disc) > query.work_left[0]:
                break

        settles = _settles_before(number, in_disc, query.needs_settling)
        gain_ratio = 1.0
        if settles:
            _apply_margin_factors(centre, margin_factors)
            gain_ratio, settled_bound = _settle_centre(problem, rim, query, centre, settling_effort)
            bound = min(bound, settled_bound)
            settling_effort += _ADDED_SETTLING_EFFORT
            query.work_left[0] -= SET_UP_WORK
        if settles or is_first:
            reaches = rotation_reaches(problem, rim, centre)
            starts[0] = _Start(centre=centre, margin_factors=margin_factors, reaches=reaches)
            target = _target_of(problem, query, prediction, starts[0], settles, gain_ratio, bound)
            if is_near_target(problem, merit, target, tier.tolerance):
                break

        # A tier's rank picks its start.
        # Ranks go through all the heads at their best rotation, then through all at their second best, and so on.
        rotation_rank, head_rank = divmod(tier.rank, prediction.head_costs.size)
        while len(starts) <= head_rank:
            starts.append(_next_start(network, rim, problem, query, prediction))
        start = starts[head_rank]
        rotation = ranked_rotation(start.reaches, rotation_rank)

        found = codes.copy()
        if in_disc:
            found_merit = _search_in_disc(problem, rim, start, rotation, tier, query.work_left, found)
        else:
            found_merit = _search_on_circle(problem, start, rotation, tier, query.work_left, found)
        if found_merit > merit:
            merit = found_merit
            copy_codes(found, codes)

    had_own_codes = own_merit != -np.inf
    return merit > own_merit or not had_own_codes, bound


@helper
def _next_centre(network: Network, problem: Packed, query: Query, prediction: _Prediction) -> Centre:
    """The centre of the best head that has not been used, which is then marked as used."""
    costs = prediction.head_costs
    head = index_of_least(costs, costs.size)
    costs[head] = np.inf
    return propose_centre(network, problem, query.inputs, prediction.features, head, query.safe_waves.size)


@helper
def _next_start(network: Network, rim: Rim, problem: Packed, query: Query, prediction: _Prediction) -> _Start:
    centre = _next_centre(network, problem, query, prediction)
    reaches = rotation_reaches(problem, rim, centre)
    return _Start(centre=centre, margin_factors=np.ones(problem.row_count), reaches=reaches)


@inlined
def _fit_to_stated_errors(problem: Packed, centre: Centre, errors: RowErrors) -> None:
    """The network's margins and prices are for whole limits. Rescale them to rows that the errors have tightened."""
    for n, whole_limit in enumerate(errors.whole_limits):
        centre.margins[n] = scaled_margin(centre.margins[n], whole_limit)
        centre.prices[n] = max(centre.prices[n] / whole_limit, least_price(problem))


@inlined
def _settles_before(tier_number: int, in_disc: bool, needs_settling: bool) -> bool:
    """Whether the best head's centre is settled before this tier's search."""
    if not in_disc:
        # Once is enough, since later tiers take Newton steps of their own.
        return needs_settling and tier_number == 0
    if needs_settling:
        return tier_number <= _LAST_SETTLING_TIER
    # The problem is one that the network knows, but the request has proved hard.
    return tier_number == _LAST_SETTLING_TIER


@helper
def _settle_centre(problem: Packed, rim: Rim, query: Query, centre: Centre, effort: int) -> tuple[float, float]:
    """Move the centre, in place, to the optimum of this problem.

    Returns the settled centre's gain over the gain that the target assumed of it, and the bound that its prices give.
    Both amplitudes below are shares of the conjugate beam's.
    """
    if centre.places.size:
        assumed_amplitude = rim.radius
        settle(problem, rim.radius, centre, query.errors, query.safe_waves, effort)
    else:
        assumed_amplitude = amplitude_share_as_trained(query.inputs, centre.phases)
        refine(problem, centre, np.ones(problem.row_count), _SETTLING_NEWTON_STEPS, _SETTLING_DISTANCE_RAD)
    multipliers, beam = centre_multipliers(problem, centre)
    settled_amplitude = beam / conjugate_amplitude(problem, query.a)
    gain_ratio = (settled_amplitude / assumed_amplitude) ** 2
    return gain_ratio, dual_bound(problem, rim, multipliers, query.safe_waves)


@helper
def _target_of(
    problem: Packed,
    query: Query,
    prediction: _Prediction,
    start: _Start,
    is_settled: bool,
    gain_ratio: float,
    bound: float,
) -> float:
    """The gain to aim for, given the best head's centre. `gain_ratio` is from `_settle_centre`, or else 1."""
    in_disc = start.centre.places.size > 0
    if is_uniform(problem):
        target = prediction.target
    elif is_settled and in_disc:
        # An optimum in the disc says what the best codes reach better than the network does.
        left_by_rounding = 1 - _ROUNDING_TOLERANCES * tolerance_unit(problem)
        target = table_gain(start.reaches, start.centre, query.a) * left_by_rounding
    else:
        target = table_gain(start.reaches, start.centre, query.a) * prediction.gain_share
    target *= gain_ratio

    # The bound ignores the nulls, and takes the stated errors at their least. With either it is too loose to aim for.
    has_nulls = problem.row_count > query.safe_waves.size
    has_varying_errors = query.errors.whole_limits.size > 0
    if is_settled and not has_nulls and not has_varying_errors:
        least_share = _LEAST_TARGET_IN_DISC if in_disc else _LEAST_TARGET_ON_CIRCLE
        target = max(target, least_share * bound)
    return capped(target, bound)


@helper
def _search_on_circle(
    problem: Packed, start: _Start, rotation: float, tier: Tier, work_left: Reals, codes: Integers
) -> float:
    """Improve the centre by Newton steps, and search once around `rotation`. Fills in `codes`; returns their merit."""
    # On the circle, a tier's extra steps are Newton steps on the centre.
    if tier.extra_steps:
        refine(problem, start.centre, start.margin_factors, tier.extra_steps, 0.0)
    offset = _rotation_offset(tier)
    rotations = np.empty(_ROTATIONS_PER_SEARCH)
    for k in range(_ROTATIONS_PER_SEARCH):
        rotations[k] = rotation + problem.step * ((k + offset) / _ROTATIONS_PER_SEARCH - 0.5)

    work_left[0] -= search_cost(tier, False)
    overloads = np.zeros(problem.row_count)
    merit, safe_share = round_on_lattice(problem, start.centre, tier.width, rotations, codes, overloads)
    # The search says how often each row was overloaded, and what share of its results was safe.
    adapt_caution(start.margin_factors, overloads, safe_share)
    return merit


@helper
def _search_in_disc(
    problem: Packed, rim: Rim, start: _Start, rotation: float, tier: Tier, work_left: Reals, codes: Integers
) -> float:
    """Search from the turned centre, and again from each result that is over the limit.

    Fills in `codes` with the best, and returns their merit.
    """
    if tier.number > 0:
        rotation += (_rotation_offset(tier) - 0.5) * problem.step / 2
    _apply_margin_factors(start.centre, start.margin_factors)
    centre = turned_centre(problem, rim, start.centre, rotation)
    no_further_rotation = np.zeros(1)
    cost = search_cost(tier, True)
    overloads = np.zeros(problem.row_count)
    found = codes.copy()
    merit = -np.inf

    # In the disc, a tier's extra steps are further searches, each from the last one's codes.
    for attempt in range(1 + tier.extra_steps):
        if attempt > 0:
            if cost > work_left[0]:
                break
            centre = centre_at_codes(problem, centre, found)
        work_left[0] -= cost
        found_merit, safe_share = round_on_lattice(problem, centre, tier.width, no_further_rotation, found, overloads)
        if attempt == 0:
            adapt_caution(start.margin_factors, overloads, safe_share)
        if found_merit > merit:
            merit = found_merit
            copy_codes(found, codes)
        if merit >= 0:
            break
    return merit


@inlined
def _rotation_offset(tier: Tier) -> float:
    """A number from 0 to 1 that differs for each tier, so that no two search from the same rotation."""
    return (tier.number * _GOLDEN_RATIO) % 1


@inlined
def _apply_margin_factors(centre: Centre, margin_factors: Reals) -> None:
    """Multiply the centre's margins by their factors, which then start again from 1."""
    for n in range(centre.margins.size):
        centre.margins[n] = min(centre.margins[n] * margin_factors[n], LARGEST_MARGIN)
        margin_factors[n] = 1


__getattr__ = moved_names(__name__)
