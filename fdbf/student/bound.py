"""A valid bound on the gain from the network's multipliers, however poor they are."""

import math

import numpy as np

from fdbf.search.dense import phases_of, power
from fdbf.search.packed import Packed, combine, is_uniform
from fdbf.search.rim import Rim, best_rotation, reach_by_rotation
from fdbf.student.network import REQUEST_INPUTS, Layout
from fdbf.support.arraytypes import Reals
from fdbf.support.compiled import helper

# float32 sums are off by less than this share of the sizes of their terms.
_SINGLE_ROUNDING = 2e-5
# Packing clips entries above this, so such rows cannot be trusted in a bound.
_TRUSTED_NORM = 1e5


@helper
def dual_bound(problem: Packed, rim: Rim, inputs: Reals, summary: Reals, layout: Layout) -> float:
    """(‖λ‖₁ + the most that the states reach along a − Gᴴλ at any rotation)², which bounds |aᴴx|² for any λ.

    On the unit circle that reach is ‖a − Gᴴλ‖₁. The network's raw output r gives λ = r·|r|.
    """
    tx_count, row_count = problem.tx_count, problem.row_count
    factors, amplitude = np.zeros(row_count + 1, np.complex128), _SINGLE_ROUNDING * tx_count * problem.reach
    for n in range(row_count):
        raw = complex(summary[layout.multipliers + n], summary[layout.multipliers + row_count + n])
        if problem.norms[n] < _TRUSTED_NORM:
            factors[n] = -raw.conjugate() * math.sqrt(power(raw))
            rounding = _SINGLE_ROUNDING * (1 + problem.norms[n] * math.sqrt(tx_count) * problem.reach)
            amplitude += power(raw) * (1 + rounding)
    # The network's a is the problem's, turned as a whole and scaled, so it has the same bound.
    reduced, forces, sizes = combine(problem, factors), np.empty(tx_count, np.complex128), np.empty(tx_count)
    reach = 0.0
    for m in range(tx_count):
        real, imag = inputs[REQUEST_INPUTS + m], inputs[REQUEST_INPUTS + tx_count + m]
        forces[m] = complex(reduced[0, m] + real, imag - reduced[1, m])
        sizes[m] = math.sqrt(power(forces[m]))
        reach += sizes[m]
    if not is_uniform(problem):
        sums = reach_by_rotation(rim, phases_of(forces), sizes)
        reach = sums[best_rotation(sums)] + _SINGLE_ROUNDING * reach * problem.reach
    return (amplitude + reach) ** 2 * problem.scale if amplitude + reach < np.inf else np.inf
