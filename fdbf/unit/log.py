"""Every batch of probes with its readings, kept so that no reading is ever taken twice or lost."""

import os
import time
from collections import defaultdict, deque
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from fdbf.array import PhasedArray
from fdbf.origin import UNNAMED, Origin
from fdbf.support.input_errors import InputError
from fdbf.support.storage import atomic_write
from fdbf.unit.log_file import FORMAT_VERSION, Batch, LogLayout, OtherRun
from fdbf.unit.probes import Probes

__all__ = ["FORMAT_VERSION", "OtherRun", "ReadingLog"]


class ReadingLog:
    """The batches that runs of `measure` or `tune` have read. Without a path they are only kept in memory.

    A run looks here before it asks a bench for a batch. Each logged batch serves it once, in whatever order it asks.

    Attributes:
        batches: all of them, oldest first, with the chip's own codes.
        last_used: the place of the batch that was last replayed or added.
    """

    def __init__(self, path: str | PathLike[str] | None = None) -> None:
        self.path = None if path is None else Path(path)
        self.batches: list[Batch] = []
        self.last_used = -1
        # The places of the batches that this run has not used yet.
        self._unused: list[int] = []
        # Whether this run has written the whole file, so that it may append to it.
        self._can_append = False

    def open(self, array: PhasedArray) -> None:
        """Start a run, on a unit of this array."""
        self._layout = LogLayout(array)
        if self.path and self.path.exists():
            self.batches = self._layout.read(self.path)
        self._unused = list(range(len(self.batches)))
        self._can_append = False

    def __len__(self) -> int:
        """The number of readings that it holds."""
        return sum(len(batch.probes) for batch in self.batches if batch.readings is not None)

    @property
    def unused(self) -> list[int]:
        """The places of the batches that this run has neither used nor set aside."""
        return list(self._unused)

    def set_aside(self, places: list[int]) -> None:
        """Keep these batches in the log, but do not replay them in this run."""
        self._unused = [place for place in self._unused if place not in places]

    def find(self, probes: Probes) -> tuple[int, list[int]] | None:
        """The first unused batch that holds nothing but these probes: its place, and the row of each of its lines."""
        wanted = probe_keys(probes) if self._unused else []
        for place in self._unused:
            logged = self.batches[place].probes
            if len(logged) <= len(probes) and probe_keys(logged[0])[0] in wanted:
                rows = _rows_among(probe_keys(logged), wanted)
                if rows is not None:
                    return place, rows
        return None

    def replay(self, probes: Probes) -> NDArray[Any] | None:
        """The readings of a logged batch of these probes, with NaN for any that it lacks, if there is such a batch."""
        found = self.find(probes)
        if found is None:
            return None
        self.last_used, rows = found
        self._unused.remove(self.last_used)
        logged = self.batches[self.last_used].readings
        assert logged is not None
        readings = np.full((len(probes), logged.shape[1]), np.nan, logged.dtype)
        readings[rows] = logged
        return readings

    def add(self, probes: Probes, readings: NDArray[Any] | None, *, origin: Origin | None = None) -> None:
        """Keep a batch, on disk before this returns. Without readings, its lines wait to be filled in."""
        if readings is not None:
            is_read = np.isfinite(readings).all(axis=1)
            if not is_read.any():
                return
            probes = probes[is_read]
            readings = readings[is_read]
        origin = origin or Origin(bench=UNNAMED, time_s=time.time(), is_simulated=False)
        self.batches.append(Batch(probes=probes, readings=readings, origin=origin))
        self.last_used = len(self.batches) - 1
        if self.path and self._can_append:
            self._append(self.path)
        elif self.path:
            self._write(self.path)

    def _write(self, path: Path) -> None:
        with atomic_write(path) as file:
            file.write(self._layout.header())
            file.writelines(self._layout.lines(number, batch) for number, batch in enumerate(self.batches, 1))
        self._can_append = True

    def _append(self, path: Path) -> None:
        try:
            with path.open("ab") as file:
                file.write(self._layout.lines(len(self.batches), self.batches[-1]))
                file.flush()
                os.fsync(file.fileno())
        except OSError as error:
            self._can_append = False
            raise InputError(f"Cannot write {path}: {error.strerror}.") from error


def probe_keys(probes: Probes) -> list[bytes]:
    """Equal for equal probes, allowing for powers that another program has rounded."""
    hundredths_of_db = np.round(100 * probes.p_tx_dbm[:, None])
    return [row.tobytes() for row in np.hstack([*probes.arrays[:4], hundredths_of_db]).astype(np.int32)]


def _rows_among(keys: list[bytes], wanted: list[bytes]) -> list[int] | None:
    """Where each key is among those wanted, with repeats in their order. None if any is not there."""
    free_rows = defaultdict[bytes, deque[int]](deque)
    for row, key in enumerate(wanted):
        free_rows[key].append(row)
    rows = []
    for key in keys:
        if not free_rows[key]:
            return None
        rows.append(free_rows[key].popleft())
    return rows
