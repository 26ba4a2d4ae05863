"""Round a centre onto the phase grid with a beam search over the factored model.

Elements are fixed one at a time, stiffest first. Each node carries y, the hot antennas' waves if all later
elements answered its rounding errors as the model says they would. A node is ranked by the model's cost plus a
penalty on each wave that is heading over its limit.
"""

import math
from typing import NamedTuple

import numpy as np

from fdbf.arraytypes import Integers, Reals, single, unsigned
from fdbf.compiled import helper, inlined, kernel
from fdbf.search.dense import dot, power
from fdbf.search.lanes import (
    LANES,
    bit_count,
    lanes_below,
    larger,
    load,
    root,
    smaller,
    smallest,
    splat,
    store,
    total,
)
from fdbf.search.leaves import best_leaf, rank_leaves
from fdbf.search.model import Centre, Elimination, Model, build_model, eliminate
from fdbf.search.packed import Packed

# An overload costs this many times the least that the free elements would have to pay to undo it.
_PENALTY = 9.0
# Bounds that cost where no free element is left, over step² / M.
_LEAST_COMPLIANCE = 0.006
# The penalty starts this many standard deviations of the coming rounding error under the limit.
_PENALTY_LEAD = 0.35
# Scores this close, relatively, are equal in float32.
_TIE = 1e-6

# A node's children are eight neighbouring codes, one per lane. This many lie below the model's own choice.
_CODES_BELOW = 3
# Row b lists the set bits of b, which turns a comparison into a list of survivors without a branch.
_SET_LANES = np.array([sorted(range(LANES), key=lambda lane: ~b >> lane & 1) for b in range(2**LANES)], np.float32)


class _Nodes(NamedTuple):
    """One level of the beam. `pulls` holds the next element's best t and the force on its r."""

    waves: Reals
    costs: Reals
    penalties: Reals
    pulls: Reals
    rotations: Integers


class _Children(NamedTuple):
    """Eight children for each node, and the indices of those that survive."""

    scores: Reals
    errors: Reals
    radials: Reals
    first_codes: Integers
    survivors: Reals


class _Tree(NamedTuple):
    """What holds for a whole search.

    Attributes:
        amplitudes: (P,), of the centre's hot waves and its beam.
        limits, window, turns: see `_penalty_table`, `_window` and `_plant_roots`.
        parents, choices: (M, width), each node's parent and code, from which a leaf's codes are read back.
    """

    phases: Reals
    amplitudes: Reals
    limits: Reals
    window: Reals
    turns: Reals
    parents: Integers
    choices: Integers


