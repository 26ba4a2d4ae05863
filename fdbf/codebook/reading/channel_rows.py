"""Parse delimited text with one row for each beam and channel into fields, whoever wrote it."""

from dataclasses import replace

import numpy as np

from fdbf.codebook.reading.beam_rows import BEAM_NAMES, describes_the_beam, setting_fields
from fdbf.codebook.reading.quantities import Fields, quantity_of
from fdbf.codebook.record import ELEMENT_COLUMNS, READ_FIGURES
from fdbf.errors import InputError
from fdbf.readers.ports.row_labels import is_text_column
from fdbf.readers.text.tables import Table
from fdbf.readers.text.vocabulary import ELEMENT_TITLE, plain_name
from fdbf.support.arraytypes import Integers, Reals
from fdbf.support.checks import checked_array
from fdbf.support.input_errors import warn

_CHIP_NAMES = ("chip", "device")
# Titles that may name a beam or a channel. They name channels if nothing else does.
_VAGUE_NAMES = ("name", "id", "index", "")
_VALUE_NAMES = {key: (name,) for key, name in ELEMENT_COLUMNS.items()} | {
    "codes": ("code", "phase_code"),
    "phases_deg": ("phase_deg", "ch_deg", "phase"),
    "channel_gains_db": ("ch_db", "gain_db"),
    "vga_gains": ("vga_gain", "gain"),
    "switched_off": ("ch_sw",),
}
_SWITCHES = {"attenuators": {"0": 0, "1": 1, "false": 0, "true": 1}, "switched_off": {"0": 0, "1": 1, "": 0}}
# The BBox's columns for the side that a row is for, and for beams that its own software steers.
_BBOX_NAMES = ("mode", "beamtype", "beam_db", "beam_theta", "beam_phi")
_KNOWN_NAMES = {*_CHIP_NAMES, *_BBOX_NAMES}.union(*_VALUE_NAMES.values())


def lists_channels(table: Table) -> bool:
    """Whether a column says which channel or port each row is for, or else the columns are one channel's values."""
    if table.port_column() is not None or any(map(ELEMENT_TITLE.fullmatch, table.names)):
        return True
    values = [title for name, title in zip(table.names, table.titles, strict=True) if not describes_the_beam(name)]
    keys = [_key_of(title) for title in values]
    are_parts = bool(keys) and None not in keys and len(set(keys)) == len(keys)
    return are_parts and (len(keys) > 1 or any(name in table.names for name in _VAGUE_NAMES))


def channel_row_fields(table: Table, receive: bool = False) -> Fields:
    """Every column must be understood, since any that is passed over might change a channel's weight."""
    part_columns = _part_columns(table)
    table = _rows_of_side(table, receive or "is_receive" in table.names)
    beams = _beams(table)
    row_ports, labels = _ports_and_labels(table, beams)
    beam_numbers, ports, rows = _arranged(beams, row_ports, labels)
    fields = setting_fields(table)
    for name in fields.keys() & {"p_tx_dbm", "theta_deg", "phi_deg", *READ_FIGURES}:
        values = np.asarray(fields[name])[rows]
        if (mixed := np.ptp(values, axis=1) > 0).any():
            raise InputError(f"the rows of beam {beam_numbers[mixed.argmax()]} do not all have the same {name}.")
        fields[name] = values[:, 0]
    for key, names in _VALUE_NAMES.items():
        if (index := table.find(*names)) is not None:
            values = _switches(table, index, _SWITCHES[key]) if key in _SWITCHES else table.column(index)
            fields[key] = values[rows]
    if "phase" not in table.names or "vga_gains" in fields:
        fields["unit"] = "deg" if "phases_deg" in fields or "codes" in fields else None
    for key, index in part_columns.items():
        if key in fields:
            raise InputError(f"its column '{table.names[index]}' gives what another gives too. Keep the one you load.")
        fields[key] = table.numbers(index, key.replace("_", " "))[rows]
    table.uses.update(
        dict.fromkeys(set(range(table.width)) - table.uses.keys(), "which beam or channel, or about the beam")
    )
    fields |= {"tx_labels": labels} if labels else {"tx_ports": ports}
    are_ports = table.port_column() is not None
    if are_ports and "vga_gains" in fields and {"chip", "channel"} <= set(table.names):
        wiring = {f"{name}s": table.require(name)[rows[0]] for name in ("chip", "channel")}
        fields |= {name: numbers - numbers.min() + 1 for name, numbers in wiring.items()}
    return fields | {
        "labels_are_ports": are_ports,
        "beam_numbers": beam_numbers,
        "is_for_chip": "ch_deg" in table.names,
    }


def _key_of(title: str) -> str | None:
    key, label = quantity_of(title)
    return key if key != "unknown" and plain_name(label) in ("", "ch", "tx", "part") else None


def _part_columns(table: Table) -> dict[str, int]:
    """The columns that hold a channel's weight or a part of it, under other names than fdbf's and the chips'."""
    columns: dict[str, int] = {}
    for index, name in enumerate(table.names):
        if (
            name in _KNOWN_NAMES
            or describes_the_beam(name)
            or ELEMENT_TITLE.fullmatch(name)
            or index == table.port_column()
        ):
            continue
        key = _key_of(table.titles[index])
        # A real weight could be an amplitude, a gain in dB or a code.
        if key is None or key in columns or (key == "weights" and not np.iscomplexobj(table.numbers(index))):
            raise InputError(
                f"it has one row for each channel, and its column '{name}' is not understood. Name phases phase_deg, "
                "strengths gain_db or amplitude, and codes code or gain_code, and set columns to call the others notes."
            )
        columns[key] = index
    return columns


