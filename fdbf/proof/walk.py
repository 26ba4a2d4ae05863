"""The depth-first walk that meets every safe design whose Re(aᴴx) is above a threshold."""

import math
from typing import NamedTuple

import numpy as np

from fdbf.physics.leakage import measure_levels
from fdbf.proof.multipliers import Path, Scratch, new_path, plan_children, share_before_reversal, step_multipliers
from fdbf.proof.tree import Tree, Trial, bound_at, is_uniform, state_of
from fdbf.search.dense import power
from fdbf.support.arraytypes import Complexes, Integers, Reals, signed, unsigned
from fdbf.support.compiled import helper, inlined, kernel

# A design counts as better if it beats the incumbent's |aᴴx|² by this factor, which is 4·10⁻¹¹ dB.
BETTER = 1 + 1e-11
# Thresholds are lowered by this much per element, far more than the rounding error of the sums over a.
_ROUNDING = 1e-12
# A Newton step that does not lower the bound is cut by this factor, this many times at most.
_STEP_CUT = 0.3
_STEP_TRIES = 5
# A node of a table may have thousands of children. Bounding this many of them counts as one more node.
_CHILDREN_PER_NODE = 8
# A leaf's allowance for errors is found by iteration, so one this near its limit goes on to the verifier.
_LEVEL_SLACK = 1e-6
# The columns of `_Levels.cursors`.
_NEAREST, _SIDE, _TRIED = range(3)


class Task(NamedTuple):
    """One walk.

    Attributes:
        aim: a, turned to the middle of one slice of arg(aᴴx), as planes. `turn` is the phasor that turned it.
        cosine: the cosine of the slice's half-width.
        incumbent: only designs with a larger |aᴴx|², on the tree's scale, are wanted. If it is negative, the
            walk ends at the first safe design.
        prefix: codes that the first levels must take. The last may be S + k, which stands for k and all after it.
    """

    aim: Reals
    turn: complex
    cosine: float
    incumbent: float
    prefix: Integers


class Outcome(NamedTuple):
    """What a walk found. `best` is the incumbent if it found nothing better, and `codes` is then meaningless."""

    finished: bool
    nodes: int
    best: float
    codes: Integers
    prefixes: Integers


class _Levels(NamedTuple):
    """Where the walk stands at each level.

    Attributes:
        cursors: (M, 3), the code nearest to c, the side (±1) of the second nearest, and how many were tried.
            Uniform codes are tried outwards from the nearest, and those of a table in their own order.
        constants, slopes: (M, 3), bounds of the form constant + Re(slope·x_level) on the node's children. The
            first is from the node's own λ, and the others from the last child on each side.
        beams: (M,), Re Σ ā_m x_m over the fixed elements.
        continuous: (M,), like the first constant, but with continuous phases and without `beams`.
        x, row_levels: room to judge a leaf.
    """

    codes: Integers
    cursors: Integers
    constants: Reals
    slopes: Complexes
    beams: Reals
    continuous: Reals
    x: Complexes
    row_levels: Reals


@kernel
def walk(tree: Tree, task: Task, node_limit: int, stop: Integers) -> Outcome:
    """Walk for about `node_limit` nodes. Another thread ends the walk by setting stop[0].

    An unfinished walk lists, as prefixes padded with −1, subtrees that cover all that it has not seen.
    """
    tx_count, row_count = tree.a.size, tree.multipliers.size
    path, scratch = new_path(tree)
    levels = _Levels(
        np.zeros(tx_count, np.int64),
        np.zeros((tx_count, 3), np.int64),
        np.zeros((tx_count, 3)),
        np.zeros((tx_count, 3), np.complex128),
        np.zeros(tx_count),
        np.zeros(tx_count),
        np.zeros(tx_count, np.complex128),
        np.zeros(tree.leakage.uncertainty.size),
    )
    multipliers, leakage = np.zeros(row_count, np.complex128), np.zeros(row_count, np.complex128)
    child = Trial(np.zeros(row_count, np.int64), multipliers, leakage, np.zeros(task.aim.shape))
    for n in range(row_count):
        child.active[n], multipliers[n] = n, tree.multipliers[n] * task.turn
    best_codes = np.zeros(tx_count, np.int64)
    level, nodes, best = _descend(tree, task, node_limit, stop, path, scratch, levels, child, best_codes)
    unseen = _unseen(tree, task, level, levels, _threshold(tree, task, best))
    return Outcome(level == tx_count, nodes, best, best_codes, unseen)


