"""Tables with a value for each antenna: calibrations and limits."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np

from fdbf.readers.ports.row_labels import is_text_column, rows_for
from fdbf.readers.text.tables import read_table
from fdbf.support.arraytypes import Complexes, Integers, Reals
from fdbf.support.input_errors import InputError


def read_calibration(path: Path, tx_ports: Integers, port_names: Sequence[str] = (), *, side: str = "tx") -> Complexes:
    """What each element emits per unit that it is told to, from columns gain_db, phase_deg and, optionally, port."""
    table = read_table(path)
    gains_db, phases_deg = table.require("gain_db"), table.require("phase_deg", "phase_degrees")
    rows = rows_for(table, tx_ports, list(port_names), side)
    gains_db, phases_deg = gains_db[rows], phases_deg[rows]
    if gains_db.max() > 100:
        raise InputError(f"{path} has a gain of {gains_db.max():g} dB. gain_db is each element's offset from nominal.")
    return np.asarray(10 ** (gains_db / 20) * np.exp(1j * np.radians(phases_deg)), complex)


def read_limits(path: Path, rx_ports: Integers, port_names: Sequence[str] = ()) -> Reals:
    """The limit of each receive antenna, from a column p_max_dbm and, optionally, port."""
    table = read_table(path)
    is_bare = not table.names and table.width == 1 + is_text_column(table, 0)
    limits = table.column(table.width - 1) if is_bare else table.require("p_max_dbm", "limit_dbm")
    return limits[rows_for(table, rx_ports, list(port_names), "rx")]
