"""Settle a centre in the disc: move it to the optimum of the problem in hand, which the network may know only roughly.

Each row, |g·x| ≤ 1, has a price p, and each element, which must stay in the disc, has a price ν. Starting from the
network's prices, a few of these steps are enough:

1. Measure how far each row and element is past its limit, and stop if all are close.
2. Raise the price of each that is over, and lower that of each that is under, with momentum.
3. Take the best weights at those prices, x = (diag ν + Gᴴ diag p G)⁻¹ a.

Only the *hot* rows, which are priced or near their limits, enter step 3. It is solved for their multipliers,
λ = (diag 1/p + G diag(1/ν) Gᴴ)⁻¹ G a/ν, so that x = (a − Gᴴλ)/ν. Kernels hold x as a real and an imaginary row.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from fdbf.moved import moved_names
from fdbf.search.dense import phases_of, power
from fdbf.search.lanes import LANES, load, padded, splat, store, total
from fdbf.search.model import LARGEST_MARGIN, Centre, least_price
from fdbf.search.packed import Packed, combine, excitation_of, radiate
from fdbf.student.network import NULL_PRICE
from fdbf.support.arraytypes import Complexes, Reals, single
from fdbf.support.compiled import helper, inlined, separate_step

# The most steps, for each unit of effort.
_MOST_STEPS = 12
# Stated errors tie all the rows together, and bold moves then start to swing after this many steps.
_MOST_BOLD_STEPS_WITH_ERRORS = 8
# A bold move is this many times a plain one, and keeps this share of the last move.
_ELEMENT_RATE = 1.4
_ROW_RATE = 1.9
_MOMENTUM = 0.45
# A price moves as if its load were between these shares of its aim.
_LEAST_LOAD_RATIO = 0.15
_MOST_LOAD_RATIO = 7.0
_LEAST_ELEMENT_PRICE = 0.01
# It has settled once no element and no row is this far past its limit, and the prices waste this share of the beam.
_ELEMENT_EXCESS = 0.12
_ROW_EXCESS = 0.25
_WASTE = 0.01
# A row is hot if its price is this many times the least price, or its load this share of its aim.
HOT_PRICE = 3.0
_HOT_LOAD = 0.75
# The share of its limit, in power, that a null aims for.
_NULL_LOAD = 0.15
# The least share of a whole limit that counts as headroom.
_LEAST_HEADROOM = 0.05
# The share of a row's allowance that falls when a higher price lowers the drive.
_YIELDING_ALLOWANCE = 0.9


class RowErrors(NamedTuple):
    """What the stated errors take from each row's limit, in units of the packed rows:

        allowance_n = guard·(random_errors_n·‖g_n∘x‖ + coupling_errors_n·sqrt(Σ_m drive_shares_m·|x_m|²))

    Attributes:
        whole_limits: each row's limit before any allowance. Empty if the allowances do not depend on the codes.
        guard: a little over 1, since rounding changes x.
    """

    whole_limits: Reals
    random_errors: Reals
    coupling_errors: Reals
    drive_shares: Reals
    guard: float


class _Workspace(NamedTuple):
    """The arrays that the steps of `settle` change. Prices are divided by the first beam's amplitude.

    Attributes:
        x: the weights, and waves: each row's g·x, and then the beam.
        error_prices: what the stated errors add to each element's price, since its drive uses up headroom.
        row_moves, element_moves: the last change in the logarithm of each price.
        headrooms: what the stated errors leave of each row's limit at x.
        loads, aims: each row's power, and the power that its margin leaves it.
    """

    x: Reals
    waves: Complexes
    row_prices: Reals
    element_prices: Reals
    error_prices: Reals
    row_moves: Reals
    element_moves: Reals
    headrooms: Reals
    loads: Reals
    aims: Reals


@helper
def radiated(problem: Packed, centre: Centre) -> tuple[Reals, Complexes]:
    """A centre's excitation, on the circle or in the disc, and its waves."""
    x = excitation_of(problem, centre.phases)
    for m, place in enumerate(centre.places):
        x[0, m] *= place.real
        x[1, m] *= place.real
    waves = np.empty(problem.row_count + 1, np.complex128)
    radiate(problem, x, waves)
    return x, waves


