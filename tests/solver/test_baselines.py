import numpy as np
import pytest

import fdbf
from fdbf import baselines
from fdbf.baselines.polygon import quietest_rotation
from fdbf.problem import Problem
from fdbf.relaxation import relax
from tests.helpers import conjugate_peak_dbm, every_design, is_under, random_array


@pytest.mark.parametrize("bits", [1, 2, 3])
def test_both_formulations_give_one_bound_between_the_optimum_and_the_plain_relaxation(bits):
    array = random_array(bits, 5, 3)
    gains, peaks = every_design(array, 20, 40, bits)
    limit = np.quantile(peaks, 0.3)
    written, fast = (baselines.paper(array, 20, 40, limit, bits, formulation=name) for name in ("as_written", "fast"))
    problem = Problem.of(written.request)
    assert written.bound_db == pytest.approx(fast.bound_db, abs=0.02)
    assert gains[peaks <= limit].max() <= fast.bound_db < problem.gain_db(relax(problem.G, problem.a).bound)
    for design in (written, fast):
        assert design.safe == is_under(design, limit)
        assert (design.source, design.optimal) == ("paper", False)


def test_rank_refinement_reaches_rank_one_on_a_symmetric_array_at_boresight():
    array = fdbf.synthetic.side_by_side(3, 2)
    design = baselines.paper(array, 0, 0, conjugate_peak_dbm(array, 0, 0) - 1, formulation="fast")
    assert design.rank_one_ratio > 0.9999
    assert design.solve_count > 1
    assert design.safe


@pytest.mark.parametrize("formulation", ["as_written", "fast"])
def test_the_papers_method_says_so_when_it_misses_the_limit(formulation):
    assert not baselines.paper(random_array(0, 4, 8), 0, 0, -40, formulation=formulation).safe


def test_the_rotation_search_is_exact():
    problem = Problem.of(fdbf.Request.checked(random_array(0, 9, 4), 30, 0, 0, 3))
    sweep = np.round(np.angle(problem.a) * 8 / (2 * np.pi) + np.linspace(0, 1, 3000)[:, None]).astype(int) % 8
    least = min(problem.loads(codes).max() for codes in sweep)
    assert problem.loads(quietest_rotation(problem, problem.a)).max() == pytest.approx(least)


def test_the_papers_benchmarks_rank_as_they_must(example):
    request = (example, 20, 40, -14)
    continuous, rounded = baselines.conjugate(*request, None), baselines.conjugate(*request, 3)
    digital, sequential = baselines.digital(*request), baselines.sequential(*request)
    assert continuous.gain_db == pytest.approx(10 * np.log10(36))
    assert continuous.gain_db > digital.gain_db > fdbf.solve(*request).bound_db
    assert np.abs(np.angle(rounded.excitation / continuous.excitation)).max() <= np.pi / 8
    assert np.abs(np.angle(sequential.excitation / digital.excitation)).max() <= np.pi / 16
    assert np.linalg.norm(digital.weights) <= 1
    assert [design.safe for design in (continuous, rounded, digital, sequential)] == [False, False, True, False]
