"""LoneSTAR as a baseline, on tiny arrays."""

import cvxpy as cp
import numpy as np
import pytest

import fdbf
from fdbf.baselines import conjugate, lonestar
from fdbf.baselines.summed_coupling import least_coupling
from fdbf.synthetic import side_by_side
from fdbf.verifier.verdicts import verify, verify_pairs

TX, RX = [(0, 0), (25, 0), (30, 200)], [(10, 90), (35, 180)]
ARRAY = side_by_side(3, 2, scattering_db=-10).replace(states=fdbf.States.ideal(7, 128, 0.25))


def summed_db(si_dbm):
    return 10 * np.log10(np.sum(10 ** (si_dbm / 10)))


def test_the_program_has_the_optimum_known_for_a_row_along_the_beam():
    a = np.exp(1j * np.arange(4.0))[None]
    x = least_coupling(a.conj(), a, 0.25)
    assert np.vdot(a, x) == pytest.approx(3, abs=1e-5)
    assert np.abs(x).max() <= 1 + 1e-6


@pytest.mark.parametrize("calibrated", [False, True])
def test_it_spends_its_variance_on_less_coupling(calibrated):
    rng, array = np.random.default_rng(0), ARRAY
    if calibrated:
        tx_gains, rx_gains = rng.uniform(0.7, 1, (2, 6)) * np.exp(2j * np.pi * rng.random((2, 6)))
        band = [array.H, array.H * np.exp(0.05j * rng.standard_normal((6, 6)))]
        array = array.replace(H=band, calibration=tx_gains, rx_calibration=rx_gains, rx_states=fdbf.States.ideal(8, 64))
    plain = [
        [conjugate(side, *angles, 0) for angles in asked] for side, asked in ((array, TX), (array.receive_side, RX))
    ]
    last_db = summed_db(verify_pairs(*plain, 0).si_dbm)
    for variance_db in (-22, -14):
        books = lonestar(array, TX, RX, variance_db=variance_db)
        assert summed_db(books.combined_si_dbm) < last_db - 3
        last_db = summed_db(books.combined_si_dbm)
        for beams in (books.tx_beams, books.rx_beams):
            shares = [np.vdot(b.request.steering, b.excitation) / np.abs(b.request.steering).sum() for b in beams]
            assert np.mean(np.abs(1 - np.array(shares)) ** 2) < 10 ** ((variance_db + 1) / 10)


@pytest.mark.parametrize("array", [ARRAY, side_by_side(3, 2)])
def test_limits_only_judge_the_integer_codes(array):
    free = lonestar(array, TX, RX, p_tx_dbm=20)
    tx, rx = ([verify(b.request, b.codes, b.gain_codes) for b in beams] for beams in (free.tx_beams, free.rx_beams))
    f, w = (np.array([beam.excitation for beam in beams]) for beams in (tx, rx))
    np.testing.assert_allclose(free.combined_si_dbm, 20 + 20 * np.log10(np.abs(w @ array.H @ f.T) / 6))
    antenna, pair = max(beam.peak_si_dbm for beam in tx), free.combined_si_dbm.max()
    for limits, safe in (((antenna, pair), True), ((antenna - 1, pair), False), ((antenna, pair - 1), False)):
        judged = lonestar(array, TX, RX, *limits, p_tx_dbm=20)
        np.testing.assert_array_equal(judged.combined_si_dbm, free.combined_si_dbm)
        assert judged.safe == safe


@pytest.mark.parametrize(
    ("change", "cause"),
    [({"tx_directions": []}, "tx_directions"), ({"rx_directions": (0, 0)}, "rx_dir"), ({"variance_db": 3}, "variance")],
)
def test_bad_input_is_named(change, cause):
    with pytest.raises(fdbf.InputError, match=cause):
        lonestar(ARRAY, **{"tx_directions": TX, "rx_directions": RX} | change)


@pytest.mark.parametrize(("raised", "seen"), [(cp.SolverError, fdbf.FdbfError), (KeyboardInterrupt, KeyboardInterrupt)])
def test_a_failure_and_ctrl_c_stay_apart(monkeypatch, raised, seen):
    def fail(*arguments, **options):
        raise raised

    monkeypatch.setattr(cp.Problem, "solve", fail)
    with pytest.raises(seen):
        lonestar(ARRAY, TX, RX)
