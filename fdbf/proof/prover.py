"""Run the walks of a proof: over slices of arg(aᴴx), over ever lower gains, and over threads."""

import math
import threading
import time
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from queue import Empty, SimpleQueue

import numpy as np

from fdbf.problem.alphabet import turned_to_zero
from fdbf.problem.normalised import Problem
from fdbf.proof.tree import planes, plant
from fdbf.proof.walk import BETTER, Outcome, Task, walk
from fdbf.relaxation.semidefinite import Relaxation
from fdbf.support.arraytypes import Integers

# Slices are made narrow enough to widen the gap that must be searched by about this share.
_SLICE_COST = 0.05
_MOST_SLICES = 32
_MOST_SLICES_A_TURN = 256
# A walk hands back what is left of it after this many nodes times M², a tenth of a second or so.
_WALK_WORK = 6e7
# The first sweep searches this share of the gap. Each later one is sized to take this many times more nodes,
# and the whole gap is searched once it looks no dearer than the last factor.
_FIRST_SHARE = 0.1
_SWEEP_GROWTH = 8.0
_FINAL_GROWTH = 60.0
# The main thread wakes this often, because on Windows Ctrl-C does not end a wait.
_POLL_S = 0.05


@dataclass
class Progress:
    """The best design known and the tightest bound, on the problem's scale. A proof improves it in place.

    Attributes:
        objective: |aᴴx|² of `codes` if they are safe, and else negative.
        proved: whether `codes` are optimal or, if they are not safe, no safe design exists.
    """

    codes: Integers
    objective: float
    bound: float
    proved: bool = False


