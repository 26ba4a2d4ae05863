"""How far a table of states reaches in each direction, so that a kernel can try every rotation of a design."""

import math
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from fdbf.problem.alphabet import NEARBY, Alphabet, cell_of
from fdbf.search.dense import power
from fdbf.search.lanes import LANES, load, splat, store
from fdbf.search.model import Centre
from fdbf.search.packed import SAFE_LOAD, Packed, new_excitation, radiate, set_codes, table_of
from fdbf.support.arraytypes import Complexes, Integers, Reals, single, unsigned
from fdbf.support.checks import frozen
from fdbf.support.compiled import helper, inlined, kernel
from fdbf.support.records import borrowed

ANGLES = 256
ANGLE_STEP = 2 * math.pi / ANGLES
# An element that presses with this share of a conjugate beam's force goes halfway to the hull's furthest state.
_HALFWAY_PRESSURE = 0.2
# A row that a design takes past its margin gets at least this price, over M·margin / ‖g‖², which makes its spring far
# stiffer than the elements. One that is over the limit has its price multiplied too.
_HOLDING_PRICE = 40.0
_OVERLOAD_GROWTH = 3.0


@borrowed
class Rim(NamedTuple):
    """The outlines of T tables, at each of the angles.

    Attributes:
        reaches: (T, 2·angles), two turns of at least the furthest that a state lies within a step of the angle.
        furthest: (T, angles), the state that lies furthest at the angle.
        radius: that of the disc that stands for the hulls: their mean reach.
    """

    reaches: Reals
    furthest: Integers
    radius: float


@lru_cache(maxsize=16)
def rim_of(alphabet: Alphabet) -> Rim:
    """The rim of an alphabet."""
    outline, directions = alphabet.outline, np.exp(1j * ANGLE_STEP * np.arange(ANGLES))[:, None]
    supports, numbers = outline.support(directions).T, outline.furthest_numbers(directions).T
    # Between two angles a hull reaches no further than where their two tangents meet.
    nearby = np.max([np.roll(supports, shift, axis=1) for shift in (-1, 0, 1)], axis=0)
    reaches = np.tile(np.maximum(nearby, nearby / math.cos(ANGLE_STEP / 2)) + 1e-5 * alphabet.reach, 2)
    radius = 1.0 if alphabet.uniform else max(float(supports[alphabet.rims > 0].mean()), 0.1)
    return Rim(frozen(np.ascontiguousarray(reaches, np.float32)), frozen(np.ascontiguousarray(numbers)), radius)


@inlined
def angle_number(phase: float) -> int:
    """The nearest of the angles. It is in range even if the phase is NaN."""
    return unsigned(int(phase * (1 / ANGLE_STEP) + (64 * ANGLES + 0.5)) & (ANGLES - 1) if abs(phase) < 400 else 0)


@kernel
def reach_by_rotation(rim: Rim, phases: Reals, weights: Reals) -> Reals:
    """At least Σ_m weight_m·max_s Re(exp(−j(phase_m + ψ))·s), for every ψ within half a step of each angle."""
    sums = np.zeros(ANGLES, np.float32)
    for m in range(phases.size):
        start, weight = (
            2 * ANGLES * (m if len(rim.reaches) > 1 else 0) + np.int64(angle_number(phases[m])),
            splat(weights[m]),
        )
        for k in range(0, ANGLES, LANES):
            store(sums, k, load(sums, k) + weight * load(rim.reaches, start + k))
    return sums


@inlined
def best_rotation(sums: Reals) -> int:
    """The angle with the largest sum."""
    best = 0
    for k in range(ANGLES):
        if sums[k] > sums[best]:
            best = k
    return best


@inlined
def furthest_state(problem: Packed, rim: Rim, m: int, phase: float) -> int:
    """The state of element m that lies furthest towards a phase."""
    return rim.furthest[table_of(problem, m), angle_number(phase)]


@helper
def turned_centre(problem: Packed, rim: Rim, centre: Centre, rotation: float) -> Centre:
    """A centre in the disc, turned, with each element that presses on the disc shifted onto the true hull."""
    phases, shifts = np.empty(problem.tx_count), np.empty(problem.tx_count, np.complex128)
    halfway = (2 * _HALFWAY_PRESSURE * problem.tx_count) ** 2
    for m in range(problem.tx_count):
        phase = phases[m] = centre.phases[m] + rotation
        furthest = problem.states[table_of(problem, m), furthest_state(problem, rim, m, phase)]
        offset = furthest * complex(math.cos(single(phase)), -math.sin(single(phase))) - rim.radius
        shifts[m] = offset * (centre.pressures[m] ** 2 / (centre.pressures[m] ** 2 + halfway))
    return Centre(phases, centre.prices, centre.margins, centre.places, centre.pressures, shifts)


@helper
def centre_at_codes(problem: Packed, centre: Centre, codes: Integers) -> Centre:
    """The centre moved onto a design, with prices for the rows that the true hull loads and the disc did not."""
    x, waves = new_excitation(problem), np.empty(problem.row_count + 1, np.complex128)
    set_codes(problem, codes, x)
    radiate(problem, x, waves)
    places, prices = np.empty(problem.tx_count, np.complex128), centre.prices.copy()
    for m, phase in enumerate(centre.phases):
        places[m] = complex(x[0, m], x[1, m]) * complex(math.cos(single(phase)), -math.sin(single(phase)))
    for n in range(problem.row_count):
        if n < centre.margins.size and power(waves[n]) > 1 - centre.margins[n]:
            prices[n] = max(prices[n], _HOLDING_PRICE * problem.tx_count * centre.margins[n] / problem.norms[n] ** 2)
        if power(waves[n]) > SAFE_LOAD:
            prices[n] *= _OVERLOAD_GROWTH
    return Centre(centre.phases, prices, centre.margins, places, centre.pressures, np.empty(0, np.complex128))


@helper
def nearest_states(problem: Packed, targets: Complexes, turn: complex) -> Integers:
    """For each element, the nearest state to its turned target of those that the map lists there."""
    codes = np.zeros(problem.tx_count, np.int64)
    for m in range(problem.tx_count):
        target, table, least = targets[m] * turn, table_of(problem, m), np.inf
        row, column = cell_of(single(target.real), single(target.imag), problem.reach, problem.nearby.shape[1])
        for option in range(NEARBY):
            code = problem.nearby[table, row, column, option]
            distance = power(problem.states[table, code] - target)
            if distance < least:
                codes[m], least = code, distance
    return codes
