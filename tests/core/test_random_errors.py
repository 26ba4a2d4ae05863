"""The verifier's allowance for random errors, against builds simulated here."""

import numpy as np
import pytest
from scipy.stats import binom, ncx2

import fdbf
from fdbf.physics.leakage import NEPERS_PER_DB
from tests.core.tables import table_array
from tests.helpers import random_array, si_dbm

pytestmark = pytest.mark.slow

BUILDS = 40_000
RISK = 0.01


def excesses_db(design, limits):
    """How far the worst antenna of each built unit is over its limit."""
    array, normal = design.request.array, np.random.default_rng(0).standard_normal((2, BUILDS, design.codes.size))
    errors = np.exp(
        normal[0] * array.gain_error_db * np.log(10) / 20 + 1j * normal[1] * np.radians(array.phase_error_deg)
    )
    return (si_dbm(array, design.excitation * errors, design.request.p_tx_dbm) - limits).max(axis=1)


def assert_inside_the_risk(excesses, risk):
    assert np.count_nonzero(excesses > 0) <= binom.ppf(0.999, BUILDS, risk)


def in_a_line(row):
    return fdbf.PhasedArray([row], np.zeros((len(row), 2)))


ARRAYS = {
    "one element": in_a_line([0.1]),
    "null of two": in_a_line([0.1, -0.1]),
    "null of twelve": in_a_line(0.1 * np.exp(2j * np.pi * np.arange(12) / 12)),
    "near null on a line": in_a_line([0.1] * 7 + [-0.1] * 5),
    "one strong element": in_a_line([0.1, -0.05, -0.03j, -0.04]),
    "six antennas": random_array(0, 8, 6),
    "worn chip": table_array(1, "chip", (6, 2, 4), per_element=True, errors="coupling", is_worn=True),
}


@pytest.mark.parametrize("array", ARRAYS.values(), ids=ARRAYS)
@pytest.mark.parametrize(
    ("phase_error_deg", "gain_error_db", "most_slack_db"), [(2, 0.2, 0.5), (4, 0, 0.8), (0, 0.5, 0.8), (30, 3, 10)]
)
def test_builds_pass_the_verifiers_level_within_the_risk(array, phase_error_deg, gain_error_db, most_slack_db):
    array = array.replace(phase_error_deg=phase_error_deg, gain_error_db=gain_error_db, risk=RISK)
    design = fdbf.verify(fdbf.Request.checked(array, 0, 0, 0), [0] * array.tx_count, [0] * array.tx_count)
    excesses = excesses_db(design, design.si_dbm)
    assert_inside_the_risk(excesses, RISK)
    assert np.quantile(excesses, 1 - RISK) > -most_slack_db


@pytest.mark.parametrize("risk", [0.1, 1e-3, 1e-12])
@pytest.mark.parametrize("last", [-0.1, -0.0999, -0.09, 0.1])
def test_small_equal_errors_give_the_rice_distribution_down_to_the_least_risk(risk, last):
    error, row = 1e-3, np.array([0.1, 0.1j, -0.1j, last])
    array = in_a_line(row).replace(phase_error_deg=np.degrees(error), gain_error_db=error / NEPERS_PER_DB, risk=risk)
    level = 2 * 10 ** (fdbf.verify(fdbf.Request.checked(array, 0, 0, 0, p_tx_dbm=0), [0] * 4).peak_si_dbm / 20)
    spread = error * np.linalg.norm(row)
    assert 0.8 * risk < ncx2.sf((level / spread) ** 2, 2, (abs(row.sum()) / spread) ** 2) <= risk


@pytest.mark.parametrize(
    ("states", "limit"), [(None, -12), (fdbf.States.ideal(5, 16, 1), -20)], ids=["phases", "gains"]
)
def test_the_solvers_design_is_inside_the_risk_where_a_nominal_one_is_not(example, states, limit):
    nominal = example.replace(states=states)
    array = nominal.replace(phase_error_deg=2, gain_error_db=0.2, risk=RISK)
    design, hopeful = fdbf.solve(array, 20, 40, limit), fdbf.solve(nominal, 20, 40, limit)
    assert_inside_the_risk(excesses := excesses_db(design, limit), RISK)
    assert np.quantile(excesses, 1 - RISK) > -1
    assert design.gain_db <= min(design.bound_db, hopeful.bound_db)
    assert not fdbf.verify(design.request, hopeful.codes, hopeful.gain_codes).safe


@pytest.mark.parametrize(
    "option",
    [{"phase_error_deg": -1}, {"phase_error_deg": 31}, {"gain_error_db": np.nan}, {"risk": 0}, {"risk": 1}],
    ids=str,
)
def test_errors_and_risks_out_of_range_are_refused(option):
    with pytest.raises(fdbf.InputError, match=next(iter(option))):
        random_array(0, 3, 2, **option)
