"""LoneSTAR, by Roberts, Vishwanath and Andrews: codebooks for both sides with the least summed coupling.

minimise Σ_ij |w_jᵀH f_i|²  subject to  |f_im| ≤ 1,  Σ_i |1 − a_iᴴf_i / M|² ≤ σ²·beams

It is solved once for F against conjugate receive beams, and once for W against the rounded F.
"""

from collections.abc import Iterable

import numpy as np
from numpy.typing import ArrayLike

from fdbf.array import PhasedArray
from fdbf.baselines.classic import nearest_design, solved_by_clarabel
from fdbf.codebook.table import BeamTable
from fdbf.design import Design
from fdbf.problem.alphabet import alphabet_of
from fdbf.request import DEFAULT_BITS, DEFAULT_P_TX_DBM, MAX_POWER_DBM, Request
from fdbf.support.arraytypes import Complexes
from fdbf.support.checks import checked_number
from fdbf.verifier.both_sides import paired_requests
from fdbf.verifier.verdicts import verify_pairs

# Under this the beams are conjugate to within the convex solver's accuracy.
_LEAST_VARIANCE_DB = -80.0
# Modes of the coupling this far under the strongest, in amplitude, are far below what any rounding leaves.
_NEGLIGIBLE = 1e-6


# The released name of LoneSTAR's table, which may be over any limit.
LonestarCodebooks = BeamTable


def lonestar(
    array: PhasedArray,
    tx_directions: Iterable[tuple[float, float]],
    rx_directions: Iterable[tuple[float, float]],
    p_max_dbm: ArrayLike | None = None,
    p_combined_max_dbm: float | None = None,
    bits: int = DEFAULT_BITS,
    p_tx_dbm: float = DEFAULT_P_TX_DBM,
    *,
    variance_db: float = -22.0,
) -> BeamTable:
    """LoneSTAR's two codebooks. It needs gain control to do well, since rounding otherwise drops its amplitudes.

    Args:
        tx_directions, rx_directions: (θ, φ) pairs in degrees.
        p_max_dbm, p_combined_max_dbm: what the verifier judges the result against, or None. The method ignores both.
        variance_db: σ², the mean squared share of its amplitude that a beam may lose, in dB. More gives less coupling.
    """
    tx, rx = paired_requests(array, tx_directions, rx_directions, p_max_dbm, bits, p_tx_dbm)
    combined = MAX_POWER_DBM if p_combined_max_dbm is None else p_combined_max_dbm
    combined_dbm = checked_number("p_combined_max_dbm", combined, -MAX_POWER_DBM, MAX_POWER_DBM)
    deviation = 10 ** (checked_number("variance_db", variance_db, _LEAST_VARIANCE_DB, 0) / 20)

    start = [nearest_design(request, np.angle(request.steering), 1.0, "conjugate") for request in rx]
    tx_beams = _side_against(start, tx, deviation)
    rx_beams = _side_against(tx_beams, rx, deviation)
    return BeamTable(tx_beams=tx_beams, rx_beams=rx_beams, pairs=verify_pairs(tx_beams, rx_beams, combined_dbm))


def _side_against(others: list[Design], requests: list[Request], deviation: float) -> list[Design]:
    """One side's rounded beams, with the other side's fixed. The sum runs over all of the array's matrices."""
    array, rims = requests[0].array, alphabet_of(requests[0].states).rims
    weights = np.array([beam.excitation * beam.request.array.calibration for beam in others])
    rows = np.asarray(weights @ array.calibrated_matrices * rims, complex).reshape(-1, array.tx_count)
    x = least_coupling(rows, np.array([request.steering for request in requests]) * rims, deviation)
    strengths = np.abs(x) / (np.abs(x).max() or 1)
    return [
        nearest_design(request, phases, shares, "lonestar")
        for request, phases, shares in zip(requests, np.angle(x), strengths, strict=True)
    ]


def least_coupling(rows: Complexes, steering: Complexes, deviation: float) -> Complexes:
    """The continuous beams X, (beams, M), with the least ‖X rowsᵀ‖. Each aims at its conjugate beam's amplitude.

    The optimum is orders of magnitude under the start, so this takes an interior-point solver, as `digital` does.
    """
    import cvxpy as cp

    _, strengths, modes = np.linalg.svd(rows, full_matrices=False)
    if not strengths[0]:
        return np.asarray(np.exp(1j * np.angle(steering)))
    coupling = (strengths[:, None] / strengths[0] * modes)[strengths > _NEGLIGIBLE * strengths[0]]
    targets = np.abs(steering).sum(axis=1)
    x = cp.Variable(steering.shape, complex=True)
    shortfalls = (targets - cp.sum(cp.multiply(steering.conj(), x), axis=1)) / (np.linalg.norm(targets) or 1)
    program = cp.Problem(
        cp.Minimize(cp.norm(cp.vec(x @ coupling.T, order="C"))), [cp.abs(x) <= 1, cp.norm(shortfalls) <= deviation]
    )
    return solved_by_clarabel(program, x, "LoneSTAR's program")
