"""Write a codebook to a file, once it is certain that the file and the chip can hold it exactly."""

import os
from os import PathLike
from pathlib import Path
from typing import Any, NamedTuple

from numpy.typing import ArrayLike

from fdbf.array import PhasedArray
from fdbf.codebook.beams import Codebook
from fdbf.codebook.chips import BBOX, chip_named
from fdbf.codebook.code_meaning import CodeMeaning
from fdbf.codebook.record import ChipMap, record_of
from fdbf.codebook.table import BeamTable
from fdbf.codebook.writing.layouts import LAYOUTS, as_channel_list
from fdbf.errors import InputError
from fdbf.readers.text.account import check_all_were_heard
from fdbf.request import checked_bits, states_of
from fdbf.support.input_errors import on_receive_side
from fdbf.support.storage import atomic_write


class Target(NamedTuple):
    """A file, and the form that a codebook takes in it. Build it with `Target.checked`, before any beam is designed."""

    path: Path
    chip_map: ChipMap | None
    phase_sign: int
    by_channel: bool

    @staticmethod
    def checked(
        path: str | PathLike[str],
        array: PhasedArray,
        bits: int,
        beam_count: int,
        *,
        chip: str | None = None,
        reverse_phase: bool = False,
        by_channel: bool = False,
        chip_gains: ArrayLike | None = None,
        wiring: ArrayLike | None = None,
        side: str = "transmit",
    ) -> "Target":
        """Refuse a file type or a chip that cannot hold the table. The options are `write_codebook`'s."""
        file = Path(path)
        states = states_of(array, bits)
        if file.suffix.lower() not in LAYOUTS:
            raise InputError(f"A codebook's file name must end in one of {', '.join(LAYOUTS)}, not '{file.name}'.")
        if reverse_phase and CodeMeaning.of(states).is_measured:
            raise InputError(
                "reverse_phase is for ideal phases. Measured states already say which way each code turns the phase, "
                "and negating their codes would select other states."
            )
        form = None if chip is None else chip_named(chip)
        by_channel = by_channel or form is BBOX
        if by_channel and file.suffix.lower() != ".csv":
            raise InputError(f"A table with one row for each beam and channel is a .csv file, not '{file.name}'.")
        chip_map = None
        if form:
            form.check_gains_are_known(states)
            chip_map = ChipMap.checked(form, states, array.tx_ports, chip_gains, wiring, side)
            form.check_room(beam_count)
            form.warn(array, states)
        elif chip_gains is not None or wiring is not None:
            raise InputError("chip_gains and wiring describe a chip, so they need chip too.")
        return Target(path=file, chip_map=chip_map, phase_sign=-1 if reverse_phase else 1, by_channel=by_channel)

    def write(self, codebook: Codebook) -> None:
        """Write a codebook for the array that this was checked with, atomically."""
        data = self.laid_out(codebook)
        with atomic_write(self.path) as file:
            file.write(data)

    def laid_out(self, codebook: Codebook) -> bytes:
        """What `write` puts in the file."""
        check_all_were_heard()
        if not codebook.beams:
            raise codebook.failures[0]
        layout = as_channel_list if self.by_channel else LAYOUTS[self.path.suffix.lower()]
        return layout(record_of(codebook, self.chip_map, self.phase_sign, self.by_channel), self.path.stem)


