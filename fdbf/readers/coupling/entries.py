"""Assemble values that are labelled by port, frequency and part. Reports, lists and folders of pairs all end here."""

import re
from collections import defaultdict
from collections.abc import Iterable
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from fdbf.readers.contents import Contents
from fdbf.readers.options import ArrayOptions
from fdbf.readers.ports.matching import describe_ports
from fdbf.readers.text.files import check_size
from fdbf.readers.text.parts import to_complex
from fdbf.support.arraytypes import Integers, Reals
from fdbf.support.input_errors import InputError, warn

# Frequencies are matched to the hertz, because a change of unit rounds them.
_GHZ_DECIMALS = 9
_HIGHEST_PORT = 10**5
# Port 5 as 5, 5.0, Port5, HFSS's 5:1 and P5_T1, or CST's 5(1).
_NUMBERED = re.compile(r"(\D*?)(\d+)(?:[.,]0*|:1|\(1\)|_T1|\])?")


class Entries(NamedTuple):
    """One part of some values. Every field from `values` on has one item for each, or one for all.

    Attributes:
        part: as in `ValueName`, with "" for whole complex numbers.
        rx, tx: each port's number or name, as the file writes it.
    """

    part: str
    values: NDArray[Any]
    rx: str | list[str]
    tx: str | list[str]
    frequencies_ghz: Reals | None = None


def assemble(
    path: Path, entries: list[Entries], options: ArrayOptions, *, is_network: bool, varying: Iterable[str] = ()
) -> Contents:
    """The matrices that the entries fill.

    `is_network` says that both sides share one numbering, as in S(5,1). Otherwise each side may count on its own.
    `varying` names whatever else changes in the file, to explain a pair that has several values.
    """
    labels = [{label for entry in entries for label in _listed(getattr(entry, side))} for side in ("rx", "tx")]
    numbers, names = _numbered(path, labels[0], labels[1], options)

    def ports_of(entry: Entries, side: str) -> Integers:
        return np.broadcast_to([numbers[label] for label in _listed(getattr(entry, side))], entry.values.shape)

    rx, tx = (np.concatenate([ports_of(entry, side) for entry in entries]) for side in ("rx", "tx"))
    is_network = is_network or bool(any(names)) or _share_numbers(rx, tx)
    if is_network:
        lowest = min(rx.min(), tx.min())
        if lowest == 0:
            warn(f"{path} counts its ports from 0. Its port 0 is port 1 here, and so on.")
            rx = rx + 1
            tx = tx + 1
        absent = np.setdiff1d(np.arange(1, max(rx.max(), tx.max())), np.union1d(rx, tx))
        if absent.size and options.rx_ports is None:
            warn(f"{path} has no values for these ports, so no limit is held on them: {describe_ports(absent)}.")
        (row_ports, rows), (column_ports, columns) = (np.unique(side, return_inverse=True) for side in (rx, tx))
    else:
        rows, columns = (side - min(side.min(), 1) for side in (rx, tx))
        row_ports, column_ports = (np.arange(1, side.max() + 2) for side in (rows, columns))
    frequencies, points = _sweep(path, entries)
    shape = (int(points.max()) + 1, row_ports.size, column_ports.size)
    check_size(path, 16 * int(np.prod(shape)))

    def place(index: int) -> str:
        point, row, column = np.unravel_index(index, shape)
        at = "" if frequencies is None else f" at {frequencies[point]:.9g} GHz"
        return f"the coupling from port {column_ports[column]} to port {row_ports[row]}{at}"

    places = np.split(np.ravel_multi_index((points, rows, columns), shape), np.cumsum([e.values.size for e in entries]))
    by_part = defaultdict(list)
    for entry, indices in zip(entries, places, strict=False):
        by_part[entry.part].append((indices, entry.values))
    parts = {}
    listed = np.zeros(shape, bool)
    for part, pieces in by_part.items():
        indices, values = map(np.concatenate, zip(*pieces, strict=True))
        parts[part] = np.full(shape, np.nan, values.dtype)
        listed.flat[indices] = True
        parts[part].flat[indices] = values
        if (differs := ~np.isclose(parts[part].flat[indices], values, rtol=1e-6, atol=0, equal_nan=True)).any():
            cause = f" It also sweeps {names_varying}." if (names_varying := ", ".join(varying)) else ""
            raise InputError(
                f"{path} gives several values for {place(indices[differs.argmax()])}.{cause} Export one variation or "
                "measurement to a file; more_files holds the limit on several."
            )
    matrices = to_complex(path, parts)
    # Reflections are not needed, so S11 may come in dB alone.
    needed = listed & ~(is_network & (row_ports[:, None] == column_ports))
    if (broken := needed & ~np.isfinite(matrices)).any():
        raise InputError(
            f"{path} has no whole value for {place(int(broken.argmax()))}: a part is missing, or is NaN. Each pair "
            "needs its real and imaginary parts, or its magnitude and phase."
        )
    whole = listed & np.isfinite(matrices)
    given = np.asarray(whole.any(axis=0))
    shared = _shared_points(path, needed if needed.any() else listed)
    matrices = np.where(whole, matrices, 0)[shared]
    frequencies = None if frequencies is None else frequencies[shared]
    contents = Contents(path, matrices, frequencies, [], given=None if given.all() else given)
    if not is_network:
        return contents
    port_names = names or [""] * max(row_ports[-1], column_ports[-1])
    return contents._replace(port_names=port_names, row_ports=row_ports, column_ports=column_ports)


