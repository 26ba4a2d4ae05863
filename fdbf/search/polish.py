"""Tabu search over steps to nearby states, with a penalty on overload whose weight adapts for each antenna."""

import numpy as np

from fdbf.problem.alphabet import NEARBY, cell_of
from fdbf.search.dense import index_of_least, power
from fdbf.search.lanes import LANES, larger, load, splat, store
from fdbf.search.packed import SAFE_LOAD, Packed, is_uniform, merit_of, new_excitation, radiate, set_codes, table_of
from fdbf.support.arraytypes import Complexes, Integers, Reals, single
from fdbf.support.compiled import inlined, kernel

# An element may not step back for this many moves, plus up to as many again so that cycles break.
_TENURE = 4
# An overloaded antenna's weight grows by the first factor each move, and the others shrink by the second.
_WEIGHT_GROWTH = 1.15
_WEIGHT_DECAY = 0.97
_HEAVIEST = 1e6
# A state's neighbours are those of a point this much further out, since stronger states are the likelier moves.
_OUTWARDS = 1.05


@kernel
def polish(problem: Packed, codes: Integers, move_count: int) -> float:
    """Walk `move_count` steps from `codes`, leave the best design met in `codes`, and return its merit."""
    tx_count, row_count, width = problem.tx_count, problem.row_count, problem.real.shape[1]
    current, x, waves = codes.copy(), new_excitation(problem), np.empty(row_count + 1, np.complex128)
    option_count = 2 if is_uniform(problem) else NEARBY
    targets, changes = np.zeros((option_count, width), np.int64), np.zeros((2 * option_count, width), np.float32)
    costs, left, free_from = np.empty(option_count * width, np.float32), codes.copy(), np.zeros(tx_count, np.int64)
    for m in range(tx_count):
        _list_steps(problem, m, current[m], targets, changes)
    weights = np.empty(row_count)
    for n in range(row_count):
        weights[n] = tx_count
    best = -np.inf
    for move in range(move_count + 1):
        set_codes(problem, current, x)
        radiate(problem, x, waves)
        merit = merit_of(problem, waves)
        if merit > best:
            best = merit
            for m in range(tx_count):
                codes[m] = current[m]
        for n in range(row_count):
            factor = _WEIGHT_GROWTH if power(waves[n]) > SAFE_LOAD else _WEIGHT_DECAY
            weights[n] = min(max(weights[n] * factor, 1.0), _HEAVIEST)

        for option in range(option_count):
            _price_steps(problem, changes, option, waves, weights, costs)
            for m in range(width):
                target = targets[option, m]
                if m >= tx_count or target == current[m] or (target == left[m] and free_from[m] > move):
                    costs[option * width + m] = np.inf
        option, m = divmod(index_of_least(costs, costs.size), width)
        left[m], current[m] = current[m], targets[option, m]
        free_from[m] = move + 2 + min(_TENURE + (7 * move + m) % _TENURE, tx_count // 2)
        _list_steps(problem, m, current[m], targets, changes)
    return best


@inlined
def _list_steps(problem: Packed, m: int, code: int, targets: Integers, changes: Reals) -> None:
    """Fill column m with the states that the element can step to, and the two parts of each change."""
    table = table_of(problem, m)
    state = problem.states[table, code]
    aim = single(_OUTWARDS * state.real), single(_OUTWARDS * state.imag)
    row, column = cell_of(aim[0], aim[1], problem.reach, problem.nearby.shape[1])
    for option in range(targets.shape[0]):
        if is_uniform(problem):
            targets[option, m] = (code + 1 - 2 * option) & (problem.states.shape[1] - 1)
        else:
            targets[option, m] = problem.nearby[table, row, column, option]
        change = problem.states[table, targets[option, m]] - state
        changes[2 * option, m], changes[2 * option + 1, m] = change.real, change.imag


@inlined
def _price_steps(problem: Packed, changes: Reals, option: int, waves: Complexes, weights: Reals, costs: Reals) -> None:
    """costs[option, m] = Σ_n weight_n·max(0, |g_n x'|² − 1) − |aᴴx'|², where x' has that change in element m."""
    real, imag, width = problem.real, problem.imag, problem.real.shape[1]
    for m in range(0, width, LANES):
        change_real, change_imag = load(changes, 2 * option * width + m), load(changes, (2 * option + 1) * width + m)
        cost = splat(0)
        for n in range(problem.row_count + 1):
            g_real, g_imag = load(real, n * width + m), load(imag, n * width + m)
            in_phase = splat(waves[n].real) + g_real * change_real - g_imag * change_imag
            quadrature = splat(waves[n].imag) + g_real * change_imag + g_imag * change_real
            level = in_phase * in_phase + quadrature * quadrature
            if n < problem.row_count:
                cost = cost + splat(weights[n]) * larger(level - splat(SAFE_LOAD), splat(0))
            else:
                cost = cost - level
        store(costs, option * width + m, cost)
