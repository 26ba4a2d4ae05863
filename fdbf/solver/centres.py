"""Where the search rounds from: local optima on the unit circle, and optima in the hull of the states."""

import math
from typing import NamedTuple

import numpy as np

from fdbf.problem.normalised import Problem
from fdbf.relaxation.hull.path import solve_in_hull
from fdbf.relaxation.hull.survey import Survey, rotation_grid, solved_corners, support_by_rotation
from fdbf.relaxation.semidefinite import Relaxation
from fdbf.search.model import LARGEST_MARGIN, PRESSURE, Centre, build_model, least_price
from fdbf.search.packed import Letters, Packed, pack
from fdbf.search.refinement import fit_margins, new_centre, refine
from fdbf.states import phasors
from fdbf.support.arraytypes import Complexes, Flags, Integers, Reals
from fdbf.support.checks import frozen

_NEWTON_STEPS = 50
_ROTATIONS = 3
# The spread of the random factor on each margin, as a natural logarithm, which makes rounds differ.
_CAUTION_SPREAD = 0.3
# A new centre keeps this power of the caution that earlier ones needed, so that it cannot run away.
_CAUTION_KEPT = 0.7
# Starts are drawn with this multiple of the relaxation's own spread, and with up to this much phase noise in
# radians, which grows by the last factor for each radian that an element strays from the conjugate beam.
_RELAXED_SPREAD = 1.3
_PHASE_NOISE = 0.6
_STRAY_NOISE = 4.0
# A rotation whose promise is this many steps² under the best, relatively, is drawn 1 / e times as often.
_ROTATION_TEMPERATURE = 0.05
# Elements that can also move inwards make up for more of the rounding error than the margins expect.
_HULL_CAUTION = 0.8
# Every row that a centre holds at its limit must survive rounding, so past this many the margins grow as a logarithm.
_FEW_HELD_ROWS = 20
# A student's centre is solved on a polygon, and again this often with fitted margins, which suit its narrow beam.
_DISC_CORNERS = 48
_MARGIN_FITS = 2
_STUDENT_CAUTION = 1.6


class Round(NamedTuple):
    """What one lattice search starts from."""

    problem: Packed
    centre: Centre
    rotations: Reals


def packed(problem: Problem, near: Complexes | None = None) -> Packed:
    """The problem in the searches' layout, with the allowance that errors take from designs like `near`."""
    G, room = frozen(np.ascontiguousarray(problem.G[None])), np.ones(len(problem.G))
    return pack(
        G, room if near is None else problem.headroom_near(near), frozen(problem.a.copy()), Letters.of(problem.alphabet)
    )


def settled_centre(problem: Packed, phases: Reals, prices: Reals | None = None) -> Centre:
    """The continuous local optimum that Newton's method reaches from `phases`."""
    centre = new_centre(problem, phases, np.zeros(problem.row_count) if prices is None else prices)
    refine(problem, centre, np.ones(problem.row_count), _NEWTON_STEPS, 0.5)
    return centre


def hot_rows(problem: Problem) -> Flags:
    """The rows near their limits at a continuous optimum: a first guess at those that the relaxation needs."""
    search_problem, hot = packed(problem), np.zeros(len(problem.G), bool)
    hot[build_model(search_problem, settled_centre(search_problem, np.angle(problem.a)), 0.1).hot] = True
    return hot


