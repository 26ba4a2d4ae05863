"""The array as the student's kernels see it, and how one request becomes a packed problem and the network's inputs.

A receive antenna's *whole limit* is the wave amplitude, |H x|, at which it reaches its limit in power.
The array's stated errors may add to a wave, so an *allowance* is set aside for them. What is left is the *headroom*.
The packed problem divides each row of the coupling by its headroom, so that every limit reads |g·x| ≤ 1.
The network takes one limit and the steering vector of the array that it was trained on. So a request on another unit,
or with a limit for each antenna, is put to it as the request on that array which is about as tight.
"""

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

# Where the stated errors alone use up a limit, this share of it stands in for the headroom.
_LEAST_HEADROOM = 1e-6


@borrowed
class PreparedArray(NamedTuple):
    """What `prepare_model` works out once for an array.

    Attributes:
        rows: the coupling, times `rims`, with each row divided by its norm.
        norms: those norms.
        rims: (M,), the factor that scales each element's states to the alphabet's.
        trained_calibration: (M,), the one that the network learnt, in this array's phases. Empty if they are the same.
        trained_scales: (M,), which take this array's steering vector to that one's, but for dead elements.
        least_allowances: (N,), the amplitude that the stated errors add to every design's waves.
        usual_allowances: (N,), about what they add with every element at its strongest.
        random_errors, drive_shares: those of `RowErrors`.
        coupling_errors: (N,), those of `RowErrors`, before they are divided by the headroom.
        allowance_varies: whether the allowances depend on the codes.
        limit_weights, limit_shift_db: the network's limit is the weighted limits plus the shift, less the power.
        needs_settling: whether the network's centres must be settled for every request.
        theta_max_deg, least_limit_dbm: the edges of the envelope.
    """

    positions: Reals
    calibration: Complexes
    rows: Packed
    norms: Reals
    rims: Reals
    trained_calibration: Complexes
    trained_scales: Reals
    least_allowances: Reals
    usual_allowances: Reals
    random_errors: Reals
    drive_shares: Reals
    coupling_errors: Reals
    allowance_varies: bool
    limit_weights: Reals
    limit_shift_db: float
    needs_settling: bool
    theta_max_deg: float
    least_limit_dbm: float


@helper
def problem_at(array: PreparedArray, headrooms: Reals, a: Complexes, nulls: Complexes) -> Packed:
    """`pack` for the prepared coupling, which spares converting it again. The rows are antennas, nulls and then aᴴ."""
    rows = array.rows
    tx_count = rows.tx_count
    width = rows.real.shape[1]
    antenna_rows = array.norms.size
    row_count = antenna_rows + len(nulls)
    real = np.empty((row_count + 1, width), np.float32)
    imag = np.empty((row_count + 1, width), np.float32)
    norms = np.empty(row_count + 1)
    for n in range(antenna_rows):
        norms[n] = min(array.norms[n] / headrooms[n % headrooms.size], LARGEST_ENTRY)
        for at in range(n * width, (n + 1) * width, LANES):
            store(real, at, load(rows.real, at) * splat(norms[n]))
            store(imag, at, load(rows.imag, at) * splat(norms[n]))

    scale = 1e-300
    for m in range(tx_count):
        scale += power(a[m]) / tx_count
    beam_factor = 1 / math.sqrt(scale)
    for n in range(antenna_rows, row_count + 1):
        squares = 0.0
        for m in range(width):
            if m >= tx_count:
                entry = 0j
            elif n < row_count:
                entry = nulls[n - antenna_rows, m] * array.rims[m]
            else:
                entry = a[m].conjugate() * beam_factor
            real[n, m] = entry.real
            imag[n, m] = entry.imag
            squares += power(entry)
        norms[n] = math.sqrt(squares)
    return Packed(
        real=real,
        imag=imag,
        norms=norms,
        states=rows.states,
        nearby=rows.nearby,
        tx_count=tx_count,
        row_count=row_count,
        reach=rows.reach,
        step=rows.step,
        scale=scale,
    )


@helper
def trained_steering(
    array: PreparedArray, steering: Complexes, theta_deg: float, phi_deg: float, is_from_positions: bool
) -> Complexes:
    """The steering vector as the network learnt it, so that elements that are weaker or dead do not mislead it."""
    if is_from_positions and array.trained_calibration.size:
        return steering_vector(array.positions, array.trained_calibration, theta_deg, phi_deg)
    trained = np.empty(steering.size, np.complex128)
    for m in range(steering.size):
        trained[m] = steering[m] * array.trained_scales[m]
    return trained


@inlined
def network_limit_dbm(array: PreparedArray, p_max_dbm: Reals, p_tx_dbm: float) -> float:
    """One limit that is as tight, on the array that the network learnt, as these are on this one."""
    limit_dbm = array.limit_shift_db - p_tx_dbm
    for n in range(p_max_dbm.size):
        limit_dbm += array.limit_weights[n] * p_max_dbm[n]
    return limit_dbm


@helper
def headrooms_of(array: PreparedArray, whole_limits: Reals, allowances: Reals, safe_waves: Reals) -> Reals:
    """What the allowances leave of each antenna's limit. Fills in each row's `safe_waves`, for `dual_bound`."""
    headrooms = np.empty(whole_limits.size)
    for n, whole_limit in enumerate(whole_limits):
        least = _LEAST_HEADROOM * whole_limit
        most = max(whole_limit - array.least_allowances[n], least)
        headrooms[n] = max(min(whole_limit - allowances[n], most), least)
        # An antenna has a row at each frequency.
        for row in range(n, safe_waves.size, headrooms.size):
            safe_waves[row] = most / headrooms[n]
    return headrooms


@inlined
def is_in_envelope(array: PreparedArray, theta_deg: float, limit_dbm: float) -> bool:
    """Whether the network was trained on such requests, or on tighter ones."""
    return limit_dbm >= array.least_limit_dbm - 1e-9 and abs(theta_deg) <= array.theta_max_deg
