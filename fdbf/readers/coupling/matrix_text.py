"""Coupling in delimited text: a report or list, or else complex matrices with any titles, header and row labels."""

import re
from itertools import pairwise
from pathlib import Path

import numpy as np

from fdbf.readers.contents import Contents
from fdbf.readers.coupling.hidden_labels import refuse_hidden_labels
from fdbf.readers.coupling.report_text import read_report
from fdbf.readers.frequency_labels import in_ghz, is_time, scales_that_fit, stated_frequency
from fdbf.readers.options import ArrayOptions
from fdbf.readers.ports.matching import parse_ports
from fdbf.readers.text.account import record
from fdbf.readers.text.delimited import Row, counts_up, is_comment, parse_number, read_rows
from fdbf.readers.text.parts import NO_PHASE
from fdbf.readers.text.vocabulary import ELEMENT, parse_value_name
from fdbf.support.arraytypes import Complexes
from fdbf.support.input_errors import InputError, warn

_ANTENNA_TITLE = re.compile(rf"(?<![a-z])(?:{ELEMENT}|rece|trans|row|index)", re.IGNORECASE)
_WITH_UNIT = re.compile(r".*[\W_](?:[munp]?s|[mcu]m|deg|rad)\W*", re.IGNORECASE)
_HIGHEST_LABEL = 4096
_NAME_THE_COLUMNS = "Add a header that names each column, such as tx,rx,value or frequency_ghz,S5_1,S5_2."
_SUMMARY_LABEL = re.compile(r"(?:grand |sub)?total|summe?|mean|average", re.IGNORECASE)
_MATLAB_DISPLAY = re.compile(r"columns? \d+( through \d+)?|[\d.e+-]+ \*", re.IGNORECASE)


def read_text_contents(path: Path, options: ArrayOptions) -> Contents:
    """The coupling in a text file."""
    rows = read_rows(path)
    if report := read_report(path, rows, options):
        return report
    if not (blocks := _frequency_blocks(path, rows, options)):
        return Contents(path, _matrix(path, rows, options)[None], None, [])
    matrices = [_matrix(path, block, options) for _, block in blocks]
    for (frequency, _), matrix in zip(blocks, matrices, strict=True):
        if matrix.shape != matrices[0].shape:
            raise InputError(
                f"{path}: the matrix at {frequency:.9g} GHz has shape {matrix.shape}, but the first has "
                f"{matrices[0].shape}. The file may be cut short."
            )
    return Contents(path, np.array(matrices), np.array([frequency for frequency, _ in blocks]), [])


def _frequency_blocks(path: Path, rows: list[Row], options: ArrayOptions) -> list[tuple[float, list[Row]]]:
    """The rows under each line that states a frequency, if several such lines have a matrix under them."""
    starts = [
        (index, stated)
        for index, row in enumerate(rows)
        if not _is_complex(row) and (stated := stated_frequency(" ".join(row.cells)))
    ]
    ends = [index for index, _ in starts[1:]] + [len(rows)]
    blocks = [(stated, rows[start + 1 : end]) for (start, stated), end in zip(starts, ends, strict=False)]
    blocks = [(stated, block) for stated, block in blocks if any(map(_is_complex, block))]
    if not blocks:
        return []
    is_early = any(map(_is_complex, rows[: starts[0][0]]))
    if len(blocks) == 1 and not is_early:
        return []
    if is_early:
        raise InputError(f"{path}: the first matrix has no frequency above it, but later ones do. Add it.")
    return [(float(in_ghz(path, name, np.array([value]), options)[0]), block) for (name, value), block in blocks]


def _is_complex(row: Row) -> bool:
    return not is_comment(row) and any(isinstance(parse_number(cell), complex) for cell in row.cells)


