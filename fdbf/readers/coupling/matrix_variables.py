"""The matrices among the variables of a MATLAB or NumPy file."""

from collections import defaultdict
from itertools import takewhile
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from fdbf.readers import variables
from fdbf.readers.contents import Contents
from fdbf.readers.coupling.entries import Entries, assemble
from fdbf.readers.coupling.hidden_labels import refuse_hidden_labels
from fdbf.readers.frequency_labels import evident_scale, in_ghz, is_frequency, is_time, per_ghz
from fdbf.readers.options import ArrayOptions
from fdbf.readers.ports.matching import parse_ports
from fdbf.readers.text.account import record, refuse_unheard_variables, renamed_in
from fdbf.readers.text.formats import format_of
from fdbf.readers.text.parts import NO_PHASE, PATHS, Policy, are_whole, to_complex
from fdbf.readers.text.vocabulary import parse_value_name, side_of
from fdbf.support.arraytypes import Complexes, Reals
from fdbf.support.input_errors import InputError, warn

_REFERENCE_NAMES = ("z0", "zref", "z_ref", "impedance", "reference_ohms")


def read_matrix_variables(path: Path, options: ArrayOptions) -> Contents:
    """The matrix, stack, list or traces that `options` names, or else the only ones, with their frequencies."""
    workspace = variables.read_workspace(path)
    found = {name: value for name, value in workspace.variables.items() if not _is_reference(name)}
    found = found or workspace.variables
    if not options.variable and (traces := _traces(path, found, options)):
        return assemble(path, traces, options, is_network=True)
    found, wanted = with_parts_joined(path, found, options.variable)
    name = chosen_variable(path, found, wanted, "variable")
    values = found[name]
    for other in found:
        record(path, other, "the coupling" if other == name else "beside the coupling, and used only if it labels it")
    if values.dtype.kind != "c":
        raise _not_complex(path, workspace, name if wanted else None)
    if not wanted:
        refuse_unheard_variables(path, [other for other in found if other != name and not _is_label(other)])
    if entries := _list(path, found, name, options):
        return assemble(path, [entries], options, is_network=False)
    if values.ndim not in (2, 3) or values.size == 0:
        raise InputError(f"{path}: '{name}' has shape {values.shape}, but a matrix or a stack of matrices is needed.")
    if _own_name(name) in ("y", "z"):
        warn(
            f"{path}: '{name}' was read as S-parameters. If it holds {_own_name(name).upper()}-parameters, convert it."
        )
    matrices, frequencies = _stacked(path, found, name, options)
    # A square S of which only some ports transmit is surely a network, however far it is from symmetric.
    count = matrices.shape[1]
    is_square_s = _own_name(name) in ("s", "parameters") and matrices.shape[2] == count
    is_network = is_square_s and options.tx_ports is not None and parse_ports("tx_ports", options.tx_ports).size < count
    references = _references(workspace.variables, matrices.shape)
    port_names = [""] * count if is_network else []
    return Contents(path, matrices.astype(complex), frequencies, port_names, references)


def _stacked(path: Path, found: variables.Variables, name: str, options: ArrayOptions) -> tuple[Any, Reals | None]:
    """(F, rows, columns), and the frequencies if a variable has one for each matrix."""
    values = found[name]
    sweeps = {other: found[other].ravel().astype(float) for other in _beside(found, name) if is_frequency(other)}
    if values.ndim == 2:
        if not options.stack_axis:
            _refuse_sweep(path, found, name, options)
        refuse_hidden_labels(f"{path}: '{name}'", values, "Save them as variables named tx, rx or frequency_ghz.")
        is_sweep = options.stack_axis and any(
            sweep.size > 1 and sweep.size in values.shape for sweep in sweeps.values()
        )
        matrices = (values.T if options.stack_axis == "last" else values)[:, None] if is_sweep else values[None]
    else:
        ends = [sweep for sweep in sweeps.values() if sweep.size in (values.shape[0], values.shape[-1])]
        last = (options.stack_axis or _stack_axis(path, values, next(iter(ends), None))) == "last"
        matrices = np.moveaxis(values, -1, 0) if last else values
    for other, sweep in sweeps.items():
        # One matrix can be used without knowing its frequency.
        if sweep.size == len(matrices) and (sweep.size > 1 or evident_scale(other, sweep, options)):
            return matrices, in_ghz(path, other, sweep, options)
    if values.ndim == 3 and (unused := [other for other in sweeps if sweeps[other].size > 1]):
        warn(f"{path}: '{unused[0]}' is not as long as the {len(matrices)} matrices, so it was not used.")
    return matrices, None


