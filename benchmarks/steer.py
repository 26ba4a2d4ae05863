"""STEER, written from its description in Roberts and others, arXiv:2207.07281.

For each wanted pair it reads conjugate beams in a neighbourhood, nearest first, and keeps the first that is under the
target, or else the quietest. So each pair gets beams of its own, and nothing limits the antennas.
"""

import itertools
from typing import NamedTuple

import numpy as np

import fdbf
from fdbf.baselines import conjugate
from fdbf.physics.angles import from_azimuth_elevation, to_azimuth_elevation
from fdbf.request import MAX_POWER_DBM
from fdbf.support.arraytypes import Integers
from fdbf.unit import Probes

# The paper's neighbourhood, scaled to beams of this width.
OFFSETS_DEG = np.array(list(itertools.product(np.arange(-6.0, 7, 3), repeat=2)))


class Choices(NamedTuple):
    """For each pair, with the receive direction running slowest: its probe, and the places of its two directions."""

    probes: Probes
    tx_directions: Integers
    rx_directions: Integers


def steer(
    believed: fdbf.PhasedArray, bench: fdbf.SimulatedBench, directions: list[tuple[float, float]], target_dbm: float
) -> Choices:
    """The same directions serve both sides."""
    tx, rx = (
        np.array([_neighbours(side, *angles) for angles in directions]) for side in (believed, believed.receive_side)
    )
    count = believed.states.phase_count if believed.states else 16
    near = np.array(list(itertools.product(range(len(OFFSETS_DEG)), repeat=2)))
    near = near[np.argsort(np.sum(np.abs(OFFSETS_DEG[near]).max(axis=1) ** 2, axis=1), kind="stable")]
    heard, sent = np.divmod(np.arange(len(directions) ** 2), len(directions))

    def probes_of(pairs: Integers, places: Integers) -> Probes:
        return Probes.of(
            np.divmod(tx[sent[pairs], near[places, 0]], count),
            np.divmod(rx[heard[pairs], near[places, 1]], count),
            30.0,
        )

    levels_dbm, chosen = np.full(sent.size, np.inf), np.zeros(sent.size, int)
    for place in range(len(near)):
        if not (pairs := np.flatnonzero(levels_dbm > target_dbm)).size:
            break
        read_dbm = 20 * np.log10(np.abs(bench(probes_of(pairs, np.full(pairs.size, place)))))
        chosen[pairs[read_dbm < levels_dbm[pairs]]] = place
        levels_dbm[pairs] = np.minimum(read_dbm, levels_dbm[pairs])
    return Choices(probes_of(np.arange(sent.size), chosen), sent, heard)


def _neighbours(side: fdbf.PhasedArray, theta_deg: float, phi_deg: float) -> list[Integers]:
    azimuth, elevation = (np.array(to_azimuth_elevation(theta_deg, phi_deg)) + OFFSETS_DEG).T
    angles = zip(*from_azimuth_elevation(azimuth, elevation), strict=True)
    return [conjugate(side, float(theta), float(phi), MAX_POWER_DBM).state_numbers for theta, phi in angles]
