"""Directions as users give them: a grid of angles, or a table."""

import math
import re
from pathlib import Path

import numpy as np

from fdbf.codebook.beams import Direction
from fdbf.errors import InputError
from fdbf.physics.angles import from_azimuth_elevation
from fdbf.readers.options import number
from fdbf.readers.text.account import with_template
from fdbf.readers.text.tables import Table, read_table
from fdbf.support.arraytypes import Reals

MAX_DIRECTIONS = 100_000
THETA_NAMES = ("theta_deg", "theta")
PHI_NAMES = ("phi_deg", "phi")
AZIMUTH_NAMES = ("azimuth_deg", "azimuth", "az_deg", "az")
ELEVATION_NAMES = ("elevation_deg", "elevation", "el_deg", "el")


def parse_values(name: str, text: str) -> Reals:
    """Numbers and ranges, separated by commas. A range is start:stop:step and includes its stop."""
    values = []
    for part in text.split(","):
        numbers = [number(name, word) for word in part.split(":")]
        if len(numbers) == 1:
            values += numbers
        elif len(numbers) == 3 and _is_sensible_range(*numbers):
            start, stop, step = numbers
            # Rounding must not lose the stop.
            count = math.floor((stop - start) / step + 1e-9) + 1
            if count == 1 and start != stop:
                raise InputError(f"{name}: the step of '{part}' is longer than its range. Write start:stop:step.")
            values += np.round(start + step * np.arange(count), 10).tolist()
        else:
            raise InputError(f"{name}: '{part}' is not a number or a range start:stop:step of sensible length.")
    return np.array(values)


def _is_sensible_range(start: float, stop: float, step: float) -> bool:
    """Whether the steps lead towards the stop, and are not too many."""
    if step == 0:
        return False
    step_count = (stop - start) / step
    return 0 <= step_count < MAX_DIRECTIONS


def grid_directions(first: Reals, second: Reals, azimuth_elevation: bool) -> list[Direction]:
    """Every pair of θ and φ, or of azimuth and elevation. A direction that several pairs name is kept once."""
    if first.size * second.size > MAX_DIRECTIONS:
        raise InputError(f"The grid has {first.size * second.size} directions, and the limit is {MAX_DIRECTIONS}.")
    theta, phi = (angles.ravel() for angles in np.meshgrid(first, second, indexing="ij"))
    if azimuth_elevation:
        theta, phi = from_azimuth_elevation(theta, phi)
    unique: dict[complex, Direction] = {}
    for direction in map(Direction, theta.tolist(), phi.tolist()):
        # In polar form, every φ at boresight is the same point, and so are φ and φ + 360°.
        point = direction.theta_deg * np.exp(1j * np.radians(direction.phi_deg))
        unique.setdefault(complex(np.round(point, 7)), direction)
    return list(unique.values())


@with_template("directions")
def read_directions(path: Path) -> list[Direction]:
    """One direction for each row of a table."""
    table = read_table(path)
    directions = directions_in(table)
    if directions is None:
        raise InputError(f"{path} needs a header with theta_deg and phi_deg, or with azimuth_deg and elevation_deg.")
    if len(directions) > MAX_DIRECTIONS:
        raise InputError(f"{path} has {len(directions)} directions, and the limit is {MAX_DIRECTIONS}.")
    for column in table.left():
        if re.fullmatch("beam.*|name|id", table.names[column]):
            table.uses[column] = "a name"
    table.account()
    return directions


def directions_in(table: Table) -> list[Direction] | None:
    """The table's directions, if it has columns for them."""
    if table.find(*THETA_NAMES) is not None:
        theta = table.require(*THETA_NAMES)
        phi = table.require(*PHI_NAMES)
    elif table.find(*AZIMUTH_NAMES) is not None:
        azimuth = table.require(*AZIMUTH_NAMES)
        elevation = table.require(*ELEVATION_NAMES)
        theta, phi = from_azimuth_elevation(azimuth, elevation)
    else:
        return None
    return list(map(Direction, theta.tolist(), phi.tolist()))
