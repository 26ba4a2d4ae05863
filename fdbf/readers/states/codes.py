"""Arrange the rows of a table, or the files of a folder, by element, gain code and phase code."""

import re
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from fdbf.readers.ports.matching import describe_ports
from fdbf.readers.text.delimited import parse_number
from fdbf.support.arraytypes import Complexes, Integers, Reals
from fdbf.support.input_errors import InputError, warn

MAX_STATES = 65_536
_LISTED = 5
# A sweep with this many codes for each that it lacks has more likely lost some than left them out.
_CODES_TO_A_HOLE = 3
_HEXADECIMAL = re.compile(r"[\da-f]{1,4}h?", re.IGNORECASE)


class ReadStates(NamedTuple):
    """A table as a file gave it, with the arguments of `States`."""

    response: Complexes
    gain_codes: Integers | None = None
    codes: Integers | None = None
    renumber: bool = False


def code_values(cells: list[str]) -> Reals:
    """Codes as datasheets write them: in decimal, in hexadecimal, or as binary words of one width. NaN if none."""
    has_one_width = len(set(map(len, cells))) == 1
    if all(
        re.fullmatch(r"0b[01]{1,32}" + (r"|[01]{2,32}" if has_one_width else ""), cell, re.IGNORECASE) for cell in cells
    ):
        return np.array([int(cell, 2) for cell in cells], float)
    if (numbers := list(map(parse_number, cells))).count(None) and all(map(_HEXADECIMAL.fullmatch, cells)):
        return np.array([int(cell.rstrip("hH"), 16) for cell in cells], float)
    return np.array([number if isinstance(number, float) else np.nan for number in numbers])


def checked_codes(path: Path, kind: str, source: str, values: Reals, renumber: bool | None) -> tuple[Integers, Any]:
    """Each value's place among the codes in rising order, and the chip's own codes, or None if the values are none.

    A sweep may leave codes out. One that looks like a count from 1, or like lost rows, is taken only with `renumber`.
    """
    distinct, places = np.unique(values, return_inverse=True)
    strays = distinct[(distinct < 0) | (distinct % 1 != 0) | (distinct >= max(MAX_STATES, distinct.size))]
    is_a_count = np.array_equal(distinct, np.arange(distinct.size) + 1)
    has_holes = distinct[0] <= 1 and 0 < distinct[-1] + 1 - distinct.size <= distinct.size / _CODES_TO_A_HOLE
    if strays.size or is_a_count:
        if renumber:
            return places, None
    elif renumber or not has_holes:
        return places, distinct.astype(int)
    if strays.size:
        fault = f"{strays[0]:g} is not a code"
    else:
        missing = np.setdiff1d(np.arange(distinct[-1], dtype=int), distinct)
        listed = ", ".join(map(str, missing[:_LISTED])) + (", …" if missing.size > _LISTED else "")
        fault = f"{kind}s {listed} are missing" if missing.size > 1 else f"{kind} {listed} is missing"
    raise InputError(
        f"{path}: {source} runs from {distinct[0]:g} to {distinct[-1]:g}, but {fault}. A design's codes go into "
        f"the chip, so they must be the chip's own. Add what is missing, or set renumber_states to number the "
        f"{distinct.size} values from 0 in rising order."
    )


def ranked_settings(path: Path, title: str, cells: list[str], is_accepted: bool) -> list[str]:
    """Settings such as voltages as codes. A warning says so, unless they are their own or step round the circle."""
    if np.isnan(values := code_values(cells)).any():
        return cells
    distinct, ranks = np.unique(values, return_inverse=True)
    codes = np.arange(distinct.size)
    kind = title.replace("_", " ")
    is_circle = np.allclose(distinct, codes * 360 / codes.size, rtol=0, atol=0.06)
    if is_accepted or is_circle or np.array_equal(distinct, codes):
        return list(map(str, ranks))
    steps = np.diff(distinct)
    wide = np.flatnonzero(steps > 1.5 * np.median(steps))
    gaps = "".join(f" There is none between {distinct[i]:g} and {distinct[i + 1]:g}." for i in wide[:_LISTED])
    warn(
        f"{path}: the settings {distinct[0]:g} to {distinct[-1]:g} became {kind}s 0 to {distinct.size - 1}, in rising "
        f"order.{gaps} Set renumber_states to accept this."
    )
    return list(map(str, ranks))


def arrange(
    path: Path,
    ports: Reals | None,
    gain_codes: Integers,
    codes: Integers,
    tx_ports: Integers | None,
    place: Callable[[int], str],
    if_repeated: str = "",
    side: str = "transmit",
) -> Integers:
    """Which entry holds each state: (gains, phases), or (M, gains, phases) if there are ports.

    Elements follow `tx_ports`, or else the port numbers in rising order. `place` says where an entry is.
    """
    shape = int(gain_codes.max()) + 1, int(codes.max()) + 1
    numbers = gain_codes * shape[1] + codes

    def table_of(entries: Integers, owner: str) -> Integers:
        def name(number: int) -> str:
            return (f"gain code {number // shape[1]}, " if shape[0] > 1 else "") + f"phase code {number % shape[1]}"

        entries = entries[np.argsort(numbers[entries], kind="stable")]
        held = numbers[entries]
        if (repeats := np.flatnonzero(np.diff(held) == 0)).size:
            first, second = entries[repeats[0] : repeats[0] + 2]
            raise InputError(
                f"{path} repeats the state with {name(numbers[first])}{owner}: in {place(first)} and {place(second)}. "
                f"Keep one.{if_repeated}"
            )
        if absent := shape[0] * shape[1] - held.size:
            missing = np.setdiff1d(np.arange(held.size + min(absent, _LISTED)), held)[:_LISTED]
            raise InputError(
                f"{path} is missing {absent} of its {shape[0]} × {shape[1]} states{owner}: "
                f"{'; '.join(map(name, missing))}{'; …' if absent > _LISTED else ''}. Each gain code needs every phase."
            )
        return entries.reshape(shape)

    if ports is None:
        return table_of(np.arange(codes.size), "")
    listed = np.unique(ports)
    if (strays := listed[(listed < 1) | (listed % 1 != 0)]).size:
        raise InputError(f"{path} holds port {strays[0]:g}, but ports are whole numbers that count from 1.")
    wanted = listed if tx_ports is None else tx_ports
    if (lacking := np.setdiff1d(wanted, listed)).size:
        raise InputError(
            f"{path} has no states for {side} port {describe_ports(lacking)}: it holds port "
            f"{describe_ports(listed.astype(int))}. Add them, or leave out the ports to share one table."
        )
    return np.stack([table_of(np.flatnonzero(ports == port), f" for port {port:g}") for port in wanted])
