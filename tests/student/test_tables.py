import itertools
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

import fdbf
from fdbf.evaluation import evaluate, fresh_requests
from fdbf.problem.alphabet import alphabet_of
from fdbf.search.dense import phases_of
from fdbf.search.rim import ANGLE_STEP, reach_by_rotation, rim_of
from fdbf.student.beamformer import EXAMPLE_MODEL_FILES
from fdbf.student.model_file import Envelope, Student
from fdbf.verifier.builds import over_limit
from tests.student.test_beamformer import ruined

VERSION_2 = Path(__file__).parents[1] / "data" / "version_2"


@pytest.fixture(scope="module")
def modulator():
    return fdbf.Beamformer.example("modulator")


def irregular(generator, shape):
    return generator.uniform(0.1, 1.5, shape) * np.exp(2j * np.pi * generator.random(shape))


@pytest.mark.slow
def test_the_shipped_modulator_model_is_close_to_its_teacher(modulator, example):
    figures = evaluate(modulator, 60).summary()[-1]
    assert modulator.array.fingerprint == example.replace(states=fdbf.States.example()).fingerprint
    assert EXAMPLE_MODEL_FILES["modulator"].stat().st_size < 2e6
    assert figures["over_limit"] == figures["no_safe_design"] == figures["fallback_share"] == 0
    assert figures["mean_gain_lost_db"] <= 0.04
    assert modulator.design(20, 40, -28).gain_codes.max() > 5


def test_one_call_gives_what_the_separate_steps_do(modulator):
    requests = fresh_requests(modulator, 40, 3)
    for batched, request in zip(modulator.design_many(*requests), zip(*requests, strict=True), strict=True):
        design, checked = modulator.design(*request), fdbf.Request.checked(modulator.array, *request)
        verified = fdbf.verify(checked, design.codes, design.gain_codes)
        assert design.to_dict() == batched.to_dict() == modulator.propose(checked).to_dict()
        assert (design.gain_db, design.si_dbm.tolist()) == (verified.gain_db, verified.si_dbm.tolist())
        arrays = (design.codes, design.gain_codes, design.si_dbm, design.excitation, design.request.p_max_dbm)
        assert not any(values.flags.writeable for values in arrays)


@pytest.mark.parametrize("request_", [(np.nan, 0, -9), (0, np.inf, -9), (181, 0, -9), (0, 0, 1e9), (True, 0, -9)])
def test_bad_numbers_do_not_reach_the_kernel(modulator, request_):
    with pytest.raises(fdbf.InputError):
        modulator.design(*request_)


def test_a_remeasured_table_is_what_designs_are_held_to(modulator):
    generator, table = np.random.default_rng(0), modulator.array.states.response
    each = 0.7 * table * np.exp(0.03 * generator.standard_normal((36, 32, 64, 2)) @ [1, 1j])
    for states in (fdbf.States(table * np.exp(0.05j * np.sin(np.arange(64) / 5))), fdbf.States(each)):
        drifted = modulator.with_coupling(states)
        designs = drifted.design_many(25, np.arange(0, 360, 20), -20, fallback=False)
        assert designs[0].request.states is states
        assert not over_limit(designs).any()
        assert designs[0].gain_db > fdbf.solve(drifted.array, 25, 0, -20).gain_db - 0.15
    with pytest.raises(fdbf.InputError, match="16 phase codes"):
        modulator.with_coupling(states=fdbf.States.ideal(4, 8))
    with pytest.raises(fdbf.InputError, match="has none"):
        modulator.with_coupling(fdbf.PhasedArray.example())


def test_the_student_leaves_room_for_random_errors_by_itself(modulator):
    for model in (modulator, fdbf.Beamformer.example()):
        built = model.with_coupling(model.array.replace(phase_error_deg=1, gain_error_db=0.1))
        designs = built.design_many(25, np.arange(0, 360, 30), -11, fallback=False)
        assert all(isinstance(design, fdbf.Design) for design in designs)
        assert not over_limit(designs).any()


@pytest.mark.parametrize("spoil", [np.zeros_like, lambda w: np.full_like(w, 1e30)], ids=["zero", "overflowing"])
def test_a_ruined_network_is_safe_on_a_table_too(modulator, spoil):
    design = ruined(modulator, spoil).design(30, 100, -24)
    assert not over_limit([design]).any()
    assert design.bound_db >= modulator.design(30, 100, -24).gain_db


@pytest.mark.parametrize("seed", range(12))
def test_any_networks_bound_holds_against_brute_force(seed):
    generator = np.random.default_rng(seed)
    states = fdbf.States(irregular(generator, (3, 2, 3) if seed % 2 else (2, 3)))
    array = fdbf.PhasedArray(0.03 * irregular(generator, (2, 3)), generator.random((3, 2)), states=states)
    shapes = {"entry": (10, 8), "hidden": (0, 9, 8), "summary": (9, 16), "heads": (1, 9, 16)}
    layers = {name: 0.15 * generator.standard_normal(shape) for name, shape in shapes.items()}
    beamformer = fdbf.Beamformer(Student.checked(layers, array, Envelope.checked(array, None, 30, 40, (-9, 0)), {}))
    request = fdbf.Request.checked(array, 20, 70, -5)
    numbers = np.array(list(itertools.product(range(6), repeat=3)))
    gains_db = [d.gain_db for d in (fdbf.verify(request, n % 3, n // 3) for n in numbers) if d.safe]
    proposal = beamformer.propose(request)
    assert max(gains_db) <= proposal.bound_db
    assert not proposal.optimal


@pytest.mark.slow
def test_the_rim_bounds_the_reach_at_every_rotation_and_closely():
    generator = np.random.default_rng(0)
    alphabet, forces = alphabet_of(fdbf.States(irregular(generator, (5, 4, 9)))), irregular(generator, 5)
    assert phases_of(forces) == pytest.approx(np.angle(forces), abs=2e-6)
    sums = reach_by_rotation(rim_of(alphabet), np.angle(forces), np.abs(forces))
    for offset in (-0.5, 0, 0.5):
        turned = forces * np.exp(1j * ANGLE_STEP * (np.arange(sums.size) + offset))[:, None]
        reached = (turned.conj()[..., None] * alphabet.points).real.max(axis=2).sum(axis=1)
        assert np.all((reached <= sums) & (sums < 1.04 * reached))


def test_a_version_2_model_still_opens(tmp_path):
    stored = fdbf.Beamformer.load(VERSION_2 / "model.fdbf")
    assert (stored.array.states.gain_count > 1, stored.student.network.pressures.size > 0) == (True, True)
    assert not over_limit([stored.design(10, 0, 2)]).any()
    replace(stored.student).save(tmp_path / "again.fdbf")
    again = fdbf.Beamformer.load(tmp_path / "again.fdbf")
    assert again.design(10, 0, 2).to_dict() == stored.design(10, 0, 2).to_dict()
