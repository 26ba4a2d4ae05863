"""Turn the surviving children into the next level's nodes, with a penalty on waves that are heading over the limit."""

import math

import numpy as np

from fdbf.search.beam import PULL_R, PULL_T, Children, Nodes, Tree
from fdbf.search.elimination import RR, TT, Elimination
from fdbf.search.lanes import LANES, larger, load, root, splat, store, total
from fdbf.search.model import GIVE, Model
from fdbf.search.packed import Packed, is_uniform
from fdbf.support.arraytypes import Reals, single, unsigned
from fdbf.support.compiled import helper, inlined

# An overload costs this many times the least that the free elements would have to pay to undo it.
_PENALTY = 9.0
# Bounds that cost where no free element is left, over step² / M.
_LEAST_COMPLIANCE = 0.006
# The penalty starts this many standard deviations of the coming rounding error under the limit.
_PENALTY_LEAD = 0.35


@helper
def penalty_table(problem: Packed, model: Model, elimination: Elimination) -> Reals:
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
            compliance = compliance + response * response * splat(single(1) / elimination.stiffness[i, TT])
            give = model.elements[GIVE, elimination.order[i]]
            if give > 0:
                response = load(elimination.responses, 2 * size * i + size + j)
                compliance = compliance + response * response * splat(give / (1 + give * elimination.stiffness[i, RR]))
    for slot in range(model.hot.size, slots):
        for i in range(problem.tx_count):
            table[i, slot] = 0
    return table


@inlined
def descend(
    problem: Packed,
    elimination: Elimination,
    tree: Tree,
    i: int,
    nodes: Nodes,
    children: Children,
    count: int,
    below: Nodes,
) -> None:
    """Make the survivors the next level's nodes: move their waves, and measure their penalties and pulls."""
    responses, probes, size = elimination.responses, elimination.probes, elimination.shift.size
    amplitudes, limits, parents, choices = tree.amplitudes, tree.limits, tree.parents, tree.choices
    slots, per_t, per_r = size // 2, 2 * size * i, 2 * size * i + size
    on_t = 2 * size * max(i - 1, 0)
    on_r, mask = on_t + size, problem.states.shape[1] - 1 if is_uniform(problem) else -1
    for node in range(count):
        child = np.uint32(children.survivors[node])
        parent = np.uint32(child // LANES)
        parents[unsigned(i), node] = parent
        choices[unsigned(i), node] = np.int32(children.codes[child]) & mask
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
        below.pulls[node, PULL_T], below.pulls[node, PULL_R] = total(t_pull), total(r_pull)
