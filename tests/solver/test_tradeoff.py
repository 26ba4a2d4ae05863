import numpy as np
import pytest

import fdbf
from tests.core.tables import DIRECTION, every_table_design, limit_for, table_array
from tests.helpers import conjugate_peak_dbm, element_tables, every_design, is_under, random_array


def test_one_decibel_buys_a_much_lower_limit(example):
    design = fdbf.lowest_limit(example, 20, 40, gain_loss_db=1)
    assert design.gain_db >= 10 * np.log10(36) - 1
    assert is_under(design, design.request.p_max_dbm)
    assert design.peak_si_dbm < -15.7


@pytest.mark.slow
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


@pytest.mark.slow
def test_useful_limits_follow_the_array_and_the_power(example):
    low, high = fdbf.useful_limits(example)
    assert low < conjugate_peak_dbm(example, 0, 0) < high
    assert fdbf.useful_limits(example.replace(H=example.H / 10), p_tx_dbm=20) == pytest.approx(
        (low - 30, high - 30), abs=0.5
    )


@pytest.mark.parametrize(("per_element", "errors"), [(False, "none"), (True, "coupling"), (False, "random")])
def test_the_lowest_limit_of_a_table_is_close_to_brute_force(per_element, errors):
    array = table_array(2, "chip", (4, 2, 5), per_element, errors)
    amplitudes, peaks = every_table_design(array)
    rims = np.sqrt(np.mean(np.abs(element_tables(array)) ** 2, axis=2)).max(axis=1)
    enough = rims.sum() / 2 * 10 ** (-3 / 20)
    design = fdbf.lowest_limit(array, *DIRECTION, 3)
    assert 10 ** (design.gain_db / 20) >= enough
    assert design.peak_si_dbm == pytest.approx(peaks[amplitudes >= enough].min(), abs=0.1)


@pytest.mark.parametrize("states", [None, fdbf.States.ideal(3, 2, 3)], ids=["phases", "gains"])
def test_the_lowest_limit_keeps_its_gain_when_the_first_port_is_dead(states):
    for seed in range(12):
        array = random_array(seed, 5, 3, calibration=[0, 1, 1, 1, 1], states=states)
        assert fdbf.lowest_limit(array, 0, 0, 2, 3, effort=0.05).gain_db >= 10 * np.log10(16 / 5) - 2


def test_a_loss_that_a_table_cannot_keep_to_is_refused():
    with pytest.raises(fdbf.InputError, match="the table's states alone costs"):
        fdbf.lowest_limit(table_array(0, "arc", (9, 1, 4)), *DIRECTION, 0.1)


@pytest.mark.parametrize("errors", ["none", "random"])
def test_the_curve_of_a_table_is_that_of_brute_force(errors):
    array = table_array(3, "chip", per_element=True, errors=errors)
    amplitudes, peaks = every_table_design(array)
    limits = [limit_for(peaks, share) for share in (0.9, 0.2, 0.5, -1)]
    *designs, impossible = fdbf.gain_curve(array, *DIRECTION, limits, effort=0.1)
    best = [20 * np.log10(amplitudes[peaks <= limit].max()) for limit in limits[:-1]]
    assert [design.gain_db for design in designs] == pytest.approx(best)
    assert impossible.proven


def test_useful_limits_follow_a_tables_strength_and_reach_lower_with_gain_control():
    array, attenuator = fdbf.synthetic.side_by_side(4, 4), fdbf.States.ideal(4, 16, 1)
    low, high = fdbf.useful_limits(array)
    gain_low, gain_high = fdbf.useful_limits(array.replace(states=attenuator))
    assert gain_low < low < high == gain_high
    weaker = fdbf.useful_limits(array.replace(states=attenuator.response / 10))
    assert weaker == pytest.approx((gain_low - 20, gain_high - 20), abs=0.5)
