"""A table of states as the searches see it: scaled to a rim of 1, with its hull and a map of nearby states."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from functools import cached_property, lru_cache

import numpy as np

from fdbf.problem.outline import Outline
from fdbf.states import States
from fdbf.support.arraytypes import Complexes, Flags, Integers, Reals, single
from fdbf.support.checks import frozen
from fdbf.support.compiled import inlined

# Each cell of the map lists this many states, which is one register of the searches.
NEARBY = 8
# The map's cells across, between these bounds. More would take longer to fill than a solve takes.
_LEAST_CELLS, _MOST_CELLS = 64, 144
# All of the plane outside the strongest state is squeezed into a border of this share of its radius.
_BORDER = 0.25
_FARTHEST = 12.0
# Rounding error is sampled in this many directions, on the rim and at these radii inside it.
_PROBES = 101
_PROBE_DEPTHS = (0.6, 0.72, 0.84, 0.93)
# The inside is within reach if its RMS error is larger than the rim's by less than this, in quadrature.
_DEEP_ERROR = 0.09
# The models that use the step hold for small angles only.
_LARGEST_STEP = math.pi / 2
_NO_MAP = frozen(np.empty((0, 0, 0, NEARBY), np.uint16))


@dataclass(frozen=True, eq=False)
class Alphabet:
    """T tables of S states: one for all the elements, or one for each.

    Attributes:
        points: (T, S), the states over `rims`, (T,), the RMS of each table's strongest gain setting.
        turns: K if the phases are ideal, so that adding one to every phase code changes nothing, and else 1.
        uniform: the states are the K-th roots of unity, so arithmetic on codes stands in for the map.
        has_depth: there is enough gain control that the inside of the hull is within reach.
        reach: the largest |point|.
        step: the spacing, in radians, of ideal phases that would round as coarsely.
        nearby: (T, side, side, 8), the states nearest to each cell of `cell_of`.
    """

    points: Complexes
    rims: Reals
    turns: int
    uniform: bool
    has_depth: bool
    reach: float
    step: float
    nearby: Integers

    @cached_property
    def outline(self) -> Outline:
        """The hulls of the tables."""
        return Outline.of(self.points)

    @cached_property
    def moduli(self) -> tuple[Reals, Reals]:
        """The least and the largest |point| of each table."""
        return np.abs(self.points).min(axis=1), np.abs(self.points).max(axis=1)

    def excitation(self, numbers: Integers) -> Complexes:
        """x, for one state number an element."""
        return self.points[np.arange(len(self.points)), numbers]

    def of_elements(self, kept: Flags) -> Alphabet:
        """The tables of some of the elements."""
        if len(self.points) == 1 or kept.all():
            return self
        nearby = self.nearby if self.uniform else frozen(self.nearby[kept])
        return replace(self, points=frozen(self.points[kept]), rims=self.rims[kept], nearby=nearby)


def turned_to_zero(numbers: Integers, turns: int) -> Integers:
    """The same design with a first phase code of 0, for an alphabet whose `turns` make that no change."""
    return numbers - numbers % turns + (numbers - numbers[0]) % turns


@lru_cache(maxsize=16)
def alphabet_of(states: States) -> Alphabet:
    """The alphabet of a table. A large one takes a twentieth of a second, so the last few are kept."""
    return _alphabet_of(states.response.tobytes(), states.response.shape)


@lru_cache(maxsize=4)
def _alphabet_of(response: bytes, shape: tuple[int, ...]) -> Alphabet:
    """By value, since a worker gets a new copy of the same table with each task."""
    states = States(np.frombuffer(response, complex).reshape(shape))
    turns, count = states.phase_count if states.has_ideal_phases else 1, states.tables.shape[1]
    if states.is_uniform:
        return Alphabet(states.tables[:1], np.ones(1), turns, True, False, 1.0, 2 * math.pi / count, _NO_MAP)
    from scipy.spatial import KDTree

    rims = np.sqrt(np.mean(np.abs(states.response) ** 2, axis=-1).max(axis=-1)).reshape(-1)
    points = frozen(states.tables / np.where(rims > 0, rims, 1)[:, None])
    reach = float(np.abs(points).max())
    side = int(np.clip(math.sqrt(count), _LEAST_CELLS, _MOST_CELLS))
    probes = np.outer((1, *_PROBE_DEPTHS), np.exp(2j * np.pi * np.arange(_PROBES) / _PROBES))
    nearby, squares = np.empty((len(points), side, side, NEARBY), np.uint16), []
    for table, cells in zip(points, nearby, strict=True):
        tree = KDTree(_plane(table), balanced_tree=False)
        cells[:] = tree.query(_plane(reach * _cell_middles(side)), NEARBY)[1] % count
        squares.append(tree.query(_plane(probes))[0] ** 2)
    errors = np.mean(np.array(squares)[rims > 0], axis=(0, 2))
    has_depth = bool(errors[1:].mean() < _DEEP_ERROR**2 + errors[0])
    step = min(math.sqrt(12 * (errors[1:].mean() if has_depth else errors[0])), _LARGEST_STEP)
    return Alphabet(points, rims, turns, False, has_depth, reach, max(step, 1e-3), frozen(nearby))


def _plane(values: Complexes | Reals) -> Reals:
    return np.stack([values.real, values.imag], axis=-1)


def _cell_middles(side: int) -> Complexes:
    """The inverse of `cell_of`, for a reach of 1."""
    axis = (1 + _BORDER) * ((2 * np.arange(side) + 1) / side - 1)
    squeezed = axis[:, None] + 1j * axis
    outside = np.maximum(np.abs(squeezed), 1)
    return np.asarray(squeezed / outside / np.maximum(1 - (outside - 1) / _BORDER, 1 / _FARTHEST), complex)


@inlined
def cell_of(real: float, imag: float, reach: float, side: int) -> tuple[int, int]:
    """The cell of the map that holds a point of the plane. It is on the map even if the point is NaN."""
    inverse = min(single(reach) / math.sqrt(real * real + imag * imag + single(1e-12)), single(1))
    scale = inverse * (single(1 + _BORDER) - single(_BORDER) * inverse) * single(side / (2 * (1 + _BORDER) * reach))
    row, column, last = real * scale + single(side / 2), imag * scale + single(side / 2), single(side - 1)
    return int(min(row, last)) if row > 0 else 0, int(min(column, last)) if column > 0 else 0


def cells_of(points: Complexes, reach: float, side: int) -> tuple[Integers, Integers]:
    """`cell_of` for an array of points."""
    inverse = np.minimum(reach / (np.abs(points) + 1e-6), 1)
    scaled = np.nan_to_num(points * inverse * (1 + _BORDER - _BORDER * inverse)) * (side / (2 * (1 + _BORDER) * reach))
    rows, columns = (np.clip(part + side / 2, 0, side - 1).astype(np.int64) for part in (scaled.real, scaled.imag))
    return rows, columns
