"""The semidefinite relaxation, solved by a primal-dual interior-point method.

    primal: maximise aᴴFa    subject to F ⪰ 0, diag F = 1, g_n F g_nᴴ + slack_n = 1, slack ≥ 0
    dual:   minimise Σν + Σμ subject to Z = diag ν + Gᴴ diag(μ) G − aaᴴ ⪰ 0, μ ≥ 0

Every constraint has rank one, so with B = [I; G] the Newton system is Re((B F Bᴴ) ∘ (B Z⁻¹ Bᴴ)ᵀ), of size
M + N. That is why this is far faster than a general conic solver.
"""

import math
import time
from dataclasses import dataclass, replace

import numpy as np
import scipy

from fdbf.support.arraytypes import Complexes, Flags, Reals

_MAX_ITERATIONS = 50
# A step stops this far short of the cone's boundary, which keeps the next Newton system well conditioned.
_STEP_SHARE = 0.9
_STEP_SHRINK = 0.8
_SHORTEST_STEP = 1e-4
# A row left out may be this overloaded, since adding it would hardly move the bound. Otherwise the solve is
# repeated, at most this many times, with every row that came near its limit.
_TOLERATED_LOAD = 1.02
_HOT_ROUNDS = 3
_NEARLY_HOT_LOAD = 0.7


@dataclass(frozen=True, eq=False)
class Relaxation:
    """A dual solution, which bounds |aᴴx|², and the primal matrix that came with it.

    Attributes:
        element_prices: ν, (M,).
        prices: μ, (N,), not negative.
        bound: no x of unit modulus with all |g_n x| ≤ 1 has a larger |aᴴx|². If negative, there is no such x.
        covariance: F, (M, M).
    """

    element_prices: Reals
    prices: Reals
    bound: float
    covariance: Complexes


def _dual_matrix(G: Complexes, a: Complexes, element_prices: Reals, prices: Reals) -> Complexes:
    """Z = diag ν + Gᴴ diag(μ) G − aaᴴ."""
    return _adjoint(G, np.concatenate([element_prices, prices])) - np.outer(a, a.conj())


def _rounding_allowance(G: Complexes, a: Complexes, element_prices: Reals, prices: Reals) -> float:
    """A generous bound on the floating-point error in xᴴZx, from forming Z and from finding its least eigenvalue."""
    terms = np.abs(element_prices).sum() + prices @ (1 + np.abs(G).sum(axis=1) ** 2) + np.abs(a).sum() ** 2
    return float(16 * (a.size + len(G)) * np.finfo(float).eps * terms)


def relax(G: Complexes, a: Complexes, tolerance: float = 1e-4, deadline: float = math.inf) -> Relaxation:
    """Solve to a relative duality gap of `tolerance`. The bound is valid however early the solve stops."""
    tx_count, row_count = a.size, len(G)
    scale = np.vdot(a, a).real or 1.0
    unit_a = a / np.sqrt(scale)
    row_powers = np.sum(np.abs(G) ** 2, axis=1)
    F: Complexes = np.eye(tx_count, dtype=complex)
    slack: Reals = np.ones(row_count)
    duals = np.concatenate([np.full(tx_count, 1.5), 1 / (1 + row_powers)])
    for _ in range(_MAX_ITERATIONS):
        value = np.vdot(unit_a, F @ unit_a).real
        residual = np.abs(_apply(G, F) + np.concatenate([np.zeros(tx_count), slack]) - 1).max()
        converged = max(abs(duals.sum() - value) / max(value, 1e-6), residual) < tolerance
        if converged or duals.sum() < 0 or time.monotonic() > deadline:
            break
        try:
            F, slack, duals = _newton_step(G, unit_a, F, slack, duals)
        except np.linalg.LinAlgError:
            break
    element_prices, prices = scale * duals[:tx_count], scale * duals[tx_count:]
    lowest = np.linalg.eigvalsh(_dual_matrix(G, a, element_prices, prices))[0]
    element_prices = element_prices - min(lowest, 0)
    bound = element_prices.sum() + prices.sum() + _rounding_allowance(G, a, element_prices, prices)
    return Relaxation(element_prices, prices, float(bound), F)


