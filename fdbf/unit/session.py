"""Take readings from a user's `read`: in batches, checked, logged, and with the receiver's wander taken out.

1. Probes go out in batches. One that the log already holds is replayed from there, and any other is read and logged.
2. A coherent receiver's phase wanders. So one strong probe, the reference, is read at both ends of each batch and at
   intervals within it. Its phase is interpolated between those readings, and taken out of the others.
3. A probe whose logged reading failed is asked for again.
"""

from collections.abc import Callable
from os import PathLike
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from fdbf.array import PhasedArray
from fdbf.support.arraytypes import Complexes, Integers
from fdbf.support.checks import checked_number
from fdbf.support.input_errors import FdbfError, InputError
from fdbf.unit.log import ReadingLog
from fdbf.unit.probes import Probes

Read = Callable[[Probes], ArrayLike]
Progress = Callable[[str, int, int], None]

_BATCH = 240
# A new reference is tied to the old one by this many readings.
_TIES = 8
WIDEST_SPACING = 40
# No antenna survives this, so a reading above it is in the wrong unit, or an instrument's mark for an overload.
_LOUDEST_DBM = 100.0


class BenchError(FdbfError):
    """`read` failed. `log` has every reading so far: give it to the same call to go on."""

    def __init__(self, message: str, log: ReadingLog) -> None:
        if log.path:
            kept = f"in {log.path}. Run the same again to go on"
        else:
            kept = "in this error's log. Pass that as log to go on"
        super().__init__(f"{message} The {len(log):,} readings so far are kept {kept}.")
        self.log = log


class BadReadings(BenchError, InputError):
    """`read` returned something that is not one finite reading for each probe."""


class ReadingsNeeded(FdbfError):
    """There is no `read`, and the log's file now lists probes whose readings must be filled in."""


