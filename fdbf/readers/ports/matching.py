"""Port lists, as users write them: numbers, ranges such as 1-36, and patterns of port names.

`match_rows` is the one place where the rows of a table are given to ports.
"""

import re
from collections.abc import Iterable, Sequence
from pathlib import Path

import numpy as np

from fdbf.readers.text.vocabulary import ELEMENT, plain_name
from fdbf.support.arraytypes import Integers
from fdbf.support.checks import checked_integer
from fdbf.support.input_errors import InputError, warn

_RANGE = re.compile(r"(\d+)\s*(?:-|:|\.\.)\s*(\d+)")
_NUMBERS_ONLY = re.compile(r"[\d\s]+")
# HFSS names such as A[1,2] have commas inside brackets.
_SEPARATOR = re.compile(r"[,;](?![^\[]*\])")
_HIGHEST_PORT = 10**6
_PORT_NUMBER = re.compile(r"(?:p(?:ort)?[ _]?)?(\d{1,7})(?:[.,]0*)?", re.IGNORECASE)
# HFSS adds the number of a mode or a terminal to a port's name in some exports, and not in others.
_NAME_AND_MODE = re.compile(r"(.*?)(?:(?::|_t)(\d{1,7}))?", re.DOTALL)
_NAMES_SHOWN = 6


def parse_ports(option: str, given: object, names: Sequence[str] = ()) -> Integers:
    """Port numbers in the order given. In a pattern, * stands for any text and ? for one character."""
    items = given if isinstance(given, Iterable) and not isinstance(given, str) else [given]
    ports: list[int] = []
    for item in items:
        if isinstance(item, str):
            for part in filter(None, map(str.strip, _SEPARATOR.split(item))):
                ports += _expand(option, part, names)
        else:
            ports.append(checked_integer(f"Each port in {option}", item, -_HIGHEST_PORT, _HIGHEST_PORT))
    if not ports:
        raise InputError(f"{option} is empty. List at least one port.")
    if min(ports) < 1:
        raise InputError(f"{option} holds port {min(ports)}, which is out of range: ports count from 1.")
    numbers, counts = np.unique(ports, return_counts=True)
    if counts.max() > 1:
        raise InputError(f"{option} lists port {numbers[counts.argmax()]} twice.")
    return np.array(ports)


def describe_ports(ports: Iterable[int]) -> str:
    """The shortest list of numbers and rising ranges, such as "7-12, 19"."""
    runs: list[list[int]] = []
    for port in ports:
        if runs and port == runs[-1][1] + 1:
            runs[-1][1] = port
        else:
            runs.append([port, port])
    return ", ".join(str(first) if first == last else f"{first}-{last}" for first, last in runs)


def name_ports(ports: Sequence[int]) -> str:
    """The same after "port" or "ports"."""
    return f"{'ports' if len(ports) > 1 else 'port'} {describe_ports(ports)}"


def match_rows(
    path: Path, labels: list[str], ports: Integers, port_names: list[str], *, may_count_elements: bool = False
) -> Integers:
    """The row of each wanted port, given each row's label: a port's number or name. Other rows are passed over.

    Args:
        path: the table, for messages.
        labels: one for each row.
        ports: the ports that need a row.
        port_names: one for each port of the coupling file, or none.
        may_count_elements: the labels are not said to be ports, so 1 to n or 0 to n − 1 may count the n wanted.
    """
    labels = [label.strip() for label in labels]
    if not all(labels):
        raise InputError(f"{path}: row {labels.index('') + 1} does not say which port it is for.")
    numbers = [int(found[1]) for label in labels if (found := _PORT_NUMBER.fullmatch(label))]
    named = ports_named(path, labels, port_names)
    counted = [re.fullmatch(rf"{ELEMENT}_?(\d{{1,7}})", plain_name(label)) for label in labels]
    # Ch1 counts an element. So does Tx1, unless the ports have names, which it should then have been one of.
    if may_count_elements and all(counted) and not any(named) and not (any(port_names) and "x" in labels[0].lower()):
        numbers = [int(found[1]) for found in counted if found]
    bare = all(label[0].isdecimal() for label in labels)
    if len(numbers) < len(labels) or (any(named) and not bare):
        if len(numbers) < len(labels) and not set(named) >= set(ports.tolist()):
            _refuse_unknown_names(path, labels, named, port_names)
        return _rows_of(path, named, ports, port_names)
    if named != numbers and set(named) >= set(ports.tolist()):
        warn(
            f"The coupling file's ports have numbers for names, in another order. {path} is matched by place in "
            "that file, not by name. To match by name, write the names as HFSS does, such as 12:1."
        )
    return _rows_by_number(path, numbers, ports, port_names, may_count_elements)


