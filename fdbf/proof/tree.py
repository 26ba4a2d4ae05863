"""The problem laid out for branch and bound, and the bound that every proof rests on.

Fix the elements from `level` up, and let p be the leakage that they cause. For any λ, with c = a − Gᴴλ, every
safe completion x has

    Re(aᴴx) ≤ Re Σ_fixed ā_m x_m + Σ_n (|λ_n| − Re(λ̄_n p_n)) + Σ_free max_s Re(c̄_m·s),

because Re(λ̄_n g_n x) ≤ |λ_n|. `bound_at` computes the right side in float64. A poor λ only makes it loose, so
nothing that chooses λ can make a proof false.
"""

import math
from typing import NamedTuple

import numpy as np

from fdbf.physics.leakage import Leakage
from fdbf.problem.normalised import Problem
from fdbf.relaxation.semidefinite import Relaxation
from fdbf.search.dense import power
from fdbf.search.lanes import LANES, larger, load, magnitude, root, splat64, store, total
from fdbf.support.arraytypes import Complexes, Integers, Reals, unsigned
from fdbf.support.checks import frozen
from fdbf.support.compiled import inlined

# The tree follows this many rows beyond those with a price. The rest are checked only at its leaves.
_SPARE_ROWS = 24
# The relaxation leaves idle rows a price under this share of the highest.
_IDLE_PRICE = 1e-3
# The smoothing over the square root of the phase step, which is how the gaps of proofs in reach scale.
_SMOOTHING = 0.1
# For the branching order, every element counts as having this curvature over M. Those whose ν is under the
# second figure go first: the bound lets them shrink their amplitude, so it is loose until they are fixed.
_CURVATURE = 3.0
_FLAT = 0.3


class Tree(NamedTuple):
    """Level i of the tree fixes element i, from M − 1 down to 0. The first P rows are followed in the tree.

    Attributes:
        order: (M,), the problem's element at each level.
        G, a: the problem in the tree's order, with a scaled to a root-mean-square entry of 1.
        scale: the factor that takes the tree's |aᴴx|² back to the problem's.
        smoothing: with continuous phases |c| stands as sqrt(|c|² + smoothing²), so that Newton's method applies.
        states: (1 or M, S), in the tree's order, with the alphabet's `turns` and `reach`.
        leakage: the problem's, in the tree's order. It has no rows unless designs differ in their allowance.
        rows: (P, 2, M padded), the real and imaginary parts of the followed rows, and `rows32` in float32.
        columns32: (M, 2, P padded), the same by column.
        free: (M + 1, M padded), 1 for the elements below each level.
        folds: (bits, 2), the cosine and sine of π/2, π/4, … π/K for uniform phases, and else empty.
        corners: (V, 2, M padded), the hull of each element's states, where the phases are not uniform.
        multipliers: (P,), λ at the root.
        rejected: (count, M), designs that the verifier found over the limit, after `turned_to_zero`.
    """

    order: Integers
    G: Complexes
    a: Complexes
    scale: float
    smoothing: float
    states: Complexes
    turns: int
    reach: float
    leakage: Leakage
    rows: Reals
    rows32: Reals
    columns32: Reals
    free: Reals
    folds: Reals
    corners: Reals
    multipliers: Complexes
    rejected: Integers


def plant(problem: Problem, relaxation: Relaxation) -> Tree:
    """Order the elements and rows, and take the root's λ from the relaxation."""
    tx_count, F = problem.a.size, relaxation.covariance
    scale = float(np.vdot(problem.a, problem.a).real) / tx_count or 1.0
    a, prices = problem.a / math.sqrt(scale), relaxation.prices / scale
    prices = np.where(prices > _IDLE_PRICE * prices.max(initial=0), prices, 0)
    leakage = problem.G @ F @ a / max(np.vdot(a, F @ a).real, 1)

    loads = np.einsum("nm,nm->n", problem.G @ F, problem.G.conj()).real
    ranking = np.lexsort((-loads, -prices))
    followed = ranking[: np.count_nonzero(prices) + _SPARE_ROWS]
    order = _branching_order(problem.G, relaxation.element_prices / scale, prices)
    G = np.ascontiguousarray(problem.G[np.ix_(ranking, order)])
    alphabet, rows = problem.alphabet, planes(G[: followed.size])
    folds = np.pi / 2 ** np.arange(1, alphabet.turns.bit_length() if alphabet.uniform else 0)
    corners = np.empty((1, 0), complex) if alphabet.uniform else alphabet.outline.corners[:, :-1]
    return Tree(
        order,
        G,
        a[order],
        scale,
        _SMOOTHING * math.sqrt(alphabet.step),
        frozen(alphabet.points[order]) if len(alphabet.points) > 1 else alphabet.points,
        alphabet.turns,
        alphabet.reach,
        _ordered_leakage(problem, order),
        rows,
        _single(rows),
        _single(planes(G[: followed.size].T)),
        np.tri(tx_count + 1, rows.shape[2], k=-1),
        np.stack([np.cos(folds), np.sin(folds)], axis=1),
        planes(np.broadcast_to(corners, (tx_count, corners.shape[1]))[order].T),
        (prices * leakage)[followed],
        np.empty((0, tx_count), np.int64),
    )


