"""Move one beam so that what it is expected to read is under its aims.

A beam's waves are G·x plus an offset: the fixed path, compression, and what readings showed of the model's error. The
solver takes no offset. But while aᴴx stays as it is, the offset is offset·aᴴx / aᴴx₀, which is one more linear term. So
the search is held to the beam's own rotation, and nearby states, which share their errors, keep the correction true.
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from fdbf.problem.normalised import Problem
from fdbf.search.polish import polish
from fdbf.solver.centres import packed
from fdbf.solver.heuristic import Budget, Guides, search
from fdbf.support.arraytypes import Complexes, Integers, Reals

_MOVES, _EFFORT, _TRIES = 30, 0.1, 3
# A few steps are preferred unless they lose this share of the power, since they keep most of what was read.
_LOSS_OF_A_FEW_STEPS = 0.01
# Room is kept for this share of the model's error after a few steps, and for this after a new search.
_NEAR, _FAR = 0.4, 0.75
_GUARD = 1.004


def mended(
    own: Problem,
    rows: Complexes,
    expected: Callable[[Integers], Complexes],
    aims: Callable[[float], Reals],
    start: Integers,
    generator: np.random.Generator,
) -> Integers:
    """The best state numbers found. They never break the limits of `own`, unless `start` does and nothing mends it.

    Args:
        own: the beam's own problem, which has the antennas' rows if the model must hold them.
        rows: (K, elements), the linear part of its further waves, in units of their limits.
        expected: those waves for any state numbers.
        aims: (K,), the levels to stay under, given the share of the model's error that is still unknown.
    """

    def problem_at(numbers: Integers, unknown: float) -> Problem:
        x = own.alphabet.excitation(numbers)
        offsets = np.outer(expected(numbers) - rows @ x, own.a.conj() / np.vdot(own.a, x))
        G = np.vstack([own.G / own.headroom_near(x)[:, None], (rows + offsets) / aims(unknown)[:, None]])
        return replace(own, G=np.asarray(G * _GUARD, complex), leakage=None)

    def merit(numbers: Integers, unknown: float) -> tuple[float, float]:
        excess = max(float(np.max(np.abs(expected(numbers)) / aims(unknown))), 1.0)
        return -max(own.loads(numbers).max(initial=0), 1.0), own.objective(numbers) if excess == 1 else -excess

    near = start.copy()
    polish(packed(problem_at(start, _NEAR)), near, _MOVES)
    best = max(((merit(each, _NEAR), each) for each in (start, near)), key=lambda tried: tried[0])
    if best[0] >= (-1, (1 - _LOSS_OF_A_FEW_STEPS) * own.objective(start)):
        return best[1]
    numbers = start
    for _ in range(_TRIES):
        rotation = float(np.angle(np.vdot(own.a, own.alphabet.excitation(numbers))))
        numbers, _ = search(problem_at(numbers, _FAR), numbers, Budget(_EFFORT), generator, Guides(rotation=rotation))
        if merit(numbers, _FAR) < (-1, 0):
            polish(packed(problem_at(numbers, _FAR)), numbers, _MOVES)
        best = max(best, (merit(numbers, _FAR), numbers), key=lambda tried: tried[0])
        if merit(numbers, _FAR) > (-1, 0):
            break
    return best[1]
