"""From the network's proposals to codes, with effort spent in tiers so that easy requests leave early."""

import math

import numpy as np

from fdbf.arraytypes import Complexes, Flags, Integers, Reals
from fdbf.checks import frozen
from fdbf.compiled import helper, kernel
from fdbf.problem import headroom
from fdbf.search.dense import index_of_least, power
from fdbf.search.lattice import round_on_lattice
from fdbf.search.model import Centre
from fdbf.search.packed import Packed, combine, merit_of, new_excitation, pack, radiate, set_codes
from fdbf.search.refinement import adapt_caution, refine
from fdbf.search.rotation import round_rotated, strongest_codes
from fdbf.student.network import REQUEST_INPUTS, Network, corrected_phases, inputs_of, propose_centre, summarise

# Each tier: which head (0 is the best scored), Newton steps, beam width, and how far under the expected gain an
# answer may be for this tier to be skipped, in units of `tolerance_unit`.
TIERS = frozen(
    np.array(
        [
            [0, 0, 8, 1.2],
            [0, 1, 24, 1.2],
            [0, 2, 64, 2.2],
            [1, 4, 64, 3.6],
            [2, 4, 64, 5.0],
            [3, 4, 64, 6.0],
            [0, 4, 160, 8.0],
            [1, 4, 160, 10.0],
            [0, 8, 320, 24.0],
            [2, 8, 320, 32.0],
            [1, 8, 320, 48.0],
        ]
    )
)
# How an answer was reached.
BY_NETWORK, BY_REPAIR, UNLIMITED_OPTIMUM = 0, 1, 2

# The network's own codes stand if they are within this share of the tolerance unit of the bound.
_DIRECT_TOLERANCE = 0.1
_TOLERANCE_PER_STEP = 0.03
_ROTATIONS = 2
# float32 sums are off by less than this share of the sizes of their terms.
_SINGLE_ROUNDING = 2e-5
# Packing clips entries above this, so such rows cannot be trusted in a bound.
_TRUSTED_NORM = 1e5


@kernel
def answer(
    network: Network,
    tiers: Reals,
    matrices: Complexes,
    uncertainty: Reals,
    roots: Complexes,
    p_tx_dbm: float,
    p_max_dbm: Reals,
    steering: Complexes,
    theta_deg: float,
    phi_deg: float,
    limit_dbm: float,
    trusted: bool,
) -> tuple[Integers, float, int]:
    """The best codes found, a valid bound in dB, and how the codes were reached. They may be over the limit.

    `limit_dbm` is the limit as the network sees it. Unless `trusted`, the gain that it expects is ignored.
    """
    tx_count = steering.size
    problem = pack(matrices, headroom(p_max_dbm, p_tx_dbm, tx_count, uncertainty), steering, roots)
    inputs = inputs_of(network.frame, steering, theta_deg, phi_deg, limit_dbm)
    state, summary = summarise(network, inputs)
    codes, merit = round_rotated(problem, corrected_phases(inputs, summary, tx_count))
    strongest, unlimited = strongest_codes(steering, roots)
    bound = min(unlimited * (1 + 1e-11), _dual_bound(problem, inputs, summary))
    bound_db, unit = 10 * math.log10(max(bound, 1e-100) / tx_count), tolerance_unit(problem)
    if merit >= bound * (1 - _DIRECT_TOLERANCE * unit):
        return codes, bound_db, BY_NETWORK
    if _merit_of_codes(problem, strongest) >= 0:
        return strongest, bound_db, UNLIMITED_OPTIMUM

    first_score = 2 * tx_count + 2 * problem.row_count + 1
    expected = unlimited * 10 ** (-summary[first_score - 1] / 10)
    goal = expected if trusted and expected < bound else bound
    direct_merit, head_count = merit, network.heads.shape[0]
    centres = [propose_centre(network, problem, inputs, state, _next_head(summary, first_score, head_count))]
    cautions = [np.ones(problem.row_count)]
    for tier in range(len(tiers)):
        if merit >= max(goal * (1 - tiers[tier, 3] * unit), 0):
            break
        rank = int(tiers[tier, 0]) % head_count
        while len(centres) <= rank:
            head = _next_head(summary, first_score, head_count)
            centres.append(propose_centre(network, problem, inputs, state, head))
            cautions.append(np.ones(problem.row_count))
        merit = run_tier(problem, centres[rank], cautions[rank], tiers, tier, codes, merit)
    return codes, bound_db, BY_NETWORK if merit == direct_merit else BY_REPAIR


