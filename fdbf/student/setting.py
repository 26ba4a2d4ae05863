"""The array as the student's kernel sees it, and how one request becomes a packed problem and the network's inputs."""

import math
from typing import NamedTuple

import numpy as np

from fdbf.physics.geometry import steering_vector
from fdbf.search.dense import power
from fdbf.search.lanes import LANES, load, splat, store
from fdbf.search.packed import LARGEST_ENTRY, Packed
from fdbf.support.arraytypes import Complexes, Reals
from fdbf.support.compiled import helper, inlined
from fdbf.support.records import borrowed

# Where the stated errors alone use up a limit, this share of it stands in for the room.
_LEAST_ROOM = 1e-6


@borrowed
class Setting(NamedTuple):
    """What `setup_of` works out once for an array.

    Attributes:
        rows: the coupling, scaled by `rims`, (M,), to suit the alphabet. Each row is divided by its one of `norms`.
        known_calibration: (M,), the one that the network learnt, in this array's phases. Empty if they are the same.
        known_scales: (M,), which take this array's steering vector to that one's, but for dead elements.
        least_allowances: (N,), the amplitude that the stated errors add to every design's waves.
        usual_allowances: (N,), about what they add with every element at its strongest.
        spreads, shares: those of `Doubts`, and uncertainties: (N,), its own before they are packed.
        limit_weights, limit_shift_db: the network's limit is the weighted limits plus the shift, less the power.
        is_new: whether its problems differ from those that the network learnt.
        theta_max_deg, least_limit_dbm: the edges of the envelope.
    """

    positions: Reals
    calibration: Complexes
    rows: Packed
    norms: Reals
    rims: Reals
    known_calibration: Complexes
    known_scales: Reals
    least_allowances: Reals
    usual_allowances: Reals
    spreads: Reals
    shares: Reals
    uncertainties: Reals
    allowance_varies: bool
    limit_weights: Reals
    limit_shift_db: float
    is_new: bool
    theta_max_deg: float
    least_limit_dbm: float


@helper
def problem_at(setting: Setting, room: Reals, a: Complexes, nulls: Complexes) -> Packed:
    """`pack` for the coupling that the setting holds, which spares converting it again. `nulls` are further rows."""
    rows, own_count = setting.rows, setting.norms.size
    tx_count, width, row_count = rows.tx_count, rows.real.shape[1], own_count + len(nulls)
    real, imag = np.empty((row_count + 1, width), np.float32), np.empty((row_count + 1, width), np.float32)
    norms, scale = np.empty(row_count + 1), 1e-300
    for n in range(own_count):
        norms[n] = min(setting.norms[n] / room[n % room.size], LARGEST_ENTRY)
        for at in range(n * width, (n + 1) * width, LANES):
            store(real, at, load(rows.real, at) * splat(norms[n]))
            store(imag, at, load(rows.imag, at) * splat(norms[n]))
    for m in range(tx_count):
        scale += power(a[m]) / tx_count
    for n in range(own_count, row_count + 1):
        squares, factor = 0.0, 1 / math.sqrt(scale)
        for m in range(width):
            entry = 0j
            if m < tx_count:
                entry = nulls[n - own_count, m] * setting.rims[m] if n < row_count else a[m].conjugate() * factor
            real[n, m], imag[n, m], squares = entry.real, entry.imag, squares + power(entry)
        norms[n] = math.sqrt(squares)
    return Packed(real, imag, norms, rows.states, rows.nearby, tx_count, row_count, rows.reach, rows.step, scale)


@helper
def known_steering(
    setting: Setting, steering: Complexes, theta_deg: float, phi_deg: float, is_ideal: bool
) -> Complexes:
    """The steering vector as the network learnt it, so that elements that are weaker or dead do not mislead it."""
    if is_ideal and setting.known_calibration.size:
        return steering_vector(setting.positions, setting.known_calibration, theta_deg, phi_deg)
    known = np.empty(steering.size, np.complex128)
    for m in range(steering.size):
        known[m] = steering[m] * setting.known_scales[m]
    return known


@inlined
def network_limit_dbm(setting: Setting, limits: Reals, p_tx_dbm: float) -> float:
    """One limit that is as tight, on the array that the network learnt, as these are on this one."""
    limit_dbm = setting.limit_shift_db - p_tx_dbm
    for n in range(limits.size):
        limit_dbm += setting.limit_weights[n] * limits[n]
    return limit_dbm


@helper
def rooms_of(setting: Setting, wholes: Reals, allowances: Reals, slacks: Reals) -> Reals:
    """What the allowances leave of each antenna's limit. Fills in the slack of each row, for `dual_bound`."""
    room = np.empty(wholes.size)
    for n, whole in enumerate(wholes):
        most = max(whole - setting.least_allowances[n], _LEAST_ROOM * whole)
        room[n] = max(min(whole - allowances[n], most), _LEAST_ROOM * whole)
        for row in range(n, slacks.size, room.size):
            slacks[row] = most / room[n]
    return room


@inlined
def is_in_envelope(setting: Setting, theta_deg: float, limit_dbm: float) -> bool:
    """Whether the network was trained on such requests, or on tighter ones."""
    return limit_dbm >= setting.least_limit_dbm - 1e-9 and abs(theta_deg) <= setting.theta_max_deg
