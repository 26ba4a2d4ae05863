"""A folder of two-port files, one for each pair of antennas, which the files' comments or names tell apart."""

import re
from pathlib import Path
from typing import NamedTuple

import numpy as np

from fdbf.readers.contents import Contents
from fdbf.readers.coupling.entries import Entries, assemble
from fdbf.readers.coupling.unmeasured import is_unmeasured
from fdbf.readers.network.reference import STANDARD_OHMS, at_reference, describe_ohms
from fdbf.readers.network.touchstone import read_touchstone
from fdbf.readers.options import ArrayOptions
from fdbf.readers.text.account import record
from fdbf.readers.text.files import read_lines
from fdbf.readers.text.folders import fields_of, members_of
from fdbf.readers.text.vocabulary import parse_value_name, side_of, sided_ports
from fdbf.support.input_errors import InputError, warn

_QUANTITY = re.compile(r"\d+(?:[.p]\d+)?\s?(?:[kmg]hz|dbm?|mm|deg)(?![a-z])", re.IGNORECASE)


class _Pair(NamedTuple):
    """The antennas on a file's ports 1 and 2. `is_sided` says that they are named as transmitter and receiver."""

    first: str
    second: str
    is_sided: bool = False


def read_pair_folder(path: Path, options: ArrayOptions) -> Contents:
    """The network that the pairs make up. Antennas are reciprocal, so either direction stands in for the other."""
    if not (files := members_of(path, "touchstone")):
        raise InputError(f"{path} is a folder with no .s2p files. Give one for each pair, or the path of one file.")
    networks = _at_one_reference(path, [_two_port(file, options) for file in files], options.reference_ohms)
    pairs = _pairs(path, files, networks) if path.exists() else _stated_pairs(path, files)
    record(path, files[-1].name, f"from port {pairs[-1].first} to port {pairs[-1].second}, and likewise the others")
    counts_each_side = any(pair.first == pair.second and not pair.is_sided for pair in pairs)
    if counts_each_side:
        warn(f"{path}: each name was read as a transmit and then a receive antenna. If it is not, set transpose.")

    # Each path goes to the best claim: S21, then S12, then the opposite path, then a value that was not measured.
    claims: dict[tuple[str, str], tuple[int, Entries]] = {}
    for pair, network in zip(pairs, networks, strict=True):
        forward = network.matrices[:, 1, 0]
        backward = network.matrices[:, 0, 1]
        paths = [((pair.second, pair.first), forward, 0), ((pair.second, pair.first), backward, 2)]
        if not (pair.is_sided or counts_each_side):
            paths += [((pair.first, pair.second), backward, 1), ((pair.first, pair.second), forward, 2)]
        for ports, values, rank in paths:
            claim = 3 if is_unmeasured(values).all() else rank
            if ports not in claims or claim < claims[ports][0]:
                claims[ports] = claim, Entries("", values, *ports, network.frequencies_ghz)
    contents = assemble(path, [entry for _, entry in claims.values()], options, is_network=False)
    if options.reference_ohms is None:
        return contents
    shape = (len(contents.matrices), len(contents.port_names) or 1)
    return contents._replace(reference_ohms=np.full(shape, options.reference_ohms[0], complex))


def _two_port(file: Path, options: ArrayOptions) -> Contents:
    read = read_touchstone(file, convert_at_ohms=STANDARD_OHMS, default_unit=options.frequency_unit)
    network = Contents(file, **read._asdict())
    if (count := len(network.port_names)) != 2:
        raise InputError(f"{file} has {count} ports, but a folder holds a two-port file for each pair. Give one file.")
    return network


