"""Factor the quadratic model one element at a time. That gives a Newton step, and the tree of the lattice search."""

from typing import NamedTuple

import numpy as np

from fdbf.search.dense import dot, mix_rows
from fdbf.search.lanes import LANES, bit_count, lanes_below, load, smaller, smallest, splat, store
from fdbf.search.model import CURVATURE, GIVE, RADIAL_SLOPE, SLOPE, Model
from fdbf.support.arraytypes import Integers, Reals, single, unsigned
from fdbf.support.compiled import helper, inlined, separate

# The columns of `Elimination.stiffness`: the second derivatives of E. TT includes the element's own curvature.
TT, TR, RR = range(3)
# An element that presses on the hull so hard that its r answers less than this share of a pull is left to its t.
_NEGLIGIBLE_ANSWER = 0.02


class Elimination(NamedTuple):
    """The model with its elements eliminated, loosest first. Row i of each array belongs to element order[i].

    Attributes:
        probes: (M, 4P), W b_t and then W b_r. Their products with y give the pull on the element.
        responses: (M, 4P), the change in y per unit t and then per unit r, once the elements eliminated
            earlier have made up for it.
        stiffness: (M, 3), with the columns named above.
        shift: (2P,), y at the model's minimum.
    """

    order: Integers
    probes: Reals
    responses: Reals
    stiffness: Reals
    shift: Reals


class _Workspace(NamedTuple):
    """What the elimination carries from one element to the next.

    Attributes:
        transfer: Θᵀ, where Θ takes a disturbance of y to what is left of it once eliminated elements have answered.
        pivots: (M padded,), the pivot that each element would have if it came next.
        response: (2P,), that of the coordinate in hand. `weighted` and `overlaps` are scratch.
    """

    transfer: Reals
    pivots: Reals
    response: Reals
    weighted: Reals
    overlaps: Reals


@separate
def eliminate(model: Model, radial_too: bool) -> Elimination:
    """Eliminate each element in turn, smallest pivot first. Newton's method on the circle needs no radial responses.

    A coordinate's response is k = Θ b and its pivot is ν + bᵀW k. This costs M·P², against M³ for a Cholesky factor.
    """
    tangents, weights, elements, tx_count = model.tangents, model.weights, model.elements, model.tx_count
    size, width = tangents.shape
    order, stiffness = np.empty(tx_count, np.int64), np.zeros((tx_count, RR + 1), np.float32)
    probes, responses = np.empty((tx_count, 2 * size), np.float32), np.empty((tx_count, 2 * size), np.float32)
    shift, b_t, b_r = model.displacement.copy(), np.empty(size, np.float32), np.empty(size, np.float32)
    transfer, slots = np.zeros((size, size), np.float32), size // 2
    scratch = np.empty(size, np.float32), np.empty(size, np.float32), np.empty(width, np.float32)
    work = _Workspace(transfer, _first_pivots(model), *scratch)
    for j in range(size):
        transfer[j, j] = 1

    for i in range(tx_count):
        m, at = unsigned(min(_first_least(work.pivots), tx_count - 1)), 2 * size * i
        order[i] = m
        for j in range(slots):
            radial, tangential = tangents[j, m], tangents[unsigned(slots + j), m]
            b_t[j], b_t[unsigned(slots + j)], b_r[j], b_r[unsigned(slots + j)] = radial, tangential, tangential, -radial
        mix_rows(b_t, transfer, size, responses, at)
        for j in range(0, size, LANES):
            store(probes, at + j, load(weights, j) * load(b_t, j))
            store(probes, at + size + j, load(weights, j) * load(b_r, j))
            store(work.response, j, load(responses, at + j))
        pivot = stiffness[i, TT] = elements[CURVATURE, m] + max(dot(probes, at, responses, at, size), single(0))
        if radial_too:
            mix_rows(b_r, transfer, size, responses, at + size)
            stiffness[i, TR] = dot(probes, at + size, responses, at, size)
            stiffness[i, RR] = dot(probes, at + size, responses, at + size, size)
        _absorb(model, work, pivot, elements[SLOPE, m] + dot(probes, at, shift, 0, size), shift)
        if radial_too and elements[GIVE, m] * stiffness[i, RR] > _NEGLIGIBLE_ANSWER:
            # r is eliminated after t, which has already answered part of it.
            answered = stiffness[i, TR] / pivot
            for j in range(0, size, LANES):
                store(work.response, j, load(responses, at + size + j) - splat(answered) * load(responses, at + j))
            pivot = single(1) / elements[GIVE, m] + max(stiffness[i, RR] - answered * stiffness[i, TR], single(0))
            _absorb(model, work, pivot, elements[RADIAL_SLOPE, m] + dot(probes, at + size, shift, 0, size), shift)
        work.pivots[m] = np.inf
    return Elimination(order, probes, responses, stiffness, shift)


@inlined
def _first_least(pivots: Reals) -> int:
    """`index_of_least` in whole registers, with no branch to mispredict."""
    least = load(pivots, 0)
    for j in range(LANES, pivots.size, LANES):
        least = smaller(load(pivots, j), least)
    target, index = splat(smallest(least)), 0
    for j in range(pivots.size - LANES, -1, -LANES):
        above = lanes_below(target, load(pivots, j))
        index = j + bit_count(above & ~(above + 1)) if above != 2**LANES - 1 else index
    return index


@inlined
def _absorb(model: Model, work: _Workspace, pivot: float, pull: float, shift: Reals) -> None:
    """Let the coordinate in hand give way to its pull. Θ loses k (W k)ᵀ / pivot, and the other pivots fall."""
    transfer, weighted, overlaps, size = work.transfer, work.weighted, work.overlaps, shift.size
    offset, inverse = splat(-pull / pivot), splat(single(1) / pivot)
    for j in range(0, size, LANES):
        store(weighted, j, load(model.weights, j) * load(work.response, j))
    for j in range(0, size, LANES):
        response = load(work.response, j)
        store(shift, j, load(shift, j) + offset * response)
        response = response * inverse
        for row in range(size):
            store(transfer, row * size + j, load(transfer, row * size + j) - splat(weighted[row]) * response)
    mix_rows(weighted, model.tangents, size, overlaps, 0)
    for j in range(0, overlaps.size, LANES):
        store(work.pivots, j, load(work.pivots, j) - load(overlaps, j) * load(overlaps, j) * inverse)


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
        store(pivots, m, sums + load(model.elements, CURVATURE * width + m))
    for m in range(model.tx_count, width):
        pivots[m] = np.inf
    return pivots
