"""The solver's stages, in order, on the normalised problem."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from fdbf.arraytypes import Integers
from fdbf.checks import frozen
from fdbf.problem import Problem, phasors
from fdbf.proof.prover import Progress, Prover
from fdbf.proof.walk import BETTER
from fdbf.relaxation import relax_hot_rows
from fdbf.search.rotation import strongest_codes
from fdbf.solver.heuristic import Budget, hot_rows, search
from fdbf.solver.tightening import tighten

# Each limit is loosened by this share of 1 + ‖g_n‖₁, far more than any rounding error in the verifier or in a
# bound. So whatever the verifier would pass is inside the problem that bounds and proofs speak of.
_LIMIT_SLACK = 1e-10
# The search ends once it is within this share of the bound, which is 0.0004 dB.
_CLOSE_ENOUGH = 1e-4
# Every solve of a small array tries a proof of this many nodes per unit of effort, which often succeeds.
_QUICK_PROOF_NODES = 3000
_QUICK_PROOF_ELEMENTS = 48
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
    strongest, unlimited = strongest_codes(frozen(problem.a.copy()), phasors(problem.phase_count))
    progress.bound = unlimited * BETTER
    if accept(strongest):
        progress.codes, progress.objective, progress.proved = strongest, unlimited, True
        return

    problem = _loosened(problem)
    generator = np.random.default_rng(settings.seed)
    relaxation = relax_hot_rows(problem.G, problem.a, hot_rows(problem), settings.deadline)
    progress.bound, progress.proved = min(progress.bound, relaxation.bound), relaxation.bound < 0

    def offer(codes: Integers) -> None:
        if accept(codes):
            if problem.objective(codes) > progress.objective:
                progress.codes, progress.objective = codes, problem.objective(codes)
        elif progress.objective < 0:
            progress.codes = codes

    offer(progress.codes)
    if not progress.proved:
        budget = Budget(settings.effort, progress.bound * (1 - _CLOSE_ENOUGH), settings.deadline)
        offer(
            search(problem, progress.codes if progress.objective >= 0 else strongest, budget, generator, relaxation)[0]
        )
    if progress.objective < 0:
        budget = Budget(_CLOSEST_EFFORT * settings.effort, 0.0, settings.deadline)
        offer(tighten(problem, progress.codes, budget, generator))

    small = problem.a.size <= _QUICK_PROOF_ELEMENTS
    if not progress.proved and (small or settings.proof_threads):
        prover = Prover(problem, relaxation, accept)
        if small:
            prover.attempt(progress, math.ceil(_QUICK_PROOF_NODES * min(settings.effort, 100)))
        if settings.proof_threads:
            prover.prove(progress, settings.deadline, settings.proof_threads)


def _loosened(problem: Problem) -> Problem:
    """The problem with its limits loosened by the slack, and without the rows that no design can overload."""
    reach = np.abs(problem.G).sum(axis=1)
    G = problem.G / (1 + _LIMIT_SLACK * (1 + reach))[:, None]
    return replace(problem, G=G[reach > 1])
