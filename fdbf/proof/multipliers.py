"""Choose λ for a node's children: one Newton step on the bound with continuous phases.

All the children share one Hessian, and the step is linear in the phasor that a child gives the branching element.
This only steers the search, so float32 is enough.
"""

import math
from typing import NamedTuple

import numpy as np

from fdbf.proof.tree import Tree
from fdbf.search.dense import power
from fdbf.search.lanes import LANES, load, padded, root, splat, store
from fdbf.support.arraytypes import Complexes, Integers, Reals, signed, single, unsigned
from fdbf.support.compiled import helper, inlined

# An element whose c is within this many smoothing lengths of zero can change its amplitude too.
_CORNER = 5.0
# Added to the Hessian's diagonal, relatively and absolutely, since rows are often nearly dependent.
_DAMPING = 0.02
_LEAST_DAMPING = 0.03
# A new price may turn as freely as one of this size.
_LEAST_PRICE = 0.02
# Small prices change more slowly, so that few steps take one past zero.
_PRICE_DAMPING = 0.02


class Path(NamedTuple):
    """The state of the nodes from the root to the current one. Row i belongs to the node that fixes element i.

    Attributes:
        leakage, multipliers: (M, P), p and λ at the node.
        reduced: (M, 2, M padded), c at the node.
        counts: (M,), and active: (M, P), the rows that have a price or are about to get one.
        frames: (M, P), the direction of each active λ.
        steps: (M, P, 3), each active λ's step in its frame: constant, per Re x_i, and per Im x_i.
    """

    leakage: Complexes
    multipliers: Complexes
    reduced: Reals
    counts: Integers
    active: Integers
    frames: Complexes
    steps: Complexes


class Scratch(NamedTuple):
    """Working memory for `plan_children`, so that nothing is allocated in the walk."""

    x: Reals
    waves: Reals
    tangents: Reals
    system: Reals


@helper
def new_path(tree: Tree) -> tuple[Path, Scratch]:
    """Zeroed memory for one walk."""
    tx_count, (row_count, _, width) = tree.a.size, tree.rows.shape
    size, shape = padded(2 * row_count), (tx_count, row_count)
    path = Path(
        np.zeros(shape, np.complex128),
        np.zeros(shape, np.complex128),
        np.zeros((tx_count, 2, width)),
        np.zeros(tx_count, np.int64),
        np.zeros(shape, np.int64),
        np.zeros(shape, np.complex128),
        np.zeros((tx_count, row_count, 3), np.complex128),
    )
    x, waves = np.zeros((5, width), np.float32), np.zeros((2, padded(row_count)), np.float32)
    return path, Scratch(
        x, waves, np.zeros((size + LANES) * width * 3, np.float32), np.zeros(size * (size + LANES), np.float32)
    )


@inlined
def plan_children(tree: Tree, path: Path, level: int, scratch: Scratch) -> None:
    """Fill in the node's active rows, their frames and their steps."""
    i = unsigned(level)
    _complete(tree, path, level, scratch)
    count = path.counts[i] = _choose_active(tree, path, level, scratch)

    size = padded(2 * count)
    stride, system = size + LANES, scratch.system
    _set_hessian(tree, path, level, scratch, size)
    for slot in range(count):
        n, turn = unsigned(path.active[i, slot]), path.frames[i, slot].conjugate()
        wave = turn * (path.leakage[i, n] + complex(scratch.waves[0, n], scratch.waves[1, n]))
        column = turn * tree.G[n, i]
        radial, tangential = unsigned(2 * slot * stride), unsigned((2 * slot + 1) * stride)
        for at, constant, per_real, per_imag in (
            (signed(radial) + size, wave.real - 1, column.real, -column.imag),
            (signed(tangential) + size, wave.imag, column.imag, column.real),
        ):
            store(system, at, splat(0))
            system[at], system[at + 1], system[at + 2] = constant, per_real, per_imag
        bend = 1 / (math.sqrt(power(path.multipliers[i, n])) + _LEAST_PRICE)
        system[signed(radial) + 2 * slot] += _PRICE_DAMPING * bend
        system[signed(tangential) + 2 * slot + 1] += bend
    _solve(system, 2 * count, size)
    for slot in range(count):
        for part in range(3):
            at = unsigned(2 * slot * stride + size + part)
            path.steps[i, slot, part] = complex(system[at], system[at + unsigned(stride)])


