"""Files of element positions: a table in either orientation, one variable, or HFSS's element index."""

from pathlib import Path
from typing import NamedTuple

import numpy as np

from fdbf.readers.geometry.element_index import is_element_index, port_labels, read_element_index
from fdbf.readers.ports.row_labels import is_text_column
from fdbf.readers.text.delimited import Row
from fdbf.readers.text.formats import VARIABLES, format_of
from fdbf.readers.text.tables import Table, read_table
from fdbf.readers.text.vocabulary import plain_name
from fdbf.readers.variables import read_variables
from fdbf.support.arraytypes import Integers, Reals
from fdbf.support.checks import checked_array
from fdbf.support.input_errors import InputError, warn

_UNIT_NAMES = {"mm": "mm", "m": "m", "wavelengths": "wavelengths", "wl": "wavelengths", "lambda": "wavelengths"}
_AXES = (["x", "y"], ["x", "y", "z"])


class Positions(NamedTuple):
    """`points` is (n, 2) or (n, 3). `table` has a row for each, and holds whatever identifies them."""

    points: Reals
    unit: str
    table: Table | None


def read_positions(
    path: Path, unit: str | None, tx_ports: Integers, port_names: list[str], port_count: int
) -> Positions:
    """`unit` is the option's, which must agree with any that the file gives."""
    table: Table | None = None
    stated: set[str] = set()
    if format_of(path) in VARIABLES:
        if len(found := read_variables(path)) != 1:
            raise InputError(f"{path} must hold the positions alone, but has {len(found)} numeric variables.")
        points = one_row_each(checked_array("positions", next(iter(found.values()))), tx_ports.size)
    elif is_element_index(path):
        index = read_element_index(path)
        points = index.positions_m
        stated = {"m"}
        labels = port_labels(path, index, port_names, port_count)
        table = Table(path, ["port"], [Row(row, [label]) for row, label in enumerate(labels, 1)])
    elif (table := _with_axes_as_columns(read_table(path))).names:
        points, stated = _named_points(table)
    elif is_text_column(table, 0):
        points = _checked_shape(np.stack([table.column(index) for index in range(1, table.width)], axis=1))
    else:
        points = _bare_points(table, tx_ports)
        table = None
    units = stated | ({unit} if unit else set())
    if not units:
        raise InputError(f"{path} does not give its unit. Name the columns x_mm and y_mm, or set positions_unit.")
    if len(units) > 1 or not units <= set(_UNIT_NAMES):
        raise InputError(f"{path} has positions in {' and '.join(sorted(units))}. Use one of mm, m and wavelengths.")
    return Positions(points, units.pop(), table)


def one_row_each(points: Reals, tx_count: int) -> Reals:
    """Positions with one row for each element. MATLAB's toolboxes give one column for each."""
    if points.ndim == 2 and len(points) in (2, 3):
        row_count, column_count = points.shape
        has_a_column_each = column_count == tx_count and column_count > row_count
        if column_count > 3 or has_a_column_each:
            return points.T
    return _checked_shape(points)


def _checked_shape(points: Reals) -> Reals:
    if points.ndim != 2 or points.shape[1] not in (2, 3):
        raise InputError(f"positions has shape {points.shape}, but each row must hold x and y, or x, y and z.")
    return points


def _with_axes_as_columns(table: Table) -> Table:
    """Turn a table whose rows are titled x, y and z."""
    lines = ([table.titles] if table.titles else []) + [row.cells for row in table.rows]
    names = [plain_name(cells[0]) for cells in lines]
    if [axis for name in names if (axis := name.split("_")[0]) in _AXES[1]] not in _AXES:
        return table
    columns = range(1, max(map(len, lines)))
    return Table(table.path, names, [Row(i, ["".join(cells[i : i + 1]) for cells in lines]) for i in columns])


def _named_points(table: Table) -> tuple[Reals, set[str]]:
    axes = [(axis, name.partition("_")[2]) for axis in "xyz" for name in table.names if name.split("_")[0] == axis]
    if [axis for axis, _ in axes] not in _AXES:
        raise InputError(f"{table.path} needs columns named x_mm and y_mm, but has {', '.join(table.names)}.")
    points = np.stack([table.require(f"{axis}_{suffix}".rstrip("_")) for axis, suffix in axes], axis=1)
    return points, {_UNIT_NAMES.get(suffix, suffix) for _, suffix in axes if suffix}


def _bare_points(table: Table, tx_ports: Integers) -> Reals:
    values = np.stack([table.column(index) for index in range(table.width)], axis=1)
    has_too_few_rows = len(values) < min(4, tx_ports.size)
    is_turned = has_too_few_rows and table.width >= tx_ports.size
    first, width = (values[0], len(values)) if is_turned else (values[:, 0], table.width)
    lists_ports = set(first) >= set(tx_ports) and len(set(first)) == first.size and not np.any(first % 1)
    if width > 2 and (lists_ports or np.all(np.diff(np.sort(first)) == 1)):
        raise InputError(
            f"{table.path}: the first {'row' if is_turned else 'column'} could be ports or x. "
            "Add a header such as port,x_mm,y_mm."
        )
    if values.shape == (3, 3) and not values[2].any() and values[:, 2].any():
        warn(f"{table.path} was read with one row for each element, but its last row could be z. Add a header.")
    return one_row_each(values, tx_ports.size)
