"""Find the lowest limit at which a given gain can be kept, by bisection over searches."""

import math
import time

import numpy as np

from fdbf.problem.normalised import Problem
from fdbf.solver.heuristic import Budget, search
from fdbf.support.arraytypes import Integers

# The limit drops by this much until a search fails, and bisection then ends at the second figure.
_FIRST_DROP_DB = 4.0
_RESOLUTION_DB = 0.03
# Under this the leakage is a null to within float32, and no search can lower it further.
_DEEPEST_DB = 100.0


def tighten(problem: Problem, start: Integers, budget: Budget, generator: np.random.Generator) -> Integers:
    """The codes with the lowest peak load found among those with |aᴴx|² ≥ budget.enough, which `start` must have."""
    codes, reached_db = start, _peak_db(problem, start)
    floor_db, failed_db = reached_db - _DEEPEST_DB, -math.inf
    while reached_db - max(failed_db, floor_db) > _RESOLUTION_DB and time.monotonic() < budget.deadline:
        trial_db = max(reached_db - _FIRST_DROP_DB, (reached_db + failed_db) / 2)
        found, merit = search(problem.scaled(10 ** (-trial_db / 20)), codes, budget, generator)
        # A search that misses its limit may still come closer than any before it.
        if problem.objective(found) >= budget.enough and _peak_db(problem, found) < reached_db:
            codes, reached_db = found, _peak_db(problem, found)
        if merit < budget.enough or reached_db > trial_db:
            failed_db = trial_db
    return codes


def _peak_db(problem: Problem, codes: Integers) -> float:
    return 10 * math.log10(problem.loads(codes).max(initial=0) + 1e-200)
