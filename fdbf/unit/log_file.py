"""A log of readings as a CSV file, which may have been through MATLAB, LabVIEW, pandas or a spreadsheet.

Each line is one probe: the format's version, its batch, its reading, its power, its codes, its bench and its time.
Other programs rewrite such a file in their own ways. They drop the header, add an index, reorder the lines, and put
NaN or 0 into empty cells. So a line whose reading is empty, NaN or 0 simply has no reading yet.
"""

import re
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from fdbf.array import PhasedArray
from fdbf.origin import SIMULATED, UNNAMED, Origin, bench_text
from fdbf.readers.text.delimited import Row, parse_number, read_rows
from fdbf.support.arraytypes import Flags, Reals
from fdbf.support.input_errors import InputError
from fdbf.unit.probes import Probes

FORMAT_VERSION = 2
_PARTS = ("real", "imag", "power_dbm")
_CODES = ("tx_code", "tx_gain_code", "rx_code", "rx_gain_code")
_ORIGIN_TITLES = ["bench", "time_s"]
# What pandas, R and MATLAB call an index that they add, and a column that had no title.
_INDEX_TITLE = re.compile(r"|index|row|x|unnamed: ?\d+(\.\d+)?|level_\d+|var\d+")
# A time before the year 2001 was cut short, or is a program's filling for an empty cell.
_EARLIEST_S = 1e9
# Readings are too coarse to use if a typical one is under this many steps of its last decimal.
_FEWEST_STEPS = 30


class OtherRun(InputError):
    """The file is not a log for this array, and was left as it is."""


class Batch(NamedTuple):
    """Probes that were read in one go. `readings` is (K, F), complex or in dBm, or None while they wait to be taken."""

    probes: Probes
    readings: NDArray[Any] | None
    origin: Origin