@kernel
def answer_many(
    network: Network,
    tiers: Reals,
    matrices: Complexes,
    uncertainty: Reals,
    roots: Complexes,
    p_tx_dbm: float,
    p_max_dbm: Reals,
    steering: Complexes,
    theta_deg: Reals,
    phi_deg: Reals,
    limit_dbm: Reals,
    trusted: Flags,
) -> tuple[Integers, Reals, Integers]:
    """`answer` for each row of the last six arguments."""
    count, tx_count = steering.shape
    codes, bounds_db, ways = np.empty((count, tx_count), np.int64), np.empty(count), np.empty(count, np.int64)
    for i in range(count):
        request = (p_max_dbm[i], steering[i], theta_deg[i], phi_deg[i], limit_dbm[i], trusted[i])
        found, bounds_db[i], ways[i] = answer(network, tiers, matrices, uncertainty, roots, p_tx_dbm, *request)
        for m in range(tx_count):
            codes[i, m] = found[m]
    return codes, bounds_db, ways


@kernel
def tolerance_unit(problem: Packed) -> float:
    """The share of the gain that counts as a small loss. At 4 bits it is 0.05 dB, about what rounding costs."""
    return _TOLERANCE_PER_STEP * problem.step


@kernel
def run_tier(
    problem: Packed, centre: Centre, caution: Reals, tiers: Reals, tier: int, codes: Integers, merit: float
) -> float:
    """Refine a centre and round it. If that beats `merit`, overwrite `codes`. Returns the better merit."""
    if tiers[tier, 1]:
        refine(problem, centre, caution, int(tiers[tier, 1]), 0.0)
    leaf, overloads, rotations = codes.copy(), np.zeros(problem.row_count), np.empty(_ROTATIONS)
    for k in range(_ROTATIONS):
        # Steps of the golden ratio keep the rotations of all tiers apart.
        rotations[k] = problem.step * (k + tier * 0.618 % 1) / _ROTATIONS
    leaf_merit, safe_share = round_on_lattice(problem, centre, int(tiers[tier, 2]), rotations, leaf, overloads)
    adapt_caution(caution, overloads, safe_share)
    if not leaf_merit > merit:
        return merit
    for m in range(problem.tx_count):
        codes[m] = leaf[m]
    return leaf_merit


@helper
def _merit_of_codes(problem: Packed, codes: Integers) -> float:
    x, waves = new_excitation(problem), np.empty(problem.row_count + 1, np.complex128)
    set_codes(problem, codes, x)
    radiate(problem, x, waves)
    return merit_of(problem, waves)


@helper
def _next_head(summary: Reals, first_score: int, head_count: int) -> int:
    """The head with the least cost, which is then struck out."""
    head = index_of_least(summary[first_score:], head_count)
    summary[first_score + head] = np.inf
    return head


@helper
def _dual_bound(problem: Packed, inputs: Reals, summary: Reals) -> float:
    """(‖a − Gᴴλ‖₁ + ‖λ‖₁)², which bounds |aᴴx|² for any λ. The network's raw output r gives λ = r·|r|."""
    tx_count, row_count = problem.tx_count, problem.row_count
    factors, amplitude = np.zeros(row_count + 1, np.complex128), _SINGLE_ROUNDING * tx_count
    for n in range(row_count):
        raw = complex(summary[2 * tx_count + n], summary[2 * tx_count + row_count + n])
        if problem.norms[n] < _TRUSTED_NORM:
            factors[n] = -raw.conjugate() * math.sqrt(power(raw))
            amplitude += power(raw) * (1 + _SINGLE_ROUNDING * (1 + problem.norms[n] * math.sqrt(tx_count)))
    # The network's a is the problem's, turned as a whole and scaled, so it has the same bound.
    reduced = combine(problem, factors)
    for m in range(tx_count):
        real, imag = inputs[REQUEST_INPUTS + m], inputs[REQUEST_INPUTS + tx_count + m]
        amplitude += math.sqrt(power(complex(reduced[0, m] + real, reduced[1, m] - imag)))
    return amplitude**2 * problem.scale if amplitude < np.inf else np.inf
