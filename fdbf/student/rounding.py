"""Codes that need no search: the network's own, and the strongest."""

import math

import numpy as np

from fdbf.search.dense import phases_of, power
from fdbf.search.packed import Packed, is_uniform, merit_of, new_excitation, radiate, set_codes, table_of
from fdbf.search.rim import ANGLE_STEP, Rim, best_rotation, furthest_state, nearest_states, reach_by_rotation
from fdbf.search.rotation import round_rotated, strongest_codes
from fdbf.student.network import Network, corrected, direct_correction, direct_state
from fdbf.support.arraytypes import Complexes, Integers, Reals
from fdbf.support.compiled import helper, inlined, separate_step

# A table's states are tried at this many rotations, an angle apart, around the most promising.
_DIRECT_ROTATIONS = 3


@helper
def merit_of_codes(problem: Packed, codes: Integers) -> float:
    """See `merit_of`."""
    x, waves = new_excitation(problem), np.empty(problem.row_count + 1, np.complex128)
    set_codes(problem, codes, x)
    radiate(problem, x, waves)
    return merit_of(problem, waves)


@helper
def sums_along(rim: Rim, values: Complexes) -> Reals:
    """`reach_by_rotation` for forces given as complex numbers."""
    sizes = np.empty(values.size)
    for m in range(values.size):
        sizes[m] = math.sqrt(power(values[m]))
    return reach_by_rotation(rim, phases_of(values), sizes)


@helper
def own_codes(
    network: Network, rim: Rim, problem: Packed, inputs: Reals, state: Reals, summary: Reals, enough: float
) -> tuple[Integers, float]:
    """The first of the network's candidates that is safe once rounded, or else the closest, and its merit.

    Each has less gain than the last, so none is tried after one whose gain is not `enough`.
    """
    own, best = direct_state(network, state), -np.inf
    codes: Integers = np.zeros(problem.tx_count, np.int64)
    for candidate in range(max(len(network.direct), 1)):
        x = corrected(inputs, direct_correction(network, own, summary, candidate), problem.tx_count)
        found, merit = _rounded(problem, rim, x)
        if merit > best:
            codes, best = found, merit
        if best >= 0 or _gain_of(problem, found) < enough:
            break
    return codes, best


@inlined
def _gain_of(problem: Packed, codes: Integers) -> float:
    beam, row = 0j, problem.row_count
    for m in range(problem.tx_count):
        beam += complex(problem.real[row, m], problem.imag[row, m]) * problem.states[table_of(problem, m), codes[m]]
    return power(beam) * problem.scale


@helper
def _rounded(problem: Packed, rim: Rim, x: Complexes) -> tuple[Integers, float]:
    """The states nearest to x at its best rotation, and their merit."""
    if is_uniform(problem):
        return round_rotated(problem, phases_of(x))
    codes: Integers = np.zeros(problem.tx_count, np.int64)
    return codes, _round_on_table(problem, rim, x, codes)


@separate_step
def _round_on_table(problem: Packed, rim: Rim, x: Complexes, codes: Integers) -> float:
    first, best = best_rotation(sums_along(rim, x)) - _DIRECT_ROTATIONS // 2, -np.inf
    for k in range(first, first + _DIRECT_ROTATIONS):
        nearest = nearest_states(problem, x, complex(math.cos(k * ANGLE_STEP), math.sin(k * ANGLE_STEP)))
        merit = merit_of_codes(problem, nearest)
        if merit > best:
            best = merit
            for m in range(codes.size):
                codes[m] = nearest[m]
    return best


@helper
def strongest(problem: Packed, rim: Rim, a: Complexes) -> tuple[Integers, float]:
    """The codes with the most gain under no limit, and a bound on it. Only for uniform phases do they meet it."""
    if is_uniform(problem):
        return strongest_codes(a, problem.states[0])
    codes: Integers = np.empty(problem.tx_count, np.int64)
    return codes, _strongest_on_table(problem, rim, a, codes)


@separate_step
def _strongest_on_table(problem: Packed, rim: Rim, a: Complexes, codes: Integers) -> float:
    sums, phases = sums_along(rim, a), phases_of(a)
    best = best_rotation(sums)
    for m in range(problem.tx_count):
        codes[m] = furthest_state(problem, rim, m, phases[m] + best * ANGLE_STEP)
    return (sums[best] * 1.0001) ** 2