@inlined
def _descend(
    tree: Tree,
    task: Task,
    node_limit: int,
    stop: Integers,
    path: Path,
    scratch: Scratch,
    levels: _Levels,
    child: Trial,
    best_codes: Integers,
) -> tuple[int, int, float]:
    """Return the level of the node at which the walk stopped (M if it finished), the nodes, and the best found."""
    tx_count, state_count, count = tree.a.size, tree.states.shape[1], tree.multipliers.size
    codes, cursors, constants, slopes, beams = (
        levels.codes,
        levels.cursors,
        levels.constants,
        levels.slopes,
        levels.beams,
    )
    bound, smooth = bound_at(tree, task.aim, tx_count, child, count)
    best, threshold = task.incumbent, _threshold(tree, task, task.incumbent)
    level, nodes, children, entering, forced_count = tx_count - 1, 0, 0, True, _forced_count(tree, task)
    while level < tx_count:
        i, depth = unsigned(level), tx_count - 1 - level
        forced = depth < forced_count
        if entering:
            nodes, children = nodes + 1 + children // _CHILDREN_PER_NODE, 0
            if stop[0] or (nodes > node_limit and depth > task.prefix.size):
                break
            _enter(tree, path, levels, level, child, count, bound, smooth)
            plan_children(tree, path, level, scratch)
            entering = False
            if forced_count <= depth < task.prefix.size:
                cursors[i, _TRIED] = task.prefix[depth] - state_count

        turn = cursors[i, _TRIED]
        cursors[i, _TRIED] += 1
        if turn >= (1 if forced else state_count):
            level += 1
            continue
        codes[i] = task.prefix[depth] if forced else _code_tried(tree, cursors, level, turn)
        phasor, side = state_of(tree, level, codes[i]), unsigned(1 + (turn & 1))
        if constants[i, 0] + (slopes[i, 0] * phasor).real < threshold:
            # Uniform codes come in order of the node's own bound, so the first to fail it ends the level.
            level += is_uniform(tree)
        elif constants[i, side] + (slopes[i, side] * phasor).real < threshold:
            continue
        elif level == 0:
            objective = _objective_if_safe(tree, levels)
            if objective >= 0 and objective > best * BETTER:
                best, threshold = objective, _threshold(tree, task, objective)
                for m in range(tx_count):
                    best_codes[m] = codes[m]
                level = tx_count if task.incumbent < 0 else level
        else:
            count, gained = path.counts[i], (complex(task.aim[0, i], -task.aim[1, i]) * phasor).real
            beam, inherited = beams[i] + gained, levels.continuous[i] + (slopes[i, 0] * phasor).real - gained
            bound, smooth = _bound_child(tree, task.aim, path, level, phasor, child, threshold - beam, inherited)
            children += not is_uniform(tree)
            slopes[i, side] = complex(child.reduced[0, i], -child.reduced[1, i])
            constants[i, side] = beam + bound - (slopes[i, side] * phasor).real
            if not beam + bound < threshold:
                level, entering = level - 1, True
                beams[unsigned(level)] = beam
                for n in range(tree.multipliers.size):
                    path.leakage[unsigned(level), n] = path.leakage[i, n] + tree.G[n, i] * phasor
    return level, nodes, best


@inlined
def _forced_count(tree: Tree, task: Task) -> int:
    """How many levels the prefix leaves no choice."""
    return task.prefix.size - (task.prefix.size > 0 and task.prefix[task.prefix.size - 1] >= tree.states.shape[1])


@inlined
def _bound_child(
    tree: Tree, aim: Reals, path: Path, level: int, phasor: complex, child: Trial, enough: float, inherited: float
) -> tuple[float, float]:
    """Step λ until the bound is under `enough`, or its continuous form is no worse than with the parent's λ."""
    i, count = unsigned(level), path.counts[unsigned(level)]
    for slot in range(count):
        n = child.active[slot] = path.active[i, slot]
        child.leakage[slot] = path.leakage[i, unsigned(n)] + tree.G[unsigned(n), i] * phasor
    share = 1.0
    for attempt in range(_STEP_TRIES + 1):
        step_multipliers(path, level, phasor, share if attempt < _STEP_TRIES else 0.0, child.multipliers)
        bound, smooth = bound_at(tree, aim, level, child, count)
        if bound < enough or smooth <= inherited:
            break
        share = share_before_reversal(path, level, phasor, share * _STEP_CUT)
    return bound, smooth


@inlined
def _threshold(tree: Tree, task: Task, best: float) -> float:
    """The least Re(aᴴx) of a better design in the slice. No x at all has Re(aᴴx) under −M·reach."""
    return (
        math.sqrt(best) * task.cosine if best >= 0 else -tree.a.size * tree.reach
    ) - _ROUNDING * tree.a.size * tree.reach


