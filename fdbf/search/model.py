"""A quadratic model of the problem around continuous phases, factored one element at a time.

Write x_m = exp(j·phase_m)·(1 + r_m + j t_m): t is the tangential offset and r ≤ 0 the radial one. Each hot
antenna's wave moves by y = B_t t + B_r r, in radial and tangential parts. The model is

    E = ½ yᵀ W y + Σ_m (slope_m t_m + ½ ν_m (t_m² + r_m²)),

the Lagrangian of the problem plus a spring on each hot antenna's amplitude. Turning an antenna's wave is thus
cheap and growing it is dear. Eliminating the t_m in turn gives both a Newton step and the tree that the lattice
search walks. docs/solver.md has the derivation.
"""

import math
from typing import NamedTuple

import numpy as np

from fdbf.arraytypes import Complexes, Integers, Reals, unsigned
from fdbf.compiled import helper, inlined, kernel
from fdbf.search.dense import dot, index_of_least, mix_rows, power
from fdbf.search.lanes import LANES, load, padded, splat, store
from fdbf.search.packed import Packed, combine, excitation_of, radiate

# The weight of the log barrier, over M·step². It gives idle antennas a small price from which to grow.
_BARRIER = 0.06
# An antenna's spring is as stiff as its price over this share of its margin.
_SPRING_LENGTH = 0.9
# The least curvature of an element, over M. The true value is negative where the problem is not convex.
_LEAST_CURVATURE = 0.3
# An antenna is hot if a phase error of this many steps would use up the room under its margin.
_REACH = 0.16
# Antennas that use more than this share of the limit in margin would have no room left to aim at.
LARGEST_MARGIN = 0.8


class Centre(NamedTuple):
    """A continuous design to round from. Kernels update its arrays in place.

    Attributes:
        phases: (M,), in radians.
        prices: (N,), the Lagrange multiplier of each row, for the packed problem.
        margins: (N,), the share of the limit that each row keeps free for rounding error.
    """

    phases: Reals
    prices: Reals
    margins: Reals


class Model(NamedTuple):
    """The quadratic model. Its H hot rows, then the beam, then padding fill P slots.

    Attributes:
        x: the centre's excitation, and waves: its leakage and beam.
        hot: (H,), the rows in the model.
        tangents: B_t, (2P, M padded): radial parts in the first P rows and tangential parts in the rest.
        weights: the diagonal of W, (2P,).
        slopes, curvatures: (M,), the slope and the true ν.
        forces, stiffnesses: (N,), each spring's price at the centre, and its growth per unit of load.
    """

    x: Reals
    waves: Complexes
    hot: Integers
    tangents: Reals
    weights: Reals
    slopes: Reals
    curvatures: Reals
    forces: Reals
    stiffnesses: Reals


class Elimination(NamedTuple):
    """The model with its elements eliminated, loosest first. Row i of each array belongs to element order[i].

    Attributes:
        probes: (M, 4P), W b_t and then W b_r. Their products with y give the pull on the element.
        responses: (M, 4P), the change in y per unit t and then per unit r, once the elements eliminated
            earlier have made up for it.
        stiffness: (M, 4), the second derivatives of E in tt, tr and rr, and the curvature used for the element.
        shift: (2P,), y at the model's minimum.
    """

    order: Integers
    probes: Reals
    responses: Reals
    stiffness: Reals
    shift: Reals


@inlined
def least_price(problem: Packed) -> float:
    """The barrier's price for an antenna that receives nothing."""
    return _BARRIER * problem.tx_count * problem.step**2


@kernel
def build_model(problem: Packed, centre: Centre, move: float) -> Model:
    """Model the antennas that rounding, or moving the centre by `move` radians, could overload."""
    row_count, barrier = problem.row_count, least_price(problem)
    x, waves = excitation_of(problem, centre.phases), np.empty(row_count + 1, np.complex128)
    radiate(problem, x, waves)

    forces, stiffnesses, distances = np.empty(row_count), np.empty(row_count), np.empty(row_count)
    for n in range(row_count):
        price, margin = centre.prices[n], centre.margins[n]
        target = 1 - margin - barrier / price
        stiffnesses[n] = price / max(barrier / price, _SPRING_LENGTH * margin)
        forces[n] = price + stiffnesses[n] * (power(waves[n]) - target)
        distances[n] = (1 - math.sqrt(max(power(waves[n]), target) + margin)) / (problem.norms[n] + 1e-30)
    hot = _nearest_rows(distances, _REACH * problem.step + move, problem.tx_count)

    slots = padded(hot.size + 1)
    tangents = np.zeros((2 * slots, problem.real.shape[1]), np.float32)
    weights = np.zeros(2 * slots, np.float32)
    pulls = np.empty(row_count + 1, np.complex128)
    for n in range(row_count):
        pulls[n] = 2 * centre.prices[n] * waves[n].conjugate()
    pulls[row_count] = -2 * waves[row_count].conjugate()
    gradient = combine(problem, pulls)
    spring_pulls = np.zeros(2 * slots, np.float32)
    for slot in range(hot.size + 1):
        n = hot[slot] if slot < hot.size else row_count
        _set_tangents(problem, n, x, waves[n], tangents, slot)
        if slot < hot.size:
            weights[slots + slot] = 2 * centre.prices[n]
            weights[slot] = weights[slots + slot] + 4 * stiffnesses[n] * power(waves[n])
            spring_pulls[slot] = 2 * (forces[n] - centre.prices[n]) * math.sqrt(power(waves[n]))

    slopes, curvatures = np.empty(tangents.shape[1], np.float32), np.empty(problem.tx_count, np.float32)
    mix_rows(spring_pulls, tangents, hot.size, slopes, 0)
    for m in range(problem.tx_count):
        slopes[m] -= gradient[0, m] * x[1, m] + gradient[1, m] * x[0, m]
        curvatures[m] = gradient[1, m] * x[1, m] - gradient[0, m] * x[0, m]
    return Model(x, waves, hot, tangents, weights, slopes, curvatures, forces, stiffnesses)


