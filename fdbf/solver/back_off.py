"""Choose the transmit power, up to a ceiling, at which the most is radiated.

Every level scales with the power, so any codes are safe at some power, and they radiate most at the highest. Turning
the power down by b dB is the same as raising the limit by b dB, so the task is to maximise gain(b) − b.
"""

import math
import time
from dataclasses import replace

import numpy as np

from fdbf.design import Design
from fdbf.errors import NoSafeDesign, SolveInterrupted
from fdbf.problem.normalised import Problem
from fdbf.request import MAX_POWER_DBM, Request
from fdbf.solver.blas import single_threaded_blas
from fdbf.solver.heuristic import Budget, search
from fdbf.solver.requests import check_size, solve_request
from fdbf.solver.stages import Settings, relaxed, unlimited_optimum
from fdbf.verifier.verdicts import verify_found

# Powers are whole multiples of this, so that they can be written down exactly.
_POWER_STEP_DB = 1e-4
# The scan takes this share of the effort at each power. It steps down by at least this much, in at most so many steps.
_SCAN_EFFORT = 0.1
_SCAN_STEP_DB = 1.0
_MOST_SCAN_STEPS = 8
# Full solves are then made this far from the best power so far.
_NEARBY_DB = (0.0, -0.35, 0.35)
# Where every design can be numbered in this many bits, each power is proved unasked, in at most so many solves.
_TINY_BITS = 32
_MOST_UNASKED_PROOFS = 60


