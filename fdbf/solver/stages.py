"""The solver's stages, in order, on the normalised problem."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from fdbf.problem.normalised import Problem
from fdbf.proof.prover import Progress, Prover
from fdbf.proof.walk import BETTER
from fdbf.relaxation.hull.survey import survey_hull
from fdbf.relaxation.semidefinite import relax_hot_rows
from fdbf.search.rotation import strongest_codes
from fdbf.solver.centres import hot_rows
from fdbf.solver.heuristic import Budget, Guides, search
from fdbf.solver.tightening import tighten
from fdbf.support.arraytypes import Integers
from fdbf.support.checks import frozen

# Each limit is loosened by this share of 1 + ‖g_n‖₁, far more than any rounding error in the verifier or in a
# bound. So whatever the verifier would pass is inside the problem that bounds and proofs speak of.
_LIMIT_SLACK = 1e-10
# The search ends once it is within this share of the bound, which is 0.0004 dB.
_CLOSE_ENOUGH = 1e-4
# Every solve of a small array tries a proof of this many nodes per unit of effort, up to the last figure.
_QUICK_PROOF_NODES = 3000
_QUICK_PROOF_ELEMENTS = 48
_MOST_QUICK_NODES = 90_000
# Under this size a whole proof is often in reach, so it gets up to 16 times the nodes.
_CHEAP_PROOF_ELEMENTS = 32
_QUICK_PROOF_BITS = 64
# The share of the effort for each search that looks for the closest design once the limit is out of reach.
_CLOSEST_EFFORT = 0.1


@dataclass(frozen=True)
class Settings:
    """How to solve. `proof_threads` is 0 unless a proof is wanted; `deadline` is a time.monotonic()."""

    effort: float = 1.0
    seed: int = 0
    proof_threads: int = 0
    deadline: float = math.inf


def run_stages(problem: Problem, accept: Callable[[Integers], bool], settings: Settings, progress: Progress) -> None:
    """Improve `progress` in place, so that it is of use after an interruption too. Its codes start as any design.

    `accept` is the verifier's verdict on codes. No design counts as safe without it.
    """
    strongest, unlimited = unlimited_optimum(problem)
    progress.bound = unlimited * BETTER
    if accept(strongest):
        progress.codes, progress.objective, progress.proved = strongest, unlimited, True
        return

    is_hopeless = bool(np.any(problem.least_allowance > 1 + _LIMIT_SLACK))
    problem = _loosened(problem)
    generator = np.random.default_rng(settings.seed)
    guides = relaxed(problem, settings.deadline)
    progress.bound = min(progress.bound, guides.bound)
    progress.proved = guides.bound < 0 or is_hopeless

    def peak_load(codes: Integers) -> float:
        return float(problem.loads(codes).max(initial=0))

    def offer(codes: Integers) -> None:
        if accept(codes):
            if problem.objective(codes) > progress.objective:
                progress.codes, progress.objective = codes, problem.objective(codes)
        elif progress.objective < 0 and peak_load(codes) < peak_load(progress.codes):
            progress.codes = codes

    offer(progress.codes)
    small = problem.a.size <= _QUICK_PROOF_ELEMENTS and (problem.alphabet.uniform or _is_tiny(problem))
    prover = (
        Prover(problem, guides.relaxation, accept)
        if not progress.proved and (small or settings.proof_threads)
        else None
    )
    # A higher effort starts with the default's own search, so it is never worse and a proof can cut it short.
    for effort in sorted({min(settings.effort, 1.0), settings.effort}):
        if not progress.proved:
            start = progress.codes if progress.objective >= 0 else strongest
            budget = Budget(effort, progress.bound * (1 - _CLOSE_ENOUGH), settings.deadline)
            offer(search(problem, start, budget, generator, guides)[0])
        if progress.objective < 0 and effort <= 1:
            offer(tighten(problem, progress.codes, Budget(_CLOSEST_EFFORT * effort, 0.0, settings.deadline), generator))
        if prover and small and effort <= 1:
            nodes = _QUICK_PROOF_NODES * min(max(_CHEAP_PROOF_ELEMENTS / problem.a.size, 1), 2) ** 4
            prover.attempt(progress, math.ceil(min(nodes * settings.effort, _MOST_QUICK_NODES)), settings.deadline)
    if prover and settings.proof_threads:
        prover.prove(progress, settings.deadline, settings.proof_threads)


def _is_tiny(problem: Problem) -> bool:
    """A table has no symmetry to shorten a proof, so one is tried unasked only where there are few designs."""
    return problem.a.size * math.log2(problem.alphabet.points.shape[1]) <= _QUICK_PROOF_BITS


def unlimited_optimum(problem: Problem) -> tuple[Integers, float]:
    """The codes with the largest |aᴴx|² when there is no limit, and that value."""
    alphabet = problem.alphabet
    if alphabet.uniform:
        return strongest_codes(frozen(problem.a.copy()), alphabet.points[0])
    codes = alphabet.outline.strongest(problem.a, alphabet.turns)
    return codes, problem.objective(codes)


def relaxed(problem: Problem, deadline: float) -> Guides:
    """Relax on the circle where the inside of the hull is out of reach, and in the hull where it is not a circle."""
    alphabet, on_circle, in_hull, bound = problem.alphabet, None, None, math.inf
    if not alphabet.has_depth:
        on_circle = relax_hot_rows(problem.G, problem.a, hot_rows(problem), deadline)
        # The relaxation's bound has a term ν_m·|x_m|² for each element, which it takes at a modulus of 1.
        weakest, strongest = (on_circle.element_prices * (modulus**2 - 1) for modulus in alphabet.moduli)
        bound = on_circle.bound + (0 if alphabet.uniform else float(np.maximum(weakest, strongest).sum()))
    if not alphabet.uniform:
        in_hull = survey_hull(problem, deadline)
        bound = min(bound, in_hull.relaxation.bound)
    return Guides(on_circle, in_hull, bound)


def _loosened(problem: Problem) -> Problem:
    """The problem with its limits loosened by the slack, and without the rows that no design can overload."""
    reach = problem.alphabet.reach * np.abs(problem.G).sum(axis=1)
    loosened = problem.scaled(1 / (1 + _LIMIT_SLACK * (1 + reach)))
    return loosened.part((reach > 1) | problem.allowance_varies, np.ones(problem.a.size, bool))