@helper
def _nearest_rows(distances: Reals, reach: float, tx_count: int) -> Integers:
    """The rows within reach, and as many of the next nearest as fit in the same registers."""
    count = 0
    for distance in distances:
        count += distance < reach
    # M phases can hold at most M antennas at their limits, so many more rows would add only time.
    count = min(padded(min(count, tx_count + 2 * LANES) + 1) - 1, distances.size)
    rows = np.empty(count, np.int64)
    for slot in range(count):
        rows[slot] = index_of_least(distances, distances.size)
        distances[rows[slot]] = np.inf
    return rows


@inlined
def _set_tangents(problem: Packed, n: int, x: Reals, wave: complex, tangents: Reals, slot: int) -> None:
    """Fill one slot of B_t with j·g_nm·x_m, turned so that row n's own wave is real."""
    real, imag, width, slots = problem.real, problem.imag, problem.real.shape[1], tangents.shape[0] // 2
    amplitude = math.sqrt(power(wave))
    cosine = splat(wave.real / amplitude if amplitude > 0 else 1.0)
    sine = splat(wave.imag / amplitude if amplitude > 0 else 0.0)
    for m in range(0, width, LANES):
        g_real, g_imag = load(real, n * width + m), load(imag, n * width + m)
        part_real = g_real * load(x, m) - g_imag * load(x, width + m)
        part_imag = g_real * load(x, width + m) + g_imag * load(x, m)
        store(tangents, slot * width + m, part_real * sine - part_imag * cosine)
        store(tangents, (slots + slot) * width + m, part_real * cosine + part_imag * sine)


@kernel
def eliminate(model: Model, radial_too: bool | np.bool_) -> Elimination:
    """Eliminate each t_m in turn, smallest pivot first. Newton's method needs no radial responses.

    `transfer` holds Θᵀ, where Θ takes a disturbance of y to what is left of it after the eliminated elements
    have answered. An element's response is k = Θ b, its pivot is ν + bᵀW k, and Θ then loses k (W k)ᵀ / pivot.
    This costs M·P², against M³ for a Cholesky factor.
    """
    tangents, weights = model.tangents, model.weights
    size, width = tangents.shape
    tx_count, slots = model.curvatures.size, size // 2
    order, stiffness = np.empty(tx_count, np.int64), np.zeros((tx_count, 4), np.float32)
    probes, responses = np.empty((tx_count, 2 * size), np.float32), np.empty((tx_count, 2 * size), np.float32)
    shift, transfer = np.zeros(size, np.float32), np.zeros((size, size), np.float32)
    b_t, b_r, weighted = np.empty(size, np.float32), np.empty(size, np.float32), np.empty(size, np.float32)
    pivots, overlaps = _first_pivots(model), np.empty(width, np.float32)
    for j in range(size):
        transfer[j, j] = 1

    for i in range(tx_count):
        m, at = index_of_least(pivots, tx_count), 2 * size * i
        order[i] = m
        for j in range(slots):
            radial, tangential = tangents[j, unsigned(m)], tangents[unsigned(slots + j), unsigned(m)]
            b_t[j], b_t[unsigned(slots + j)], b_r[j], b_r[unsigned(slots + j)] = radial, tangential, tangential, -radial
        mix_rows(b_t, transfer, size, responses, at)
        for j in range(0, size, LANES):
            store(probes, at + j, load(weights, j) * load(b_t, j))
            store(probes, at + size + j, load(weights, j) * load(b_r, j))
            store(weighted, j, load(weights, j) * load(responses, at + j))
        curvature = max(model.curvatures[m], _LEAST_CURVATURE * tx_count)
        pivot = curvature + max(dot(probes, at, responses, at, size), 0)
        stiffness[i, 0], stiffness[i, 3] = pivot, curvature
        if radial_too:
            mix_rows(b_r, transfer, size, responses, at + size)
            stiffness[i, 1] = dot(probes, at + size, responses, at, size)
            stiffness[i, 2] = dot(probes, at + size, responses, at + size, size)

        offset, inverse = splat(-(model.slopes[m] + dot(probes, at, shift, 0, size)) / pivot), splat(1 / pivot)
        for j in range(0, size, LANES):
            response = load(responses, at + j)
            store(shift, j, load(shift, j) + offset * response)
            response = response * inverse
            for row in range(size):
                store(transfer, row * size + j, load(transfer, row * size + j) - splat(weighted[row]) * response)
        mix_rows(weighted, tangents, size, overlaps, 0)
        for j in range(0, width, LANES):
            store(pivots, j, load(pivots, j) - load(overlaps, j) * load(overlaps, j) * inverse)
        pivots[m] = np.inf
    return Elimination(order, probes, responses, stiffness, shift)


@helper
def _first_pivots(model: Model) -> Reals:
    """ν + bᵀW b for each element."""
    tangents, weights = model.tangents, model.weights
    size, width = tangents.shape
    pivots = np.empty(width, np.float32)
    for m in range(0, width, LANES):
        sums = splat(0)
        for j in range(size):
            sums = sums + splat(weights[j]) * load(tangents, j * width + m) * load(tangents, j * width + m)
        store(pivots, m, sums)
    for m in range(model.curvatures.size):
        pivots[m] += max(model.curvatures[m], _LEAST_CURVATURE * model.curvatures.size)
    return pivots
