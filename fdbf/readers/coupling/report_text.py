"""Text whose header says what each column holds: HFSS's and CST's reports, lists of pairs, and pairs of columns.

A value takes its ports from its column's name, or else from its row's tx and rx cells, or else from its place.
"""

import re
from collections import Counter
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from fdbf.readers.contents import Contents
from fdbf.readers.coupling.entries import Entries, assemble
from fdbf.readers.frequency_labels import frequencies_of, is_frequency, is_time, stated_frequency, stated_ghz
from fdbf.readers.network.reference import STANDARD_OHMS
from fdbf.readers.options import ArrayOptions
from fdbf.readers.text.delimited import Row, is_comment, parse_number
from fdbf.readers.text.headers import headers_of
from fdbf.readers.text.tables import Table, places_among_equals
from fdbf.readers.text.vocabulary import ELEMENT, ValueName, parse_value_name, side_of
from fdbf.support.arraytypes import Reals
from fdbf.support.input_errors import InputError, warn

_ANTENNA = re.compile(rf"(?:{ELEMENT}|p|col|column|h|s|t)?(\d+)")
_COUPLING_WORDS = {"s", "h", "coupling", "value", "values", "data", "path", "level"}
_TRACE = re.compile(r"\b[SHYZ](?:t?[(\[]|\d+(?:\(\d+\))?,\d)")
# A function, a unit or a second number shows that a column is not simply one transmit antenna.
_NO_ANTENNA = re.compile(r"[(\[]|\d\D+\d")
_REFERENCE = re.compile(r"ref\W*imp", re.IGNORECASE)


class _Block(NamedTuple):
    """A header and the rows under it. `stated` is the frequency that a line above each row gives, if any does."""

    table: Table
    stated: list[tuple[str, float] | None]


def read_report(path: Path, rows: list[Row], options: ArrayOptions) -> Contents | None:
    """The coupling in the rows, or None if no header labels them."""
    if not (blocks := _blocks(path, rows)):
        return None
    is_swept = len({stated for block in blocks for stated in block.stated}) > 1
    entries = [entry for table, stated in blocks for entry in _entries(table, stated if is_swept else [], options)]
    tables = [table for table, _ in blocks]
    names = [name for table in tables for name in table.titles]
    if not entries:
        raise InputError(
            f"{path} has no column that is named as a coupling: its columns are {', '.join(names[:8])}. Name traces "
            "as in re(S(5,1)) and im(S(5,1)), or list tx, rx, mag_db and phase_deg."
        )
    listing_traces = [table for table in tables if not _lists_pairs(table.titles)]
    is_network = any(name.kind == "S" for table in listing_traces for name in _parsed(table) + _traces_by_row(table))
    varying = dict.fromkeys(name for table in tables for name in _varying(table))
    _warn_of_references(path, tables, options)
    try:
        contents = assemble(path, entries, options, is_network=is_network, varying=varying)
    except InputError as error:
        left = [table.title(index) for table in tables[:1] for index in table.left()]
        raise InputError(f"{error} Set columns to say what '{left[0]}' is." if left else str(error)) from error
    for table in tables:
        # A design's variables stand in every row of a report.
        table.uses.update({i: "the same in every row" for i in table.left() if len(set(table.cells(i))) == 1})
        table.account()
    return contents


def _blocks(path: Path, rows: list[Row]) -> list[_Block]:
    blocks = list[tuple[list[str], list[Row], list[Any]]]()
    titles = list[Row]()
    stated = None
    for row in rows:
        text = " ".join(row.cells)
        is_data = not is_comment(row) and _is_data(row)
        may_state = not is_data or len(row.cells) < 3 or not any(map(_is_number, row.cells[::2]))
        if may_state and (found := stated_frequency(text)) and not _TRACE.search(",".join(row.cells)):
            stated = found
            continue
        if not is_data:
            titles.append(row)
            continue
        if (names := _header(path, titles, row, is_first=not blocks)) is not None:
            blocks.append((names, [], []))
        elif blocks and any(_could_head(title, row) for title in titles):
            raise InputError(f"{path}, line {row.line}: another table starts here, whose header names no coupling.")
        elif not blocks and len(row.cells) > 2 and all(map(_is_number, row.cells)):
            return []
        titles = []
        if blocks:
            blocks[-1][1].append(row)
            blocks[-1][2].append(stated)
    return [_Block(Table.of(path, names, body), frequencies) for names, body, frequencies in blocks]


def _is_number(cell: str) -> bool:
    return parse_number(cell) is not None


