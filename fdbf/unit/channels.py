"""Compare a measured H with an expected one: each channel's own factor, and channels that are dead or swapped.

Readings give only the product of an antenna's coupling and its channel's factor. An expected H tells them apart, as
far as it is right: the factors are those that make diag(rx)·expected·diag(tx) most like what was measured. They are
found by least squares, one side at a time. A channel is dead if its row or column is far weaker than expected. Two
are swapped if each one's row or column is clearly more like the other's expected one than its own.
"""

from typing import NamedTuple

import numpy as np
from scipy.optimize import linear_sum_assignment

from fdbf.support.arraytypes import Complexes, Flags, Integers, Reals

# With more than this share of the measured H unexplained, the expected one says nothing of the channels.
_WORST_MISFIT = 0.3
_FITS = 30
_FEWEST_TO_TELL = 6
# A channel is taken for another only if that one leaves this many times less unexplained.
_CLEARLY = 2.5
# A channel is dead if it is this much weaker than expected, beside the other channels.
_DEAD = 10 ** (-26 / 20)
_MOST_ECHOES = 3
_ECHO_FITS = 8


class Factors(NamedTuple):
    """Each side's factors, with a median gain of 1, and what they leave.

    Attributes:
        scale: the factor that all the entries share.
        misfit: the share of the measured H that is unexplained, with strong and weak entries counting about alike.
        error_rms_db: (N,), the RMS error of each receive factor's gain.
    """

    tx: Complexes
    rx: Complexes
    scale: complex
    misfit: float
    error_rms_db: Reals

    @property
    def are_known(self) -> bool:
        """Whether the expected H is near enough to tell."""
        return self.misfit < _WORST_MISFIT


def dead_channels(measured: Complexes, expected: Complexes) -> tuple[Flags, Flags]:
    """The transmit and the receive channels that pass next to nothing."""

    def dead(axis: int) -> Flags:
        norms = np.linalg.norm(measured, axis=axis)
        ratios = norms / (np.linalg.norm(expected, axis=axis) + 1e-300)
        is_weaker_than_expected = ratios < _DEAD * np.quantile(ratios, 0.75)
        is_weaker_than_others = norms < 3 * _DEAD * np.quantile(norms, 0.75)
        return np.asarray(is_weaker_than_expected & is_weaker_than_others)

    return dead(0), dead(1)


def fit_factors(measured: Complexes, expected: Complexes, live_tx: Flags, live_rx: Flags) -> Factors:
    """By alternating least squares. Channels that are not live get a factor of 1."""
    live = np.ix_(live_rx, live_tx)
    H = measured[live]
    B = expected[live]
    weights = _weights(B)
    _, _, right = np.linalg.svd(weights * H * B.conj())
    tx = right[0]
    for _ in range(_FITS):
        rx = _best_factors(H, B * tx, weights, axis=1)
        tx = _best_factors(H, B * rx[:, None], weights, axis=0)

    unexplained = np.sum(weights * np.abs(H - rx[:, None] * B * tx) ** 2) / (np.sum(weights * np.abs(H) ** 2) + 1e-300)
    # The factors would explain some of any H. With few entries to spare, a good fit says nothing.
    spare_share = 1 - (sum(H.shape) - 1) / H.size
    misfit = unexplained / spare_share if spare_share > 0.2 else 1.0

    tx_typical = _typical(tx)
    rx_typical = _typical(rx)
    all_tx = np.ones(live_tx.size, complex)
    all_tx[live_tx] = tx / tx_typical
    all_rx = np.ones(live_rx.size, complex)
    all_rx[live_rx] = rx / rx_typical
    information = weights * np.abs(B) ** 2
    error_rms_db = np.zeros(live_rx.size)
    error_rms_db[live_rx] = 8.686 * np.sqrt(misfit * information.mean() / (information.sum(axis=1) + 1e-300))
    return Factors(
        tx=all_tx, rx=all_rx, scale=complex(tx_typical * rx_typical), misfit=float(misfit), error_rms_db=error_rms_db
    )


def without_echoes(measured: Complexes, expected: Complexes, live_tx: Flags, live_rx: Flags) -> Complexes:
    """The measured H less the echoes that have come since the expected one, so that they do not pass for the channels.

    An echo from afar adds as much to every entry, with one phase for each row and one for each column. No change of a
    channel's gain looks like that.
    """
    is_live = np.outer(live_rx, live_tx)
    weights = _weights(expected) * is_live
    factors = fit_factors(measured, expected, live_tx, live_rx)
    for _ in range(_MOST_ECHOES):
        trial = factors
        for _ in range(_ECHO_FITS):
            rest = weights * (measured - trial.scale * np.outer(trial.rx, trial.tx) * expected)
            tx_phasors = np.exp(1j * np.angle(np.linalg.svd(rest)[2][0]))
            rx_phasors = np.exp(1j * np.angle(rest @ tx_phasors.conj()))
            shape = np.outer(rx_phasors, tx_phasors)
            echo = shape * np.sum(rest * shape.conj()) / weights.sum()
            trial = fit_factors(measured - echo, expected, live_tx, live_rx)
        # Its phases alone would explain this share of any noise.
        by_chance = 2 * (live_tx.sum() + live_rx.sum()) / is_live.sum()
        if trial.misfit > (1 - by_chance) * factors.misfit:
            break
        measured = measured - echo
        factors = trial
    return measured


def _best_factors(measured: Complexes, expected: Complexes, weights: Reals, axis: int) -> Complexes:
    """The factor for each row (axis 1) or column (axis 0) of `expected` that brings it nearest to `measured`."""
    agreements = np.sum(weights * measured * expected.conj(), axis=axis)
    powers = np.sum(weights * np.abs(expected) ** 2, axis=axis)
    return np.asarray(agreements / (powers + 1e-300))


def _typical(factors: Complexes) -> np.complex128:
    """With the median gain, and the phase of the sum."""
    log_gain = np.median(np.log(np.abs(factors) + 1e-300))
    return np.complex128(np.exp(log_gain + 1j * np.angle(factors.sum())))


def find_swaps(measured: Complexes, expected: Complexes) -> list[Integers]:
    """For each side, the expected channel that each measured one is clearly most like."""
    rx_count, tx_count = measured.shape
    unswapped: list[Integers] = [np.arange(tx_count), np.arange(rx_count)]
    if min(measured.shape) < _FEWEST_TO_TELL:
        return unswapped

    def factors_for(tx_order: Integers, rx_order: Integers) -> Factors:
        reordered = expected[np.ix_(rx_order, tx_order)]
        return fit_factors(measured, reordered, np.ones(tx_count, bool), np.ones(rx_count, bool))

    tx_order, rx_order = unswapped
    # Swaps on one side blur those on the other, so each is judged twice.
    for _ in range(2):
        tx_order = _likest_rows(measured.T / factors_for(tx_order, rx_order).rx, expected[rx_order].T)
        rx_order = _likest_rows(measured / factors_for(tx_order, rx_order).tx, expected[:, tx_order])
    return [tx_order, rx_order] if factors_for(tx_order, rx_order).are_known else unswapped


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
