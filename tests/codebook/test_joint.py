import itertools
import pickle

import numpy as np
import pytest

import fdbf
from fdbf.codebook import (
    NoSafePairs,
    check_pairs,
    design_joint,
    judge,
    loss_db,
    read_codebook,
    verify_table,
    write_codebook,
)
from fdbf.codebook.directions import grid_directions
from fdbf.verifier.verdicts import verify_pairs
from tests.codebook.books import rows_of

pytestmark = pytest.mark.slow

TX, RX = [(0, 0), (25, 180), (20, 70)], [(30, 0), (10, 250)]
GAINS = fdbf.States.ideal(5, 16, 1.0)


@pytest.fixture(scope="module")
def small():
    return fdbf.synthetic.side_by_side(4, 3, scattering_db=-15)


def weights(beams, states, calibration):
    return np.array([states.pick(states.response, beam.gain_codes, beam.codes) for beam in beams]) * calibration


def sides(array, books, bits=4):
    """f in square-root milliwatts, and w, from the codes alone."""
    states = array.states or fdbf.States.ideal(bits)
    f = weights(books.tx_beams, states, array.calibration) * np.sqrt(1000 / array.tx_count)
    return f, weights(books.rx_beams, array.rx_states or states, array.rx_calibration)


def levels_dbm(array, f, w):
    pairs = np.abs(w @ array.matrices @ f.T).max(axis=0) ** 2 / array.rx_count
    return 10 * np.log10(pairs), 20 * np.log10(np.abs(array.matrices @ f.T).max())


def hardware(small):
    generator = np.random.default_rng(0)
    calibrations = np.exp(0.2 * generator.standard_normal((2, 12, 2)) @ [0.3, 1j])
    calibrations[1, 4] = 0
    each = 0.5 * GAINS.response[::2, ::2] * np.exp(0.03 * generator.standard_normal((12, 8, 16, 2)) @ [1, 1j])
    band = np.array([small.H, small.H * np.exp(0.03j * np.arange(12))])
    changes = {"calibration": calibrations[0], "rx_calibration": calibrations[1], "rx_states": each}
    return small.replace(H=band, states=fdbf.States.example(), **changes)


@pytest.mark.parametrize(
    "build", [lambda a: a, lambda a: a.replace(states=GAINS), hardware], ids=["phases", "gains", "hardware"]
)
def test_every_pair_and_antenna_is_under_its_limit_when_measured_from_the_codes(small, build):
    array, stages = build(small), set()
    books = design_joint(array, TX, RX, -7, -30, on_progress=lambda stage, done, total: stages.add(stage))
    pairs_dbm, antennas_dbm = levels_dbm(array, *sides(array, books))
    assert books.combined_si_dbm == pytest.approx(pairs_dbm)
    assert (pairs_dbm.shape, pairs_dbm.max() <= -30, antennas_dbm <= -7) == ((2, 3), True, True)
    assert [(beam.request.theta_deg, beam.request.phi_deg) for beam in books.tx_beams + books.rx_beams] == TX + RX
    assert np.mean([loss_db(beam) for beam in books.tx_beams + books.rx_beams]) < 1.5
    assert len(stages) >= 3
    again = design_joint(pickle.loads(pickle.dumps(array)), TX, RX, -7, -30, threads=1)
    assert np.array_equal(again.combined_si_dbm, books.combined_si_dbm)


def test_the_patch_array_meets_its_target(example):
    directions = grid_directions(np.arange(-56, 57, 8.0), np.array([-8.0, 0, 8]), True)
    array = example.replace(states=fdbf.States.ideal(6, 64, 0.5))
    books = design_joint(array, directions, directions, p_max_dbm=-6, p_combined_max_dbm=-37)
    pairs_dbm, antennas_dbm = levels_dbm(array, *sides(array, books))
    assert (pairs_dbm.size, pairs_dbm.max() <= -37, antennas_dbm <= -6) == (2025, True, True)
    for beams in (books.tx_beams, books.rx_beams):
        assert 10 * np.log10(36) - np.mean([beam.gain_db for beam in beams]) <= 1.3


