"""Share the work between the sides, with continuous weights.

    maximise  Σ log|aᴴx|² over all beams   subject to   every pair's and every antenna's level ≤ 1

Solving one side exactly and then the other would stall, since the first would do the whole job. Instead each limit has
a price, which both sides pay and which grows while the limit is broken. At given prices a beam maximises
log|aᴴx|² − xᴴQx over its elements' moduli, by a few steps of the alternating direction method of multipliers.
"""

from collections.abc import Callable

import numpy as np

from fdbf.joint.sides import Joint, Side
from fdbf.search.rim import rim_of
from fdbf.support.arraytypes import Complexes, Reals
from fdbf.verifier.pairs import pair_tail

_ROUNDS = 100
_INNER_STEPS = 8
# The weight, over M, that ties the free weights to those within reach.
_TIE = 1.0
_WEAKEST_BEAM = 0.2
# Each round multiplies a price by its level, within these. One that fell fast would be slow to return when needed.
_PRICE_FALL, _PRICE_CHANGE = 0.93, 2.0
# Prices start, and never fall under, a share of the one at which the worst pair would matter. They stop at the last.
_FIRST_PRICE, _LEAST_PRICE, _HIGHEST_PRICE = 1e-3, 1e-5, 30.0
# A beam's weight on its gain follows its shortfall from the cap to this power, which it aims this share above.
_CAP_POWER, _CAP_GUARD, _HEAVIEST = 3.0, 1.02, 1e3


class _Beams:
    """One side's continuous beams, and the prices that are theirs alone."""

    def __init__(self, side: Side, rounding: float) -> None:
        alphabet, own = side.own.alphabet, side.own
        self.side, self.radius = side, rim_of(alphabet).radius
        self.least_radius = float(alphabet.moduli[0].max()) if alphabet.has_depth else self.radius
        self.rounding = rounding * alphabet.step / np.sqrt(12)
        self.x = self.radius * np.exp(1j * np.angle(side.steering))
        self.reachable, self.drift = self.x.copy(), np.zeros_like(self.x)
        self.antenna_rows = own.G / own.headroom_near(self.x[0])[:, None]
        self.first_price = 1 / max(np.abs(self.x @ own.G.T).max(initial=0), 1) ** 2
        self.prices = np.full((len(self.x), len(own.G)), _FIRST_PRICE * self.first_price)
        self.weights = np.ones(len(self.x))

    def step(self, rows: Complexes, row_prices: Reals, element_prices: Reals) -> None:
        """Move each beam, given the further rows and the prices, (B, rows) and (B, M), that the other side sets."""
        a, tie = self.side.steering, _TIE / self.x.shape[1]
        rows, prices = np.vstack([self.antenna_rows, rows]), np.hstack([self.prices, row_prices])
        adjoint, inverses = rows.conj().T, np.empty((*a.shape, a.shape[1]), complex)
        for i, weight in enumerate(self.weights):
            costs = (adjoint * (prices[i] / weight)) @ rows + np.diag(element_prices[i] / weight + tie)
            inverses[i] = np.linalg.inv(costs)
        # The logarithm's slope is taken at the last beam, but not at one so weak that the step would overshoot.
        beams = np.maximum(np.sum(a.conj() * self.reachable, axis=1).real, _WEAKEST_BEAM * np.abs(a).sum(axis=1))
        for _ in range(_INNER_STEPS):
            pulls = a / (beams[:, None] + 1e-300) + tie * (self.reachable - self.drift)
            self.x = (inverses @ pulls[..., None])[..., 0]
            wanted = self.x + self.drift
            self.reachable = np.clip(np.abs(wanted), self.least_radius, self.radius) * np.exp(1j * np.angle(wanted))
            self.drift = wanted - self.reachable

    def update_prices(self) -> None:
        """Those of the antennas, and the weights that hold the cap on loss."""
        own = self.side.own
        levels = np.array([own.levels(x) for x in self.x]) if own.allowance_varies else np.abs(self.x @ own.G.T)
        levels += self.rounding * np.linalg.norm(own.G, axis=1)
        self.prices = _moved(self.prices, levels, self.first_price)
        shortfalls = _CAP_GUARD * self.side.least_objectives / (self.side.objectives(self.x) + 1e-300)
        factors = np.clip(np.minimum(shortfalls, _PRICE_CHANGE) ** _CAP_POWER, 1 / _PRICE_CHANGE, _PRICE_CHANGE)
        self.weights = np.clip(self.weights * factors, 1, _HEAVIEST)