class Prover:
    """Branch and bound on one problem. `accept` is the verifier's verdict on codes."""

    def __init__(self, problem: Problem, relaxation: Relaxation, accept: Callable[[Integers], bool]) -> None:
        self._tree = plant(problem, relaxation)
        self._accept, self._uniform = accept, problem.alphabet.uniform
        self._stop = np.zeros(1, np.int64)
        self._relaxed_bound = relaxation.bound / self._tree.scale

    def attempt(self, progress: Progress, node_limit: int, deadline: float) -> None:
        """Try for a whole proof on this thread, within a number of nodes and a time.monotonic() deadline."""
        alarm = threading.Timer(min(deadline - time.monotonic(), threading.TIMEOUT_MAX), self._stop.fill, [1])
        if math.isfinite(deadline):
            alarm.start()
        try:
            while not progress.proved and node_limit > 0 and not self._stop[0]:
                target, outcomes = progress.objective / self._tree.scale, []
                for task in self._tasks(target):
                    outcomes.append(walk(self._tree, task, node_limit, self._stop))
                    node_limit -= outcomes[-1].nodes
                    if not outcomes[-1].finished:
                        break
                self._record(progress, target, outcomes, all(outcome.finished for outcome in outcomes))
        finally:
            alarm.cancel()

    def prove(self, progress: Progress, deadline: float, thread_count: int) -> None:
        """Work until the proof is done or time.monotonic() passes `deadline`.

        A sweep that finds nothing above some gain lowers the bound to that gain, so unfinished work is not lost.
        """
        depth, last_depth, last_nodes = 0.0, 0.0, 0
        with ThreadPoolExecutor(thread_count) as pool:
            try:
                while not progress.proved and time.monotonic() < deadline:
                    gap = self._relaxed_bound - progress.objective / self._tree.scale
                    depth = depth or (_FIRST_SHARE * gap if progress.objective >= 0 else 0.0)
                    whole = progress.objective < 0 or depth >= gap
                    target = progress.objective / self._tree.scale if whole else self._relaxed_bound - depth
                    started = time.monotonic()
                    nodes = self._sweep(progress, target, pool, thread_count, deadline)
                    if not whole:
                        affordable = (deadline - time.monotonic()) / (time.monotonic() - started + 1e-3)
                        deeper = _next_depth(depth, nodes, last_depth, last_nodes, gap, affordable)
                        depth, last_depth, last_nodes = deeper, depth, nodes
            finally:
                self._stop[0] = 1

    def _sweep(
        self, progress: Progress, target: float, pool: ThreadPoolExecutor, thread_count: int, deadline: float
    ) -> int:
        """Search everything above `target`, and return the node count.

        A task hears only of the designs that its own ancestors found, so timing never changes the result.
        """
        tree, node_limit = self._tree, int(_WALK_WORK / max(self._tree.a.size, 32) ** 2)
        waiting, running, nodes, finds = self._tasks(target), 0, 0, []
        done: SimpleQueue[tuple[Task, Callable[[], Outcome]]] = SimpleQueue()

        def start(task: Task) -> None:
            future = pool.submit(walk, tree, task, node_limit, self._stop)
            future.add_done_callback(lambda finished: done.put((task, finished.result)))

        complete = False
        try:
            while (waiting or running) and time.monotonic() < deadline:
                # One safe design is enough to go on with. Taking tasks singly makes it always the same one.
                while waiting and running < (1 if target < 0 else 4 * thread_count):
                    start(waiting.pop())
                    running += 1
                try:
                    task, result = done.get(timeout=_POLL_S)
                except Empty:
                    continue
                outcome, running = result(), running - 1
                nodes += outcome.nodes
                if outcome.best > task.incumbent:
                    finds.append(outcome)
                waiting += [task._replace(incumbent=outcome.best, prefix=p[p >= 0]) for p in outcome.prefixes[::-1]]
                if finds and target < 0:
                    waiting.clear()
            complete = not waiting and not running
        finally:
            self._record(progress, target, finds, complete)
        return nodes

    def _tasks(self, target: float) -> list[Task]:
        """Walks that together meet every safe design above `target`, in at least one of its equivalent rotations."""
        tree = self._tree
        if target < 0:
            return [Task(planes(tree.a), 1 + 0j, 0.0, -1.0, np.zeros(int(self._uniform), np.int64))]
        step, relative_gap = 2 * math.pi / tree.turns, self._relaxed_bound / (target + 1e-30) - 1
        half_width = math.sqrt(_SLICE_COST * max(relative_gap, 1e-12))
        count = min(
            max(math.ceil(step / 2 / half_width), 2),
            max(_MOST_SLICES, _MOST_SLICES_A_TURN // tree.turns * (not self._uniform)),
        )
        turns = np.exp(1j * step * np.arange(count) / count)
        cosine, no_prefix = math.cos(step / 2 / count), np.empty(0, np.int64)
        return [Task(planes(tree.a * turn), complex(turn), cosine, target, no_prefix) for turn in turns]

    def _record(self, progress: Progress, target: float, outcomes: list[Outcome], complete: bool) -> None:
        """Take the best design that a sweep found and, if the sweep was complete, the bound that it shows."""
        tree, finds = self._tree, [outcome for outcome in outcomes if outcome.best > max(target, -0.5)]
        if finds:
            best = max(finds, key=lambda outcome: (outcome.best, outcome.codes.tolist()))
            codes = best.codes[np.argsort(tree.order)]
            if not self._accept(codes):
                # It lies within rounding of the limit. The sweep must be repeated without it.
                turned = turned_to_zero(best.codes, tree.turns)
                self._tree = tree._replace(rejected=np.vstack([tree.rejected, turned]))
                return
            progress.codes, progress.objective = codes, best.best * tree.scale
        if not complete or (finds and target < 0):
            return
        progress.proved = bool(finds) or target <= progress.objective / tree.scale
        progress.bound = min(progress.bound, max(target * tree.scale, progress.objective) * BETTER)


def _next_depth(depth: float, nodes: int, last_depth: float, last_nodes: int, gap: float, affordable: float) -> float:
    """How far under the relaxation's bound to search next, taking nodes to grow as a power of that depth.

    `affordable` is how many times the last sweep's time remains. It matters only when time is running out.
    """
    exponent = 4.0
    if nodes and last_nodes and depth > last_depth:
        exponent = max(exponent, math.log(nodes / last_nodes) / math.log(depth / last_depth))
    if exponent * math.log(max(gap / depth, 1)) < math.log(min(_FINAL_GROWTH, max(affordable, 1))):
        return gap
    return depth * min(_SWEEP_GROWTH, max(affordable / 2, 1.2)) ** (1 / exponent)
