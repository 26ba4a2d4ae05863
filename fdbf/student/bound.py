"""A bound on the gain of any safe design, which holds however poor the network's outputs are.

Take any complex multiplier λ_n for each row g_n. Then aᴴx = (a − Gᴴλ)ᴴx + Σ conj(λ_n)·g_n x.
The first term is at most what the states reach along a − Gᴴλ, with no limit. On the unit circle that is ‖a − Gᴴλ‖₁.
In a safe design each |g_n x| is at most the row's `safe_waves`, which bounds the second term.
Good multipliers only make the bound tight. They come from the network, or from the prices of a settled centre.
"""

import math

import numpy as np

from fdbf.search.dense import power
from fdbf.search.model import Centre, least_price
from fdbf.search.packed import Packed, combine, is_uniform
from fdbf.search.rim import Rim, best_rotation
from fdbf.student.network import Layout
from fdbf.student.rounding import reaches_along
from fdbf.student.settling import HOT_PRICE, radiated
from fdbf.support.arraytypes import Complexes, Reals
from fdbf.support.compiled import helper, separate_step

# float32 reaches are off by less than this share of the sizes of their terms.
_SINGLE_ROUNDING = 2e-5
# Packing clips entries above this, so such rows cannot be trusted in a bound.
_TRUSTED_NORM = 1e5


@helper
def network_multipliers(problem: Packed, summary: Reals, layout: Layout, turn: complex) -> Complexes:
    """The network's raw output r gives λ = r·|r|, for an a that is multiplied by `turn`."""
    multipliers = np.zeros(problem.row_count + 1, np.complex128)
    count = (layout.expected_loss - layout.multipliers) // 2
    for n in range(count):
        raw = complex(summary[layout.multipliers + n], summary[layout.multipliers + count + n])
        multipliers[n] = raw * math.sqrt(power(raw)) * turn.conjugate()
    return multipliers


@helper
def centre_multipliers(problem: Packed, centre: Centre) -> tuple[Complexes, float]:
    """The λ of the rows that a centre holds at their limits, and the centre's |aᴴx|."""
    _, waves = radiated(problem, centre)
    inverse = waves[-1].conjugate() * (1 / (power(waves[-1]) + 1e-30))
    for n in range(problem.row_count):
        is_hot = centre.prices[n] > HOT_PRICE * least_price(problem)
        waves[n] = waves[n] * (inverse * centre.prices[n]) if is_hot else 0j
    return waves, math.sqrt(power(waves[-1]))


@helper
def dual_bound(problem: Packed, rim: Rim, multipliers: Complexes, safe_waves: Reals) -> float:
    """(Σ safe_waves_n·|λ_n| + the most that the states reach along a − Gᴴλ at any rotation)², which bounds |aᴴx|².

    Rows past those of `safe_waves` are nulls, and do not count.
    """
    tx_count = problem.tx_count
    factors = np.zeros(problem.row_count + 1, np.complex128)
    amplitude = _SINGLE_ROUNDING * tx_count * problem.reach
    for n, safe_wave in enumerate(safe_waves):
        if problem.norms[n] < _TRUSTED_NORM:
            factors[n] = -multipliers[n].conjugate()
            rounding = _SINGLE_ROUNDING * (1 + problem.norms[n] * math.sqrt(tx_count) * problem.reach)
            amplitude += math.sqrt(power(multipliers[n])) * (safe_wave + rounding)
    factors[-1] = 1
    reduced = combine(problem, factors)
    forces = np.empty(tx_count, np.complex128)
    reach = 0.0
    for m in range(tx_count):
        forces[m] = complex(reduced[0, m], -reduced[1, m])
        reach += math.sqrt(power(forces[m]))
    if not is_uniform(problem):
        reach = _reach_of_table(rim, forces) + _SINGLE_ROUNDING * reach * problem.reach
    return (amplitude + reach) ** 2 * problem.scale if amplitude + reach < np.inf else np.inf


@separate_step
def _reach_of_table(rim: Rim, forces: Complexes) -> float:
    reaches = reaches_along(rim, forces)
    return reaches[best_rotation(reaches)]
