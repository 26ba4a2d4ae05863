import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pytest

import fdbf
from fdbf.evaluation import evaluate, fresh_requests
from fdbf.student import tiers
from fdbf.student.beamformer import EXAMPLE_MODEL_FILE
from fdbf.student.model_file import Student
from fdbf.support.storage import read_archive, write_archive
from tests.helpers import is_under


@pytest.fixture
def beamformer():
    return fdbf.Beamformer.example()


def ruined(beamformer, spoil):
    student = beamformer.student
    layers = {name: spoil(values) for name, values in student.network._asdict().items()}
    return fdbf.Beamformer(Student.checked(layers, student.array, student.envelope, {}))


@pytest.mark.slow
def test_the_shipped_model_is_close_to_its_teacher(beamformer, example):
    figures = evaluate(beamformer, 200).summary()[-1]
    assert beamformer.array.fingerprint == example.fingerprint
    assert EXAMPLE_MODEL_FILE.stat().st_size < 2e6
    assert figures["over_limit"] == figures["no_safe_design"] == 0
    assert figures["fallback_share"] <= 0.01
    assert figures["mean_gain_lost_db"] <= 0.03


def test_every_answer_is_under_the_limit_counted_and_the_same_in_a_batch(beamformer):
    requests = fresh_requests(beamformer, 1000, 1)
    designs = beamformer.design_many(*requests)
    assert all(is_under(design, limit) for design, limit in zip(designs, requests[2], strict=True))
    assert sum(beamformer.counts.values()) == 1000
    assert beamformer.counts["student"] == sum(design.source == "student" for design in designs) > 100
    with ThreadPoolExecutor(4) as pool:
        singles = list(pool.map(beamformer.design, *requests))
    assert [design.codes.tolist() for design in singles] == [design.codes.tolist() for design in designs]
    assert sum(beamformer.counts.values()) == 2000


@pytest.mark.slow
def test_the_students_bound_is_never_under_what_the_solver_reaches(beamformer):
    for request in zip(*fresh_requests(beamformer, 60, 2), strict=True):
        design, solved = beamformer.design(*request), fdbf.solve(beamformer.array, *request)
        assert solved.gain_db <= design.bound_db + 1e-9 < solved.bound_db + 0.3
        assert not design.optimal or design.gain_db == pytest.approx(solved.gain_db)


@pytest.mark.slow
@pytest.mark.parametrize(
    "spoil",
    [np.zeros_like, lambda w: np.random.default_rng(0).standard_normal(w.shape), lambda w: np.full_like(w, 1e30)],
    ids=["zero", "random", "overflowing"],
)
def test_a_ruined_network_still_gives_only_safe_designs_and_valid_bounds(beamformer, spoil):
    broken = ruined(beamformer, spoil)
    for phi in range(0, 360, 45):
        design = broken.design(30, phi, -16)
        assert is_under(design, -16)
        assert design.bound_db >= beamformer.design(30, phi, -16).gain_db


def test_with_repair_out_of_action_too_the_solver_answers_or_an_error_is_raised(beamformer, monkeypatch):
    monkeypatch.setattr(tiers, "TIERS", tiers.TIERS[:0])
    broken = ruined(beamformer, np.zeros_like)
    design = broken.design(20, 40, -15)
    assert design.source == "solver"
    assert is_under(design, -15)
    with pytest.raises(fdbf.NoSafeDesign, match="may exist"):
        broken.design(20, 40, -15, fallback=False)
    assert broken.counts == {"student": 0, "repaired": 0, "solver": 1, "no_safe_design": 1}


def test_a_gap_beyond_the_users_calls_the_solver_unless_time_is_bounded(beamformer):
    quick, careful = beamformer.design(35, 100, -15), beamformer.design(35, 100, -15, max_gap_db=0.01)
    assert (quick.source, careful.source) == ("repaired", "solver")
    assert careful.gain_db >= quick.gain_db
    assert fdbf.Beamformer.example(fallback=False, max_gap_db=0).design(35, 100, -15).source == "repaired"


