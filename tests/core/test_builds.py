import tracemalloc

import numpy as np
import pytest
from scipy.stats import norm

import fdbf
from fdbf.verifier import builds
from tests.helpers import random_array, si_dbm


def judged(array, p_max_dbm, codes, p_tx_dbm=30):
    return fdbf.verify(fdbf.Request.checked(array, 0, 0, p_max_dbm, p_tx_dbm=p_tx_dbm), codes)


def test_one_element_is_over_as_often_as_its_gain_error_says():
    array = fdbf.PhasedArray([[0.1]], [[0, 0]], gain_error_db=0.5, phase_error_deg=10)
    assert fdbf.simulated_risk(judged(array, 11, [3]), builds=200_000) == pytest.approx(norm.sf(2), rel=0.05)


def test_a_null_of_two_elements_fills_as_their_phase_errors_say():
    array = fdbf.PhasedArray([[0.1, 0.1]], [[0, 0], [0.5, 0]], phase_error_deg=3)
    limit = 20 + 10 * np.log10((0.2 * np.sin(np.radians(3 * np.sqrt(2) * 1.5) / 2)) ** 2 / 2)
    assert fdbf.simulated_risk(judged(array, limit, [0, 8], 20)) == pytest.approx(2 * norm.sf(1.5), rel=0.03)


def test_every_matrix_the_calibration_and_the_coupling_error_count():
    base = random_array(1, 5, 3, coupling_error=[0.002, 0, 0.004], calibration=[1, 0.5j, 0, 1.2, -1])
    array = base.replace(H=[base.H, random_array(2, 5, 3).H], phase_error_deg=8, gain_error_db=1)
    x, generator = np.exp(2j * np.pi * np.arange(5) / 16), np.random.default_rng(9)
    limits = si_dbm(array, x) + np.array([1, 2, 1.5])
    errors = 10 ** (generator.normal(0, 1, (10**5, 5)) / 20) * np.exp(1j * generator.normal(0, 0.13963, (10**5, 5)))
    expected = np.any(si_dbm(array, x * errors) > limits, axis=1).mean()
    assert 0.05 < expected < 0.9
    assert fdbf.simulated_risk(judged(array, limits, range(5))) == pytest.approx(expected, abs=0.01)


def test_the_share_depends_on_the_seed_and_not_on_chunks_or_other_beams(monkeypatch):
    array = random_array(0, 4, 2, phase_error_deg=10)
    designs = [judged(array, si_dbm(array, 1j ** np.array(k)) + 0.1, 4 * np.array(k)) for k in ([0] * 4, [0, 1, 2, 3])]
    alone = [fdbf.simulated_risk(design, builds=5001, seed=4) for design in designs]
    assert fdbf.simulated_risk(designs[0], builds=5001, seed=5) != alone[0]
    monkeypatch.setattr(builds, "_CHUNK_VALUES", 400)
    together = builds.simulated_risks(designs, 5001, 4)
    assert together.each_beam.tolist() == alone
    assert max(alone) < together.any_beam <= sum(alone)


def test_a_million_builds_need_little_memory():
    design = judged(random_array(0, 8, 8, gain_error_db=0.2), 30, [0] * 8)
    tracemalloc.start()
    share, (_, peak) = fdbf.simulated_risk(design, builds=10**6), tracemalloc.get_traced_memory()
    tracemalloc.stop()
    assert (share, peak < 30e6) == (0, True)


def test_without_errors_every_unit_is_the_design():
    array = random_array(0, 4, 2)
    peak = judged(array, 0, [0] * 4).peak_si_dbm
    assert [fdbf.simulated_risk(judged(array, peak - below, [0] * 4)) for below in (0, 1e-9)] == [0, 1]


@pytest.mark.parametrize("options", [{"builds": 0}, {"builds": 2.5}, {"seed": -1}])
def test_bad_counts_are_refused(options):
    with pytest.raises(fdbf.InputError, match=next(iter(options))):
        fdbf.simulated_risk(judged(random_array(0, 4, 2), 0, [0] * 4), **options)