def _refuse_sweep(path: Path, found: variables.Variables, name: str, options: ArrayOptions) -> None:
    """A table with a row or column for each frequency or time is no matrix, unless the user says that it is."""
    for other in _beside(found, name):
        count = found[other].size
        if (is_frequency(other) or is_time(other)) and count > 1 and count in found[name].shape:
            doubt = (
                f"{path}: an axis of '{name}' is as long as '{other}' ({count}), so it may be a sweep and not antennas."
            )
            if options.variable:
                warn(f"{doubt} It was read as one matrix.")
                return
            remedy = (
                "set stack_axis to read one receive antenna's sweep"
                if is_frequency(other)
                else "export a sweep over frequency"
            )
            raise InputError(f"{doubt} Set variable to '{name}' to read it as one matrix, or {remedy}.")


def _beside(found: variables.Variables, name: str) -> list[str]:
    """The finite real vectors that could label a variable: those in its own struct first, and those with a unit."""
    vectors = [
        other
        for other, values in found.items()
        if values.dtype.kind != "c" and _is_vector(values) and np.isfinite(values).all()
    ]
    return sorted(vectors, key=lambda other: (_struct_of(other) != _struct_of(name), per_ghz(other) is None))


def with_parts_joined(
    path: Path, found: variables.Variables, wanted: str | None, policy: Policy = PATHS
) -> tuple[variables.Variables, str | None]:
    """The variables, with pairs such as H_re and H_im as one named H. Either part's name also stands for it."""
    groups = defaultdict[tuple[Any, ...], dict[str, str]](dict)
    for name, values in found.items():
        parsed = parse_value_name(name)
        if parsed.part and values.dtype.kind != "c" and values.size > 1:
            groups[parsed.kind, parsed.rx, parsed.tx, parsed.rest, values.shape][parsed.part] = name
    joined = dict(found)
    has_complex = any(value.dtype.kind == "c" and value.size > 1 for value in found.values())
    for parts in groups.values():
        names = list(parts.values())
        stem = _shared_start(names).rstrip("_.") or _shared_start([name[::-1] for name in names])[::-1].lstrip("_")
        stem = stem if stem and stem not in found else "+".join(names)
        # A complex matrix is often saved along with its own magnitude and phase.
        is_stated = any(name in renamed_in(path) for name in names)
        if are_whole(parts) and (wanted in (stem, *names) or (not wanted and (is_stated or not has_complex))):
            joined[stem] = to_complex(
                path, {part: joined.pop(name).astype(float) for part, name in parts.items()}, policy, parts
            )
            wanted = wanted and stem
    return joined, wanted


def _shared_start(names: list[str]) -> str:
    return "".join(
        letters[0] for letters in takewhile(lambda letters: len(set(letters)) == 1, zip(*names, strict=False))
    )


def _traces(path: Path, found: variables.Variables, options: ArrayOptions) -> list[Entries]:
    """Variables such as S51 and S52, each a sweep of one pair, if the file has no complex matrix beside them."""
    parsed = {name: parse_value_name(name.rpartition(".")[2]) for name in found}
    names = [
        n for n, p in parsed.items() if p.kind == "S" and not p.rest and found[n].size == max(found[n].shape, default=1)
    ]
    if not names or any(value.dtype.kind == "c" and value.size > 1 for n, value in found.items() if n not in names):
        return []
    entries = []
    for name in names:
        values = found[name].ravel()
        rx, tx, part = parsed[name][1:4]
        frequencies = _frequencies_of(path, found, name, options)
        if frequencies is None and values.size > 1:
            raise InputError(f"{path}: '{name}' is a sweep, but no variable such as frequency_ghz is as long. Add one.")
        is_complex = values.dtype.kind == "c"
        part = "" if is_complex else part or "magnitude"
        entries.append(Entries(part, values.astype(complex if is_complex else float), rx, tx, frequencies))
    return entries


