"""Move a centre in the disc to the optimum of the problem in hand, which the network may only know roughly.

For prices p on the rows and ν on the elements, the Lagrangian is least at x = (diag ν + Gᴴ diag p G)⁻¹ a. Each price
then grows or shrinks by how far its own limit is passed, with momentum. From the network's prices a few such steps do.
The system is solved for the hot rows' multipliers, λ = (diag 1/p + G diag(1/ν) Gᴴ)⁻¹ G a/ν, so x = (a − Gᴴλ)/ν.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from fdbf.search.dense import phases_of, power
from fdbf.search.lanes import LANES, load, padded, splat, store, total
from fdbf.search.model import LARGEST_MARGIN, Centre, least_price
from fdbf.search.packed import Packed, combine, excitation_of, radiate
from fdbf.student.network import NULL_PRICE
from fdbf.support.arraytypes import Complexes, Reals, single
from fdbf.support.compiled import helper, inlined, separate_step

_MOST_STEPS, _BOLD_DOUBTFUL_STEPS = 12, 8
_ELEMENT_RATE, _ROW_RATE, _MOMENTUM = 1.4, 1.9, 0.45
_LEAST_ELEMENT_PRICE = 0.01
# It has settled once no element and no row is this far past its limit, and the prices waste this share of the beam.
_ELEMENT_EXCESS, _ROW_EXCESS, _WASTE = 0.12, 0.25, 0.01
# A row is in the system if its price is this many times the barrier's, or its load this share of its aim.
HOT_PRICE, _HOT_LOAD = 3.0, 0.75
_NULL_LOAD = 0.15
_LEAST_ROOM, _DRIVE_SHARE = 0.05, 0.9


class Doubts(NamedTuple):
    """The stated errors take spread_n·‖g_n∘x‖ + uncertainty_n·sqrt(Σ_m share_m·|x_m|²) of a row's whole.

    `wholes` and `uncertainties` are in units of the packed rows. Where the room is fixed, `wholes` is empty.
    What they take is multiplied by `guard`, since rounding changes it.
    """

    wholes: Reals
    spreads: Reals
    uncertainties: Reals
    shares: Reals
    guard: float


@helper
def radiated(problem: Packed, centre: Centre) -> tuple[Reals, Complexes]:
    """A centre's excitation, on the circle or in the disc, and its waves."""
    x, waves = excitation_of(problem, centre.phases), np.empty(problem.row_count + 1, np.complex128)
    for m, place in enumerate(centre.places):
        x[0, m], x[1, m] = x[0, m] * place.real, x[1, m] * place.real
    radiate(problem, x, waves)
    return x, waves


