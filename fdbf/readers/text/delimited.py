"""Split delimited text into cells, whatever separator and decimal mark it uses."""

import csv
import re
from itertools import pairwise
from pathlib import Path
from typing import NamedTuple

from fdbf.readers.text.files import read_lines
from fdbf.support.input_errors import InputError

_SEPARATORS = ("\t", ";", "|", ",", " ")
_SAMPLED_LINES = 200
_UNSIGNED = r"(?:(?:\d+\.?\d*|\.\d+)(?:e[+-]?\d+)?|nan|inf(?:inity)?)"
_NUMBER = re.compile(rf"[+-]?{_UNSIGNED}|(?:[+-]?{_UNSIGNED}[+-]|[+-]?){_UNSIGNED}?j")
# Nearly every cell of a long table is one of these, which need no tidying.
_PLAIN_NUMBER = re.compile(r"-?\d+(?:\.\d+)?(?:[eE][+-]?\d+)?")
_SPACED_IMAGINARY = re.compile(r"(?<=\d)\s+([+-])\s+(?=[\d.,]+(?:[eE][+-]?\d+)?[ijIJ]\b)")
_SPREADSHEET_ERROR = re.compile(r"#(?:N/A|[A-Z/0]+[!?])")


class Row(NamedTuple):
    """The cells of one line that is not blank. Lines count from 1."""

    line: int
    cells: list[str]


def parse_number(cell: str) -> float | complex | None:
    """A real or complex number as MATLAB, NumPy or a spreadsheet writes it, or None. Errors such as #NUM! are NaN."""
    if _PLAIN_NUMBER.fullmatch(cell):
        return float(cell)
    if _SPREADSHEET_ERROR.fullmatch(cell):
        return float("nan")
    text = re.sub(r"\s*([+-])\s*", r"\1", cell.lower().strip("'=\"()[]; ")).replace("+-", "-").replace(",", ".")
    text = re.sub(r"(?<=\d)\s*\*?\s*[ij]$|(?<=[+-])i$|(?<=nan)i$|(?<=inf)i$", "j", text)
    text = re.sub(r"([+-])[ij]\s*\*?\s*([\d.e+-]+)$", r"\1\2j", text)
    if text == "j" or not _NUMBER.fullmatch(text):
        return None
    if text.endswith("j"):
        return complex(text)
    # NumPy brackets complex numbers, but a spreadsheet may bracket a real one to mean that it is negative.
    return None if "(" in cell and ")" in cell else float(text)


def is_comment(row: Row) -> bool:
    """Whether a row starts with a comment mark, and not with an error such as #N/A."""
    return row.cells[0].startswith(("#", "%", "!", "//")) and parse_number(row.cells[0]) is None


def counts_up(cells: list[str]) -> bool:
    """Whether the cells are rising whole numbers, as an index or a list of ports is."""
    return len(cells) > 1 and all(c.isdecimal() for c in cells) and all(int(a) < int(b) for a, b in pairwise(cells))


def read_rows(path: Path) -> list[Row]:
    """The rows of a table, without trailing empty cells, split by the separator that makes most sense of it."""
    return split_rows(path, read_lines(path))


def split_rows(path: Path, text: list[str]) -> list[Row]:
    """The rows of a table whose lines have been read."""
    lines = [(number, line) for number, line in enumerate(text, 1) if line.strip()]
    sample = [line for _, line in lines[:_SAMPLED_LINES]]
    try:
        separator = max(_SEPARATORS, key=lambda candidate: _numeric_length(sample, candidate))
        rows = [Row(number, _split(line, separator)) for number, line in lines]
    except csv.Error as error:
        raise InputError(f"{path} cannot be read as a table: {error}.") from error
    return [row for row in rows if row.cells]


def _split(line: str, separator: str) -> list[str]:
    if separator == " ":
        line = " ".join(_SPACED_IMAGINARY.sub(r"\1", line).split())
    cells = [cell.strip() for cell in next(csv.reader([line], delimiter=separator, skipinitialspace=True))]
    while cells and not cells[-1]:
        cells.pop()
    return cells


def _numeric_length(lines: list[str], separator: str) -> int:
    """How many characters end up in numbers. A lone "20,40" is two numbers, and not one with a decimal comma."""
    length = 0
    for line in lines:
        try:
            cells = _split(line[:2000], separator)
        except csv.Error:
            continue
        for cell in cells:
            number = parse_number(cell)
            lone = len(cells) == 1 and "," in cell and isinstance(number, float)
            if number is not None and not lone and not cell.endswith(","):
                length += len(cell.replace(" ", ""))
    return length
