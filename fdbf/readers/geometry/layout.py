"""Where the elements are: on a grid, or as a table of positions says."""

from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path

import numpy as np

from fdbf.readers.geometry.positions import one_row_each, read_positions
from fdbf.readers.options import ArrayOptions
from fdbf.readers.ports.row_labels import labelled_rows
from fdbf.readers.text.account import with_template
from fdbf.readers.text.tables import Table
from fdbf.support.arraytypes import Integers, Reals
from fdbf.support.checks import checked_array
from fdbf.support.input_errors import InputError, warn

_LIGHT_MM_GHZ = 299.792458
# A panel is flat along an axis on which it extends less than this share of its length.
_FLAT = 0.05
# Boresight counts as in the panel's plane within 10° of it.
_EDGE_ON = np.cos(np.radians(10))


def grid_cells(options: ArrayOptions) -> Reals:
    """Each port's column and row, counted from the middle of the panel. Port 1 is at the lowest x and y."""
    assert options.grid is not None
    columns, rows = options.grid
    index = np.arange(columns * rows)
    column, row = (
        (index // rows, index % rows) if options.port_order == "column" else (index % columns, index // columns)
    )
    return np.stack([column - (columns - 1) / 2, row - (rows - 1) / 2], axis=1)


def grid_tx_ports(options: ArrayOptions) -> Integers:
    """The ports in the transmit half of the grid, in ascending order."""
    sign, axis = tuple(options.tx_side or "+x")
    offsets = grid_cells(options)[:, "xy".index(axis)] * (1 if sign == "+" else -1)
    if np.any(offsets == 0):
        lines = "columns" if axis == "x" else "rows"
        raise InputError(
            f"The grid has an odd number of {lines}, so it has no halves. Give tx_ports or another tx_side."
        )
    return np.flatnonzero(offsets > 0) + 1


def element_positions(
    options: ArrayOptions,
    tx_ports: Integers,
    rx_ports: Integers,
    frequency_ghz: float | None,
    port_names: Sequence[str] = (),
) -> tuple[Reals, Reals | None]:
    """The transmit positions in wavelengths, and the receive positions if they are known."""
    if (options.grid is None) == (options.positions is None):
        raise InputError("Steering needs the geometry: give either grid with pitch_mm, or positions.")
    if options.grid:
        if (options.pitch_mm is None) == (options.pitch_wavelengths is None):
            raise InputError("A grid needs either pitch_mm or pitch_wavelengths.")
        scale = _per_wavelength("mm" if options.pitch_mm else "wavelengths", frequency_ghz)
        points = grid_cells(options) * np.array(options.pitch_mm or options.pitch_wavelengths) * scale
        return points[tx_ports - 1], points[rx_ports - 1]

    if isinstance(options.positions, Path):
        are_apart = not np.intersect1d(tx_ports, rx_ports).size
        used_count = tx_ports.size + rx_ports.size if are_apart else tx_ports.size
        port_count = len(port_names) or used_count
        with with_template("positions"):
            points, unit, table = read_positions(
                options.positions, options.positions_unit, tx_ports, list(port_names), port_count
            )
    else:
        points = one_row_each(checked_array("positions", options.positions), tx_ports.size)
        unit = options.positions_unit or "wavelengths"
        table = None
    points = points * _per_wavelength(unit, frequency_ghz)
    tx_rows, rx_rows = _rows(table, len(points), tx_ports, rx_ports, list(port_names))
    if table:
        table.account()
    _warn_of_boresight(points[tx_rows])
    return points[tx_rows], None if rx_rows is None else points[rx_rows]


def _rows(
    table: Table | None, count: int, tx_ports: Integers, rx_ports: Integers, port_names: list[str]
) -> tuple[Integers, Integers | None]:
    """Which of the positions are the transmit ports', and which the receive ports' if they are all there."""
    both = np.union1d(tx_ports, rx_ports)
    are_apart = both.size == tx_ports.size + rx_ports.size
    may_hold_both = are_apart and both.size <= count
    if table and may_hold_both:
        # The receive ports are optional. Any other fault comes up again below.
        with suppress(InputError):
            if (rows := labelled_rows(table, both, port_names, one_side=False)) is not None:
                return rows[np.searchsorted(both, tx_ports)], rows[np.searchsorted(both, rx_ports)]
    if table and (rows := labelled_rows(table, tx_ports, port_names)) is not None:
        return rows, None
    if count == tx_ports.size:
        return np.arange(count), None
    if not may_hold_both or both[-1] > count:
        raise InputError(
            f"The {count} positions do not fit {tx_ports.size} transmit and {rx_ports.size} receive ports. Give "
            "one row for each transmit port, or one for every port with tx_ports set, or a column named port."
        )
    return tx_ports - 1, rx_ports - 1


def _warn_of_boresight(points: Reals) -> None:
    """Warn of a panel that stands edge-on to +z, or a line of elements that runs along it."""
    if points.shape[1] < 3:
        return
    _, extents, axes = np.linalg.svd(points - points.mean(axis=0), full_matrices=False)
    spanned = axes[extents > _FLAT * extents[0]]
    if len(spanned) < 3 and np.linalg.norm(spanned[:, 2]) > _EDGE_ON:
        warn(
            "Boresight, +z, lies in the panel's plane, so theta = 0 steers along the panel and not away from it. "
            "Give the positions with the panel in the x-y plane, or steer near theta = 90."
        )


def _per_wavelength(unit: str, frequency_ghz: float | None) -> float:
    if unit == "wavelengths":
        return 1.0
    if frequency_ghz is None or frequency_ghz <= 0:
        raise InputError(f"Lengths in {unit} need a frequency above 0 to become wavelengths. Give frequency_ghz.")
    return (1000 if unit == "m" else 1) * frequency_ghz / _LIGHT_MM_GHZ