def _is_trace(cell: str) -> bool:
    name = parse_value_name(cell) if cell[:1].isalpha() else None
    return bool(name and name.kind in ("S", "H") and not name.rest)


def _traces_by_row(table: Table) -> list[ValueName]:
    """Each row's trace, if a column names them, as in S51."""
    for index in (index for index in range(table.width) if all(map(_is_trace, table.cells(index)))):
        table.uses[index] = "each row's pair of ports"
        return list(map(parse_value_name, table.cells(index)))
    return []


def _is_data(row: Row) -> bool:
    """A row of a list may be mostly names, while a header that was split inside S(5,1) leaves stray numbers."""
    if _is_number(row.cells[0]) or (any(map(_is_trace, row.cells[:-1])) and _is_number(row.cells[-1])):
        return True
    return any(map(_is_number, row.cells)) and not _TRACE.search(",".join(row.cells))


def _could_head(title: Row, row: Row) -> bool:
    is_wide_enough = len(row.cells) > 1 and len(title.cells) >= len(row.cells)
    return is_wide_enough and is_frequency(title.cells[0].lstrip("#%! "))


def _header(path: Path, titles: list[Row], row: Row, is_first: bool) -> list[str] | None:
    """The names in the last title that labels values. They are empty if only the user or the row itself does."""
    width = len(row.cells)
    has_trace = any(map(_is_trace, row.cells))

    def labels_row(names: list[str]) -> bool:
        said = Table.of(path, names, [row._replace(cells=list(row.cells))]).titles
        return (has_trace and len(said) == width) or (len(said) > 1 and _labels_values(said, row.cells))

    for above, title in reversed(list(zip([None, *titles], titles, strict=False))):
        for names in headers_of(above, title, width):
            if (len(names) == width or not is_comment(title)) and labels_row(names):
                return names
    return (["", "value"] if has_trace and width == 2 else [] if labels_row([]) else None) if is_first else None


def _labels_values(names: list[str], cells: list[str]) -> bool:
    """Whether the names are a header for the cells, and not a title that happens to speak of frequency or phase."""
    parsed = [parse_value_name(name) for name in names]
    over_complex = [i for i, cell in enumerate(cells[: len(names)]) if isinstance(parse_number(cell), complex)]
    if any(parsed[index].part or is_frequency(names[index]) or side_of(names[index]) for index in over_complex):
        return False
    if _lists_pairs(names) or (any(n.rx and n.tx for n in parsed) and all(parsed[i].tx for i in over_complex)):
        return True
    return len(names) >= len(cells) and (
        len({name.part for name in parsed} - {""}) > 1 or any(map(is_frequency, names))
    )


def _lists_pairs(names: list[str]) -> bool:
    return {"tx", "rx"} <= set(map(side_of, names))


def _parsed(table: Table) -> list[ValueName]:
    return list(map(parse_value_name, table.titles))


def _entries(table: Table, stated: list[tuple[str, float] | None], options: ArrayOptions) -> list[Entries]:
    table.check_widths()
    if not (columns := _value_columns(table)):
        return []
    frequencies = _frequencies(table, stated, options)
    traces = _traces_by_row(table)
    sides = {index: side for index, title in enumerate(table.titles) if (side := side_of(title))}
    table.uses.update({index: f"{side} port" for index, side in sides.items()})
    in_rows = {side: table.cells(index) for index, side in sides.items()}
    in_rows = in_rows or {side: [getattr(trace, side) for trace in traces] for side in ("rx", "tx") if traces}
    entries = []
    seen = Counter[str]()
    for index, name in columns.items():
        ports: dict[str, Any] = {"rx": name.rx, "tx": name.tx} | in_rows
        seen[name.part] += 1
        if not (ports["rx"] or ports["tx"]) or (not ports["tx"] and "rx" in in_rows):
            ports["tx"] = str(seen[name.part])
        for side in ports:
            ports[side] = ports[side] or _row_labels(table, frequencies, side)
        values = table.numbers(index, f"coupling: {name.part or 'value'}", only_real=bool(name.part), with_gaps=True)
        # HFSS leaves a cell empty where one trace has no point that another has.
        filled = np.array([bool(cell) for cell in table.cells(index)])
        parts = np.array([name.part or trace.part for trace in traces] or [name.part] * filled.size)
        for part in dict.fromkeys(parts[filled].tolist()):
            kept = filled & (parts == part)
            rx, tx = (np.array(p)[kept].tolist() if isinstance(p, list) else p for p in (ports["rx"], ports["tx"]))
            part = part or ("" if values.dtype.kind == "c" else "magnitude")
            entries.append(Entries(part, values[kept], rx, tx, None if frequencies is None else frequencies[kept]))
    return entries


