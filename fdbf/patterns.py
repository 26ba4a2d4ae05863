"""Embedded element patterns, which take the place of the ideal steering vector."""

from dataclasses import KW_ONLY, dataclass

import numpy as np
from numpy.typing import ArrayLike

from fdbf.physics.geometry import steering_vectors
from fdbf.support.arraytypes import Complexes, Integers, Reals
from fdbf.support.checks import checked_array
from fdbf.support.input_errors import InputError

_ANGLE_TOLERANCE_DEG = 1e-6


@dataclass(frozen=True, eq=False)
class ElementPatterns:
    """The complex far field of each transmit element, over a grid of directions.

    The array radiates Σ_m field_m(θ, φ)·f_m. Phases refer to the origin of the element positions, so an
    isotropic element at p has field = exp(+j 2π p·u), and |field|² is the element's gain.

    Attributes:
        theta_deg: (T,), increasing, within 0° to 180°.
        phi_deg: (P,), increasing, over at most 360°.
        field: (M, T, P).
        reading: how a file was understood, for people to read.
    """

    theta_deg: Reals
    phi_deg: Reals
    field: Complexes
    _: KW_ONLY
    reading: str = ""

    def __post_init__(self) -> None:
        for name in ("theta_deg", "phi_deg"):
            axis = checked_array(f"The patterns' {name}", getattr(self, name))
            if axis.ndim != 1 or axis.size < 2 or np.any(np.diff(axis) <= 0):
                raise InputError(f"The patterns' {name} must be a list of two or more increasing angles.")
            object.__setattr__(self, name, axis)
        if self.theta_deg[0] < 0 or self.theta_deg[-1] > 180 or np.ptp(self.phi_deg) > 360:
            raise InputError("The patterns' θ must lie within 0° to 180°, and φ must span at most 360°.")
        field = checked_array("The patterns' field", self.field, complex)
        if field.ndim != 3 or field.shape[1:] != (self.theta_deg.size, self.phi_deg.size):
            raise InputError(
                f"The patterns' field has shape {field.shape}, but must be "
                f"(elements, {self.theta_deg.size} values of θ, {self.phi_deg.size} values of φ)."
            )
        object.__setattr__(self, "field", field)

    def steering_vectors(self, positions: Reals, theta_deg: ArrayLike, phi_deg: ArrayLike) -> Complexes:
        """a = conj(field), interpolated bilinearly, with shape (..., M).

        The phase due to an element's position turns too fast to interpolate. It is taken out at the four
        surrounding grid points and put back exactly.
        """
        theta, phi = np.broadcast_arrays(np.asarray(theta_deg, float), np.asarray(phi_deg, float))
        phi_axis = self._closed_phi_axis()
        start = phi_axis[0] - _ANGLE_TOLERANCE_DEG
        theta, phi = np.abs(theta), start + np.mod(phi + 180 * (theta < 0) - start, 360)
        row, down = _locate("θ", self.theta_deg, theta)
        column, across = _locate("φ", phi_axis, phi)
        slow_part = np.zeros((*theta.shape, len(positions)), complex)
        for rows, row_share in ((row, 1 - down), (row + 1, down)):
            for columns, column_share in ((column, 1 - across), (column + 1, across)):
                field = np.moveaxis(self.field[:, rows, columns % self.phi_deg.size], 0, -1)
                ideal = steering_vectors(positions, self.theta_deg[rows], phi_axis[columns])
                slow_part += (row_share * column_share)[..., None] * field * ideal
        return slow_part.conj() * steering_vectors(positions, theta, phi)

    def _closed_phi_axis(self) -> Reals:
        """The φ axis, with its first point repeated a turn later if one more step closes the circle."""
        remaining = 360 - np.ptp(self.phi_deg)
        if _ANGLE_TOLERANCE_DEG < remaining <= np.diff(self.phi_deg).max() + _ANGLE_TOLERANCE_DEG:
            return np.append(self.phi_deg, self.phi_deg[0] + 360)
        return self.phi_deg


def _locate(name: str, axis: Reals, angles: Reals) -> tuple[Integers, Reals]:
    """The grid interval that holds each angle, and how far along it the angle lies."""
    outside = (angles < axis[0] - _ANGLE_TOLERANCE_DEG) | (angles > axis[-1] + _ANGLE_TOLERANCE_DEG)
    if np.any(outside):
        raise InputError(
            f"{name} = {np.asarray(angles)[outside].flat[0]:g}° is outside the element patterns, which cover "
            f"{axis[0]:g}° to {axis[-1]:g}°. Export the patterns over a wider range."
        )
    index = np.clip(np.searchsorted(axis, angles) - 1, 0, axis.size - 2)
    return index, np.asarray((angles - axis[index]) / (axis[index + 1] - axis[index]))
