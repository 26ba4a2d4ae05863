"""The two halves of a primal-dual Newton step in the hull: before and after its linear system is solved.

With the weights eliminated, an element answers a change of force as dx = drift + C·dc. The system is then
(C⁻¹ + BᵀW⁻²B + curvature of the allowances)·dx = right side, where B holds the gradients of the cones.
"""

import math
from typing import NamedTuple

from fdbf.relaxation.hull.cones import exit_rate, scale, scaling_of
from fdbf.search.dense import power
from fdbf.support.arraytypes import Complexes, Reals
from fdbf.support.compiled import inlined, kernel

# A step stops this far short of the boundary.
_STEP_SHARE = 0.92
# The columns of `Step.blocks`: each element's C⁻¹, with its curvature on the diagonal, and that curvature alone.
REAL_REAL, REAL_IMAG, IMAG_IMAG, CURVATURE = range(4)


class Program(NamedTuple):
    """G, a, the corners (1 or M, V), and the spreads (N, M), which are empty if no error was stated."""

    G: Complexes
    a: Complexes
    corners: Complexes
    spreads: Reals


class Point(NamedTuple):
    """The primal and dual variables, or a step in them.

    Attributes:
        weights, slacks: (M, V). A slack is how far a corner is behind the furthest in the direction of the force.
        x, forces: (M,).
        rooms, waves: (N,), each row's point in its cone, and room_prices, wave_prices: its dual. λ = −wave_prices.
    """

    weights: Reals
    slacks: Reals
    x: Complexes
    forces: Complexes
    rooms: Reals
    waves: Complexes
    room_prices: Reals
    wave_prices: Complexes


class Step(NamedTuple):
    """The linear system, and the step that it gives.

    Attributes:
        scaled: (3N, 2M), W⁻¹B, and wanted: (3N,), the scaled change that each cone wants.
        pulls: (M,), the change of force if x stood still, and right_side: (M,).
    """

    change: Point
    scaled: Reals
    wanted: Reals
    blocks: Reals
    pulls: Complexes
    right_side: Complexes


@kernel
def set_up_step(program: Program, now: Point, barrier: float, step: Step) -> None:
    """Fill in the system for a step towards the central path's point at `barrier`."""
    for m in range(now.x.size):
        step.pulls[m], step.blocks[m, CURVATURE] = program.a[m] - now.forces[m], 0
    for n in range(now.rooms.size):
        _set_up_row(program, now, barrier, n, step)
    for m in range(now.x.size):
        _set_up_element(program, now, barrier, m, step)


@inlined
def _allowance(program: Program, x: Complexes, n: int) -> float:
    """q_n(x), kept just above zero so that it has a gradient."""
    squares = 1e-4
    for m in range(x.size):
        squares += program.spreads[n, m] * power(x[m])
    return math.sqrt(squares)


@inlined
def _set_up_row(program: Program, now: Point, barrier: float, n: int, step: Step) -> None:
    """Leave what the row's cone would be if x stood still in `step.change`."""
    G, x, scaled, room_price, wave_price = program.G, now.x, step.scaled, now.room_prices[n], now.wave_prices[n]
    allowance, wave = _allowance(program, x, n) if program.spreads.size else 0.0, 0j
    for m in range(x.size):
        wave += G[n, m] * x[m]
    step.change.rooms[n], step.change.waves[n] = 1 - allowance - now.rooms[n], wave - now.waves[n]
    scaling, centring = scaling_of(now.rooms[n], now.waves[n], room_price, wave_price), barrier
    centring /= room_price**2 - power(wave_price)
    wanted_t, wanted_y = scale(scaling, centring * room_price - 1 + allowance, -centring * wave_price - wave)
    step.wanted[3 * n], step.wanted[3 * n + 1], step.wanted[3 * n + 2] = wanted_t, wanted_y.real, wanted_y.imag
    room_pull, wave_pull = scale(scaling, wanted_t, wanted_y)
    for m in range(x.size):
        bend = program.spreads[n, m] / allowance if program.spreads.size else 0.0
        step.blocks[m, CURVATURE] += room_price * bend
        step.pulls[m] += G[n, m].conjugate() * (wave_price + wave_pull) - (room_price + room_pull) * bend * x[m]
        t, y = scale(scaling, -bend * x[m].real, G[n, m])
        scaled[3 * n, 2 * m], scaled[3 * n + 1, 2 * m], scaled[3 * n + 2, 2 * m] = t, y.real, y.imag
        t, y = scale(scaling, -bend * x[m].imag, complex(-G[n, m].imag, G[n, m].real))
        scaled[3 * n, 2 * m + 1], scaled[3 * n + 1, 2 * m + 1], scaled[3 * n + 2, 2 * m + 1] = t, y.real, y.imag


