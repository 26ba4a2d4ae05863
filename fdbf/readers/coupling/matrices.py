"""The matrices in a coupling file of any format, before ports and frequencies are chosen."""

from pathlib import Path

from fdbf.readers.contents import Contents
from fdbf.readers.coupling.matrix_text import read_text_contents
from fdbf.readers.coupling.matrix_variables import read_matrix_variables
from fdbf.readers.coupling.pair_folder import read_pair_folder
from fdbf.readers.frequencies import needed_points
from fdbf.readers.network.citi_mdif import read_citi_or_mdif
from fdbf.readers.network.reference import STANDARD_OHMS
from fdbf.readers.network.touchstone import read_touchstone, starts_as_touchstone
from fdbf.readers.options import ArrayOptions
from fdbf.readers.text.account import with_template
from fdbf.readers.text.formats import FAR_FIELDS, VARIABLES, format_of
from fdbf.support.input_errors import InputError


def read_contents(path: Path, options: ArrayOptions) -> Contents:
    """Read a file in the format that the user or its name gives. Any unknown name is taken for text.

    Of a long Touchstone sweep, only the points around the frequencies in `options` are read.
    """
    if (form := format_of(path)) in FAR_FIELDS:
        raise InputError(f"{path} holds an element's pattern, and no coupling. Give it with the option patterns.")
    if form == "folder":
        contents = read_pair_folder(path, options)
    elif form in VARIABLES:
        contents = read_matrix_variables(path, options)
    elif form in ("citi", "mdif"):
        contents = read_citi_or_mdif(path, options)
    elif form == "touchstone" or (form == "text" and starts_as_touchstone(path)):
        network = read_touchstone(
            path,
            needed=lambda sweep: needed_points(sweep, options),
            convert_at_ohms=STANDARD_OHMS,
            default_unit=options.frequency_unit,
        )
        contents = Contents(path, *network)
    else:
        with with_template("coupling"):
            contents = read_text_contents(path, options)
    return contents.transposed() if options.transpose else contents