@separate_step
def settle(problem: Packed, radius: float, centre: Centre, errors: RowErrors, safe_waves: Reals, effort: int) -> int:
    """Change the centre in place, and return the number of steps. More `effort`, from 1, takes more and comes closer.

    With stated errors, the problem's rows, `safe_waves` and `errors` are rescaled to the headroom at the new centre.
    """
    x, waves = radiated(problem, centre)
    beam = max(math.sqrt(power(waves[-1])), 1.0)
    least_row_price = least_price(problem) / beam
    space = _new_workspace(problem, radius, centre, x, waves, beam)
    has_errors = errors.whole_limits.size > 0
    scales = np.zeros(x.shape[1], np.float32)
    factors = np.empty(problem.row_count + 1, np.complex128)

    steps = 0
    while True:
        if has_errors:
            _allow_for_errors(problem, errors, space)
        distance = _measure(radius, centre, errors, least_row_price, beam, space)
        is_close = effort * distance < 1
        if steps == _MOST_STEPS * effort or (steps > 1 and is_close):
            break
        if steps > 0:
            # The first move is plain, since a good start would only be thrown off by a bold one.
            may_swing = has_errors and (effort > 1 or steps >= _MOST_BOLD_STEPS_WITH_ERRORS)
            _move_prices(radius, least_row_price, steps > 1 and not may_swing, space)
            if has_errors:
                _allow_for_errors(problem, errors, space)

        for m in range(problem.tx_count):
            scales[m] = 1 / math.sqrt(space.element_prices[m] + space.error_prices[m])
        _solve_multipliers(problem, scales, least_row_price, space, factors)
        forces = combine(problem, factors)
        for m in range(problem.tx_count):
            x[0, m] = forces[0, m] * scales[m] ** 2
            x[1, m] = -forces[1, m] * scales[m] ** 2
        radiate(problem, x, waves)
        steps += 1

    # After an overflow the centre stays as it was.
    if power(waves[-1]) < np.inf:
        for n, whole_limit in enumerate(errors.whole_limits):
            space.headrooms[n] = max(space.headrooms[n], _LEAST_HEADROOM * whole_limit)
        _write_centre(problem, space, centre)
        _rescale_rows(problem, space.headrooms, centre, errors, safe_waves)
    return steps


@inlined
def scaled_margin(margin: float, factor: float) -> float:
    """The margin that keeps the same amplitude free for rounding, on a row that is multiplied by `factor`."""
    free_amplitude = (1 - math.sqrt(1 - margin)) * factor
    return min(1 - max(1 - free_amplitude, 0.0) ** 2, LARGEST_MARGIN)


@helper
def _new_workspace(
    problem: Packed, radius: float, centre: Centre, x: Reals, waves: Complexes, beam: float
) -> _Workspace:
    element_prices = np.empty(problem.tx_count)
    for m in range(problem.tx_count):
        element_prices[m] = max(centre.pressures[m] / (2 * beam * radius), _LEAST_ELEMENT_PRICE)
    row_prices = np.empty(problem.row_count)
    for n in range(problem.row_count):
        row_prices[n] = centre.prices[n] / beam
    return _Workspace(
        x=x,
        waves=waves,
        row_prices=row_prices,
        element_prices=element_prices,
        error_prices=np.zeros(x.shape[1], np.float32),
        row_moves=np.zeros(problem.row_count),
        element_moves=np.zeros(problem.tx_count),
        headrooms=np.ones(problem.row_count),
        loads=np.empty(problem.row_count),
        aims=np.empty(problem.row_count),
    )