def _matrix(path: Path, rows: list[Row], options: ArrayOptions) -> Complexes:
    for row in rows:
        if _MATLAB_DISPLAY.fullmatch(" ".join(row.cells)):
            raise InputError(
                f"{path}, line {row.line}: this is MATLAB's screen display, which scales and wraps a matrix. "
                "Save it with writematrix or save."
            )
    rows = [row for row in rows if not is_comment(row)]
    if not (complex_rows := [index for index, row in enumerate(rows) if _is_complex(row)]):
        raise _no_complex_values(path, rows)

    first = complex_rows[0]
    last = complex_rows[-1]
    width = max(len(row.cells) for row in rows[first : last + 1])
    # Spreadsheets write a zero as a plain 0, so real rows next to the complex ones are data too.
    while first and _is_real_data(rows[first - 1], width):
        first -= 1
    while last + 1 < len(rows) and parse_number(rows[last + 1].cells[-1]) is not None:
        if len(rows[last + 1].cells) < width and parse_number(rows[last + 1].cells[0]) is None:
            break
        last += 1
    body = rows[first : last + 1]
    header = rows[first - 1].cells if first else []
    while len(body) > 1 and all(parse_number(cell) is None for row in body for cell in row.cells[width - 1 :]):
        # A column of remarks.
        if len(header) >= width:
            header = header[:-1]
        width = width - 1
        body = [Row(row.line, row.cells[:width]) for row in body]
    skipped = 0
    while skipped < width - 1 and _are_labels([row.cells[skipped : skipped + 1] for row in body]):
        skipped += 1
    matrix = np.array([_values(path, row, skipped, width) for row in body], complex)
    labels = [" ".join(row.cells[:skipped]) for row in body]
    titles = header[-matrix.shape[1] :]
    for names in (titles, labels):
        numbers = [re.findall(r"\d+", name)[-1] for name in names] if _all_name(names, "") else []
        if len(numbers) > 1 and not counts_up(numbers):
            raise InputError(
                f"{path} lists its antennas out of order ({', '.join(names[:4])}, …). Sort them by number."
            )
    corner = re.match(r"(?:tx|trans\w*)\s*\\", " ".join(header), re.IGNORECASE)
    if options.transpose is None and (corner or _all_name(titles, "rx|rece") or _all_name(labels, "tx|trans")):
        raise InputError(
            f"{path} is labelled with transmit antennas as rows, but H has one row per receive antenna. "
            "Set transpose to read it."
        )
    for index in range(skipped):
        title = header[index] if len(header) == width else ""
        _check_row_labels(path, title, [row.cells[index] for row in body], matrix.shape[1], options)
    if any(map(stated_frequency, [*titles[1:], *labels[1:]])):
        raise InputError(f"{path} labels its rows or columns with frequencies. {_NAME_THE_COLUMNS}")
    if "," in body[0].cells[-1] and body[0].cells[-1].startswith("(") and np.abs(matrix.imag).max() > 2:
        raise InputError(f"{path}: its pairs in brackets are too large for (re,im). Name each part in a header.")
    record(path, "cells", f"{len(matrix)} rows that receive and {matrix.shape[1]} columns that transmit")
    refuse_hidden_labels(f"{path}", matrix, _NAME_THE_COLUMNS)
    _warn_of_blocks(path, body)
    return matrix


def _no_complex_values(path: Path, rows: list[Row]) -> InputError:
    """Magnitudes are all under 1, or all dB of one sign. Anything else may have a phase, in unnamed columns."""
    numbers = [[n.real for cell in row.cells if (n := parse_number(cell)) is not None] for row in rows]
    if not (values := [n for row in numbers for n in row]):
        return InputError(f"{path} holds no numbers. Give a Touchstone, .mat, .npy or .npz file, or complex text.")
    measured = [n for n in values if not n.is_integer()] or values
    parts = {parse_value_name(cell).part for cell in rows[0].cells + rows[min(1, len(rows) - 1)].cells}
    low = min(measured)
    high = max(measured)
    if (high <= 0 or low > 1 or (low >= 0 and high <= 1)) and not parts & {"deg", "rad", "phase", "real", "imag"}:
        return InputError(NO_PHASE.format(path=path))
    return InputError(
        f"{path} holds real numbers, and no header says which are the two parts of each coupling. Add "
        "one such as tx1_re,tx1_im,tx2_re,… or tx,rx,mag_db,phase_deg."
    )