def test_a_receive_beam_hears_a_plane_wave_from_its_direction(small):
    """A distant source, with time as exp(+jωt), reaches each antenna with the phase −2π·distance."""
    (beam,) = design_joint(small, [(0, 0)], [(30, 60)], None, -20, bits=6).rx_beams

    def heard_db(theta_deg, phi_deg):
        theta, phi = np.radians([theta_deg, phi_deg])
        source = 1e6 * np.array([np.sin(theta) * np.cos(phi), np.sin(theta) * np.sin(phi), np.cos(theta)])
        waves = np.exp(-2j * np.pi * np.linalg.norm(source - small.rx_positions, axis=1))
        return 10 * np.log10(abs(np.exp(2j * np.pi * beam.codes / 64) @ waves) ** 2 / 12)

    assert heard_db(30, 60) == pytest.approx(beam.gain_db, abs=1e-3)
    assert beam.gain_db > 10.3 > heard_db(30, 240) + 6


def test_one_beam_a_side_mostly_meets_brute_force():
    x, shortfalls_db = np.exp(2j * np.pi * np.array(list(itertools.product([0], *[range(8)] * 3))) / 8), []
    for seed in range(6):
        array = fdbf.synthetic.side_by_side(2, 2, scattering_db=-5, seed=seed)
        pairs_dbm = 10 * np.log10(np.abs(x @ array.H @ x.T) ** 2 * 1000 / 16)
        tx_db, rx_db = (
            20 * np.log10(np.abs(x @ a.steering(20, 40).conj()) / 2 + 1e-9) for a in (array, array.receive_side)
        )
        limit = pairs_dbm[rx_db.argmax(), tx_db.argmax()] - 12
        books = design_joint(array, [(20, 40)], [(20, 40)], None, limit, bits=3)
        best_db = (rx_db[:, None] + tx_db)[pairs_dbm <= limit].max()
        shortfalls_db.append(best_db - books.tx_beams[0].gain_db - books.rx_beams[0].gain_db)
    assert -1e-6 < min(shortfalls_db) <= np.median(shortfalls_db) < 0.05


def test_a_cap_bounds_the_loss_of_every_beam(small):
    array = small.replace(states=GAINS)
    free = design_joint(array, TX, RX, None, -40)
    cap = 0.85 * max(map(loss_db, free.tx_beams + free.rx_beams))
    books = design_joint(array, TX, RX, None, -40, max_loss_db=cap)
    assert min(beam.gain_db for beam in books.tx_beams + books.rx_beams) >= 10 * np.log10(12) - cap
    with pytest.raises(NoSafePairs):
        design_joint(array, TX, RX, None, -40, max_loss_db=0.05)


def test_limits_that_cannot_be_met_give_the_level_that_was_reached(small):
    with pytest.raises(fdbf.NoSafeDesign, match="after the combiner") as raised:
        design_joint(small, TX, RX, -5, -90, bits=3)
    error = pickle.loads(pickle.dumps(raised.value))
    pairs_dbm, antennas_dbm = levels_dbm(small, *sides(small, error.books, 3))
    assert error.lowest_combined_dbm == pytest.approx(pairs_dbm.max())
    assert error.lowest_limit_dbm == pytest.approx(antennas_dbm)
    assert antennas_dbm <= -5
    assert (error.books.safe, error.proven) == (False, False)
    assert error.safe_p_tx_dbm == pytest.approx(30 - 90 - pairs_dbm.max(), abs=0.011)


def test_random_errors_on_both_sides_stay_inside_each_pairs_risk(small):
    array = small.replace(states=GAINS, phase_error_deg=2, gain_error_db=0.2, risk=0.01)
    books, generator = design_joint(array, TX, RX, -4, -18), np.random.default_rng(0)
    f, w = sides(array, books)
    errors = np.exp(generator.standard_normal((2, 40_000, 1, 12, 2)) @ [0.2 * np.log(10) / 20, 1j * np.radians(2)])
    built_dbm = 10 * np.log10(np.abs((w * errors[0]) @ array.H @ (f * errors[1]).swapaxes(1, 2)) ** 2 / 12)
    shares = np.mean(built_dbm > books.combined_si_dbm, axis=0)
    assert 0.001 < shares.min() <= shares.max() <= 0.01