@separate_step
def settle(problem: Packed, radius: float, centre: Centre, doubts: Doubts, slacks: Reals, patience: int) -> int:
    """Change the centre in place, and return the number of steps. `patience`, from 1, asks for more of them.

    With doubts, the rows, the slacks and the doubts themselves are scaled to the room that the errors leave there.
    """
    tx_count, row_count, own_count = problem.tx_count, problem.row_count, centre.margins.size
    x, waves = radiated(problem, centre)
    beam = max(math.sqrt(power(waves[-1])), 1.0)
    barrier, prices, moves = least_price(problem) / beam, np.empty(row_count), np.zeros(row_count + tx_count)
    rooms, aims, multipliers = np.ones(row_count), np.empty(row_count), np.empty(row_count + 1, np.complex128)
    loads = np.empty(row_count)
    own, added = np.empty(tx_count), np.zeros(x.shape[1], np.float32)
    for m in range(tx_count):
        own[m] = max(centre.pressures[m] / (2 * beam * radius), _LEAST_ELEMENT_PRICE)
    for n in range(row_count):
        prices[n] = centre.prices[n] / beam
    gives, steps = np.zeros(x.shape[1], np.float32), 0
    while True:
        if doubts.wholes.size:
            _make_room(problem, doubts, x, waves, prices, rooms, added)
        worst_row = worst_element = waste = 0.0
        for n in range(row_count):
            # A price also lowers the drive, and with it what the errors take, so that share is counted on both sides.
            whole = doubts.wholes[n] if n < doubts.wholes.size else 1.0
            cushion, wave = _DRIVE_SHARE * (whole - rooms[n]), math.sqrt(power(waves[n]))
            aim = rooms[n] - 1 + math.sqrt(1 - centre.margins[n] if n < own_count else _NULL_LOAD)
            loads[n], aims[n] = (wave + cushion) ** 2, max(aim + cushion, _LEAST_ROOM * whole) ** 2
            worst_row = max(worst_row, 2 * (wave - aim) / max(aim, _LEAST_ROOM * whole))
            waste += max(prices[n] - HOT_PRICE * barrier, 0.0) * max(aims[n] - loads[n], 0.0) / 2
        for m in range(tx_count):
            size = math.sqrt(x[0, m] ** 2 + x[1, m] ** 2) / radius
            worst_element = max(worst_element, size - 1)
            waste += (own[m] - _LEAST_ELEMENT_PRICE) * (1 - size) ** 2
        is_close = patience * max(worst_row / _ROW_EXCESS, worst_element / _ELEMENT_EXCESS, waste / (_WASTE * beam)) < 1
        if steps == _MOST_STEPS * patience or (steps > 1 and is_close):
            break
        if steps:
            # The errors tie all the rows together, and a long run of bold moves then starts to swing.
            is_bold = steps > 1 and (not doubts.wholes.size or (patience == 1 and steps < _BOLD_DOUBTFUL_STEPS))
            _move_prices(x, loads, radius, aims, barrier, is_bold, own, prices, moves)
            if doubts.wholes.size:
                _make_room(problem, doubts, x, waves, prices, rooms, added)
        for m in range(tx_count):
            gives[m] = 1 / math.sqrt(own[m] + added[m])
        _solve_multipliers(problem, gives, prices, barrier, loads, aims, multipliers)
        forces = combine(problem, multipliers)
        for m in range(tx_count):
            x[0, m], x[1, m] = forces[0, m] * gives[m] ** 2, -forces[1, m] * gives[m] ** 2
        radiate(problem, x, waves)
        steps += 1
    if power(waves[-1]) < np.inf:
        for n in range(doubts.wholes.size):
            rooms[n] = max(rooms[n], _LEAST_ROOM * doubts.wholes[n])
            centre.margins[n] = scaled_margin(centre.margins[n], 1 / rooms[n])
        _write_centre(problem, x, math.sqrt(power(waves[-1])), own, prices, rooms, centre, slacks)
        for n in range(doubts.wholes.size):
            doubts.wholes[n], doubts.uncertainties[n] = doubts.wholes[n] / rooms[n], doubts.uncertainties[n] / rooms[n]
    return steps


@inlined
def scaled_margin(margin: float, factor: float) -> float:
    """The same room for rounding, on a row that is multiplied by `factor`."""
    return min(1 - max(1 - (1 - math.sqrt(1 - margin)) * factor, 0.0) ** 2, LARGEST_MARGIN)


@inlined
def _move_prices(
    x: Reals,
    loads: Reals,
    radius: float,
    aims: Reals,
    barrier: float,
    is_bold: bool,
    own: Reals,
    prices: Reals,
    moves: Reals,
) -> None:
    """The first move is plain, since a good start would only be thrown off by a bold one."""
    row_rate, element_rate, momentum = (_ROW_RATE, _ELEMENT_RATE, _MOMENTUM) if is_bold else (1.0, 1.0, 0.0)
    for n in range(prices.size):
        excess = min(max((loads[n] + barrier / prices[n]) / aims[n], 0.15), 7.0)
        moves[n] = row_rate / 2 * math.log(single(excess)) + momentum * moves[n]
        prices[n] = max(prices[n] * math.exp(single(moves[n])), barrier)
    for m in range(own.size):
        at, excess = prices.size + m, min(max((x[0, m] ** 2 + x[1, m] ** 2) / radius**2, 0.15), 7.0)
        moves[at] = element_rate / 2 * math.log(single(excess)) + momentum * moves[at]
        own[m] = max(own[m] * math.exp(single(moves[at])), _LEAST_ELEMENT_PRICE)


