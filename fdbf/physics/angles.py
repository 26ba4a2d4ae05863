"""Azimuth and elevation. Azimuth turns from boresight towards +x, and elevation then lifts towards +y."""

import numpy as np
from numpy.typing import ArrayLike

from fdbf.support.arraytypes import Reals


def from_azimuth_elevation(azimuth_deg: ArrayLike, elevation_deg: ArrayLike) -> tuple[Reals, Reals]:
    """θ and φ, in degrees."""
    azimuth, elevation = np.radians(azimuth_deg), np.radians(elevation_deg)
    u, v, w = np.cos(elevation) * np.sin(azimuth), np.sin(elevation), np.cos(elevation) * np.cos(azimuth)
    return np.degrees(np.arctan2(np.hypot(u, v), w)), np.degrees(np.arctan2(v, u)) % 360


def to_azimuth_elevation(theta_deg: ArrayLike, phi_deg: ArrayLike) -> tuple[Reals, Reals]:
    """Azimuth and elevation, in degrees."""
    theta, phi = np.radians(theta_deg), np.radians(phi_deg)
    u, v, w = np.sin(theta) * np.cos(phi), np.sin(theta) * np.sin(phi), np.cos(theta)
    return np.degrees(np.arctan2(u, w)), np.degrees(np.arctan2(v, np.hypot(u, w)))
