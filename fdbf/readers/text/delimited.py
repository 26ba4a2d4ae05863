"""Split delimited text into cells, whatever separator and decimal mark it uses."""

import csv
import re
from itertools import pairwise
from pathlib import Path
from typing import NamedTuple

from fdbf.readers.text.account import record
from fdbf.readers.text.files import plain_text, read_lines
from fdbf.readers.text.formats import format_of
from fdbf.readers.text.vocabulary import is_heading
from fdbf.readers.text.workbook import Sheet, Worksheet, worksheets_of
from fdbf.support.input_errors import InputError

_SEPARATORS = ("\t", ";", "|", ",", " ")
_SAMPLED_LINES = 200
_FORMULAS_SHOWN = 4
_UNSIGNED = r"(?:(?:\d+\.?\d*|\.\d+)(?:e[+-]?\d+)?|nan|inf(?:inity)?)"
_NUMBER = re.compile(rf"[+-]?{_UNSIGNED}|(?:[+-]?{_UNSIGNED}[+-]|[+-]?){_UNSIGNED}?j")
# Nearly every cell of a long table is one of these, which need no tidying.
_PLAIN_NUMBER = re.compile(r"-?\d+(?:\.\d+)?(?:[eE][+-]?\d+)?")
_SPACED_IMAGINARY = re.compile(r"(?<=\d)\s+([+-])\s+(?=[\d.,]+(?:[eE][+-]?\d+)?[ijIJ]\b)")
_HEXADECIMAL = re.compile(r"0[xX][\da-fA-F]{1,8}")
# NumPy's savetxt writes the port 1 as 1.000000000000000000e+00.
_LONG_WHOLE = re.compile(r"\d[.,]\d*0{9}e\+0\d")
# C++ and Fortran write a complex number as (re,im). A spreadsheet's (0,5) is −0.5.
_BRACKETED_PAIR = re.compile(r"\((?!\d+,0*[1-9]\d*\))([^(),]+),([^(),]+)\)")
_SPREADSHEET_ERROR = re.compile(r"#(?:N/A|[A-Z/0]+[!?])")


class Row(NamedTuple):
    """The cells of one line that is not blank. Lines count from 1."""

    line: int
    cells: list[str]
    text: str = ""
    file: str = ""

    @property
    def place(self) -> str:
        """For messages. A row of a table that was put together from several files names its own."""
        return ", ".join(filter(None, (self.file, f"line {self.line}" if self.line else "")))


def parse_number(cell: str) -> float | complex | None:
    """A real or complex number as MATLAB, NumPy or a spreadsheet writes it, or None. Errors such as #NUM! are NaN."""
    if _PLAIN_NUMBER.fullmatch(cell):
        return float(cell)
    if _SPREADSHEET_ERROR.fullmatch(cell):
        return float("nan")
    if _HEXADECIMAL.fullmatch(cell):
        return float(int(cell, 16))
    if pair := _BRACKETED_PAIR.fullmatch(cell):
        real, imag = (parse_number(part.strip()) for part in pair.groups())
        return complex(real, imag) if isinstance(real, float) and isinstance(imag, float) else None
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
    """The rows of text or of a sheet, without trailing empty cells."""
    if path.suffix.lower() in (".xls", ".ods"):
        raise InputError(f"{path} is a spreadsheet's own format. Save the sheet as CSV or .xlsx.")
    rows = _sheet_rows(path) if format_of(path) == "excel" else _text_rows(path)
    return [row for row in rows if row.cells]


def _text_rows(path: Path) -> list[Row]:
    lines = [(number, line) for number, line in enumerate(read_lines(path), 1) if line.strip()]
    sample = [line for _, line in lines[:_SAMPLED_LINES]]
    if any(line.startswith("Dependency :") for line in sample):
        raise InputError(f"{path} is an ADS data display's export, whose titles take several lines. Export MDIF.")
    try:
        separator = max(_SEPARATORS, key=lambda candidate: _numeric_length(sample, candidate))
        # Spaces inside titles such as "Ch 1" would win over the tabs between them.
        if separator == " " and sample:
            by_tabs = _split(sample[-1], "\t")
            if by_tabs != sample[-1:] and by_tabs == _split(sample[-1], " "):
                separator = "\t"
        return [Row(number, _split(line, separator), line) for number, line in lines]
    except csv.Error as error:
        raise InputError(f"{path} cannot be read as a table: {error}.") from error


