"""Pairs of antennas that a file has no real value for, which would pass for perfectly isolated."""

import numpy as np
from numpy.typing import NDArray

from fdbf.readers.ports.matching import describe_ports, name_ports
from fdbf.support.arraytypes import Complexes, Integers

# Analysers write 0 or −200 dB. No measurement or simulation of an array reaches this, −180 dB.
_FLOOR = 1e-9
# Scripts fill in other round levels, but leave the phase at 0. This is −100 dB.
_FLOOR_WITHOUT_PHASE = 1.001e-5
_GROUPS_SHOWN = 8


def is_unmeasured(matrices: Complexes) -> NDArray[np.bool_]:
    """Whether each entry is a filler."""
    sizes = np.abs(matrices)
    has_phase = matrices.imag != 0
    return (sizes <= _FLOOR) | ((sizes <= _FLOOR_WITHOUT_PHASE) & ~has_phase & has_phase.any())


def describe_pairs(pairs: NDArray[np.bool_], rx_ports: Integers, tx_ports: Integers) -> str:
    """The true entries of an (N, M) mask, such as "from transmit port 2 to receive ports 5-7"."""
    groups: dict[tuple[int, ...], list[int]] = {}
    for port, column in zip(tx_ports.tolist(), pairs.T, strict=True):
        if column.any():
            groups.setdefault(tuple(rx_ports[column].tolist()), []).append(port)
    parts = [f"from transmit {name_ports(tx)} to receive {name_ports(rx)}" for rx, tx in groups.items()]
    rest = [port for tx in list(groups.values())[_GROUPS_SHOWN:] for port in tx]
    return "; ".join(parts[:_GROUPS_SHOWN] + ([f"and some from {describe_ports(sorted(rest))}"] if rest else []))
