"""The options that say how to read an array. Python, YAML, the commands and Hydra all take these same names."""

import difflib
import os
import re
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, field, fields
from os import PathLike
from pathlib import Path
from typing import Any

from fdbf.readers.network.touchstone import is_touchstone
from fdbf.readers.text.delimited import parse_number
from fdbf.readers.text.files import read_lines
from fdbf.support.checks import checked_integer, checked_number
from fdbf.support.input_errors import InputError

Parser = Callable[[str, Any], Any]
DESCRIPTION_SUFFIXES = (".yaml", ".yml")
# An override of one option in a set replaces whichever of them a description gives.
_ALTERNATIVES = ({"pitch_mm", "pitch_wavelengths"}, {"coupling_error", "coupling_error_db"}, {"grid", "positions"})
FREQUENCY_UNITS = {"hz": 1e9, "khz": 1e6, "mhz": 1e3, "ghz": 1.0}
EXAMPLE_STATES_FILE = Path(__file__).parents[1] / "data" / "modulator.csv"
COLUMN_OPTIONS = (
    *("code_column", "gain_code_column", "phase_column", "gain_column", "real_column", "imag_column"),
    "state_units",
)
STATE_FILE_OPTIONS = (*COLUMN_OPTIONS, "states_variable", "states_frequency_ghz", "phase_is_delay", "renumber_states")
RECEIVE_OPTIONS = ("rx_states", "rx_calibration")


def number(name: str, given: Any) -> float:
    """A finite number, which may be written as text."""
    try:
        return checked_number(name, float(given) if isinstance(given, str) else given)
    except InputError:
        raise
    except ValueError:
        raise InputError(f"{name} must be a number, not '{given}'.") from None


def numbers(name: str, given: Any) -> tuple[float, ...]:
    """One or more numbers, as a list or as text such as "27.8,28.2" or "12x6"."""
    if isinstance(given, str):
        given = [word for word in re.split(r"[,;:x×\s]+", given.strip("[]() "), flags=re.IGNORECASE) if word]
    listed = isinstance(given, Iterable) and getattr(given, "shape", None) != ()
    if not (values := tuple(number(name, item) for item in (given if listed else [given]))):
        raise InputError(f"{name} is empty. Give at least one number.")
    return values


def _band(name: str, given: Any) -> tuple[float, ...]:
    ends = numbers(name, re.sub(r"(?<=\d)-", ",", given) if isinstance(given, str) else given)
    if len(ends) != 2 or ends[0] > ends[1]:
        raise InputError(f"{name} must be the lowest and the highest frequency, such as 27.8,28.2.")
    return ends


def _grid(name: str, given: Any) -> tuple[int, ...]:
    if len(counts := numbers(name, given)) != 2:
        raise InputError(f"{name} must be the number of columns and of rows, such as 12x6.")
    return tuple(checked_integer(name, count, 1, 1000) for count in counts)


def _pitch(name: str, given: Any) -> tuple[float, ...]:
    if len(pitches := numbers(name, given)) > 2 or min(pitches) <= 0:
        raise InputError(f"{name} must be one positive number, or one for x and one for y.")
    return pitches


def _one_of(*choices: str) -> Parser:
    def parse(name: str, given: Any) -> str:
        if (choice := str(given).strip().lower()) not in choices:
            raise InputError(f"{name} must be one of {', '.join(choices)}, not '{given}'.")
        return choice

    return parse


def _text(name: str, given: Any) -> str:
    if not isinstance(given, str):
        raise InputError(f"{name} must be one name, not {given!r}.")
    return given


def _flag(name: str, given: Any) -> bool:
    return _one_of("true", "false", "yes", "no")(name, given) in ("true", "yes")


def _source(name: str, given: Any) -> Any:
    return as_path(given) if isinstance(given, str | PathLike) else given


def _whole(name: str, given: Any) -> int:
    return checked_integer(name, number(name, given), 1)


def _column(name: str, given: Any) -> str:
    return given.strip() if isinstance(given, str) else str(_whole(name, given))


def _units(name: str, given: Any) -> tuple[str, ...]:
    words = re.findall(r"[^\s,;]+", given) if isinstance(given, str) else given
    listed = words if isinstance(words, Iterable) else [words]
    units = {_one_of("db", "linear", "deg", "rad")(name, word) for word in listed}
    if units >= {"db", "linear"} or units >= {"deg", "rad"}:
        raise InputError(f"{name} takes one unit for the gain and one for the phase, such as db,deg.")
    return tuple(sorted(units))


def _states(name: str, given: Any, folder: Path = Path()) -> Any:
    """A table as it was given, or its path from `folder`. The bundled table's name yields to a file of that name."""
    if not isinstance(given, str | PathLike):
        return given
    path = folder / as_path(given)
    return EXAMPLE_STATES_FILE if given == EXAMPLE_STATES_FILE.stem and not path.exists() else path


