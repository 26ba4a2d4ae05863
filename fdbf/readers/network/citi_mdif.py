"""CITI and MDIF, in which each entry of a network is a named trace, and variables tell sweeps apart.

scikit-rf's readers assume a complete matrix, drop MDIF's port impedances and the rows that are cut short, and take time
that grows with the square of a CITI file's length.
"""

import itertools
import math
import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from fdbf.readers.contents import Contents
from fdbf.readers.network.reference import STANDARD_OHMS, scattering
from fdbf.readers.network.touchstone import parse_option_line
from fdbf.readers.network.touchstone_comments import MIXED_MODE, NOT_FREQUENCY
from fdbf.readers.options import FREQUENCY_UNITS, ArrayOptions
from fdbf.readers.text.files import check_size, read_lines
from fdbf.readers.text.formats import format_of
from fdbf.readers.text.parts import to_complex
from fdbf.support.arraytypes import Complexes, Reals
from fdbf.support.input_errors import InputError

_ENTRY = re.compile(r"([syz])(?:[\[(](\d+),(\d+)[\])]|(\d)(\d)|(\d+)_(\d+))")
_PORT_OHMS = re.compile(r"portz[\[(](\d+)[\])]")
_FREQUENCY = re.compile(r"f|freq\w*")
_BLOCK = r"^begin ?(.*)\n((?:(?!begin|end).*\n)*)end"
_Traces = dict[str, Complexes]
_FORMS = {"ri": ("real", "imag"), "ma": ("linear", "deg"), "db": ("db", "deg")}
_FORMS |= {"magangle": _FORMS["ma"], "dbangle": _FORMS["db"]}

# The values of the variables, and the network at them.
Sweep = tuple[dict[str, str], Contents]


def read_citi_or_mdif(path: Path, options: ArrayOptions) -> Contents:
    """One sweep of S-, Y- or Z-parameters, as S."""
    (first, contents), *others = read_sweeps(path, options)
    if others:
        names = [name for name in first if any(values.get(name) != first[name] for values, _ in others)]
        reason = f", for several values of {' and '.join(names)}" if names else ""
        raise InputError(f"{path} holds several sweeps{reason}. Export one sweep. A chip's states go in states.")
    return contents


def read_sweeps(path: Path, options: ArrayOptions) -> list[Sweep]:
    """Every sweep in the file."""
    is_citi = format_of(path) == "citi"
    lines = [" ".join(line.partition("!")[0].lower().split()) for line in read_lines(path)]
    text = re.sub(r" ?, ?", ",", "\n".join(filter(None, lines))) + "\n"
    try:
        if is_citi:
            packages = re.split(r"(?m)^citifile", text)
            if len(packages) > 1:
                # What comes before the first keyword is no package.
                packages = packages[1:]
            return [sweep for package in packages for sweep in _citi(path, package)]
        return list(_mdif_sweeps(path, text, options.frequency_unit))
    except InputError:
        raise
    except (ValueError, IndexError) as error:
        raise InputError(f"{path} cannot be read as {'CITI' if is_citi else 'MDIF'}: {error}.") from error


def _citi(path: Path, text: str) -> Iterator[Sweep]:
    swept = re.findall(r"^var (\S+) \S+ (\d+)$", text, re.MULTILINE)
    declared = re.findall(r"^data (\S+) (\S+)$", text, re.MULTILINE)
    lists = re.findall(r"^(?:var|seg)_list_begin\n(.*?)^(?:var|seg)_list_end$", text, re.MULTILINE | re.DOTALL)
    if not (swept and declared):
        raise InputError(f"{path} is not a CITI file: it has no VAR and DATA lines.")
    if (axis := next((place for place, (name, _) in enumerate(swept) if _FREQUENCY.fullmatch(name)), None)) is None:
        raise InputError(NOT_FREQUENCY.format(path=path, kind=swept[-1][0]))
    if len(lists) < len(swept):
        others = " and ".join(name for name, count in swept if name != swept[axis][0] and int(count) > 1)
        fault = f"holds several sweeps, but does not list each {others}" if others else "does not list its frequencies"
        raise InputError(f"{path} {fault}. Export it again, or as Touchstone.")
    shape = [int(count) for _, count in swept]
    bodies = [body for _, body in _blocks(text)]
    axes = [_citi_values(path, listed) for listed in lists[: len(swept)]]
    if list(map(len, axes)) != shape or [body.count("\n") for body in bodies] != [math.prod(shape)] * len(declared):
        raise InputError(f"{path} promises {len(declared)} traces of {math.prod(shape)} points, but may be cut short.")
    traces = {}
    for (name, form), body in zip(declared, bodies, strict=True):
        if form in _FORMS:
            # The last variable runs fastest.
            values = _trace(path, form, body.replace(",", " ").split()).reshape(shape)
            traces[name] = np.moveaxis(values, axis, -1).reshape(-1, shape[axis])
        elif _ENTRY.fullmatch(name):
            raise InputError(f"{path} gives {name.upper()} as {form.upper()}. Export RI, MAGANGLE or DBANGLE.")
    frequencies = np.array(axes.pop(axis), float) / 1e9
    names = [name for name, _ in swept if name != swept[axis][0]]
    constants = dict(re.findall(r"^constant (?!time)(\S+) (\S+)$", text, re.MULTILINE))
    for row, setting in enumerate(itertools.product(*axes)):
        network = _network(path, frequencies, {name: rows[row] for name, rows in traces.items()}, [STANDARD_OHMS])
        yield constants | dict(zip(names, setting, strict=True)), network


