import numpy as np
import pytest

import fdbf
from tests.helpers import conjugate_peak_dbm, every_design, is_under, random_array


def test_one_decibel_buys_a_much_lower_limit(example):
    design = fdbf.lowest_limit(example, 20, 40, gain_loss_db=1)
    assert design.gain_db >= 10 * np.log10(36) - 1
    assert is_under(design, design.request.p_max_dbm)
    assert design.peak_si_dbm < -15.7


@pytest.mark.parametrize("error", [0, 0.003])
def test_the_lowest_limit_is_close_to_brute_force(error):
    array = random_array(5, 6, 3, coupling_error=error)
    gains, peaks = every_design(array, 0, 0, 3)
    lowest = peaks[gains >= 10 * np.log10(6) - 2].min()
    assert fdbf.lowest_limit(array, 0, 0, 2, 3).peak_si_dbm == pytest.approx(lowest, abs=0.1)


def test_a_loss_smaller_than_rounding_is_refused(example):
    with pytest.raises(fdbf.InputError, match="Rounding to 2 bits alone costs"):
        fdbf.lowest_limit(example, 20, 40, 0.01, 2)


def test_the_curve_keeps_its_order_rises_and_reports_impossible_limits(example):
    loose, impossible, tight, middle = fdbf.gain_curve(example, 20, 40, [-6, -40, -15, -12])
    assert isinstance(impossible, fdbf.NoSafeDesign)
    assert tight.gain_db < middle.gain_db < loose.gain_db


def test_useful_limits_follow_the_array_and_the_power(example):
    low, high = fdbf.useful_limits(example)
    assert low < conjugate_peak_dbm(example, 0, 0) < high
    assert fdbf.useful_limits(example.replace(H=example.H / 10), p_tx_dbm=20) == pytest.approx(
        (low - 30, high - 30), abs=0.5
    )
