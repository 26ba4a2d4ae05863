"""Arrays for those who have no export: the spherical-wave model of near-field coupling."""

import numpy as np
from numpy.typing import ArrayLike

from fdbf.array import PhasedArray
from fdbf.support.arraytypes import Reals
from fdbf.support.checks import checked_array, checked_integer, checked_number
from fdbf.support.input_errors import InputError

__all__ = ["panel", "side_by_side", "spherical_wave"]


def panel(columns: int, rows: int, pitch: float = 0.5, centre: ArrayLike = (0, 0, 0)) -> Reals:
    """The positions, (columns·rows, 3), of a grid parallel to the xy plane, row by row. Lengths are wavelengths."""
    column_count, row_count = checked_integer("columns", columns, 1, 1000), checked_integer("rows", rows, 1, 1000)
    row, column = np.divmod(np.arange(column_count * row_count), column_count)
    cells = np.stack([column - (column_count - 1) / 2, row - (row_count - 1) / 2, 0 * row], axis=1)
    return checked_number("pitch", pitch, 0) * cells + _points("centre", [centre])


def spherical_wave(
    tx_positions: ArrayLike,
    rx_positions: ArrayLike,
    isolation_db: float = 40.0,
    *,
    scattering_db: float | None = None,
    seed: int = 0,
) -> PhasedArray:
    """An array with H[n, m] ∝ exp(−j 2π r) / r, where r is the distance between the two antennas.

    Args:
        tx_positions, rx_positions: (M, 2 or 3) and (N, 2 or 3), in wavelengths.
        isolation_db: the mean of |H[n, m]|² over all pairs is this far under 1, scattering included.
        scattering_db: the power of an added Rayleigh-distributed part, relative to the direct wave.
        seed: for the scattering.
    """
    tx_points, rx_points = _points("tx_positions", tx_positions), _points("rx_positions", rx_positions)
    distances = np.linalg.norm(rx_points[:, None] - tx_points, axis=2)
    if distances.min() < 1e-6:
        raise InputError("A transmit and a receive antenna are at the same place. Move the panels apart.")
    H = np.exp(-2j * np.pi * distances) / distances
    if scattering_db is not None:
        scattered = np.random.default_rng(checked_integer("seed", seed, 0)).standard_normal((*H.shape, 2)) @ [1, 1j]
        share = 10 ** (checked_number("scattering_db", scattering_db, -200, 200) / 20)
        H += share * np.linalg.norm(H) / np.linalg.norm(scattered) * scattered
    H *= 10 ** (-checked_number("isolation_db", isolation_db, 0, 200) / 20) / np.sqrt(np.mean(np.abs(H) ** 2))
    return PhasedArray(H, tx_points, rx_positions=rx_points)


def side_by_side(
    columns: int,
    rows: int,
    isolation_db: float = 40.0,
    *,
    gap: float = 0.0,
    scattering_db: float | None = None,
    seed: int = 0,
) -> PhasedArray:
    """`spherical_wave` for two half-wavelength panels of this size, transmit at +x, an extra `gap` apart."""
    offset = np.array([checked_integer("columns", columns, 1, 1000) / 4 + checked_number("gap", gap, 0) / 2, 0, 0])
    tx_points, rx_points = panel(columns, rows, centre=offset), panel(columns, rows, centre=-offset)
    return spherical_wave(tx_points, rx_points, isolation_db, scattering_db=scattering_db, seed=seed)


def _points(name: str, given: object) -> Reals:
    points = checked_array(name, given)
    if points.ndim != 2 or points.shape[1] not in (2, 3) or not len(points):
        raise InputError(f"{name} has shape {points.shape}, but each point must have two or three coordinates.")
    return np.pad(points, ((0, 0), (0, 3 - points.shape[1])))
