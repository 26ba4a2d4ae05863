"""Tables of real numbers with named columns: positions, calibrations, limits, directions, phases and states."""

import cmath
import re
from dataclasses import dataclass, field
from itertools import zip_longest
from pathlib import Path

import numpy as np

from fdbf.readers.text.delimited import Row, counts_up, is_comment, parse_number, read_rows
from fdbf.support.arraytypes import Complexes, Reals
from fdbf.support.input_errors import InputError

_PORT_NAME = re.compile(r"(?:[tr]x_)?port(?:_?(?:number|no|nr|id))?")
# What a row of units under the header may hold.
_UNITS = {"", "mm", "m", "wavelengths", "deg", "rad", "db", "dbm"}


@dataclass(frozen=True)
class Table:
    """`names` are the header's cells in lower case, with _ for spaces and brackets. Empty if there is no header.

    `titles` are the same cells as they were written.
    """

    path: Path
    names: list[str]
    rows: list[Row]
    titles: list[str] = field(default_factory=list)

    @property
    def width(self) -> int:
        """The number of columns."""
        return len(self.names) or max(len(row.cells) for row in self.rows)

    def find(self, *aliases: str) -> int | None:
        """The index of the column with one of these names, if there is one."""
        matches = [index for index, name in enumerate(self.names) if name in aliases]
        if len(matches) > 1:
            raise InputError(f"{self.path} has {len(matches)} columns for {aliases[0]}. Keep one.")
        return matches[0] if matches else None

    def require(self, *aliases: str) -> Reals:
        """The column with one of these names."""
        if (index := self.find(*aliases)) is None:
            found = f"its columns are {', '.join(self.names)}" if self.names else "it has no header row"
            raise InputError(f"{self.path} needs a column named {aliases[0]}, but {found}.")
        return self.column(index)

    def choose(self, option: str, given: str) -> int:
        """The column that an option names: by its number from 1, its name, or a part that only its name has."""
        if given.isdecimal() and 1 <= int(given) <= self.width:
            return int(given) - 1
        wanted = plain_name(given)
        matches = [index for index, name in enumerate(self.names) if name == wanted]
        matches = matches or [index for index, name in enumerate(self.names) if wanted and wanted in name]
        if len(matches) != 1 or given.isdecimal():
            listed = ", ".join(self.names) or f"numbered 1 to {self.width}"
            raise InputError(f"{option} is '{given}', which must pick one column of {self.path}. They are {listed}.")
        return matches[0]

    def cells(self, index: int) -> list[str]:
        """A column as text."""
        return [row.cells[index] if index < len(row.cells) else "" for row in self.rows]

    def column(self, index: int) -> Reals:
        """A column in which every cell must be a finite real number."""
        return np.array(self._numbers(index, only_real=True))

    def complex_column(self, index: int) -> Complexes:
        """A column in which every cell must be a finite number."""
        return np.array(self._numbers(index, only_real=False), complex)

    def _numbers(self, index: int, only_real: bool) -> list[complex]:
        values = []
        for row, cell in zip(self.rows, self.cells(index), strict=True):
            value = parse_number(cell.rstrip("°"))
            if value is None or not cmath.isfinite(value) or (only_real and not isinstance(value, float)):
                found = f"'{cell[:40]}' is not a finite {'real ' * only_real}number" if cell else "the cell is empty"
                raise InputError(f"{self.path}, line {row.line}, column {index + 1}: {found}.")
            values.append(value)
        return values

    def port_column(self) -> int | None:
        """The index of the column that is named as the ports, if there is one."""
        return self.find(*filter(_PORT_NAME.fullmatch, self.names), "port")


def read_table(path: Path) -> Table:
    """Read the rows that follow any titles and the header. Comment lines start with # or %."""
    rows = read_rows(path)
    counts = [sum(parse_number(cell.rstrip("°")) is not None for cell in row.cells) for row in rows]
    data = [i for i, row in enumerate(rows) if counts[i] and not is_comment(row)]
    if not data:
        raise InputError(f"{path} holds no numbers.")
    usual = max(counts[i] for i in data)
    # The header is the last line of text, as wide as the data, that comes before a full row of numbers.
    first_full = next(i for i in data if counts[i] == usual)
    headers = [i for i in range(first_full) if _could_be_header(rows[i], counts[i], usual)]
    # Or it is text and then a number for each element, as pandas writes.
    numbered = [i for i in data if i <= first_full and 2 < counts[i] < len(rows[i].cells)]
    headers = headers or [i for i in numbered if counts_up(rows[i].cells[-counts[i] :])]
    # A row that is mostly numbers is data, however damaged, so that it is reported and not skipped.
    starts = [i for i in data if 2 * counts[i] > usual or parse_number(rows[i].cells[0]) is not None]
    start = headers[-1] + 1 if headers else starts[0]
    body = [row for row in rows[start:] if not is_comment(row)]
    while body and len(body[-1].cells) == 1 < usual and parse_number(body[-1].cells[0]) is None:
        body.pop()
    if not body:
        raise InputError(f"{path} holds a header and nothing else.")
    names = _names(rows[headers[-1]].cells) if headers else []
    titles = rows[headers[-1]].cells[-len(names) :] if names else []
    if len(headers) > 1 and set(names) <= _UNITS:
        above = rows[headers[-2]].cells
        titles = [" ".join(pair) for pair in zip_longest(above[above[0] == "#" :], titles, fillvalue="")]
        units = zip_longest(_names(rows[headers[-2]].cells), names, fillvalue="")
        names = [name if name.endswith(unit) else f"{name}_{unit}" for name, unit in units]
    for row in body:
        if names and len(row.cells) > len(names):
            raise InputError(
                f"{path}, line {row.line}: this row has {len(row.cells)} cells, but the header has {len(names)}. "
                "If commas mark decimals, separate the columns with semicolons."
            )
    return Table(path, names, body, titles)


def _could_be_header(row: Row, number_count: int, usual: int) -> bool:
    # A header that is too narrow must be reported, and not passed over as a title.
    only_names = len(row.cells) > 1 and not any(" " in cell for cell in row.cells)
    return number_count == 0 and (len(_names(row.cells)) >= usual or only_names)


def plain_name(title: str) -> str:
    """A title in lower case, with _ for spaces and brackets."""
    spelled = title.lower().replace("θ", "theta").replace("φ", "phi").replace("λ", "wavelengths")
    return re.sub(r"[^a-z0-9]+", "_", spelled).strip("_")


def _names(cells: list[str]) -> list[str]:
    names = list(map(plain_name, cells))
    # NumPy's savetxt starts its header with a # of its own.
    return names[1:] if cells[0] == "#" else names
