"""Read a new measurement of an array that is already known, such as a model's, or of its chip."""

from dataclasses import fields, replace
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np

from fdbf.array import PhasedArray, check_same_ports, described_array, is_unit_file, unit_array
from fdbf.readers.assemble import receive_hardware
from fdbf.readers.coupling.matrices import read_contents
from fdbf.readers.coupling.selection import select_coupling
from fdbf.readers.options import ArrayOptions, Group, options_with, resolve
from fdbf.readers.ports.matching import ports_named
from fdbf.readers.states.chip import given_states
from fdbf.states import described_states
from fdbf.support.input_errors import InputError

TABLE_OPTIONS = options_with(Group.CHIP, Group.STATE_FILE)


def load_table(known: PhasedArray, **options: Any) -> PhasedArray:
    """A known array with new `TABLE_OPTIONS` or `RECEIVE_OPTIONS`, read for its ports and frequency."""
    given, frequencies = ArrayOptions.checked(options), known.frequencies_ghz
    middle_ghz = None if frequencies is None else float(frequencies.min() + frequencies.max()) / 2
    with given.reading():
        table = given_states(given, known.tx_ports, middle_ghz, known.port_names)
        changes = receive_hardware(given, known.rx_ports, middle_ghz, known.port_names)
    if (states := described_states(table, given)) is not None or not changes:
        changes["states"] = states
    return known.replace(**changes)


def load_measurement(known: PhasedArray, path: str | PathLike[str], **options: Any) -> PhasedArray:
    """A new measurement of a known array. Whatever the options leave out stays as it is in `known`."""
    file, given = resolve(path, options)
    if is_unit_file(file):
        return unit_array(file, given, known)
    with given.reading():
        return _remeasured(known, file, given)


def _remeasured(known: PhasedArray, file: Path, given: ArrayOptions) -> PhasedArray:
    kept: dict[str, Any] = {}
    numbered_as_one = not np.intersect1d(known.tx_ports, known.rx_ports).size
    if numbered_as_one and all(value is None for value in (given.grid, given.tx_ports, given.rx_ports)):
        kept |= {"tx_ports": known.tx_ports, "rx_ports": known.rx_ports}
    if known.frequencies_ghz is not None and given.frequency_ghz is None and given.band_ghz is None:
        kept["frequency_ghz"] = tuple(dict.fromkeys(known.frequencies_ghz.tolist()))
    if given.grid is None and given.positions is None:
        kept["positions"] = known.tx_positions
    for option in fields(given):
        ways = (option.name, option.metadata.get("rival", option.name))
        if "kept" in option.metadata and all(getattr(given, name) is None for name in ways):
            kept[option.name] = getattr(known, option.name)
    if given.states is None and (states := known.states) is not None:
        is_ideal = states.has_ideal_phases and states.is_shared and states.phase_count == 1 << states.bits
        # A new attenuator replaces an ideal table's, but goes behind a measured table.
        kept |= {"bits": given.bits or states.bits} if is_ideal and given.gain_steps else {"states": states}
    completed = replace(given, **kept)
    coupling = select_coupling(read_contents(file, completed), completed)
    check_same_ports(known, coupling.tx_ports, coupling.rx_ports)
    names = coupling.contents.port_names
    for port, known_port in enumerate(ports_named(file, names, list(known.port_names)), 1):
        if known_port not in (0, port):
            raise InputError(
                f"{file} has {names[port - 1]} on port {port}, but the model has it on port {known_port}. "
                "Export the ports in the model's order."
            )
    array = described_array(coupling, completed, known.port_names)
    return array.replace(
        rx_positions=known.rx_positions if array.rx_positions is None else array.rx_positions,
        calibration=array.calibration * (known.calibration != 0),
    )