class _Search:
    """The design with the most EIRP so far, and the ways to better it."""

    def __init__(self, ceiling: Request, settings: Settings) -> None:
        self.ceiling, self.settings, self.problem = ceiling, settings, Problem.of(ceiling)
        codes, unlimited = unlimited_optimum(self.problem)
        self.unlimited_db = self.problem.gain_db(unlimited)
        self.best = self.at_best_power(verify_found(ceiling, codes, "solver", self.unlimited_db + 1e-9))

    @property
    def back_off_db(self) -> float:
        """That of the best design."""
        return self.ceiling.p_tx_dbm - self.best.request.p_tx_dbm

    def at(self, back_off_db: float) -> Request:
        """The request with the power turned down."""
        power = min(round(self.ceiling.p_tx_dbm - back_off_db, 4), self.ceiling.p_tx_dbm)
        return self.ceiling._replace(p_tx_dbm=max(power, -MAX_POWER_DBM)) if back_off_db > 0 else self.ceiling

    def at_best_power(self, design: Design) -> Design:
        """The same codes at the highest power that is safe. A bound holds at any higher power, but not at a lower."""
        power = design.request.p_tx_dbm + design.margin_db
        if power < self.ceiling.p_tx_dbm or not design.safe:
            power = max(round(math.floor(power / _POWER_STEP_DB - 1e-6) * _POWER_STEP_DB, 6), -MAX_POWER_DBM)
        power = min(max(power, design.request.p_tx_dbm) if design.safe else power, self.ceiling.p_tx_dbm)
        bound_db = design.bound_db if design.safe else self.unlimited_db + 1e-9
        return verify_found(self.ceiling._replace(p_tx_dbm=power), design.state_numbers, "solver", bound_db)

    def offer(self, design: Design) -> None:
        """Keep the codes if they radiate at least as much as the best."""
        if (moved := self.at_best_power(design)).safe and moved.eirp_dbm >= self.best.eirp_dbm:
            self.best = moved

    def most_useful_db(self, gain_db: float) -> float:
        """The back-off beyond which a design with this gain radiates less than the best."""
        return self.ceiling.p_tx_dbm + gain_db - self.best.eirp_dbm

    def scan(self) -> None:
        """Search briefly at the ceiling, and then from the lowest power that could pay up to where searches fail."""
        generator = np.random.default_rng(self.settings.seed)
        budget = Budget(_SCAN_EFFORT * self.settings.effort, deadline=self.settings.deadline)

        def attempt(back_off_db: float) -> float:
            problem = self.problem.scaled(10 ** (-back_off_db / 20))
            codes, merit = search(problem, self.best.state_numbers, budget, generator)
            self.offer(verify_found(self.ceiling, codes, "solver", self.unlimited_db + 1e-9))
            return merit

        attempt(0.0)
        back_off_db, failures = self.most_useful_db(self.unlimited_db), 0
        step = max(_SCAN_STEP_DB, min(back_off_db / _MOST_SCAN_STEPS, 2 * _SCAN_STEP_DB))
        while (back_off_db := back_off_db - step) > 0 and failures < 2 and time.monotonic() < budget.deadline:
            merit = attempt(back_off_db)
            failures += merit < 0
            if merit > 0:
                back_off_db = min(back_off_db, self.most_useful_db(self.problem.gain_db(merit)) + step)

    def solve_at(self, back_off_db: float, settings: Settings, afresh: bool = False) -> Design | NoSafeDesign:
        """A full solve, which starts from the best codes unless it is `afresh`."""
        try:
            design = solve_request(self.at(back_off_db), settings, None if afresh else self.best.state_numbers)
        except NoSafeDesign as error:
            self.offer(error.closest)
            return error
        self.offer(design)
        return design

    def refine(self) -> None:
        """Solve in full at the ceiling unless its bound rules that out, then climb to the best power and around it."""
        settings = replace(self.settings, proof_threads=0)
        if self.most_useful_db(self.problem.gain_db(relaxed(self.problem, settings.deadline).bound)) > 0:
            self.solve_at(0.0, settings, afresh=True)
        for _ in range(_MOST_SCAN_STEPS):
            before, middle = self.best, self.back_off_db
            if middle > _SCAN_STEP_DB:
                self.solve_at(middle - _SCAN_STEP_DB, settings)
            if self.best.eirp_dbm <= before.eirp_dbm:
                break
        for back_off_db in [self.back_off_db + offset for offset in _NEARBY_DB]:
            if 0 < back_off_db <= self.most_useful_db(self.unlimited_db) + _POWER_STEP_DB:
                self.solve_at(back_off_db, settings)

    def prove(self, most_solves: float) -> bool:
        """Walk up in power. The optimum at one power bounds the gain at every higher one, which rules some out."""
        back_off_db = self.most_useful_db(self.unlimited_db) - _POWER_STEP_DB
        while back_off_db > 0:
            if (most_solves := most_solves - 1) < 0:
                return False
            answer = self.solve_at(back_off_db, self.settings)
            if isinstance(answer, NoSafeDesign) or not answer.optimal:
                return isinstance(answer, NoSafeDesign) and answer.proven
            back_off_db = self.most_useful_db(answer.gain_db) - 2 * _POWER_STEP_DB
        return True


def solve_backed_off(ceiling: Request, settings: Settings, start: Design | None = None) -> Design:
    """The design with the most EIRP at or under the request's power. It is `optimal` only if proved over all powers."""
    check_size(ceiling.array)
    found = _Search(ceiling, settings)
    if start is not None:
        found.offer(start)
    is_tiny = ceiling.array.tx_count * math.log2(ceiling.states.tables.shape[1]) <= _TINY_BITS
    try:
        with single_threaded_blas():
            if found.most_useful_db(found.unlimited_db) > 0:
                found.scan()
                found.refine()
            proved = found.prove(math.inf if settings.proof_threads else _MOST_UNASKED_PROOFS * is_tiny)
    except KeyboardInterrupt:
        raise SolveInterrupted(found.best) from None
    if not (best := found.best).safe:
        raise NoSafeDesign(best)
    return verify_found(best.request, best.state_numbers, "solver", best.bound_db, proved)


def quick_back_off(design: Design) -> Design:
    """A brief search for more EIRP than this design's, at its power or under it. The design need not be safe."""
    found = _Search(design.request, Settings())
    found.offer(design)
    with single_threaded_blas():
        found.scan()
    return found.best
