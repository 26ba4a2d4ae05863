"""The convex hull of each table of states, and what it answers exactly: which state lies furthest in a direction."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from fdbf.states import phasors
from fdbf.support.arraytypes import Complexes, Integers, Reals

# Keys of different tables are this far apart, which is more than a turn.
_KEY_SPACING = 8.0


class Outline(NamedTuple):
    """T hulls, anticlockwise. One with fewer than V corners is padded with its first.

    Attributes:
        numbers: (T, V + 1), the state at each corner, and corners: (T, V + 1), its response.
        normals: (T, V), rising. Corner v is the furthest for directions from normals[v − 1] to normals[v].
    """

    numbers: Integers
    corners: Complexes
    normals: Reals

    @staticmethod
    def of(tables: Complexes) -> Outline:
        """The hulls of tables of shape (T, S)."""
        hulls = [_hull(table) for table in tables]
        most = max(len(corners) for corners, _ in hulls)
        numbers = np.array([np.pad(at, (0, most + 1 - len(at)), constant_values=at[0]) for at, _ in hulls])
        normals = np.array([np.pad(angles, (0, most - len(angles)), mode="edge") for _, angles in hulls])
        return Outline(numbers, np.take_along_axis(tables, numbers, 1), normals)

    def support(self, directions: Complexes) -> Reals:
        """max over the element's states s of Re(conj(direction)·s), for directions of shape (..., M)."""
        return np.asarray((directions.conj() * self.furthest(directions)).real)

    def furthest(self, directions: Complexes) -> Complexes:
        """The states that give `support`."""
        return np.asarray(self.corners.ravel()[self._corner_towards(directions)])

    def furthest_numbers(self, directions: Complexes) -> Integers:
        """The numbers of those states."""
        return np.asarray(self.numbers.ravel()[self._corner_towards(directions)])

    def _corner_towards(self, directions: Complexes) -> Integers:
        table = np.arange(len(self.normals))
        keys = (self.normals + _KEY_SPACING * table[:, None]).ravel()
        return np.asarray(np.searchsorted(keys, np.angle(directions) + _KEY_SPACING * table) + table)

    def strongest(self, a: Complexes, turns: int) -> Integers:
        """The states with the largest |aᴴx|, where a turn of 1 / `turns` maps every table onto itself.

        At the optimum each x_m is the corner furthest towards a_m·exp(jψ), with ψ = arg(aᴴx). So a sweep of ψ that
        steps one element at a time to its next corner meets it.
        """
        count, elements = self.normals.shape[1], np.arange(a.size)
        table = elements * (len(self.normals) > 1)
        angles = (self.normals - np.angle(a)[:, None]) % (2 * np.pi)
        first = angles.argmin(axis=1)
        movers, edges = np.nonzero(angles <= 2 * np.pi / turns * (1 + 1e-9))
        order = np.argsort(angles[movers, edges], kind="stable")
        movers, edges = movers[order], edges[order]
        steps = a[movers].conj() * np.diff(self.corners)[table[movers], edges]
        beams = np.cumsum(np.concatenate([[np.vdot(a, self.corners[table, first])], steps]))
        taken = np.bincount(movers[: np.abs(beams).argmax()], minlength=a.size)
        return np.asarray(self.numbers[table, (first + taken) % count])


def _hull(table: Complexes) -> tuple[Integers, Reals]:
    """The corners of one table, and the outward normal of the edge that follows each."""
    corners = _corners(table)
    normals = np.angle(-1j * (np.roll(table[corners], -1) - table[corners]))
    start = normals.argmin()
    return np.roll(corners, -start).astype(np.int64), np.maximum.accumulate(np.roll(normals, -start))


def _corners(table: Complexes) -> Integers:
    """Anticlockwise. Ideal phases are all corners, which spares a first design the import of SciPy's geometry."""
    if np.allclose(table, phasors(table.size), rtol=0, atol=1e-14):
        return np.arange(table.size)
    from scipy.spatial import ConvexHull, QhullError

    try:
        return np.asarray(ConvexHull(np.stack([table.real, table.imag], axis=1)).vertices)
    except QhullError:
        # The states lie on one line, and its two ends stand for them.
        end = np.abs(table - table[0]).argmax()
        return np.array([end, np.abs(table - table[end]).argmax()])
