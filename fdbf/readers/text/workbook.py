"""The cells of an Excel workbook, through openpyxl."""

import warnings
import zipfile
from functools import lru_cache
from pathlib import Path

from fdbf.readers.text.files import check_file, check_size
from fdbf.support.input_errors import InputError

Sheet = list[list[str]]


def sheets_of(path: Path) -> dict[str, Sheet]:
    """The text of each sheet that holds any. A formula gives the value that was saved with it."""
    check_file(path)
    return _sheets(path, path.stat().st_mtime_ns, path.stat().st_size)


@lru_cache(maxsize=1)
def _sheets(path: Path, *version: int) -> dict[str, Sheet]:
    import openpyxl

    try:
        with path.open("rb") as file, warnings.catch_warnings(action="ignore"):
            check_size(path, sum(member.file_size for member in zipfile.ZipFile(file).infolist()))
            sheets = {}
            for sheet in openpyxl.load_workbook(file, read_only=True, data_only=True).worksheets:
                # Some writers record a size of one cell.
                sheet.reset_dimensions()
                sheets[sheet.title] = [["" if cell is None else str(cell) for cell in row] for row in sheet.values]
    except InputError:
        raise
    except Exception as error:
        # Each layer of the format has its own errors for a damaged file.
        raise InputError(f"{path} is damaged, or not an Excel workbook ({error}). Save the sheet as CSV.") from error
    return {name: rows for name, rows in sheets.items() if any(map(any, rows))}