class CircleCentres:
    """Centres on the unit circle. They come in turn from the relaxation (or the conjugate beam) and the best design."""

    def __init__(
        self,
        problem: Problem,
        relaxation: Relaxation | None,
        generator: np.random.Generator,
        rotation: float | None = None,
    ) -> None:
        self.caution, self._rotation = np.ones(len(problem.G)), rotation
        self._problem, self._generator, self._packed, self._count = problem, generator, packed(problem), 0
        self._spread = _spread_of(relaxation.covariance) if relaxation else problem.a[:, None]
        self._prices = relaxation.prices / self._packed.scale if relaxation else np.zeros(len(problem.G))

    def next_round(self, best_codes: Integers, moves_on: bool) -> Round:
        """A new centre, or the last one with other margins."""
        problem, generator, alphabet = self._problem, self._generator, self._problem.alphabet
        if moves_on:
            source = alphabet.excitation(best_codes)[:, None] if self._count % 3 == 2 else self._spread
            self.caution **= _CAUTION_KEPT
            self._centre = new_centre(
                self._packed, _draw_phases(source, problem.a, self._count, generator), self._prices
            )
            self._count += 1
        jitter = np.exp(_CAUTION_SPREAD * generator.standard_normal(len(problem.G)) * (self._count > 1 or not moves_on))
        if problem.allowance_varies:
            self._packed = packed(problem, np.exp(1j * self._centre.phases))
        refine(self._packed, self._centre, self.caution * jitter, _NEWTON_STEPS, 0.3 if moves_on else 0.0)
        rotations = (np.arange(_ROTATIONS) + generator.random()) / _ROTATIONS
        if self._rotation is not None:
            turn = self._rotation - np.angle(np.vdot(problem.a, np.exp(1j * self._centre.phases)))
            return Round(self._packed, self._centre, turn + (rotations - 0.5) * alphabet.step)
        if alphabet.turns > 1:
            return Round(self._packed, self._centre, rotations * 2 * math.pi / alphabet.turns)
        return Round(self._packed, self._centre, self._promising_rotation() + (rotations - 0.5) * alphabet.step)

    def _promising_rotation(self) -> float:
        """A measured table is stronger at some phases, so draw a rotation that lets the elements press on those."""
        alphabet, model = self._problem.alphabet, build_model(self._packed, self._centre, 0.0)
        pressures = np.maximum(model.elements[PRESSURE, : model.tx_count], 0)
        rotations = rotation_grid(alphabet)
        promise = support_by_rotation(alphabet, pressures * np.exp(1j * self._centre.phases), rotations)
        return _draw_rotation(rotations, promise, alphabet.step, self._generator)


class HullCentres:
    """Centres in the hull of the states, at rotations that the survey finds promising or that the best design has."""

    def __init__(
        self, problem: Problem, survey: Survey | None, generator: np.random.Generator, rotation: float | None = None
    ) -> None:
        self.caution = np.ones(len(problem.G))
        self._problem, self._generator, self._count = problem, generator, 0
        free = survey.rotations if survey else rotation_grid(problem.alphabet)
        self._rotations = free if rotation is None else np.array([rotation])
        self._promise = (
            survey.amplitudes if survey else support_by_rotation(problem.alphabet, problem.a, self._rotations)
        )
        self._first_rotation = survey.best_rotation if survey else self._rotations[self._promise.argmax()]
        self._packed = packed(problem)
        self._centre = new_centre(self._packed, np.angle(problem.a), np.zeros(len(problem.G)))
        self._x = np.exp(1j * self._centre.phases)

    def next_round(self, best_codes: Integers, moves_on: bool) -> Round:
        """A new centre, or the last one with other margins."""
        problem, generator, step = self._problem, self._generator, self._problem.alphabet.step
        if moves_on:
            if self._count == 0:
                rotation = self._first_rotation
            elif self._count % 3 == 2:
                rotation = float(np.angle(np.vdot(problem.a, problem.alphabet.excitation(best_codes))))
            else:
                rotation = _draw_rotation(self._rotations, self._promise, step, generator)
            self.caution **= _CAUTION_KEPT
            self._packed, self._centre, self._x = hull_centre(problem, rotation, self._centre.margins, self._x)
            held = np.sum(np.abs(problem.G @ self._x) ** 2 > 0.95 * (1 - self._centre.margins))
            self._crowding = 1 + max(math.log((held + 1) / _FEW_HELD_ROWS), 0) / 2
            self._count += 1
        jitter = np.exp(_CAUTION_SPREAD * generator.standard_normal(len(problem.G)))
        fit_margins(self._packed, self._centre, self.caution * jitter * (_HULL_CAUTION * self._crowding))
        rotations = (np.arange(_ROTATIONS) + generator.random()) / _ROTATIONS - 0.5
        return Round(self._packed, self._centre, rotations * step)