@inlined
def _make_room(
    problem: Packed, doubts: Doubts, x: Reals, waves: Complexes, prices: Reals, rooms: Reals, added: Reals
) -> None:
    """Set each row's room at x, and what the errors add to the price of each element's power."""
    width, drive, pull = added.size, 1e-12, 0.0
    for m in range(problem.tx_count):
        drive, added[m] = drive + doubts.shares[m] * (x[0, m] ** 2 + x[1, m] ** 2), 0
    drive = math.sqrt(drive)
    for n in range(doubts.wholes.size):
        parts, least = splat(0), _LEAST_ROOM * doubts.wholes[n]
        for m in range(0, width, LANES):
            parts = parts + _squares(problem.real, n * width + m, problem.imag, n * width + m) * _squares(
                x, m, x, width + m
            )
        spread = math.sqrt(total(parts)) + 1e-12
        taken = doubts.guard * (doubts.spreads[n] * spread + doubts.uncertainties[n] * drive)
        rooms[n], force = doubts.wholes[n] - taken, prices[n] * max(math.sqrt(power(waves[n])), least)
        pull += force * doubts.uncertainties[n]
        for m in range(0, width, LANES):
            squares = _squares(problem.real, n * width + m, problem.imag, n * width + m)
            store(added, m, load(added, m) + splat(force * doubts.spreads[n] / spread) * squares)
    for m in range(problem.tx_count):
        added[m] += pull * doubts.shares[m] / drive


@inlined
def _squares(real: Reals, at: int, imag: Reals, imag_at: int) -> Any:
    return load(real, at) * load(real, at) + load(imag, imag_at) * load(imag, imag_at)


@helper
def _solve_multipliers(
    problem: Packed, gives: Reals, prices: Reals, barrier: float, loads: Reals, aims: Reals, factors: Complexes
) -> None:
    """Fill in the factors with which `combine` gives the conjugate of a − Gᴴλ. `gives` are 1 / √ν.

    This is Cholesky's method with the beam as one more row, which does the forward substitution. Each row holds its
    scaled coupling and then its part of the factor, so one pass over two rows gives an entry.
    """
    hot, count, width = np.empty(prices.size + 1, np.int64), 0, gives.size
    for n in range(prices.size):
        hot[count], factors[n] = n, 0
        count += prices[n] > HOT_PRICE * barrier or loads[n] > _HOT_LOAD * aims[n]
    hot[count], factors[-1], size = prices.size, 1, width + padded(count)
    real, imag = np.zeros((count + 1, size), np.float32), np.zeros((count + 1, size), np.float32)
    for i in range(count + 1):
        for m in range(0, width, LANES):
            store(real, i * size + m, load(problem.real, hot[i] * width + m) * load(gives, m))
            store(imag, i * size + m, load(problem.imag, hot[i] * width + m) * load(gives, m))
    inverses = np.empty(count)
    for j in range(count):
        for i in range(j, count + 1):
            in_phase = quadrature = splat(0)
            for k in range(0, width + j, LANES):
                sign = splat(1 if k < width else -1)
                j_real, j_imag = sign * load(real, j * size + k), sign * load(imag, j * size + k)
                i_real, i_imag = load(real, i * size + k), load(imag, i * size + k)
                in_phase = in_phase + (i_real * j_real + i_imag * j_imag)
                quadrature = quadrature + (i_imag * j_real - i_real * j_imag)
            if i == j:
                inverses[j] = 1 / math.sqrt(max(total(in_phase), 0.0) + 1 / prices[hot[j]])
            else:
                real[i, width + j], imag[i, width + j] = total(in_phase) * inverses[j], total(quadrature) * inverses[j]
    for j in range(count - 1, -1, -1):
        left = -complex(real[count, width + j], imag[count, width + j])
        for i in range(j + 1, count):
            left -= complex(real[i, width + j], imag[i, width + j]) * factors[hot[i]]
        factors[hot[j]] = left * inverses[j]


@helper
def _write_centre(
    problem: Packed, x: Reals, beam: float, own: Reals, prices: Reals, rooms: Reals, centre: Centre, slacks: Reals
) -> None:
    places = np.empty(problem.tx_count, np.complex128)
    for m in range(places.size):
        places[m] = complex(x[0, m], x[1, m])
    for m, phase in enumerate(phases_of(places)):
        size = min(math.sqrt(power(places[m])), 1.1 * problem.reach)
        centre.phases[m], centre.places[m], centre.pressures[m] = phase, size, 2 * beam * own[m] * size
    for n in range(problem.row_count):
        centre.prices[n] = max(prices[n] * beam * rooms[n] ** 2, least_price(problem))
        if n >= centre.margins.size:
            centre.prices[n] += NULL_PRICE * problem.tx_count / (problem.norms[n] ** 2 + 1)
        elif rooms[n] != 1:
            problem.norms[n], slacks[n] = problem.norms[n] / rooms[n], slacks[n] / rooms[n]
            for m in range(problem.tx_count):
                problem.real[n, m], problem.imag[n, m] = problem.real[n, m] / rooms[n], problem.imag[n, m] / rooms[n]