def _paths(name: str, given: Any) -> tuple[Path, ...]:
    return tuple(as_path(item) for item in ([given] if isinstance(given, str | PathLike) else given))


def _option(meaning: str, parse: Parser = lambda name, given: given) -> Any:
    return field(default=None, metadata={"meaning": meaning, "parse": parse})


@dataclass(frozen=True)
class ArrayOptions:
    """Checked options. None means that an option was not given."""

    frequency_ghz: tuple[float, ...] | None = _option("The frequency, or a list to hold the limit on each.", numbers)
    band_ghz: tuple[float, float] | None = _option("Hold the limit over a band, such as 27.8,28.2.", _band)
    more_files: tuple[Path, ...] | None = _option("Another measurement on which to hold the limit.", _paths)
    variable: str | None = _option("The matrix's name in a .mat or .npz file.", _text)
    stack_axis: str | None = _option("first or last: the axis that counts matrices.", _one_of("first", "last"))
    transpose: bool | None = _option("The file's rows transmit and its columns receive.", _flag)
    scale_db: float | None = _option("Add this many dB to every coupling.", number)
    tx_ports: Any = _option("Transmit ports: numbers, ranges such as 1-36, or names such as 'Tx*'.")
    rx_ports: Any = _option("Receive ports. The default is all the others.")
    grid: tuple[int, int] | None = _option("Columns and rows of the whole panel, such as 12x6.", _grid)
    pitch_mm: tuple[float, ...] | None = _option("The grid's pitch, or one for x and one for y.", _pitch)
    pitch_wavelengths: tuple[float, ...] | None = _option("The pitch in wavelengths instead.", _pitch)
    port_order: str | None = _option("row (default) or column: how ports count.", _one_of("row", "column"))
    tx_side: str | None = _option("The transmit half: +x (default), -x, +y or -y.", _one_of("+x", "-x", "+y", "-y"))
    positions: Any = _option("A table of element positions, in place of a grid.", _source)
    positions_unit: str | None = _option("mm, m or wavelengths.", _one_of("mm", "m", "wavelengths"))
    coupling_error_db: float | None = _option("Each row's error relative to its norm, such as -30.", number)
    coupling_error: tuple[float, ...] | None = _option("Each row's error as a norm instead.", numbers)
    calibration: Any = _option("A table of port, gain_db and phase_deg.", _source)
    dead_ports: Any = _option("Transmit ports that emit nothing.")
    patterns: Any = _option("Embedded element patterns: .ffd or .ffs files, their index, .npz or .mat.", _source)
    pattern_origin: str | None = _option("array or element: their phase origin.", _one_of("array", "element"))
    states: Any = _option("The chip's states: a table, a folder of two-port files, or 'modulator'.", _states)
    code_column: str | None = _option("The states' column of phase codes, by name or number.", _column)
    gain_code_column: str | None = _option("Their column of gain codes.", _column)
    phase_column: str | None = _option("Their column of phases.", _column)
    gain_column: str | None = _option("Their column of gains.", _column)
    real_column: str | None = _option("Their column of real parts, or of complex numbers.", _column)
    imag_column: str | None = _option("Their column of imaginary parts.", _column)
    state_units: tuple[str, ...] | None = _option("db or linear, deg or rad: for columns that name none.", _units)
    states_variable: str | None = _option("The states' name in a .mat or .npz file.", _text)
    states_frequency_ghz: float | None = _option("Take the states here, and not at the array's frequency.", number)
    phase_is_delay: bool | None = _option("The states' file lists a delay as a positive phase.", _flag)
    renumber_states: bool | None = _option("Number the states from 0 in rising order, whatever their labels.", _flag)
    bits: int | None = _option("The resolution of ideal phase shifters.", _whole)
    gain_steps: int | None = _option("Give each element an ideal attenuator with this many settings.", _whole)
    gain_step_db: float | None = _option("The attenuator's step. The default is 0.5.", number)
    phase_error_deg: float | None = _option("The RMS of each element's random phase error.", number)
    gain_error_db: float | None = _option("The RMS of each element's random gain error.", number)
    risk: float | None = _option("The chance that such errors may put a unit over. The default is 0.001.", number)
    reference_ohms: tuple[float, ...] | None = _option("Renormalise to this impedance, or one for each port.", numbers)
    frequency_unit: str | None = _option("hz, khz, mhz or ghz, if the file names none.", _one_of(*FREQUENCY_UNITS))
    polarisation: str | None = _option("The patterns' polarisation. The default is the strongest at boresight.", _text)
    rx_states: Any = _option("The receive side's own states. The default is the transmit side's.", _states)
    rx_calibration: Any = _option("A table of receive port, gain_db and phase_deg.", _source)

    @staticmethod
    def checked(given: Mapping[str, Any]) -> "ArrayOptions":
        """Parse options by name, from values or from text."""
        known = {option.name: option.metadata["parse"] for option in fields(ArrayOptions)}
        for name in given.keys() - known.keys():
            similar = difflib.get_close_matches(str(name), known, n=1)
            hint = f"Did you mean {similar[0]}?" if similar else f"The options are {', '.join(known)}."
            raise InputError(f"'{name}' is not an array option. {hint}")
        return ArrayOptions(**{name: known[name](name, value) for name, value in given.items() if value is not None})