def _beams(table: Table) -> Integers:
    """Each row's beam. Beams that have names and no numbers count from 0."""
    if (index := table.find(*BEAM_NAMES)) is None:
        return np.zeros(len(table.rows), int)
    return (
        _ranks(table.cells(index))[0]
        if is_text_column(table, index)
        else checked_array("beam", table.column(index), int)
    )


def _ranks(cells: list[str]) -> tuple[Integers, list[str]]:
    rank_of = {cell: rank for rank, cell in enumerate(dict.fromkeys(cells))}
    return np.array([rank_of[cell] for cell in cells]), list(rank_of)


def _ports_and_labels(table: Table, beams: Integers) -> tuple[Integers, list[str]]:
    """Each row's port or channel. If the rows are named, these count from 0 and come with their names."""
    port = table.port_column()
    elements = [i for i, name in enumerate(table.names) if ELEMENT_TITLE.fullmatch(name)]
    vague = [table.names.index(name) for name in _VAGUE_NAMES if name in table.names]
    # A vague title names channels only if its labels come again in every beam.
    beam_count = len(set(beams))
    has_several_channels = len(table.rows) > beam_count
    vague = [i for i in vague if has_several_channels and len(set(table.cells(i))) * beam_count == len(table.rows)]
    candidates = [port] if port is not None else elements + vague
    if not candidates:
        raise InputError("it has one row for each channel, but no column says which. Add one named port or channel.")
    if text_columns := [index for index in candidates if is_text_column(table, index)]:
        return _ranks(table.cells(text_columns[0]))
    number_columns = [index for index in elements if not is_text_column(table, index)]
    if port is None and not number_columns:
        number_columns = vague[:1]
    if port is None and len({tuple(table.column(index)) for index in number_columns}) > 1:
        first, second = (table.names[index] for index in number_columns[:2])
        raise InputError(f"both '{first}' and '{second}' could say which element a row is for. Name one of them port.")
    return _ports(table, port, number_columns[0] if number_columns else None), []


def _rows_of_side(table: Table, receive: bool) -> Table:
    wanted = "RX" if receive else "TX"
    if (index := table.find("mode")) is not None:
        modes = [cell.upper() for cell in table.cells(index)]
        if others := set(modes) - {"TX", "RX"}:
            raise InputError(f"its Mode must be TX or RX in every row, not '{min(others)}'.")
        if wanted not in modes:
            raise InputError(f"it has no {'receive' if receive else 'transmit'} beams.")
        if "RX" in modes and not receive:
            warn("The table's receive beams were not checked.")
        table = replace(table, rows=[row for row, mode in zip(table.rows, modes, strict=True) if mode == wanted])
    if table.find("beamtype") is not None and (steered := table.require("beamtype") != 1).any():
        raise InputError(
            f"line {table.rows[steered.argmax()].line} gives a beam by its direction, so the BBox chooses its phases "
            "and they cannot be checked. Set every beam by channel, with BeamType 1."
        )
    return table


def _ports(table: Table, port_column: int | None, channel_column: int | None) -> Integers:
    """Each row's port, or without a port column its channel, counted across the chips."""
    ports, chips, channels = (
        None if index is None else checked_array(table.names[index] or "the first column", table.column(index), int)
        for index in (port_column, table.find(*_CHIP_NAMES), channel_column)
    )
    if channels is None:
        return checked_array("port", ports, int)
    if chips is not None:
        channels = channels - channels.min()
        channels = (chips - chips.min()) * (channels.max() + 1) + channels + 1
    if ports is None:
        if chips is not None and np.unique(channels).size != channels.max():
            raise InputError("it leaves out some chips or channels, so it needs a column named port.")
        return channels
    pair_count = len(set(zip(ports, channels, strict=True)))
    if pair_count != len(set(ports)) or pair_count != len(set(channels)):
        raise InputError("its ports and channels disagree: each port must be on one channel of its own in every beam.")
    return ports


def _arranged(beams: Integers, ports: Integers, labels: list[str]) -> tuple[Integers, Integers, Integers]:
    """The beams' numbers, the ports, and the row of each pair, (B, M)."""
    beam_numbers, counts = np.unique(beams, return_counts=True)
    port_numbers = np.unique(ports)
    order = np.lexsort((ports, beams))
    for beam, listed in zip(beam_numbers, np.split(ports[order], np.cumsum(counts)[:-1]), strict=True):
        if not np.array_equal(listed, port_numbers):
            missing = np.setdiff1d(port_numbers, listed)
            port = missing[0] if missing.size else listed[np.diff(listed).argmin()]
            fault = f"{'no row' if missing.size else 'two rows'} for {labels[port] if labels else port}"
            raise InputError(f"every beam needs one row for each channel or port, but beam {beam} has {fault}.")
    return beam_numbers, port_numbers, order.reshape(beam_numbers.size, -1)


def _switches(table: Table, index: int, meanings: dict[str, int]) -> Reals:
    cells = [cell.lower().removesuffix(".0") for cell in table.cells(index)]
    if others := set(cells) - meanings.keys():
        raise InputError(f"its column {table.names[index]} must hold 0 or 1, not '{min(others)}'.")
    return np.array([meanings[cell] for cell in cells], float)