@inlined
def _choose_active(tree: Tree, path: Path, level: int, scratch: Scratch) -> int:
    """List the rows with a price, and the most overloaded of the others. More newcomers would spoil the step."""
    i, count = unsigned(level), unsigned(0)
    branching, newcomer, worst = complex(scratch.x[0, i], scratch.x[1, i]), -1, 1 + 0j
    for n in range(tree.rows.shape[0]):
        price = path.multipliers[i, n]
        if price != 0:
            path.active[i, count], path.frames[i, count] = n, price * (1 / math.sqrt(power(price)))
            count += unsigned(1)
        else:
            wave = path.leakage[i, n] + complex(scratch.waves[0, n], scratch.waves[1, n]) + tree.G[n, i] * branching
            if power(wave) > power(worst):
                newcomer, worst = n, wave
    if newcomer >= 0:
        path.active[i, count], path.frames[i, count] = newcomer, worst * (1 / math.sqrt(power(worst)))
    return signed(count) + (newcomer >= 0)


@inlined
def _complete(tree: Tree, path: Path, level: int, scratch: Scratch) -> None:
    """Give each free element the phase of its c, and sum the leakage of those below `level`.

    Rows 2 and 3 of scratch.x get the phasor of c over sqrt|c|, and row 4 gets smoothing / |c|, for the Hessian.
    """
    x, columns, width, row_slots = scratch.x, tree.columns32, scratch.x.shape[1], scratch.waves.shape[1]
    for m in range(level + 1):
        x[0, m], x[1, m] = path.reduced[unsigned(level), 0, m], path.reduced[unsigned(level), 1, m]
    for m in range(0, level + 1, LANES):
        real, imag = load(x, m), load(x, width + m)
        squares = real * real + imag * imag + splat(1e-12)
        length = root(squares + splat(tree.smoothing**2))
        store(x, m, real / length)
        store(x, width + m, imag / length)
        give = splat(1) / root(squares * length)
        store(x, 2 * width + m, real * give)
        store(x, 3 * width + m, imag * give)
        store(x, 4 * width + m, splat(tree.smoothing) / length)
    for n in range(0, row_slots, LANES):
        real_real = imag_imag = real_imag = imag_real = splat(0)
        for m in range(level):
            g_real, g_imag = load(columns, 2 * row_slots * m + n), load(columns, (2 * m + 1) * row_slots + n)
            real_real, imag_imag = real_real + g_real * splat(x[0, m]), imag_imag + g_imag * splat(x[1, m])
            real_imag, imag_real = real_imag + g_real * splat(x[1, m]), imag_real + g_imag * splat(x[0, m])
        store(scratch.waves, n, real_real - imag_imag)
        store(scratch.waves, row_slots + n, real_imag + imag_real)


