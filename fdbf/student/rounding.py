"""Codes that need no search: the strongest, and the network's own.

The strongest codes ignore the limit. With ideal phases an exact sweep finds them. On a table of states, each element
takes the state that lies furthest towards its steering phase, at the common rotation where the states reach furthest.
The network's own codes come from its sets of weights, which run from bold to cautious. Each set is rounded to the
nearest states at its best rotation, and the first that is under the limit is kept.
"""

import math

import numpy as np

from fdbf.moved import moved_names
from fdbf.search.dense import phases_of, power
from fdbf.search.packed import Packed, is_uniform, merit_of, new_excitation, radiate, set_codes, table_of
from fdbf.search.rim import ANGLE_STEP, Rim, best_rotation, furthest_state, nearest_states, reach_by_rotation
from fdbf.search.rotation import round_rotated, strongest_codes
from fdbf.student.network import Network, corrected, direct_correction, direct_features_of
from fdbf.support.arraytypes import Complexes, Integers, Reals
from fdbf.support.compiled import helper, inlined, separate_step

# A table's states are tried at this many rotations, an angle apart, around the one with the most reach.
_DIRECT_ROTATIONS = 3


@inlined
def copy_codes(source: Integers, destination: Integers) -> None:
    """Assigning to a slice would do the same, but takes far longer to compile."""
    for m in range(destination.size):
        destination[m] = source[m]


@helper
def merit_of_codes(problem: Packed, codes: Integers) -> float:
    """The codes' |aᴴx|² if they are under every limit, and else minus their peak load."""
    x = new_excitation(problem)
    waves = np.empty(problem.row_count + 1, np.complex128)
    set_codes(problem, codes, x)
    radiate(problem, x, waves)
    return merit_of(problem, waves)


@helper
def reaches_along(rim: Rim, values: Complexes) -> Reals:
    """`reach_by_rotation` for forces given as complex numbers."""
    sizes = np.empty(values.size)
    for m in range(values.size):
        sizes[m] = math.sqrt(power(values[m]))
    return reach_by_rotation(rim, phases_of(values), sizes)


@helper
def own_codes(
    network: Network, rim: Rim, problem: Packed, inputs: Reals, features: Reals, summary: Reals, least_gain: float
) -> tuple[Integers, float]:
    """The first of the network's candidates that is safe once rounded, or else the closest, and its merit.

    Each has less gain than the last, so none is tried after one whose gain is under `least_gain`.
    """
    direct_features = direct_features_of(network, features)
    best = -np.inf
    codes: Integers = np.zeros(problem.tx_count, np.int64)
    for candidate in range(max(len(network.direct), 1)):
        correction = direct_correction(network, direct_features, summary, candidate)
        x = corrected(inputs, correction, problem.tx_count)
        found, merit = _rounded(problem, rim, x)
        if merit > best:
            codes = found
            best = merit
        if best >= 0 or _gain_of(problem, found) < least_gain:
            break
    return codes, best


@inlined
def _gain_of(problem: Packed, codes: Integers) -> float:
    beam = 0j
    row = problem.row_count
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
    first = best_rotation(reaches_along(rim, x)) - _DIRECT_ROTATIONS // 2
    best = -np.inf
    for k in range(first, first + _DIRECT_ROTATIONS):
        nearest = nearest_states(problem, x, complex(math.cos(k * ANGLE_STEP), math.sin(k * ANGLE_STEP)))
        merit = merit_of_codes(problem, nearest)
        if merit > best:
            best = merit
            copy_codes(nearest, codes)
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
    reaches = reaches_along(rim, a)
    phases = phases_of(a)
    best = best_rotation(reaches)
    for m in range(problem.tx_count):
        codes[m] = furthest_state(problem, rim, m, phases[m] + best * ANGLE_STEP)
    return (reaches[best] * 1.0001) ** 2


__getattr__ = moved_names(__name__)
