"""How much power a probe may have, so that no antenna gets more than its limit.

    level at antenna n  ≤  |predicted|  +  z·E·rms(x)·√(P / M)

E bounds the norm of all that the model has wrong, as if it lay in one row. It comes from readings that were not fitted.
A probe with random phases passes z = 4 with a chance of about 10⁻⁷, and no probe passes z = √M.
"""

from dataclasses import dataclass, field

import numpy as np

from fdbf.support.arraytypes import Complexes, Reals
from fdbf.unit.prediction import Predictor
from fdbf.unit.probes import Probes, responses

# The belief may be this much too low at the start.
_FIRST_DOUBT_DB = 20.0
_RANDOM_REACH = 4.0
# The bound stays this far under the limit, and the prediction this much further, where amplifiers hardly compress.
_LEAST_ROOM_DB, _BACK_OFF_DB = 1.0, 2.0
_STEP_DB = 0.5
# The share of the receiver's noise that surely is no error of the model.
_SURE_NOISE = 0.6
# An estimate of E² from so few readings, or from more, is multiplied by these.
_FEW, _DOUBT_OF_FEW, _DOUBT_OF_MANY = 100, 4.0, 2.0


@dataclass
class Guard:
    """What is known of the antennas' levels so far.

    Attributes:
        limits_dbm: (N,), less what the receive gains may be wrong by.
        ceiling_dbm: the most that the transmitter gives, or that leaves the receiver linear.
        believed: (N,), the norm of each row of the H that the user believes.
    """

    limits_dbm: Reals
    ceiling_dbm: float
    believed: Reals
    model: Predictor
    noise_mw: float = 0.0
    error: Reals = field(init=False)

    def __post_init__(self) -> None:
        self.error = np.full(self.believed.size, 10 ** (_FIRST_DOUBT_DB / 20) * self.believed.max())

    def powers(self, probes: Probes, *, are_random: bool = True) -> Reals:
        """(K,), in dBm."""
        count = len(self.model.tx)
        reach = min(_RANDOM_REACH, np.sqrt(count)) if are_random else np.sqrt(count)
        # Where the gain codes may be wrong, a weak setting may be a strong one.
        x = np.abs(responses(self.model.tx, probes.tx_gain_codes, probes.tx_codes))
        drives = np.sqrt(np.mean(x**2, axis=1, keepdims=True)) if are_random else np.abs(self.model.tx).max()
        predicted = np.abs(self.model.arriving(probes.at(0))).max(axis=0)
        bounds = predicted + np.maximum(reach * drives, x.max(axis=1, keepdims=True)) * self.error / np.sqrt(count)
        levels_dbm = 20 * np.log10(np.maximum(bounds, predicted * 10 ** (_BACK_OFF_DB / 20)) + 1e-150)
        powers = np.minimum((self.limits_dbm - _LEAST_ROOM_DB - levels_dbm).min(axis=1), self.ceiling_dbm)
        return np.asarray(np.floor(powers / _STEP_DB) * _STEP_DB)

    def powered(self, probes: Probes) -> Probes:
        """Random probes, each at its own power."""
        return probes.at(self.powers(probes))

    def learn(self, model: Predictor, is_meter: bool, probes: Probes, readings: Complexes, doubt: float = 1.0) -> None:
        """Take a model, with random probes and their readings that it was not fitted to. `doubt` multiplies E²."""
        square = _error_square(model, is_meter, probes, readings, self.noise_mw)
        rows = np.linalg.norm(model.H, axis=2).max(axis=0)
        # A dead receive channel hides its antenna, so a row is never taken for much weaker than its believed share.
        scale = np.sqrt((rows @ rows + square / _DOUBT_OF_FEW) / (self.believed @ self.believed))
        self.model, self.error = (
            model,
            np.sqrt(doubt * square)
            + np.maximum(scale * self.believed - 2 * rows, 0) * (rows < scale * self.believed / 3),
        )


def errors_of(model: Predictor, is_meter: bool, probes: Probes, readings: Complexes) -> Complexes:
    """(K, F), the readings less their predictions. A meter's are compared by amplitude."""
    predicted = model.readings(probes)
    return np.asarray(readings - (np.abs(predicted) if is_meter else predicted))


def _error_square(model: Predictor, is_meter: bool, probes: Probes, readings: Complexes, noise_mw: float) -> float:
    drives = [
        np.mean(np.abs(responses(tables, *codes)) ** 2, axis=0)
        for tables, codes in (
            (model.tx, (probes.tx_gain_codes, probes.tx_codes)),
            (model.rx, (probes.rx_gain_codes, probes.rx_codes)),
        )
    ]
    # An amplitude shows half of an error. The weakest receive channels show least of their antennas.
    powers = (1 + is_meter) * np.abs(errors_of(model, is_meter, probes, readings)) ** 2
    squares = (
        powers
        / 10 ** (probes.p_tx_dbm[:, None] / 10)
        * max(1 - _SURE_NOISE * noise_mw / (powers.mean() + 1e-300), 1 - _SURE_NOISE)
    )
    doubt = _DOUBT_OF_FEW if len(probes) < _FEW else _DOUBT_OF_MANY
    return float(doubt * squares.mean(axis=0).max() * model.H[0].size / drives[0].mean() / np.quantile(drives[1], 0.1))
