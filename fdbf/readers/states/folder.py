"""A folder of two-port files, one for each state, which the numbers in their names tell apart."""

import re
from collections import Counter
from functools import cache
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from fdbf.readers.coupling.selection import state_point
from fdbf.readers.network.reference import STANDARD_OHMS
from fdbf.readers.network.touchstone import is_touchstone, read_touchstone
from fdbf.readers.options import ArrayOptions
from fdbf.readers.states.codes import Labels, arrange, checked_codes, warn_of_ranks
from fdbf.support.arraytypes import Complexes, Integers
from fdbf.support.input_errors import InputError

_NUMBER = re.compile(r"([-+]?\d+(?:[.,]\d+)?)")
_GAIN_WORDS = {"g", "gain", "a", "att", "attn", "atten", "attenuation", "amp", "vga", "dsa"}
# A lone p is left out, because it also stands for the point in 0p5.
_PHASE_WORDS = {"ph", "phs", "phase", "ps"}
_UNIT_ROLES = {"db": "gain code", "deg": "phase code", "v": None, "mv": None, "volt": None, "volts": None}


class _Field(NamedTuple):
    """A number that changes from name to name. A setting is a quantity such as a voltage, and not a code."""

    role: str | None
    labels: Labels
    is_setting: bool


def state_files(folder: Path, options: ArrayOptions, tx_ports: Integers | None) -> NDArray[Any]:
    """The path of each state: (gains, phases), or (M, gains, phases) if the names have port numbers."""
    try:
        files = sorted(file for file in folder.iterdir() if is_touchstone(file) and not file.name.startswith("."))
    except OSError as error:
        raise InputError(f"Cannot read {folder}: {error.strerror}.") from error
    if len(files) < 2:
        raise InputError(f"{folder} holds {len(files)} Touchstone files. It needs one .s2p file for each state.")
    fields = _by_role(folder, files, _fields(folder, files))

    def codes_of(kind: str) -> Integers:
        if (field := fields.get(kind)) is None:
            return np.zeros(len(files), int)
        if field.is_setting and options.renumber_states is None:
            warn_of_ranks(folder, kind, field.labels)
            return checked_codes(folder, kind, field.labels, renumber=True)
        return checked_codes(folder, kind, field.labels, options.renumber_states)

    ports = fields["port"].labels.values if "port" in fields else None
    entries = arrange(folder, ports, codes_of("gain code"), codes_of("phase code"), tx_ports, lambda i: files[i].name)
    return np.array(files, object)[entries]


def read_state_folder(
    folder: Path, options: ArrayOptions, tx_ports: Integers | None, frequency_ghz: float | None
) -> Complexes:
    """S21 of each file at one frequency, in the shape of `state_files`."""

    # Files nearly always share one sweep, which then warns only once of a point that it lacks.
    @cache
    def point_in(frequencies_ghz: tuple[float, ...]) -> int:
        return state_point(folder, np.array(frequencies_ghz), frequency_ghz)

    def transmission(file: Path) -> complex:
        network = read_touchstone(file, convert_at_ohms=STANDARD_OHMS)
        if (port_count := len(network.port_names)) != 2:
            raise InputError(f"{file} has {port_count} ports, but a state is S21 of a two-port file.")
        value = network.matrices[point_in(tuple(network.frequencies_ghz.tolist())), 1, 0]
        if not (np.isfinite(value) and value):
            raise InputError(f"{file} has an S21 of {abs(value):g}. Measure it again, from port 1 to port 2.")
        return complex(value)

    files = state_files(folder, options, tx_ports)
    return np.array([transmission(file) for file in files.flat]).reshape(files.shape)


def _fields(folder: Path, files: list[Path]) -> list[_Field]:
    """The numbers that change between names, which must otherwise be alike."""
    pieces = [_NUMBER.split(file.stem.lower()) for file in files]
    forms = [tuple(parts[::2]) for parts in pieces]
    texts = Counter(forms).most_common(1)[0][0]
    if odd := [file for file, form in zip(files, forms, strict=True) if form != texts]:
        raise InputError(
            f"{folder}: {odd[0].name} is not named like {files[forms.index(texts)].name}. The names may differ only "
            "in their numbers. Rename it, or move it out if it is not a state."
        )
    fields = []
    for place, numbers in enumerate(zip(*(parts[1::2] for parts in pieces), strict=True)):
        values = np.array([float(number.replace(",", ".")) for number in numbers])
        # A hyphen before every number is a separator, and not a sign.
        values = np.abs(values) if all(number.startswith("-") for number in numbers) else values
        if np.ptp(values):
            fields.append(_field(texts[place], texts[place + 1], values))
    return fields


def _field(before: str, after: str, values: NDArray[Any]) -> _Field:
    words = [word for word in re.findall("[a-z]+", before.replace("code", "").replace("state", "")) if word]
    word, unit = words[-1] if words else "", re.split("[^a-z]", after)[0]
    named = dict.fromkeys(_GAIN_WORDS, "gain code") | dict.fromkeys(_PHASE_WORDS, "phase code") | {"port": "port"}
    is_setting = unit in _UNIT_ROLES or word in _UNIT_ROLES or bool(np.any(values % 1))
    return _Field(_UNIT_ROLES.get(unit) or named.get(word), Labels("the number in the names", values), is_setting)


def _by_role(folder: Path, files: list[Path], fields: list[_Field]) -> dict[str | None, _Field]:
    """One unnamed number is the phase code, or the gain code if the phase is named."""
    roles = [field.role for field in fields]
    spare = "gain code" if "phase code" in roles else "phase code"
    by_role: dict[str | None, _Field] = {field.role or spare: field for field in fields}
    if len(by_role) < len(fields) or not by_role.keys() - {"port"}:
        raise InputError(
            f"{folder}: names such as {files[-1].name} do not say which number is which code. Name the files like "
            "state12.s2p, gain3_phase12.s2p or port1_gain3_phase12.s2p."
        )
    return by_role