def relax_hot_rows(G: Complexes, a: Complexes, hot: Flags, deadline: float = math.inf) -> Relaxation:
    """`relax` on the rows marked hot, adding any others that the solution overloads. Those left out cost nothing."""
    hot = hot.copy()
    for _ in range(_HOT_ROUNDS):
        solved = relax(G[hot], a, deadline=deadline)
        prices = np.zeros(len(G))
        prices[hot] = solved.prices
        loads = np.where(hot, 0, _apply(G, solved.covariance)[a.size :])
        if solved.bound < 0 or loads.max(initial=0) <= _TOLERATED_LOAD:
            break
        hottest = np.argsort(-loads, kind="stable")[: a.size]
        hot[hottest[loads[hottest] > _NEARLY_HOT_LOAD]] = True
    return replace(solved, prices=prices)


def _newton_step(
    G: Complexes, a: Complexes, F: Complexes, slack: Reals, duals: Reals
) -> tuple[Complexes, Reals, Reals]:
    """One Mehrotra predictor-corrector step along the HKM direction. The dual stays feasible throughout."""
    tx_count = a.size
    prices = duals[tx_count:]
    Z = _dual_matrix(G, a, duals[:tx_count], prices)
    root_inverse = scipy.linalg.lapack.ztrtri(_cholesky(Z), lower=True)[0]
    Z_inverse = root_inverse.conj().T @ root_inverse
    schur = (_sandwich(G, F) * _sandwich(G, Z_inverse).conj()).real
    schur[tx_count:, tx_count:] += np.diag(slack / prices)
    schur_root = _cholesky(schur)

    def direction(F_target: Complexes, slack_target: Reals) -> tuple[Complexes, Reals, Complexes, Reals]:
        right_side = _apply(G, F_target) - 1
        right_side[tx_count:] += slack_target
        d_duals = scipy.linalg.lapack.dpotrs(schur_root, right_side, lower=True)[0]
        d_Z = _adjoint(G, d_duals)
        d_F = F_target - F - F @ d_Z @ Z_inverse
        return (d_F + d_F.conj().T) / 2, slack_target - slack * (1 + d_duals[tx_count:] / prices), d_Z, d_duals

    d_F, d_slack, d_Z, d_duals = direction(np.zeros_like(F), np.zeros_like(slack))
    d_prices = d_duals[tx_count:]
    primal, dual = _step_length(F, d_F, slack, d_slack), _step_length(Z, d_Z, prices, d_prices)
    gap = np.vdot(F, Z).real + slack @ prices
    predicted = np.vdot(F + primal * d_F, Z + dual * d_Z).real + (slack + primal * d_slack) @ (prices + dual * d_prices)
    centre = np.clip(predicted / gap, 0.1, 1) ** 2 * gap / duals.size

    targets = centre * Z_inverse - d_F @ d_Z @ Z_inverse, (centre - d_slack * d_prices) / prices
    d_F, d_slack, d_Z, d_duals = direction(*targets)
    primal, dual = _step_length(F, d_F, slack, d_slack), _step_length(Z, d_Z, prices, d_duals[tx_count:])
    return F + primal * d_F, slack + primal * d_slack, duals + dual * d_duals


def _apply(G: Complexes, F: Complexes) -> Reals:
    """Re diag(B F Bᴴ)."""
    return np.concatenate([F.diagonal().real, np.einsum("nm,nm->n", G @ F, G.conj()).real])


def _adjoint(G: Complexes, duals: Reals) -> Complexes:
    """Bᴴ diag(duals) B."""
    tx_count = G.shape[1]
    result = (G.conj().T * duals[tx_count:]) @ G
    result.flat[:: tx_count + 1] += duals[:tx_count]
    return result


def _sandwich(G: Complexes, F: Complexes) -> Complexes:
    """B F Bᴴ."""
    left = np.concatenate([F, G @ F])
    return np.concatenate([left, left @ G.conj().T], axis=1)


def _cholesky(matrix: np.ndarray) -> np.ndarray:
    lapack = scipy.linalg.lapack
    root, failed = (lapack.zpotrf if np.iscomplexobj(matrix) else lapack.dpotrf)(matrix, lower=True)
    if failed or not np.isfinite(root[-1, -1]):
        raise np.linalg.LinAlgError("not positive definite")
    return root


def _step_length(matrix: Complexes, d_matrix: Complexes, vector: Reals, d_vector: Reals) -> float:
    """A long step, at most 1, that keeps the matrix definite and the vector positive.

    Trial factorisations cost a fraction of the eigenvalue that would give the longest step.
    """
    step = 1 / max(_STEP_SHARE, np.max(-d_vector / vector, initial=0))
    while scipy.linalg.lapack.zpotrf(matrix + step * d_matrix, lower=True, clean=False)[1]:
        step *= _STEP_SHRINK
        if step < _SHORTEST_STEP:
            raise np.linalg.LinAlgError("stalled")
    return _STEP_SHARE * step
