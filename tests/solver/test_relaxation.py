import cvxpy as cp
import numpy as np
import pytest

import fdbf
from fdbf.problem.normalised import Problem
from fdbf.relaxation.semidefinite import relax, relax_hot_rows
from tests.helpers import conjugate_peak_dbm, random_array


def problem_under(seed, under_db):
    array = random_array(seed, 8, 6)
    return Problem.of(fdbf.Request.checked(array, 20, 40, conjugate_peak_dbm(array, 20, 40) - under_db))


def solved_by_scs(problem):
    F = cp.Variable((8, 8), hermitian=True)
    constraints = [F >> 0, cp.real(cp.diag(F)) == 1, cp.real(cp.diag(problem.G @ F @ problem.G.conj().T)) <= 1]
    return cp.Problem(cp.Maximize(cp.real(problem.a.conj() @ F @ problem.a)), constraints).solve(cp.SCS, eps=1e-7)


@pytest.mark.parametrize(("seed", "under_db"), [(0, -1), (1, 3), (2, 7), (3, 10)])
def test_the_bound_matches_scs_and_holds_however_early_the_solve_stops(seed, under_db):
    problem = problem_under(seed, under_db)
    optimum = solved_by_scs(problem)
    assert relax(problem.G, problem.a).bound == pytest.approx(optimum, rel=1e-3)
    assert relax_hot_rows(problem.G, problem.a, np.zeros(6, bool)).bound == pytest.approx(optimum, rel=2e-2)
    for early in (relax(problem.G, problem.a, tolerance=0.3), relax(problem.G, problem.a, deadline=0)):
        assert early.bound >= optimum * (1 - 1e-6)


def test_a_negative_bound_goes_with_an_infeasible_relaxation():
    array = random_array(0, 8, 20)
    problem = Problem.of(fdbf.Request.checked(array, 0, 0, -15))
    assert solved_by_scs(problem) == -np.inf
    assert relax(problem.G, problem.a).bound < 0