def _sheet_rows(path: Path) -> list[Row]:
    """`path` is a workbook with one sheet of numbers, or BOOK/SHEET."""
    book = path.parent if path.parent.is_file() else path
    sheets = worksheets_of(book)
    names = [name for name in sheets if name == path.name] if path != book else sheets_with_numbers(book)
    if path == book and not names:
        for name, sheet in sheets.items():
            _refuse_unsaved_formulas(book, name, sheet)
        # A lone sheet needs no choice, however few its numbers.
        names = list(sheets)
    if len(names) != 1:
        raise InputError(
            f"{book} has the sheets {', '.join(sheets) or 'none'}. Give one that holds the whole table as "
            f"{book / 'SHEET'}, or a sheet for each beam as {book / 'Beam{beam}'}."
        )
    _refuse_unsaved_formulas(book, names[0], sheets[names[0]])
    if path == book and len(sheets) > 1:
        record(book, names[0], "the sheet that was read")
    rows = _with_merges_filled(sheets[names[0]])
    margin = min(next(place for place, cell in enumerate(row) if cell) for row in rows if any(row))
    cells = ([" ".join(plain_text(cell).split()) for cell in row[margin:]] for row in rows)
    return [Row(number, _trimmed(row)) for number, row in enumerate(cells, 1)]


def _refuse_unsaved_formulas(book: Path, name: str, sheet: Worksheet) -> None:
    """They look like empty cells, so a whole row or column of them would vanish."""
    if addresses := sheet.unsaved_formulas:
        listed = ", ".join(addresses[:_FORMULAS_SHOWN]) + (", …" if len(addresses) > _FORMULAS_SHOWN else "")
        raise InputError(
            f"{book}: the sheet '{name}' has formulas with no saved values, in {listed}. fdbf does not calculate "
            "formulas. Open the file in Excel and save it, or write the values themselves."
        )


def _with_merges_filled(sheet: Worksheet) -> Sheet:
    """A merged cell's value in all of its range, but for rows and columns that only make other cells larger."""
    if not sheet.merges:
        return sheet.cells
    width = max(map(len, sheet.cells))
    saved = [row + [""] * (width - len(row)) for row in sheet.cells]
    used_rows = [any(row) for row in saved]
    used_columns = [any(column) for column in zip(*saved, strict=True)]
    filled = [list(row) for row in saved]
    for merge in sheet.merges:
        top = merge.rows.start
        left = merge.columns.start
        if top >= len(saved) or left >= width:
            continue
        columns = range(left, min(merge.columns.stop, width))
        if _is_caption(saved, top):
            columns = columns[:1]
        for row in range(top, min(merge.rows.stop, len(saved))):
            for column in columns:
                if used_rows[row] and used_columns[column]:
                    filled[row][column] = saved[top][left]
    return filled


def _is_caption(cells: Sheet, row: int) -> bool:
    """Whether a row holds one text alone, such as a title or a footnote, which does not head the titles below it."""
    texts = list(filter(None, cells[row]))
    if len(texts) != 1 or parse_number(texts[0].rstrip("°")) is not None:
        return False
    below = cells[row + 1] if row + 1 < len(cells) else []
    is_above_titles = any(below) and all(parse_number(cell) is None for cell in below)
    return not (is_above_titles and is_heading(texts[0]))


def sheets_with_numbers(book: Path, *, with_hidden: bool = False) -> list[str]:
    """The sheets of a workbook that are not notes. Hidden ones count only if asked for, or if there are no others."""
    sheets = worksheets_of(book)
    names = [name for name, sheet in sheets.items() if _number_count(sheet) > 3]
    visible = [name for name in names if not sheets[name].is_hidden]
    return names if with_hidden or not visible else visible


def _number_count(sheet: Worksheet) -> int:
    numbers = [cell for row in sheet.cells[:_SAMPLED_LINES] for cell in row if parse_number(cell) is not None]
    return len(numbers) + len(sheet.unsaved_formulas)


def _split(line: str, separator: str) -> list[str]:
    if separator == " ":
        line = " ".join(re.sub(r",\s+(?=[^()]*\))", ",", _SPACED_IMAGINARY.sub(r"\1", line)).split())
    cells = next(csv.reader([line], delimiter=separator, skipinitialspace=True))
    if separator == "," and "(" in line and '"' not in line:
        # A comma inside brackets, as in S(5,1), separates nothing.
        cells = re.split(r",(?![^(),]*\))", line)
    return _trimmed(list(map(str.strip, cells)))


def _trimmed(cells: list[str]) -> list[str]:
    while cells and not cells[-1]:
        cells.pop()
    return [f"{parse_number(cell):.10g}" if len(cell) > 14 and _LONG_WHOLE.fullmatch(cell) else cell for cell in cells]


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
            if number is not None and not lone and not cell.endswith((",", ";")):
                length += len(cell.replace(" ", ""))
    return length
