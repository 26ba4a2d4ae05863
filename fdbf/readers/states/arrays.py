"""States in a MATLAB or NumPy file: an array whose axes are the codes, or vectors that list them."""

from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from fdbf.readers.coupling.matrix_variables import chosen_variable, with_parts_joined
from fdbf.readers.frequencies import state_point
from fdbf.readers.frequency_labels import in_ghz, is_frequency, per_ghz
from fdbf.readers.options import ArrayOptions
from fdbf.readers.states.codes import ReadStates, checked_codes
from fdbf.readers.states.columns import CALIBRATION, role_of
from fdbf.readers.states.plausible import warn_if_implausible
from fdbf.readers.text.account import pass_over, record, refuse_unheard_variables, renamed_in, stated
from fdbf.readers.text.parts import to_complex
from fdbf.readers.text.tables import Table
from fdbf.readers.text.vocabulary import ELEMENT_TITLE, PORT_TITLE, parse_value_name, plain_name, split_element
from fdbf.readers.variables import Variables
from fdbf.support.arraytypes import Complexes, Integers
from fdbf.support.input_errors import InputError

_AXES = ("port", "gain_code", "phase_code")


def largest_variable(path: Path, found: Variables) -> str:
    """The largest of those that the user named as the response or a part of it, or else the largest of all."""
    return max(_stated_values(path, found) or found, key=lambda name: found[name].size)


def _stated_values(path: Path, found: Variables) -> list[str]:
    return [name for name in found if name in renamed_in(path) and not _axis_of(name) and not is_frequency(name)]


def vectors_in(path: Path, found: Variables) -> Table:
    """The largest variables as columns."""
    shape = found[largest_variable(path, found)].squeeze().shape
    columns = {name: values for name, values in found.items() if values.squeeze().shape == shape}
    refuse_unheard_variables(path, [name for name in found if name not in columns and found[name].size > 1])
    pass_over(path, [name for name, values in found.items() if name not in columns and values.size > 1])
    return Table.of_columns(path, {name.rpartition(".")[2]: values.ravel() for name, values in columns.items()})


def listed_variables(path: Path, found: Variables, wanted: str | None) -> Table | None:
    """A table, if variables give each value's codes or there is one for each channel."""
    size = found[largest_variable(path, found)].size if found else 0
    largest = {name: values for name, values in found.items() if values.size == size}
    repeats_codes = any(_axis_of(name) and np.unique(values).size < size for name, values in largest.items())
    has_channels = not wanted and len({split_element(name)[0] for name in largest} - {""}) > 1
    are_vectors = all(size in values.shape for values in largest.values())
    return vectors_in(path, found) if repeats_codes or (has_channels and are_vectors) else None


def read_state_array(
    path: Path, found: Variables, options: ArrayOptions, tx_ports: Integers | None, frequency: float | None
) -> ReadStates:
    """(gains, phases) or (M, gains, phases)."""
    found, name = _with_response(path, found, options.states_variable)
    values = found[name]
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
    said = [_stated_axis(path, name, number) for number in range(1, values.ndim + 1)]
    values, said, sweeps = _at_one_frequency(path, found, name, said, options, frequency)
    if not 1 <= values.ndim <= 3 or not values.size:
        raise InputError(
            f"{path}: '{name}' has shape {values.shape}, but must be (phases,), (gains, phases) or "
            "(elements, gains, phases)."
        )
    if not np.isfinite(values).all():
        place = np.argwhere(~np.isfinite(values))[0].tolist()
        raise InputError(f"{path}: the state at index {place} of '{name}' is missing: it is NaN or infinite.")
    left = [other for other in found if other not in (name, *labels, *sweeps) and found[other].size > 1]
    if not options.states_variable:
        refuse_unheard_variables(path, left)
    pass_over(path, sorted(other for other in left if found[other].dtype.kind != "c" and not is_frequency(other)))
    if not any(said) and values.ndim < 3 and values.size in values.shape:
        # MATLAB has no vectors, so a single row or column lists phases.
        values = values.reshape(1, -1)
        said = [None, None]
    lengths = {found[other].size: axis for other, axis in labels.items() if values.shape.count(found[other].size) == 1}
    named = [axis or lengths.get(length) for axis, length in zip(said, values.shape, strict=True)]
    response = _arranged(path, name, values.astype(complex), named)
    sizes = dict(zip(reversed(_AXES), reversed(response.shape), strict=False))
    refuse_unheard_variables(path, [other for other, axis in labels.items() if sizes.get(axis) != found[other].size])
    is_settled = all(named[:-1]) or response.ndim == 3
    warn_if_implausible(path, response, element_count=None if is_settled else 0 if tx_ports is None else tx_ports.size)
    # A list that counts from 0 says nothing that the places do not, whatever its length.
    own = {axis: codes for axis, codes in own.items() if codes is not None and codes[-1] >= codes.size}
    return ReadStates(response, own.get("gain_code"), own.get("phase_code"))