def hull_centre(
    problem: Problem, rotation: float, margins: Reals, like: Complexes, corners: Complexes | None = None
) -> tuple[Packed, Centre, Complexes]:
    """The optimum in the hull at one rotation, with these margins: its packed problem, its centre and its x.

    The allowance for stated errors is modelled on that of the excitation `like`. `corners` replace the hull's.
    """
    G, spreads, search_problem = problem.G, None, packed(problem)
    if problem.leakage is not None and problem.allowance_varies:
        G, spreads = problem.leakage.matrices[0], problem.spreads_near(like)
    a = problem.a * np.exp(1j * rotation) / math.sqrt(search_problem.scale)
    barrier = least_price(search_problem) / a.size
    corners = solved_corners(problem.alphabet) if corners is None else corners
    point = solve_in_hull(G / np.sqrt(1 - margins)[:, None], a, corners, barrier, spreads)
    # The searches' objective is |aᴴx|², whose gradient is 2|aᴴx| times that of Re(aᴴx).
    beam, phases = max(abs(np.vdot(a, point.x)), 1.0), np.angle(point.forces)
    prices = np.maximum(beam * point.prices / (1 - margins), least_price(search_problem))
    places, pressures = point.x * np.exp(-1j * phases), 2 * beam * np.abs(point.forces)
    centre = Centre(phases, prices, margins.copy(), places, pressures)
    return search_problem if spreads is None else packed(problem, point.x), centre, point.x


def disc_centre(problem: Problem, radius: float, like: Complexes, margins: Reals | None = None) -> Centre:
    """The optimum when a disc stands for every hull. It is unique and has no rotation, so a student can learn it.

    The margins are fitted too, unless they are given.
    """
    corners = radius * phasors(_DISC_CORNERS)[None] / math.cos(math.pi / _DISC_CORNERS) ** 0.5
    caution, fits = np.full(len(problem.G), _STUDENT_CAUTION), _MARGIN_FITS if margins is None else 0
    margins = np.full(len(problem.G), problem.alphabet.step) if margins is None else margins
    search_problem, centre, x = hull_centre(problem, 0.0, np.minimum(margins, LARGEST_MARGIN), like, corners)
    for _ in range(fits):
        for _ in range(3):
            fit_margins(search_problem, centre, caution)
        search_problem, centre, x = hull_centre(problem, 0.0, centre.margins, x, corners)
    return centre._replace(phases=np.angle(x), places=np.abs(x) + 0j)


def _draw_rotation(rotations: Reals, promise: Reals, step: float, generator: np.random.Generator) -> float:
    noise = _ROTATION_TEMPERATURE * step**2 * abs(promise.max()) * generator.gumbel(size=promise.size)
    return float(rotations[np.argmax(promise + noise)])


def _spread_of(covariance: Complexes) -> Complexes:
    """Columns whose outer products sum to the covariance, strongest first, without the negligible ones."""
    powers, modes = np.linalg.eigh(covariance)
    kept = powers > 1e-4 * powers[-1]
    return (modes[:, kept] * np.sqrt(powers[kept]))[:, ::-1]


def _draw_phases(spread: Complexes, a: Complexes, centre_number: int, generator: np.random.Generator) -> Reals:
    """The phases of the first column plus a random mix of the others. Later centres get phase noise as well."""
    mix = generator.standard_normal((spread.shape[1] - 1, 2)) @ np.array([1, 1j]) * _RELAXED_SPREAD
    noise = _PHASE_NOISE * generator.random() * generator.standard_normal(len(spread))
    # Local optima differ most in the elements that stray from the conjugate beam, so those get the most noise.
    strays = np.abs(np.angle(spread[:, 0] * a.conj() * np.vdot(spread[:, 0], a)))
    return np.angle(spread[:, 0] + spread[:, 1:] @ mix) + noise * (1 + _STRAY_NOISE * strays) * (centre_number > 0)
