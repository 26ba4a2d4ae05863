import pickle
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import fdbf
from benchmarks.common import best_known
from tests.helpers import conjugate_peak_dbm, every_design, is_under, random_array


@pytest.mark.slow
def test_every_best_known_design_is_nearly_matched_and_under_the_bound(example):
    shortfalls = []
    for row in best_known():
        design = fdbf.solve(example, *row.request)
        assert design.safe
        assert is_under(design, row.request[2])
        assert max(row.gain_db - 1e-4, design.gain_db) <= design.bound_db <= row.bound_db + 2e-3
        assert not (row.proven and design.gain_db > row.gain_db + 1e-4)
        shortfalls.append(row.gain_db - design.gain_db)
    assert np.maximum(shortfalls, 0).mean() <= 0.02
    assert max(shortfalls) <= 0.15


@given(st.integers(0, 9999), st.sampled_from([(1, 8), (2, 6), (3, 4), (5, 3), (8, 2)]), st.floats(0.001, 0.9))
def test_tiny_arrays_get_the_brute_force_optimum(seed, size, safe_share):
    bits, tx_count = size
    array = random_array(seed, tx_count, 1 + seed % 5)
    gains, peaks = every_design(array, 25, 110, bits)
    limit = np.quantile(peaks, safe_share) + 1e-9
    design = fdbf.solve(array, 25, 110, limit, bits)
    assert is_under(design, limit)
    assert design.gain_db == pytest.approx(gains[peaks <= limit].max(), abs=1e-8)


def test_an_impossible_limit_raises_with_the_closest_design(example):
    with pytest.raises(fdbf.NoSafeDesign, match="No safe design exists") as raised:
        fdbf.solve(example, 20, 40, -40)
    error = pickle.loads(pickle.dumps(raised.value))
    assert error.proven
    assert not error.closest.safe
    assert error.lowest_limit_dbm == error.closest.si_dbm.max() < -17


def test_codes_depend_on_neither_earlier_calls_nor_threads(example):
    requests = [(example, 30, phi, -15) for phi in range(0, 360, 90)]
    alone = [fdbf.solve(*request).codes.tolist() for request in requests]
    with ThreadPoolExecutor(4) as pool:
        together = [design.codes.tolist() for design in pool.map(lambda r: fdbf.solve(*r), requests[::-1])]
    assert together[::-1] == alone


def test_more_effort_is_never_worse_and_a_time_limit_still_gives_a_valid_bound(example):
    request = (example, 35, 100, -16, 3)
    default, harder = fdbf.solve(*request), fdbf.solve(*request, effort=2)
    hurried = fdbf.solve(example, 35, 100, -12, effort=1000, time_limit_s=1e-4)
    assert harder.gain_db >= default.gain_db
    assert hurried.bound_db >= fdbf.solve(example, 35, 100, -12).gain_db


@pytest.mark.parametrize(
    "change",
    [
        lambda H: 0 * H,
        lambda H: H * (np.arange(36) % 2)[:, None],
        lambda H: np.vstack([H, H, H[:5]]),
        lambda H: H * (np.arange(36) > 0),
        lambda H: H[5:6],
    ],
    ids=["zero matrix", "zero rows", "duplicate rows", "zero column", "one row"],
)
def test_degenerate_couplings_work(example, change):
    design = fdbf.solve(fdbf.PhasedArray(change(example.H), example.tx_positions), 20, 40, -13)
    assert is_under(design, -13)
    assert 15 < design.gain_db <= design.bound_db


def test_the_scale_of_the_coupling_does_not_matter(example):
    faint = fdbf.solve(example.replace(H=1e-9 * example.H), 20, 40, -12 - 180)
    assert faint.gain_db == pytest.approx(fdbf.solve(example, 20, 40, -12).gain_db)


def test_one_transmit_element_is_safe_or_provably_not():
    array = fdbf.PhasedArray([[0.01j]], [[0, 0]])
    assert fdbf.solve(array, 0, 0, -9.99).optimal
    with pytest.raises(fdbf.NoSafeDesign, match="exists"):
        fdbf.solve(array, 0, 0, -10.01)


@pytest.mark.parametrize("limit", [-300, -100])
def test_absurd_limits_end_cleanly(example, limit):
    with pytest.raises(fdbf.NoSafeDesign) as raised:
        fdbf.solve(example, 0, 0, limit, effort=0.1)
    assert np.isfinite(raised.value.lowest_limit_dbm)


def test_a_large_array_is_solved_on_its_hot_rows_and_verified_on_all():
    array = fdbf.synthetic.side_by_side(16, 8)
    limit = conjugate_peak_dbm(array, 20, 170) - 10
    design = fdbf.solve(array, 20, 170, limit, effort=0.1)
    assert is_under(design, limit)
    assert 0 <= design.gap_db < 0.3


def test_an_array_past_the_stated_size_is_refused():
    with pytest.raises(fdbf.InputError, match="at most 1024"):
        fdbf.solve(fdbf.PhasedArray(np.zeros((1, 1025)), np.zeros((1025, 2))), 0, 0, 0)


def test_real_hardware_gets_the_brute_force_optimum():
    array = random_array(3, 5, 3, calibration=[1, 0.8j, 0, -1.1, 0.9], coupling_error=0.004)
    array = array.replace(H=[array.H, array.H * np.exp(0.3j * np.arange(5))])
    gains, peaks = every_design(array, 10, 50, 3)
    limit = np.quantile(peaks, 0.1) + 1e-9
    design = fdbf.solve(array, 10, 50, limit, 3, prove=True)
    assert design.optimal
    assert design.gain_db == pytest.approx(gains[peaks <= limit].max())


def test_a_coupling_error_that_fills_the_limit_proves_it_impossible():
    with pytest.raises(fdbf.NoSafeDesign, match="exists"):
        fdbf.solve(fdbf.PhasedArray(np.zeros((1, 4)), np.eye(4, 2), coupling_error=0.1), 0, 0, 9.9)


def test_each_antenna_can_have_its_own_limit(example):
    limits = np.where(np.arange(36) == 17, -25, -8)
    design = fdbf.solve(example, 20, 40, limits)
    assert is_under(design, limits)
    assert design.peak_si_dbm > -15
