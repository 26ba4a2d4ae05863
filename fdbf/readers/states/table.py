"""From a table with one row for each state to the chip's responses."""

import re
from pathlib import Path
from typing import Any

import numpy as np

from fdbf.readers.options import ArrayOptions
from fdbf.readers.ports.matching import match_rows, ports_named
from fdbf.readers.ports.row_labels import is_text_column
from fdbf.readers.states.codes import ReadStates, arrange, checked_codes, code_values
from fdbf.readers.states.columns import StateColumns, role_of
from fdbf.readers.states.plausible import warn_if_implausible
from fdbf.readers.text.account import record
from fdbf.readers.text.tables import Table, places_among_equals, read_table
from fdbf.readers.text.vocabulary import ELEMENT_TITLE
from fdbf.support.arraytypes import Integers, Reals
from fdbf.support.input_errors import InputError, warn

_IF_REPEATED = " If another column tells them apart, name it port, gain_code or frequency_ghz, or say so with columns."
# With no array to confirm them, "channels" whose strengths differ by more than this factor may be gain settings.
_WIDEST_CHANNEL_SPREAD = 4.0
_FILES_SHOWN = 3


def is_state_table(path: Path) -> bool:
    """Whether a file is a table with a header that names a code and a response."""
    try:
        roles = set(map(role_of, read_table(path).titles))
    except InputError:
        return False
    return bool(roles & {"code", "gain_code", "state"} and roles & {"phase", "real"})


def read_state_table(
    table: Table, options: ArrayOptions, tx_ports: Integers | None, port_names: list[str], side: str
) -> ReadStates:
    """The responses as the table gives them: (gains, phases), or (M, gains, phases) if it tells elements apart."""
    path = table.path
    columns = StateColumns(table, options, side="" if tx_ports is None else f"{side[0]}x")
    element_column = _element_column(table, port_names)
    gain_column, code_column = columns.code_columns()
    responses = columns.responses()
    ports = None if element_column is None else _ports(table, element_column, tx_ports, port_names, np.abs(responses))
    are_networks = not table.rows[0].line
    if are_networks and not responses.all():
        raise InputError(f"{path}: {table.rows[np.abs(responses).argmin()].file} has an S21 of 0. Measure it again.")

    own: dict[str, Any] = {}

    def codes_in(index: int, kind: str) -> Integers:
        values = code_values(table.cells(index))
        values = values if np.isfinite(values).all() else table.column(index)
        places, own[kind] = checked_codes(path, kind, f"'{table.title(index)}'", values, options.renumber_states)
        return places

    if code_column is not None:
        codes = codes_in(code_column, "phase code")
    elif are_networks:
        codes = np.zeros(responses.size, int)
    elif gain_column is None:
        codes = np.array(places_among_equals([0] * responses.size if ports is None else ports))
        if not options.renumber_states:
            warn(f"{path} has no code column, so its rows count from 0. Set renumber_states to accept this.")
    else:
        raise InputError(f"{path} has no column for the phase code. Name one phase_code, or set code_column.")
    gain_codes = np.zeros_like(codes) if gain_column is None else codes_in(gain_column, "gain code")
    rows = arrange(path, ports, gain_codes, codes, tx_ports, lambda row: table.rows[row].place, _IF_REPEATED, side)
    if are_networks:
        _record_sources(table, rows.reshape(-1, *rows.shape[-2:])[0])
    left = [] if columns.has_gain else table.left()
    table.account(
        f"All states got one gain. If '{table.title(left[0])}' is the gain, set gain_column. " if left else ""
    )
    if gain_codes.any() and not columns.has_gain:
        warn(f"{path} has gain codes but no gains, so they were all given one gain. Add a column named gain_db.")
    else:
        unitless = columns.parts.get("magnitude")
        is_assumed = unitless is not None and table.column(unitless).min() >= 0
        warn_if_implausible(path, responses[rows], linear_title=table.title(unitless or 0) if is_assumed else None)
    return ReadStates(responses[rows], own.get("gain code"), own.get("phase code"))


def _element_column(table: Table, port_names: list[str]) -> int | None:
    """The port column, or one that tells elements apart under another title."""
    for index, name in sorted(enumerate(table.names), key=lambda column: column[0] != table.port_column()):
        labels = list(set(table.cells(index)))
        names_ports = is_text_column(table, index) and any(ports_named(table.path, labels, port_names))
        is_titled = index == table.port_column() or ELEMENT_TITLE.fullmatch(name)
        if index not in table.uses and (names_ports or is_titled):
            if index == table.port_column() or len(labels) > 1:
                table.uses[index] = "which element each row is for"
                return index
            table.uses[index] = "the one element that was measured, whose table all share"
    return None


def _ports(table: Table, index: int, tx_ports: Integers | None, port_names: list[str], moduli: Reals) -> Reals | None:
    """Each row's port. With `tx_ports`, the rows of other ports get a number past them all."""
    cells = table.cells(index)
    is_port = index == table.port_column()
    is_taken_as_it_is = tx_ports is None and not table.rows[0].file
    if is_port and all(re.fullmatch(r"\d+" if is_taken_as_it_is else r"[1-9]\d*", cell) for cell in cells):
        return table.column(index)
    labels = list(dict.fromkeys(cells))
    if tx_ports is None:
        strengths = [moduli[np.array(cells) == label].mean() for label in labels]
        is_bare = not (is_port or table.rows[0].file or is_text_column(table, index))
        if is_bare and max(strengths) > _WIDEST_CHANNEL_SPREAD * min(strengths):
            return None
        numbers = sorted(int(digits) for label in labels for digits in re.findall(r"\d+", label)[:1])
        tx_ports = np.array(numbers, int)
        if 0 in numbers:
            tx_ports += 1
    rows = match_rows(table.path, labels, tx_ports, port_names, may_count_elements=not is_port)
    port_of = {labels[row]: port for row, port in zip(rows, tx_ports, strict=True)}
    return np.array([port_of.get(cell, tx_ports.max() + 1) for cell in cells], float)


def _record_sources(table: Table, rows: Integers) -> None:
    named = [f"{codes if len(rows) > 1 else codes[1]} = {table.rows[row].file}" for codes, row in np.ndenumerate(rows)]
    if len(named) > 2 * _FILES_SHOWN + 1:
        named[_FILES_SHOWN:-_FILES_SHOWN] = ["..."]
    record(table.path, "by gain and phase code" if len(rows) > 1 else "by phase code", "; ".join(named))
