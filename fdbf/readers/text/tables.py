"""The one table that text, a sheet, a folder or a set of vectors becomes, and the account of its columns."""

import cmath
from collections import defaultdict
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass, field, replace
from itertools import count
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from fdbf.readers.text.account import is_note, pass_over, record, refuse_unheard, renamed_in, stated
from fdbf.readers.text.delimited import Row, counts_up, is_comment, parse_number, read_rows
from fdbf.readers.text.folders import fields_of, members_of
from fdbf.readers.text.formats import format_of
from fdbf.readers.text.headers import headers_of, numbers_the_columns, own_titles
from fdbf.readers.text.vocabulary import NOTE_TITLE, PORT_TITLE, plain_name
from fdbf.support.arraytypes import Complexes, Reals
from fdbf.support.input_errors import InputError


@dataclass(frozen=True)
class Table:
    """Cells of text, under a header or none.

    Attributes:
        titles: what each column is called, by the user or else by the file. Empty if there is no header.
        names: the same in lower case, with _ for spaces and brackets.
        written: the file's own title of each column that the user named.
        uses: what each column has been taken for.
        remarks: the text above the header.
    """

    path: Path
    names: list[str]
    rows: list[Row]
    titles: list[str] = field(default_factory=list)
    written: dict[int, str] = field(default_factory=dict)
    uses: dict[int, str] = field(default_factory=dict)
    remarks: str = ""

    @staticmethod
    def of(path: Path, titles: list[str], rows: list[Row]) -> "Table":
        """The table with its columns as the user names them. A minus before a name reverses the column's sign."""
        own = titles or [""] * max(len(row.cells) for row in rows)
        # Variables come under their new names, which must not be renamed or reversed a second time.
        renamed = {index: renamed_in(path)[title] for index, title in enumerate(own) if title in renamed_in(path)}
        said = {
            index: meaning
            for index, title in enumerate(own)
            if index not in renamed and (meaning := stated(path, title, index + 1))
        }
        if said and not titles:
            numbers = count(1)
            titles = ["" if index in said else f"column {next(numbers)}" for index in range(len(own))]
        titles = [
            said.get(index, title).removeprefix("-" if index in said else "") for index, title in enumerate(titles)
        ]
        written = {index: own[index] or str(index + 1) for index in said} | renamed
        table = Table(path, list(map(plain_name, titles)), rows, titles, written)
        for index in (index for index, meaning in said.items() if meaning.startswith("-")):
            record(path, written[index], "with its sign reversed")
            for row, value in zip(rows, table.column(index).tolist(), strict=True):
                row.cells[index] = repr(-value)
        table.uses.clear()
        return table

    @staticmethod
    def of_columns(path: Path, columns: Mapping[str, NDArray[Any]]) -> "Table":
        """From numbers by title."""
        rows = zip(*([f"{value:.17g}" for value in values] for values in columns.values()), strict=True)
        return Table.of(path, list(columns), [Row(number, list(cells)) for number, cells in enumerate(rows, 1)])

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
            raise InputError(f"{self.path} needs a column named {aliases[0]}, but {found}. Set columns to name one.")
        return self.column(index, aliases[0])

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

    def column(self, index: int, use: str = "") -> Reals:
        """A column in which every cell must be a finite real number. `use` says what it is taken for."""
        return self.numbers(index, use, only_real=True)

    def complex_column(self, index: int) -> Complexes:
        """A column in which every cell must be a finite number."""
        return self.numbers(index).astype(complex)

    def numbers(self, index: int, use: str = "", *, only_real: bool = False, with_gaps: bool = False) -> NDArray[Any]:
        """A column that is complex if any cell is. `with_gaps` allows NaN, and gives it for an empty cell."""
        values = []
        kind = "real number" if only_real else "number"
        for row, cell in zip(self.rows, self.cells(index), strict=True):
            value = parse_number(cell.rstrip("°") or "nan")
            if value is None or not (with_gaps or cmath.isfinite(value)) or (only_real and isinstance(value, complex)):
                found = f"'{cell[:40]}' is not a finite {kind}" if cell else "the cell is empty"
                if cell and cell == self.title(index):
                    found = "the header comes again. Make the blocks one table, with a column such as channel"
                raise InputError(f"{self.path}, {row.place}, column {index + 1}: {found}.")
            values.append(value)
        self.uses[index] = use or self.uses.get(index) or "".join(self.names[index : index + 1]) or "values"
        return np.array(values)

    def is_complex(self, index: int) -> bool:
        """Whether any cell is written as a complex number."""
        return any(isinstance(parse_number(cell), complex) for cell in self.cells(index) if set(cell) & set("ijIJ("))

    def port_column(self) -> int | None:
        """The index of the column that is named as the ports, if there is one."""
        return self.find(*filter(PORT_TITLE.fullmatch, self.names), "port")

    def title(self, index: int) -> str:
        """What `columns` and messages call a column."""
        return self.written.get(index) or "".join(self.titles[index : index + 1]) or str(index + 1)

    def left(self) -> list[int]:
        """The columns that hold something, have no use so far, and are neither notes nor a count of the rows."""
        counts = [[str(row + first) for row in range(len(self.rows))] for first in (0, 1)]
        return [
            index
            for index, name in enumerate(self.names or [""] * self.width)
            if index not in self.uses and not NOTE_TITLE.fullmatch(name) and any(cells := self.cells(index))
            if cells not in counts
        ]

    def account(self, hint: str = "") -> None:
        """Record each column's use, and name to the user those that are left."""
        unused = [index for index in self.written if index not in self.uses and not is_note(self.titles[index])]
        refuse_unheard(self.path, {self.title(index): self.titles[index] for index in unused})
        left = self.left()
        for index in (index for index in range(self.width) if index not in left):
            record(self.path, self.title(index), self.uses.get(index, "a note"))
        pass_over(self.path, list(map(self.title, left)), hint)

    def check_widths(self) -> None:
        """Refuse a row that is wider than the header."""
        for row in self.rows:
            if self.names and len(row.cells) > len(self.names):
                raise InputError(
                    f"{self.path}, {row.place}: this row has {len(row.cells)} cells, but the header has "
                    f"{len(self.names)}. If commas mark decimals, separate the columns with semicolons."
                )


