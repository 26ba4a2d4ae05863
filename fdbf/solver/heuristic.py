"""The search for good codes: many centres, each refined, rounded on the lattice and polished."""

import itertools
import math
import time
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from fdbf.moved import moved_names
from fdbf.problem.normalised import Problem
from fdbf.relaxation.hull.survey import Survey
from fdbf.relaxation.semidefinite import Relaxation
from fdbf.search.lattice import round_on_lattice
from fdbf.search.packed import Packed
from fdbf.search.polish import polish
from fdbf.search.refinement import adapt_caution
from fdbf.search.rotation import round_rotated
from fdbf.solver.centres import CircleCentres, HullCentres, packed
from fdbf.support.arraytypes import Integers


class _Pace(NamedTuple):
    """How many rounds without progress end the search at effort 1, how many a centre gets, and a polish's moves."""

    patience: int
    rounds_per_centre: int
    polish_moves: int


# A table's centres cost more and differ less than those of uniform phases, and each of its moves has more options.
_UNIFORM_PACE, _PHASE_PACE, _GAIN_PACE = _Pace(24, 3, 40), _Pace(12, 4, 16), _Pace(12, 4, 8)
# The beam's width at effort 1. It grows as √effort, as the patience does.
_WIDTH = 320
# Where there are two kinds of centre, the one that has done worse gets one turn in this many.
_RUNNER_UP_TURN = 3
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
# Where the allowance for errors depends on the design, a polish is repeated with that of its own result.
_ALLOWANCE_PASSES = 3


Source = CircleCentres | HullCentres


@dataclass(frozen=True)
class Budget:
    """How hard to search, and when to stop early: at a merit of `enough`, or at a time.monotonic() deadline."""

    effort: float
    enough: float = math.inf
    deadline: float = math.inf


@dataclass(frozen=True)
class Guides:
    """The relaxations that the centres come from, and the bound that they give. A search also works without them.

    `rotation` holds the phase of aᴴx near this, for rows that are true only there.
    """

    on_circle: Relaxation | None = None
    in_hull: Survey | None = None
    bound: float = math.inf
    rotation: float | None = None

    @property
    def relaxation(self) -> Relaxation:
        """The one that a proof starts from, with the tighter of the bounds."""
        either = self.in_hull.relaxation if self.in_hull else self.on_circle
        assert either is not None
        return replace(either, bound=self.bound)


def search(
    problem: Problem, start: Integers, budget: Budget, generator: np.random.Generator, guides: Guides | None = None
) -> tuple[Integers, float]:
    """The best codes found and their merit: |aᴴx|² if they are under the limit, and else minus the peak load."""
    alphabet, tx_count = problem.alphabet, problem.a.size
    pace = _UNIFORM_PACE if alphabet.uniform else _GAIN_PACE if alphabet.has_depth else _PHASE_PACE
    width = math.ceil(_WIDTH * math.sqrt(budget.effort))
    patience = math.ceil(pace.patience * math.sqrt(budget.effort) * min(_PATIENT_ELEMENTS / tx_count, 1))
    is_bounded = guides is not None and guides.rotation is None
    ceiling = guides.bound if guides and is_bounded else (alphabet.reach * np.abs(problem.a).sum()) ** 2
    merits, overloads = (
        dict.fromkeys(_sources(problem, guides or Guides(), generator), -math.inf),
        np.zeros(len(problem.G)),
    )
    most_stretch = max(_MOST_STRETCH * min(_STRETCHED_ELEMENTS / tx_count, 1), 1)
    best_codes = start.copy()
    best, last_progress = _polished(problem, packed(problem), best_codes, 0), 0
    for round_number in itertools.count():
        gap = 1 - max(best, 0) / ceiling if is_bounded and ceiling > 0 else 0
        rounds = patience * min(max(gap / _EASY_GAP, 1), most_stretch)
        waited = round_number - last_progress > rounds or round_number > _MOST_PATIENCE * rounds
        if best >= budget.enough or waited or (round_number and time.monotonic() > budget.deadline):
            break
        centre_number, repeat = divmod(round_number, pace.rounds_per_centre)
        if not repeat:
            source = _next_source(merits, centre_number)
        search_problem, centre, rotations = source.next_round(best_codes, not repeat)

        codes, merit = (
            round_rotated(search_problem, centre.phases) if alphabet.uniform else (best_codes.copy(), -math.inf)
        )
        leaf = codes.copy()
        widened = math.ceil(width * min(max(gap / _WIDE_GAP, 1) ** 2, _MOST_WIDENING if centre_number > 1 else 1))
        leaf_merit, safe_share = round_on_lattice(search_problem, centre, widened, rotations, leaf, overloads)
        adapt_caution(source.caution, overloads, safe_share)
        codes = leaf if leaf_merit > merit else codes
        merit = _polished(problem, search_problem, codes, pace.polish_moves)
        merits[source] = max(merits[source], merit)
        if merit > best:
            if merit - best > _NOTABLE_SHARE * (ceiling - best if best >= 0 else -best):
                last_progress = round_number
            best, best_codes = merit, codes
    return best_codes, best


def _sources(problem: Problem, guides: Guides, generator: np.random.Generator) -> list[Source]:
    """The hull knows a table's strong states. Where its inside is out of reach, tight limits need the circle."""
    sources: list[Source] = (
        [] if problem.alphabet.uniform else [HullCentres(problem, guides.in_hull, generator, guides.rotation)]
    )
    return (
        sources
        if problem.alphabet.has_depth
        else [*sources, CircleCentres(problem, guides.on_circle, generator, guides.rotation)]
    )


def _next_source(merits: dict[Source, float], centre_number: int) -> Source:
    """Each in turn, and then mostly the one with the best merit."""
    if centre_number < len(merits):
        return list(merits)[centre_number]
    return (min if centre_number % _RUNNER_UP_TURN == 1 else max)(merits, key=merits.__getitem__)


def _polished(problem: Problem, search_problem: Packed, codes: Integers, move_count: int) -> float:
    """Polish the codes in place, and return their merit with their own allowance for errors."""
    merit = polish(search_problem, codes, move_count)
    if not problem.allowance_varies:
        return merit
    for passes_left in range(_ALLOWANCE_PASSES if merit >= 0 else 1, 0, -1):
        if (peak := problem.loads(codes).max(initial=0)) < 1:
            return problem.objective(codes)
        if passes_left > 1:
            polish(packed(problem, problem.alphabet.excitation(codes)), codes, move_count)
    return -float(peak)


__getattr__ = moved_names(__name__)