def _with_response(path: Path, found: Variables, wanted: str | None) -> tuple[Variables, str]:
    """The variables with the response as one complex array, and its name. What the user named comes first."""
    stated_values = _stated_values(path, found)
    if stated_values and not wanted:
        found = {name: values for name, values in found.items() if name in stated_values or values.dtype.kind != "c"}
    found, wanted = with_parts_joined(path, found, wanted, CALIBRATION)
    name = chosen_variable(path, found, wanted, "states_variable")
    if found[name].dtype.kind == "c":
        return found, name
    arrays = [other for other in found if found[other].size > 1 and not _axis_of(other) and not is_frequency(other)]
    candidates = [wanted] if wanted else stated_values or arrays
    if len(candidates) == 1 and role_of(candidates[0]) == "phase":
        name = candidates[0]
        part = parse_value_name(name).part
        parts = {part: found[name].astype(float), "linear": np.ones(found[name].shape)}
        record(path, name, "phases alone, so all states have one gain")
        return found | {name: to_complex(path, parts, CALIBRATION, {part: name})}, name
    refuse_unheard_variables(path, candidates if len(stated_values) > 1 else [])
    raise InputError(
        f"{path}: '{name}' is not complex, so it has no phase. Save each state's complex response, or its parts "
        "as gain_db and phase_deg. Set columns to say which variable is which, as in 'G=gain_db,P=phase_deg'."
    )


def _stated_axis(path: Path, name: str, number: int) -> str | None:
    """What the user says that an axis of the array as it was saved counts: one of `_AXES`, or a frequency's name."""
    meaning = stated(path, f"axis{number}")
    if meaning is None or is_frequency(meaning):
        return meaning
    axis = _axis_of(meaning) or {"gain": "gain_code", "phase": "phase_code"}.get(role_of(meaning) or "")
    if axis is None or meaning.startswith("-"):
        raise InputError(
            f"{path}: columns says 'axis{number}={meaning}', but an axis of '{name}' can count only "
            f"{', '.join(_AXES)} or frequency. Save the array without any other."
        )
    return axis


def _at_one_frequency(
    path: Path, found: Variables, name: str, said: list[str | None], options: ArrayOptions, frequency: float | None
) -> tuple[NDArray[Any], list[str | None], list[str]]:
    """The array and what was said of its axes, both without the axis of frequency, and the variable that listed it."""
    values = found[name]
    stated_axes = [axis for axis, meaning in enumerate(said) if meaning and is_frequency(meaning)]
    if len(stated_axes) > 1:
        raise InputError(f"{path}: columns calls two axes of '{name}' the frequency. Keep one.")
    axes = stated_axes or [axis for axis, meaning in enumerate(said) if not meaning and values.shape[axis] > 1]
    sweeps = [other for other in found if other != name and is_frequency(other)]
    sweeps = [other for other in sweeps if any(found[other].size == values.shape[axis] for axis in axes)]
    sweep = next((other for other in sweeps if other in renamed_in(path)), sweeps[0] if sweeps else None)
    if sweep is None and not stated_axes:
        return values, said, []
    if sweep is not None:
        axes = [axis for axis in axes if values.shape[axis] == found[sweep].size]
    if len(axes) > 1:
        raise InputError(
            f"{path}: several axes of '{name}' could count its frequencies. Save one frequency, or set columns as in "
            f"'axis{axes[0] + 1}=frequency'."
        )
    axis = axes[0]
    if sweep is not None:
        asked = replace(options, frequency_ghz=None if frequency is None else (frequency,))
        title = sweep if per_ghz(sweep) else said[axis] or sweep
        point = state_point(path, in_ghz(path, title, found[sweep].real.ravel(), asked), frequency)
    elif values.shape[axis] == 1:
        point = 0
    else:
        raise InputError(
            f"{path}: axis {axis + 1} of '{name}' counts {values.shape[axis]} frequencies, but no variable lists them. "
            "Save them beside it as frequency_ghz in a .npz or .mat file, or save one frequency. If a variable does "
            "list them, set columns as in 'NAME=frequency_ghz'."
        )
    return values.take(point, axis), said[:axis] + said[axis + 1 :], [sweep] if sweep else []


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