def _at_one_reference(folder: Path, networks: list[Contents], wanted: tuple[float, ...] | None) -> list[Contents]:
    """Each file is renormalised on its own, which leaves the other antennas with the loads that they had."""
    if wanted and len(set(wanted)) > 1:
        raise InputError(f"reference_ohms must be one value for {folder}, whose files are renormalised one by one.")
    ohms = wanted[0] if wanted else STANDARD_OHMS
    others = [n for n in networks if n.reference_ohms is not None and not np.allclose(n.reference_ohms, ohms, 1e-3, 0)]
    if not wanted:
        if others:
            warn(
                f"{len(others)} of the {len(networks)} files in {folder} are not at {ohms:g} ohms: "
                f"{others[0].path.name} has {describe_ohms(np.asarray(others[0].reference_ohms))}. Their values were "
                "used as they are. Set reference_ohms to what your amplifiers present, such as 50, to renormalise."
            )
        return networks
    if one_way := [n.path.name for n in others if not n.matrices.all()]:
        warn(f"{folder}: {one_way[0]} lacks some of its four S-parameters, so renormalising it is only approximate.")
    renormalised = (np.where(is_unmeasured(n.matrices), 0, at_reference(n, (ohms,), is_network=True)) for n in networks)
    return [network._replace(matrices=matrices) for network, matrices in zip(networks, renormalised, strict=True)]


def _stated_pairs(pattern: Path, files: list[Path]) -> list[_Pair]:
    ports = {side_of(field.before): field.cells for field in fields_of(pattern, files)}
    pairs = [_Pair(tx, rx, True) for tx, rx in zip(ports.get("tx", ()), ports.get("rx", ()), strict=False)]
    if len(set(pairs)) < len(files):
        raise InputError(f"{pattern} must hold {{tx}} and {{rx}}, and fit one file for each pair.")
    return pairs


def _pairs(folder: Path, files: list[Path], networks: list[Contents]) -> list[_Pair]:
    """The first account of the ports that covers every file and tells them all apart."""
    repeated = None
    for account in (
        lambda: [_Pair(n.port_names[0], n.port_names[1]) if all(n.port_names) else None for n in networks],
        lambda: [_sided(_stem(file)) for file in files],
        lambda: [_sided(_comments(file)) for file in files],
        lambda: _numbered([_stem(file) for file in files]),
    ):
        found = account()
        if len(pairs := [pair for pair in found if pair]) == len(files):
            if len(set(pairs)) == len(pairs):
                return pairs
            if len(set(pairs)) > 1:
                repeated = repeated or [f.name for f, pair in zip(files, pairs, strict=True) if pairs.count(pair) > 1]
                break
    if repeated:
        raise InputError(
            f"{folder} holds a pair more than once: {', '.join(repeated[:4])}. Keep one file for each pair."
        )
    odd = files[found.index(None)] if None in found else files[0]
    raise InputError(
        f"{folder}: neither the name of {odd.name} nor its comments give two ports. Name each file for its pair, as "
        "in tx1_rx5.s2p or p1_5.s2p, or give a pattern such as FOLDER/from{tx}_to{rx}.s2p."
    )


def _stem(file: Path) -> str:
    return _QUANTITY.sub(" ", re.sub(r"(?:\.[a-z]\d+p|\.ts|\.txt)+$", "", file.name, flags=re.IGNORECASE))


def _comments(file: Path) -> str:
    return " ".join(line for line in read_lines(file) if line.lstrip().startswith("!"))


def _sided(text: str) -> _Pair | None:
    ports = sided_ports(text)
    return _Pair(str(int(ports["tx"])), str(int(ports["rx"])), True) if len(ports) == 2 else None


def _numbered(stems: list[str]) -> list[_Pair | None]:
    """Two numbers in each name. Any others, such as a date, must be the same in all."""
    traces = [parse_value_name(stem) for stem in stems]
    if all(trace.kind == "S" for trace in traces) and len({(trace.tx, trace.rx) for trace in traces}) == len(stems):
        return [_Pair(trace.tx, trace.rx) for trace in traces]
    numbers = [[str(int(number)) for number in re.findall(r"\d+", stem)] for stem in stems]
    if all(len(re.findall(r"\d", stem)) == 2 for stem in stems):
        # In 15.s2p, each digit is a port.
        numbers = [re.findall(r"\d", stem) for stem in stems]
    counts = [len(found) for found in numbers]
    usual = max(counts, key=counts.count)
    fields = list(zip(*(found for found in numbers if len(found) == usual), strict=True))
    places = [place for place, field in enumerate(fields) if usual == 2 or len(set(field)) > 1]
    if len(places) != 2:
        return [None] * len(stems)
    return [_Pair(found[places[0]], found[places[1]]) if len(found) == usual else None for found in numbers]
