"""Exact searches over the common rotation that is applied before rounding to uniform phases.

Turning all phases by β changes the rounded codes at only M values of β in one phase step. So M candidates, each
one code away from the last, cover every rotation.
"""

import math

import numpy as np

from fdbf.search.dense import power
from fdbf.search.lanes import LANES, larger, largest, load, padded, splat, store
from fdbf.search.packed import SAFE_LOAD, Packed, new_excitation, radiate, set_codes
from fdbf.support.arraytypes import Complexes, Integers, Reals, unsigned
from fdbf.support.compiled import inlined, kernel


@kernel
def rounding_order(phases: Reals, phase_count: int) -> tuple[Integers, Integers]:
    """The codes just below the phases, and the order in which they step up as the rotation grows."""
    codes, order = np.empty(phases.size, np.int64), np.empty(phases.size, np.int64)
    remainders = np.empty(phases.size)
    for m in range(phases.size):
        steps = phases[m] * phase_count / (2 * math.pi) if abs(phases[m]) < 1e9 else 0.0
        codes[m], remainders[m] = math.floor(steps) & (phase_count - 1), steps - math.floor(steps)
    # Counting ranks takes no branch, so for a few dozen elements it is faster than a sort.
    for m in range(phases.size):
        rank = 0
        for other in range(phases.size):
            rank += (remainders[other] > remainders[m]) | ((remainders[other] == remainders[m]) & (other < m))
        order[rank] = m
    return codes, order


@inlined
def _step_up(codes: Integers, order: Integers, count: int, phase_count: int) -> None:
    for i in range(count):
        codes[order[i]] = (codes[order[i]] + 1) & (phase_count - 1)


@kernel
def strongest_codes(a: Complexes, roots: Complexes) -> tuple[Integers, float]:
    """The codes with the largest |aᴴx|² when there is no limit, and that value.

    At the optimum each x_m is the phasor nearest to a_m turned by arg(aᴴx), so it is one of the candidates.
    """
    phases = np.empty(a.size)
    for m in range(a.size):
        phases[m] = math.atan2(a[m].imag, a[m].real)
    codes, order = rounding_order(phases, roots.size)
    beam = 0j
    for m in range(a.size):
        beam += a[m].conjugate() * roots[codes[m]]
    best, best_count = -1.0, 0
    for count, m in enumerate(order):
        if power(beam) > best:
            best, best_count = power(beam), count
        beam += a[m].conjugate() * roots[codes[m]] * (roots[1] - 1)
    _step_up(codes, order, best_count, roots.size)
    return codes, best


@kernel
def round_rotated(problem: Packed, phases: Reals) -> tuple[Integers, float]:
    """The rounding of `phases` with the best merit over all rotations, and that merit."""
    roots = problem.states[0]
    codes, order = rounding_order(phases, roots.size)
    x, waves = new_excitation(problem), np.empty(problem.row_count + 1, np.complex128)
    set_codes(problem, codes, x)
    radiate(problem, x, waves)
    # Each candidate's loads are summed a register of rows at a time, so the columns are first laid along memory.
    rows, beam = padded(problem.row_count), waves[problem.row_count]
    now, column = np.zeros((2, rows), np.float32), np.zeros((order.size, 2, rows), np.float32)
    for n in range(problem.row_count):
        now[0, n], now[1, n] = waves[n].real, waves[n].imag
        for m in range(order.size):
            column[m, 0, n], column[m, 1, n] = problem.real[n, m], problem.imag[n, m]
    best, best_count = -np.inf, 0
    for count, m in enumerate(order):
        change, loads = roots[codes[m]] * (roots[1] - 1), splat(0)
        for n in range(0, rows, LANES):
            real, imag = load(now, n), load(now, rows + n)
            g_real, g_imag = load(column, 2 * m * rows + n), load(column, (2 * m + 1) * rows + n)
            loads = larger(real * real + imag * imag, loads)
            store(now, n, real + g_real * splat(change.real) - g_imag * splat(change.imag))
            store(now, rows + n, imag + g_real * splat(change.imag) + g_imag * splat(change.real))
        peak = largest(loads)
        merit = power(beam) * problem.scale if peak <= SAFE_LOAD else -peak
        if merit > best:
            best, best_count = merit, count
        beam += complex(problem.real[-1, unsigned(m)], problem.imag[-1, unsigned(m)]) * change
    _step_up(codes, order, best_count, roots.size)
    return codes, best