def _check_row_labels(path: Path, title: str, cells: list[str], column_count: int, options: ArrayOptions) -> None:
    """Rising whole numbers before the values may count antennas, but may as well be a sweep."""
    if not counts_up(cells) or _ANTENNA_TITLE.search(title):
        return
    numbers = np.array([float(cell) for cell in cells])
    is_quantity = is_time(title) or _WITH_UNIT.fullmatch(title)
    counts_rows = numbers[0] in (0, 1, column_count, column_count + 1) and (np.diff(numbers) == 1).all()
    are_receivers = options.rx_ports is not None and np.array_equal(parse_ports("rx_ports", options.rx_ports), numbers)
    if not is_quantity and (counts_rows or are_receivers):
        return
    found = f"{path}: the rows are labelled {', '.join(cells[:3])}, …" + (f" under '{title}'" if title else "")
    if is_quantity or numbers[-1] > _HIGHEST_LABEL or scales_that_fit(numbers, options):
        raise InputError(f"{found}, which looks like a sweep and not like antennas. {_NAME_THE_COLUMNS}")
    warn(f"{found}, and were read as receive antennas. If those are frequencies, head the column frequency_ghz.")


def _warn_of_blocks(path: Path, body: list[Row]) -> None:
    """Equal runs of rows, with blank lines or comments between them, may be a stack of matrices."""
    steps = np.diff([row.line for row in body])
    starts = [0, *(np.flatnonzero(steps > steps.min(initial=len(body) + body[-1].line)) + 1), len(body)]
    if len(starts) > 2 and len({end - start for start, end in pairwise(starts)}) == 1:
        warn(
            f"{path} has {len(starts) - 1} blocks of {starts[1]} rows, which were read as one matrix of {len(body)} "
            "receive antennas. If they are a sweep, put a line such as '# 28 GHz' above each."
        )


def _is_real_data(row: Row, width: int) -> bool:
    numbers = [cell for cell in row.cells if parse_number(cell) is not None]
    # The first of several cells may be the row's label.
    values = row.cells[1:] if width > 1 else row.cells
    fills_row = len(row.cells) == width and all(parse_number(cell) is not None for cell in values)
    are_distinct = len(set(numbers)) == len(numbers)
    is_header = len(numbers) > 1 and are_distinct and all(cell.isdecimal() for cell in numbers)
    return fills_row and not is_header and (len(numbers) > 1 or parse_number(numbers[0]) == 0)


def _are_labels(column: list[list[str]]) -> bool:
    cells = [cell for cells in column for cell in cells]
    return all(parse_number(cell) is None for cell in cells) or counts_up(cells)


def _all_name(labels: list[str], pattern: str) -> bool:
    """Whether each label starts with the pattern and holds one number."""
    return bool(labels) and all(re.match(rf"(?:{pattern})\D*\d+\D*$", label, re.IGNORECASE) for label in labels)


def _values(path: Path, row: Row, skipped: int, width: int) -> list[float | complex]:
    if _SUMMARY_LABEL.fullmatch(row.cells[0].rstrip(":")):
        raise InputError(f"{path}, line {row.line}: '{row.cells[0]}' is a summary and not an antenna. Remove the row.")
    if len(row.cells) != width:
        raise InputError(
            f"{path}, line {row.line}: this row has {len(row.cells)} cells, but others have {width}. "
            "The file may be cut short, or hold more than one table."
        )
    values = []
    for column, cell in enumerate(row.cells[skipped:], skipped + 1):
        if (value := parse_number(cell)) is None:
            found = f"'{cell[:40]}' is not a number" if cell else "the cell is empty"
            raise InputError(f"{path}, line {row.line}, column {column}: {found}. Write values such as 0.01-0.02i.")
        values.append(value)
    return values
