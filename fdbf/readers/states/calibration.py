"""Tables with a value for each antenna: calibrations and limits."""

import re
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from fdbf.readers.options import ArrayOptions
from fdbf.readers.ports.row_labels import is_text_column, rows_for
from fdbf.readers.states.arrays import largest_variable, vectors_in
from fdbf.readers.states.columns import CALIBRATION, StateColumns
from fdbf.readers.states.sources import response_table, tidied
from fdbf.readers.text.account import with_template
from fdbf.readers.text.delimited import Row
from fdbf.readers.text.formats import VARIABLES, format_of
from fdbf.readers.text.tables import Table, read_table
from fdbf.readers.variables import read_variables
from fdbf.support.arraytypes import Complexes, Integers, Reals
from fdbf.support.input_errors import InputError, warn

_LIMIT = re.compile(r"(?:p_?max|max(?:imum)?(?:_power)?|(?:power_)?limit)_?dbm")
_LARGEST_GAIN_DB = 100.0
# A calibration whose strongest element is weaker than this holds a loss that they all share, such as a cable's.
_WEAKEST_DB = -6.0


@with_template("calibration")
def read_calibration(
    path: Path,
    tx_ports: Integers,
    port_names: Sequence[str] = (),
    *,
    side: str = "tx",
    frequency_ghz: float | None = None,
) -> Complexes:
    """What each element emits per unit that it is told to, from any form that a table of states takes."""
    options = ArrayOptions()
    if format_of(path) in VARIABLES:
        table = tidied(_variable_table(path), options, frequency_ghz)
    else:
        table = response_table(path, options, frequency_ghz, "channel")
    responses = StateColumns(table, options, CALIBRATION, side).responses()
    every_db = 20 * np.log10(np.abs(responses) + 1e-30)
    rows = rows_for(table, tx_ports, list(port_names), side)
    table.account()
    if (highest_db := every_db[rows].max()) > _LARGEST_GAIN_DB:
        raise InputError(f"{path} has a gain of {highest_db:g} dB. Is it an offset from nominal?")
    if every_db.max() < _WEAKEST_DB:
        warn(
            f"{path}: every element is at least {-every_db.max():.1f} dB under nominal, which designs will count on. "
            "If this is the loss of a cable or a probe, take it out of the file."
        )
    return responses[rows]


def _variable_table(path: Path) -> Table:
    if not (found := read_variables(path)):
        raise InputError(f"{path} holds no numeric array.")
    name = largest_variable(path, found)
    values = found[name]
    if values.size in (values.shape or (1,)):
        # A .npy file's variable has the file's name.
        return vectors_in(
            path, {"response": values} if list(found) == [path.stem] and values.dtype.kind == "c" else found
        )
    if len(found) > 1 or values.ndim > 2 or values.dtype.kind == "c":
        raise InputError(
            f"{path}: '{name}' is an array of shape {values.shape}, and not one value for each port. If it is no part "
            f"of the calibration, set columns to '{name}=note'."
        )
    return Table.of(path, [], [Row(line, list(map("{:.17g}".format, row))) for line, row in enumerate(values, 1)])


@with_template("limits")
def read_limits(path: Path, rx_ports: Integers, port_names: Sequence[str] = ()) -> Reals:
    """The limit of each receive antenna, from a column p_max_dbm and, optionally, port."""
    table = read_table(path)
    is_bare = not table.names and table.width == 1 + is_text_column(table, 0)
    limits = (
        table.column(table.width - 1) if is_bare else table.require("p_max_dbm", *filter(_LIMIT.fullmatch, table.names))
    )
    rows = rows_for(table, rx_ports, list(port_names), "rx")
    table.account()
    return limits[rows]
