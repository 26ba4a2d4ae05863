"""Beams with what was read of them on a unit."""

from collections.abc import Sequence
from dataclasses import replace
from os import PathLike
from typing import Any

import numpy as np

from fdbf.codebook.joint import design_joint
from fdbf.codebook.table import BeamTable, NoSafePairs
from fdbf.codebook.table import NotTuned as NotTuned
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
from fdbf.verifier.verdicts import Pairs, verify_pairs


class TunedCodebook(BeamTable):
    """A `BeamTable` as `tune` and `read_again` give it, which is sure to have its unit and its readings."""

    unit: Unit
    measured_si_dbm: Reals
    with_room_dbm: Reals


def tuned_codebook(
    unit: Unit, tx_beams: list[Design], rx_beams: list[Design], limit_dbm: float | None, waves: Complexes, rooms: Reals
) -> TunedCodebook:
    """From waves that were read, (F, receive beams or antennas, transmit beams), and the room that each needs."""
    no_pairs = Pairs(si_dbm=np.empty((0, len(tx_beams))), p_max_dbm=MAX_POWER_DBM)
    table = TunedCodebook(
        tx_beams=tx_beams,
        rx_beams=rx_beams,
        pairs=no_pairs if limit_dbm is None else verify_pairs(tx_beams, rx_beams, limit_dbm),
        unit=unit,
        measured_si_dbm=_worst_dbm(np.abs(waves)),
        with_room_dbm=_worst_dbm(np.abs(waves) + rooms),
    )
    return replace(table, tx_beams=table.judged_tx_beams)


def _worst_dbm(amplitudes: Reals) -> Reals:
    """The level at the worst frequency, which is the first axis."""
    return np.asarray(20 * np.log10(amplitudes.max(axis=0) + 1e-50))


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


def closest_books(*arguments: Any, **options: Any) -> BeamTable:
    """`design_joint`, or else the beams that came nearest."""
    try:
        return design_joint(*arguments, **options)
    except NoSafePairs as error:
        return error.books