def _rows_by_number(
    path: Path, numbers: list[int], ports: Integers, port_names: list[str], may_count_elements: bool
) -> Integers:
    from_zero = 0 in numbers
    listed = [number + 1 for number in numbers] if from_zero else numbers
    wanted = ports.tolist()
    if may_count_elements and sorted(listed) == list(range(1, ports.size + 1)):
        if sorted(wanted) == sorted(listed) and wanted != sorted(wanted):
            raise InputError(
                f"{path} may number its rows by port, or by place in the list of ports {describe_ports(wanted)}. "
                "Name the column port, and give port numbers."
            )
        return np.argsort(listed)
    if from_zero:
        # Row 0 could also be a reference or a common port, so the shift must account for every row.
        if set(listed) not in (set(wanted), set(range(1, len(port_names) + 1))):
            raise InputError(
                f"{path} has a port 0, but ports count from 1, and adding 1 gives neither ports "
                f"{describe_ports(wanted)} nor all the ports of the coupling file. Number the rows from 1."
            )
        warn(f"{path} counts ports from 0, so its port 0 is taken as port 1.")
    return _rows_of(path, listed, ports, port_names)


def _rows_of(path: Path, listed: list[int], ports: Integers, port_names: list[str]) -> Integers:
    """`listed` holds the port of each row, or 0 for a row that belongs to none."""

    def describe(port: int) -> str:
        return f"port {port} ({name})" if (name := "".join(port_names[port - 1 : port])) else f"port {port}"

    row_of: dict[int, int] = {}
    for row, port in enumerate(listed):
        if port and row_of.setdefault(port, row) != row:
            raise InputError(f"{path} lists a port twice: {describe(port)}. Keep one row for each port.")
    if missing := [port for port in ports.tolist() if port not in row_of]:
        raise InputError(
            f"{path} has no row for {describe(missing[0])}. It needs one for each of ports "
            f"{describe_ports(ports.tolist())}, which count from 1."
        )
    return np.array([row_of[port] for port in ports.tolist()])


def ports_named(path: Path, labels: list[str], port_names: list[str]) -> list[int]:
    """The port that each label names, or 0. The closest spelling wins, and a tie is refused."""
    alike: dict[tuple[str, ...], list[tuple[int, str, str | None]]] = {}
    for port, name in enumerate(port_names, 1):
        if name:
            words, mode = _words_and_mode(name)
            alike.setdefault(words, []).append((port, name, mode))
    named = []
    for label in labels:
        words, wanted_mode = _words_and_mode(label)
        distances = {
            port: (name != label, name.lower() != label.lower(), mode != wanted_mode)
            for port, name, mode in alike.get(words, [])
            if mode == wanted_mode or None in (mode, wanted_mode)
        }
        closest = [port for port, distance in distances.items() if distance == min(distances.values())]
        if len(closest) > 1:
            raise InputError(
                f"{path}: '{label}' could be port {closest[0]} ({port_names[closest[0] - 1]}) or port {closest[1]} "
                f"({port_names[closest[1] - 1]}). Give the full name, or the port's number."
            )
        named.append(closest[0] if closest else 0)
    return named


def _words_and_mode(name: str) -> tuple[tuple[str, ...], str | None]:
    """What is left of a name without case, separators and leading zeros, and HFSS's suffix if it has one."""
    parts = _NAME_AND_MODE.fullmatch(name.lower())
    assert parts is not None
    words = re.findall(r"\d+|[^\W\d_]+|[+-]$|(?<![^\W_])[+-]", parts[1])
    return tuple(word.lstrip("0") or "0" for word in words), parts[2]


def _refuse_unknown_names(path: Path, labels: list[str], named: list[int], port_names: list[str]) -> None:
    if unknown := [label for label, port in zip(labels, named, strict=True) if not port]:
        raise InputError(
            f"{path}: '{unknown[0][:60]}' matches no port name. {_known_names(port_names)} "
            "Label every row with its port's name, or number the rows in a column named port."
        )


def _known_names(names: Sequence[str]) -> str:
    if not any(names):
        return "The coupling file names no ports."
    return f"The coupling file's ports are named {', '.join(list(filter(None, names))[:_NAMES_SHOWN])}, …"


def _expand(option: str, part: str, names: Sequence[str]) -> list[int]:
    if _NUMBERS_ONLY.fullmatch(part):
        return [checked_integer(f"Each port in {option}", int(word), 0, _HIGHEST_PORT) for word in part.split()]
    pattern = re.compile(re.escape(part).replace(r"\*", ".*").replace(r"\?", "."), re.IGNORECASE)
    if named := [port for port, name in enumerate(names, 1) if name and pattern.fullmatch(name)]:
        return named
    if ends := _RANGE.fullmatch(part):
        first, last = (checked_integer(f"Each port in {option}", int(end), 0, _HIGHEST_PORT) for end in ends.groups())
        return list(range(first, last + 1) if first <= last else range(first, last - 1, -1))
    known = (
        f"The file's ports are named {', '.join(filter(None, names[:6]))}, …"
        if any(names)
        else "The file names no ports."
    )
    raise InputError(f"{option}: '{part}' is not a number or a range such as 1-36, and matches no port name. {known}")
