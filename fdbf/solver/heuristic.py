"""The search for good codes: many centres, each refined, rounded on the lattice and polished."""

import itertools
import math
import time
from dataclasses import dataclass

import numpy as np

from fdbf.arraytypes import Complexes, Flags, Integers, Reals
from fdbf.checks import frozen
from fdbf.problem import Problem, phasors
from fdbf.relaxation import Relaxation
from fdbf.search.lattice import round_on_lattice
from fdbf.search.model import Centre, build_model
from fdbf.search.packed import Packed, pack
from fdbf.search.polish import polish
from fdbf.search.refinement import adapt_caution, new_centre, refine
from fdbf.search.rotation import round_rotated

# At effort 1, the beam's width, and how many rounds without progress end the search. Both grow as √effort.
_WIDTH = 320
_PATIENCE = 24
# The search ends after this many times its patience, even if it is still making progress.
_MOST_PATIENCE = 4
# A gap to the bound above this share of it means many local optima. Patience stretches in proportion, so far.
_EASY_GAP = 0.06
_MOST_STRETCH = 12
# Rounds on larger arrays are slow and differ less, so past these sizes stretch and patience fall in proportion.
_STRETCHED_ELEMENTS = 48
_PATIENT_ELEMENTS = 128
# Above this gap safe designs are scarce, and after two centres the beam widens as the gap's square, so far.
_WIDE_GAP = 0.25
_MOST_WIDENING = 4
# Progress is a step that closes this share of the gap to the bound.
_NOTABLE_SHARE = 0.005
_NEWTON_STEPS = 50
_ROTATIONS = 3
_POLISH_MOVES = 40
# Each centre is rounded this many times, with its margins adapted in between.
_ROUNDS_PER_CENTRE = 3
# The spread of the random factor on each margin, as a natural logarithm, which makes rounds differ.
_CAUTION_SPREAD = 0.3
# A new centre keeps this power of the caution that earlier ones needed, so that it cannot run away.
_CAUTION_KEPT = 0.7
# Starts are drawn with this multiple of the relaxation's own spread, and with up to this much phase noise in
# radians, which grows by the last factor for each radian that an element strays from the conjugate beam.
_RELAXED_SPREAD = 1.3
_PHASE_NOISE = 0.6
_STRAY_NOISE = 4.0


@dataclass(frozen=True)
class Budget:
    """How hard to search, and when to stop early: at a merit of `enough`, or at a time.monotonic() deadline."""

    effort: float
    enough: float = math.inf
    deadline: float = math.inf


def packed(problem: Problem) -> Packed:
    """The problem in the searches' layout."""
    G = frozen(np.ascontiguousarray(problem.G[None]))
    return pack(G, np.ones(len(problem.G)), frozen(problem.a.copy()), phasors(problem.phase_count))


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


def search(
    problem: Problem,
    start: Integers,
    budget: Budget,
    generator: np.random.Generator,
    relaxation: Relaxation | None = None,
) -> tuple[Integers, float]:
    """The best codes found and their merit: |aᴴx|² if they are under the limit, and else minus the peak load.

    Centres come in turn from the relaxation (or the conjugate beam) and from the best design so far.
    """
    search_problem, row_count = packed(problem), len(problem.G)
    width = math.ceil(_WIDTH * math.sqrt(budget.effort))
    patience = math.ceil(_PATIENCE * math.sqrt(budget.effort) * min(_PATIENT_ELEMENTS / problem.a.size, 1))
    spread = _spread_of(relaxation.covariance) if relaxation else problem.a[:, None]
    prices = relaxation.prices / search_problem.scale if relaxation else np.zeros(row_count)
    ceiling = relaxation.bound if relaxation else np.abs(problem.a).sum() ** 2
    caution, overloads, step = np.ones(row_count), np.zeros(row_count), search_problem.step

    most_stretch = max(_MOST_STRETCH * min(_STRETCHED_ELEMENTS / problem.a.size, 1), 1)
    best_codes = start.copy()
    best, last_progress = polish(search_problem, best_codes, 0), 0
    for round_number in itertools.count():
        gap = 1 - max(best, 0) / ceiling if relaxation and ceiling > 0 else 0
        rounds = patience * min(max(gap / _EASY_GAP, 1), most_stretch)
        waited = round_number - last_progress > rounds or round_number > _MOST_PATIENCE * rounds
        if best >= budget.enough or waited or (round_number and time.monotonic() > budget.deadline):
            break
        centre_number, repeat = divmod(round_number, _ROUNDS_PER_CENTRE)
        if not repeat:
            source = phasors(problem.phase_count)[best_codes][:, None] if centre_number % 3 == 2 else spread
            caution **= _CAUTION_KEPT
            centre = new_centre(search_problem, _draw_phases(source, problem.a, centre_number, generator), prices)
        jitter = np.exp(_CAUTION_SPREAD * generator.standard_normal(row_count) * (round_number > 0))
        refine(search_problem, centre, caution * jitter, _NEWTON_STEPS, 0.0 if repeat else 0.3)

        codes, merit = round_rotated(search_problem, centre.phases)
        rotations, leaf = step * (np.arange(_ROTATIONS) + generator.random()) / _ROTATIONS, codes.copy()
        widened = math.ceil(width * min(max(gap / _WIDE_GAP, 1) ** 2, _MOST_WIDENING if centre_number > 1 else 1))
        leaf_merit, safe_share = round_on_lattice(search_problem, centre, widened, rotations, leaf, overloads)
        adapt_caution(caution, overloads, safe_share)
        codes = leaf if leaf_merit > merit else codes
        merit = polish(search_problem, codes, _POLISH_MOVES)
        if merit > best:
            if merit - best > _NOTABLE_SHARE * (ceiling - best if best >= 0 else -best):
                last_progress = round_number
            best, best_codes = merit, codes
    return best_codes, best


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
