"""What a user asks for: a direction, a limit, a resolution and a power."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from fdbf.array import PhasedArray
from fdbf.arraytypes import Complexes, Reals
from fdbf.checks import checked_array, checked_integer, checked_number, checked_per_antenna, frozen
from fdbf.errors import InputError

DEFAULT_BITS = 4
DEFAULT_P_TX_DBM = 30.0
MAX_BITS = 8
MAX_THETA_DEG = 180.0
# Wider than any physical power, and narrow enough that ratios of powers stay far from overflow.
MAX_POWER_DBM = 300.0


class Request(NamedTuple):
    """One checked request on one array. Build it with `Request.checked`.

    Attributes:
        p_max_dbm: (N,), the limit at each receive antenna.
        steering: (M,), the array's steering vector for this direction.
    """

    array: PhasedArray
    theta_deg: float
    phi_deg: float
    p_max_dbm: Reals
    bits: int
    p_tx_dbm: float
    steering: Complexes

    @staticmethod
    def checked(
        array: PhasedArray,
        theta_deg: float,
        phi_deg: float,
        p_max_dbm: ArrayLike,
        bits: int = DEFAULT_BITS,
        p_tx_dbm: float = DEFAULT_P_TX_DBM,
    ) -> Request:
        """Check a user's values against the array, or raise `InputError`."""
        if not isinstance(array, PhasedArray):
            raise InputError(
                f"array must be a PhasedArray, not {type(array).__name__}. "
                "Build one with PhasedArray(H, tx_positions) or PhasedArray.load(path, ...)."
            )
        theta = checked_number("theta_deg", theta_deg, -MAX_THETA_DEG, MAX_THETA_DEG)
        phi = checked_number("phi_deg", phi_deg)
        return Request(
            array,
            theta,
            phi,
            checked_limits(p_max_dbm, array.rx_count),
            checked_integer("bits", bits, 1, MAX_BITS),
            checked_number("p_tx_dbm", p_tx_dbm, -MAX_POWER_DBM, MAX_POWER_DBM),
            frozen(array.steering(theta, phi)),
        )

    @property
    def phase_count(self) -> int:
        """K, the number of phase-shifter settings."""
        return 1 << self.bits


def checked_limits(p_max_dbm: ArrayLike, rx_count: int) -> Reals:
    """The limit at each receive antenna, (N,), from one number or one per antenna."""
    if isinstance(p_max_dbm, float | int):
        limits = np.empty(rx_count)
        limits.fill(checked_number("p_max_dbm", p_max_dbm, -MAX_POWER_DBM, MAX_POWER_DBM))
        return frozen(limits)
    limits = checked_per_antenna("p_max_dbm", p_max_dbm, rx_count, "receive")
    checked_number("p_max_dbm", limits[np.abs(limits).argmax()], -MAX_POWER_DBM, MAX_POWER_DBM)
    return limits


def checked_requests(
    array: PhasedArray, theta_deg: ArrayLike, phi_deg: ArrayLike, p_max_dbm: ArrayLike, bits: int, p_tx_dbm: float
) -> list[Request]:
    """B requests from values that are each one number or B of them. Limits may also be (1, N) or (B, N)."""
    theta, phi = checked_array("theta_deg", theta_deg), checked_array("phi_deg", phi_deg)
    limits = checked_array("p_max_dbm", p_max_dbm)
    lengths = {len(values) for values in (theta, phi, limits) if values.ndim} - {1}
    if limits.shape == (array.rx_count,) and len(lengths) > 1 and array.rx_count not in (theta.size, phi.size):
        # N limits that cannot be one for each request are one for each antenna.
        limits, lengths = limits[None], lengths - {array.rx_count}
    if max(theta.ndim, phi.ndim, limits.ndim - 1) > 1 or len(lengths) > 1:
        raise InputError(
            f"theta_deg, phi_deg and p_max_dbm have shapes {theta.shape}, {phi.shape} and {limits.shape}. Each must "
            "be one number or a list with one for each request."
        )
    count = lengths.pop() if lengths else 1
    rows = np.broadcast_to(limits, (count, *limits.shape[1:]))
    angles = (np.broadcast_to(values, count).tolist() for values in (theta, phi))
    triples = zip(*angles, rows.tolist() if rows.ndim == 1 else rows, strict=True)
    return [Request.checked(array, *triple, bits, p_tx_dbm) for triple in triples]
