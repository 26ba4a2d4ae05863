"""The relaxation in which each element may lie anywhere in the hull of its states, at one rotation of a.

    maximise Re(aᴴx)   subject to   x_m = Σ_v w_mv·corner_mv,  w ≥ 0,  Σ_v w_mv = 1,   |g_n x| + q_n(x) ≤ 1

q_n(x) = sqrt(Σ_m spread_nm·|x_m|²) is the allowance for stated errors. A primal-dual interior-point method follows
the central path down to a given barrier. Each row is a second-order cone, scaled as Nesterov and Todd do. The
weights are eliminated element by element, which leaves a system of size 2M.
"""

import math
import time
from typing import NamedTuple

import numpy as np
import scipy

from fdbf.relaxation.hull.newton import IMAG_IMAG, REAL_IMAG, REAL_REAL, Point, Program, Step, set_up_step, take_step
from fdbf.support.arraytypes import Complexes, Reals

_MAX_ITERATIONS = 40
# A step aims for this share of the present barrier, or for more of it after a short step.
_BARRIER_SHARE = 0.12
# The solve ends within this factor of the barrier, once this little of the first infeasibility is left.
_CLOSE_BARRIER = 1.5
_SMALL_RESIDUAL = 1e-3


class HullPoint(NamedTuple):
    """A point of the central path.

    Attributes:
        forces: (M,), c = a − Gᴴλ less the pull of the allowance. x_m is near the corner furthest towards c_m.
        multipliers: (N,), λ, and prices: (N,), the dual of each limit times the room that its allowance leaves.
    """

    x: Complexes
    forces: Complexes
    multipliers: Complexes
    prices: Reals


def solve_in_hull(
    G: Complexes,
    a: Complexes,
    corners: Complexes,
    barrier: float,
    spreads: Reals | None = None,
    deadline: float = math.inf,
) -> HullPoint:
    """Solve until each element and each row leaves about `barrier` of Re(aᴴx) unused. corners is (1 or M, V)."""
    tx_count, row_count, size = a.size, len(G), 2 * a.size
    program = Program(G.copy(), a.copy(), corners.copy(), np.empty((0, 0)) if spreads is None else spreads.copy())
    now, vectors = _first_point(program), np.empty((2, tx_count), complex)
    step = Step(
        _first_point(program),
        np.empty((3 * row_count, size)),
        np.empty(3 * row_count),
        np.empty((tx_count, 4)),
        *vectors,
    )
    residual, share, gap = 1.0, 1.0, 1.0
    for _ in range(_MAX_ITERATIONS):
        if (gap < _CLOSE_BARRIER * barrier and residual < _SMALL_RESIDUAL) or time.monotonic() > deadline:
            break
        set_up_step(program, now, max(max(_BARRIER_SHARE, (1 - share) ** 2) * gap, barrier), step)
        system = step.scaled.T @ step.scaled
        for start, column in ((0, REAL_REAL), (1, REAL_IMAG), (size + 1, IMAG_IMAG)):
            system.reshape(-1)[start :: 2 * size + 2] += step.blocks[:, column]
        _, d_x, failed = scipy.linalg.lapack.dposv(system.T, step.right_side.view(float), lower=True, overwrite_a=True)
        if failed or not np.isfinite(d_x).all():
            break
        share, gap = take_step(program, now, step, d_x.view(complex))
        residual *= 1 - share
    found = (now.x, now.forces, -now.wave_prices, now.room_prices * now.rooms)
    return HullPoint(*(np.where(np.isfinite(values), values, 0) for values in found))


def _first_point(program: Program) -> Point:
    """The central path's point at a barrier of 1 if there were no a and the hulls were centred."""
    shape, row_count = (program.a.size, program.corners.shape[1]), len(program.G)
    x, forces = np.zeros_like(program.a) + program.corners.mean(axis=1), np.zeros_like(program.a)
    rooms, waves = np.ones((2, row_count)), np.zeros((2, row_count), complex)
    return Point(np.full(shape, 1 / shape[1]), np.ones(shape), x, forces, rooms[0], waves[0], rooms[1], waves[1])
