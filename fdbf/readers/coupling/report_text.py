"""Text whose header says what each column holds: HFSS's and CST's reports, lists of pairs, and pairs of columns.

A value takes its ports from its column's name, or else from its row's tx and rx cells, or else from its place.
"""

import re
from collections import Counter
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from fdbf.readers.contents import Contents
from fdbf.readers.coupling.entries import Entries, assemble
from fdbf.readers.frequency_labels import in_ghz, is_frequency, is_time, stated_frequency
from fdbf.readers.network.reference import STANDARD_OHMS
from fdbf.readers.options import ArrayOptions
from fdbf.readers.text.delimited import Row, is_comment, parse_number
from fdbf.readers.text.vocabulary import ValueName, parse_value_name, side_of
from fdbf.support.arraytypes import Reals
from fdbf.support.input_errors import InputError, warn

# A header need not be split as its numbers are: CST pads it with spaces, and S(5,1) has a comma of its own.
_HEADER_CELLS = tuple(
    re.compile(pattern)
    for pattern in (
        r'(?<=")[^",;\t ][^"]*(?=")',
        r"[^\t]+",
        r"[^;]+",
        r"\S+(?: \S+)*",
        r"(?:\((?:[^()]|\([^()]*\))*\)|\[[^\]]*\]|(?<=\d),(?=\d)|[^,])+",
        r"\S+(?: / \S+| \[[^\]]*\]| \([^)]*\))*",
    )
)
_ANTENNA = re.compile(r"(?:port|p|ant|antenna|el|element|ch|channel|col|column|h|s|t)?(\d+)")
_COUPLING_WORDS = {"s", "h", "coupling", "value", "values", "data"}
_TRACE = re.compile(r"\b[SHYZ](?:t?[(\[]|\d+(?:\(\d+\))?,\d)")
# A function, a unit or a second number shows that a column is not simply one transmit antenna.
_NO_ANTENNA = re.compile(r"[(\[]|\d\D+\d")
_REFERENCE = re.compile(r"ref\W*imp", re.IGNORECASE)


@dataclass
class _Block:
    """A header and the rows under it. `stated` is the frequency that a line above each row gives, if any does."""

    names: list[str]
    rows: list[Row] = field(default_factory=list)
    stated: list[tuple[str, float] | None] = field(default_factory=list)

    def cells(self, index: int) -> list[str]:
        """A column as text."""
        return [row.cells[index] if index < len(row.cells) else "" for row in self.rows]


def read_report(path: Path, rows: list[Row], lines: list[str], options: ArrayOptions) -> Contents | None:
    """The coupling in the rows, or None if no header labels them. `lines` is the text that they were split from."""
    if not (blocks := _blocks(path, rows, lines)):
        return None
    is_swept = len({stated for block in blocks for stated in block.stated}) > 1
    entries = [entry for block in blocks for entry in _entries(path, block, is_swept, options)]
    names = [name for block in blocks for name in block.names]
    if not entries:
        raise InputError(
            f"{path} has no column that is named as a coupling: its columns are {', '.join(names[:8])}. Name traces "
            "as in re(S(5,1)) and im(S(5,1)), or list tx, rx, mag_db and phase_deg."
        )
    is_network = any(name.kind == "S" and not _lists_pairs(block.names) for block in blocks for name in _parsed(block))
    varying = dict.fromkeys(name for block in blocks for name in _varying(block))
    _warn_of_references(path, blocks, options)
    return assemble(path, entries, options, is_network=is_network, varying=varying)


def _blocks(path: Path, rows: list[Row], lines: list[str]) -> list[_Block]:
    blocks, titles, stated = list[_Block](), list[Row](), None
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
        if names := _header(titles, lines, row):
            blocks.append(_Block(names))
        elif blocks and any(_could_head(title, row) for title in titles):
            raise InputError(f"{path}, line {row.line}: another table starts here, whose header names no coupling.")
        elif not blocks and len(row.cells) > 2 and all(map(_is_number, row.cells)):
            return []
        titles = []
        if blocks:
            blocks[-1].rows.append(row)
            blocks[-1].stated.append(stated)
    return blocks


def _is_number(cell: str) -> bool:
    return parse_number(cell) is not None


def _is_data(row: Row) -> bool:
    """A row of a list may be mostly names, while a header that was split inside S(5,1) leaves stray numbers."""
    if _is_number(row.cells[0]):
        return True
    return any(map(_is_number, row.cells)) and not _TRACE.search(",".join(row.cells))


def _could_head(title: Row, row: Row) -> bool:
    return len(title.cells) >= len(row.cells) > 1 and is_frequency(title.cells[0].lstrip("#%! "))


