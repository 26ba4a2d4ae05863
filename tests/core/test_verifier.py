import dataclasses
import json
import pickle

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import fdbf
from fdbf.problem import Problem
from tests.helpers import far_field, random_array, si_dbm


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
