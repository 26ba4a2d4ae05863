import _thread
import math
import threading

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import fdbf
from benchmarks.common import best_known
from fdbf.problem.normalised import Problem
from fdbf.proof import prover
from fdbf.proof.prover import Progress, Prover
from fdbf.relaxation.semidefinite import relax
from tests.helpers import every_design, random_array

pytestmark = pytest.mark.slow

SIZES = st.sampled_from([(1, 11), (2, 7), (3, 5), (4, 4), (1, 2), (2, 1)])


@settings(max_examples=150)
@given(st.integers(0, 9999), SIZES, st.floats(-0.2, 0.6), st.booleans())
def test_the_prover_alone_agrees_with_brute_force(seed, size, safe_share, in_small_pieces):
    """It gets no design to start from, so a subtree that it wrongly skipped would show."""
    bits, tx_count = size
    array = random_array(seed, tx_count, 1 + seed % 30)
    gains, peaks = every_design(array, 30, 200, bits)
    limit = peaks.min() + safe_share - 1e-6 if safe_share < 0 else np.quantile(peaks, safe_share**3) + 1e-6
    request = fdbf.Request.checked(array, 30, 200, limit, bits)
    problem, progress = Problem.of(request), Progress(np.zeros(tx_count, int), -1.0, math.inf)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(prover, "_WALK_WORK", 3000 if in_small_pieces else 6e7)
        Prover(problem, relax(problem.G, problem.a), lambda codes: fdbf.verify(request, codes).safe).prove(
            progress, math.inf, 2
        )
    assert progress.proved
    if safe_share < 0:
        assert progress.objective < 0
    else:
        assert fdbf.verify(request, progress.codes).gain_db == pytest.approx(gains[peaks <= limit].max(), abs=1e-8)


@given(st.integers(0, 9999), SIZES)
def test_a_limit_one_rounding_error_either_side_of_a_design_gives_no_false_proof(seed, size):
    bits, tx_count = size
    array = random_array(seed, tx_count, 3)
    gains, peaks = every_design(array, 0, 0, bits)
    quietest = fdbf.solve(array, 0, 0, peaks.min() + 1e-9, bits, prove=True)
    assert fdbf.solve(array, 0, 0, quietest.peak_si_dbm, bits, prove=True).gain_db == pytest.approx(
        gains[peaks.argmin()]
    )
    with pytest.raises(fdbf.NoSafeDesign) as raised:
        fdbf.solve(array, 0, 0, np.nextafter(quietest.peak_si_dbm, -999), bits, prove=True)
    assert raised.value.proven


def test_proofs_agree_with_the_rows_that_the_table_proved(example):
    for row in (row for row in best_known() if row.proven):
        design = fdbf.solve(example, *row.request, prove=True)
        assert design.optimal
        assert design.bound_db == design.gain_db == pytest.approx(row.gain_db, abs=1e-4)


def test_an_unfinished_proof_claims_nothing_but_tightens_the_bound(example):
    request = (example, 0, 0, -16, 3)
    searched, unfinished = fdbf.solve(*request), fdbf.solve(*request, prove=True, time_limit_s=2)
    assert not unfinished.optimal
    assert searched.gain_db <= unfinished.gain_db < unfinished.bound_db < searched.bound_db


def test_a_time_limit_may_fall_before_a_sweep_has_counted_any_nodes():
    assert 0.2 < prover._next_depth(0.2, 0, 0.1, 500, 1.0, -1.0) < 1


def test_ctrl_c_stops_a_proof_and_keeps_the_best_design(example):
    fdbf.solve(example, 20, 40, -12)
    threads = threading.active_count()
    timer = threading.Timer(1.5, _thread.interrupt_main)
    timer.start()
    with pytest.raises(KeyboardInterrupt) as raised:
        fdbf.solve(example, 35, 100, -16, prove=True, time_limit_s=120)
    timer.join()
    assert raised.value.design.safe
    assert not raised.value.design.optimal
    assert threading.active_count() <= threads