@inlined
def _measure(
    radius: float, centre: Centre, errors: RowErrors, least_row_price: float, beam: float, space: _Workspace
) -> float:
    """Set each row's load and aim. Returns how far x is from settled, where under 1 is close."""
    row_excess = 0.0
    element_excess = 0.0
    waste = 0.0
    for n, headroom in enumerate(space.headrooms):
        whole_limit = errors.whole_limits[n] if n < errors.whole_limits.size else 1.0
        least_aim = _LEAST_HEADROOM * whole_limit
        wave = math.sqrt(power(space.waves[n]))
        aimed_share = 1 - centre.margins[n] if n < centre.margins.size else _NULL_LOAD
        aimed_wave = headroom - 1 + math.sqrt(aimed_share)
        # A price also lowers the drive, and with it what the errors take, so that share is counted on both sides.
        yielding = _YIELDING_ALLOWANCE * (whole_limit - headroom)
        space.loads[n] = (wave + yielding) ** 2
        space.aims[n] = max(aimed_wave + yielding, least_aim) ** 2
        row_excess = max(row_excess, 2 * (wave - aimed_wave) / max(aimed_wave, least_aim))
        # A price on a limit that is not reached costs gain for nothing.
        hot_price = max(space.row_prices[n] - HOT_PRICE * least_row_price, 0.0)
        waste += hot_price * max(space.aims[n] - space.loads[n], 0.0) / 2
    for m, price in enumerate(space.element_prices):
        size = math.sqrt(space.x[0, m] ** 2 + space.x[1, m] ** 2) / radius
        element_excess = max(element_excess, size - 1)
        waste += (price - _LEAST_ELEMENT_PRICE) * (1 - size) ** 2
    return max(row_excess / _ROW_EXCESS, element_excess / _ELEMENT_EXCESS, waste / (_WASTE * beam))


@inlined
def _move_prices(radius: float, least_row_price: float, is_bold: bool, space: _Workspace) -> None:
    """A plain move multiplies each price by its wave's, or its weight's, amplitude over the aim."""
    row_rate = _ROW_RATE if is_bold else 1.0
    element_rate = _ELEMENT_RATE if is_bold else 1.0
    momentum = _MOMENTUM if is_bold else 0.0
    for n, price in enumerate(space.row_prices):
        load_ratio = (space.loads[n] + least_row_price / price) / space.aims[n]
        space.row_moves[n] = _log_move(load_ratio, row_rate) + momentum * space.row_moves[n]
        space.row_prices[n] = max(price * math.exp(single(space.row_moves[n])), least_row_price)
    for m, price in enumerate(space.element_prices):
        load_ratio = (space.x[0, m] ** 2 + space.x[1, m] ** 2) / radius**2
        space.element_moves[m] = _log_move(load_ratio, element_rate) + momentum * space.element_moves[m]
        space.element_prices[m] = max(price * math.exp(single(space.element_moves[m])), _LEAST_ELEMENT_PRICE)


@inlined
def _log_move(load_ratio: float, rate: float) -> float:
    clipped = min(max(load_ratio, _LEAST_LOAD_RATIO), _MOST_LOAD_RATIO)
    return rate / 2 * math.log(single(clipped))


@inlined
def _allow_for_errors(problem: Packed, errors: RowErrors, space: _Workspace) -> None:
    """Set each row's headroom at x, and what the errors add to the price of each element's power."""
    x = space.x
    error_prices = space.error_prices
    width = error_prices.size
    drive_power = 1e-12
    for m in range(problem.tx_count):
        drive_power += errors.drive_shares[m] * (x[0, m] ** 2 + x[1, m] ** 2)
        error_prices[m] = 0
    drive = math.sqrt(drive_power)

    drive_price = 0.0
    for n, whole_limit in enumerate(errors.whole_limits):
        squares = splat(0)
        for m in range(0, width, LANES):
            squares = squares + _coupling_powers(problem, n * width + m) * _powers(x, m, x, width + m)
        # ‖g∘x‖: the wave's size if the elements' parts added in power, as their random errors do.
        incoherent_wave = math.sqrt(total(squares)) + 1e-12
        allowance = errors.guard * (errors.random_errors[n] * incoherent_wave + errors.coupling_errors[n] * drive)
        space.headrooms[n] = whole_limit - allowance

        wave = max(math.sqrt(power(space.waves[n])), _LEAST_HEADROOM * whole_limit)
        amplitude_price = space.row_prices[n] * wave
        drive_price += amplitude_price * errors.coupling_errors[n]
        random_price = splat(amplitude_price * errors.random_errors[n] / incoherent_wave)
        for m in range(0, width, LANES):
            store(error_prices, m, load(error_prices, m) + random_price * _coupling_powers(problem, n * width + m))
    for m in range(problem.tx_count):
        error_prices[m] += drive_price * errors.drive_shares[m] / drive


@inlined
def _coupling_powers(problem: Packed, at: int) -> Any:
    return _powers(problem.real, at, problem.imag, at)


@inlined
def _powers(real: Reals, at: int, imag: Reals, imag_at: int) -> Any:
    """The squared sizes of one register of complex numbers."""
    return load(real, at) * load(real, at) + load(imag, imag_at) * load(imag, imag_at)


