"""Bound |aᴴx| for a table of states, over every rotation.

For any λ and ψ, with c = a·exp(jψ) − Gᴴλ, each safe x has

    Re(exp(−jψ)·aᴴx) ≤ ‖λ‖₁ + Σ_m max_s Re(c̄_m s).

A λ from one solve in the hull, turned with ψ, gives this at every ψ of a grid. Solves go where the least such bound
is highest. Any aᴴx lies within half a grid step of some ψ, so the highest over cos(step / 2) bounds its modulus.
"""

import math
import time
from typing import NamedTuple

import numpy as np

from fdbf.problem.alphabet import Alphabet
from fdbf.problem.normalised import Problem
from fdbf.relaxation.hull.path import HullPoint, solve_in_hull
from fdbf.relaxation.semidefinite import Relaxation
from fdbf.support.arraytypes import Complexes, Reals

# Rotations in a whole turn, which costs the bound 0.0007 dB, and the fewest in the period of a symmetric table.
_ROTATIONS = 256
_LEAST_ROTATIONS = 8
# Solves keep at most this many corners of a hull. The bound itself uses them all.
_MOST_CORNERS = 64
_BARRIER = 3e-4
# Solves end once no rotation could beat the best one solved by this share, which is 0.02 dB.
_TOLERANCE = 2.5e-3
_MOST_SOLVES = 4
# On larger arrays a solve is slow, and the elements average out what one rotation has over another.
_LARGE_ARRAY, _MOST_LARGE_SOLVES = 100, 2


class Survey(NamedTuple):
    """A bound on Re(exp(−jψ)·aᴴx) at each ψ of a grid, and the relaxation at the best ψ that was solved."""

    rotations: Reals
    amplitudes: Reals
    best_rotation: float
    relaxation: Relaxation


def rotation_grid(alphabet: Alphabet) -> Reals:
    """Equally spaced angles over the turn after which the tables repeat."""
    count = max(_ROTATIONS // alphabet.turns, _LEAST_ROTATIONS)
    return np.arange(count) * (2 * math.pi / alphabet.turns / count)


def support_by_rotation(alphabet: Alphabet, forces: Complexes, rotations: Reals) -> Reals:
    """Σ_m max_s Re(c̄_m s), with the forces c turned by each rotation."""
    return np.asarray(alphabet.outline.support(np.exp(1j * rotations)[:, None] * forces).sum(axis=1))


def solved_corners(alphabet: Alphabet) -> Complexes:
    """The corners that `solve_in_hull` is given."""
    corners = alphabet.outline.corners[:, :-1]
    if corners.shape[1] <= _MOST_CORNERS:
        return corners
    return alphabet.outline.furthest(np.exp(2j * np.pi * np.arange(_MOST_CORNERS) / _MOST_CORNERS)[:, None]).T


def survey_hull(problem: Problem, deadline: float = math.inf) -> Survey:
    """The bound is valid however early the solves stop."""
    G, alphabet, scale = problem.G, problem.alphabet, math.sqrt(np.mean(np.abs(problem.a) ** 2)) or 1.0
    a, rotations, corners = problem.a / scale, rotation_grid(alphabet), solved_corners(alphabet)
    amplitudes, solved = support_by_rotation(alphabet, a, rotations), dict[int, HullPoint]()
    while len(solved) < (_MOST_SOLVES if a.size < _LARGE_ARRAY else _MOST_LARGE_SOLVES):
        at = int(amplitudes.argmax())
        if solved and (
            amplitudes[at] <= max(amplitudes[list(solved)]) * (1 + _TOLERANCE) or time.monotonic() > deadline
        ):
            break
        turned = a * np.exp(1j * rotations[at])
        solved[at] = solve_in_hull(G, turned, corners, _BARRIER, deadline=deadline)
        multipliers = solved[at].multipliers
        reached = support_by_rotation(alphabet, turned - multipliers @ G.conj(), rotations - rotations[at])
        # Far more than the rounding error of these sums.
        rounding = 1e-11 * alphabet.reach * (np.abs(multipliers) @ np.abs(G).sum(axis=1) + a.size)
        amplitudes = np.fmin(amplitudes, reached + np.abs(multipliers).sum() + rounding)
        if amplitudes[at] < -alphabet.reach * a.size:
            break

    at = max(solved, key=amplitudes.__getitem__)
    point, beam = solved[at], max(amplitudes[at], 1.0) * scale**2
    # No x at all has a Re(aᴴx) under −reach·M, and every x has one of at least 0 near its own rotation.
    is_empty = amplitudes.min() < -alphabet.reach * a.size or amplitudes.max() < 0
    bound = -1.0 if is_empty else float(scale * amplitudes.max() / math.cos(rotations[1] / 2)) ** 2
    prices = beam * np.abs(point.forces), beam * np.abs(point.multipliers)
    relaxation = Relaxation(*prices, bound, np.outer(point.x, point.x.conj()))
    return Survey(rotations, scale * amplitudes, rotations[at], relaxation)
