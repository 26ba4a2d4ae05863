import numpy as np
import pytest
from hypothesis import assume, given, settings
from hypothesis import strategies as st

import fdbf
from tests.core.tables import DIRECTION, TABLE_ARRAYS, every_table_design, solved
from tests.helpers import every_design, is_under, random_array

pytestmark = pytest.mark.slow

# Powers are rounded down to 0.0001 dB, and a proof passes over two such steps.
TOLERANCE_DB = 3.001e-4


def assert_radiates_the_most(design, gains_db, peaks, limit, ceiling):
    most = (gains_db + np.minimum(30 + limit - peaks, ceiling)).max()
    assert design.safe
    assert is_under(design, limit)
    assert design.request.p_tx_dbm <= ceiling
    assert design.optimal
    assert most - TOLERANCE_DB <= design.eirp_dbm <= most + 1e-9


@settings(max_examples=15)
@given(TABLE_ARRAYS, st.integers(-30, 3))
def test_back_off_finds_the_best_codes_and_power_for_a_table(array, offset_db):
    amplitudes, peaks = every_table_design(array)
    limit = max(peaks[amplitudes.argmax()], -100) + offset_db - 7.5
    design = solved(array, limit, p_tx_dbm=23, effort=0.01, prove=True, back_off=True)
    assert_radiates_the_most(design, 20 * np.log10(amplitudes + 1e-300), peaks, limit, 23)


@settings(max_examples=15)
@given(st.integers(0, 999), st.sampled_from([(1, 9), (2, 6), (3, 4)]), st.integers(-30, 10), st.booleans())
def test_back_off_finds_the_best_codes_and_power_for_ideal_phases(seed, size, limit, prove):
    array = random_array(seed, size[1], 1 + seed % 4, coupling_error=0.002 * (seed % 3))
    design = solved(array, limit, bits=size[0], effort=0.01, prove=prove, back_off=True)
    assert_radiates_the_most(design, *every_design(array, *DIRECTION, size[0]), limit, 30)


def test_a_limit_one_rounding_error_under_the_strongest_design_still_has_an_answer():
    array = random_array(0, 4, 2)
    strongest = solved(array, 99)
    design = solved(array, np.nextafter(strongest.peak_si_dbm, -99), back_off=True)
    assert design.eirp_dbm == pytest.approx(strongest.eirp_dbm, abs=TOLERANCE_DB)


def test_backing_off_radiates_more_at_a_tight_limit_and_is_not_called_optimal_unproved(example):
    full, backed_off = (fdbf.solve(example, 20, 40, -18, effort=0.3, back_off=choice) for choice in (False, True))
    assert is_under(backed_off, -18)
    assert backed_off.eirp_dbm > full.eirp_dbm + 1
    assert backed_off.gain_db <= backed_off.bound_db
    assert not backed_off.optimal


def test_a_loose_limit_keeps_the_full_power(example):
    design = fdbf.solve(example, 20, 40, 10, p_tx_dbm=27.123456, back_off=True)
    assert (design.request.p_tx_dbm, design.optimal) == (27.123456, True)


@pytest.mark.parametrize("options", [{"effort": 0.05}, {"time_limit_s": 1e-6}])
def test_there_is_an_answer_far_under_any_limit_that_full_power_can_meet(example, options):
    design = fdbf.solve(example, 20, 40, -90, back_off=True, **options)
    assert is_under(design, -90)
    assert design.margin_db < TOLERANCE_DB


@settings(max_examples=25)
@given(TABLE_ARRAYS, st.floats(0.001, 30))
def test_the_power_that_a_refusal_names_works(array, shortfall_db):
    assume((quietest := every_table_design(array)[1].min()) > -100)
    refusal = solved(array, limit := quietest - shortfall_db, effort=0.01)
    power, closest = refusal.safe_p_tx_dbm, refusal.closest
    assert f"{power:.2f} dBm" in str(refusal)
    assert solved(array, limit, p_tx_dbm=power, effort=0.01).safe
    for step, is_safe in ((0, True), (0.011, False)):
        request = fdbf.Request.checked(array, *DIRECTION, limit, p_tx_dbm=power + step)
        assert fdbf.verify(request, closest.codes, closest.gain_codes).safe == is_safe