def _list(path: Path, found: variables.Variables, name: str, options: ArrayOptions) -> Entries | None:
    """A vector of values, if vectors as long give each one's ports."""
    values = found[name]
    sides = {
        side_of(_own_name(n)): found[n].ravel() for n in _beside(found, name)[::-1] if found[n].size == values.size
    }
    if not {"tx", "rx"} <= sides.keys() or values.size != max(values.shape, default=1):
        return None
    rx, tx = ([f"{port:g}" for port in sides[side]] for side in ("rx", "tx"))
    return Entries("", values.ravel(), rx, tx, _frequencies_of(path, found, name, options))


def _frequencies_of(path: Path, found: variables.Variables, name: str, options: ArrayOptions) -> Reals | None:
    """The frequency of each value in a vector."""
    for other in filter(is_frequency, _beside(found, name)):
        if found[other].size == found[name].size:
            return in_ghz(path, other, found[other].ravel().astype(float), options)
    return None


def _references(found: variables.Variables, shape: tuple[int, ...]) -> Complexes | None:
    """(F, ports), from a variable such as z0 beside a square matrix."""
    for name in filter(_is_reference, found):
        if shape[1] == shape[2] and (ohms := found[name].squeeze()).shape in ((), shape[1:2], shape[:2]):
            return np.broadcast_to(ohms, shape[:2]).astype(complex)
    return None


def _not_complex(path: Path, workspace: variables.Workspace, wanted: str | None) -> InputError:
    arrays = {name: value for name, value in workspace.variables.items() if value.size > 1 and not is_frequency(name)}
    if wanted:
        return InputError(f"{path}: '{wanted}' is real, so it has no phase. Choose a complex variable.")
    if (
        len(arrays) == 1
        and not workspace.unread
        and not np.nanmin(only := next(iter(arrays.values()))) < 0 < np.nanmax(only)
    ):
        return InputError(NO_PHASE.format(path=path))
    return InputError(
        f"{path} holds no complex matrix, only real numbers: {_listing(workspace.variables)}. Save a complex one, or "
        f"name its parts as in H_re and H_im, or H_db and H_deg.{workspace.unread_note()}"
    )


def _is_vector(values: NDArray[Any]) -> bool:
    return values.size > 0 and values.size == max(values.shape, default=1)


def _is_label(name: str) -> bool:
    return is_frequency(name) or is_time(name) or side_of(_own_name(name)) is not None


def _is_reference(name: str) -> bool:
    return _own_name(name) in _REFERENCE_NAMES


def _own_name(name: str) -> str:
    return name.rpartition(".")[2].lower()


def _struct_of(name: str) -> str:
    return name.rpartition(".")[0]


def chosen_variable(path: Path, found: variables.Variables, name: str | None, option: str) -> str:
    """The variable that `option` names, or else the only one: complex counts before real, and arrays before scalars."""
    if name:
        if name not in found:
            raise InputError(f"{path} has no numeric variable '{name}'. It has {_listing(found)}.")
        return name
    arrays = {name: value for name, value in found.items() if value.size > 1} or found
    candidates = {name: value for name, value in arrays.items() if value.dtype.kind == "c"}
    if len(candidates) > 1:
        raise InputError(f"{path} holds several matrices: {_listing(candidates)}. Choose one with {option}.")
    if not arrays:
        raise InputError(f"{path} holds no numeric matrix. Save the values as a plain complex array.")
    return next(iter(candidates or arrays))


def _listing(found: variables.Variables) -> str:
    return ", ".join(f"{name} ({'×'.join(map(str, value.shape))})" for name, value in found.items()) or "none"


def _stack_axis(path: Path, values: NDArray[Any], frequencies: Reals | None) -> str:
    """NumPy users stack matrices along the first axis and MATLAB users along the last, but files pass between them."""
    first, middle, last = values.shape
    if frequencies is not None and (first == frequencies.size) != (last == frequencies.size):
        return "first" if first == frequencies.size else "last"
    from_numpy = format_of(path) != "matlab"
    starts_square = first == middle and middle != last
    if from_numpy and not starts_square:
        return "first"
    if not from_numpy and starts_square:
        return "last"
    raise InputError(
        f"{path} holds a {first}×{middle}×{last} array, and either end could count the matrices. "
        "Set stack_axis to first or last."
    )
