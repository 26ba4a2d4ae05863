"""A chip's states, from any form of file."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np

from fdbf.readers.options import COLUMN_OPTIONS, DESCRIPTION_SUFFIXES, STATE_FILE_OPTIONS, ArrayOptions
from fdbf.readers.states.arrays import listed_variables, read_state_array
from fdbf.readers.states.codes import ReadStates
from fdbf.readers.states.plausible import gain_strengths
from fdbf.readers.states.sources import response_table, tidied
from fdbf.readers.states.table import is_state_table, read_state_table
from fdbf.readers.text.account import with_template
from fdbf.readers.text.formats import VARIABLES, format_of
from fdbf.readers.variables import read_variables
from fdbf.support.arraytypes import Integers
from fdbf.support.input_errors import InputError


def holds_states(path: Path) -> bool:
    """Whether a path is plainly a chip's states and no array: a folder, or a table with a header that says so."""
    is_table = format_of(path) in ("text", "excel") and path.suffix.lower() not in DESCRIPTION_SUFFIXES
    return format_of(path) == "folder" or (is_table and is_state_table(path))


def given_states(
    options: ArrayOptions, tx_ports: Integers | None, frequency_ghz: float | None, port_names: Sequence[str] = ()
) -> object:
    """The `states` option: read if it is a path, and else as it was given. `frequency_ghz` is the array's."""
    if isinstance(options.states, Path):
        return read_states(options.states, options, tx_ports, frequency_ghz, port_names)
    if not isinstance(options.rx_states, Path):
        _refuse_unused(options, STATE_FILE_OPTIONS, "a file of states, but the option states names none")
    return options.states


@with_template("states")
def read_states(
    path: Path,
    options: ArrayOptions,
    tx_ports: Integers | None,
    frequency_ghz: float | None,
    port_names: Sequence[str] = (),
    side: str = "transmit",
) -> ReadStates:
    """(gains, phases) or (M, gains, phases), scaled by one factor so that the strongest gain has an RMS of 1."""
    frequency = frequency_ghz if options.states_frequency_ghz is None else options.states_frequency_ghz
    if (form := format_of(path)) == "touchstone":
        raise InputError(f"{path} holds one state at most. Give the folder that has a two-port file for each state.")
    if form not in VARIABLES:
        _refuse_unused(options, ("states_variable",), f"a .mat or .npz file, which {path} is not")
        table = response_table(path, options, frequency, "phase_code")
    elif listed := listed_variables(path, found := read_variables(path), options.states_variable):
        table = tidied(listed, options, frequency)
    else:
        _refuse_unused(options, COLUMN_OPTIONS, f"a table with columns, which {path} is not")
        table = None
        read = read_state_array(path, found, options, tx_ports, frequency)
    if table:
        read = read_state_table(table, options, tx_ports, list(port_names), side)
    response = read.response / np.abs(read.response).max()
    response = (response.conj() if options.phase_is_delay else response) / gain_strengths(response).max()
    return read._replace(response=response, renumber=bool(options.renumber_states))


def _refuse_unused(options: ArrayOptions, names: tuple[str, ...], use: str) -> None:
    if given := [name for name in names if getattr(options, name) is not None]:
        raise InputError(f"{given[0]} applies to {use}.")
