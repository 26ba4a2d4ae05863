"""Weights do not say how much power they stand for. These are the three things that they can mean."""

from dataclasses import replace

import numpy as np

from fdbf.codebook.reading.stored import StoredCodebook
from fdbf.support.arraytypes import Reals

WEIGHT_SCALES = {
    "total": "each beam carries the whole transmit power, however it is tapered",
    "peak": "the table's strongest weight carries one element's share of the transmit power",
    "watts": "they are in square roots of a watt",
}
RECEIVE_SCALE = "each beam passes as much as one with every element at full gain, which is the safe side"
# Weights that were written with a few digits are this far from the scale that was meant.
_ROUNDING_DB = 0.05
# The relative power of a beam whose channels are all switched off.
_SILENT = 1e-300


def scaled(stored: StoredCodebook, scale: str, can_exceed_share: bool) -> StoredCodebook:
    """The table with its gains relative to an element's share of the power, and in watts with its beams' powers.

    Measured states cannot exceed an element's share, so there each beam's strongest weight takes it.
    """
    assert stored.gains_db is not None
    if scale == "peak":
        return stored
    levels_db = _mean_db(stored.gains_db) if can_exceed_share else _mean_db(stored.gains_db.max(axis=1, keepdims=True))
    rescaled = replace(stored, gains_db=np.round(stored.gains_db - levels_db[:, None], 9))
    if scale == "total":
        return rescaled
    return replace(rescaled, p_tx_dbm=None, beam_p_tx_dbm=_powers_dbm(stored, levels_db))


def may_be_watts(stored: StoredCodebook) -> bool:
    """Whether the weights are in none of the usual relative scales: unit norm, a peak of 1, or a mean square of 1."""
    assert stored.gains_db is not None
    assert stored.peak_weight_db is not None
    means_db = _mean_db(stored.gains_db) + stored.peak_weight_db
    is_over_a_watt = _powers_dbm(stored, _mean_db(stored.gains_db)).max() > 30 + _ROUNDING_DB
    has_peak_of_1 = abs(stored.peak_weight_db) <= _ROUNDING_DB
    has_mean_square_of_1 = np.abs(means_db).max() <= _ROUNDING_DB
    return bool(is_over_a_watt and not has_peak_of_1 and not has_mean_square_of_1)


def _mean_db(gains_db: Reals) -> Reals:
    return np.asarray(10 * np.log10(np.maximum(np.mean(10 ** (gains_db / 10), axis=1), _SILENT)))


def _powers_dbm(stored: StoredCodebook, levels_db: Reals) -> Reals:
    assert stored.peak_weight_db is not None
    return np.asarray(30 + stored.peak_weight_db + levels_db + 10 * np.log10(stored.beams[0].phases.size))
