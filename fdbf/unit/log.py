"""Every batch of probes with its readings, in a CSV file that a run can resume from and that a script can fill in."""

import os
from os import PathLike
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from fdbf.array import PhasedArray
from fdbf.readers.text.delimited import Row, parse_number, read_rows
from fdbf.support.input_errors import InputError
from fdbf.support.storage import atomic_write
from fdbf.unit.probes import Probes

FORMAT_VERSION = 1
_PARTS = ("real", "imag", "power_dbm")
_CODES = ("tx_code", "tx_gain_code", "rx_code", "rx_gain_code")


class OtherRun(InputError):
    """The log is from another run, and was left as it is."""


class _Batch(NamedTuple):
    """`readings` is (K, F), complex or in dBm, and NaN where one failed. It is None until all are filled in."""

    probes: Probes
    readings: NDArray[Any] | None


class ReadingLog:
    """The batches of one run of `measure` or `tune`, in order. Without a path they are only kept in memory.

    A run asks for the same probes again when it is given the same readings, so it resumes by replaying them.
    """

    def __init__(self, path: str | PathLike[str] | None = None) -> None:
        self.path = None if path is None else Path(path)
        self._batches: list[_Batch] = []
        self._titles: list[str] = []
        # The batch that the run will ask for next.
        self._next = 0
        # Whether this run has written the whole file, so that it may append to it.
        self._can_append = False

    def open(self, array: PhasedArray) -> None:
        """Start to replay, for a unit of this array."""
        suffixes = [""] if len(array.matrices) == 1 else [f"_{f + 1}" for f in range(len(array.matrices))]
        sides = (array.tx_ports, array.tx_ports, array.rx_ports, array.rx_ports)
        reading_titles = [part + suffix for suffix in suffixes for part in _PARTS]
        code_titles = [f"{name}_{port}" for name, ports in zip(_CODES, sides, strict=True) for port in ports]
        self._titles = ["format_version", "batch", *reading_titles, "p_tx_dbm", *code_titles]
        # The columns at which the readings, the power and each kind of code start.
        self._bounds = np.cumsum([2, len(reading_titles), 1, *map(len, sides[:-1])])
        self._next = 0
        self._can_append = False
        if self.path and self.path.exists():
            self._batches = self._load(self.path)

    def __len__(self) -> int:
        """The number of readings that it holds."""
        return sum(int(np.isfinite(each).all(axis=1).sum()) for _, each in self._batches if each is not None)

    def replay(self, probes: Probes) -> NDArray[Any] | None:
        """The readings of the next batch, if it has them."""
        if self._next == len(self._batches):
            return None
        logged, readings = self._batches[self._next]
        # A write that was cut short leaves part of the last batch.
        is_last = self._next == len(self._batches) - 1
        count = min(len(logged), len(probes)) if is_last else len(probes)
        if not _are_same(logged, probes[:count]):
            raise OtherRun(
                f"Batch {self._next + 1} of {self.path or 'the log'} holds other probes than this run needs. It is "
                "from another command, array or set of options, or its codes were edited. "
                "Run that one, or move it away."
            )
        if readings is None:
            return None
        self._next += 1
        return np.vstack([readings, np.full((len(probes) - count, readings.shape[1]), np.nan)])

    def add(self, probes: Probes, readings: NDArray[Any] | None) -> None:
        """Keep the next batch, on disk before this returns. Without readings, its rows wait to be filled in."""
        is_listed = self._next < len(self._batches)
        if not (is_listed and readings is None):
            self._batches[self._next : self._next + 1] = [_Batch(probes, readings)]
            if self.path:
                self._write(self.path, is_whole=is_listed or not self._can_append)
        self._next += 1

    def _write(self, path: Path, is_whole: bool) -> None:
        if is_whole:
            with atomic_write(path) as file:
                file.write((",".join(self._titles) + "\n").encode())
                file.writelines(self._lines(number) for number in range(len(self._batches)))
            self._can_append = True
            return
        try:
            with path.open("ab") as file:
                file.write(self._lines(self._next))
                file.flush()
                os.fsync(file.fileno())
        except OSError as error:
            self._can_append = False
            raise InputError(f"Cannot write {path}: {error.strerror}.") from error

    def _lines(self, number: int) -> bytes:
        probes, readings = self._batches[number]
        width = int(self._bounds[1] - 2)
        if readings is None:
            cells = ["," * (width - 1)] * len(probes)
        else:
            form = "{0.real!r},{0.imag!r}," if readings.dtype.kind == "c" else ",,{0!r}"
            cells = [",".join(map(form.format, row)) for row in readings.tolist()]
        rows = zip(cells, probes.p_tx_dbm.tolist(), np.hstack(probes.arrays[:4]).tolist(), strict=True)
        return "".join(
            f"{FORMAT_VERSION},{number + 1},{read},{power!r},{','.join(map(str, codes))}\n"
            for read, power, codes in rows
        ).encode()

    def _load(self, path: Path) -> list[_Batch]:
        header, *rows = read_rows(path) or [Row(1, [])]
        titles = [title.lower() for title in header.cells]
        first = dict(zip(titles, rows[0].cells if rows else (), strict=False))
        version = parse_number(first.get("format_version", "0"))
        if version and version.real > FORMAT_VERSION:
            raise InputError(
                f"{path} has format version {version:g}, and this fdbf reads up to {FORMAT_VERSION}. Upgrade fdbf."
            )
        if sorted(titles) != sorted(self._titles):
            stray = min(set(titles) ^ set(self._titles), default="their number")
            raise OtherRun(
                f"{path} is not a list of probes for this array: its columns differ in {stray}. "
                "Restore the columns that fdbf wrote, or use a new file."
            )
        # A write that was cut short leaves part of the last line.
        if rows and len(rows[-1].cells) < len(titles):
            rows.pop()
        order = [titles.index(title) for title in self._titles]
        rows = [Row(row.line, [row.cells[k] for k in order]) if len(row.cells) == len(order) else row for row in rows]
        values = np.array([self._values(path, row) for row in rows]).reshape(len(rows), len(titles))
        starts = np.flatnonzero(np.diff(values[:, 1])) + 1
        return [self._batch(path, part) for part in np.split(values, starts) if len(part)]

    def _values(self, path: Path, row: Row) -> NDArray[Any]:
        """An empty cell is +∞ here, and any other reading that is not finite is NaN."""
        head = row.cells[: self._bounds[2]]
        codes = row.cells[self._bounds[2] :]
        numbers = [_cell_value(path, row, cell) for cell in head]
        try:
            values = np.array([*numbers, *map(float, codes)])
            return values.reshape(len(self._titles))
        except ValueError:
            raise InputError(
                f"{path}, line {row.line}: its codes are missing or were changed. Fill in only the readings."
            ) from None

    def _batch(self, path: Path, values: NDArray[Any]) -> _Batch:
        _, parts, powers, *codes = np.split(values, self._bounds, axis=1)
        tx_codes, tx_gain_codes, rx_codes, rx_gain_codes = (each.astype(int) for each in codes)
        probes = Probes(
            tx_codes=tx_codes,
            tx_gain_codes=tx_gain_codes,
            rx_codes=rx_codes,
            rx_gain_codes=rx_gain_codes,
            p_tx_dbm=powers[:, 0],
        )
        real, imag, power_dbm = np.moveaxis(parts.reshape(len(values), -1, 3), 2, 0)
        if not np.isinf([real, imag]).any():
            return _Batch(probes, real + 1j * imag)
        if not np.isinf(power_dbm).any():
            return _Batch(probes, power_dbm)
        if not np.isinf(parts).all():
            raise InputError(
                f"{path}: batch {values[0, 1]:.0f} is filled in only in part. Give each row real and imag, or each "
                "row power_dbm. Write NaN for a reading that failed, and it will be asked for again."
            )
        return _Batch(probes, None)


def _are_same(one: Probes, other: Probes) -> bool:
    """Allowing for powers that another program has rounded."""
    if len(one) != len(other):
        return False
    return all(np.allclose(*pair, rtol=0, atol=1e-3) for pair in zip(one.arrays, other.arrays, strict=True))


def _cell_value(path: Path, row: Row, cell: str) -> float:
    if not cell:
        return np.inf
    number = parse_number(cell)
    if not isinstance(number, float):
        raise InputError(f"{path}, line {row.line}: '{cell[:40]}' is not a real number.")
    return number if np.isfinite(number) else np.nan