def _citi_values(path: Path, listed: str) -> list[str]:
    segments = re.findall(r"seg (\S+) (\S+) (\d+)", listed)
    check_size(path, 8 * sum(int(size) for *_, size in segments))
    spaced = (np.linspace(float(low), float(high), int(size)) for low, high, size in segments)
    return [str(value) for values in spaced for value in values] or listed.split()


def _mdif_sweeps(path: Path, text: str, unit: str | None) -> Iterator[Sweep]:
    pieces = re.findall(r"(?m)^var (\w+)[^=\n]*= ?(.*)|" + _BLOCK, text)
    if not any(body for *_, body in pieces):
        raise InputError(f"{path} has no data between BEGIN and END. It may be cut short, or not be an MDIF file.")
    if len(re.findall(r"(?m)^begin", text)) > len(_blocks(text)):
        raise InputError(f"{path} has a BEGIN with no END. It may be cut short.")
    variables: dict[str, str] = {}
    for name, value, kind, body in pieces:
        if name:
            variables = variables | {name: value.strip('"')}
        elif kind != "ndata":
            yield variables, _network(path, *_mdif(path, body, unit))


def _mdif(path: Path, body: str, unit: str | None) -> tuple[Reals, _Traces, list[float]]:
    # ADS wraps the option line, as in "# AC ( GHz S MA R 50 FC 1 0 )".
    stated = re.search(r"^# ?(?:ac ?\()?(.*?)(?: fc .*|\))?$", body, re.MULTILINE)
    options, ohms = parse_option_line(
        path, stated[1].split() if stated else ["ri"], unit or ("ghz" if stated else "hz")
    )
    words = re.sub(r"(?m)^#.*|%", " ", body).split()
    first = next((place for place, word in enumerate(words) if word[0] in "+-.0123456789"), len(words))
    columns = [part for word in words[:first] for part in _mdif_columns(word)]
    if not columns or first == len(words) or (len(words) - first) % len(columns):
        raise InputError(f"{path} does not have a value in each of its {len(columns)} columns. It may be cut short.")
    if not _FREQUENCY.fullmatch(columns[0]):
        raise InputError(NOT_FREQUENCY.format(path=path, kind=columns[0]))
    if options["parameter"] != "s":
        raise InputError(f"{path} holds {options['parameter'].upper()}-parameters of unstated scale. Export S.")
    cells = [words[first + column :: len(columns)] for column in range(len(columns))]
    traces = {
        name: _trace(path, options["form"], list(zip(cells[column], cells[column + 1], strict=True)))
        for column, name in enumerate(columns[:-1])
        if column and name == columns[column + 1]
    }
    return np.array(cells[0], float) / FREQUENCY_UNITS[options["unit"]], traces, ohms


def _trace(path: Path, form: str, pairs: list[Any]) -> Complexes:
    return to_complex(path, dict(zip(_FORMS[form], np.array(pairs, float).reshape(-1, 2).T, strict=True)))


def _mdif_columns(word: str) -> list[str]:
    """The trace's name, once for each column that a word of the header stands for. n21x and n21y are S21's."""
    if half := re.fullmatch(r"n([\d_]+)[xy]", word):
        return [f"s{half[1]}"]
    name = re.sub(r"\((?:real|complex|int|integer|\d)\)$", "", word) if not _PORT_OHMS.fullmatch(word) else word
    return [name] * (2 if word.endswith(("(complex)", "(3)")) else 1)


def _blocks(text: str) -> list[tuple[str, str]]:
    """The name and lines of each block. One that lacks its END is left out."""
    return re.findall(_BLOCK, text, re.MULTILINE)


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
    matrices = np.zeros((frequencies_ghz.size, count, count), complex)
    given = np.zeros((count, count), bool)
    for (row, column), trace in entries[parameter].items():
        matrices[:, row, column] = trace
        given[row, column] = True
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
