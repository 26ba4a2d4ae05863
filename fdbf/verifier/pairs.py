"""The amplitude that each transmit beam leaves after each receive beam's combiner, with room for the stated errors.

    level = max over matrices of (|wᵀH x| + reach of the random errors) + Σ_n |w_n|·ε_n·‖x‖

Both sides have independent random errors of the stated RMS, and each pair is allowed the whole risk.
"""

import math

import numpy as np

from fdbf.array import PhasedArray
from fdbf.physics.leakage import measure_reaches, risk_tails
from fdbf.support.arraytypes import Complexes, Reals
from fdbf.support.checks import frozen


def pair_tail(array: PhasedArray) -> float:
    """`Leakage.tails` for a pair at one of the matrices."""
    return float(risk_tails(np.ones((len(array.matrices), 1, 1), complex), array.risk)[0, 0])


def pair_levels(array: PhasedArray, tx: Complexes, rx: Complexes) -> Reals:
    """(R, T), for excitations (T, M) and (R, N) before their calibrations."""
    x, w, H = tx * array.calibration, rx * array.rx_calibration, array.matrices
    arriving = x @ H.transpose(0, 2, 1)
    waves = w @ arriving.transpose(0, 2, 1)
    levels, swell = np.abs(waves), 1.0
    if array.has_random_errors:
        leakage, tail = array.leakage, pair_tail(array)
        ones, reaches = np.ones(array.tx_count + array.rx_count, complex), np.empty((len(H), len(x)))
        tails = frozen(np.full(reaches.shape, tail))
        for j, weights in enumerate(w):
            # An element's error multiplies all that passes through it.
            parts = frozen(np.concatenate([(weights @ H)[:, None] * x, arriving * weights], axis=2))
            measure_reaches(leakage._replace(matrices=parts, tails=tails), ones, waves[:, j].copy(), reaches)
            levels[:, j] += reaches
        # A product of two errors has an exponential tail, which is longest if all of it falls on one path.
        product = tail**2 / 2 * max(leakage.gain_error, leakage.phase_error) ** 2
        levels += product * np.sqrt(np.abs(w) ** 2 @ np.abs(H) ** 2 @ np.abs(x.T) ** 2)
        swell = math.exp(2 * tail * leakage.gain_error)
    return np.asarray(
        levels.max(axis=0) + swell * np.outer(np.abs(w) @ array.coupling_error, np.linalg.norm(x, axis=1))
    )
