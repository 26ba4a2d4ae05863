"""The index that HFSS writes beside its element patterns: each source's name, file and position."""

import math
import re
from pathlib import Path
from typing import NamedTuple

import numpy as np

from fdbf.readers.ports.matching import ports_named
from fdbf.readers.text.delimited import parse_number
from fdbf.readers.text.files import read_lines
from fdbf.support.arraytypes import Reals
from fdbf.support.input_errors import InputError, warn

_HEADER = re.compile(r"\W*source[ _]?name\W+file[ _]?name\W+x\W+y\W+z\W*", re.IGNORECASE)
_QUOTED_OR_PLAIN = r'"[^"]*"|(?:\[[^\]]*\]|[^{0}])+'


class ElementIndex(NamedTuple):
    """One entry for each listed port. `files` are as written, usually with no suffix. `positions_m` is (n, 3)."""

    names: list[str]
    files: list[str]
    positions_m: Reals


def port_labels(path: Path, index: ElementIndex, port_names: list[str], port_count: int) -> list[str]:
    """Labels for `match_rows`: the sources' names, or their places if none is a port's and every port is listed.

    HFSS lists sources and ports in one order, but a Touchstone file may have lost or changed their names.
    """
    if len(index.names) != port_count or any(ports_named(path, index.names, port_names)):
        return index.names
    warn(
        f"{path}: no source, such as {index.names[0]}, has the name of a port of the coupling file. It lists "
        f"{port_count} sources, which were taken as ports 1 to {port_count} in order. Check that they are."
    )
    return [str(port) for port in range(1, port_count + 1)]


def is_element_index(path: Path) -> bool:
    """Whether a file is text with the index's header."""
    try:
        return any(map(_HEADER.fullmatch, read_lines(path)))
    except InputError:
        return False


def read_element_index(path: Path) -> ElementIndex:
    """Read the rows of source name, file name, X, Y and Z that follow the header."""
    lines = read_lines(path)
    header = next((index for index, line in enumerate(lines) if _HEADER.fullmatch(line)), None)
    if header is None:
        raise InputError(f"{path} is not an HFSS element index, whose header is Source Name, File Name, X, Y, Z.")
    # A spreadsheet saves the index with its own separator. Commas inside brackets belong to a name such as A[1,2].
    cell = re.compile(_QUOTED_OR_PLAIN.format(next((mark for mark in ";," if mark in lines[header]), r"\s")))
    names = []
    files = []
    positions = []
    for number, line in enumerate(lines[header + 1 :], header + 2):
        cells = [text for found in cell.findall(line) if (text := found.strip().strip('"'))]
        if not cells or cells[0].startswith(("#", "!", "%")):
            continue
        point = [value for value in map(parse_number, cells[-3:]) if isinstance(value, float) and math.isfinite(value)]
        if len(cells) < 5 or len(point) < 3:
            raise InputError(f"{path}, line {number}: expected a source name, a file name, and X, Y and Z in metres.")
        names.append(cells[0])
        files.append(" ".join(cells[1:-3]))
        positions.append(point)
    if not names:
        raise InputError(f"{path} holds a header and nothing else.")
    return ElementIndex(names, files, np.array(positions))
