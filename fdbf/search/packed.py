"""The normalised problem in the layout that the searches read fastest.

Single precision is enough to search with, since only the verifier calls a design safe.
"""

import math
from typing import NamedTuple

import numpy as np

from fdbf.problem.alphabet import Alphabet
from fdbf.search.dense import dot, power
from fdbf.search.lanes import LANES, load, padded, splat, store, total
from fdbf.support.arraytypes import Complexes, Integers, Reals, single, unsigned
from fdbf.support.compiled import helper, inlined, kernel

# Searches stay this far inside the limit, so that float32 rounding seldom costs a design its verdict.
SAFE_LOAD = 1 - 2e-5
# No search can cancel a coupling this far over the limit. Clipping it keeps float32 products finite.
LARGEST_ENTRY = 1e6


class Packed(NamedTuple):
    """G with aᴴ as one more row, so that one product gives the leakage and the beam.

    Attributes:
        real, imag: (N + 1, M padded), float32. The last row is aᴴ, scaled to a root-mean-square entry of 1.
        norms: (N + 1,), the Euclidean norm of each row.
        states, nearby, reach, step: `points`, and those of the same names, of the `Alphabet`.
        scale: the factor that takes the packed |aᴴx|² back to the problem's.
    """

    real: Reals
    imag: Reals
    norms: Reals
    states: Complexes
    nearby: Integers
    tx_count: int
    row_count: int
    reach: float
    step: float
    scale: float


class Letters(NamedTuple):
    """What kernels need of an `Alphabet`. With uniform phases `nearby` is empty."""

    states: Complexes
    nearby: Integers
    reach: float
    step: float

    @staticmethod
    def of(alphabet: Alphabet) -> "Letters":
        """The record of an alphabet."""
        return Letters(alphabet.points, alphabet.nearby, alphabet.reach, alphabet.step)


@kernel
def pack(coupling: Complexes, headroom: Reals, a: Complexes, letters: Letters) -> Packed:
    """Pack the problem whose G stacks coupling[f, n] / headroom[n], for coupling of shape (F, N, M)."""
    matrix_count, rx_count, tx_count = coupling.shape
    row_count, width = matrix_count * rx_count, padded(tx_count)
    real, imag = np.zeros((row_count + 1, width), np.float32), np.zeros((row_count + 1, width), np.float32)
    for f in range(matrix_count):
        for n in range(rx_count):
            row, factor = unsigned(f * rx_count + n), 1 / headroom[n]
            for m in range(tx_count):
                real[row, m] = min(max(coupling[f, n, m].real * factor, -LARGEST_ENTRY), LARGEST_ENTRY)
                imag[row, m] = min(max(coupling[f, n, m].imag * factor, -LARGEST_ENTRY), LARGEST_ENTRY)
    scale = 1e-300
    for m in range(tx_count):
        scale += power(a[m]) / tx_count
    factor = 1 / math.sqrt(scale)
    for m in range(tx_count):
        real[row_count, m], imag[row_count, m] = a[m].real * factor, -a[m].imag * factor
    norms = np.empty(row_count + 1)
    for n in range(row_count + 1):
        at = n * width
        norms[n] = math.sqrt(dot(real, at, real, at, width) + dot(imag, at, imag, at, width))
    return Packed(
        real, imag, norms, letters.states, letters.nearby, tx_count, row_count, letters.reach, letters.step, scale
    )


@inlined
def is_uniform(problem: Packed) -> bool:
    """Whether the states are the K-th roots of unity, with K a power of two."""
    return problem.nearby.size == 0


@inlined
def table_of(problem: Packed, m: int) -> int:
    """The row of `states` and of `nearby` that belongs to element m."""
    return unsigned(m if problem.states.shape[0] > 1 else 0)


@helper
def new_excitation(problem: Packed) -> Reals:
    """Room for an excitation x: its real parts in row 0 and its imaginary parts in row 1."""
    return np.zeros((2, problem.real.shape[1]), np.float32)


@helper
def excitation_of(problem: Packed, phases: Reals) -> Reals:
    """x = exp(j·phases)."""
    x = new_excitation(problem)
    for m in range(problem.tx_count):
        x[0, m], x[1, m] = math.cos(single(phases[m])), math.sin(single(phases[m]))
    return x


@inlined
def set_codes(problem: Packed, codes: Integers, x: Reals) -> None:
    """Fill x with the states that `codes` number."""
    for m in range(problem.tx_count):
        state = problem.states[table_of(problem, m), unsigned(codes[m])]
        x[0, m], x[1, m] = state.real, state.imag


@inlined
def radiate(problem: Packed, x: Reals, waves: Complexes) -> None:
    """Fill waves, (N + 1,), with the leakage G x and then the beam aᴴx."""
    real, imag, width = problem.real, problem.imag, problem.real.shape[1]
    for n in range(problem.row_count + 1):
        in_phase = quadrature = splat(0)
        for m in range(0, width, LANES):
            g_real, g_imag = load(real, n * width + m), load(imag, n * width + m)
            in_phase = in_phase + (g_real * load(x, m) - g_imag * load(x, width + m))
            quadrature = quadrature + (g_real * load(x, width + m) + g_imag * load(x, m))
        waves[n] = complex(total(in_phase), total(quadrature))


@helper
def combine(problem: Packed, factors: Complexes) -> Reals:
    """Σ_n factors[n]·row n, over all N + 1 rows, in the layout of an excitation."""
    real, imag, width = problem.real, problem.imag, problem.real.shape[1]
    result = new_excitation(problem)
    for m in range(0, width, LANES):
        in_phase = quadrature = splat(0)
        for n in range(problem.row_count + 1):
            g_real, g_imag = load(real, n * width + m), load(imag, n * width + m)
            f_real, f_imag = splat(factors[n].real), splat(factors[n].imag)
            in_phase = in_phase + (g_real * f_real - g_imag * f_imag)
            quadrature = quadrature + (g_real * f_imag + g_imag * f_real)
        store(result, m, in_phase)
        store(result, width + m, quadrature)
    return result


@inlined
def merit_of(problem: Packed, waves: Complexes) -> float:
    """One figure that ranks all designs: |aᴴx|² if under the limit, and else minus the peak load."""
    peak = 0.0
    for n in range(problem.row_count):
        peak = max(peak, power(waves[n]))
    return power(waves[problem.row_count]) * problem.scale if peak <= SAFE_LOAD else -peak