def test_the_coupling_error_is_the_exact_worst_case(small):
    array = small.replace(states=GAINS, coupling_error=np.linspace(1e-4, 4e-4, 12))
    books = design_joint(array, TX, RX, -6, -22)
    (f, *_), (w, *_) = sides(array, books)
    turns = np.exp(1j * (np.angle(w @ array.H @ f) - np.angle(w)))
    worst = array.H + np.outer(array.coupling_error * turns, f.conj() / np.linalg.norm(f))
    assert books.combined_si_dbm[0, 0] == pytest.approx(10 * np.log10(abs(w @ worst @ f) ** 2 / 12))
    assert books.combined_si_dbm.max() <= -22


def test_the_verifier_names_the_worst_pair_and_has_no_tolerance(small):
    books = design_joint(small, TX, RX, None, -20)
    worst_dbm = books.combined_si_dbm.max()
    assert books.combined_si_dbm[books.pairs.worst] == worst_dbm
    assert verify_pairs(books.tx_beams, books.rx_beams, worst_dbm).safe
    assert not verify_pairs(books.tx_beams, books.rx_beams, np.nextafter(worst_dbm, -99)).safe
    with pytest.raises(fdbf.InputError, match="receive_side"):
        verify_pairs(books.tx_beams, books.tx_beams, 0)


@pytest.mark.parametrize(
    ("changes", "arguments", "cause"),
    [
        ({"rx_positions": None}, {}, "rx_positions"),
        ({"states": np.ones((12, 1, 1)) * GAINS.response}, {}, "rx_states"),
        ({}, {"rx_states": np.ones((5, 1, 1)) * GAINS.response}, "5 elements"),
        ({}, {"tx_directions": []}, "one or more"),
        ({}, {"rx_directions": (20, 40)}, "pairs"),
        ({}, {"p_combined_max_dbm": np.nan}, "p_combined_max_dbm"),
        ({}, {"max_loss_db": 0.001, "bits": 2}, "Rounding alone"),
    ],
)
def test_bad_input_is_refused_with_its_cause(small, changes, arguments, cause):
    given = {"tx_directions": TX, "rx_directions": RX, "p_max_dbm": 0, "p_combined_max_dbm": 20} | arguments
    with pytest.raises(fdbf.InputError, match=cause):
        design_joint(small.replace(**changes), **given)


def test_gain_control_shrinks_an_error_that_no_cancelling_can(small):
    array = small.replace(states=GAINS, coupling_error=1e-3)
    floor_dbm = 30 + 20 * np.log10(1e-3 * 12**0.5)
    books = design_joint(array, TX, RX, None, floor_dbm - 3)
    assert books.combined_si_dbm.max() <= floor_dbm - 3
    assert np.mean([loss_db(beam) for beam in books.tx_beams + books.rx_beams]) < 3


def test_a_bboxs_receive_gain_is_within_its_range(tmp_path):
    array = fdbf.synthetic.side_by_side(2, 2, 40)
    write_codebook(design_joint(array, [(0, 0)], [(0, 0)], 0, 0, bits=3), tmp_path / "b.csv", chip="bbox")
    assert [{row["ch_db"] for row in rows_of(tmp_path / name)} for name in ("b.csv", "b_rx.csv")] == [{"10.0"}, {"2.0"}]


def test_every_way_to_a_verdict_finds_the_pairs_that_are_over(tmp_path, example):
    write_codebook(design_joint(example, [(0, 0)], [(0, 0)], -6, -20), path := tmp_path / "beams.csv")
    for table in (path, read_codebook(path)):
        assert judge(verify_table(table, example))
        assert not judge(verify_table(table, example, p_combined_max_dbm=-90))
    assert not check_pairs(path, tmp_path / "beams_rx.csv", example, p_combined_max_dbm=-90).safe
    with pytest.raises(fdbf.InputError, match="verify_table makes one"):
        judge(path)
    with pytest.raises(fdbf.InputError, match="True or False"):
        verify_table(path, example, reverse_phase="no")