def share_work(joint: Joint, rounding: float, on_round: Callable[[int, int], None]) -> list[Complexes]:
    """Each side's continuous excitations. They leave room for `rounding` times the error of plain rounding."""
    both, leakage = [_Beams(side, rounding) for side in joint.sides], joint.array.leakage
    stated = pair_tail(joint.array) * np.hypot(leakage.gain_error, leakage.phase_error) / np.sqrt(2)
    noises = [np.hypot(stated, beams.rounding) for beams in both]
    waves = np.abs(both[1].x @ joint.sides[0].coupling @ both[0].x.T).transpose(0, 2, 1)
    first_price = 1 / max(waves.max(), 1) ** 2 / max(waves.shape[1:])
    prices = np.full(waves.shape, _FIRST_PRICE * first_price)
    for number in range(_ROUNDS):
        for which, beams in enumerate(both):
            other, coupling = both[1 - which], beams.side.coupling
            rows = other.x @ coupling
            waves, spreads = _waves_and_spreads(beams.x, other.x, coupling, noises[which], noises[1 - which])
            allowances, slopes = _coupling_allowance(joint, both, which)
            levels = waves + spreads + allowances
            prices = _moved(prices, levels, first_price)
            # (u + v)² is at most u² / s + v² / (1 − s) for any share s, and equal to it at s = u / (u + v).
            on_waves, on_spreads = (
                prices * levels / np.maximum(part, 0.1 * levels + 1e-12) for part in (waves, spreads)
            )
            through_other = noises[1 - which] ** 2 * on_spreads @ np.abs(other.x) ** 2
            beams.step(
                np.vstack([*rows, *coupling]),
                np.hstack([*on_waves, *through_other]),
                noises[which] ** 2 * np.sum(on_spreads @ np.abs(rows) ** 2, axis=0)
                + np.sum(prices * levels * allowances, axis=(0, 2))[:, None] * slopes,
            )
            beams.update_prices()
            prices = prices.transpose(0, 2, 1)
        on_round(number + 1, _ROUNDS)
    return [beams.x for beams in both]


def _waves_and_spreads(
    x: Complexes, other: Complexes, coupling: Complexes, noise: float, other_noise: float
) -> tuple[Reals, Reals]:
    """(F, B, the other side's B): each pair's amplitude, and how far both sides' errors spread it."""
    rows, arriving = (other @ coupling).transpose(0, 2, 1), x @ coupling.transpose(0, 2, 1)
    own_part = noise**2 * np.abs(x) ** 2 @ np.abs(rows) ** 2
    return np.abs(x @ rows), np.sqrt(own_part + other_noise**2 * np.abs(arriving) ** 2 @ np.abs(other.T) ** 2)


def _coupling_allowance(joint: Joint, both: list[_Beams], which: int) -> tuple[Reals, Reals]:
    """Σ|w|·ε·‖f‖ for each pair, (B, the other side's B), and its logarithm's slope in each |x_m|², doubled, (B, M)."""
    array, (tx, rx) = joint.array, both
    emitted = np.abs(array.calibration * tx.side.own.alphabet.rims) ** 2
    errors = np.abs(array.rx_calibration * rx.side.own.alphabet.rims) * array.coupling_error
    sent, heard = np.sqrt(np.abs(tx.x) ** 2 @ emitted), np.abs(rx.x) @ errors
    if which:
        return np.outer(heard, sent) / joint.limit, errors / (heard[:, None] * (np.abs(rx.x) + 0.01) + 1e-300)
    return np.outer(sent, heard) / joint.limit, emitted / (sent[:, None] ** 2 + 1e-300)


def _moved(prices: Reals, levels: Reals, first_price: float) -> Reals:
    factors = np.clip(levels, _PRICE_FALL, _PRICE_CHANGE)
    return np.asarray(np.clip(prices * factors, _LEAST_PRICE * first_price, _HIGHEST_PRICE))