def stacked(path: Path, tables: list[Table], labels: Mapping[str, list[str]]) -> Table:
    """The tables of a folder's members as one, with further columns that have one cell for each member."""
    first = tables[0]
    if odd := [table for table in tables if table.names != first.names or not table.names]:
        raise InputError(f"{odd[0].path} needs a header, and the same one as every other member of {path}.")
    rows = [
        Row(row.line, [*row.cells, *[""] * (first.width - len(row.cells)), *cells], "", row.file or table.path.name)
        for table, *cells in zip(tables, *labels.values(), strict=True)
        for row in table.rows
    ]
    return Table(path, [*first.names, *map(plain_name, labels)], rows, [*first.titles, *labels], first.written)


def read_table(path: Path) -> Table:
    """The rows that follow any titles and the header. Comment lines start with # or %. A pattern stacks its files."""
    if format_of(path) == "folder" and not path.exists():
        members = members_of(path)
        return stacked(path, list(map(read_table, members)), {f.before: f.cells for f in fields_of(path, members)})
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
    if headers and headers[-1] + 1 < len(rows) and numbers_the_columns(rows[headers[-1]], rows[headers[-1] + 1]):
        headers.append(headers[-1] + 1)
    # A row that is mostly numbers is data, however damaged, so that it is reported and not skipped.
    starts = [i for i in data if 2 * counts[i] > usual or parse_number(rows[i].cells[0]) is not None]
    start = headers[-1] + 1 if headers else starts[0]
    body = [row for row in rows[start:] if not is_comment(row)]
    while usual > 1 and body and len(body[-1].cells) == 1 and parse_number(body[-1].cells[0]) is None:
        body.pop()
    if not body:
        raise InputError(f"{path} holds a header and nothing else.")
    above = rows[headers[-2]] if len(headers) > 1 else None
    width = max(len(row.cells) for row in body)
    table = Table.of(path, next(headers_of(above, rows[headers[-1]], width)) if headers else [], body)
    table.check_widths()
    return replace(
        table, remarks=" ".join(cell for row in rows[: headers[-1] if headers else start] for cell in row.cells)
    )


def _could_be_header(row: Row, number_count: int, usual: int) -> bool:
    # A header that is too narrow must be reported, and not passed over as a title.
    only_names = len(row.cells) > 1 and not any(" " in cell for cell in row.cells)
    # savetxt writes a header as it was given, perhaps with commas over numbers that spaces separate.
    width = max(len(own_titles(row)), own_titles(row)[0].count(",") + 1 if len(own_titles(row)) == 1 else 0)
    return number_count == 0 and any(map(plain_name, row.cells)) and (width >= usual or only_names)


def places_among_equals(keys: Iterable[object]) -> list[int]:
    """For each key, how many like it come before it."""
    counters = defaultdict[object, Iterator[int]](count)
    return [next(counters[key]) for key in keys]
