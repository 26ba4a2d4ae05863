"""Pick the best of the lattice search's leaves, and note which antennas the others overload."""

import numpy as np

from fdbf.search.dense import index_of_least, power
from fdbf.search.model import Model
from fdbf.search.packed import SAFE_LOAD, Packed, merit_of, new_excitation, radiate, set_codes
from fdbf.support.arraytypes import Integers, Reals
from fdbf.support.compiled import helper

# Leaves that are checked against every antenna, hot or not, before the search gives up.
_LEAVES_CHECKED = 12


@helper
def rank_leaves(model: Model, amplitudes: Reals, waves: Reals, count: int, overloads: Reals) -> tuple[Reals, float]:
    """Minus each leaf's merit on the hot rows, and the share of leaves that are safe on them."""
    ranks, slots, beam, safe_count = np.empty(count, np.float32), amplitudes.size, model.hot.size, 0
    for n in range(overloads.size):
        overloads[n] = 0
    for leaf in range(count):
        peak = 0.0
        for slot in range(beam + 1):
            level = (waves[leaf, slot] + amplitudes[slot]) ** 2 + waves[leaf, slots + slot] ** 2
            if slot < beam:
                peak = max(peak, level)
                overloads[model.hot[slot]] += (level > SAFE_LOAD) / count
            else:
                ranks[leaf] = -level if peak <= SAFE_LOAD else peak
        safe_count += peak <= SAFE_LOAD
    return ranks, safe_count / count


@helper
def best_leaf(
    problem: Packed,
    order: Integers,
    ranks: Reals,
    parents: Integers,
    choices: Integers,
    codes: Integers,
    overloads: Reals,
) -> float:
    """Check leaves on every row in order of rank, until one is safe or the rest are known not to be."""
    x, waves = new_excitation(problem), np.empty(problem.row_count + 1, np.complex128)
    leaf_codes, best = np.zeros(problem.tx_count, np.int64), -np.inf
    for _ in range(min(_LEAVES_CHECKED, ranks.size)):
        node = index_of_least(ranks, ranks.size)
        safe_on_hot_rows = ranks[node] <= 0
        ranks[node] = np.inf
        for i, m in enumerate(order):
            leaf_codes[m], node = choices[i, node], parents[i, node]
        set_codes(problem, leaf_codes, x)
        radiate(problem, x, waves)
        merit = merit_of(problem, waves)
        if merit > best:
            best = merit
            for m in range(problem.tx_count):
                codes[m] = leaf_codes[m]
        if merit >= 0 or not safe_on_hot_rows:
            break
        for n in range(problem.row_count):
            overloads[n] += (power(waves[n]) > SAFE_LOAD) / _LEAVES_CHECKED
    return best
