"""What `fdbf inspect` says of a chip, and how the commands come by their table."""

import numpy as np
import pytest
from matplotlib.image import imread

from fdbf import InputError, States, plots
from fdbf.array import EXAMPLE_ARRAY_FILE
from fdbf.cli.arguments import Source


def shifter(path, phases_deg, gains_db=0):
    rows = np.column_stack(np.broadcast_arrays(np.arange(len(phases_deg)), gains_db, phases_deg))
    np.savetxt(path, rows, delimiter=",", header="code,gain_db,phase_deg")
    return path


@pytest.mark.slow
def test_the_modulator_is_described_and_drawn(run_fdbf, tmp_path):
    outcome = run_fdbf("inspect", "--states", "modulator", "--plot", tmp_path / "chip.png")
    assert (outcome.code, outcome.err) == (0, "")
    for fact in ("32 x 64", "2,048 states", "15.5 dB, from gain code 0", "0.70 dB and 3.06 deg", "synthetic"):
        assert fact in outcome.out
    assert imread(tmp_path / "chip.png").std() > 0.05


def test_errors_are_measured_from_equal_steps_whichever_way_they_turn(run_fdbf, tmp_path):
    signs = (-1) ** np.arange(8)
    path = shifter(tmp_path / "chip.csv", 170 + 45 * np.arange(8) + 2 * signs, -6 + 0.5 * signs)
    plain, delayed = run_fdbf("inspect", path).out, run_fdbf("inspect", path, "--phase-is-delay").out
    assert "a larger code advances" in plain
    assert "set phase_is_delay" in plain
    assert "a larger code delays" in delayed
    for text in (plain, delayed):
        assert "0.50 dB and 2.00 deg" in text
        assert "311.0 deg, which leaves a gap of 49.0 deg" in text


@pytest.mark.parametrize("phases_deg", [[0, 180], [0, 135, 45, 270, 180, 90, 315, 225]])
def test_codes_in_no_order_are_given_no_direction(run_fdbf, tmp_path, phases_deg):
    out = run_fdbf("inspect", shifter(tmp_path / "chip.csv", phases_deg)).out
    assert "do not turn the phase in one direction" in out
    assert "0.00 dB and 0.00 deg" in out


def test_noise_wider_than_a_step_does_not_hide_the_direction(run_fdbf, tmp_path):
    phases_deg = np.random.default_rng(0).normal(-360 * np.arange(256) / 256, 3)
    assert "a larger code delays" in run_fdbf("inspect", shifter(tmp_path / "chip.csv", phases_deg)).out


def test_a_folder_shows_which_file_is_which_code(run_fdbf, tmp_path):
    for volts in range(0, 20, 2):
        (tmp_path / f"{volts}V.s2p").write_text(f"# GHz S MA R 50\n5.8 0 0 0.5 {-10 * volts - 5} 0 0 0 0")
    outcome = run_fdbf("inspect", tmp_path)
    assert "0 = 0V.s2p; 1 = 2V.s2p; 2 = 4V.s2p; ...; 7 = 14V.s2p" in outcome.out
    assert "180.0 deg, which leaves" in outcome.out
    assert "delays the phase: -20 deg a code" in outcome.out
    assert outcome.err.count("became phase codes 0 to 9") == 1


def test_an_unclear_column_is_chosen_with_a_flag(run_fdbf, tmp_path):
    (path := tmp_path / "chip.csv").write_text("state,ideal_deg,lab_deg\n0,0,0\n1,120,-110\n2,240,-230\n")
    refused = run_fdbf("inspect", "--states", path)
    assert (refused.code, "phase_column" in refused.err) == (2, True)
    assert "delays" in run_fdbf("inspect", "--states", path, "--phase-column", "lab").out


def test_an_array_is_shown_with_its_attenuator_and_errors(run_fdbf, tmp_path):
    np.save(tmp_path / "H.npy", 0.01 * np.array([[1, 1j, 2, -1], [1j, -1, 1, 2j]]))
    array = (tmp_path / "H.npy", "--grid", "3x2", "--pitch-wavelengths", 0.5, "--tx-ports", "1-4")
    chip = ("--bits", 3, "--gain-steps", 4, "--gain-step-db", 2, "--phase-error-deg", 2, "--risk", 0.01)
    outcome = run_fdbf("inspect", *array, *chip)
    assert outcome.code == 0, outcome.err
    for fact in ("4 x 8 gain and phase codes", "6.0 dB", "2 deg and 0 dB RMS", "risk of 0.01", "range at 3 bits"):
        assert fact in outcome.out


def test_a_figure_holds_every_state_of_a_table_for_each_element():
    states = States(States.ideal(3, 2).response * np.array([1, 0.5j])[:, None, None])
    drawn = plots.states_figure(states).axes[0].collections[0].get_offsets()
    assert np.asarray(drawn @ [1, 1j]) == pytest.approx(states.response.ravel())


def test_commands_take_their_bits_from_the_table():
    attenuated = Source.open(None, {"gain_steps": "32"}, bits=6)
    assert (attenuated.bits, attenuated.array.states.response.shape, attenuated.beamformer) == (6, (32, 64), None)
    assert Source.open(None, {"gain_steps": "32", "bits": 6}).array.fingerprint == attenuated.array.fingerprint
    assert Source.open(None, {"states": "modulator"}).bits == 6
    with pytest.raises(InputError, match="which is 6 bits"):
        Source.open(None, {"states": "modulator"}, bits=4)


def test_bits_alone_leave_the_array_as_it_was(example):
    for source in (Source.open(EXAMPLE_ARRAY_FILE, {}, bits=6), Source.open(None, {"bits": 6})):
        assert (source.bits, source.array.fingerprint) == (6, example.fingerprint)