@pytest.mark.parametrize(
    "request_", [(70, 200, -12), (-20, 40, -12), (10, 0, -17), (0, 0, 50), (20, 40, np.linspace(-18, -8, 36))]
)
def test_requests_outside_the_envelope_are_safe_and_good(beamformer, request_):
    design = beamformer.design(*request_)
    assert is_under(design, request_[2])
    assert design.gain_db > fdbf.solve(beamformer.array, *request_).gain_db - 0.5


def test_an_impossible_request_is_reported_in_its_place(beamformer):
    first, impossible, last = beamformer.design_many([0, 10, 20], 0, [-10, -40, -12])
    assert first.safe
    assert last.safe
    assert impossible.proven
    assert beamformer.design_many([], [], -12) == []


def test_a_batch_takes_limits_for_each_antenna(beamformer):
    limits = np.linspace(-14, -8, 36)
    for given in (limits, limits[None], [limits, limits]):
        assert all(np.array_equal(d.request.p_max_dbm, limits) for d in beamformer.design_many([0, 10], 0, given))
    with pytest.raises(fdbf.InputError, match="could be for either"):
        beamformer.design_many(np.arange(36), 0, limits)
    assert [
        d.request.p_max_dbm[0] for d in beamformer.design_many(np.arange(36), 0, limits[:, None])
    ] == limits.tolist()


@pytest.mark.parametrize(
    "request_", [([0, np.nan], 0, -12), ([0, 1], [0, 1, 2], -12), ([[0]], 0, -12), (200, 0, -12), (0, 0, [[1, 2]])]
)
def test_a_bad_batch_is_refused(beamformer, request_):
    with pytest.raises(fdbf.InputError):
        beamformer.design_many(*request_)


def test_a_new_measurement_is_what_designs_are_held_to(beamformer):
    H = beamformer.array.H * (1 + 0.1 * np.random.default_rng(0).standard_normal((36, 36)))
    drifted, requests = beamformer.with_coupling(H), (25, np.arange(0, 360, 20), -12)
    assert np.array_equal(drifted.array.H, H)
    assert all(is_under(design, -12) for design in drifted.design_many(*requests))
    stale = [fdbf.verify(d.request._replace(array=drifted.array), d.codes) for d in beamformer.design_many(*requests)]
    assert not all(design.safe for design in stale)
    with pytest.raises(fdbf.InputError, match="shape"):
        beamformer.with_coupling(H[:5])


@pytest.mark.parametrize(
    "damage", [lambda b: b[: len(b) // 2], lambda b: b"", lambda b: b[:9000] + bytes(50) + b[9050:]]
)
def test_a_damaged_model_file_is_refused(tmp_path, damage):
    (tmp_path / "m.fdbf").write_bytes(damage(EXAMPLE_MODEL_FILE.read_bytes()))
    with pytest.raises(fdbf.InputError, match="truncated, damaged"):
        fdbf.Beamformer.load(tmp_path / "m.fdbf")


@pytest.mark.parametrize(
    ("name", "change", "cause"),
    [
        ("heads", lambda v: v[:, :, :8], "do not fit"),
        ("entry", lambda v: v * np.nan, "NaN"),
        ("array.H", np.conj, "fingerprint"),
    ],
)
def test_a_model_whose_parts_disagree_is_refused(tmp_path, name, change, cause):
    header, arrays = read_archive(EXAMPLE_MODEL_FILE, "model", 1)
    write_archive(tmp_path / "m.fdbf", "model", 1, header, arrays | {name: change(arrays[name])})
    with pytest.raises(fdbf.InputError, match=cause):
        fdbf.Beamformer.load(tmp_path / "m.fdbf")


def test_a_version_1_model_still_opens():
    stored = fdbf.Beamformer.load(Path(__file__).parents[1] / "data" / "version_1" / "model.fdbf")
    assert (stored.envelope.bits, stored.envelope.p_max_dbm) == (3, (0, 8))
    assert is_under(stored.design(10, 0, 4), 4)


@pytest.mark.slow
def test_inference_loads_none_of_the_heavy_libraries():
    code = "import sys, fdbf; fdbf.Beamformer.example().design(0, 0, -12); print(*sys.modules)"
    loaded = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=True).stdout.split()
    assert not {"torch", "cvxpy", "matplotlib", "skrf", "hydra"} & set(loaded)
