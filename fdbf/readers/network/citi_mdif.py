"""CITI and MDIF, in which each entry of a network is a named trace.

scikit-rf is given one tidied trace at a time. Given a whole file, it assumes a complete matrix, drops MDIF's port
impedances and the rows that are cut short, and takes time that grows with the square of a CITI file's length.
"""

import io
import re
import warnings
from pathlib import Path
from typing import Any

import numpy as np

from fdbf.readers.contents import Contents
from fdbf.readers.network.reference import STANDARD_OHMS, scattering
from fdbf.readers.network.touchstone import parse_option_line
from fdbf.readers.network.touchstone_comments import MIXED_MODE, NOT_FREQUENCY
from fdbf.readers.options import ArrayOptions
from fdbf.readers.text.files import check_size, read_lines
from fdbf.support.arraytypes import Complexes, Reals
from fdbf.support.input_errors import InputError

_NAME = re.compile(r"\.(?:(cti|citi|citifile)|mdf|mdif)(?:\.txt)?$", re.IGNORECASE)
_ENTRY = re.compile(r"([syz])(?:[\[(](\d+),(\d+)[\])]|(\d)(\d)|(\d+)_(\d+))")
_PORT_OHMS = re.compile(r"portz[\[(](\d+)[\])]")
_FREQUENCY = re.compile(r"f|freq\w*")
_Traces = dict[str, Complexes]


def is_citi_or_mdif(path: Path) -> bool:
    """Whether the name is that of a CITI or MDIF file."""
    return bool(_NAME.search(path.name))


def read_citi_or_mdif(path: Path, options: ArrayOptions) -> Contents:
    """One sweep of S-, Y- or Z-parameters, as S."""
    is_citi = bool((name := _NAME.search(path.name)) and name[1])
    lines = [" ".join(line.partition("!")[0].lower().split()) for line in read_lines(path)]
    text = re.sub(r" ?, ?", ",", "\n".join(filter(None, lines))) + "\n"
    try:
        with warnings.catch_warnings(action="ignore"):
            return _network(path, *(_citi(path, text) if is_citi else _mdif(path, text, options.frequency_unit)))
    except InputError:
        raise
    except (ValueError, IndexError, NotImplementedError) as error:
        raise InputError(f"{path} cannot be read as {'CITI' if is_citi else 'MDIF'}: {error}.") from error


def _citi(path: Path, text: str) -> tuple[Reals, _Traces, list[float]]:
    from skrf.io import Citi

    swept = re.findall(r"^var (\S+) \S+ (\d+)$", text, re.MULTILINE)
    declared = re.findall(r"^data (\S+) (\S+)$", text, re.MULTILINE)
    lists = re.findall(r"^(?:var|seg)_list_begin\n(.*?)^(?:var|seg)_list_end$", text, re.MULTILINE | re.DOTALL)
    blocks = _blocks(text)
    if not (swept and declared):
        raise InputError(f"{path} is not a CITI file: it has no VAR and DATA lines.")
    places = [place for place, (name, _) in enumerate(swept) if _FREQUENCY.fullmatch(name)]
    if not places:
        raise InputError(NOT_FREQUENCY.format(path=path, kind=swept[-1][0]))
    others = [name for name, count in swept if not _FREQUENCY.fullmatch(name) and int(count) > 1]
    if others or len(places) > 1:
        raise _several_sweeps(path, others)
    if len(lists) < len(swept):
        raise InputError(f"{path} does not list its frequencies. Export it again, or as Touchstone.")
    listed, count = lists[places[0]], int(swept[places[0]][1])
    segments = re.findall(r"seg (\S+) (\S+) (\d+)", listed)
    check_size(path, 8 * sum(int(size) for *_, size in segments))
    frequencies = [f for low, high, size in segments for f in np.linspace(float(low), float(high), int(size))]
    frequencies = frequencies or listed.split()
    if len(blocks) != len(declared) or {len(frequencies), *(body.count("\n") for _, body in blocks)} != {count}:
        raise InputError(f"{path} promises {len(declared)} traces of {count} points, but may be cut short.")
    start = "\n".join([f"VAR freq MAG {count}", "VAR_LIST_BEGIN", *map(str, frequencies), "VAR_LIST_END"])
    traces = {}
    for (name, form), (_, body) in zip(declared, blocks, strict=True):
        if form in ("ri", "magangle", "dbangle"):
            traces[name] = _trace(Citi, f"{start}\nDATA S[1,1] {form}\nBEGIN\n{body}END").s[:, 0, 0]
        elif _ENTRY.fullmatch(name):
            raise InputError(f"{path} gives {name.upper()} as {form.upper()}. Export RI, MAGANGLE or DBANGLE.")
    return np.array(frequencies, float) / 1e9, traces, [STANDARD_OHMS]


