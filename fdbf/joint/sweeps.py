"""From continuous beams to codes: the solver's search on each beam of one side, then of the other, and so on."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from fdbf.joint.shares import share_work
from fdbf.joint.sides import Joint
from fdbf.problem.normalised import Problem
from fdbf.solver.heuristic import Budget, search
from fdbf.solver.stages import Settings, unlimited_optimum
from fdbf.solver.tightening import tighten
from fdbf.support.arraytypes import Complexes, Integers, Reals
from fdbf.support.threads import map_on_threads

# Each attempt: the share of the rounding error that it leaves room for, and the side that is rounded first. They stop
# at the first that is safe, or else after two, unless the beams have so few elements in all that every one is quick.
_ATTEMPTS = ((0.3, 0), (1.0, 0), (0.3, 1), (1.0, 1), (0.0, 0), (0.0, 1))
_FEW_ELEMENTS = 400
# Sweeps of one side each: to reach the limits, and then to win gain back while that adds this many dB.
_MOST_SWEEPS, _NOTABLE_DB = 6, 0.01
# While pairs are still over, a beam gives up at most this much more than its share in each sweep. The rest is left to
# the other side, or one beam could pay for all.
_GIVEN_UP_DB = 1.0
# The share of the effort for each beam's search, which falls in proportion past this many elements, and for each step
# towards a limit that it missed.
_BEAM_EFFORT, _SMALL_SIDE, _CLOSEST_EFFORT = 0.25, 48, 0.01
# A combined limit that was missed is tried again at this multiple of the level that was reached.
_RETREAT = 1.12

Progress = Callable[[str, int, int], None]


class Found(NamedTuple):
    """Each side's state numbers, the highest levels of the pairs and of the antennas, and the mean gain in dB."""

    numbers: list[Integers]
    pairs: float
    antennas: float
    gain_db: float

    @property
    def peak(self) -> float:
        """The higher of the levels."""
        return max(self.pairs, self.antennas)

    @property
    def merit(self) -> tuple[float, float]:
        """Any safe design beats any other."""
        return (0.0, self.gain_db) if self.peak < 1 else (-self.peak, 0.0)


def find_codes(joint: Joint, settings: Settings, threads: int | None, on_progress: Progress) -> Found:
    """The best codes found, or else the closest. They meet the cap on loss either way, if any codes do."""
    strongest = [
        np.array([unlimited_optimum(Problem(side.own.G, a, side.own.alphabet))[0] for a in side.steering])
        for side in joint.sides
    ]

    def attempt(aim: Joint, rounding: float, first: int) -> Found:
        x = share_work(aim, rounding, lambda done, total: on_progress("Sharing the work", done, total))
        return _Sweeps(aim, strongest, x, settings, threads, on_progress).run(first)

    best = _measured(joint, strongest)
    is_quick = best.peak >= 1 and sum(side.steering.size for side in joint.sides) <= _FEW_ELEMENTS
    for way in _ATTEMPTS if is_quick else _ATTEMPTS[:2]:
        if is_quick or best.peak >= 1:
            best = max(best, attempt(joint, *way), key=lambda each: each.merit)
    # So far the antennas have shared the excess. A level that holds them under their limit says more.
    if best.antennas >= 1 and best.pairs >= 1:
        held = attempt(joint.loosened(_RETREAT * best.pairs), *_ATTEMPTS[0])
        best = held if held.antennas < 1 else best
    return best


def _measured(joint: Joint, numbers: list[Integers]) -> Found:
    sides = joint.sides
    x = [side.excitations(codes) for side, codes in zip(sides, numbers, strict=True)]
    antennas = max(sides[0].own.levels(row).max(initial=0) for row in x[0])
    objectives = np.concatenate([side.objectives(values) for side, values in zip(sides, x, strict=True)])
    return Found(list(numbers), joint.levels(x).max(), antennas, float(np.mean(10 * np.log10(objectives + 1e-100))))


class _Sweeps:
    """One side goes first, against the continuous beams of the other, which then make up for its rounding."""

    def __init__(
        self,
        joint: Joint,
        strongest: list[Integers],
        x: list[Complexes],
        settings: Settings,
        threads: int | None,
        on_progress: Progress,
    ) -> None:
        self.joint, self.strongest, self.numbers, self.x = joint, strongest, list(strongest), x
        self.settings, self.threads, self.on_progress = settings, threads, on_progress
        self.shares = [side.objectives(values) for side, values in zip(joint.sides, x, strict=True)]

    def run(self, first: int) -> Found:
        """The best of the designs after each sweep."""
        self._sweep(0, first)
        self._sweep(1, 1 - first)
        best = _measured(self.joint, self.numbers)
        for number in range(2, _MOST_SWEEPS):
            self._sweep(number, (first + number) % 2)
            before, found = best, _measured(self.joint, self.numbers)
            best = max(best, found, key=lambda each: each.merit)
            if before.peak < 1 and best.gain_db < before.gain_db + _NOTABLE_DB:
                break
        return best

    def _sweep(self, number: int, which: int) -> None:
        side, problems = self.joint.sides[which], self.joint.problems(which, self.x)
        given_up_db = _GIVEN_UP_DB * (1 + number // 2) ** 2
        floors: Reals = np.maximum(side.least_objectives, self.shares[which] * 10 ** (-given_up_db / 10))
        effort = self.settings.effort * _BEAM_EFFORT * min(_SMALL_SIDE / side.steering.shape[1], 1)

        def solve_beam(i: int) -> Integers:
            problem, generator = problems[i], np.random.default_rng([self.settings.seed, number, i])
            start, strongest = self.numbers[which][i], self.strongest[which][i]
            if problem.loads(strongest).max() < 1:
                return strongest
            codes, merit = search(problem, start, Budget(effort), generator)
            floor = min(floors[i], problem.objective(start))
            if merit >= floor:
                return codes
            start = codes if problem.objective(codes) >= floor else start
            return tighten(problem, start, Budget(_CLOSEST_EFFORT * self.settings.effort, floor), generator)

        found, stage = [], f"{('Transmit', 'Receive')[which]} beams, pass {number // 2 + 1}"
        for codes in map_on_threads(solve_beam, range(len(problems)), self.threads):
            found.append(codes)
            self.on_progress(stage, len(found), len(problems))
        self.numbers[which] = np.array(found)
        self.x[which] = side.excitations(self.numbers[which])