def _numbered(path: Path, rx: set[str], tx: set[str], options: ArrayOptions) -> tuple[dict[str, int], list[str]]:
    """The number of each label, and the name of each port if labels are names.

    Names that differ only in a number, such as Port5, keep it. Others are counted in natural order, senders first.
    """
    matches = {label: _NUMBERED.fullmatch(label) for label in sorted(tx | rx)}
    if "" in matches:
        raise InputError(f"{path} has a value with no port. Fill in every row's ports.")
    numbers = {label: int(match[2]) for label, match in matches.items() if match}
    stems = {match[1].lower() if match else None for match in matches.values()}
    if len(stems) == 1 and None not in stems:
        if (highest := max(numbers.values())) > _HIGHEST_PORT:
            raise InputError(f"{path} lists {highest} as a port. Check which columns hold the ports.")
        first = min(*numbers.values(), 1)
        named = {number: label for label, number in numbers.items()}
        names = [] if stems == {""} else [named.get(number, "") for number in range(first, highest + 1)]
    else:
        senders = {label for label in tx if label not in rx or label.lower().startswith("tx")}
        names = sorted(matches, key=lambda label: (label not in senders, _natural(label)))
        numbers = {label: number for number, label in enumerate(names, 1)}
        if options.grid:
            warn(
                f"{path} names its ports, so they were numbered in the order {', '.join(names[:6])}, …. Check that "
                "the grid counts them so, or give positions by name."
            )
    return numbers, names


def _listed(labels: str | list[str]) -> list[str]:
    return [labels] if isinstance(labels, str) else labels


def _natural(label: str) -> list[Any]:
    return [int(piece) if index % 2 else piece for index, piece in enumerate(re.split(r"(\d+)", label.lower()))]


def _share_numbers(rx: Integers, tx: Integers) -> bool:
    """Whether a list's two sides are ports of one network. Sides that count on their own pair 1 with 1."""
    return bool(max(rx.min(), tx.min()) > 1 or not (rx == tx).any())


def _sweep(path: Path, entries: list[Entries]) -> tuple[Reals | None, Integers]:
    """The frequencies, and the point of each value among them."""
    swept = [np.broadcast_to(e.frequencies_ghz, e.values.shape) for e in entries if e.frequencies_ghz is not None]
    if not swept:
        return None, np.zeros(sum(entry.values.size for entry in entries), int)
    if len(swept) < len(entries):
        raise InputError(f"{path} gives frequencies for only some of its values. Give them for all.")
    frequencies, points = np.unique(np.concatenate(swept).round(_GHZ_DECIMALS), return_inverse=True)
    return frequencies, points


def _shared_points(path: Path, listed: NDArray[np.bool_]) -> NDArray[np.bool_]:
    """The points at which every pair has a value. Nothing is interpolated."""
    shared = np.asarray(listed[:, listed.any(axis=0)].all(axis=1))
    if not shared.any():
        raise InputError(f"The pairs in {path} have no frequency in common. Measure or export them on one sweep.")
    if not shared.all():
        warn(
            f"{path}: only {shared.sum()} of its {shared.size} frequencies have every pair, so the others are left out."
        )
    return shared
