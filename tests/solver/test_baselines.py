import itertools

import numpy as np
import pytest
import scs

import fdbf
from fdbf import baselines
from fdbf.baselines.polygon import quietest_rotation
from fdbf.problem.normalised import Problem
from fdbf.relaxation.semidefinite import relax
from fdbf.verifier.builds import simulated_risk
from fdbf.verifier.verdicts import verify_weights
from tests.helpers import conjugate_peak_dbm, every_design, is_under, random_array


@pytest.mark.slow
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


@pytest.mark.parametrize("scale", [0.3, np.linspace(0.5, 3, 6)], ids=["shared", "for each element"])
@pytest.mark.parametrize("method", [baselines.conjugate, baselines.sequential, baselines.digital])
def test_a_tables_scale_acts_as_a_calibration_does(method, scale):
    response, plain = fdbf.States.example().response, random_array(0, 6, 3)
    scaled = plain.replace(states=np.multiply.outer(scale, response))
    calibrated = plain.replace(states=response, calibration=scale)
    limit = conjugate_peak_dbm(calibrated, 20, 40) - 12
    design, twin = method(scaled, 20, 40, limit), method(calibrated, 20, 40, limit)
    assert design.excitation == pytest.approx(twin.excitation * scale, abs=1e-3)
    assert design.eirp_dbm == pytest.approx(twin.eirp_dbm, abs=1e-3)


def test_rounding_takes_the_nearest_state_and_uses_gain_control(example):
    array, request = example.replace(states=fdbf.States.example()), (20, 40, -28)
    conjugate, target = baselines.conjugate(array, *request), example.steering(20, 40)
    assert np.abs(conjugate.excitation - target) == pytest.approx(np.abs(array.states.tables.T - target).min(axis=0))
    phases_only = array.replace(states=array.states.response[np.bincount(conjugate.gain_codes).argmax()])
    with_gain, without = (baselines.sequential(chip, *request) for chip in (array, phases_only))
    assert with_gain.peak_si_dbm < without.peak_si_dbm - 6
    digital = baselines.digital(phases_only, *request)
    assert np.abs(np.angle(without.excitation / digital.excitation)).max() < 0.2


@pytest.mark.parametrize("states", [fdbf.States.ideal(4, 2), fdbf.States([1, 1j, -0.9]), fdbf.States.ideal(12)])
def test_the_papers_method_refuses_a_table(states):
    with pytest.raises(fdbf.InputError, match="ideal phases"):
        baselines.paper(random_array(0, 4, 2, states=states), 0, 0, 0)


@pytest.mark.parametrize("errors", [{"phase_error_deg": 4, "gain_error_db": 0.4}, {"coupling_error": 0.004}])
def test_baselines_leave_room_for_stated_errors_and_the_bound_holds(errors):
    array = random_array(3, 4, 3, **errors)
    request = fdbf.Request.checked(array, 20, 40, 0, 3)
    designs = [fdbf.verify(request, (0, *rest)) for rest in itertools.product(range(8), repeat=3)]
    limit = np.quantile([design.peak_si_dbm for design in designs], 0.2)
    best_db = max(design.gain_db for design in designs if design.peak_si_dbm <= limit)
    paper = baselines.paper(array, 20, 40, limit, 3, formulation="fast")
    assert paper.bound_db >= best_db
    assert paper.si_dbm == pytest.approx(fdbf.verify(request, paper.codes).si_dbm)
    digital, forgetful = (baselines.digital(known, 20, 40, limit - 8) for known in (array, random_array(3, 4, 3)))
    assert 0 <= digital.margin_db < 0.05
    assert simulated_risk(digital, 50_000) <= array.risk
    assert digital.eirp_dbm > forgetful.eirp_dbm + verify_weights(digital.request, forgetful.excitation).margin_db


def make_scs_end_with(monkeypatch, statuses):
    """Replace the status of SCS's next runs. None leaves one as it is."""
    solve, statuses = scs.SCS.solve, iter(statuses)

    def altered(*arguments, **options):
        found = solve(*arguments, **options)
        found["info"]["status_val"] = next(statuses, None) or found["info"]["status_val"]
        return found

    monkeypatch.setattr(scs.SCS, "solve", altered)


@pytest.mark.parametrize("formulation", ["as_written", "fast"])
@pytest.mark.parametrize(
    ("statuses", "error"),
    [
        ([scs.SIGINT], KeyboardInterrupt),
        ([None, scs.SIGINT], KeyboardInterrupt),
        ([scs.FAILED], fdbf.FdbfError),
        ([None, scs.INDETERMINATE], fdbf.FdbfError),
        ([scs.UNBOUNDED], fdbf.FdbfError),
        ([scs.INFEASIBLE_INACCURATE] * 2, fdbf.FdbfError),
    ],
)
def test_no_failure_of_scs_passes_for_infeasibility(monkeypatch, formulation, statuses, error):
    array = random_array(2, 5, 3)
    limit = np.quantile(every_design(array, 20, 40, 2)[1], 0.3)
    make_scs_end_with(monkeypatch, statuses)
    with pytest.raises(error):
        baselines.paper(array, 20, 40, limit, 2, formulation=formulation)


def test_a_relaxation_that_scs_leaves_undecided_is_tried_again(monkeypatch):
    make_scs_end_with(monkeypatch, [scs.INFEASIBLE_INACCURATE])
    assert baselines.paper(random_array(2, 5, 3), 20, 40, 60, 2, formulation="fast").rank_one_ratio > 0.99
