"""What a user asks for: a direction, a limit, a resolution and a power."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from fdbf.array import PhasedArray
from fdbf.states import USUAL_BITS, States, ideal_phases
from fdbf.support.arraytypes import Complexes, Reals
from fdbf.support.checks import checked_array, checked_integer, checked_number, checked_per_antenna, frozen
from fdbf.support.input_errors import InputError


class _UnstatedBits(int):
    """A resolution that the caller did not ask for, and that an array's own table therefore overrides."""


DEFAULT_BITS: int = _UnstatedBits(USUAL_BITS)
DEFAULT_P_TX_DBM = 30.0
MAX_BITS = 8
MAX_THETA_DEG = 180.0
# Wider than any physical power, and narrow enough that ratios of powers stay far from overflow.
MAX_POWER_DBM = 300.0


class Request(NamedTuple):
    """One checked request on one array. Build it with `Request.checked`.

    Attributes:
        p_max_dbm: (N,), the limit at each receive antenna.
        bits: the resolution of ideal phases, or the bits that a phase code of the array's table needs.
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
        bits: int | None = DEFAULT_BITS,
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
            checked_bits(array, bits),
            checked_number("p_tx_dbm", p_tx_dbm, -MAX_POWER_DBM, MAX_POWER_DBM),
            frozen(array.steering(theta, phi)),
        )

    @property
    def states(self) -> States:
        """The table that each element chooses from."""
        return states_of(self.array, self.bits)

    @property
    def phase_count(self) -> int:
        """K, the number of phase-shifter settings."""
        return self.states.phase_count


def states_of(array: PhasedArray, bits: int) -> States:
    """The array's own table, or else ideal phases of a resolution that has been checked."""
    return array.states or ideal_phases(bits)


def checked_bits(array: PhasedArray, bits: int | None) -> int:
    """The resolution to design at. An array with a table has its own, and refuses any other."""
    unstated = bits is None or isinstance(bits, _UnstatedBits)
    if array.states is None:
        return int(DEFAULT_BITS) if unstated else checked_integer("bits", bits, 1, MAX_BITS)
    if not unstated and checked_integer("bits", bits) != array.states.bits:
        raise InputError(
            f"bits is {bits}, but the array's states have {array.states.phase_count} phase codes, which is "
            f"{array.states.bits} bits. Leave bits out, since the table decides it."
        )
    return array.states.bits


def checked_limits(p_max_dbm: ArrayLike, rx_count: int) -> Reals:
    """The limit at each receive antenna, (N,), from one number or one per antenna."""
    if isinstance(p_max_dbm, float | int):
        limits = np.empty(rx_count)
        limits.fill(checked_number("p_max_dbm", p_max_dbm, -MAX_POWER_DBM, MAX_POWER_DBM))
        return frozen(limits)
    limits = checked_per_antenna("p_max_dbm", p_max_dbm, rx_count, "receive")
    checked_number("p_max_dbm", limits[np.abs(limits).argmax()], -MAX_POWER_DBM, MAX_POWER_DBM)
    return limits


class Batch(NamedTuple):
    """B checked requests on one array: a `Request` with one more axis in front of each angle, limit and vector."""

    array: PhasedArray
    theta_deg: Reals
    phi_deg: Reals
    p_max_dbm: Reals
    bits: int
    p_tx_dbm: float
    steering: Complexes

    @staticmethod
    def checked(
        array: PhasedArray, theta_deg: ArrayLike, phi_deg: ArrayLike, p_max_dbm: ArrayLike, bits: int, p_tx_dbm: float
    ) -> Batch:
        """From angles and limits that are each one number or B of them. Limits may be (B, 1), (N,) or (B, N)."""
        theta, phi = checked_array("theta_deg", theta_deg), checked_array("phi_deg", phi_deg)
        limits, rx_count = checked_array("p_max_dbm", p_max_dbm), array.rx_count
        if limits.shape == (rx_count,):
            if rx_count in (theta.size, phi.size) and np.ptp(limits):
                raise InputError(
                    f"There are {rx_count} requests and {rx_count} receive antennas, so p_max_dbm could be for either. "
                    f"Give it shape (1, {rx_count}) for one limit an antenna, or ({rx_count}, 1) for one a request."
                )
            limits = limits[None]
        lengths = {len(values) for values in (theta, phi, limits) if values.ndim} - {1}
        if max(theta.ndim, phi.ndim) > 1 or limits.shape[1:] not in ((), (1,), (rx_count,)) or len(lengths) > 1:
            raise InputError(
                f"theta_deg, phi_deg and p_max_dbm have shapes {theta.shape}, {phi.shape} and {limits.shape}. Each "
                f"must be one number or one for each request, and a request's limit may be {rx_count} numbers."
            )
        for name, values, largest in (("theta_deg", theta, MAX_THETA_DEG), ("p_max_dbm", limits, MAX_POWER_DBM)):
            if values.size:
                checked_number(name, values.flat[np.abs(values).argmax()], -largest, largest)
        count = lengths.pop() if lengths else 1
        theta, phi = (frozen(np.broadcast_to(angles, count).copy()) for angles in (theta, phi))
        limits = np.broadcast_to(limits if limits.ndim == 2 else limits.reshape(-1, 1), (count, rx_count)).copy()
        steering = np.ascontiguousarray(array.steering(theta, phi))
        return Batch(array, theta, phi, frozen(limits), bits, p_tx_dbm, frozen(steering))

    def part(self, rows: slice) -> Batch:
        """Some of the requests."""
        angles = self.theta_deg[rows], self.phi_deg[rows]
        return Batch(self.array, *angles, self.p_max_dbm[rows], self.bits, self.p_tx_dbm, self.steering[rows])


def describe_limit(request: Request) -> str:
    """The limit, or the range of the antennas' limits."""
    limits = request.p_max_dbm
    return f"{limits[0]:.6g} dBm" if np.ptp(limits) == 0 else f"{limits.min():g} to {limits.max():g} dBm"
