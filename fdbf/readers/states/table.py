"""A table of states as text, with one row for each state."""

import re
from dataclasses import replace
from pathlib import Path

import numpy as np

from fdbf.readers.coupling.matrices import per_ghz
from fdbf.readers.coupling.selection import state_point
from fdbf.readers.options import COLUMN_OPTIONS, ArrayOptions
from fdbf.readers.ports.matching import match_rows, ports_named
from fdbf.readers.ports.row_labels import ELEMENT_TITLE, is_text_column
from fdbf.readers.states.codes import Labels, arrange, checked_codes
from fdbf.readers.states.columns import StateColumns, role_of
from fdbf.readers.text.tables import Table, read_table
from fdbf.support.arraytypes import Complexes, Integers, Reals
from fdbf.support.input_errors import InputError, warn

_IF_REPEATED = " If another column tells them apart, name it port or frequency_ghz, or choose it with gain_code_column."


def is_state_table(path: Path) -> bool:
    """Whether a file is text with a header that names a code and a response."""
    try:
        roles = set(map(role_of, read_table(path).names))
    except InputError:
        return False
    return bool(roles & {"code", "gain_code", "state"} and roles & {"phase", "real"})


def read_state_table(
    path: Path,
    options: ArrayOptions,
    tx_ports: Integers | None,
    frequency_ghz: float | None,
    port_names: list[str],
    side: str,
) -> Complexes:
    """The responses as the file gives them: (gains, phases), or (M, gains, phases) if it has a port column."""
    table = read_table(path)
    port_column = _element_column(table, options, tx_ports, port_names)
    frequency_column = table.find(*filter(per_ghz, table.names), "frequency_ghz")
    if frequency_column is not None:
        frequencies = table.column(frequency_column) / (per_ghz(table.names[frequency_column]) or 1)
        points = np.unique(frequencies)
        at_point = frequencies == points[state_point(path, points, frequency_ghz)]
        table = replace(table, rows=[row for row, kept in zip(table.rows, at_point, strict=True) if kept])

    columns = StateColumns(table, options, [port_column, frequency_column])
    gain_column, code_column = columns.code_columns()
    responses = columns.responses()

    def codes_in(index: int, kind: str) -> Integers:
        option = "gain_code_column" if index == gain_column else "code_column"
        labels = Labels(f"the {option}, '{columns.names[index]}',", _code_values(table, index))
        return checked_codes(path, kind, labels, options.renumber_states)

    if code_column is not None:
        codes = codes_in(code_column, "phase code")
    elif gain_column is None and port_column is None:
        codes = np.arange(responses.size)
        if not options.renumber_states:
            warn(f"{path} has no code column, so its rows count from 0. Set renumber_states to accept this.")
    else:
        raise InputError(f"{path} has no column for the phase code. Name one phase_code, or set code_column.")
    gain_codes = np.zeros_like(codes) if gain_column is None else codes_in(gain_column, "gain code")
    ports = None if port_column is None else _ports(table, port_column, tx_ports, port_names)
    rows = arrange(
        path, ports, gain_codes, codes, tx_ports, lambda row: f"line {table.rows[row].line}", _IF_REPEATED, side
    )
    if unexplained := columns.unexplained():
        warn(f"{path}: all states were given one gain. If '{unexplained[0]}' is the gain, set gain_column.")
    elif gain_codes.any() and not columns.has_gain:
        warn(f"{path} has gain codes but no gains, so they were all given one gain. Add a column named gain_db.")
    return responses[rows]


def _element_column(
    table: Table, options: ArrayOptions, tx_ports: Integers | None, port_names: list[str]
) -> int | None:
    """The port column, or for a known array one that tells its elements apart under another title."""
    if (index := table.port_column()) is not None or tx_ports is None:
        return index
    chosen = {
        table.choose(name, given)
        for name in COLUMN_OPTIONS
        if name.endswith("_column") and (given := getattr(options, name))
    }
    for index, name in enumerate(table.names):
        if index not in chosen and len(labels := list(set(table.cells(index)))) > 1:
            names_ports = is_text_column(table, index) and any(ports_named(table.path, labels, port_names))
            if names_ports or ELEMENT_TITLE.fullmatch(name):
                return index
    return None


def _ports(table: Table, index: int, tx_ports: Integers | None, port_names: list[str]) -> Reals:
    """Each row's port. With `tx_ports`, the rows of other ports get a number past them all."""
    cells = table.cells(index)
    if tx_ports is None or (index == table.port_column() and all(re.fullmatch(r"[1-9]\d*", cell) for cell in cells)):
        return table.column(index)
    labels = list(dict.fromkeys(cells))
    rows = match_rows(table.path, labels, tx_ports, port_names, may_count_elements=index != table.port_column())
    port_of = {labels[row]: port for row, port in zip(rows, tx_ports, strict=True)}
    return np.array([port_of.get(cell, tx_ports.max() + 1) for cell in cells], float)


def _code_values(table: Table, index: int) -> Reals:
    """Codes as datasheets write them: in decimal, in hexadecimal, or as binary words of one width."""
    cells = table.cells(index)
    if all(re.fullmatch(r"0x[\da-f]{1,8}|0b[01]{1,32}", cell, re.IGNORECASE) for cell in cells):
        return np.array([int(cell, 0) for cell in cells], float)
    if len(set(map(len, cells))) == 1 and all(re.fullmatch(r"[01]{2,32}", cell) for cell in cells):
        return np.array([int(cell, 2) for cell in cells], float)
    return table.column(index)
