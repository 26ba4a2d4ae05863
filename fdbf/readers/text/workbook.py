"""The cells of an Excel workbook, through openpyxl, with what its quick reader leaves out: merges and formulas."""

import re
import warnings
import zipfile
from functools import lru_cache
from io import BytesIO
from pathlib import Path
from typing import IO, NamedTuple
from xml.etree.ElementTree import iterparse

from fdbf.readers.text.files import check_file, check_size
from fdbf.support.input_errors import InputError

Sheet = list[list[str]]
_FORMULA_OR_MERGE = re.compile(rb"<(?:\w+:)?(?:f|mergeCell)[\s/>]")
_ASKS_TO_CALCULATE = re.compile(rb"""fullCalcOnLoad=["'](?:1|true)""")


class Merge(NamedTuple):
    """A range of merged cells, counted from 0. Only its first cell holds a value."""

    rows: range
    columns: range


class Worksheet(NamedTuple):
    """`unsaved_formulas` are the addresses, such as B3, of the formulas that no spreadsheet has calculated."""

    cells: Sheet
    merges: list[Merge]
    unsaved_formulas: list[str]
    is_hidden: bool


def worksheets_of(path: Path) -> dict[str, Worksheet]:
    """Each sheet that holds anything. A formula gives the value that was saved with it."""
    check_file(path)
    return _worksheets(path, path.stat().st_mtime_ns, path.stat().st_size)


def sheets_of(path: Path) -> dict[str, Sheet]:
    """The text of each sheet, as it was saved."""
    return {name: sheet.cells for name, sheet in worksheets_of(path).items()}


@lru_cache(maxsize=1)
def _worksheets(path: Path, *version: int) -> dict[str, Worksheet]:
    try:
        with path.open("rb") as file, warnings.catch_warnings(action="ignore"):
            check_size(path, sum(member.file_size for member in zipfile.ZipFile(file).infolist()))
            sheets = _parsed(file)
    except InputError:
        raise
    except Exception as error:
        # Each layer of the format has its own errors for a damaged file.
        raise InputError(f"{path} is damaged, or not an Excel workbook ({error}). Save the sheet as CSV.") from error
    return {name: sheet for name, sheet in sheets.items() if sheet.unsaved_formulas or any(map(any, sheet.cells))}


def _parsed(file: IO[bytes]) -> dict[str, Worksheet]:
    from openpyxl.reader.excel import ExcelReader

    reader = ExcelReader(file, read_only=True, data_only=True)
    reader.read()
    members = {sheet.name: link.target for sheet, link in reader.parser.find_sheets()}
    # openpyxl reports this flag as set even where the file leaves it out.
    asks_to_calculate = bool(_ASKS_TO_CALCULATE.search(reader.archive.read(reader.parser.workbook_part_name)))
    sheets = {}
    for sheet in reader.wb.worksheets:
        # Some writers record a size of one cell.
        sheet.reset_dimensions()
        merges, formulas = _merges_and_formulas(reader.archive.read(members[sheet.title]))
        # XlsxWriter saves 0 for every formula, and asks the spreadsheet to calculate them when it opens the file.
        are_placeholders = asks_to_calculate and all(value in (None, "0") for _, value in formulas)
        sheets[sheet.title] = Worksheet(
            cells=[["" if cell is None else str(cell) for cell in row] for row in sheet.values],
            merges=merges,
            unsaved_formulas=[address for address, value in formulas if value is None or are_placeholders],
            is_hidden=sheet.sheet_state != "visible",
        )
    return sheets


def _merges_and_formulas(xml: bytes) -> tuple[list[Merge], list[tuple[str, str | None]]]:
    """A sheet's merged ranges, and each formula's address with its saved value or None."""
    from openpyxl.worksheet.cell_range import CellRange

    merges: list[Merge] = []
    formulas: list[tuple[str, str | None]] = []
    if not _FORMULA_OR_MERGE.search(xml):
        return merges, formulas
    for _, element in iterparse(BytesIO(xml)):
        tag = element.tag.rpartition("}")[2]
        if tag == "mergeCell":
            left, top, right, bottom = CellRange(element.attrib["ref"]).bounds
            merges.append(Merge(rows=range(top - 1, bottom), columns=range(left - 1, right)))
        elif tag == "c" and element.find("{*}f") is not None:
            value = element.findtext("{*}v")
            # Only a formula that gives text can have an empty result.
            is_saved = bool(value) or (value == "" and element.get("t") == "str")
            formulas.append((element.get("r", "a cell"), value if is_saved else None))
        elif tag == "row":
            element.clear()
    return merges, formulas