def _header(titles: list[Row], lines: list[str], row: Row) -> list[str] | None:
    """The names in the last title that labels values, split so that there is one for each cell if that can be."""
    for above, title in reversed(list(zip([None, *titles], titles, strict=False))):
        text = lines[title.line - 1].strip().lstrip("#%!/ ")
        own = [title.cells[0].lstrip("#%!/ "), *title.cells[1:]][is_comment(title) and len(title.cells[0]) == 1 :]
        splits = [[name.strip(' "') for name in names] for names in (own, *(p.findall(text) for p in _HEADER_CELLS))]
        fitting = [names for names in splits if len(names) == len(row.cells)]
        for names in fitting or ([] if is_comment(title) else splits[:1]):
            if above and _is_upper_header(above.cells, names):
                names = _joined(above.cells, names)
            if len(names) > 1 and _labels_values(names, row.cells):
                return names
    return None


def _is_upper_header(upper: list[str], lower: list[str]) -> bool:
    """Whether a spreadsheet names each port or trace once, above the names of its parts."""
    named = [parse_value_name(cell) for cell in upper]
    return (
        1 < len(upper) <= len(lower)
        and any(name.tx or name.rx for name in named)
        and not parse_value_name(lower[-1]).tx
    )


def _joined(upper: list[str], lower: list[str]) -> list[str]:
    names, current = [], ""
    for index, name in enumerate(lower):
        current = "".join(upper[index : index + 1]) or current
        names.append(f"{current} {name}".strip())
    return names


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


def _parsed(block: _Block) -> list[ValueName]:
    return [parse_value_name(name) for name in block.names]


def _entries(path: Path, block: _Block, is_swept: bool, options: ArrayOptions) -> list[Entries]:
    for row in block.rows:
        if len(row.cells) > len(block.names):
            raise InputError(
                f"{path}, line {row.line}: this row has {len(row.cells)} cells, but the header has "
                f"{len(block.names)}. If commas mark decimals, separate the columns with semicolons."
            )
    columns = _value_columns(path, block)
    if not columns:
        return []
    frequencies = _frequencies(path, block, is_swept, options)
    in_rows = {side: block.cells(index) for index, name in enumerate(block.names) if (side := side_of(name))}
    entries, seen = [], Counter[str]()
    for index, name in columns.items():
        ports: dict[str, Any] = {"rx": name.rx, "tx": name.tx} | in_rows
        seen[name.part] += 1
        if not (ports["rx"] or ports["tx"]) or (not ports["tx"] and "rx" in in_rows):
            ports["tx"] = str(seen[name.part])
        for side in ports:
            ports[side] = ports[side] or _row_labels(path, block, frequencies, side)
        values = _numbers(path, block, index, name.part)
        # HFSS leaves a cell empty where one trace has no point that another has.
        kept = np.array([bool(cell) for cell in block.cells(index)])
        rx, tx = (np.array(p)[kept].tolist() if isinstance(p, list) else p for p in (ports["rx"], ports["tx"]))
        part = name.part or ("" if values.dtype.kind == "c" else "magnitude")
        entries.append(Entries(part, values[kept], rx, tx, None if frequencies is None else frequencies[kept]))
    return [entry for entry in entries if entry.values.size]


def _value_columns(path: Path, block: _Block) -> dict[int, ValueName]:
    """The columns that hold the coupling itself, and not an expression of it or a variable of the design."""
    columns, parsed, is_list = {}, _parsed(block), _lists_pairs(block.names)
    has_traces = not is_list and any(name.kind for name in parsed)
    for index, (title, name) in enumerate(zip(block.names, parsed, strict=True)):
        rest = "".join(name.rest)
        if is_frequency(title) or side_of(title) or (has_traces and name.kind not in ("S", "H")):
            continue
        if name.kind and not is_list:
            if not rest:
                columns[index] = name
            continue
        is_complex = not name.part and any(isinstance(parse_number(c), complex) for c in block.cells(index))
        if is_complex or name.part or name.rx or name.tx or rest in _COUPLING_WORDS:
            if not is_list and (antenna := _ANTENNA.fullmatch(rest)):
                columns[index] = name._replace(tx=antenna[1])
            elif set(name.rest) <= _COUPLING_WORDS or (is_complex and (is_list or not _NO_ANTENNA.search(title))):
                columns[index] = name._replace(rx="", tx="") if is_list else name
    if not columns and (kinds := {name.kind for name in parsed} & {"Y", "Z"}):
        raise InputError(f"{path} is a report of {min(kinds)}-parameters. Report S-parameters, or export Touchstone.")
    return columns


