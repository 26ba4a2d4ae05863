"""Small dense products. At these sizes a call into BLAS costs as much as the product."""

import math

import numpy as np

from fdbf.search.lanes import LANES, load, splat, store, total
from fdbf.support.arraytypes import Complexes, Reals
from fdbf.support.compiled import inlined, kernel

# atan(r) / r on [0, 1] as a polynomial in r², highest power first.
_ARCTANGENT = tuple(
    np.polynomial.Chebyshev.interpolate(lambda s: np.arctan(np.sqrt(s)) / np.sqrt(s), 6, (0, 1))
    .convert(kind=np.polynomial.Polynomial)
    .coef[::-1]
    .round(10)
    .tolist()
)


@inlined
def power(wave: complex) -> float:
    """|wave|²."""
    return wave.real * wave.real + wave.imag * wave.imag


@kernel
def phases_of(values: Complexes) -> Reals:
    """Each value's angle to within 2·10⁻⁶, by a polynomial that takes a tenth of the time of atan2."""
    phases = np.empty(values.size)
    for m in range(values.size):
        real, imag = abs(values[m].real), abs(values[m].imag)
        ratio = min(real, imag) / (max(real, imag) + 1e-300)
        square, angle = ratio * ratio, 0.0
        for coefficient in _ARCTANGENT:
            angle = angle * square + coefficient
        angle = math.pi / 2 - angle * ratio if imag > real else angle * ratio
        angle = math.pi - angle if values[m].real < 0 else angle
        phases[m] = -angle if values[m].imag < 0 else angle
    return phases


@inlined
def dot(left: Reals, left_start: int, right: Reals, right_start: int, length: int) -> float:
    """The dot product of two runs of float32 values, in whole registers."""
    sums = splat(0)
    for i in range(0, length, LANES):
        sums = sums + load(left, left_start + i) * load(right, right_start + i)
    return total(sums)


@inlined
def mix_rows(factors: Reals, rows: Reals, count: int, target: Reals, start: int) -> None:
    """target.flat[start : start + width] = factors[:count] @ rows[:count], for float32 rows of whole registers."""
    width = rows.shape[1]
    column = 0
    # Four sums at once hide the latency of each multiply-add.
    while column + 4 * LANES <= width:
        s0 = s1 = s2 = s3 = splat(0)
        for k in range(count):
            factor, offset = splat(factors[k]), k * width + column
            s0 = s0 + factor * load(rows, offset)
            s1 = s1 + factor * load(rows, offset + LANES)
            s2 = s2 + factor * load(rows, offset + 2 * LANES)
            s3 = s3 + factor * load(rows, offset + 3 * LANES)
        store(target, start + column, s0)
        store(target, start + column + LANES, s1)
        store(target, start + column + 2 * LANES, s2)
        store(target, start + column + 3 * LANES, s3)
        column += 4 * LANES
    while column < width:
        s0 = s1 = splat(0)
        for k in range(0, count - 1, 2):
            s0 = s0 + splat(factors[k]) * load(rows, k * width + column)
            s1 = s1 + splat(factors[k + 1]) * load(rows, (k + 1) * width + column)
        if count % 2:
            s0 = s0 + splat(factors[count - 1]) * load(rows, (count - 1) * width + column)
        store(target, start + column, s0 + s1)
        column += LANES


@inlined
def index_of_least(values: Reals, count: int) -> int:
    """The first index of the least of values[:count]. It is in range even if they are all NaN."""
    best, least = 0, values[0]
    for i in range(count):
        if values[i] < least:
            best, least = i, values[i]
    return best