@inlined
def _set_up_element(program: Program, now: Point, barrier: float, m: int, step: Step) -> None:
    """Leave the steps in weights and slacks if the force stood still, and the corners' pivot, in `step.change`."""
    corners, change, table = program.corners, step.change, m if program.corners.shape[0] > 1 else 0
    total_give, total_rebalance, pivot = 0.0, 0.0, 0j
    for v in range(corners.shape[1]):
        inverse = 1 / now.slacks[m, v]
        give, rebalance = now.weights[m, v] * inverse, barrier / corners.shape[1] * inverse - now.weights[m, v]
        change.slacks[m, v], change.weights[m, v] = give, rebalance
        total_give, total_rebalance, pivot = (
            total_give + give,
            total_rebalance + rebalance,
            pivot + give * corners[table, v],
        )
    pivot *= 1 / total_give
    # The floor keeps C invertible where the hull is only a line.
    drift, real_real, real_imag, imag_imag = 0j, 1e-12, 0.0, 1e-12
    for v in range(corners.shape[1]):
        offset, give = corners[table, v] - pivot, change.slacks[m, v]
        drift += change.weights[m, v] * offset
        real_real, imag_imag = real_real + give * offset.real**2, imag_imag + give * offset.imag**2
        real_imag += give * offset.real * offset.imag
    floor = 1e-9 * (real_real + imag_imag)
    inverse = 1 / ((real_real + floor) * (imag_imag + floor) - real_imag**2)
    real_real, real_imag, imag_imag = (imag_imag + floor) * inverse, -real_imag * inverse, (real_real + floor) * inverse
    held = complex(real_real * drift.real + real_imag * drift.imag, real_imag * drift.real + imag_imag * drift.imag)
    step.right_side[m], change.x[m], change.forces[m] = step.pulls[m] + held, pivot, total_rebalance / total_give
    step.blocks[m, REAL_REAL] = real_real + step.blocks[m, CURVATURE]
    step.blocks[m, REAL_IMAG], step.blocks[m, IMAG_IMAG] = real_imag, imag_imag + step.blocks[m, CURVATURE]


@kernel
def take_step(program: Program, now: Point, step: Step, d_x: Complexes) -> tuple[float, float]:
    """Move `now` by as much of the step as keeps it inside. Returns that share, and the mean gap that is left."""
    rate, change, corners = _STEP_SHARE, step.change, program.corners
    for n in range(now.rooms.size):
        rate = max(rate, _finish_row(program, now, n, d_x, step))
    for m in range(now.x.size):
        rate = max(rate, _finish_element(program, now, m, d_x[m], step))
    share, gap = _STEP_SHARE / rate, 0.0
    for m in range(now.x.size):
        now.forces[m] += share * change.forces[m]
        table, x = m if corners.shape[0] > 1 else 0, 0j
        for v in range(corners.shape[1]):
            now.weights[m, v] += share * change.weights[m, v]
            now.slacks[m, v] += share * change.slacks[m, v]
            x, gap = x + now.weights[m, v] * corners[table, v], gap + now.weights[m, v] * now.slacks[m, v]
        now.x[m] = x
    for n in range(now.rooms.size):
        now.rooms[n] += share * change.rooms[n]
        now.waves[n] += share * change.waves[n]
        now.room_prices[n] += share * change.room_prices[n]
        now.wave_prices[n] += share * change.wave_prices[n]
        gap += now.rooms[n] * now.room_prices[n] + (now.waves[n].conjugate() * now.wave_prices[n]).real
    return share, gap / (now.x.size + now.rooms.size)


@inlined
def _finish_row(program: Program, now: Point, n: int, d_x: Complexes, step: Step) -> float:
    """Fill in the row's step, take its answer out of the pulls, and return the rate at which it nears the boundary."""
    G, x, change, d_room, d_wave = program.G, now.x, step.change, 0.0, 0j
    slope = -1 / _allowance(program, x, n) if program.spreads.size else 0.0
    for m in range(x.size):
        d_wave += G[n, m] * d_x[m]
        if program.spreads.size:
            d_room += slope * program.spreads[n, m] * (x[m].conjugate() * d_x[m]).real
    scaling = scaling_of(now.rooms[n], now.waves[n], now.room_prices[n], now.wave_prices[n])
    moved_t, moved_y = scale(scaling, d_room, d_wave)
    room_answer, wave_answer = scale(scaling, moved_t, moved_y)
    for m in range(x.size):
        step.pulls[m] -= G[n, m].conjugate() * wave_answer
        if program.spreads.size:
            step.pulls[m] -= room_answer * slope * program.spreads[n, m] * x[m]
    wanted_y = complex(step.wanted[3 * n + 1], step.wanted[3 * n + 2])
    change.room_prices[n], change.wave_prices[n] = scale(scaling, step.wanted[3 * n] - moved_t, wanted_y - moved_y)
    change.rooms[n] += d_room
    change.waves[n] += d_wave
    dual_rate = exit_rate(now.room_prices[n], now.wave_prices[n], change.room_prices[n], change.wave_prices[n])
    return max(exit_rate(now.rooms[n], now.waves[n], change.rooms[n], change.waves[n]), dual_rate)


@inlined
def _finish_element(program: Program, now: Point, m: int, d_x: complex, step: Step) -> float:
    """Fill in the element's step, and return the rate at which a weight or a slack nears zero."""
    corners, change, table = program.corners, step.change, m if program.corners.shape[0] > 1 else 0
    pivot, lift, rate = change.x[m], change.forces[m].real, 0.0
    d_force = change.forces[m] = step.pulls[m] - step.blocks[m, CURVATURE] * d_x
    for v in range(corners.shape[1]):
        offset = corners[table, v] - pivot
        d_slack = lift - d_force.real * offset.real - d_force.imag * offset.imag
        change.weights[m, v] -= change.slacks[m, v] * d_slack
        change.slacks[m, v] = d_slack
        rate = max(rate, max(-d_slack / now.slacks[m, v], -change.weights[m, v] / now.weights[m, v]))
    return rate
