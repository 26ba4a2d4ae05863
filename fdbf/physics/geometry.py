"""Directions and the ideal steering vector. θ is measured from boresight (+z) and φ from +x."""

import math

import numpy as np
from numpy.typing import ArrayLike

from fdbf.support.arraytypes import Complexes, Reals
from fdbf.support.checks import frozen
from fdbf.support.compiled import exact_kernel, inlined
from fdbf.support.complex_product import product


@inlined
def unit_vector(theta_deg: float, phi_deg: float) -> tuple[float, float, float]:
    """u = (sinθ cosφ, sinθ sinφ, cosθ)."""
    theta, phi = math.radians(theta_deg), math.radians(phi_deg % 360.0)
    return math.sin(theta) * math.cos(phi), math.sin(theta) * math.sin(phi), math.cos(theta)


@exact_kernel
def steering_vector(positions: Reals, gains: Complexes, theta_deg: float, phi_deg: float) -> Complexes:
    """a_m = conj(gain_m)·exp(−j 2π p_m·u), the sign that HFSS uses. Positions are (M, 3), in wavelengths."""
    u, v, w = unit_vector(theta_deg, phi_deg)
    a = np.empty(len(positions), np.complex128)
    for m in range(len(positions)):
        phase = -2 * math.pi * (positions[m, 0] * u + positions[m, 1] * v + positions[m, 2] * w)
        a[m] = product(gains[m].conjugate(), complex(math.cos(phase), math.sin(phase)))
    return a


def steering_vectors(positions: Reals, theta_deg: ArrayLike, phi_deg: ArrayLike) -> Complexes:
    """`steering_vector` with unit gains for arrays of angles. The result has shape (..., M)."""
    theta, phi = np.broadcast_arrays(np.asarray(theta_deg, float), np.asarray(phi_deg, float))
    points, gains = frozen(np.array(positions, float, order="C")), frozen(np.ones(len(positions), complex))
    return _steering_rows(points, gains, theta.flatten(), phi.flatten()).reshape(*theta.shape, len(positions))


@exact_kernel
def _steering_rows(positions: Reals, gains: Complexes, theta_deg: Reals, phi_deg: Reals) -> Complexes:
    rows = np.empty((theta_deg.size, len(positions)), np.complex128)
    for i in range(theta_deg.size):
        for m, entry in enumerate(steering_vector(positions, gains, theta_deg[i], phi_deg[i])):
            rows[i, m] = entry
    return rows


def sample_cone(generator: np.random.Generator, count: int, theta_max_deg: float) -> tuple[Reals, Reals]:
    """θ and φ in degrees of `count` directions, uniform in solid angle within `theta_max_deg` of boresight."""
    height, turn = generator.random((count, 2)).T
    cos_theta = 1 - height * (1 - np.cos(np.radians(theta_max_deg)))
    return np.degrees(np.arccos(cos_theta)), 360 * turn
