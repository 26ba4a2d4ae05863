"""The relaxation in the hull of the states, against cvxpy."""

import cvxpy as cp
import numpy as np
import pytest

import fdbf
from fdbf.problem.alphabet import alphabet_of
from fdbf.problem.normalised import Problem
from fdbf.problem.outline import Outline
from fdbf.relaxation.hull.path import solve_in_hull
from fdbf.relaxation.hull.survey import survey_hull
from tests.core.tables import KINDS
from tests.helpers import complex_normal


def optimum_in_hull(G, a, tables, spreads=None):
    """The largest Re(aᴴx) over mixtures of all the states."""
    weights = cp.Variable((a.size, tables.shape[1]), nonneg=True)
    x = cp.sum(cp.multiply(weights, np.broadcast_to(tables, weights.shape)), axis=1)
    levels = cp.abs(G @ x)
    if spreads is not None:
        levels += cp.hstack([cp.norm(cp.multiply(np.sqrt(row), x)) for row in spreads])
    program = cp.Problem(cp.Maximize(cp.real(a.conj() @ x)), [cp.sum(weights, axis=1) == 1, levels <= 1])
    return program.solve(cp.CLARABEL, canon_backend=cp.SCIPY_CANON_BACKEND)


@pytest.mark.parametrize("has_errors", [False, True])
@pytest.mark.parametrize(("kind", "table_count"), [("chip", 1), ("chip", 8), ("line", 1), ("zeros", 8), ("repeats", 1)])
def test_the_solve_reaches_the_optimum_and_its_multipliers_certify_it(kind, table_count, has_errors):
    generator = np.random.default_rng(4)
    tables = KINDS[kind](generator, (table_count, 2, 5)).reshape(table_count, -1)
    G, a, outline = 0.5 * complex_normal(generator, 4, 8), complex_normal(generator, 8), Outline.of(tables)
    spreads = 0.02 * generator.random(G.shape) if has_errors else None
    point, best = solve_in_hull(G, a, outline.corners[:, :-1], 1e-5, spreads), optimum_in_hull(G, a, tables, spreads)
    levels = np.abs(G @ point.x) + (np.sqrt(spreads @ np.abs(point.x) ** 2) if has_errors else 0)
    assert np.vdot(a, point.x).real == pytest.approx(best, rel=1e-3)
    assert levels.max() == pytest.approx(1, abs=1e-3)
    assert (point.forces.conj() * point.x).real == pytest.approx(outline.support(point.forces), abs=1e-3)
    if not has_errors:
        certified = np.abs(point.multipliers).sum() + outline.support(a - point.multipliers @ G.conj()).sum()
        assert certified == pytest.approx(best, rel=1e-3)


@pytest.mark.parametrize("kind", ["chip", "ideal phases"])
def test_the_survey_bounds_every_rotation_and_is_tight_at_the_best(kind):
    generator = np.random.default_rng(1)
    alphabet = alphabet_of(fdbf.States(KINDS[kind](generator, (3, 12))))
    G, a = 0.5 * complex_normal(generator, 4, 8), 3 * complex_normal(generator, 8)
    survey = survey_hull(Problem(G, a, alphabet))
    sampled = [survey.amplitudes.argmax(), *range(0, survey.rotations.size, survey.rotations.size // 6)]
    optima = np.array([optimum_in_hull(G, a * np.exp(1j * survey.rotations[at]), alphabet.points) for at in sampled])
    assert np.all(optima <= survey.amplitudes[sampled] * (1 + 1e-7))
    assert optima.max() <= np.sqrt(survey.relaxation.bound) <= 1.02 * optima.max()


def test_a_hull_with_no_safe_point_gives_a_negative_bound():
    alphabet = alphabet_of(fdbf.States([1, 1 + 0.5j, 0.8]))
    assert survey_hull(Problem(np.ones((1, 3), complex), np.ones(3, complex), alphabet)).relaxation.bound < 0
