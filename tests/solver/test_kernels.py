"""Each search kernel against a few lines of NumPy."""

import numpy as np
import pytest

import fdbf
from fdbf.problem.normalised import Problem
from fdbf.search.elimination import TT, eliminate
from fdbf.search.lattice import round_on_lattice
from fdbf.search.model import CURVATURE, SLOPE, build_model
from fdbf.search.polish import polish
from fdbf.search.rotation import round_rotated, strongest_codes
from fdbf.solver.centres import packed, settled_centre
from fdbf.states import phasors
from tests.helpers import every_design, random_array


@pytest.fixture(scope="module")
def problem(example):
    return Problem.of(fdbf.Request.checked(example, 20, 40, -14))


@pytest.fixture(scope="module")
def centre(problem):
    return settled_centre(packed(problem), np.angle(problem.a))


def merit(problem, codes):
    peak = problem.loads(codes).max()
    return problem.objective(codes) if peak <= 1 else -peak


@pytest.mark.parametrize("bits", [1, 2, 3])
def test_strongest_codes_are_the_best_with_no_limit(bits):
    array = random_array(bits, 5, 1, calibration=[1, 0.2, 0.5j, 2, -1])
    _, objective = strongest_codes(fdbf.Request.checked(array, 30, 10, 0).steering, phasors(2**bits))
    assert 10 * np.log10(objective / 5) == pytest.approx(every_design(array, 30, 10, bits)[0].max())


def test_the_rotation_search_matches_a_fine_sweep(problem, centre):
    codes, found = round_rotated(packed(problem), centre.phases)
    sweep = np.round(centre.phases * 16 / (2 * np.pi) + np.linspace(0, 1, 5000)[:, None]).astype(int) % 16
    assert found == pytest.approx(merit(problem, codes), rel=1e-4)
    assert found == pytest.approx(max(merit(problem, candidate) for candidate in sweep), rel=1e-4)


def test_a_settled_centre_is_stationary_and_inside_its_margins(problem, centre):
    x = np.exp(1j * centre.phases)
    leakage = problem.G @ x
    pull = problem.a * np.vdot(problem.a, x) - problem.G.conj().T @ (centre.prices * leakage)
    assert np.abs((pull * x.conj()).imag).max() < 0.1 * 36
    assert np.all(np.abs(leakage) ** 2 < 1 - centre.margins / 2)


def test_the_elimination_factors_and_minimises_the_model(problem, centre):
    model = build_model(packed(problem), centre, 0.0)
    elimination = eliminate(model, np.True_)
    B, curvatures = model.tangents[:, :36].astype(float), model.elements[CURVATURE, :36]
    hessian = B.T * model.weights @ B + np.diag(curvatures)
    ordered = hessian[np.ix_(elimination.order, elimination.order)]
    assert elimination.stiffness[:, TT] == pytest.approx(np.linalg.cholesky(ordered).diagonal() ** 2, rel=1e-2)
    assert elimination.shift == pytest.approx(-B @ np.linalg.solve(hessian, model.elements[SLOPE, :36]), abs=1e-3)


def test_the_lattice_search_is_safe_where_plain_rounding_is_not(problem, centre):
    codes, overloads = np.zeros(36, np.int64), np.zeros(36)
    found, safe_share = round_on_lattice(packed(problem), centre, 64, np.array([0.0, 0.2]), codes, overloads)
    assert round_rotated(packed(problem), centre.phases)[1] < 0
    assert found == pytest.approx(merit(problem, codes), rel=1e-5)
    assert problem.gain_db(found) > 15.2
    assert overloads.sum() >= 1 - safe_share > 0


def test_polish_repairs_an_overloaded_design(example):
    problem = Problem.of(fdbf.Request.checked(example, 0, 0, -11))
    codes = np.zeros(36, np.int64)
    assert polish(packed(problem), codes, 0) == pytest.approx(-problem.loads(codes).max(), rel=1e-5)
    assert polish(packed(problem), codes, 300) == pytest.approx(merit(problem, codes), rel=1e-5)
    assert problem.gain_db(merit(problem, codes)) > 15
