"""What instruments and simulators say only in a Touchstone file's comments."""

import re
from itertools import takewhile
from pathlib import Path

import numpy as np

from fdbf.support.arraytypes import Complexes
from fdbf.support.input_errors import InputError, warn

PORT_NAMES = (
    re.compile(r"\s*Port\s*\[?\s*(\d+)\s*\]?\s*(?:=|::?)\s*(.+)", re.IGNORECASE),
    re.compile(r'\s*Touchstone port\s*(\d+)\s*=.*\("(.+)"\)'),
)
PORT_IMPEDANCE = re.compile(r"\s*Port\s*Impedances?[\s:=!]*(?=[-+.]*\d[-+\d.,eE\s]*$)", re.IGNORECASE)
MIXED_MODE = "{path} holds balanced (mixed-mode) parameters. Export single-ended ones, with one port per antenna."
NOT_FREQUENCY = "{path} is a {kind} sweep, so its first column holds no frequencies. Export a frequency sweep."

_NUMBERS = re.compile(r"[-+\d.,eE\s]*")
_MODE_ENTRY = re.compile(r"(?<![a-z])S_?(?:[dc][dcs]|s[dc])[\s_[(]?\d+(?:[,_]\d+)?", re.IGNORECASE)
_SINGLE_ENDED = re.compile(r"Measurements?:\s*<?S\d", re.IGNORECASE)
_BALANCED = re.compile(
    r"^\W*(?:balanced (?:topology|ports?|data)|(?:mixed[- ]mode|differential) (?:order|ports?|data|s-?param))"
    r"(?!.*\b(?:none|no|off|false)\b)",
    re.IGNORECASE | re.MULTILINE,
)
_MAYBE_BALANCED = re.compile(r"\bmixed[- ]mode\b", re.IGNORECASE)
_OTHER_SWEEPS = (
    re.compile(r"(?:\W*|.*Measurements?:.*|.*>:\s*)(?:CW )?(time|power|phase) sweep\W*$", re.IGNORECASE),
    re.compile(r"\W*sweep\s*(?:type|mode)?\s*[:=]\s*(?:CW\s*)?(time|power|phase)(?: sweep)?\W*$", re.IGNORECASE),
    re.compile(r"\W*(time|power)\s*(?:[\[(]\w+[\])])?\s+\S*S_?11", re.IGNORECASE),
)


def port_names(numbered: dict[int, str], port_count: int) -> list[str]:
    """Each port's name, or "". Some scripts count ports from 0."""
    first = 0 if 0 in numbered and port_count not in numbered else 1
    return [numbered.get(port, "") for port in range(first, first + port_count)]


def refuse_other_data(path: Path, comments: list[str], names: list[str]) -> None:
    """Refuse what the header marks as balanced, or as swept over something other than frequency."""
    for comment in comments:
        for pattern in _OTHER_SWEEPS:
            if sweep := pattern.match(comment):
                raise InputError(NOT_FREQUENCY.format(path=path, kind=sweep[1].lower()))
    text = "\n".join(comments)
    # An analyser may describe its balanced traces and still save single-ended data, which it then lists.
    if _SINGLE_ENDED.search(text):
        return
    modes = {match[1].lower() for name in names if (match := re.fullmatch(r"(diff|comm)_?\d+", name, re.IGNORECASE))}
    if len(set(_MODE_ENTRY.findall(text))) > 1 or _BALANCED.search(text) or len(modes) == 2:
        raise InputError(MIXED_MODE.format(path=path))
    if _MAYBE_BALANCED.search(text) or modes == {"diff"}:
        warn(f"{path} was read as single-ended, but its comments speak of balanced ports. Check the export.")


def wave_definition(comments: list[str]) -> str:
    """It matters only at complex impedances. HFSS uses travelling waves, and scikit-rf states its choice."""
    stated = re.search(r"S-parameter uses the (power|pseudo|traveling) definition", "\n".join(comments))
    return stated[1] if stated else "traveling"


def port_impedances(lines: list[str], port_count: int) -> Complexes:
    """(ports,) from the lines that start with HFSS's comment, or NaN if it gives no one impedance for each port."""
    first = lines[0].partition("!")[2]
    more = takewhile(_NUMBERS.fullmatch, (line.lstrip()[1:] for line in takewhile(_is_comment, lines[1:])))
    unknown = np.full(port_count, np.nan, complex)
    try:
        values = np.array(" ".join([PORT_IMPEDANCE.sub("", first), *more]).replace(",", ".").split(), float)
    except ValueError:
        return unknown
    if values.size == 2 * port_count:
        return values.view(complex)
    if values.size != 2 * port_count**2:
        return unknown
    # Terminal solutions give a matrix, which couples the terminals of one port unless it is diagonal.
    matrix = values.view(complex).reshape(port_count, port_count)
    diagonal = matrix.diagonal()
    return diagonal if np.abs(matrix - np.diag(diagonal)).max() <= 1e-3 * np.abs(diagonal).min() else unknown


def _is_comment(line: str) -> bool:
    return line.lstrip()[:1] in ("!", "")