def _mdif(path: Path, text: str, unit: str | None) -> tuple[Reals, _Traces, list[float]]:
    from skrf.io import Mdif

    blocks = [body for name, body in _blocks(text) if name != "ndata"]
    if len(blocks) > 1:
        raise _several_sweeps(path, list(dict.fromkeys(re.findall(r"^var (\w+)", text, re.MULTILINE))))
    if not blocks:
        raise InputError(f"{path} has no data between BEGIN and END. It may be cut short, or not be an MDIF file.")
    # ADS wraps the option line, as in "# AC ( GHz S MA R 50 FC 1 0 )".
    stated = re.search(r"^# ?(?:ac ?\()?(.*?)(?: fc .*|\))?$", blocks[0], re.MULTILINE)
    options, ohms = parse_option_line(
        path, stated[1].split() if stated else ["ri"], unit or ("ghz" if stated else "hz")
    )
    words = re.sub(r"(?m)^#.*|%", " ", blocks[0]).split()
    first = next((place for place, word in enumerate(words) if word[0] in "+-.0123456789"), len(words))
    columns = [part for word in words[:first] for part in _mdif_columns(word)]
    if not columns or first == len(words) or (len(words) - first) % len(columns):
        raise InputError(f"{path} does not have a value in each of its {len(columns)} columns. It may be cut short.")
    if not _FREQUENCY.fullmatch(columns[0]):
        raise InputError(NOT_FREQUENCY.format(path=path, kind=columns[0]))
    if options["parameter"] != "s":
        raise InputError(f"{path} holds {options['parameter'].upper()}-parameters of unstated scale. Export S.")
    cells = [words[first + column :: len(columns)] for column in range(len(columns))]
    start = f"BEGIN trace\n# {options['unit']} s {options['form']} r 50\n% freq s[1,1]"
    frequencies, traces = np.array(cells[0], float), {}
    for column in range(1, len(columns) - 1):
        if columns[column] == columns[column + 1]:
            rows = map(" ".join, zip(cells[0], cells[column], cells[column + 1], strict=True))
            network = _trace(Mdif, "\n".join([start, *rows, "END"]))
            frequencies, traces[columns[column]] = network.f / 1e9, network.s[:, 0, 0]
    return frequencies, traces, ohms


def _mdif_columns(word: str) -> list[str]:
    """The trace's name, once for each column that a word of the header stands for. n21x and n21y are S21's."""
    if half := re.fullmatch(r"n([\d_]+)[xy]", word):
        return [f"s{half[1]}"]
    name = re.sub(r"\((?:real|complex|int|integer|\d)\)$", "", word) if not _PORT_OHMS.fullmatch(word) else word
    return [name] * (2 if word.endswith(("(complex)", "(3)")) else 1)


def _blocks(text: str) -> list[tuple[str, str]]:
    """The name and lines of each block. One that lacks its END is left out."""
    return re.findall(r"^begin ?(.*)\n((?:(?!begin|end).*\n)*)end", text, re.MULTILINE)


def _trace(reader: Any, text: str) -> Any:
    file = io.StringIO(text)
    file.name = "trace"
    return reader(file).networks[0]


def _several_sweeps(path: Path, variables: list[str]) -> InputError:
    reason = f", for several values of {' and '.join(variables)}" if variables else ""
    return InputError(f"{path} holds several sweeps{reason}. Export one sweep.")


def _network(path: Path, frequencies_ghz: Reals, traces: _Traces, resistances: list[float]) -> Contents:
    entries: dict[str, dict[tuple[int, ...], Complexes]] = {}
    for name, trace in traces.items():
        if match := _ENTRY.fullmatch(name):
            entries.setdefault(match[1], {})[tuple(int(port) - 1 for port in match.groups()[1:] if port)] = trace
    if not entries:
        if any(re.match(r"s[dcs]{2}", name) for name in traces):
            raise InputError(MIXED_MODE.format(path=path))
        raise InputError(f"{path} holds no complex trace with a name such as S[2,1]. Export S-parameters.")
    parameter = next(letter for letter in "szy" if letter in entries)
    places = np.array(list(entries[parameter]))
    if places.min() < 0 or not np.isfinite(frequencies_ghz).all():
        raise InputError(f"{path} must count its ports from 1, and have finite frequencies.")
    count = int(places.max()) + 1
    check_size(path, 16 * frequencies_ghz.size * count**2)
    matrices, given = np.zeros((frequencies_ghz.size, count, count), complex), np.zeros((count, count), bool)
    for (row, column), trace in entries[parameter].items():
        matrices[:, row, column], given[row, column] = trace, True
    ohms = np.full(matrices.shape[:2], resistances if parameter == "s" else STANDARD_OHMS, complex)
    if parameter == "s":
        for name, trace in traces.items():
            if (port := _PORT_OHMS.fullmatch(name)) and 0 < int(port[1]) <= count:
                ohms[:, int(port[1]) - 1] = trace
    elif given.all():
        matrices = scattering(path, matrices, parameter, np.full(count, STANDARD_OHMS))
    else:
        raise InputError(f"{path} holds only some {parameter.upper()}-parameters, and S needs them all. Export S.")
    # ADS, which writes most such files, uses power waves.
    return Contents(path, matrices, frequencies_ghz, [""] * count, ohms, given=given, wave_definition="power")
