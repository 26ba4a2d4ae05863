"""The hull of a table and its map of nearby states, against brute force."""

import numpy as np
import pytest
from hypothesis import given, settings

import fdbf
from fdbf.problem.alphabet import alphabet_of, cell_of, turned_to_zero
from fdbf.problem.outline import Outline
from tests.core.tables import DIRECTION, KINDS, TABLE_ARRAYS, every_table_design
from tests.helpers import complex_normal, element_tables


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("shape", [(1, 1, 2), (1, 6, 8), (5, 1, 3), (5, 4, 9)])
def test_the_support_is_that_of_the_furthest_state(kind, shape):
    generator = np.random.default_rng(0)
    tables = KINDS[kind](generator, shape).reshape(shape[0], -1).astype(complex)
    on_axes = np.outer([0, 1, 1j, -1j, complex(-1, 0.0), complex(-1, -0.0), 1 + 1j], np.ones(5))
    directions = np.vstack([complex_normal(generator, 200, 5), on_axes])
    expected = (directions.conj()[..., None] * tables).real.max(axis=-1)
    assert Outline.of(tables).support(directions) == pytest.approx(expected, abs=1e-12)


@pytest.mark.slow
@settings(max_examples=100)
@given(TABLE_ARRAYS)
def test_the_strongest_states_are_the_best_with_no_limit(array):
    array = array.replace(phase_error_deg=0, gain_error_db=0)
    states, a = array.states, array.steering(*DIRECTION)
    numbers = Outline.of(states.tables).strongest(a, states.phase_count if states.has_ideal_phases else 1)
    x = element_tables(array).reshape(a.size, -1)[np.arange(a.size), numbers]
    assert abs(np.vdot(a, x)) / np.sqrt(a.size) == pytest.approx(every_table_design(array)[0].max())


@pytest.mark.parametrize(
    "response",
    [
        KINDS["chip"](np.random.default_rng(0), (3, 4, 16)),
        KINDS["arc"](np.random.default_rng(0), (1, 20)),
        [1, 0.5j, 0],
        fdbf.States.ideal(5, 16, 1).response,
    ],
    ids=["per element", "arc", "three states", "attenuator"],
)
def test_the_map_lists_a_state_as_near_as_any_to_within_a_cell(response):
    alphabet = alphabet_of(fdbf.States(response))
    side, aims = alphabet.nearby.shape[1], 0.5 * complex_normal(np.random.default_rng(1), 400)
    cells = tuple(np.transpose([cell_of(aim.real, aim.imag, alphabet.reach, side) for aim in aims]))
    for points, nearby in zip(alphabet.points, alphabet.nearby, strict=True):
        distances = np.abs(aims[:, None] - points)
        misses = np.take_along_axis(distances, nearby[cells], 1).min(axis=1) - distances.min(axis=1)
        assert misses.max() < 2.5 * alphabet.reach / side
        assert np.mean(misses == 0) > 0.95


@pytest.mark.parametrize("value", [0.0, 1e15, -1e15, np.nan])
def test_every_point_has_a_cell_on_the_map(value):
    assert all(0 <= index < 64 for index in cell_of(value, -value, 1.1, 64))


def test_the_alphabet_has_a_rim_of_one_and_knows_whether_its_inside_is_in_reach():
    phases, gains = (alphabet_of(fdbf.States(3 * fdbf.States.ideal(5, steps).response)) for steps in (1, 32))
    assert (phases.has_depth, gains.has_depth) == (False, True)
    assert (phases.rims[0], phases.reach, phases.step) == pytest.approx((3, 1, 2 * np.pi / 32), rel=0.02)


def test_turning_a_design_keeps_its_gain_codes():
    assert turned_to_zero(np.array([5, 0, 7, 2]), 3).tolist() == [3, 1, 8, 0]
    assert turned_to_zero(np.array([5, 0, 7, 2]), 1).tolist() == [5, 0, 7, 2]
