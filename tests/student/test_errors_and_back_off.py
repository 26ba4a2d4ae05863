from dataclasses import replace

import numpy as np
import pytest

import fdbf
from fdbf.evaluation import fresh_requests
from fdbf.verifier.builds import simulated_risk
from tests.helpers import is_under

ERRORS = {"phase_error_deg": 2.0, "gain_error_db": 0.2, "risk": 0.01, "coupling_error": 1e-4}
ONE_STEP = np.concatenate([np.zeros((1, 36), int), np.eye(36, dtype=int), -np.eye(36, dtype=int)])


@pytest.fixture(scope="module")
def reloaded(tmp_path_factory):
    """The shipped network on an array with stated errors, after a trip through its file."""
    student, path = fdbf.Beamformer.example().student, tmp_path_factory.mktemp("model") / "m.fdbf"
    replace(student, array=student.array.replace(**ERRORS)).save(path)
    return fdbf.Beamformer.load(path)


def test_errors_survive_the_model_file_and_a_new_coupling(reloaded, example):
    for array in (reloaded.array, reloaded.with_coupling(example.H * 1.01).array):
        assert all(np.all(getattr(array, name) == value) for name, value in ERRORS.items())
    with pytest.warns(fdbf.InputWarning, match="states no phase_error_deg or gain_error_db"):
        reloaded.with_coupling(example.replace(coupling_error=1e-4))


def test_answers_keep_the_risk_and_claim_no_more_than_is_true(reloaded, example):
    theta, phi, _ = fresh_requests(reloaded, 8, 0)
    strongest = [fdbf.solve(example, *direction, 50) for direction in zip(theta, phi, strict=True)]
    # The strongest codes meet the first of these limits only if the errors are forgotten.
    for above_db, is_reached in ((0.2, False), (6, True)):
        limits = [design.peak_si_dbm + above_db for design in strongest]
        for design, unlimited in zip(reloaded.design_many(theta, phi, limits), strongest, strict=True):
            assert simulated_risk(design, 10_000) <= ERRORS["risk"]
            assert design.gain_db > unlimited.gain_db - 0.01 or not is_reached
            rivals = [fdbf.verify(design.request, codes % 16) for codes in unlimited.codes + ONE_STEP]
            assert all(rival.gain_db <= design.bound_db + 1e-9 for rival in rivals if rival.safe)
            proposal = reloaded.propose(design.request)
            assert proposal.bound_db >= design.gain_db - 1e-9
            assert proposal.safe or not proposal.optimal


@pytest.mark.slow
@pytest.mark.parametrize("limit", [-18, -40])
def test_back_off_always_answers_and_calls_the_solver_only_if_it_may(limit):
    beamformer = fdbf.Beamformer.example()
    solved, (bounded,) = (
        beamformer.design(20, 40, limit, back_off=True),
        beamformer.design_many(20, 40, limit, back_off=True, fallback=False),
    )
    assert is_under(solved, limit)
    assert is_under(bounded, limit)
    assert solved.request.p_tx_dbm < 30
    assert solved.eirp_dbm >= bounded.eirp_dbm
    assert bounded.bound_db >= bounded.gain_db
    assert solved.source == "solver" != bounded.source
