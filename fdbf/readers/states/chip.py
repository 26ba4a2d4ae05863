"""A chip's table of states, from text, from a MATLAB or NumPy file, or from a folder of two-port files."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np

from fdbf.readers import variables
from fdbf.readers.coupling.matrices import chosen_variable, frequencies_in, refuse_spreadsheet
from fdbf.readers.coupling.selection import state_point
from fdbf.readers.network.touchstone import is_touchstone
from fdbf.readers.options import COLUMN_OPTIONS, DESCRIPTION_SUFFIXES, STATE_FILE_OPTIONS, ArrayOptions
from fdbf.readers.states.columns import role_of
from fdbf.readers.states.folder import read_state_folder
from fdbf.readers.states.table import is_state_table, read_state_table
from fdbf.support.arraytypes import Complexes, Integers, Reals
from fdbf.support.input_errors import InputError, warn

# Rows that differ in strength by less than this look more like elements than like gain settings.
_LEAST_GAIN_RANGE_DB = 3.0
# Unit phasors spread evenly round the circle have a spread of 1, and those within about ±30° have this one.
_NOTABLE_SPREAD = 0.05


def holds_states(path: Path) -> bool:
    """Whether a path is plainly a chip's states and no array: a folder, or text with a header that says so."""
    is_text = not is_touchstone(path) and path.suffix.lower() not in (*variables.SUFFIXES, *DESCRIPTION_SUFFIXES)
    return path.is_dir() or (is_text and is_state_table(path))


def given_states(
    options: ArrayOptions, tx_ports: Integers | None, frequency_ghz: float | None, port_names: Sequence[str] = ()
) -> object:
    """The `states` option: read if it is a path, and else as it was given. `frequency_ghz` is the array's."""
    if isinstance(options.states, Path):
        return read_states(options.states, options, tx_ports, frequency_ghz, port_names)
    if not isinstance(options.rx_states, Path):
        _refuse_unused(options, STATE_FILE_OPTIONS, "a file of states, but the option states names none")
    return options.states


def read_states(
    path: Path,
    options: ArrayOptions,
    tx_ports: Integers | None,
    frequency_ghz: float | None,
    port_names: Sequence[str] = (),
    side: str = "transmit",
) -> Complexes:
    """(gains, phases) or (M, gains, phases), scaled by one factor so that the strongest gain has an RMS of 1."""
    frequency = frequency_ghz if options.states_frequency_ghz is None else options.states_frequency_ghz
    refuse_spreadsheet(path)
    if path.is_dir():
        _refuse_unused(options, (*COLUMN_OPTIONS, "states_variable"), f"one file, but {path} is a folder")
        response = read_state_folder(path, options, tx_ports, frequency)
    elif is_touchstone(path):
        raise InputError(f"{path} holds one state at most. Give the folder that has a two-port file for each state.")
    elif path.suffix.lower() in variables.SUFFIXES:
        _refuse_unused(options, COLUMN_OPTIONS, f"a table in text, which {path} is not")
        response = _read_variable(path, options, tx_ports, frequency)
    else:
        _refuse_unused(options, ("states_variable",), f"a .mat or .npz file, which {path} is not")
        response = read_state_table(path, options, tx_ports, frequency, list(port_names), side)
    if not (peak := np.abs(response).max()):
        raise InputError(f"{path}: every state has a response of zero.")
    response = response / peak
    _warn_of_odd_phases(path, response)
    return (response.conj() if options.phase_is_delay else response) / gain_strengths(response).max()


def gain_strengths(response: Complexes) -> Reals:
    """(gains,), the RMS of each gain setting over its phases and over the elements."""
    return np.sqrt(np.mean(np.abs(response.reshape(-1, *response.shape[-2:])) ** 2, axis=(0, 2)))


def _read_variable(path: Path, options: ArrayOptions, tx_ports: Integers | None, frequency: float | None) -> Complexes:
    found = variables.read_variables(path)
    name = chosen_variable(path, found, options.states_variable, "states_variable")
    values = found[name]
    if values.dtype.kind != "c":
        raise InputError(f"{path}: '{name}' is not complex, so it has no phase. Save each state's complex response.")
    for other, codes in found.items():
        is_code = other != name and role_of(other.lower().rpartition(".")[2]) in ("code", "gain_code", "state")
        if is_code and codes.size > 1 and not options.renumber_states and np.any(codes.ravel() != range(codes.size)):
            raise InputError(
                f"{path}: a state's codes are its place in '{name}', but '{other}' does not count 0, 1, 2 and so on. "
                "Save a table with code columns as CSV, or set renumber_states to go by place."
            )
    if (frequencies := frequencies_in(found)) is not None and frequencies.size > 1:
        axes = [axis for axis, length in enumerate(values.shape) if length == frequencies.size]
        if len(axes) > 1:
            raise InputError(f"{path}: several axes of '{name}' could count its frequencies. Save one frequency.")
        if axes:
            values = values.take(state_point(path, frequencies, frequency), axes[0])
    if not 1 <= values.ndim <= 3 or not values.size:
        raise InputError(
            f"{path}: '{name}' has shape {values.shape}, but must be (phases,), (gains, phases) or "
            "(elements, gains, phases)."
        )
    if not np.isfinite(values).all():
        place = np.argwhere(~np.isfinite(values))[0].tolist()
        raise InputError(f"{path}: the state at index {place} of '{name}' is missing: it is NaN or infinite.")
    # MATLAB has no vectors, so a single row or column lists phases.
    response = (values.reshape(1, -1) if values.ndim < 3 and values.size in values.shape else values).astype(complex)
    if tx_ports is not None and response.ndim == 2 and len(response) == tx_ports.size > 1:
        strengths = gain_strengths(response)
        if strengths.max() < strengths.min() * 10 ** (_LEAST_GAIN_RANGE_DB / 20):
            warn(
                f"{path}: the {len(response)} rows were read as gain codes, but are about equally strong. If they "
                f"are elements, save them with shape ({len(response)}, 1, {response.shape[1]})."
            )
    return response


def _warn_of_odd_phases(path: Path, response: Complexes) -> None:
    turns = np.exp(1j * np.angle(response))
    by_gain, by_phase = (1 - np.abs(turns.mean(axis=axis)).mean() for axis in (-2, -1))
    if by_gain > max(by_phase, _NOTABLE_SPREAD):
        warn(f"{path}: the phase turns more with the gain code than with the phase code. Are the two swapped?")
    elif response.shape[-1] > 1 and np.abs(np.angle(turns / turns[..., :1], deg=True)).max() <= 2 * np.pi:
        warn(f"{path}: the phase codes turn the phase by under 7°. Were radians read as degrees, or the phase lost?")


def _refuse_unused(options: ArrayOptions, names: tuple[str, ...], use: str) -> None:
    if given := [name for name in names if getattr(options, name) is not None]:
        raise InputError(f"{given[0]} applies to {use}.")
