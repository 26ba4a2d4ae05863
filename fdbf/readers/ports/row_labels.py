"""Find the column that says which port each row of a table is for, whatever its title."""

import re
from typing import NamedTuple

import numpy as np

from fdbf.readers.ports.matching import match_rows, ports_named
from fdbf.readers.text.delimited import parse_number
from fdbf.readers.text.tables import Table
from fdbf.readers.text.vocabulary import ELEMENT_TITLE, NOTE_TITLE
from fdbf.support.arraytypes import Integers
from fdbf.support.input_errors import InputError

_LABEL_TITLE = re.compile(r"|(?:port_?)?(?:name|label)|index|idx|id|no|nr|n|number|side|role|unnamed_0")
_PLACE_TITLE = re.compile(rf"{_LABEL_TITLE.pattern}|row|col|column|chip|device|{ELEMENT_TITLE.pattern}")
_PORTS = "which port each row is for"
_VALUE_TITLE = re.compile(r"[xyz]|.*_(?:mm|m|wl|wavelengths|lambda|dbm?|deg|degrees)")


class Labels(NamedTuple):
    """A column that identifies rows."""

    title: str
    cells: list[str]
    is_text: bool
    place: int


def rows_for(table: Table, ports: Integers, port_names: list[str], side: str) -> Integers:
    """The row of each of one side's ports. Rows are taken in order only if nothing identifies them."""
    if (rows := labelled_rows(table, ports, port_names)) is not None:
        return rows
    if len(table.rows) != ports.size:
        raise InputError(
            f"{table.path} has {len(table.rows)} rows, but the array has {ports.size} {side} ports. "
            "Give one row for each, or add a column named port."
        )
    return np.arange(ports.size)


def labelled_rows(table: Table, ports: Integers, port_names: list[str], *, one_side: bool = True) -> Integers | None:
    """The row of each port, or None if no column identifies rows. Columns of equal standing must agree.

    A table of `one_side` may count that side's elements, and not the ports.
    """
    path = table.path
    port_column = table.port_column()
    columns = [found for index in range(table.width) if index != port_column and (found := _labels(table, index))]
    naming = [column for column in columns if column.is_text and any(ports_named(path, column.cells, port_names))]
    matches = {column.title: match_rows(path, column.cells, ports, port_names) for column in naming}
    if port_column is not None:
        matches["port"] = match_rows(path, table.cells(port_column), ports, port_names)
    elif not matches:
        matches = {c.title: _unsure_rows(table, c, ports, port_names, one_side) for c in _most_telling(columns)}
    if not matches:
        return None
    labelling = [column.place for column in columns if column.title in matches or _PLACE_TITLE.fullmatch(column.title)]
    table.uses.update(dict.fromkeys(labelling + ([] if port_column is None else [port_column]), _PORTS))
    (first, rows), *others = matches.items()
    for other, other_rows in others:
        if not np.array_equal(rows, other_rows):
            raise InputError(
                f"{path}: the columns '{first}' and '{other}' give port {ports[np.argmax(rows != other_rows)]} "
                "different rows. Remove the one that is wrong."
            )
    return rows


def is_text_column(table: Table, index: int) -> bool:
    """Whether a column holds words and no numbers."""
    return any(cells := table.cells(index)) and all(parse_number(cell.rstrip("°")) is None for cell in cells)


def _labels(table: Table, index: int) -> Labels | None:
    cells = table.cells(index)
    name = table.names[index] if table.names else ""
    if ELEMENT_TITLE.fullmatch(name) and not any(cells):
        raise InputError(f"{table.path}: the column '{name}' is empty. Fill it in, or remove it to go by row order.")
    if _VALUE_TITLE.fullmatch(name) or not any(cells) or table.uses.get(index, _PORTS) != _PORTS:
        return None
    numbers = [parse_number(cell.rstrip("°")) for cell in cells if cell]
    if not table.names and not is_text_column(table, index):
        return None
    is_titled = ELEMENT_TITLE.fullmatch(name) or _LABEL_TITLE.fullmatch(name)
    if len(set(cells)) == 1 and (len(cells) > 1 or not is_titled):
        return None
    is_whole = all(cell.isdecimal() for cell in cells)
    if None in numbers or is_whole or is_titled:
        return Labels(name or f"column {index + 1}", cells, None in numbers, index)
    return None


def _most_telling(columns: list[Labels]) -> list[Labels]:
    """Without remarks, and without what a better column makes needless, such as a mere count of the rows."""

    def is_distinct(column: Labels) -> bool:
        return len(set(column.cells)) == len(column.cells)

    def counts_rows(column: Labels) -> bool:
        return any(column.cells == [str(row + first) for row in range(len(column.cells))] for first in (0, 1))

    columns = [column for column in columns if not NOTE_TITLE.fullmatch(column.title)]
    if any(ELEMENT_TITLE.fullmatch(column.title) and is_distinct(column) for column in columns):
        columns = list(filter(is_distinct, columns))
    return [c for c in columns if ELEMENT_TITLE.fullmatch(c.title) or not counts_rows(c)] or columns


def _unsure_rows(table: Table, column: Labels, ports: Integers, port_names: list[str], one_side: bool) -> Integers:
    """Match a column that is not said to hold ports. Its numbers must be a plain count, or ports of the network."""
    if not column.is_text:
        numbers = sorted(number.real for cell in column.cells if (number := parse_number(cell)) is not None)
        counts = numbers[0] in (0, 1) and np.array_equal(np.diff(numbers), np.ones(len(numbers) - 1))
        are_ports = numbers[-1] <= len(port_names) and len(set(numbers)) == len(numbers)
        if not (are_ports or (counts and (not port_names or len(numbers) == ports.size))):
            raise InputError(
                f"{table.path}: if the column '{column.title}' holds port numbers, name it port. If it tells the rows "
                "apart in another way, add a column named port, and if it does not, set columns to call it a note."
            )
    return match_rows(table.path, column.cells, ports, port_names, may_count_elements=one_side)
