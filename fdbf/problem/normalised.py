"""The normalised problem, which is all that a solver sees."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import scipy

from fdbf.physics.leakage import Leakage, measure_levels
from fdbf.problem.alphabet import Alphabet, alphabet_of
from fdbf.request import Request
from fdbf.support.arraytypes import Complexes, Flags, Integers, Reals
from fdbf.support.checks import frozen
from fdbf.support.compiled import exact_kernel

# Where the stated errors alone use up a limit, this share of the limit stands in for the headroom. That
# keeps G finite and only relaxes the problem, so bounds stay valid and the verifier has the last word.
_LEAST_HEADROOM = 1e-6
# A search is left this share of a limit however much the errors of its last design took, since the next may differ.
_LEAST_SEARCHED_HEADROOM = 0.03


@exact_kernel
def headroom(p_max_dbm: Reals, p_tx_dbm: float, tx_count: int, leakage_uncertainty: Reals) -> Reals:
    """The largest safe |H_n x| for unit-modulus x, (N,): sqrt(M·P_max / P_t) less the worst coupling error."""
    amplitudes = np.empty(p_max_dbm.size)
    for n in range(p_max_dbm.size):
        limit = math.sqrt(tx_count) * math.exp((p_max_dbm[n] - p_tx_dbm) * (math.log(10) / 20))
        amplitudes[n] = max(limit - leakage_uncertainty[n], _LEAST_HEADROOM * limit)
    return amplitudes


@dataclass(frozen=True, eq=False)
class Problem:
    """Maximise |aᴴx|², with each x_m a state of the alphabet, subject to |g_n x| ≤ 1 for each row g_n of G.

    Stated errors add an allowance to each |g_n x| that may depend on x. G then leaves room for the least allowance
    that any design needs, so that its bounds hold, and `leakage` judges a design in full.

    Attributes:
        G: (F·N, M), the coupling in units of each antenna's limit.
        a: (M,), the steering vector.
        leakage: the same rows as one matrix, with a limit of 1 and no room taken out. None if no error was stated.
    """

    G: Complexes
    a: Complexes
    alphabet: Alphabet
    leakage: Leakage | None = None

    @staticmethod
    def of(request: Request) -> Problem:
        """Fold the power, the limits, the calibration and the stated errors into G and a."""
        array, alphabet = request.array, alphabet_of(request.states)
        limits = headroom(request.p_max_dbm, request.p_tx_dbm, array.tx_count, frozen(np.zeros(array.rx_count)))
        G = (array.calibrated_matrices * alphabet.rims / limits[:, None]).reshape(-1, array.tx_count)
        problem = Problem(G, request.steering * alphabet.rims, alphabet)
        if not array.has_random_errors and not array.coupling_error.any():
            return problem
        leakage = array.leakage._replace(
            matrices=G[None],
            uncertainty=np.tile(array.leakage_uncertainty / limits, len(array.matrices)),
            drive_shares=array.leakage.drive_shares * alphabet.rims**2,
            tails=array.leakage.tails.reshape(1, -1),
        )
        return problem.with_leakage(leakage)

    def with_leakage(self, leakage: Leakage) -> Problem:
        """The problem whose G follows from a record of one matrix."""
        matrices, uncertainty, shares, gain_error, phase_error, tails = leakage
        arrays = [frozen(np.ascontiguousarray(values)) for values in (matrices, uncertainty, shares, tails)]
        whole = replace(self, leakage=Leakage(arrays[0], arrays[1], arrays[2], gain_error, phase_error, arrays[3]))
        return replace(whole, G=matrices[0] / np.maximum(1 - whole.least_allowance, _LEAST_HEADROOM)[:, None])

    @property
    def phase_count(self) -> int:
        """K, for ideal phases."""
        return self.alphabet.turns

    @cached_property
    def least_allowance(self) -> Reals:
        """(F·N,), the share of each limit that the errors take from every design. Above 1, none is safe."""
        if (leakage := self.leakage) is None:
            return np.zeros(len(self.G))
        weakest = np.broadcast_to(self.alphabet.moduli[0] ** 2, self.a.shape)
        # A wave is at least as long as its radial part, which is Gaussian. The factor covers the verifier's integral.
        quantiles = scipy.special.ndtri(np.exp(-(leakage.tails[0] ** 2) / 2))
        deviations = -0.99 * quantiles * min(leakage.gain_error, leakage.phase_error)
        random = deviations * np.sqrt(np.abs(leakage.matrices[0]) ** 2 @ weakest)
        return np.asarray(random + leakage.uncertainty * math.sqrt(leakage.drive_shares @ weakest))

    @cached_property
    def allowance_varies(self) -> bool:
        """Whether some designs need more room than G leaves."""
        if (leakage := self.leakage) is None:
            return False
        return leakage.gain_error > 0 or leakage.phase_error > 0 or not np.allclose(*self.alphabet.moduli, 1e-12, 0)

    def objective(self, codes: Integers) -> float:
        """|aᴴx|²."""
        return float(abs(np.vdot(self.a, self.alphabet.excitation(codes))) ** 2)

    def loads(self, codes: Integers) -> Reals:
        """The SI of each row, allowance included, as a share of its limit."""
        return self.levels(self.alphabet.excitation(codes)) ** 2

    def levels(self, x: Complexes) -> Reals:
        """The square roots of the loads, for any excitation."""
        if self.leakage is None:
            return np.abs(self.G @ x)
        measure_levels(self.leakage, x, levels := np.empty(len(self.G)))
        return levels

    def headroom_near(self, x: Complexes) -> Reals:
        """(F·N,), the largest safe |g_n x| for designs whose allowance is like that of x."""
        if self.leakage is None or not self.allowance_varies:
            return np.ones(len(self.G))
        room = np.maximum(1 - self.levels(x) + np.abs(self.leakage.matrices[0] @ x), _LEAST_SEARCHED_HEADROOM)
        return np.asarray(room / np.maximum(1 - self.least_allowance, _LEAST_HEADROOM))

    def spreads_near(self, x: Complexes) -> Reals:
        """κ, (F·N, M), such that sqrt(Σ_m κ_nm·|x_m|²) is row n's allowance at x and follows it nearby."""
        leakage = self.leakage
        assert leakage is not None
        deviations = leakage.tails[0] ** 2 * (leakage.gain_error**2 + leakage.phase_error**2) / 2
        spreads = deviations[:, None] * np.abs(leakage.matrices[0]) ** 2
        spreads += np.outer(leakage.uncertainty**2, leakage.drive_shares)
        allowances = self.levels(x) - np.abs(leakage.matrices[0] @ x)
        return np.asarray(spreads * (allowances**2 / (spreads @ np.abs(x) ** 2 + 1e-30))[:, None])

    def scaled(self, factors: Reals | float) -> Problem:
        """The problem with each row's level multiplied by its factor, as a change of power or of limit does."""
        column = np.reshape(factors, (-1, 1))
        if (leakage := self.leakage) is None:
            return replace(self, G=self.G * column)
        return self.with_leakage(
            leakage._replace(matrices=leakage.matrices * column, uncertainty=leakage.uncertainty * factors)
        )

    def part(self, rows: Flags, elements: Flags) -> Problem:
        """Some of the rows, for some of the elements. The others must emit nothing."""
        kept = Problem(self.G[np.ix_(rows, elements)], self.a[elements], self.alphabet.of_elements(elements))
        if (leakage := self.leakage) is None:
            return kept
        matrices, uncertainty, shares = (
            leakage.matrices[:, rows],
            leakage.uncertainty[rows],
            leakage.drive_shares[elements],
        )
        errors = leakage.gain_error, leakage.phase_error
        return kept.with_leakage(
            Leakage(matrices[:, :, elements], uncertainty, shares, *errors, leakage.tails[:, rows])
        )

    def gain_db(self, objective: float) -> float:
        """The gain that a value of |aᴴx|², or a bound on it, stands for."""
        return float(10 * np.log10(objective / self.a.size)) if objective > 0 else -np.inf