class Targets(NamedTuple):
    """The two files of a `BeamTable`. Build it with `Targets.checked`, before any beam is designed."""

    tx: Target
    rx: Target

    @staticmethod
    def checked(
        path: str | PathLike[str],
        array: PhasedArray,
        bits: int,
        beam_counts: tuple[int, int],
        *,
        rx_path: str | PathLike[str] | None = None,
        rx_reverse_phase: bool | None = None,
        rx_chip_gains: ArrayLike | None = None,
        rx_wiring: ArrayLike | None = None,
        **form: Any,
    ) -> "Targets":
        """`Target.checked` for the transmit and the receive beams. The options are `write_codebook`'s."""
        tx = Target.checked(path, array, bits, beam_counts[0], **form)
        rx_side = array.receive_side
        rx_form: dict[str, Any] = form | {"wiring": rx_wiring, "side": "receive"}
        if rx_reverse_phase is not None:
            rx_form["reverse_phase"] = rx_reverse_phase
        if rx_chip_gains is not None:
            rx_form["chip_gains"] = rx_chip_gains
        rx_bits = checked_bits(rx_side, None if rx_side.states else bits)
        with on_receive_side():
            rx = Target.checked(rx_path or rx_path_beside(tx.path), rx_side, rx_bits, beam_counts[1], **rx_form)
        # Some file systems do not tell upper from lower case.
        if str(tx.path.resolve()).casefold() == str(rx.path.resolve()).casefold():
            raise InputError(f"The transmit and the receive table cannot both be written to {rx.path}.")
        check_writable(tx.path)
        check_writable(rx.path)
        return Targets(tx, rx)

    def write(self, books: BeamTable) -> None:
        """Neither file is replaced until both are written, and an error says so if only one then could be."""
        if not books.safe:
            raise books.refusal()
        is_rx_new = False
        tx_data = self.tx.laid_out(books.tx)
        try:
            with atomic_write(self.tx.path) as file:
                file.write(tx_data)
                file.flush()
                self.rx.write(books.rx)
                is_rx_new = True
        except (InputError, OSError) as error:
            if not is_rx_new:
                raise
            raise InputError(
                f"{error} {self.rx.path} is new and {self.tx.path} is not, so do not load them together."
            ) from error


def rx_path_beside(path: Path) -> Path:
    """Where the receive table goes by default."""
    return path.with_name(f"{path.stem}_rx{path.suffix}")


def check_writable(path: Path) -> None:
    """Refuse a place where a file plainly cannot be written."""
    folder = next(parent for parent in path.resolve().parents if parent.exists())
    if path.is_dir():
        raise InputError(f"Cannot write {path}: it is a folder.")
    if not folder.is_dir() or not os.access(folder, os.W_OK):
        raise InputError(f"Cannot write {path}: {folder} is not a folder that you may write in.")


def write_codebook(
    codebook: Codebook | BeamTable,
    path: str | PathLike[str],
    *,
    chip: str | None = None,
    reverse_phase: bool = False,
    by_channel: bool = False,
    chip_gains: ArrayLike | None = None,
    wiring: ArrayLike | None = None,
    rx_path: str | PathLike[str] | None = None,
    rx_reverse_phase: bool | None = None,
    rx_chip_gains: ArrayLike | None = None,
    rx_wiring: ArrayLike | None = None,
) -> None:
    """Write atomically, in the format that the file's name gives.

    Args:
        chip: "adar1000" or "bbox", for that chip's own settings. The manual has the mapping.
        reverse_phase: for ideal phases on hardware in which a larger code delays the wave. They are then negated.
        by_channel: CSV with one row for each beam and channel, as the BBox's table always is.
        chip_gains: the chip's setting for each gain code: the ADAR1000's gain register, or the BBox's ch_db.
        wiring: the transmit port on each channel, chip by chip.
        rx_path: for a `BeamTable`'s receive table. The default is `path` with _rx before its suffix.
        rx_reverse_phase, rx_chip_gains: the receive table's, where they differ from the transmit table's.
        rx_wiring: the receive port on each channel.
    """
    form: dict[str, Any] = {
        "chip": chip,
        "reverse_phase": reverse_phase,
        "by_channel": by_channel,
        "chip_gains": chip_gains,
        "wiring": wiring,
    }
    rx_form: dict[str, Any] = {
        "rx_path": rx_path,
        "rx_reverse_phase": rx_reverse_phase,
        "rx_chip_gains": rx_chip_gains,
        "rx_wiring": rx_wiring,
    }
    if isinstance(codebook, BeamTable):
        if codebook.rx_beams:
            request = codebook.tx_beams[0].request
            counts = (len(codebook.tx_beams), len(codebook.rx_beams))
            Targets.checked(path, request.array, request.bits, counts, **form, **rx_form).write(codebook)
            return
        codebook = codebook.tx
    for name, value in rx_form.items():
        if value is not None:
            raise InputError(f"{name} is for a table with a receive side, and this codebook has one side.")
    request = codebook.request
    Target.checked(path, request.array, request.bits, len(codebook.beams), **form).write(codebook)
