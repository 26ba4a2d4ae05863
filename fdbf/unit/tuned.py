"""Beams with what was read of them on a unit."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from os import PathLike
from typing import Any

import numpy as np

from fdbf.codebook.beams import Codebook, Readings
from fdbf.codebook.joint import JointCodebook, NoSafePairs, design_joint
from fdbf.design import Design
from fdbf.errors import InputError, NoSafeDesign
from fdbf.request import MAX_POWER_DBM
from fdbf.solver.blas import single_threaded_blas
from fdbf.solver.solve import solve
from fdbf.support.arraytypes import Complexes, Reals
from fdbf.unit.beams import BeamReader, on_array
from fdbf.unit.log import ReadingLog
from fdbf.unit.record import Unit
from fdbf.unit.session import Progress, Read
from fdbf.verifier.verdicts import Pairs, as_read, verify_pairs


@dataclass(frozen=True, eq=False)
class TunedCodebook(JointCodebook):
    """A `JointCodebook` that was read on a unit. For a transmit table alone, `rx_beams` is empty.

    `pairs` and `combined_si_dbm` are the model's word, with room for its errors, and may be over the limit.

    Attributes:
        unit: the one that it was read on. It is a refreshed one if that had drifted.
        measured_si_dbm: (receive beams, transmit beams), the last readings of these codes, at the worst frequency.
            For a transmit table alone the rows are the antennas, and each beam's `si_dbm` is its readings with room.
        with_room_dbm: the same, with room for their noise.
        reading_count: how many readings it took.
    """

    unit: Unit = field(repr=False)
    measured_si_dbm: Reals = field(repr=False)
    with_room_dbm: Reals = field(repr=False)
    reading_count: int = 0

    @property
    def reading_margin_db(self) -> float:
        """How far the worst reading is under its limit, after the room for its noise."""
        return float(self._margins_db.min())

    @property
    def tx_is_safe(self) -> bool:
        """Whether every antenna is under its limit: by the verifier, or for a transmit table alone by readings."""
        return all(beam.safe for beam in self.tx_beams)

    @property
    def safe(self) -> bool:
        """Whether the antennas are safe, and the readings show every pair to be."""
        return self.tx_is_safe and self.reading_margin_db >= 0

    @property
    def tx(self) -> Codebook:
        """The transmit table, with its readings."""
        limit = self.pairs.p_max_dbm if self.rx_beams else None
        readings = Readings(
            self.measured_si_dbm.T,
            self._margins_db.min(axis=0),
            Readings.digest_of(self.tx_beams, self.rx_beams, limit),
        )
        return Codebook(self.tx_beams, [], p_combined_max_dbm=limit, readings=readings)

    def refusal(self) -> "NotTuned":
        """The error that gives the level that was read."""
        return NotTuned(self)

    @property
    def _margins_db(self) -> Reals:
        limits = self.pairs.p_max_dbm if self.rx_beams else self.tx_beams[0].request.p_max_dbm[:, None]
        return np.asarray(limits - self.with_room_dbm)


class NotTuned(NoSafePairs):
    """The readings did not get under the limit. `books` are the best codes that were read, and are not safe."""

    books: TunedCodebook

    def _message(self) -> str:
        return (
            f"The readings did not get under the limit. The best codes read {self.read_dbm:.2f} dBm at the worst "
            f"{'pair' if self.books.rx_beams else 'antenna'}, which with room for noise is "
            f"{-self.books.reading_margin_db:.2f} dB over. Raise the limit, lower the transmit power to about "
            f"{self.safe_p_tx_dbm:.2f} dBm, or measure the unit with less noise."
        )

    @property
    def read_dbm(self) -> float:
        """The highest level that was read of the best codes."""
        return float(self.books.measured_si_dbm.max())

    @property
    def lowest_combined_dbm(self) -> float:
        """The highest level that was read after the combiner, or NaN for a transmit table alone."""
        return self.read_dbm if self.books.rx_beams else float("nan")

    @property
    def safe_p_tx_dbm(self) -> float:
        """The power at which they would be under the limit if the unit were linear. It has not been read."""
        margin_db = min(self.closest.margin_db, self.books.reading_margin_db)
        return float(np.floor(100 * (self.closest.request.p_tx_dbm + margin_db) - 1e-6) / 100)

    def to_dict(self) -> dict[str, Any]:
        """The error as plain values."""
        return super().to_dict() | {
            "read_dbm": self.read_dbm,
            "lowest_combined_dbm": self.read_dbm if self.books.rx_beams else None,
        }


def tuned_codebook(
    unit: Unit, tx_beams: list[Design], rx_beams: list[Design], limit_dbm: float | None, waves: Complexes, rooms: Reals
) -> TunedCodebook:
    """From waves that were read, (F, receive beams or antennas, transmit beams), and the room that each needs."""
    read_dbm, with_room_dbm = (
        20 * np.log10(each.max(axis=0) + 1e-50) for each in (np.abs(waves), np.abs(waves) + rooms)
    )
    if limit_dbm is None:
        beams = [as_read(beam, levels) for beam, levels in zip(tx_beams, with_room_dbm.T, strict=True)]
        return TunedCodebook(beams, [], Pairs(np.empty((0, len(beams))), MAX_POWER_DBM), unit, read_dbm, with_room_dbm)
    return TunedCodebook(tx_beams, rx_beams, verify_pairs(tx_beams, rx_beams, limit_dbm), unit, read_dbm, with_room_dbm)


def read_again(
    unit: Unit,
    read: Read | None,
    tx_beams: Sequence[Design],
    rx_beams: Sequence[Design] = (),
    p_combined_max_dbm: float | None = None,
    *,
    seed: int = 0,
    log: ReadingLog | str | PathLike[str] | None = None,
    on_progress: Progress = lambda stage, done, total: None,
) -> TunedCodebook:
    """Read beams on the unit as it is now, and change nothing: every pair, or with no receive beams every antenna.

    A beam that the verifier does not pass is read at a power at which it does, and scaled up.
    """
    if not tx_beams or not all(beam.codes.size for beam in (*tx_beams, *rx_beams)):
        raise InputError("Only beams whose every element is at one of its states can be read on a bench.")
    if bool(rx_beams) != (p_combined_max_dbm is not None):
        raise InputError("rx_beams and p_combined_max_dbm go together.")
    request = max((beam.request for beam in tx_beams), key=lambda each: each.p_tx_dbm)
    if request.p_max_dbm.min() >= MAX_POWER_DBM:
        raise InputError("Reading a table drives the unit, so the antennas need a limit. Give p_max_dbm.")
    with single_threaded_blas():
        reader = BeamReader(unit, read, request, seed, log, on_progress)
        array = reader.unit.array
        sent, heard = (
            [on_array(beam, array) for beam in tx_beams],
            [on_array(beam, array.receive_side) for beam in rx_beams],
        )
        if p_combined_max_dbm is None:
            waves, rooms = reader.antennas(sent)
        else:
            every, numbers = (
                np.argwhere(np.ones((len(heard), len(sent)))),
                np.array([beam.state_numbers for beam in heard]),
            )
            readings, room = reader.pairs(sent, numbers, every, p_combined_max_dbm)
            waves = readings.T.reshape(-1, len(heard), len(sent))
            rooms = np.full(waves.shape, room)
    books = tuned_codebook(reader.unit, sent, heard, p_combined_max_dbm, waves, rooms)
    return replace(books, reading_count=reader.session.count)


def untuned_dbm(books: TunedCodebook) -> Reals:
    """What the unit's model says of beams designed from the belief alone. They are never read, since they may hurt."""
    believed, exact = books.unit.believed, books.unit.exact
    sent, heard = (
        [(beam.request.theta_deg, beam.request.phi_deg) for beam in beams] for beams in (books.tx_beams, books.rx_beams)
    )
    asked = books.tx_beams[0].request
    if not heard:
        beams = [closest_design(believed, *angles, asked.p_max_dbm, p_tx_dbm=asked.p_tx_dbm) for angles in sent]
        return np.array([on_array(beam, exact).si_dbm for beam in beams]).T
    plain = closest_books(believed, sent, heard, asked.p_max_dbm, books.pairs.p_max_dbm, p_tx_dbm=asked.p_tx_dbm)
    sides = ((plain.tx_beams, exact), (plain.rx_beams, exact.receive_side))
    tx_beams, rx_beams = ([on_array(beam, side) for beam in beams] for beams, side in sides)
    return verify_pairs(tx_beams, rx_beams, books.pairs.p_max_dbm).si_dbm


def closest_design(*arguments: Any, **options: Any) -> Design:
    """`solve`, or else the design that came nearest."""
    try:
        return solve(*arguments, **options)
    except NoSafeDesign as error:
        return error.closest


def closest_books(*arguments: Any, **options: Any) -> JointCodebook:
    """`design_joint`, or else the beams that came nearest."""
    try:
        return design_joint(*arguments, **options)
    except NoSafePairs as error:
        return error.books
