"""Two ways to hand SCS the same program: through cvxpy, and directly with its complex semidefinite cone.

maximise Re tr(W F)  subject to  F ⪰ 0,  diag F = 1,  g_n F g_nᴴ ≤ limit_n,  Re(t̄ F_pq) ≤ cos(π/K) for each edge
"""

import warnings
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from fdbf.errors import FdbfError
from fdbf.support.arraytypes import Complexes, Integers, Reals


class Undecided(FdbfError):
    """SCS ran out of iterations with neither a solution nor a proof that there is none."""


class Constraints(NamedTuple):
    """The rows of G, each scaled with its limit, and one entry (p > q), normal t and serial number for each edge."""

    G: Complexes
    limits: Reals
    rows: Integers
    columns: Integers
    normals: Complexes
    serials: Integers
    apothem: float


class Solution(NamedTuple):
    """F, and the duals of the diagonal, the rows and the edges."""

    F: Complexes
    element_prices: Reals
    prices: Reals
    edge_prices: Reals


class CvxpyProgram:
    """cvxpy embeds F in a real matrix of twice the size, and warm-starts SCS from this program's last solve."""

    def __init__(self, constraints: Constraints) -> None:
        import cvxpy as cp

        G, size = constraints.G, constraints.G.shape[1]
        self._F = F = cp.Variable((size, size), hermitian=True)
        self._weights = cp.Parameter((size, size)), cp.Parameter((size, size))
        real, imaginary = cp.vec(cp.real(F), order="C"), cp.vec(cp.imag(F), order="C")
        outer = (G.conj()[:, :, None] * G[:, None, :]).reshape(len(G), -1)
        entries, normals = constraints.rows * size + constraints.columns, constraints.normals
        facing = cp.multiply(normals.real, real[entries]) + cp.multiply(normals.imag, imaginary[entries])
        self._constraints = [
            real[:: size + 1] == 1,
            outer.real @ real + outer.imag @ imaginary <= constraints.limits,
            facing <= constraints.apothem,
        ]
        gain = cp.multiply(self._weights[0], cp.real(F)) + cp.multiply(self._weights[1], cp.imag(F))
        self._program = cp.Problem(cp.Maximize(cp.sum(gain)), [*self._constraints, F >> 0])

    def solve(self, weights: Complexes, tolerance: float, iterations: int) -> Solution | None:
        """None if SCS finds the program infeasible."""
        import cvxpy as cp

        self._weights[0].value, self._weights[1].value = weights.real, weights.imag
        # These are the steps of Problem.solve, which would report Ctrl-C as one more failure.
        options = {"eps": tolerance, "max_iters": iterations}
        data, chain, inverse = self._program.get_problem_data(cp.SCS, solver_opts=options)
        found = chain.solve_via_data(self._program, data, warm_start=True, solver_opts=options)
        if not _is_solved(found["info"]):
            return None
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Solution may be inaccurate")
            self._program.unpack_results(found, chain, inverse)
        return Solution(self._F.value, *(np.ravel(constraint.dual_value) for constraint in self._constraints))


class DirectProgram:
    """Most of SCS's time goes on eigenvalues, and the complex cone halves the matrix that it decomposes.

    The variables are the cone's own: the lower triangle by columns, with √2·Re and √2·Im of each entry off the
    diagonal. A program with more edges starts from where an `earlier` one ended.
    """

    def __init__(self, constraints: Constraints, earlier: "DirectProgram | None" = None) -> None:
        G, size = constraints.G, constraints.G.shape[1]
        self._size, self._serials, edge_count = size, constraints.serials, constraints.serials.size
        self._columns, self._rows = np.triu_indices(size)
        self._off_diagonal = self._rows != self._columns
        self._slots = np.cumsum(1 + self._off_diagonal) - 1 - self._off_diagonal
        slot_of = np.zeros((size, size), int)
        slot_of[self._rows, self._columns] = self._slots

        at, parts = slot_of[constraints.rows, constraints.columns], constraints.normals / np.sqrt(2)
        places = (np.tile(np.arange(edge_count), 2), np.concatenate([at, at + 1]))
        edges = sparse.coo_array((np.concatenate([parts.real, parts.imag]), places), (edge_count, size**2))
        identity = sparse.eye_array(size**2, format="csr")
        loads = sparse.coo_array(np.array([self._vector(np.outer(row.conj(), row)) for row in G]))
        self._A = sparse.vstack([identity[slot_of.diagonal()], loads, edges, -identity], format="csc")
        self._b = np.concatenate(
            [np.ones(size), constraints.limits, np.full(edge_count, constraints.apothem), np.zeros(size**2)]
        )
        self._first_edge = size + len(G)
        self._cone = {"z": size, "l": len(G) + edge_count, "cs": [size]}
        self._start: dict[str, Any] = self._carried_over(earlier) if earlier and earlier._start else {}

    def solve(self, weights: Complexes, tolerance: float, iterations: int) -> Solution | None:
        """None if SCS finds the program infeasible."""
        import scs

        data = {"A": self._A, "b": self._b, "c": -self._vector(weights)}
        solver = scs.SCS(data, self._cone, eps_abs=tolerance, eps_rel=tolerance, max_iters=iterations, verbose=False)
        found = solver.solve(warm_start=bool(self._start), **self._start)
        if not _is_solved(found["info"]):
            return None
        self._start = {name: found[name] for name in "xys"}
        x, off_diagonal = found["x"], self._off_diagonal
        lower = np.zeros((self._size, self._size), complex)
        entries = np.where(
            off_diagonal, (x[self._slots] + 1j * x[self._slots + off_diagonal]) / np.sqrt(2), x[self._slots] / 2
        )
        lower[self._rows, self._columns] = entries
        duals = np.split(found["y"][: -x.size], [self._size, self._first_edge])
        return Solution(lower + lower.conj().T, *duals)

    def _vector(self, matrix: Complexes) -> Reals:
        entries, off_diagonal = matrix[self._rows, self._columns], self._off_diagonal
        vector = np.zeros(self._size**2)
        vector[self._slots] = entries.real * np.where(off_diagonal, np.sqrt(2), 1)
        vector[self._slots[off_diagonal] + 1] = entries.imag[off_diagonal] * np.sqrt(2)
        return vector

    def _carried_over(self, earlier: "DirectProgram") -> dict[str, Any]:
        """The earlier solution, with a price of zero on each new edge."""
        first, tail = self._first_edge, self._size**2
        x, old_y = earlier._start["x"], earlier._start["y"]
        y = np.concatenate([old_y[:first], np.zeros(self._serials.size), old_y[-tail:]])
        y[first + np.searchsorted(self._serials, earlier._serials)] = old_y[first:-tail]
        return {"x": x, "y": y, "s": self._b - self._A @ x}


def _is_solved(info: dict[str, Any]) -> bool:
    """False only where SCS has a certificate of infeasibility. Its other ways to end with no solution are raised."""
    import scs

    status = info["status_val"]
    if status in (scs.SOLVED, scs.SOLVED_INACCURATE, scs.INFEASIBLE):
        return bool(status != scs.INFEASIBLE)
    if status == scs.SIGINT:
        raise KeyboardInterrupt
    kind = Undecided if status in (scs.INFEASIBLE_INACCURATE, scs.UNBOUNDED_INACCURATE) else FdbfError
    raise kind(f"SCS failed on the paper's relaxation, with status {status}: {info['status']}. Use the solver instead.")