def _ordered_leakage(problem: Problem, order: Integers) -> Leakage:
    if problem.leakage is None or not problem.allowance_varies:
        nothing = frozen(np.empty(0))
        return Leakage(frozen(np.empty((1, 0, 0), complex)), nothing, nothing, 0.0, 0.0, frozen(np.empty((1, 0))))
    matrices, shares = np.ascontiguousarray(problem.leakage.matrices[:, :, order]), problem.leakage.drive_shares[order]
    return problem.leakage._replace(matrices=frozen(matrices), drive_shares=frozen(shares))


@inlined
def state_of(tree: Tree, level: int, code: int) -> complex:
    """The response of the element at `level` in one of its states."""
    return tree.states[unsigned(level if tree.states.shape[0] > 1 else 0), unsigned(code)]


@inlined
def is_uniform(tree: Tree) -> bool:
    """Whether the states are the K-th roots of unity, with K a power of two."""
    return tree.folds.shape[0] > 0


def planes(values: Complexes) -> Reals:
    """Complex (..., L) as real (..., 2, L padded to whole registers)."""
    result = np.zeros((*values.shape[:-1], 2, values.shape[-1] + -values.shape[-1] % LANES))
    result[..., 0, : values.shape[-1]], result[..., 1, : values.shape[-1]] = values.real, values.imag
    return result


def _single(values: Reals) -> Reals:
    return np.clip(values, -1e9, 1e9).astype(np.float32)


def _branching_order(G: Complexes, element_prices: Reals, prices: Reals) -> Integers:
    """Eliminate the smallest pivot first, so that the tree, which runs backwards, starts where choice is least."""
    tx_count, priced = G.shape[1], prices > 0
    Q = (G[priced].conj().T * prices[priced]) @ G[priced]
    floor = _CURVATURE * tx_count + 1e-9 * Q.diagonal().real.max()
    Q += floor * np.eye(tx_count)
    handicap = Q.diagonal().real.max() * (element_prices < _FLAT * tx_count)
    columns, pivots, order = np.zeros_like(Q), Q.diagonal().real.copy(), np.empty(tx_count, np.int64)
    for i in range(tx_count):
        m = order[i] = np.argmin(pivots + handicap)
        columns[i] = (Q[m] - columns[:i, m].conj() @ columns[:i]) / math.sqrt(max(pivots[m], floor))
        pivots -= np.abs(columns[i]) ** 2
        pivots[m] = np.inf
    return order


class Trial(NamedTuple):
    """A choice of λ: row active[i] has λ = multipliers[i] and p = leakage[i]. `reduced` receives c, as planes."""

    active: Integers
    multipliers: Complexes
    leakage: Complexes
    reduced: Reals


@inlined
def bound_at(tree: Tree, aim: Reals, level: int, trial: Trial, count: int) -> tuple[float, float]:
    """The last two sums of the bound, for the elements below `level`, and the same with continuous phases.

    `aim` is a as planes, and the trial has `count` rows. c is filled in up to and including element `level`.
    """
    active, multipliers, leakage, reduced = trial
    rows, folds, width = tree.rows, tree.folds, aim.shape[1]
    paid = 0.0
    for i in range(count):
        paid += math.sqrt(power(multipliers[i])) - (multipliers[i].conjugate() * leakage[i]).real
    on_grid = on_circle = splat64(0)
    last = folds.shape[0] - 1
    for m in range(0, min(level + 1, width), LANES):
        real, imag = load(aim, m), load(aim, width + m)
        for i in range(count):
            g_real, g_imag = load(rows, 2 * width * active[i] + m), load(rows, 2 * width * active[i] + width + m)
            price_real, price_imag = splat64(multipliers[i].real), splat64(multipliers[i].imag)
            real = real - (g_real * price_real + g_imag * price_imag)
            imag = imag - (g_real * price_imag - g_imag * price_real)
        store(reduced, m, real)
        store(reduced, width + m, imag)
        free = load(tree.free, level * width + m)
        on_circle = on_circle + free * root(real * real + imag * imag + splat64(tree.smoothing**2))
        if not is_uniform(tree):
            furthest = splat64(-np.inf)
            for corner in range(0, tree.corners.size, 2 * width):
                along = real * load(tree.corners, corner + m) + imag * load(tree.corners, corner + width + m)
                furthest = larger(furthest, along)
            on_grid = on_grid + free * furthest
            continue
        # Reflections in the grid's mirror lines bring each c next to the phasor at π/K.
        real, imag = magnitude(imag), magnitude(real)
        for fold in range(1, last + 1):
            cosine, sine = splat64(folds[fold, 0]), splat64(folds[fold, 1])
            real, imag = real * cosine + imag * sine, magnitude(imag * cosine - real * sine)
        on_grid = on_grid + free * (real * splat64(folds[last, 0]) + imag * splat64(folds[last, 1]))
    return paid + total(on_grid), paid + total(on_circle)
