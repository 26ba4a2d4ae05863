"""Compare a measured H with an expected one: each channel's own factor, and channels that are dead or swapped.

Readings give only the product of an antenna's coupling and its channel's factor. An expected H tells them apart, as
far as it is right: the factors are those that make diag(rx)·expected·diag(tx) most like what was measured.
"""

from typing import NamedTuple

import numpy as np
from scipy.optimize import linear_sum_assignment

from fdbf.support.arraytypes import Complexes, Flags, Integers, Reals

# With more than this share of the measured H unexplained, the expected one says nothing of the channels.
_WORST_MISFIT = 0.3
_FITS = 30
_FEWEST_TO_TELL, _CLEARLY = 6, 2.5
# A channel is dead if it is this much weaker than expected, and than the median channel.
_DEAD = 10 ** (-26 / 20)


class Factors(NamedTuple):
    """Each side's factors, with a geometric mean of 1, and what they leave.

    Attributes:
        scale: the factor that all the entries share.
        misfit: the share of the measured H that is unexplained, with strong and weak entries counting about alike.
        doubts_db: (N,), the RMS error of each receive factor's gain.
    """

    tx: Complexes
    rx: Complexes
    scale: complex
    misfit: float
    doubts_db: Reals

    @property
    def are_known(self) -> bool:
        """Whether the expected H is near enough to tell."""
        return self.misfit < _WORST_MISFIT


def dead_channels(measured: Complexes, expected: Complexes) -> tuple[Flags, Flags]:
    """The transmit and the receive channels that pass next to nothing."""

    def dead(axis: int) -> Flags:
        norms, wanted = np.linalg.norm(measured, axis=axis), np.linalg.norm(expected, axis=axis)
        ratios = norms / (wanted + 1e-300)
        return np.asarray((ratios < _DEAD * np.quantile(ratios, 0.75)) & (norms < 3 * _DEAD * np.quantile(norms, 0.75)))

    return dead(0), dead(1)


def fit_factors(measured: Complexes, expected: Complexes, live_tx: Flags, live_rx: Flags) -> Factors:
    """By alternating least squares. Channels that are not live get a factor of 1."""
    H, B = (each[np.ix_(live_rx, live_tx)] for each in (measured, expected))
    weights = _weights(B)
    left, _, right = np.linalg.svd(weights * H * B.conj())
    rx, tx = left[:, 0], right[0]
    for _ in range(_FITS):
        rx = np.sum(weights * H * (B * tx).conj(), axis=1) / (np.sum(weights * np.abs(B * tx) ** 2, axis=1) + 1e-300)
        heard = B * rx[:, None]
        tx = np.sum(weights * H * heard.conj(), axis=0) / (np.sum(weights * np.abs(heard) ** 2, axis=0) + 1e-300)
    spare = 1 - (sum(H.shape) - 1) / H.size
    misfit = np.sum(weights * np.abs(H - rx[:, None] * B * tx) ** 2) / (np.sum(weights * np.abs(H) ** 2) + 1e-300)
    misfit = misfit / spare if spare > 0.2 else 1.0
    means = [np.exp(np.median(np.log(np.abs(each) + 1e-300)) + 1j * np.angle(each.sum())) for each in (tx, rx)]
    whole = [np.ones(live.size, complex) for live in (live_tx, live_rx)]
    whole[0][live_tx], whole[1][live_rx] = tx / means[0], rx / means[1]
    doubts_db = np.zeros(live_rx.size)
    doubts_db[live_rx] = 8.686 * np.sqrt(
        misfit * np.mean(weights * np.abs(B) ** 2) / (np.sum(weights * np.abs(B) ** 2, axis=1) + 1e-300)
    )
    return Factors(whole[0], whole[1], complex(means[0] * means[1]), float(misfit), doubts_db)


def find_swaps(measured: Complexes, expected: Complexes) -> list[Integers]:
    """For each side, the expected channel that each measured one is clearly most like."""
    orders: list[Integers] = [np.arange(count) for count in measured.shape[::-1]]
    live = [np.ones(order.size, bool) for order in orders]
    if min(measured.shape) < _FEWEST_TO_TELL:
        return orders
    # Swaps on one side blur those on the other, so each is judged twice.
    for side in (0, 1, 0, 1):
        factors = fit_factors(measured, expected[np.ix_(orders[1], orders[0])], *live)
        pair = (
            (measured / factors.tx, expected[:, orders[0]])
            if side
            else ((measured.T / factors.rx), expected[orders[1]].T)
        )
        orders[side] = _likest_rows(*pair)
    is_better = fit_factors(measured, expected[np.ix_(orders[1], orders[0])], *live).are_known
    return orders if is_better else [np.sort(order) for order in orders]


def _likest_rows(measured: Complexes, expected: Complexes) -> Integers:
    roots = np.sqrt(_weights(expected))
    agreements = np.abs(measured @ (roots**2 * expected).conj().T) ** 2
    norms = (np.abs(measured) ** 2 @ (roots**2).T) * np.sum(np.abs(roots * expected) ** 2, axis=1)
    # A swap must pay for itself, since neighbouring antennas have much the same row.
    costs = np.log(1.002 - agreements / (norms + 1e-300)) - np.log(_CLEARLY) * np.eye(len(measured))
    return np.asarray(linear_sum_assignment(costs)[1])


def _weights(expected: Complexes | Reals) -> Reals:
    """Errors are mostly in proportion to each entry, but an echo adds as much to the weak as to the strong."""
    powers = np.abs(expected) ** 2
    return np.asarray(1 / (powers + np.median(powers) + 1e-300))