class Session:
    """One run's readings. They come out as (K, F) in square-root milliwatts at the antennas, real from a meter.

    Attributes:
        reference: one strong probe. It is read every `spacing` readings, and phases are taken relative to its own.
        reference_phasors: (F,), the phase that the reference is taken to have.
        count: the readings so far, replayed ones included.
        is_conjugated: the receiver counts a delay as a positive phase.
    """

    def __init__(
        self,
        array: PhasedArray,
        read: Read | None,
        rx_gain_db: float,
        log: ReadingLog | str | PathLike[str] | None,
        on_progress: Progress,
    ) -> None:
        self._log = log if isinstance(log, ReadingLog) else ReadingLog(log)
        is_filled_in_by_user = read is None and self._log.path is not None
        if not (callable(read) or is_filled_in_by_user):
            raise InputError(
                "read must be a function that takes probes and returns readings, or None with a log to fill in."
            )
        self._log.open(array)
        self._array = array
        self._read = read
        self._frequencies = len(array.matrices)
        self._on_progress = on_progress
        self.rx_gain_db = checked_number("rx_gain_db", rx_gain_db, -200, 200)
        self.reference: Probes | None = None
        self.reference_phasors = np.ones(self._frequencies, complex)
        self.spacing = WIDEST_SPACING
        self.count = 0
        self.is_conjugated = False
        self._is_meter: bool | None = None

    @property
    def is_meter(self) -> bool:
        """Whether the readings are powers. It is known after the first."""
        return bool(self._is_meter)

    def take(self, probes: Probes, stage: str, *, relative: bool = True) -> Complexes:
        """The readings. Unless they are `relative` to the reference, each batch has an unknown phase."""
        readings = np.full((len(probes), self._frequencies), np.nan, complex)
        while (missing := np.flatnonzero(np.isnan(readings).any(axis=1))).size:
            waiting = 0
            for start in range(0, missing.size, _BATCH):
                self._on_progress(stage, len(probes) - missing.size + start, len(probes))
                rows = missing[start : start + _BATCH]
                batch = probes[rows]
                reference_rows = np.empty(0, int)
                if relative:
                    batch, reference_rows = self._with_references(batch)
                waves = self._ask(batch.with_codes_of(self._array))
                if waves is None:
                    waiting += len(batch)
                else:
                    waves = _without_wander(waves, reference_rows)
                    readings[rows] = np.delete(waves, reference_rows, axis=0)
            if waiting:
                raise ReadingsNeeded(
                    f"{self._log.path} lists {waiting:,} probes with no readings yet. For each, set the codes and the "
                    "power, and fill in real and imag, or else power_dbm. Then run the same command again."
                )
        self._on_progress(stage, len(probes), len(probes))
        if self.is_conjugated:
            readings = readings.conj()
        return readings * self.reference_phasors

    def change_reference(self, reference: Probes) -> None:
        """Go on with a stronger one, at the same origin of phase."""
        if not self.is_meter:
            usual_spacing = self.spacing
            self.spacing = 1
            readings = self.take(reference[[0] * _TIES], "Changing the reference")
            self.reference_phasors = np.exp(1j * np.angle(readings.sum(axis=0)))
            self.spacing = usual_spacing
        self.reference = reference

    def _with_references(self, probes: Probes) -> tuple[Probes, Integers]:
        """The batch with the reference put in, and the rows that it is in."""
        if self.reference is None or self.is_meter:
            return probes, np.empty(0, int)
        places = np.append(np.arange(0, len(probes), self.spacing), len(probes))
        order = np.insert(np.arange(len(probes)), places, len(probes))
        return Probes.joined(probes, self.reference)[order], places + np.arange(places.size)

    def _ask(self, batch: Probes) -> Complexes | None:
        """The batch's readings at the antennas, or None if they wait in the log to be filled in."""
        readings = self._log.replay(batch)
        if readings is None:
            readings = None if self._read is None else self._fresh(self._read, batch)
            self._log.add(batch, readings)
            if readings is None:
                return None
            failed = np.flatnonzero(~np.isfinite(readings).all(axis=1))
            if failed.size:
                message = (
                    f"read gave NaN or infinity for {failed.size} of {len(batch)} probes, first for "
                    f"number {failed[0] + 1}."
                )
                raise BadReadings(message, self._log)
        self._check_kind(readings)
        self.count += len(batch)
        with np.errstate(invalid="ignore"):
            waves = 10 ** (readings / 20) + 0j if self.is_meter else readings
            return np.where(np.isfinite(readings), waves * 10 ** (-self.rx_gain_db / 20), np.nan)

    def _fresh(self, read: Read, batch: Probes) -> NDArray[Any]:
        try:
            readings = np.asarray(read(batch.widened()))
        except BaseException as error:
            # A bench that fails within a batch may attach the readings that it has.
            taken = getattr(error, "readings", None)
            if taken is not None:
                self._log.add(batch, taken)
            if not isinstance(error, Exception):
                raise
            cause = str(error) if isinstance(error, FdbfError) else f"read failed with {type(error).__name__}: {error}"
            raise BenchError(f"{cause.rstrip('.')}.", self._log) from error
        shapes = [(len(batch), self._frequencies)] if self._frequencies > 1 else [(len(batch),), (len(batch), 1)]
        if readings.shape not in shapes or readings.dtype.kind not in "iufc":
            raise BadReadings(
                f"read returned {readings.dtype} values of shape {readings.shape} for {len(batch)} probes, but must "
                f"return numbers of shape {shapes[0]}: complex in square-root milliwatts, or real in dBm.",
                self._log,
            )
        readings = readings.reshape(len(batch), -1).astype(complex if readings.dtype.kind == "c" else float)
        self._check_kind(readings)
        return readings

    def _check_kind(self, readings: NDArray[Any]) -> None:
        is_meter = readings.dtype.kind != "c"
        finite = readings[np.isfinite(readings)]
        if self._is_meter not in (None, is_meter):
            raise BadReadings("The readings changed between complex numbers and powers in dBm. Keep to one.", self._log)
        too_loud = finite > _LOUDEST_DBM if is_meter else np.abs(finite) > 10 ** (_LOUDEST_DBM / 20)
        if too_loud.any():
            raise BadReadings(
                f"A reading is over {_LOUDEST_DBM:g} dBm. Is the instrument overloaded, or in another unit?", self._log
            )
        self._is_meter = is_meter


def _without_wander(waves: Complexes, reference_rows: Integers) -> Complexes:
    """Less the phase of the references, interpolated. With no reference that was read, nothing is known."""
    if not reference_rows.size:
        return waves
    good_rows = reference_rows[np.isfinite(waves[reference_rows]).all(axis=1)]
    if not good_rows.size:
        return waves * np.nan
    every_row = np.arange(len(waves))
    phases = [np.interp(every_row, good_rows, np.unwrap(np.angle(each))) for each in waves[good_rows].T]
    return np.asarray(waves * np.exp(-1j * np.transpose(phases)))
