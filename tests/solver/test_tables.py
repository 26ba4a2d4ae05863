"""Designs, bounds, proofs and refusals on small irregular tables, against brute force."""

import math

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import fdbf
from fdbf.problem.normalised import Problem
from fdbf.proof import prover
from fdbf.proof.prover import Progress, Prover
from fdbf.solver import stages
from fdbf.solver.solve import warm_up
from fdbf.verifier.verdicts import verify_found
from tests.core.tables import DIRECTION, TABLE_ARRAYS, every_table_design, limit_for, solved, table_array
from tests.helpers import is_under

SAFE_SHARES = st.integers(-2, 10).map(lambda tenths: tenths / 10)


def amplitude(gain_db):
    return 10 ** (gain_db / 20)


def assert_claims_hold(answer, amplitudes, peaks, limit):
    best, rounding = amplitudes[peaks <= limit].max(initial=-1), 1e-9 * amplitudes.max()
    if isinstance(answer, fdbf.NoSafeDesign):
        assert not answer.closest.safe
        assert not (answer.proven and best >= 0)
        return
    assert answer.safe
    assert is_under(answer, limit)
    assert amplitude(answer.gain_db) - rounding <= best <= amplitude(answer.bound_db) + rounding
    assert not answer.optimal or amplitude(answer.gain_db) >= best - rounding


@pytest.mark.slow
@settings(max_examples=60)
@given(TABLE_ARRAYS, SAFE_SHARES)
def test_a_proof_ends_with_the_optimum_or_with_none_possible(array, safe_share):
    amplitudes, peaks = every_table_design(array)
    answer = solved(array, limit := limit_for(peaks, safe_share), effort=0.01, prove=True)
    assert_claims_hold(answer, amplitudes, peaks, limit)
    assert answer.proven if isinstance(answer, fdbf.NoSafeDesign) else answer.optimal


@pytest.mark.slow
@settings(max_examples=60)
@given(TABLE_ARRAYS, SAFE_SHARES)
def test_the_relaxations_bound_holds_with_no_proof_to_cover_for_it(array, safe_share):
    amplitudes, peaks = every_table_design(array)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(stages, "_QUICK_PROOF_ELEMENTS", 0)
        answer = solved(array, limit := limit_for(peaks, safe_share), effort=0.01)
    assert_claims_hold(answer, amplitudes, peaks, limit)


@pytest.mark.slow
@settings(max_examples=60)
@given(TABLE_ARRAYS, SAFE_SHARES, st.booleans())
def test_the_prover_alone_agrees_with_brute_force(array, safe_share, in_small_pieces):
    """It gets no design to start from, so a subtree that it wrongly skipped would show."""
    amplitudes, peaks = every_table_design(array)
    request = fdbf.Request.checked(array, *DIRECTION, limit := limit_for(peaks, safe_share))
    problem, progress = Problem.of(request), Progress(np.zeros(array.tx_count, int), -1.0, math.inf)

    def accept(numbers):
        return verify_found(request, numbers.copy(), "solver", math.inf).safe

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(prover, "_WALK_WORK", 3000 if in_small_pieces else 6e7)
        Prover(problem, stages.relaxed(problem, math.inf).relaxation, accept).prove(progress, math.inf, 2)
    found = math.sqrt(problem.objective(progress.codes) / array.tx_count) if progress.objective >= 0 else -1
    assert progress.proved
    assert found == pytest.approx(amplitudes[peaks <= limit].max(initial=-1), abs=1e-9 * amplitudes.max())


@pytest.mark.slow
@given(TABLE_ARRAYS)
def test_a_limit_one_rounding_error_either_side_of_a_design_gives_no_false_proof(array):
    amplitudes, peaks = every_table_design(array)
    design = solved(array, limit_for(peaks, 0.4), effort=0.01, prove=True)
    on_it = solved(array, limit := max(design.peak_si_dbm, -120), effort=0.01, prove=True)
    assert amplitude(on_it.gain_db) == pytest.approx(amplitude(design.gain_db), abs=1e-9 * amplitudes.max())
    under = solved(array, np.nextafter(limit, -999), effort=0.01, prove=True)
    if isinstance(under, fdbf.NoSafeDesign):
        assert (under.proven, peaks.min()) == (True, pytest.approx(limit))
    else:
        assert under.peak_si_dbm < limit
        assert amplitude(under.gain_db) >= amplitudes[peaks < limit - 1e-6].max(initial=0) - 1e-9 * amplitudes.max()


def test_an_array_whose_only_live_element_has_no_response_is_refused():
    with pytest.raises(fdbf.InputError, match="nothing can be steered"):
        fdbf.PhasedArray(np.ones((1, 2)), np.eye(2), calibration=[0, 1], states=[[[1, -1]], [[0, 0]]])


def test_a_coupling_error_that_fills_the_limit_needs_no_walk_to_prove_it(monkeypatch):
    warm_up(False)
    monkeypatch.setattr(prover, "walk", lambda *arguments: pytest.fail("Every leaf would go to the verifier."))
    assert solved(fdbf.PhasedArray(np.zeros((1, 9)), np.eye(9, 2), coupling_error=0.1), 9.9, prove=True).proven


@pytest.mark.parametrize("errors", ["none", "phase and coupling"])
@pytest.mark.parametrize("limit", [-300, -120])
def test_absurd_limits_leave_only_the_design_that_emits_nothing(errors, limit):
    assert not solved(table_array(3, "zeros", (5, 3, 1), errors=errors), limit).excitation.any()


def test_gain_control_goes_far_under_what_phases_alone_can_meet(example):
    array = example.replace(states=fdbf.States.example())
    design, again = fdbf.solve(array, 20, 40, -28), fdbf.solve(array, 20, 40, -28)
    assert is_under(design, -28)
    assert 0 <= design.gap_db < 0.5
    assert design.state_numbers.tolist() == again.state_numbers.tolist()
    with pytest.raises(fdbf.NoSafeDesign):
        fdbf.solve(example, 20, 40, -28, bits=6, effort=0.1)


def test_the_last_state_of_the_largest_table_can_be_chosen():
    response = fdbf.States.ideal(8, 256, 0.1).response[::-1] * np.r_[np.ones(255), 1.2]
    array = table_array(2, "chip", (8, 1, 2)).replace(states=response)
    design = solved(array, solved(array, 99).peak_si_dbm - 3)
    assert is_under(design, design.request.p_max_dbm)
    assert design.state_numbers.max() == 65_535
    assert 0 <= design.gap_db < 0.3
