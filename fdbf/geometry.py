"""Directions and the ideal steering vector. θ is measured from boresight (+z) and φ from +x."""

import numpy as np
from numpy.typing import ArrayLike

from fdbf.arraytypes import Complexes, Reals


def unit_vectors(theta_deg: ArrayLike, phi_deg: ArrayLike) -> Reals:
    """u = (sinθ cosφ, sinθ sinφ, cosθ), with shape (..., 3)."""
    theta, phi = np.broadcast_arrays(np.radians(theta_deg), np.radians(np.mod(phi_deg, 360.0)))
    return np.stack([np.sin(theta) * np.cos(phi), np.sin(theta) * np.sin(phi), np.cos(theta)], axis=-1)


def steering_vectors(positions: Reals, theta_deg: ArrayLike, phi_deg: ArrayLike) -> Complexes:
    """a_m = exp(−j 2π p_m·u), the sign that HFSS uses.

    positions: (M, 3), in wavelengths. The result has shape (..., M).
    """
    return np.exp(-2j * np.pi * (unit_vectors(theta_deg, phi_deg) @ positions.T))


def sample_cone(generator: np.random.Generator, count: int, theta_max_deg: float) -> tuple[Reals, Reals]:
    """θ and φ in degrees of `count` directions, uniform in solid angle within `theta_max_deg` of boresight."""
    height, turn = generator.random((count, 2)).T
    cos_theta = 1 - height * (1 - np.cos(np.radians(theta_max_deg)))
    return np.degrees(np.arccos(cos_theta)), 360 * turn
