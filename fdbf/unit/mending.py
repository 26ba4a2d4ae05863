"""Move one beam to nearby states, so that its predicted waves are under their targets.

1. Try a few steps of single elements. Keep them if they meet the targets and lose little gain.
2. If not, search afresh from the beam, up to three times. A longer move keeps less of what the readings showed, so
   its targets are lower.

For weights x, the waves are rows·x plus an offset: the fixed path, compression, and the readings' correction. The
solver takes no offset. But while the main lobe aᴴx stays near its start aᴴx₀, the offset is offset·aᴴx / aᴴx₀, which is
linear in x and can join the rows. So the search is held to the phase that the main lobe has.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from fdbf.problem.normalised import Problem
from fdbf.search.polish import polish
from fdbf.solver.centres import packed
from fdbf.solver.heuristic import Budget, Guides, search
from fdbf.support.arraytypes import Complexes, Integers, Reals

_MOST_STEPS = 30
_SEARCH_EFFORT = 0.1
_MOST_SEARCHES = 3
# A few steps are preferred unless they lose this share of the power, since they keep most of what was read.
_LOSS_OF_A_FEW_STEPS = 0.01
# The share of the model's error that the readings no longer correct, after a few steps and after a new search.
_ERROR_SHARE_NEAR = 0.4
_ERROR_SHARE_FAR = 0.75
# The linear problem is only nearly right, so it is made this much stricter.
_TIGHTENING = 1.004


class _Merit(NamedTuple):
    """Compared in order, and higher is better.

    Attributes:
        limits: −1 if the problem's own limits hold, and else minus the worst load on them.
        gain: the beam's gain if its waves meet their targets, and else minus the worst ratio of wave to target.
    """

    limits: float
    gain: float


# A beam that meets all its limits and targets has a higher merit than this.
_JUST_MET = _Merit(limits=-1, gain=0)


def mended(
    problem: Problem,
    rows: Complexes,
    predict: Callable[[Integers], Complexes],
    targets: Callable[[float], Reals],
    start: Integers,
    generator: np.random.Generator,
) -> Integers:
    """The best state numbers found. They never break the limits of `problem`, unless `start` does and no move helps.

    Args:
        problem: the beam's own, which has the antennas' rows if the verifier must pass them.
        rows: (K, elements), the linear part of the waves, in units of their limits.
        predict: those waves for any state numbers.
        targets: (K,), the amplitudes to stay under, given the share of the model's error that is not corrected.
    """

    def linearised(numbers: Integers, error_share: float) -> Problem:
        x = problem.alphabet.excitation(numbers)
        offsets = predict(numbers) - rows @ x
        offset_rows = np.outer(offsets, problem.a.conj() / np.vdot(problem.a, x))
        wave_rows = (rows + offset_rows) / targets(error_share)[:, None]
        own_rows = problem.G / problem.headroom_near(x)[:, None]
        G = np.vstack([own_rows, wave_rows]) * _TIGHTENING
        return replace(problem, G=np.asarray(G, complex), leakage=None)

    def merit(numbers: Integers, error_share: float) -> _Merit:
        worst_load = max(problem.loads(numbers).max(initial=0), 1.0)
        worst_ratio = float(np.max(np.abs(predict(numbers)) / targets(error_share)))
        gain = problem.objective(numbers) if worst_ratio <= 1 else -worst_ratio
        return _Merit(limits=-worst_load, gain=gain)

    stepped = start.copy()
    polish(packed(linearised(start, _ERROR_SHARE_NEAR)), stepped, _MOST_STEPS)
    best = max(start, stepped, key=lambda numbers: merit(numbers, _ERROR_SHARE_NEAR))
    best_merit = merit(best, _ERROR_SHARE_NEAR)
    good_enough = _JUST_MET._replace(gain=(1 - _LOSS_OF_A_FEW_STEPS) * problem.objective(start))
    if best_merit >= good_enough:
        return best

    numbers = start
    for _ in range(_MOST_SEARCHES):
        main_lobe = np.vdot(problem.a, problem.alphabet.excitation(numbers))
        guides = Guides(rotation=float(np.angle(main_lobe)))
        numbers, _ = search(linearised(numbers, _ERROR_SHARE_FAR), numbers, Budget(_SEARCH_EFFORT), generator, guides)
        if merit(numbers, _ERROR_SHARE_FAR) < _JUST_MET:
            polish(packed(linearised(numbers, _ERROR_SHARE_FAR)), numbers, _MOST_STEPS)
        found_merit = merit(numbers, _ERROR_SHARE_FAR)
        if found_merit > best_merit:
            best = numbers
            best_merit = found_merit
        if found_merit > _JUST_MET:
            break
    return best
