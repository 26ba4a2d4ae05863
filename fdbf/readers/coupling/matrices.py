"""The matrices in a coupling file of any format, before ports and frequencies are chosen."""

from pathlib import Path

from fdbf.readers import variables
from fdbf.readers.contents import Contents
from fdbf.readers.coupling.matrix_text import read_text_contents
from fdbf.readers.coupling.matrix_variables import chosen_variable, frequencies_in, per_ghz, read_matrix_variables
from fdbf.readers.coupling.pair_folder import read_pair_folder
from fdbf.readers.frequencies import needed_points
from fdbf.readers.network.citi_mdif import is_citi_or_mdif, read_citi_or_mdif
from fdbf.readers.network.reference import STANDARD_OHMS
from fdbf.readers.network.touchstone import is_touchstone, read_touchstone, starts_as_touchstone
from fdbf.readers.options import ArrayOptions
from fdbf.support.input_errors import InputError

__all__ = ["Contents", "chosen_variable", "frequencies_in", "per_ghz", "read_contents", "refuse_spreadsheet"]

_PATTERNS = (".ffd", ".ffs")
_SPREADSHEETS = (".xlsx", ".xls", ".ods")


def read_contents(path: Path, options: ArrayOptions) -> Contents:
    """Read a file in the format that its name gives. Any unknown name is taken for text.

    Of a long Touchstone sweep, only the points around the frequencies in `options` are read.
    """
    refuse_spreadsheet(path)
    if path.suffix.lower() in _PATTERNS:
        raise InputError(f"{path} holds an element's pattern, and no coupling. Give it with the option patterns.")
    if path.is_dir():
        contents = read_pair_folder(path, options)
    elif path.suffix.lower() in variables.SUFFIXES:
        contents = read_matrix_variables(path, options)
    elif is_citi_or_mdif(path):
        contents = read_citi_or_mdif(path, options)
    elif is_touchstone(path) or starts_as_touchstone(path):
        network = read_touchstone(
            path,
            needed=lambda sweep: needed_points(sweep, options),
            convert_at_ohms=STANDARD_OHMS,
            default_unit=options.frequency_unit,
        )
        contents = Contents(path, *network)
    else:
        contents = read_text_contents(path, options)
    return contents.transposed() if options.transpose else contents


def refuse_spreadsheet(path: Path) -> None:
    """Name the remedy for a workbook, which would otherwise be reported as a file that is not text."""
    if path.suffix.lower() in _SPREADSHEETS:
        raise InputError(f"{path} is a spreadsheet's own format. Save the sheet as CSV.")