class LogLayout:
    """The columns of a log for one array."""

    def __init__(self, array: PhasedArray) -> None:
        frequencies = len(array.matrices)
        suffixes = [""] if frequencies == 1 else [f"_{f + 1}" for f in range(frequencies)]
        sides = (array.tx_ports, array.tx_ports, array.rx_ports, array.rx_ports)
        reading_titles = [part + suffix for suffix in suffixes for part in _PARTS]
        code_titles = [f"{name}_{port}" for name, ports in zip(_CODES, sides, strict=True) for port in ports]
        # These are the columns of version 1. The later ones come last, so that a script may go by position.
        self._titles = ["format_version", "batch", *reading_titles, "p_tx_dbm", *code_titles]
        self._reading_width = len(reading_titles)
        # The columns at which the readings, the power and each kind of code start.
        self._bounds = np.cumsum([2, len(reading_titles), 1, *map(len, sides[:-1])])

    def header(self) -> bytes:
        """The first line."""
        return (",".join(self._titles + _ORIGIN_TITLES) + "\n").encode()

    def lines(self, number: int, batch: Batch) -> bytes:
        """Those of one batch. A list to fill in holds nothing but numbers, since some programs can keep no text."""
        probes, readings, origin = batch
        if readings is None:
            cells = ["," * (self._reading_width - 1)] * len(probes)
        else:
            form = "{0.real!r},{0.imag!r}," if readings.dtype.kind == "c" else ",,{0!r}"
            cells = [",".join(map(form.format, row)) for row in readings.tolist()]
        bench = "" if origin.bench == UNNAMED else origin.bench
        rows = zip(cells, probes.p_tx_dbm.tolist(), np.hstack(probes.arrays[:4]).tolist(), strict=True)
        return "".join(
            f"{FORMAT_VERSION},{number},{read},{power!r},{','.join(map(str, codes))},{bench},{origin.time_s:.0f}\n"
            for read, power, codes in rows
        ).encode()

    def read(self, path: Path) -> list[Batch]:
        """The lines that have readings, batch by batch."""
        titles, rows = self._titles_and_rows(path, read_rows(path))
        places = [titles.index(title) for title in self._titles]
        # A write that was cut short leaves part of the last line.
        if rows and (len(rows[-1].cells) <= max(places) or _lacks_its_end(path, titles, rows)):
            rows = rows[:-1]
        if not rows:
            return []
        values = np.array([self._values(path, titles, row, places) for row in rows])
        self._check_settings(path, rows, values)
        readings, is_read = _readings_in(path, values[:, self._bounds[0] : self._bounds[1]])
        saved_s = path.stat().st_mtime
        batches = []
        for number in np.unique(values[is_read, 1]):
            lines = np.flatnonzero(is_read & (values[:, 1] == number))
            origin = _origin_of(dict(zip(titles, rows[lines[0]].cells, strict=False)), saved_s)
            batches.append(Batch(probes=self._probes(values[lines]), readings=readings[lines], origin=origin))
        return batches

    def _titles_and_rows(self, path: Path, rows: list[Row]) -> tuple[list[str], list[Row]]:
        if not rows:
            return self._titles, []
        # NumPy and MATLAB may put a comment mark before the header.
        titles = [cell.lstrip("#% ").strip('"').lower() for cell in rows[0].cells]
        if not set(titles) & set(self._titles):
            rows = rows[1:] if _is_a_stand_in_header(titles) else rows
            return self._titles_by_position(path, rows), rows
        _check_version(path, dict(zip(titles, rows[1].cells if rows[1:] else (), strict=False)).get("format_version"))
        if missing := [title for title in self._titles if title not in titles]:
            raise OtherRun(
                f"{path} has no column {missing[0]}, which a list of probes for this array needs. If it is for another "
                "array or other frequencies, use a new file. Otherwise restore the column."
            )
        known = {*self._titles, *_ORIGIN_TITLES}
        if strays := [title for title in titles if title not in known and not _INDEX_TITLE.fullmatch(title)]:
            raise OtherRun(
                f"{path} has a column {strays[0][:40]}, which a list of probes for this array does not. If it is for "
                "another array, use a new file. Otherwise move the column elsewhere, since fdbf rewrites this file."
            )
        return titles, rows[1:]

    def _titles_by_position(self, path: Path, rows: list[Row]) -> list[str]:
        """With no header, the columns must be in fdbf's order, perhaps after an index."""
        width = len(rows[0].cells) if rows else len(self._titles)
        for origin_titles in ([], _ORIGIN_TITLES):
            for index_titles in ([], ["index"]):
                titles = index_titles + self._titles + origin_titles
                if len(titles) == width:
                    return titles
        raise OtherRun(
            f"{path} has no header, and {width} columns where a list of probes for this array has "
            f"{len(self._titles) + len(_ORIGIN_TITLES)}. Write every column back in its order, or use a new file."
        )

    def _values(self, path: Path, titles: list[str], row: Row, places: list[int]) -> list[float]:
        values = []
        for place in places:
            cell = row.cells[place] if place < len(row.cells) else ""
            number = np.nan if cell.upper() in ("", "NA", "<NA>") else parse_number(cell)
            if not isinstance(number, float):
                raise InputError(f"{path}, line {row.line}: its {titles[place]}, '{cell[:40]}', is not a real number.")
            values.append(number)
        return values

    def _check_settings(self, path: Path, rows: list[Row], values: Reals) -> None:
        _check_version(path, str(values[0, 0]))
        whole = np.hstack([values[:, 1:2], values[:, self._bounds[2] :]])
        are_whole = np.all((whole >= 0) & (whole < 2**31) & (whole == np.round(whole)), axis=1)
        is_sound = are_whole & np.isfinite(values[:, self._bounds[1]])
        if not is_sound.all():
            raise InputError(
                f"{path}, line {rows[is_sound.argmin()].line}: its batch, power or codes are missing or were changed. "
                "Fill in only the readings."
            )

    def _probes(self, values: Reals) -> Probes:
        _, _, powers, *codes = np.split(values, self._bounds, axis=1)
        tx_codes, tx_gain_codes, rx_codes, rx_gain_codes = (each.astype(int) for each in codes)
        return Probes.of((tx_gain_codes, tx_codes), (rx_gain_codes, rx_codes), powers[:, 0])