@kernel
def round_on_lattice(
    problem: Packed, centre: Centre, width: int, rotations: Reals, codes: Integers, overloads: Reals
) -> tuple[float, float]:
    """Search with at most `width` nodes a level, starting from the centre turned by each of `rotations`.

    Fills `codes` with the best leaf and `overloads`, (N,), with the share of leaves that overload each row.
    Returns that leaf's merit and the share of leaves that are safe on the hot rows.
    """
    model = build_model(problem, centre, 0.0)
    elimination = eliminate(model, np.bool_(True))
    limits = _penalty_table(problem, model, elimination)
    tx_count, size, capacity = problem.tx_count, elimination.shift.size, max(width, rotations.size)
    nodes, next_nodes = _new_nodes(capacity, size), _new_nodes(capacity, size)
    lanes = capacity * LANES
    children = _Children(
        np.empty(lanes, np.float32),
        np.empty(lanes, np.float32),
        np.empty(lanes, np.float32),
        np.empty(capacity, np.int32),
        np.empty(lanes + LANES, np.float32),
    )
    parents, choices = np.empty((tx_count, capacity), np.int32), np.empty((tx_count, capacity), np.uint8)
    amplitudes, window = np.zeros(size // 2, np.float32), _window(problem)
    for slot in range(model.hot.size + 1):
        amplitudes[slot] = math.sqrt(power(model.waves[model.hot[slot] if slot < model.hot.size else -1]))
    turns = np.empty((rotations.size, 5), np.float32)
    _plant_roots(elimination, rotations, nodes, turns)

    tree = _Tree(centre.phases, amplitudes, limits, window, turns, parents, choices)
    count = _grow(problem, model, elimination, tree, width, nodes, next_nodes, children)
    if count == 0:
        return -np.inf, 0.0
    leaves = next_nodes if tx_count % 2 else nodes
    ranks, safe_share = rank_leaves(model, amplitudes, leaves.waves, count, overloads)
    return best_leaf(problem, elimination.order, ranks, parents, choices, codes, overloads), safe_share


@inlined
def _grow(
    problem: Packed,
    model: Model,
    elimination: Elimination,
    tree: _Tree,
    width: int,
    nodes: _Nodes,
    next_nodes: _Nodes,
    children: _Children,
) -> int:
    """Fix every element, with the two sets of nodes taking turns. Returns how many leaves are left."""
    count, spread = tree.turns.shape[0], single(problem.tx_count * problem.step**2)
    for i in range(problem.tx_count - 1, -1, -1):
        least = _branch(problem, model, elimination, tree, i, nodes, count, children)
        count, spread = _select(children, count, width, least, spread)
        _descend(problem, elimination, tree, i, nodes, children, count, next_nodes)
        nodes, next_nodes = next_nodes, nodes
    return count


@helper
def _new_nodes(capacity: int, size: int) -> _Nodes:
    costs, penalties = np.zeros(capacity, np.float32), np.zeros(capacity, np.float32)
    waves, pulls = np.empty((capacity, size), np.float32), np.empty((capacity, 2), np.float32)
    return _Nodes(waves, costs, penalties, pulls, np.empty(capacity, np.int32))


@helper
def _window(problem: Packed) -> Reals:
    """The phasors of eight consecutive codes, and an infinite cost for lanes that would repeat a code."""
    window = np.empty((3, LANES), np.float32)
    for lane in range(LANES):
        phasor = problem.roots[lane % problem.roots.size]
        window[0, lane], window[1, lane] = phasor.real, phasor.imag
        window[2, lane] = 0 if lane < problem.roots.size else np.inf
    return window


@helper
def _penalty_table(problem: Packed, model: Model, elimination: Elimination) -> Reals:
    """For each level, the weight of each hot row's overload and then the amplitude at which it starts."""
    size, step = elimination.shift.size, problem.step
    table, slots = np.empty((problem.tx_count, size), np.float32), size // 2
    floor = splat(_LEAST_COMPLIANCE * step**2 / problem.tx_count)
    lead = splat(_PENALTY_LEAD * step * math.sqrt(problem.tx_count / 12))
    for j in range(0, slots, LANES):
        compliance = splat(0)
        for i in range(problem.tx_count):
            store(table, i * size + j, splat(_PENALTY) / (compliance + floor))
            store(table, i * size + slots + j, splat(1) - lead * root(compliance))
            response = load(elimination.responses, 2 * size * i + j)
            compliance = compliance + response * response * splat(single(1) / elimination.stiffness[i, 0])
    for slot in range(model.hot.size, slots):
        for i in range(problem.tx_count):
            table[i, slot] = 0
    return table


@inlined
def _plant_roots(elimination: Elimination, rotations: Reals, nodes: _Nodes, turns: Reals) -> None:
    """One root for each rotation.

    Row k of `turns` gets the rotation's angle, cosine and sine. At each level `_branch` adds the real and
    imaginary parts of that element's centre, so turned.
    """
    size, top = elimination.shift.size, elimination.order.size - 1
    for k, angle in enumerate(rotations):
        turns[k, 0], turns[k, 1], turns[k, 2] = angle, math.cos(angle), math.sin(angle)
        nodes.rotations[k] = k
        for j in range(size):
            nodes.waves[k, j] = elimination.shift[j]
        for part in range(2):
            nodes.pulls[k, part] = dot(elimination.probes, (2 * top + part) * size, elimination.shift, 0, size)


@inlined
def _branch(
    problem: Packed,
    model: Model,
    elimination: Elimination,
    tree: _Tree,
    i: int,
    nodes: _Nodes,
    count: int,
    children: _Children,
) -> float:
    """Score each node's children and return the least score. With e = t − t̂, twice the model's cost grows by

    s_tt e² + 2 s_tr e r + s_rr r² + 2 r (b_rᵀW y − ν) − ν' t²,

    where ν' is the curvature used in the elimination, and t² + r² = −2r on the circle.
    """
    m, roots, turns, window = elimination.order[i], problem.roots, tree.turns, tree.window
    s_tt, s_tr = splat(elimination.stiffness[i, 0]), splat(2 * elimination.stiffness[i, 1])
    s_rr, used_curvature = splat(elimination.stiffness[i, 2]), splat(elimination.stiffness[i, 3])
    slope, curvature, give = model.slopes[m], model.curvatures[m], single(-1 / elimination.stiffness[i, 3])
    for k in range(turns.shape[0]):
        turns[k, 3] = model.x[0, m] * turns[k, 1] - model.x[1, m] * turns[k, 2]
        turns[k, 4] = model.x[0, m] * turns[k, 2] + model.x[1, m] * turns[k, 1]
    window_real, window_imag, repeats = load(window, 0), load(window, LANES), load(window, 2 * LANES)
    # Whole turns are added so that truncation rounds down.
    origin = single(tree.phases[m] - 2 * math.pi * (np.floor(tree.phases[m] / (2 * math.pi)) - 2))
    per_radian = single(1 / problem.step)
    least = splat(np.inf)
    for node in range(count):
        turn, best_t = unsigned(nodes.rotations[node]), give * (slope + nodes.pulls[node, 0])
        aim = origin + turns[turn, 0] + (min(best_t, single(1)) if best_t > -1 else single(-1))
        first = unsigned((np.int32(aim * per_radian) - _CODES_BELOW) & (roots.size - 1))
        children.first_codes[node] = first
        first_real, first_imag = single(roots[first].real), single(roots[first].imag)
        cosine = splat(first_real * turns[turn, 3] + first_imag * turns[turn, 4])
        sine = splat(first_imag * turns[turn, 3] - first_real * turns[turn, 4])
        t, r = cosine * window_imag + sine * window_real, cosine * window_real - sine * window_imag - splat(1)
        error, radial_force = t - splat(best_t), splat(single(2) * (nodes.pulls[node, 1] - curvature))
        score = repeats + splat(nodes.costs[node] + nodes.penalties[node]) - used_curvature * t * t
        score = score + error * (s_tt * error + s_tr * r) + r * (s_rr * r + radial_force)
        store(children.scores, node * LANES, score)
        store(children.errors, node * LANES, error)
        store(children.radials, node * LANES, r)
        least = smaller(score, least)
    return smallest(least)


@inlined
def _select(children: _Children, count: int, width: int, least: float, spread: float) -> tuple[int, float]:
    """List nearly `width` of the best children, by bisecting a threshold that starts from the last level's."""
    scores, too_few, too_many = children.scores, single(0), single(np.inf)
    for _ in range(24 if count * LANES > width else 0):
        threshold, below = splat(least + spread), 0
        for node in range(count):
            below += bit_count(lanes_below(load(scores, node * LANES), threshold))
        if below > width:
            too_many = spread
        else:
            too_few = spread
            if 8 * (below + 1) >= 7 * width:
                break
        spread = single(min((too_few + too_many) / 2, 1.5 * spread) if too_few else 0.7 * spread)
    threshold, kept = splat(least + max(too_few if too_few else too_many, _TIE * abs(least))), 0
    for node in range(count):
        bits = lanes_below(load(scores, node * LANES), threshold)
        store(children.survivors, kept, load(_SET_LANES, bits * LANES) + splat(node * LANES))
        kept += bit_count(bits)
    return min(kept, width), spread


@inlined
def _descend(
    problem: Packed,
    elimination: Elimination,
    tree: _Tree,
    i: int,
    nodes: _Nodes,
    children: _Children,
    count: int,
    below: _Nodes,
) -> None:
    """Make the survivors the next level's nodes: move their waves, and measure their penalties and pulls."""
    responses, probes, size = elimination.responses, elimination.probes, elimination.shift.size
    amplitudes, limits, parents, choices = tree.amplitudes, tree.limits, tree.parents, tree.choices
    slots, per_t, per_r = size // 2, 2 * size * i, 2 * size * i + size
    on_t = 2 * size * max(i - 1, 0)
    on_r = on_t + size
    for node in range(count):
        child = np.uint32(children.survivors[node])
        parent = np.uint32(child // LANES)
        parents[unsigned(i), node] = parent
        choices[unsigned(i), node] = (children.first_codes[parent] + child % LANES) & (problem.roots.size - 1)
        below.rotations[node] = nodes.rotations[parent]
        below.costs[node] = children.scores[child] - nodes.penalties[parent]
        error, r = splat(children.errors[child]), splat(children.radials[child])
        penalty = t_pull = r_pull = splat(0)
        for j in range(0, slots, LANES):
            k = j + slots
            radial = load(nodes.waves, parent * size + j) + error * load(responses, per_t + j)
            radial = radial + r * load(responses, per_r + j)
            tangential = load(nodes.waves, parent * size + k) + error * load(responses, per_t + k)
            tangential = tangential + r * load(responses, per_r + k)
            store(below.waves, node * size + j, radial)
            store(below.waves, node * size + k, tangential)
            t_pull = t_pull + radial * load(probes, on_t + j) + tangential * load(probes, on_t + k)
            r_pull = r_pull + radial * load(probes, on_r + j) + tangential * load(probes, on_r + k)
            radial = radial + load(amplitudes, j)
            excess = larger(root(radial * radial + tangential * tangential) - load(limits, i * size + k), splat(0))
            penalty = penalty + excess * excess * load(limits, i * size + j)
        below.penalties[node] = total(penalty)
        below.pulls[node, 0], below.pulls[node, 1] = total(t_pull), total(r_pull)
