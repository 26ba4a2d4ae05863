import dataclasses
import json
import pickle

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import fdbf
from fdbf.problem.normalised import Problem
from fdbf.states import phasors
from tests.core.tables import TABLE_ARRAYS, table_array
from tests.helpers import complex_normal, element_tables, far_field, is_under, random_array, responses, si_dbm


@given(st.integers(0, 999), st.integers(1, 8), st.floats(-90, 90), st.floats(-400, 400), st.floats(0, 40))
def test_gain_and_si_match_independent_formulas(seed, bits, theta, phi, p_tx):
    generator = np.random.default_rng(seed)
    calibration = generator.uniform(0.5, 1, 5) * np.exp(1j * generator.uniform(-3, 3, 5))
    array = random_array(seed, 5, 3, calibration=calibration, coupling_error=[0, 0.001, 0.01])
    array = array.replace(H=[array.H, array.H[::-1]])
    codes = generator.integers(0, 2**bits, 5)
    design = fdbf.verify(fdbf.Request.checked(array, theta, phi, 0, bits, p_tx), codes)
    x = np.exp(2j * np.pi * codes / 2**bits)
    assert 10 ** (design.gain_db / 10) == pytest.approx(abs(far_field(array, theta, phi, x)) ** 2 / 5, abs=1e-5)
    assert design.si_dbm == pytest.approx(si_dbm(array, x, p_tx))
    assert design.weights == pytest.approx(np.sqrt(10 ** (p_tx / 10) / 1000 / 5) * x)
    assert design.safe == (design.si_dbm.max() <= 0) == (Problem.of(design.request).loads(codes).max() <= 1)


def test_the_beam_points_where_it_was_asked_to_and_not_at_the_mirror_image(example):
    design = fdbf.solve(example, 25, 70, 0)
    assert abs(far_field(example, 25, 70, design.weights)) ** 2 > 35
    assert abs(far_field(example, 25, 250, design.weights)) ** 2 < 4


def test_there_is_no_tolerance_in_the_unsafe_direction(example):
    codes = np.arange(36) % 16
    peak = fdbf.verify(fdbf.Request.checked(example, 0, 0, 0), codes).peak_si_dbm
    for turn in range(16):
        assert fdbf.verify(fdbf.Request.checked(example, 0, 0, peak), (codes + turn) % 16).safe
        assert not fdbf.verify(fdbf.Request.checked(example, 0, 0, np.nextafter(peak, -99)), (codes + turn) % 16).safe


def test_the_stated_error_is_the_exact_worst_case():
    array = random_array(1, 6, 2, coupling_error=0.01)
    design = fdbf.verify(fdbf.Request.checked(array, 0, 0, 0), np.arange(6))
    f = design.weights
    worst_H = array.H + 0.01 * np.outer(np.exp(1j * np.angle(array.H @ f)), f.conj()) / np.linalg.norm(f)
    assert design.si_dbm == pytest.approx(20 * np.log10(np.abs(worst_H @ f)) + 30)


def test_weights_off_the_grid_are_measured_as_given():
    array, excitation = random_array(2, 4, 3), np.array([1, 0.5j, -0.3, 0.1 + 0.2j])
    design = fdbf.verify_weights(fdbf.Request.checked(array, 10, 20, 0), excitation)
    assert design.si_dbm == pytest.approx(si_dbm(array, excitation))
    assert design.codes.size == 0
    assert design.phases_deg[:3] == pytest.approx([0, 90, 180])


def test_a_design_is_immutable_and_survives_pickling_and_strict_json(example):
    design = fdbf.verify(fdbf.Request.checked(example.replace(H=0 * example.H), 0, 0, 0), np.zeros(36))
    with pytest.raises(dataclasses.FrozenInstanceError):
        design.safe = False
    for values in (design.codes, design.si_dbm, example.H):
        with pytest.raises(ValueError, match="read-only"):
            values[0] = 1
    assert pickle.loads(pickle.dumps(design)).to_dict() == json.loads(json.dumps(design.to_dict(), allow_nan=False))


@pytest.mark.parametrize(
    ("codes", "cause"),
    [([0, 1], "shape"), ([0, 1, 16], "between 0 and 15"), ([0, 0.5, 1], "whole"), ([0, np.nan, 1], "NaN")],
)
def test_bad_codes_are_refused(codes, cause):
    with pytest.raises(fdbf.InputError, match=cause):
        fdbf.verify(fdbf.Request.checked(random_array(0, 3, 2), 0, 0, 0), codes)