def _value_columns(table: Table) -> dict[int, ValueName]:
    """The columns that hold the coupling itself, and not an expression of it or a variable of the design."""
    columns = {}
    parsed = _parsed(table)
    is_list = _lists_pairs(table.titles)
    has_traces = not is_list and any(name.kind for name in parsed)
    for index, (title, name) in enumerate(zip(table.titles, parsed, strict=True)):
        rest = "".join(name.rest)
        if is_frequency(title) or side_of(title) or title == "note" or (has_traces and name.kind not in ("S", "H")):
            continue
        if name.kind and not is_list:
            if not rest:
                columns[index] = name
            continue
        is_complex = not name.part and table.is_complex(index)
        if is_complex or name.part or name.rx or name.tx or rest in _COUPLING_WORDS:
            if not is_list and (antenna := _ANTENNA.fullmatch(rest)):
                columns[index] = name._replace(tx=antenna[1])
            elif set(name.rest) <= _COUPLING_WORDS or (is_complex and (is_list or not _NO_ANTENNA.search(title))):
                columns[index] = name._replace(rx="", tx="") if is_list else name
    if not columns and (kinds := {name.kind for name in parsed} & {"Y", "Z"}):
        raise InputError(f"{table.path} is a report of {min(kinds)}-parameters. Report S, or export Touchstone.")
    return columns


def _frequencies(table: Table, stated: list[tuple[str, float] | None], options: ArrayOptions) -> Reals | None:
    if (frequencies := frequencies_of(table, options)) is not None:
        return frequencies
    if not _lists_pairs(table.titles) and (times := [name for name in _varying(table) if is_time(name)]):
        raise InputError(f"{table.path} is a sweep over time ('{times[0]}'). Export the coupling against frequency.")
    return stated_ghz(table.path, stated, options)


def _row_labels(table: Table, frequencies: Reals | None, side: str) -> list[str]:
    """The ports of rows that have no tx or rx column: a column that names them, or else each row's place."""
    places = places_among_equals([0] * len(table.rows) if frequencies is None else frequencies)
    for name, index in _varying(table).items():
        numbers = [re.fullmatch(r"\D*(\d+)\D*", cell) for cell in table.cells(index)]
        is_port = re.fullmatch(rf"(?:{ELEMENT}|row|index|.*[\\/].*[tr]x).*|", name.lower())
        if all(numbers) and (is_port or all(getattr(parse_value_name(cell), side) for cell in table.cells(index))):
            table.uses[index] = f"{side} port"
            return [number[1] for number in numbers if number]
        if _is_number(table.cells(index)[0]) and any(places):
            raise InputError(
                f"{table.path}: the rows run over '{name}', and not over ports or frequencies. If that column lists "
                "ports, name it tx or rx, or say so with columns."
            )
    return [str(place + 1) for place in places]


def _varying(table: Table) -> dict[str, int]:
    """The columns that change from row to row, but are not frequencies, ports, values or notes."""
    return {
        title: index
        for index, (title, name) in enumerate(zip(table.titles, _parsed(table), strict=True))
        if not (is_frequency(title) or side_of(title) or name.rx or name.tx or _REFERENCE.search(title))
        and not (name.part and (set(name.rest) <= _COUPLING_WORDS or _ANTENNA.fullmatch("".join(name.rest))))
        and len(set(table.cells(index))) > 1
        and not table.is_complex(index)
        and title != "note"
    }


def _warn_of_references(path: Path, tables: list[Table], options: ArrayOptions) -> None:
    """CST lists a reference impedance beside each curve, but not which port it belongs to, so it cannot be changed."""
    expected = options.reference_ohms or (STANDARD_OHMS,)
    listed = [np.empty(0)]
    for table in tables:
        for index in (index for index, title in enumerate(table.titles) if _REFERENCE.search(title)):
            ohms = table.numbers(index, "reference impedance", with_gaps=True).real
            if parse_value_name(table.titles[index]).part == "real":
                listed.append(ohms)
    if other := [ohms for ohms in np.unique(np.concatenate(listed)) if not np.isclose(ohms, expected, 0.01).any()]:
        warn(
            f"{path} refers to {other[0]:.4g} ohms, and not to {expected[0]:g}. Its values were kept, so they hold "
            "only for ports of that impedance. Export Touchstone to renormalise them."
        )
