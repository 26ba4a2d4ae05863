"""The second-order cone {(t, y): |y| ≤ t}, with y complex, and its Nesterov-Todd scaling."""

import math
from typing import NamedTuple

from fdbf.search.dense import power
from fdbf.support.compiled import inlined


class Scaling(NamedTuple):
    """The symmetric W⁻¹ = factor·(q qᵀ / q_t − diag(1, −1, −1)), for which W⁻² takes a point to its dual."""

    q_t: float
    q_y: complex
    factor: float


@inlined
def scaling_of(t: float, y: complex, dual_t: float, dual_y: complex) -> Scaling:
    """The scaling of a point and its dual, which are both inside the cone."""
    size, dual_size = math.sqrt(t * t - power(y)), math.sqrt(dual_t * dual_t - power(dual_y))
    middle_t, middle_y = t / size + dual_t / dual_size, dual_y * (1 / dual_size) - y * (1 / size)
    unit = 1 / math.sqrt(middle_t * middle_t - power(middle_y))
    return Scaling(middle_t * unit + 1, middle_y * unit, math.sqrt(dual_size / size))


@inlined
def scale(scaling: Scaling, t: float, y: complex) -> tuple[float, complex]:
    """W⁻¹·(t, y)."""
    along = t + (scaling.q_y.real * y.real + scaling.q_y.imag * y.imag) / scaling.q_t
    return scaling.factor * (scaling.q_t * along - t), scaling.factor * (scaling.q_y * along + y)


@inlined
def exit_rate(t: float, y: complex, d_t: float, d_y: complex) -> float:
    """One over the multiple of (d_t, d_y) that takes (t, y) out of the cone. It is not positive if none does."""
    size = t * t - power(y)
    linear, square = (t * d_t - y.real * d_y.real - y.imag * d_y.imag) / size, (d_t * d_t - power(d_y)) / size
    return math.sqrt(max(linear * linear - square, 0.0)) - linear