@given(TABLE_ARRAYS, st.integers(0, 999), st.floats(0, 40))
def test_a_table_is_measured_as_independent_formulas_say(array, seed, p_tx):
    array, generator = array.replace(phase_error_deg=0, gain_error_db=0), np.random.default_rng(seed)
    tables, count = element_tables(array), array.tx_count
    gain_codes, codes = (generator.integers(0, size, count) for size in tables.shape[1:])
    x = tables[np.arange(count), gain_codes, codes]
    expected = np.maximum(si_dbm(array, x, p_tx), -200)
    limits = expected + generator.uniform(-0.3, 1, array.rx_count)
    design = fdbf.verify(fdbf.Request.checked(array, 30, 70, limits, p_tx_dbm=p_tx), codes, gain_codes)
    radiated = abs(far_field(array, 30, 70, x)) / np.sqrt(count)
    assert 10 ** ((design.eirp_dbm - p_tx) / 20) == pytest.approx(radiated, abs=1e-5 * np.abs(tables).max())
    assert np.maximum(design.si_dbm, -200) == pytest.approx(expected)
    assert design.safe == is_under(design, limits)
    assert (design.codes.tolist(), design.gain_codes.tolist()) == (codes.tolist(), gain_codes.tolist())
    assert design.excitation.tolist() == x.tolist()
    assert np.abs(x) * np.exp(1j * np.radians(design.phases_deg)) == pytest.approx(x)


@given(TABLE_ARRAYS, st.integers(0, 999))
def test_the_normalised_problem_agrees_with_the_verifier(array, seed):
    generator = np.random.default_rng(seed)
    numbers = generator.integers(0, array.states.tables.shape[1], array.tx_count)
    request = fdbf.Request.checked(array, 30, 70, generator.uniform(0, 20, array.rx_count))
    design, problem = fdbf.verify(request, *np.divmod(numbers, request.phase_count)[::-1]), Problem.of(request)
    loads = problem.loads(numbers).reshape(-1, array.rx_count).max(axis=0)
    assert loads == pytest.approx(10 ** ((design.si_dbm - request.p_max_dbm) / 10), rel=1e-3)
    assert problem.objective(numbers) / array.tx_count == pytest.approx(10 ** (design.gain_db / 10))


@pytest.mark.parametrize(
    "silence", [{"calibration": [0, 1, 1, 1]}, {"states": np.outer([0, 1, 1, 1], phasors(16))[:, None]}]
)
def test_the_code_of_a_silent_element_changes_no_bit_of_the_verdict(silence):
    request = fdbf.Request.checked(random_array(0, 4, 8, **silence), 0, 0, 0)
    assert len({fdbf.verify(request, [code, 3, 8, 13]).si_dbm.tobytes() for code in range(16)}) == 1


def test_patterns_weight_each_elements_state():
    field = complex_normal(np.random.default_rng(0), 4, 2, 2)
    array = table_array(0, "chip", per_element=True, is_worn=True)
    array = array.replace(patterns=fdbf.ElementPatterns([10, 50], [0, 90], field))
    design = fdbf.verify(fdbf.Request.checked(array, 50, 90, 0), [0, 2, 1, 1], [1, 0, 1, 0])
    radiated = field[:, 1, 1] @ (array.calibration * responses(design))
    assert design.gain_db == pytest.approx(10 * np.log10(abs(radiated) ** 2 / 4))


@pytest.mark.parametrize(
    ("codes", "gain_codes", "cause"),
    [
        ([0, 1, 2, 0], None, "gain_codes are needed"),
        ([0, 1, 3, 0], [0] * 4, "between 0 and 2"),
        ([0] * 4, [0, 2, 0, 0], "gain_codes must lie between 0 and 1"),
        ([0] * 4, [0, -1, 0, 0], "gain_codes must lie"),
        ([0] * 4, [0] * 3, "gain_codes has shape"),
    ],
)
def test_codes_outside_the_table_are_refused(codes, gain_codes, cause):
    with pytest.raises(fdbf.InputError, match=cause):
        fdbf.verify(fdbf.Request.checked(table_array(0, "chip"), 0, 0, 0), codes, gain_codes)