def _is_a_stand_in_header(titles: list[str]) -> bool:
    """A table that had lost its header gets Var1, Var2 and so on from MATLAB, and 0, 1 and so on from pandas."""
    named = [title for title in titles if title]
    return named == [str(number) for number in range(len(named))] or all(map(_INDEX_TITLE.fullmatch, named))


def _lacks_its_end(path: Path, titles: list[str], rows: list[Row]) -> bool:
    """Whether the last line may have lost the end of its last code, which would leave another code."""
    stops_at_a_code = len(rows[-1].cells) <= len(titles) - len(_ORIGIN_TITLES) and titles[-2:] == _ORIGIN_TITLES
    return stops_at_a_code and not path.read_bytes().endswith((b"\n", b","))


def _check_version(path: Path, cell: str | None) -> None:
    version = parse_number(cell or "0")
    if version and version.real > FORMAT_VERSION:
        raise InputError(
            f"{path} has format version {version:g}, and this fdbf reads up to {FORMAT_VERSION}. Upgrade fdbf."
        )


def _readings_in(path: Path, cells: Reals) -> tuple[NDArray[Any], Flags]:
    """(K, F), complex if any line has a complex reading and else in dBm, and which lines have all of theirs."""
    real, imag, power_dbm = np.moveaxis(cells.reshape(len(cells), -1, len(_PARTS)), 2, 0)
    has_real = np.isfinite(real) & (real != 0)
    has_imag = np.isfinite(imag) & (imag != 0)
    is_complex = np.isfinite(real) & np.isfinite(imag) & (has_real | has_imag)
    # A program that fills empty cells with 0 has done so in real too. Elsewhere 0 dBm is a reading like any other.
    is_filling = (power_dbm == 0) & (real == 0)
    is_power = np.isfinite(power_dbm) & ~is_filling
    if has_real.any() and not has_imag.any() and not is_power.any():
        raise InputError(
            f"{path} has values in real, but none in imag. Fill in both, or put a meter's readings in power_dbm."
        )
    if not has_imag.any():
        return power_dbm, is_power.all(axis=1)
    if np.any(is_power & ~is_complex & ~has_real & ~has_imag & (power_dbm > -200)):
        raise InputError(f"{path} has real and imag in some lines, and only power_dbm in others. Keep to one.")
    readings = np.where(is_complex, real, 0) + 1j * np.where(is_complex, imag, 0)
    _check_decimals(path, readings[is_complex])
    return readings, is_complex.all(axis=1)


def _check_decimals(path: Path, readings: NDArray[Any]) -> None:
    """LabVIEW writes three decimals unless it is told otherwise, and readings are often under 0.01."""
    parts = np.concatenate([readings.real, readings.imag])
    for decimals in range(1, 7):
        steps = parts * 10**decimals
        if readings.size and np.allclose(steps, np.round(steps), rtol=0, atol=1e-6):
            if np.any(parts % 1) and np.median(np.abs(readings)) * 10**decimals < _FEWEST_STEPS:
                raise InputError(
                    f"The readings in {path} were rounded to {decimals} decimals, which leaves next to nothing of "
                    "them. Write them with six significant digits, as the format %.6e does."
                )
            return


def _origin_of(cells: dict[str, str], saved_s: float) -> Origin:
    """A reading is no newer than its file."""
    bench = cells.get("bench", "")
    if not bench or bench.upper() == "NA" or parse_number(bench) is not None:
        bench = UNNAMED
    listed_s = parse_number(cells.get("time_s", "0"))
    time_s = min(listed_s, saved_s) if isinstance(listed_s, float) and listed_s > _EARLIEST_S else saved_s
    return Origin(bench=bench_text(bench), time_s=time_s, is_simulated=bench == SIMULATED)