@inlined
def _set_hessian(tree: Tree, path: Path, level: int, scratch: Scratch, size: int) -> None:
    """Σ_m b_m b_mᵀ / |c_m|, where b_m is the radial and tangential change in each wave as element m turns."""
    x, rows, tangents, system = scratch.x, tree.rows32, scratch.tangents, scratch.system
    i, width, count = unsigned(level), x.shape[1], path.counts[unsigned(level)]
    by_element = size * width
    if count == 0:
        return
    for slot in range(count):
        cosine, sine = splat(path.frames[i, slot].real), splat(path.frames[i, slot].imag)
        at = 2 * width * path.active[i, slot]
        for m in range(0, level, LANES):
            g_real, g_imag = load(rows, at + m), load(rows, at + width + m)
            real = g_real * load(x, 2 * width + m) - g_imag * load(x, 3 * width + m)
            imag = g_real * load(x, 3 * width + m) + g_imag * load(x, 2 * width + m)
            store(tangents, 2 * slot * width + m, real * sine - imag * cosine)
            store(tangents, (2 * slot + 1) * width + m, real * cosine + imag * sine)
    for m in range(level):
        store(tangents, by_element + (m + 1) * size - LANES, splat(0))
    for j in range(2 * count):
        for m in range(level):
            tangents[unsigned(by_element + m * size + j)] = tangents[unsigned(j * width + m)]
    terms = level
    for m in range(level):
        if x[4, m] * _CORNER > 1:
            source, target = by_element + m * size, by_element + terms * size
            store(tangents, target + size - LANES, splat(0))
            for j in range(0, 2 * count, 2):
                tangents[unsigned(target + j)] = x[4, m] * tangents[unsigned(source + j + 1)]
                tangents[unsigned(target + j + 1)] = -x[4, m] * tangents[unsigned(source + j)]
            terms += 1
    stride = size + LANES
    for j in range(0, 2 * count, 2):
        for k in range(0, size, LANES):
            upper = lower = splat(0)
            for term in range(terms):
                at = by_element + term * size
                upper = upper + splat(tangents[unsigned(at + j)]) * load(tangents, at + k)
                lower = lower + splat(tangents[unsigned(at + j + 1)]) * load(tangents, at + k)
            store(system, j * stride + k, upper)
            store(system, (j + 1) * stride + k, lower)
    for j in range(2 * count):
        system[unsigned(j * stride + j)] = system[unsigned(j * stride + j)] * (1 + _DAMPING) + _LEAST_DAMPING


@inlined
def _solve(system: Reals, unknowns: int, size: int) -> None:
    """Gauss-Jordan elimination on a definite matrix `size` wide, with its right sides in the register after it."""
    stride = size + LANES
    for j in range(unknowns):
        scale = splat(single(1) / system[unsigned(j * stride + j)])
        # The pivot's own register goes last, since it holds each row's factor.
        for k in range(size, j - j % LANES - 1, -LANES):
            pivot_row = load(system, j * stride + k) * scale
            for row in range(unknowns):
                factor = splat(system[unsigned(row * stride + j)])
                store(system, row * stride + k, load(system, row * stride + k) - factor * pivot_row)
            store(system, j * stride + k, pivot_row)


@inlined
def step_multipliers(path: Path, level: int, phasor: complex, share: float, multipliers: Complexes) -> None:
    """The active λ after `share` of the step for the child with x_level = phasor. A λ that would reverse is 0."""
    i = unsigned(level)
    for slot in range(path.counts[i]):
        steps, frame = path.steps, path.frames[i, slot]
        moved = share * (steps[i, slot, 0] + phasor.real * steps[i, slot, 1] + phasor.imag * steps[i, slot, 2])
        moved += (path.multipliers[i, unsigned(path.active[i, slot])] * frame.conjugate()).real
        multipliers[slot] = moved * frame if 1e-9 < moved.real < 1e9 and abs(moved.imag) < 1e9 else 0


@inlined
def share_before_reversal(path: Path, level: int, phasor: complex, longest: float) -> float:
    """The share of the step, at most `longest`, at which the first price reaches zero."""
    i = unsigned(level)
    for slot in range(path.counts[i]):
        steps, price = path.steps, math.sqrt(power(path.multipliers[i, unsigned(path.active[i, slot])]))
        fall = -(steps[i, slot, 0].real + phasor.real * steps[i, slot, 1].real + phasor.imag * steps[i, slot, 2].real)
        if 0 < price < longest * fall:
            longest = price / fall
    return longest
