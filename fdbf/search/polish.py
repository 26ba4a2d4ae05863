"""Tabu search over single phase steps, with a penalty on overload whose weight adapts for each antenna."""

import numpy as np

from fdbf.arraytypes import Complexes, Integers, Reals
from fdbf.compiled import inlined, kernel
from fdbf.search.dense import index_of_least, power
from fdbf.search.lanes import LANES, larger, load, splat, store
from fdbf.search.packed import SAFE_LOAD, Packed, merit_of, new_excitation, radiate, set_codes

# An element may not step back for this many moves, plus up to as many again so that cycles break.
_TENURE = 4
# An overloaded antenna's weight grows by the first factor each move, and the others shrink by the second.
_WEIGHT_GROWTH = 1.15
_WEIGHT_DECAY = 0.97
_HEAVIEST = 1e6


@kernel
def polish(problem: Packed, codes: Integers, move_count: int) -> float:
    """Walk `move_count` steps from `codes`, leave the best design met in `codes`, and return its merit."""
    tx_count, row_count, width = problem.tx_count, problem.row_count, problem.real.shape[1]
    current, x, waves = codes.copy(), new_excitation(problem), np.empty(row_count + 1, np.complex128)
    costs, free_from = np.empty(2 * width, np.float32), np.zeros(2 * width, np.int64)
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

        _price_steps(problem, x, waves, weights, problem.roots[1] - 1, costs, 0)
        _price_steps(problem, x, waves, weights, problem.roots[-1] - 1, costs, width)
        for option in range(2 * width):
            if free_from[option] > move:
                costs[option] = np.inf
        for m in range(tx_count, width):
            costs[m] = costs[width + m] = np.inf
        downward, m = divmod(index_of_least(costs, 2 * width), width)
        current[m] = (current[m] + 1 - 2 * downward) & (problem.roots.size - 1)
        free_from[(1 - downward) * width + m] = move + 2 + min(_TENURE + (7 * move + m) % _TENURE, tx_count // 2)
    return best


@inlined
def _price_steps(
    problem: Packed, x: Reals, waves: Complexes, weights: Reals, turn: complex, costs: Reals, start: int
) -> None:
    """costs[start + m] = Σ_n weight_n·max(0, |g_n x'|² − 1) − |aᴴx'|², where x' adds turn·x_m to element m."""
    real, imag, width = problem.real, problem.imag, problem.real.shape[1]
    for m in range(0, width, LANES):
        change_real = load(x, m) * splat(turn.real) - load(x, width + m) * splat(turn.imag)
        change_imag = load(x, m) * splat(turn.imag) + load(x, width + m) * splat(turn.real)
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
        store(costs, start + m, cost)
