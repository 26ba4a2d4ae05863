"""The answer to a request."""

from __future__ import annotations

import math
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from fdbf.arraytypes import Complexes, Integers, Reals
from fdbf.request import Request


@dataclass(frozen=True, eq=False, slots=True)
class Design:
    """Transmit weights and what the verifier measured for them. Immutable; only the verifier makes one.

    Attributes:
        request: the array, direction, limit, resolution and power that were asked for.
        codes: (M,), the phase-shifter codes. Empty for weights that are not on the phase grid.
        excitation: (M,), the weights scaled so that a phase shifter's output has modulus 1.
        gain_db: |aᴴf|² / ‖f‖².
        si_dbm: (N,), the self-interference at each receive antenna, the worst over all matrices.
        safe: whether every receive antenna is at or under its limit.
        bound_db: no safe design has more gain. Infinite where a method gives no bound.
        optimal: True only if it was proved that no safe design has more gain.
        source: "student", "repaired", "solver", or a baseline's name.
    """

    request: Request = field(repr=False)
    codes: Integers
    excitation: Complexes = field(repr=False)
    gain_db: float
    si_dbm: Reals = field(repr=False)
    safe: bool
    bound_db: float
    optimal: bool
    source: str

    @property
    def phases_deg(self) -> Reals:
        """(M,), in [0°, 360°). Exact multiples of 360° / K for a design with codes."""
        if self.codes.size:
            return self.codes * (360 / self.request.phase_count)
        # A tiny negative angle wraps to exactly 360°, which the second remainder takes to 0°.
        return np.angle(self.excitation, deg=True) % 360 % 360

    @property
    def weights(self) -> Complexes:
        """f, (M,), in square-root watts: f_m = sqrt(P_t / M)·exp(j 2π code_m / K)."""
        return self.excitation * math.sqrt(10 ** ((self.request.p_tx_dbm - 30) / 10) / self.excitation.size)

    @property
    def peak_si_dbm(self) -> float:
        """The self-interference at the worst receive antenna."""
        return float(self.si_dbm.max())

    @property
    def margin_db(self) -> float:
        """How far the antenna nearest to its limit is under it. Negative if the design is not safe."""
        return float((self.request.p_max_dbm - self.si_dbm).min())

    @property
    def gap_db(self) -> float:
        """The most gain that any other safe design could add."""
        return self.bound_db - self.gain_db

    def to_dict(self) -> dict[str, Any]:
        """The design as plain values that strict JSON can hold. A missing bound is None."""
        request = self.request
        limits = request.p_max_dbm.tolist()
        return {
            "theta_deg": request.theta_deg,
            "phi_deg": request.phi_deg,
            "p_max_dbm": limits[0] if len(set(limits)) == 1 else limits,
            "bits": request.bits,
            "p_tx_dbm": request.p_tx_dbm,
            "tx_ports": request.array.tx_ports.tolist(),
            "rx_ports": request.array.rx_ports.tolist(),
            "codes": self.codes.tolist(),
            "phases_deg": self.phases_deg.tolist(),
            "gain_db": self.gain_db,
            "si_dbm": self.si_dbm.tolist(),
            "peak_si_dbm": self.peak_si_dbm,
            "margin_db": self.margin_db,
            "safe": self.safe,
            "bound_db": self.bound_db if math.isfinite(self.bound_db) else None,
            "optimal": self.optimal,
            "source": self.source,
        }
