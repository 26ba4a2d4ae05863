"""The model of a unit, which predicts its readings: the linear part that a `PhasedArray` holds, and four distortions.

    a = H·f        reading = wᵀa / √N + c₀·√P + (c₁·wᵀ(u∘a) + c₂·wᵀ(u²∘a)) / √N + c₃·v·wᵀa / √N

f and w are the transmit and receive weights, P is the transmit power, and a holds the waves at the N antennas. c₀ is a
fixed path round the array. u and v are the powers at each antenna and after the combiner, so c₁ and c₂ are the receive
amplifiers' compression and c₃ the instrument's.
"""

from typing import NamedTuple

import numpy as np

from fdbf.support.arraytypes import Complexes, Reals
from fdbf.unit.probes import Probes, responses

DISTORTIONS = 4
# Past this multiple of the power that it was fitted up to, a polynomial says nothing, so compression is held there.
_FARTHEST = 2.0


class Predictor(NamedTuple):
    """A model of a unit, in square-root milliwatts.

    Attributes:
        H: (F, N, M).
        tx, rx: (elements, gains, phases), each element's table with its calibration.
        strengths: (F, 4), c₀ to c₃.
        scale_mw: the unit of u and v, which is the most that the readings put on an antenna.
    """

    H: Complexes
    tx: Complexes
    rx: Complexes
    strengths: Complexes
    scale_mw: float

    def arriving(self, probes: Probes) -> Complexes:
        """(F, K, N), the wave at each antenna."""
        x = responses(self.tx, probes.tx_gain_codes, probes.tx_codes)
        sent = x * np.sqrt(10 ** (probes.p_tx_dbm[:, None] / 10) / len(self.tx))
        return np.asarray(sent @ self.H.swapaxes(1, 2))

    def readings(self, probes: Probes) -> Complexes:
        """(K, F)."""
        linear, distortions = self._terms(probes)
        return np.asarray(linear + np.einsum("kfd,fd->kf", distortions, self.strengths))

    def distortions(self, probes: Probes) -> Complexes:
        """(K, F, 4), what each of the strengths multiplies."""
        return self._terms(probes)[1]

    def _terms(self, probes: Probes) -> tuple[Complexes, Complexes]:
        waves = self.arriving(probes)
        u = self._relative_powers(waves)
        waves *= responses(self.rx, probes.rx_gain_codes, probes.rx_codes) / np.sqrt(len(self.rx))
        linear = np.sum(waves, axis=2).T
        fixed_path = np.broadcast_to(10 ** (probes.p_tx_dbm[:, None] / 20), linear.shape)
        third_order = np.sum(waves * u, axis=2).T
        fifth_order = np.sum(waves * u**2, axis=2).T
        instrument = linear * self._relative_powers(linear)
        return linear, np.stack([fixed_path, third_order, fifth_order, instrument], axis=-1)

    def _relative_powers(self, waves: Complexes) -> Reals:
        return np.asarray(np.minimum((waves.real**2 + waves.imag**2) / self.scale_mw, _FARTHEST))
