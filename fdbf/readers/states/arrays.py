"""States in a MATLAB or NumPy file: an array whose axes are the codes, or vectors that list them."""

from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from fdbf.readers.coupling.matrix_variables import chosen_variable, with_parts_joined
from fdbf.readers.frequencies import state_point
from fdbf.readers.frequency_labels import in_ghz, is_frequency
from fdbf.readers.options import ArrayOptions
from fdbf.readers.states.codes import ReadStates, checked_codes
from fdbf.readers.states.columns import CALIBRATION, role_of
from fdbf.readers.states.plausible import warn_if_implausible
from fdbf.readers.text.account import pass_over, record, stated
from fdbf.readers.text.tables import Table
from fdbf.readers.text.vocabulary import ELEMENT_TITLE, PORT_TITLE, plain_name, split_element
from fdbf.readers.variables import Variables
from fdbf.support.arraytypes import Complexes, Integers
from fdbf.support.input_errors import InputError

_AXES = ("port", "gain_code", "phase_code")


def vectors_in(path: Path, found: Variables) -> Table:
    """The largest variables as columns."""
    shape = max(found.values(), key=np.size).squeeze().shape
    columns = {name: values for name, values in found.items() if values.squeeze().shape == shape}
    pass_over(path, [name for name, values in found.items() if name not in columns and values.size > 1])
    return Table.of_columns(path, {name.rpartition(".")[2]: values.ravel() for name, values in columns.items()})


def listed_variables(path: Path, found: Variables, wanted: str | None) -> Table | None:
    """A table, if variables give each value's codes or there is one for each channel."""
    size = max(map(np.size, found.values()), default=0)
    largest = {name: values for name, values in found.items() if values.size == size}
    repeats_codes = any(_axis_of(name) and np.unique(values).size < size for name, values in largest.items())
    has_channels = not wanted and len({split_element(name)[0] for name in largest} - {""}) > 1
    are_vectors = all(size in values.shape for values in largest.values())
    return vectors_in(path, found) if repeats_codes or (has_channels and are_vectors) else None


def read_state_array(
    path: Path, found: Variables, options: ArrayOptions, tx_ports: Integers | None, frequency: float | None
) -> ReadStates:
    """(gains, phases) or (M, gains, phases)."""
    found, wanted = with_parts_joined(path, found, options.states_variable, CALIBRATION)
    values = found[name := chosen_variable(path, found, wanted, "states_variable")]
    if values.dtype.kind != "c":
        raise InputError(
            f"{path}: '{name}' is not complex, so it has no phase. Save each state's complex response, or its parts "
            "as gain_db and phase_deg. Set columns to say which variable is which, as in 'G=gain_db,P=phase_deg'."
        )
    labels = {other: axis for other in found if other != name and found[other].size > 1 and (axis := _axis_of(other))}
    own: dict[str, Any] = {}
    for other, axis in labels.items():
        listed = found[other].real.ravel()
        first = 1 if axis == "port" and listed[0] == 1 else 0
        counts = first + np.arange(listed.size)
        are_ports = axis == "port" and tx_ports is not None and np.array_equal(listed, tx_ports)
        if axis != "port" and np.all(np.diff(listed.astype(float)) > 0):
            own[axis] = checked_codes(path, axis.replace("_", " "), f"'{other}'", listed, options.renumber_states)[1]
        elif not (np.array_equal(listed, counts) or are_ports or (options.renumber_states and axis != "port")):
            raise InputError(
                f"{path}: a state's codes are its place in '{name}', but '{other}' does not count 0, 1, 2 and so on. "
                "Sort both by it, or save a table of columns."
            )
        record(path, other, f"counts each {axis.replace('_', ' ')}")
    for sweep in (other for other in found if is_frequency(other) and found[other].size > 1):
        asked = replace(options, frequency_ghz=None if frequency is None else (frequency,))
        frequencies = in_ghz(path, sweep, found[sweep].real.ravel(), asked)
        axes = [axis for axis, length in enumerate(values.shape) if length == frequencies.size]
        if len(axes) > 1:
            raise InputError(f"{path}: several axes of '{name}' could count its frequencies. Save one frequency.")
        values = values.take(state_point(path, frequencies, frequency), axes[0]) if axes else values
    if not 1 <= values.ndim <= 3 or not values.size:
        raise InputError(
            f"{path}: '{name}' has shape {values.shape}, but must be (phases,), (gains, phases) or "
            "(elements, gains, phases)."
        )
    if not np.isfinite(values).all():
        place = np.argwhere(~np.isfinite(values))[0].tolist()
        raise InputError(f"{path}: the state at index {place} of '{name}' is missing: it is NaN or infinite.")
    left = (other for other in found.keys() - {name, *labels} if found[other].size > 1 and not is_frequency(other))
    pass_over(path, sorted(other for other in left if found[other].dtype.kind != "c"))
    # MATLAB has no vectors, so a single row or column lists phases.
    values = values.reshape(1, -1) if values.ndim < 3 and values.size in values.shape else values
    lengths = {found[other].size: axis for other, axis in labels.items() if values.shape.count(found[other].size) == 1}
    named = [stated(path, f"axis{place}") or lengths.get(length) for place, length in enumerate(values.shape, 1)]
    response = _arranged(path, name, values.astype(complex), [axis and _axis_of(axis) for axis in named])
    is_settled = all(named[:-1]) or response.ndim == 3
    warn_if_implausible(path, response, element_count=None if is_settled else 0 if tx_ports is None else tx_ports.size)
    # A list that counts from 0 says nothing that the places do not, whatever its length.
    own = {axis: codes for axis, codes in own.items() if codes is not None and codes[-1] >= codes.size}
    return ReadStates(response, own.get("gain_code"), own.get("phase_code"))


def _arranged(path: Path, name: str, values: Complexes, named: list[str | None]) -> Complexes:
    """Axes that nothing names take the last of the roles that are left, in order."""
    spare = [axis for axis in _AXES if axis not in named]
    axes = [axis or spare.pop() for axis in reversed(named)][::-1]
    if len(set(axes)) < len(axes):
        raise InputError(
            f"{path}: two axes of '{name}' have one meaning. Set columns as in 'axis1=port,axis2=phase_code'."
        )
    record(path, name, "the response, by " + " and ".join(axis.replace("_", " ") for axis in axes))
    axes += [axis for axis in _AXES if axis not in axes]
    response = values.reshape(values.shape + (1,) * (3 - values.ndim)).transpose([axes.index(a) for a in _AXES])
    return response if axes.index("port") < values.ndim else response[0]


def _axis_of(name: str) -> str | None:
    own = plain_name(name.rpartition(".")[2])
    if PORT_TITLE.fullmatch(own.removesuffix("s")) or ELEMENT_TITLE.fullmatch(own):
        return "port"
    return {"code": "phase_code", "state": "phase_code", "gain_code": "gain_code"}.get(role_of(own) or "")
