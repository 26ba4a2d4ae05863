"""The paper's problem P3: the semidefinite relaxation with each entry of F inside the K-gon."""

import numpy as np

from fdbf.baselines.scs_programs import Constraints, CvxpyProgram, DirectProgram, Solution, Undecided
from fdbf.problem.normalised import Problem
from fdbf.support.arraytypes import Complexes, Flags

# SCS's tolerance and iteration limit: for the relaxation itself, for a second try at one that was left undecided,
# and for each warm-started step of refinement.
_ACCURATE = (1e-4, 2000)
_PATIENT = (1e-4, 50_000)
_ROUGH = (3e-4, 300)
# Edges are added while any entry is further outside its polygon than this, which is about SCS's own accuracy.
_EDGE_TOLERANCE = 2e-3
_MOST_EDGE_ROUNDS = 4


class PolygonRelaxation:
    """Maximise aᴴFa / ‖a‖² + vᴴFv with F ⪰ 0, diag F = 1, g_n F g_nᴴ ≤ 1 and Re(t̄_k F_pq) ≤ cos(π/K) for p > q.

    t_k = exp(j (k + ½) 2π/K) is the normal of edge k. With K = 2 the two edges force Im F = 0. Each instance has
    its own program, so SCS's warm start never carries over from another request.
    """

    def __init__(self, problem: Problem, fast: bool) -> None:
        self.solve_count, self._phase_count = 0, problem.phase_count
        self._scale = np.vdot(problem.a, problem.a).real or 1.0
        self._gain = np.outer(problem.a, problem.a.conj()) / self._scale
        self._row_norms = np.maximum(np.linalg.norm(problem.G, axis=1), 1)
        self._G = problem.G / self._row_norms[:, None]
        self._rows, self._columns = np.tril_indices(problem.a.size, -1)
        self._normals = np.exp(2j * np.pi * (np.arange(problem.phase_count) + 0.5) / problem.phase_count)
        self._apothem = np.cos(np.pi / problem.phase_count)
        self._stated = np.full((self._rows.size, problem.phase_count), not fast)
        self._state_edges_near(self._gain, np.ones(self._rows.size, bool))
        self._program = DirectProgram(self._constraints()) if fast else CvxpyProgram(self._constraints())

    def relax(self) -> tuple[Complexes | None, float]:
        """F for v = 0, or None if there is none, and a bound on |aᴴx|² that holds however inexact SCS was."""
        try:
            solution = self._solve(self._gain, *_ACCURATE)
        except Undecided:
            solution = self._solve(self._gain, *_PATIENT)
        if solution is None:
            return None, np.inf
        edges, prices, edge_prices = self._constraints(), solution.prices.clip(0), solution.edge_prices.clip(0)
        lower = np.zeros_like(self._gain)
        np.add.at(lower, (edges.rows, edges.columns), edge_prices * edges.normals / 2)
        Z = np.diag(solution.element_prices) + (self._G.conj().T * prices) @ self._G + lower + lower.conj().T
        total = solution.element_prices.sum() + prices @ edges.limits + self._apothem * edge_prices.sum()
        return solution.F, float((total - len(Z) * np.linalg.eigvalsh(Z - self._gain)[0]) * self._scale * (1 + 1e-9))

    def reward(self, v: Complexes) -> Complexes | None:
        """F for this v, or None if SCS finds none within a step's few iterations."""
        try:
            solution = self._solve((self._gain + np.outer(v, v.conj())) / (1 + np.vdot(v, v).real), *_ROUGH)
        except Undecided:
            return None
        return solution and solution.F

    def _solve(self, weights: Complexes, tolerance: float, iterations: int) -> Solution | None:
        for rounds_left in range(_MOST_EDGE_ROUNDS, -1, -1):
            self.solve_count += 1
            solution = self._program.solve(weights, tolerance, iterations)
            if solution is None or not rounds_left or not isinstance(self._program, DirectProgram):
                break
            excess = (solution.F[self._rows, self._columns, None] * self._normals.conj()).real - self._apothem
            outside = ((excess > _EDGE_TOLERANCE) & ~self._stated).any(axis=1)
            if not outside.any():
                break
            self._state_edges_near(solution.F, outside)
            self._program = DirectProgram(self._constraints(), self._program)
        return solution

    def _state_edges_near(self, F: Complexes, chosen: Flags) -> None:
        """For the chosen entries, state the edge that each faces and the two on either side."""
        faced = np.floor(np.angle(F[self._rows, self._columns]) * self._phase_count / (2 * np.pi)).astype(int)
        for offset in range(-2, 3):
            self._stated[np.flatnonzero(chosen), (faced[chosen] + offset) % self._phase_count] = True

    def _constraints(self) -> Constraints:
        pairs, sides = np.nonzero(self._stated)
        edges = (self._rows[pairs], self._columns[pairs], self._normals[sides], np.flatnonzero(self._stated))
        return Constraints(self._G, self._row_norms**-2.0, *edges, self._apothem)