@inlined
def _enter(
    tree: Tree, path: Path, levels: _Levels, level: int, child: Trial, count: int, bound: float, smooth: float
) -> None:
    """Make the child in hand the node at `level`."""
    i = unsigned(level)
    for n in range(tree.multipliers.size):
        path.multipliers[i, n] = 0
    for slot in range(count):
        path.multipliers[i, unsigned(child.active[slot])] = child.multipliers[slot]
    for m in range(level + 1):
        path.reduced[i, 0, m], path.reduced[i, 1, m] = child.reduced[0, m], child.reduced[1, m]
    slope = complex(child.reduced[0, i], -child.reduced[1, i])
    if is_uniform(tree):
        nearest, side = _nearest_code(slope.conjugate(), tree.states[0])
        levels.cursors[i, _NEAREST], levels.cursors[i, _SIDE] = nearest, side
        furthest = (slope * state_of(tree, level, nearest)).real
    else:
        furthest = -np.inf
        for v in range(tree.corners.shape[0]):
            furthest = max(furthest, slope.real * tree.corners[v, 0, i] - slope.imag * tree.corners[v, 1, i])
    levels.cursors[i, _TRIED] = 0
    levels.continuous[i] = smooth - math.sqrt(power(slope) + tree.smoothing**2)
    for cut in range(3):
        levels.constants[i, cut] = levels.beams[i] + bound - furthest
        levels.slopes[i, cut] = slope


@inlined
def _nearest_code(ideal: complex, roots: Complexes) -> tuple[int, int]:
    """The code nearest to `ideal`, by bisection, and the side (±1) on which the second nearest lies."""
    below, stride = unsigned(0), unsigned(roots.size >> 1)
    while stride:
        probe = roots[below + stride]
        below += stride * unsigned(ideal.imag * probe.real > ideal.real * probe.imag)
        stride >>= unsigned(1)
    above = (signed(below) + 1) & (roots.size - 1)
    nearer_below = (ideal.conjugate() * (roots[below] - roots[unsigned(above)])).real >= 0
    return (signed(below), 1) if nearer_below else (above, -1)


@inlined
def _code_tried(tree: Tree, cursors: Integers, level: int, turn: int) -> int:
    """For uniform phases the nearest code, and then its neighbours on alternate sides."""
    if not is_uniform(tree):
        return turn
    offset = cursors[unsigned(level), _SIDE] * ((turn + 1) >> 1) * (1 if turn & 1 else -1)
    return (cursors[unsigned(level), _NEAREST] + offset) & (tree.turns - 1)


@helper
def _unseen(tree: Tree, task: Task, level: int, levels: _Levels, threshold: float) -> Integers:
    """The prefixes of the node about to be entered at `level`, and of the untried children on the path to it."""
    tx_count, state_count = tree.a.size, tree.states.shape[1]
    branches, count = (
        np.zeros((tx_count * (state_count if is_uniform(tree) else 1), 2), np.int64),
        int(level < tx_count),
    )
    branches[0, 0], branches[0, 1] = level, -1
    for i in range(level + 1, tx_count - _forced_count(tree, task)):
        for turn in range(levels.cursors[i, _TRIED], state_count):
            code = _code_tried(tree, levels.cursors, i, turn)
            if not levels.constants[i, 0] + (levels.slopes[i, 0] * state_of(tree, i, code)).real < threshold:
                branches[count, 0], branches[count, 1] = i, code if is_uniform(tree) else state_count + code
                count += 1
                if not is_uniform(tree):
                    break
    prefixes = np.zeros((count, tx_count), np.int64)
    for k in range(count):
        for i in range(tx_count):
            code = levels.codes[i] if i > branches[k, 0] else branches[k, 1] if i == branches[k, 0] else -1
            prefixes[k, tx_count - 1 - i] = code
    return prefixes


@inlined
def _objective_if_safe(tree: Tree, levels: _Levels) -> float:
    """|aᴴx|² straight from the codes, or −1 if any row is over its limit or the verifier said so before."""
    G, codes, x, turns, beam = tree.G, levels.codes, levels.x, tree.turns, 0j
    for m in range(codes.size):
        x[m] = state_of(tree, m, codes[m])
        beam += tree.a[m].conjugate() * x[m]
    for n in range(G.shape[0]):
        wave = 0j
        for m in range(codes.size):
            wave += G[n, m] * x[m]
        if power(wave) > 1:
            return -1.0
    if levels.row_levels.size:
        measure_levels(tree.leakage, x, levels.row_levels)
        for n in range(levels.row_levels.size):
            if levels.row_levels[n] > 1 + _LEVEL_SLACK:
                return -1.0
    for k in range(tree.rejected.shape[0]):
        same = True
        for m in range(codes.size):
            same &= codes[m] - codes[m] % turns + (codes[m] - codes[0]) % turns == tree.rejected[k, m]
        if same:
            return -1.0
    return power(beam)