def _frequencies(path: Path, block: _Block, is_swept: bool, options: ArrayOptions) -> Reals | None:
    named = [index for index, name in enumerate(block.names) if is_frequency(name)]
    if named:
        # HFSS writes a swept variable first, and it may be called f.
        index = max(named, key=lambda index: "freq" in block.names[index].lower())
        name, cells = block.names[index], block.cells(index)
        if (first := stated_frequency(cells[0])) and all(map(stated_frequency, cells)):
            return _stated_ghz(path, [stated_frequency(cell) or first for cell in cells], options)
        values = _numbers(path, block, index, "frequency")
        if not np.isfinite(values).all():
            raise InputError(f"{path}, line {block.rows[np.isfinite(values).argmin()].line}: the frequency is missing.")
        return in_ghz(path, name, values, options)
    if not _lists_pairs(block.names) and (times := [name for name in _varying(block) if is_time(name)]):
        raise InputError(f"{path} is a sweep over time ('{times[0]}'). Export the coupling against frequency.")
    stated = [found for found in block.stated if found]
    return _stated_ghz(path, stated, options) if is_swept and len(stated) == len(block.rows) else None


def _stated_ghz(path: Path, stated: list[tuple[str, float]], options: ArrayOptions) -> Reals:
    return np.concatenate([in_ghz(path, name, np.array([value]), options) for name, value in stated])


def _row_labels(path: Path, block: _Block, frequencies: Reals | None, side: str) -> list[str]:
    """The ports of rows that have no tx or rx column: a column that names them, or else each row's place."""
    points = [0.0] * len(block.rows) if frequencies is None else frequencies.tolist()
    seen, places = Counter[float](), []
    for point in points:
        seen[point] += 1
        places.append(str(seen[point]))
    for name, cells in _varying(block).items():
        numbers = [re.fullmatch(r"\D*(\d+)\D*", cell) for cell in cells]
        is_port = re.fullmatch(r"(?:port|ant|el|ch|row|index|.*[\\/].*[tr]x).*|", name.lower())
        if is_port and all(numbers):
            return [number[1] for number in numbers if number]
        if parse_number(cells[0]) is not None and max(seen.values()) > 1:
            raise InputError(
                f"{path}: the rows run over '{name}', and not over ports or frequencies. If that column lists "
                f"ports, name it {side}."
            )
        if all(numbers) and all(getattr(parse_value_name(cell), side) for cell in cells):
            return [number[1] for number in numbers if number]
    return places


def _varying(block: _Block) -> dict[str, list[str]]:
    """The columns that change from row to row, but are not frequencies, ports or values."""
    others = (
        (title, block.cells(index))
        for index, (title, name) in enumerate(zip(block.names, _parsed(block), strict=True))
        if not (is_frequency(title) or side_of(title) or name.rx or name.tx or _REFERENCE.search(title))
        and not (name.part and (set(name.rest) <= _COUPLING_WORDS or _ANTENNA.fullmatch("".join(name.rest))))
    )
    return {
        title: cells
        for title, cells in others
        if len(set(cells)) > 1 and not isinstance(parse_number(cells[0]), complex)
    }


def _numbers(path: Path, block: _Block, index: int, part: str) -> NDArray[Any]:
    """A column's numbers, with NaN for an empty cell."""
    values = []
    for row, cell in zip(block.rows, block.cells(index), strict=True):
        value = parse_number(cell.rstrip("°")) if cell else np.nan
        if value is None or (part and isinstance(value, complex)):
            raise InputError(
                f"{path}, line {row.line}, column {index + 1}: '{cell[:40]}' is not a {'real ' * bool(part)}number."
            )
        values.append(value)
    return np.array(values)


def _warn_of_references(path: Path, blocks: list[_Block], options: ArrayOptions) -> None:
    """CST lists a reference impedance beside each curve, but not which port it belongs to, so it cannot be changed."""
    expected = options.reference_ohms or (STANDARD_OHMS,)
    for block in blocks:
        for index, title in enumerate(block.names):
            if _REFERENCE.search(title) and parse_value_name(title).part == "real":
                ohms = _numbers(path, block, index, "real")
                if (other := ohms[~np.isclose(ohms[:, None], expected, rtol=0.01).any(axis=1)]).size:
                    warn(
                        f"{path} refers to {other[0]:.4g} ohms, and not to {expected[0]:g}. Its values were kept, so "
                        "they hold only for ports of that impedance. Export Touchstone to renormalise them."
                    )
                    return
