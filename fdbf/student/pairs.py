"""A pair of beams: the receive beam is the strongest, and the transmit beam nulls what that would hear."""

import math
from typing import Any

import numpy as np

from fdbf.array import PhasedArray
from fdbf.codebook.joint import JointCodebook, NoSafePairs, design_joint
from fdbf.design import Design
from fdbf.support.arraytypes import Complexes
from fdbf.verifier.verdicts import verify_pairs

# The search aims this far under the limit, for the rounding of single precision.
_GUARD = 0.999
_ALLOWANCE_GUARD = 1.03


def pair_of(sent: Design, heard: Design, limit_dbm: float) -> JointCodebook:
    """Two beams, with the verifier's verdict on them together."""
    return JointCodebook([sent], [heard], verify_pairs([sent], [heard], limit_dbm))


def improve_pair(proposal: JointCodebook) -> JointCodebook:
    """The better of a proposal and the solver's pair, which may not be safe."""
    sent, heard = (beams[0].request for beams in (proposal.tx_beams, proposal.rx_beams))
    tx, rx = ([(each.theta_deg, each.phi_deg)] for each in (sent, heard))
    try:
        found = design_joint(sent.array, tx, rx, sent.p_max_dbm, proposal.pairs.p_max_dbm, sent.bits, sent.p_tx_dbm)
    except NoSafePairs as error:
        found = error.books
    return max(found, proposal, key=pair_merit)


def null_rows(array: PhasedArray, heard: Design, room: float) -> Complexes:
    """(F, M), the rows wᵀH that a transmit excitation must keep under 1, for a wave of at most `room`."""
    return np.asarray((heard.excitation * array.rx_calibration / (_GUARD * room)) @ array.calibrated_matrices)


def whole_room(array: PhasedArray, p_tx_dbm: float, p_combined_max_dbm: float) -> float:
    """The |wᵀH x| that reaches the limit."""
    return math.sqrt(array.tx_count * array.rx_count) * 10 ** ((p_combined_max_dbm - p_tx_dbm) / 20)


def room_left(books: JointCodebook) -> float:
    """What the stated errors would leave of the whole room, to beams like these."""
    (sent,), (heard,), limit_dbm = books.tx_beams, books.rx_beams, books.pairs.p_max_dbm
    array, p_tx_dbm = sent.request.array, sent.request.p_tx_dbm
    wave = np.abs(null_rows(array, heard, 1 / _GUARD) @ sent.excitation).max()
    taken = whole_room(array, p_tx_dbm, float(books.combined_si_dbm[0, 0])) - wave
    return float(whole_room(array, p_tx_dbm, limit_dbm) - taken * _ALLOWANCE_GUARD)


def shared_steering(alone: Design, heard: Design, lost_db: float) -> Complexes:
    """A receive steering vector, (1, N), turned to cancel its share of what the beam `alone` leaks into `heard`.

    `lost_db` is what the transmit beam pays to cancel it all. Losses grow as squares, so the cheaper side takes more.
    """
    array = alone.request.array
    parts = (array.calibrated_matrices @ alone.excitation) * heard.excitation * array.rx_calibration
    waves = parts.sum(axis=1)
    turns = np.linalg.lstsq(np.vstack([-parts.imag, parts.real]), -np.concatenate([waves.real, waves.imag]), 1e-2)[0]
    own_db = 10 / math.log(10) * float(np.mean(turns**2))
    return np.asarray(heard.request.steering * np.exp(1j * turns * lost_db / (lost_db + own_db + 1e-9)))[None]


def pair_merit(books: JointCodebook) -> tuple[bool, float]:
    """Safe pairs rank by their gain in all, and the others by how near they are."""
    (sent,), (heard,) = books.tx_beams, books.rx_beams
    return books.safe, sent.gain_db + heard.gain_db if books.safe else min(sent.margin_db, books.pairs.margin_db)


def pair_dict(books: JointCodebook) -> dict[str, Any]:
    """A pair as plain values. A receive beam has no power and no limit of its own."""
    heard = books.rx_beams[0].to_dict()
    return {
        "tx": books.tx_beams[0].to_dict(),
        "rx": {name: heard[name] for name in ("codes", "gain_codes", "phases_deg", "gain_db")},
        "combined_si_dbm": float(books.combined_si_dbm[0, 0]),
        "safe": books.safe,
    }
