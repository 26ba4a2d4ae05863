"""Put a coupling, a geometry and the hardware's imperfections together as the arguments of `PhasedArray`."""

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from fdbf.readers.coupling.selection import Coupling
from fdbf.readers.geometry.layout import element_positions
from fdbf.readers.options import RECEIVE_OPTIONS, ArrayOptions
from fdbf.readers.patterns.elements import given_patterns
from fdbf.readers.patterns.pattern_sets import index_of
from fdbf.readers.ports.matching import describe_ports, parse_ports
from fdbf.readers.states.calibration import read_calibration
from fdbf.readers.states.chip import given_states, read_states
from fdbf.support.arraytypes import Complexes, Integers
from fdbf.support.checks import checked_per_antenna
from fdbf.support.input_errors import InputError, on_receive_side


def assemble(coupling: Coupling, options: ArrayOptions, known_names: Sequence[str] = ()) -> dict[str, Any]:
    """The arguments of the array that the options describe, around a coupling that has been read.

    `known_names` name the ports if the coupling's file does not.
    """
    port_names = coupling.contents.port_names
    port_names = list(known_names if any(known_names) and not any(port_names) else port_names)
    tx_ports = coupling.tx_ports
    rx_ports = coupling.rx_ports
    frequency_ghz = _steering_frequency(coupling, options)
    if options.grid is None and options.positions is None:
        options = replace(options, positions=index_of(options.patterns))
    tx_positions, rx_positions = element_positions(options, tx_ports, rx_ports, frequency_ghz, port_names)
    return {
        "H": coupling.H,
        "tx_positions": tx_positions,
        "rx_positions": rx_positions,
        "tx_ports": tx_ports,
        "rx_ports": rx_ports,
        "frequencies_ghz": coupling.frequencies_ghz,
        "coupling_error": stated_coupling_error(coupling.matrices, options),
        "calibration": _calibration(tx_ports, port_names, options, frequency_ghz),
        "patterns": given_patterns(options, coupling, tx_positions, frequency_ghz, port_names),
        "states": given_states(options, tx_ports, frequency_ghz, port_names),
        "port_names": port_names,
        **receive_hardware(options, rx_ports, frequency_ghz, port_names),
    }


def receive_hardware(
    options: ArrayOptions, rx_ports: Integers, frequency_ghz: float | None, port_names: Sequence[str]
) -> dict[str, Any]:
    """Those of `rx_states` and `rx_calibration` that the options give, read if they are files."""
    given = {name: value for name in RECEIVE_OPTIONS if (value := getattr(options, name)) is not None}
    if isinstance(options.rx_states, Path):
        with on_receive_side():
            given["rx_states"] = read_states(options.rx_states, options, rx_ports, frequency_ghz, port_names, "receive")
    if isinstance(options.rx_calibration, Path):
        given["rx_calibration"] = read_calibration(
            options.rx_calibration, rx_ports, port_names, side="rx", frequency_ghz=frequency_ghz
        )
    return given


def _steering_frequency(coupling: Coupling, options: ArrayOptions) -> float | None:
    """The frequency at which the beam is steered: the middle of those in use, unless a band comes with one."""
    frequencies = coupling.frequencies_ghz
    if frequencies is None or options.band_ghz:
        given = options.frequency_ghz or options.band_ghz
        return (min(given) + max(given)) / 2 if given else None
    return float(frequencies.min() + frequencies.max()) / 2


def stated_coupling_error(matrices: Complexes, options: ArrayOptions) -> Any:
    """ε, from whichever option gives it."""
    if options.coupling_error_db is None:
        return 0.0 if options.coupling_error is None else np.squeeze(options.coupling_error)
    if options.coupling_error is not None:
        raise InputError("Give coupling_error or coupling_error_db, not both.")
    if options.coupling_error_db >= 0:
        raise InputError(
            "coupling_error_db is the error relative to the coupling, so it must be negative, such as -30."
        )
    return 10 ** (options.coupling_error_db / 20) * np.linalg.norm(matrices, axis=2).max(axis=0)


def _calibration(tx_ports: Integers, port_names: list[str], options: ArrayOptions, ghz: float | None) -> Complexes:
    given = 1.0 if options.calibration is None else options.calibration
    gains = read_calibration(given, tx_ports, port_names, frequency_ghz=ghz) if isinstance(given, Path) else given
    gains = checked_per_antenna("calibration", gains, tx_ports.size, "transmit", complex)
    if options.dead_ports is None or np.size(options.dead_ports) == 0:
        return gains
    dead = parse_ports("dead_ports", options.dead_ports, port_names)
    if (strays := np.setdiff1d(dead, tx_ports)).size:
        raise InputError(
            f"dead_ports holds {describe_ports(strays)}, but the transmit ports are {describe_ports(tx_ports)}."
        )
    return np.where(np.isin(tx_ports, dead), 0, gains)
