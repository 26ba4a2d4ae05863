"""Refine a centre to a rank-one point: a local optimum over continuous phases, with room left for rounding."""

import math

import numpy as np

from fdbf.search.dense import dot
from fdbf.search.elimination import Elimination, eliminate
from fdbf.search.model import (
    CURVATURE,
    GIVE,
    LARGEST_MARGIN,
    SLOPE,
    Centre,
    Model,
    build_model,
    circle_centre,
    least_price,
)
from fdbf.search.packed import Packed, new_excitation, radiate
from fdbf.support.arraytypes import Reals
from fdbf.support.compiled import inlined, kernel, separate

# A margin is this many times the rounding error that the model expects in the antenna's amplitude.
_MARGIN_PER_ERROR = 1.9
# The margin before any model exists, and the least margin, in phase steps.
_FIRST_MARGIN = 0.3
_LEAST_MARGIN = 0.065
# The model follows the circle for about this many radians.
_LONGEST_MOVE = 0.5
# A price changes by at most this factor a step, and stops growing at this multiple of M².
_PRICE_CHANGE = 4.0
_HIGHEST_PRICE = 10.0
# Steps end once phases move by less than this share of a phase step, and prices by less than this share.
_SETTLED_MOVE = 0.1
_SETTLED_PRICE = 0.2
# The best designs turn up when the share of safe leaves lies between these two.
_LEAST_SAFE_SHARE = 0.02
_MOST_SAFE_SHARE = 0.2
_CAUTION_GROWTH = 0.6
_CAUTION_DECAY = 0.8


@kernel
def new_centre(problem: Packed, phases: Reals, prices: Reals) -> Centre:
    """A centre on the circle, at a copy of the given phases and prices, with a first guess at the margins."""
    centre = circle_centre(phases.copy(), prices.copy(), np.empty(problem.row_count))
    for n in range(problem.row_count):
        centre.prices[n] = max(prices[n], 2 * least_price(problem))
        centre.margins[n] = min(_FIRST_MARGIN * problem.step, LARGEST_MARGIN)
    return centre


@separate
def refine(problem: Packed, centre: Centre, caution: Reals, step_limit: int, move: float) -> int:
    """Take primal-dual Newton steps on the centre, and return how many it took to settle.

    The target is |g_n x|² + barrier / price_n = 1 − margin_n with a stationary Lagrangian. `caution`, (N,),
    scales the margins. `move` says how far, in radians, the centre is thought to be from the optimum.
    """
    turn, changes = new_excitation(problem), np.empty(problem.row_count + 1, np.complex128)
    offsets = np.zeros(problem.tx_count)
    for count in range(step_limit):
        model = build_model(problem, centre, move)
        elimination = eliminate(model, False)
        move = _newton_offsets(model, elimination, offsets)
        if not move < np.inf:
            return count
        share = min(1.0, _LONGEST_MOVE / (move + 1e-30))
        move *= share
        for m in range(problem.tx_count):
            centre.phases[m] += share * offsets[m]
            turn[0, m], turn[1, m] = -offsets[m] * model.x[1, m], offsets[m] * model.x[0, m]
        radiate(problem, turn, changes)

        price_change = 0.0
        for n in range(centre.margins.size):
            load_change = 2 * (model.waves[n].conjugate() * changes[n]).real
            growth = share * ((model.forces[n] + model.stiffnesses[n] * load_change) / centre.prices[n] - 1)
            before = centre.prices[n]
            centre.prices[n] = _moved_price(problem, before, growth)
            price_change = max(price_change, abs(centre.prices[n] - before) / (before + 0.1))
        _update_margins(problem, model, elimination, caution, centre.margins)
        if move < _SETTLED_MOVE * problem.step and price_change < _SETTLED_PRICE:
            return count + 1
    return step_limit


@inlined
def _newton_offsets(model: Model, elimination: Elimination, offsets: Reals) -> float:
    """Fill in the t that minimises the model, and return its largest entry, or infinity after an overflow."""
    size, longest = elimination.shift.size, 0.0
    for i, m in enumerate(elimination.order):
        pull = model.elements[SLOPE, m] + dot(elimination.probes, 2 * size * i, elimination.shift, 0, size)
        offsets[m] = -pull / model.elements[CURVATURE, m]
        longest = max(longest, abs(offsets[m])) if math.isfinite(offsets[m]) else np.inf
    return longest


@inlined
def _moved_price(problem: Packed, price: float, growth: float) -> float:
    """A rising price moves linearly. A falling one moves linearly in its slack, and so stays positive."""
    factor = min(1 + growth, _PRICE_CHANGE) if growth > 0 else 1 / min(1 - growth, _PRICE_CHANGE)
    return min(max(price * factor, least_price(problem)), _HIGHEST_PRICE * problem.tx_count**2)


@kernel
def fit_margins(problem: Packed, centre: Centre, caution: Reals) -> None:
    """The part of a Newton step that moves the margins, for a centre that something else places."""
    model = build_model(problem, centre, 0.0)
    _update_margins(problem, model, eliminate(model, True), caution, centre.margins)


@inlined
def _update_margins(problem: Packed, model: Model, elimination: Elimination, caution: Reals, margins: Reals) -> None:
    """Move each hot margin halfway to the error that rounding leaves after later elements have answered it."""
    for slot, n in enumerate(model.hot):
        if n >= margins.size:
            continue
        squares = 0.0
        for i in range(problem.tx_count):
            squares += elimination.responses[i, slot] ** 2
        if model.elements[GIVE, 0] > 0:
            # In the plane the same error is shared between t and r.
            for i in range(problem.tx_count):
                squares += elimination.responses[i, elimination.shift.size + slot] ** 2
            squares /= 2
        error = math.sqrt(squares / 12) * problem.step
        wanted = caution[n] * (_LEAST_MARGIN * problem.step + _MARGIN_PER_ERROR * error)
        # After an overflow `wanted` is NaN, which this comparison also turns into the largest margin.
        margins[n] = (margins[n] + (wanted if wanted < LARGEST_MARGIN else LARGEST_MARGIN)) / 2


@kernel
def adapt_caution(caution: Reals, overloads: Reals, safe_share: float) -> None:
    """Widen the margin of each antenna that many leaves overloaded, or narrow them all if most were safe."""
    for n in range(caution.size):
        if safe_share < _LEAST_SAFE_SHARE:
            caution[n] *= 1 + _CAUTION_GROWTH * min(overloads[n], 1.0)
        elif safe_share > _MOST_SAFE_SHARE:
            caution[n] *= _CAUTION_DECAY