@helper
def _solve_multipliers(
    problem: Packed, scales: Reals, least_row_price: float, space: _Workspace, factors: Complexes
) -> None:
    """Fill in the factors with which `combine` gives the conjugate of a − Gᴴλ. `scales` are 1 / √ν.

    This is Cholesky's method with the beam as one more row, which does the forward substitution. Each row holds its
    scaled coupling and then its part of the factor, so one pass over two rows gives an entry.
    """
    prices = space.row_prices
    hot = np.empty(prices.size + 1, np.int64)
    count = 0
    for n in range(prices.size):
        factors[n] = 0
        if prices[n] > HOT_PRICE * least_row_price or space.loads[n] > _HOT_LOAD * space.aims[n]:
            hot[count] = n
            count += 1
    beam_row = prices.size
    hot[count] = beam_row
    factors[beam_row] = 1

    width = scales.size
    size = width + padded(count)
    real = np.zeros((count + 1, size), np.float32)
    imag = np.zeros((count + 1, size), np.float32)
    for i in range(count + 1):
        for m in range(0, width, LANES):
            store(real, i * size + m, load(problem.real, hot[i] * width + m) * load(scales, m))
            store(imag, i * size + m, load(problem.imag, hot[i] * width + m) * load(scales, m))

    inverse_pivots = np.empty(count)
    for j in range(count):
        for i in range(j, count + 1):
            in_phase = splat(0)
            quadrature = splat(0)
            for k in range(0, width + j, LANES):
                # The couplings' products are added, and those of the factor so far are taken away.
                sign = splat(1 if k < width else -1)
                j_real = sign * load(real, j * size + k)
                j_imag = sign * load(imag, j * size + k)
                i_real = load(real, i * size + k)
                i_imag = load(imag, i * size + k)
                in_phase = in_phase + (i_real * j_real + i_imag * j_imag)
                quadrature = quadrature + (i_imag * j_real - i_real * j_imag)
            if i == j:
                inverse_pivots[j] = 1 / math.sqrt(max(total(in_phase), 0.0) + 1 / prices[hot[j]])
            else:
                real[i, width + j] = total(in_phase) * inverse_pivots[j]
                imag[i, width + j] = total(quadrature) * inverse_pivots[j]

    for j in range(count - 1, -1, -1):
        remainder = -complex(real[count, width + j], imag[count, width + j])
        for i in range(j + 1, count):
            remainder -= complex(real[i, width + j], imag[i, width + j]) * factors[hot[i]]
        factors[hot[j]] = remainder * inverse_pivots[j]


@helper
def _write_centre(problem: Packed, space: _Workspace, centre: Centre) -> None:
    """Put the weights and the prices into the centre, in the searches' scale."""
    beam = math.sqrt(power(space.waves[-1]))
    weights = np.empty(problem.tx_count, np.complex128)
    for m in range(weights.size):
        weights[m] = complex(space.x[0, m], space.x[1, m])
    for m, phase in enumerate(phases_of(weights)):
        size = min(math.sqrt(power(weights[m])), 1.1 * problem.reach)
        centre.phases[m] = phase
        centre.places[m] = size
        centre.pressures[m] = 2 * beam * space.element_prices[m] * size
    for n in range(problem.row_count):
        centre.prices[n] = max(space.row_prices[n] * beam * space.headrooms[n] ** 2, least_price(problem))
        is_null = n >= centre.margins.size
        if is_null:
            centre.prices[n] += NULL_PRICE * problem.tx_count / (problem.norms[n] ** 2 + 1)


@inlined
def _rescale_rows(problem: Packed, headrooms: Reals, centre: Centre, errors: RowErrors, safe_waves: Reals) -> None:
    """Divide each row that has an allowance by its headroom, so that its limit is 1 again."""
    for n in range(errors.whole_limits.size):
        headroom = headrooms[n]
        centre.margins[n] = scaled_margin(centre.margins[n], 1 / headroom)
        errors.whole_limits[n] /= headroom
        errors.coupling_errors[n] /= headroom
        safe_waves[n] /= headroom
        problem.norms[n] /= headroom
        for m in range(problem.tx_count):
            problem.real[n, m] /= headroom
            problem.imag[n, m] /= headroom


__getattr__ = moved_names(__name__)