def as_path(given: object) -> Path:
    """A path from what a user passed for one."""
    if not isinstance(given, str | PathLike):
        raise InputError(f"A file's path is needed here, not a value of type {type(given).__name__}.")
    # Path.expanduser would raise on a name such as Excel's ~$panel.csv.
    return Path(os.path.expanduser(given))  # noqa: PTH111


def resolve(path: object, given: Mapping[str, Any]) -> tuple[Path, ArrayOptions]:
    """The coupling file and its options. If `path` is a YAML description, the given options override its own."""
    file, given = as_path(path), {name: value for name, value in given.items() if value is not None}
    if file.suffix.lower() not in DESCRIPTION_SUFFIXES:
        return file, ArrayOptions.checked(given)
    described = _read_description(file)
    if not isinstance(described.get("file"), str):
        raise InputError(f"{file} must name the coupling file, in a line such as 'file: panel.s72p'.")

    def beside(name: Any) -> Any:
        return file.parent / as_path(name.replace("\\", "/")) if isinstance(name, str) else name

    for name in described.keys() & {"file", "more_files", "positions", "calibration", "rx_calibration", "patterns"}:
        value = described[name]
        lists_files = name in ("more_files", "patterns") and isinstance(value, list)
        described[name] = [beside(item) for item in value] if lists_files else beside(value)
    if isinstance(described.get("positions"), list):
        described["positions"] = [numbers("positions", point) for point in described["positions"]]
    for name in ("calibration", "rx_calibration"):
        if isinstance(described.get(name), list):
            described[name] = _parsed_numbers(described[name])
    for name in ("states", "rx_states"):
        if isinstance(states := described.get(name), str):
            described[name] = _states(name, states.replace("\\", "/"), file.parent)
        elif states is not None:
            described[name] = _parsed_numbers(states)
    if "frequency_ghz" in given:
        described.pop("band_ghz", None)
    for alternatives in _ALTERNATIVES:
        if given.keys() & alternatives:
            described = {name: value for name, value in described.items() if name not in alternatives}
    return described.pop("file"), ArrayOptions.checked(described | given)


def files_named(path: object, given: Mapping[str, Any]) -> list[Path]:
    """Every file that reading an array with these options opens."""
    file, options = resolve(path, given)
    patterns = _paths("patterns", options.patterns) if isinstance(options.patterns, list) else [options.patterns]
    named = [as_path(path), file, *(options.more_files or ()), options.positions, options.calibration, *patterns]
    paths = [
        name for name in (*named, options.states, options.rx_states, options.rx_calibration) if isinstance(name, Path)
    ]
    inside = [item for folder in paths if folder.is_dir() for item in folder.iterdir()]
    return [*paths, *(item for item in inside if is_touchstone(item) or item.suffix.lower() in (".ffd", ".ffs"))]


def with_bits(path: object, given: Mapping[str, Any], bits: int | None) -> dict[str, Any]:
    """The options, with a resolution that was asked for beside them if they build a table from it.

    Otherwise it stays with the request, so that an array of ideal phases is the same array at every resolution.
    """
    options = resolve(path, given)[1]
    builds_table = options.gain_steps is not None or options.bits is not None
    return {**given, "bits": bits} if builds_table and bits is not None else dict(given)


def _parsed_numbers(given: Any) -> Any:
    return [_parsed_numbers(item) for item in given] if isinstance(given, list) else parse_number(str(given))


def _read_description(path: Path) -> dict[str, Any]:
    import yaml

    text = "\n".join(read_lines(path)).expandtabs(2)
    try:
        # Every value stays text, or YAML would read the ports 1:36 as a number in base 60.
        described, tree = yaml.load(text, yaml.BaseLoader), yaml.compose(text, yaml.BaseLoader)
    except yaml.YAMLError as error:
        raise InputError(f"{path} is not valid YAML: {error}") from error
    if tree is None or not isinstance(described, dict):
        raise InputError(f"{path} must hold lines of the form 'option: value'.")
    names = [key.value.strip().lower().replace("-", "_") for key, _ in tree.value]
    if repeated := [name for name in names if names.count(name) > 1]:
        raise InputError(f"{path} gives {repeated[0]} twice. Keep one.")
    return {
        name: value for name, value in zip(names, described.values(), strict=True) if value not in ("", "null", "~")
    }
