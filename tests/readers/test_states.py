"""Tables of states, in the forms that engineers have them."""

from pathlib import Path

import numpy as np
import pytest
from scipy.io import savemat

import fdbf
from fdbf import InputError, InputWarning, PhasedArray, States
from fdbf.array import EXAMPLE_ARRAY_FILE
from fdbf.readers.options import EXAMPLE_STATES_FILE, files_named
from fdbf.remeasured import load_measurement

GENERATOR = np.random.default_rng(3)
RIPPLE = np.exp(0.05 * GENERATOR.standard_normal((3, 12)) + 0.05j * GENERATOR.standard_normal((3, 12)))
# The strongest gain is not the first, and there are enough phases for 10 to sort before 2 as text.
CHIP = np.array([[0.2], [0.5], [0.1]]) * np.exp(2j * np.pi * np.arange(12) / 12) * RIPPLE
CELLS = {
    "g": lambda g, k, x: g,
    "k": lambda g, k, x: k,
    "k+1": lambda g, k, x: k + 1,
    "2k": lambda g, k, x: 2 * k,
    "hex": lambda g, k, x: hex(k),
    "binary": lambda g, k, x: f"{k:04b}",
    "flat": lambda g, k, x: 12 * g + k,
    "db": lambda g, k, x: 20 * np.log10(abs(x)),
    "loss": lambda g, k, x: -20 * np.log10(abs(x)),
    "abs": lambda g, k, x: abs(x),
    "deg": lambda g, k, x: np.angle(x, deg=True),
    "lag": lambda g, k, x: -np.angle(x, deg=True) % 360,
    "nominal": lambda g, k, x: 30 * k,
    "rad": lambda g, k, x: np.angle(x),
    "re": lambda g, k, x: x.real,
    "im": lambda g, k, x: x.imag,
    "complex": lambda g, k, x: f"{x.real}{x.imag:+}i",
}
PLAIN = ("gain_code,phase_code,gain_db,phase_deg", "g k db deg")


@pytest.fixture(autouse=True)
def in_a_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def scaled(response):
    rows = np.atleast_2d(response)
    return rows / np.sqrt((abs(rows.reshape(-1, *rows.shape[-2:])) ** 2).mean(axis=(0, 2))).max()


def lines_of(cells, response=CHIP):
    entries = np.ndenumerate(np.atleast_2d(response))
    return [",".join(str(CELLS[cell](g, k, x)) for cell in cells.split()) for (g, k), x in entries]


def write(header, lines, name="chip.csv"):
    Path(name).write_text("\n".join([header, *lines]), encoding="utf-8")
    return name


def table(header, cells, response=CHIP):
    return write(header, np.random.default_rng(0).permutation(lines_of(cells, response)))


def folder(name_of, response):
    """Two-port files whose S21 is the response at 28 GHz. Every other entry is a decoy."""
    Path("states").mkdir()
    for place, x in np.ndenumerate(response):
        points = [
            f"{f} 0.1 0 {s.real} {s.imag} 0.01 0.02 0.1 0" for f, s in ((27, x.conjugate()), (28, x), (29, x * x))
        ]
        write("# GHz S RI R 50", points, f"states/{name_of(*place)}.s2p")
    return "states"


def small_array(**options):
    np.save("H.npy", 0.01 * np.array([[1, 1j, 2], [1j, -1, 1]]))
    return PhasedArray.load("H.npy", positions=[[0, 0], [0.5, 0], [1, 0]], **options)


@pytest.mark.parametrize(
    ("header", "cells", "options"),
    [
        (*PLAIN, {}),
        ("Phase (deg),Gain Code,|S21| (dB),Phase Code", "deg g db k", {}),
        ("GainCode,PhaseIndex,magnitude,phase_rad", "g k abs rad", {}),
        ("att_state,ps_state,Insertion Loss (dB),Phase (°)", "g hex loss deg", {}),
        ("att_state,ps_word,Insertion Loss (dB),angle", "g binary db deg", {}),
        ("index,gain,phase,re,im", "flat g k re im", {}),
        ("gain_code,state,response", "g k complex", {}),
        ('gain_code,code,dB(S11),"dB(S(2,1))",ang_deg(S11),ang_deg(S21)', "g k loss db lag deg", {}),
        ("gain_code,code,gain,phase", "g k abs rad", {"state_units": "linear,rad"}),
        ("gain_code,code,gain_db,delay_deg", "g k db lag", {"phase_is_delay": True}),
        ("gain_code,code,gain_db,ideal_deg,measured_deg", "g k db nominal deg", {"phase_column": "Measured (deg)"}),
        ("gain_code,code,phase_deg,real,imag", "g k nominal re im", {"real_column": "real"}),
        ("u,v,w,x", "k g im re", {"code_column": "u", "gain_code_column": 2, "real_column": 4, "imag_column": "w"}),
        ("", "k g im re", {"code_column": 1, "gain_code_column": 2, "real_column": 4, "imag_column": 3}),
        ("gain_code,code,real,imag", "g 2k re im", {"renumber_states": True}),
    ],
)
def test_tables_in_any_order_and_spelling_give_the_chip(header, cells, options):
    assert States.load(table(header, cells), **options).response == pytest.approx(scaled(CHIP))


def test_a_table_needs_neither_gain_codes_nor_gains():
    assert States.load(table("state,db,deg", "k db deg", CHIP[0])).response == pytest.approx(scaled(CHIP[0]))
    assert States.load(table("state,deg", "k deg", CHIP[0])).response[0] == pytest.approx(CHIP[0] / abs(CHIP[0]))


@pytest.mark.parametrize(
    ("header", "cells", "options", "cause"),
    [
        ("gain_code,code,ideal_deg,measured_deg", "g k nominal deg", {}, "ideal_deg, measured_deg.*phase_column"),
        ("gain_code,code,phase_deg,phase_error_deg", "g k nominal deg", {}, "phase_error_deg.*phase_column"),
        ("gain_code,code,gain_error_db,phase_deg", "g k db deg", {}, "gain_error_db.*gain_column"),
        ("gain_code,code,state,re,im", "g k flat re im", {}, "code, state.*code_column"),
        ("index,u,v,re,im", "flat g k re im", {}, "index, u, v.*code_column"),
        ("gain_code,code,phase_deg,real,imag", "g k nominal re im", {}, "two ways.*real_column.*phase_column"),
        ("gain_code,code,gain_db,phase", "g k db rad", {}, "'phase' does not give its unit.*state_units"),
        ("gain_code,code,gain,phase_deg", "g k abs deg", {}, "'gain' does not give its unit.*state_units"),
        ("gain_code,code,gain_db,delay_deg", "g k db lag", {}, "phase_is_delay"),
        ("gain_code,code,gain_db", "g k db", {}, "no column for the phase"),
        ("gain_code,code,re,im", "g k+1 re im", {}, "from 1 to 12, but phase code 0 is missing.*renumber_states"),
        ("gain_code,code,re,im", "db k re im", {}, "is not a code"),
        ("channel,code,re,im", "g k re im", {}, "repeats the state with phase code 0.*name it port"),
        ("port,code,re,im", "g k re im", {}, "holds port 0"),
        ("", "g k re im", {}, "no header row"),
        (*PLAIN, {"phase_column": "phase"}, "must pick one column.*phase_code, gain_db, phase_deg"),
        (*PLAIN, {"phase_column": 3, "gain_column": 3}, "different columns"),
        (*PLAIN, {"variable": "chip"}, "states_variable applies to a .mat"),
        (*PLAIN, {"grid": "2x2"}, "'grid' is not an option for states"),
        (*PLAIN, {"gain_steps": 4}, "3 gain codes already"),
    ],
)
def test_an_unclear_table_is_refused_with_its_remedy(header, cells, options, cause):
    with pytest.raises(InputError, match=cause):
        States.load(table(header, cells), **options)


def test_missing_and_repeated_states_are_named():
    lines = lines_of(PLAIN[1])
    with pytest.raises(InputError, match=r"missing 1 of its 3 × 12 states: gain code 1, phase code 5\."):
        States.load(write(PLAIN[0], lines[:17] + lines[18:]))
    with pytest.raises(InputError, match="gain code 1, phase code 5: in line 19 and line 38"):
        States.load(write(PLAIN[0], [*lines, lines[17]]))


@pytest.mark.parametrize(
    ("header", "cells", "response", "cause"),
    [
        ("db,deg", "db deg", CHIP[0], "no code column"),
        ("code,vout,deg", "k abs deg", CHIP[0], "'vout' is the gain"),
        ("gain_code,code,deg", "g k deg", CHIP, "gain codes but no gains"),
        ("code,db,deg", "k db rad", CHIP[0], "radians read as degrees"),
        ("gain_code,code,db,deg", "k g db deg", CHIP, "swapped"),
    ],
)
def test_a_doubtful_table_is_read_with_a_warning(header, cells, response, cause):
    with pytest.warns(InputWarning, match=cause):
        assert States.load(write(header, lines_of(cells, response))).response.size == response.size


@pytest.mark.slow
def test_the_largest_table_is_read_and_a_larger_one_is_refused():
    lines = [f"{k},{360 * k / 65_537:.6f}" for k in range(65_537)]
    assert States.load(write("code,phase_deg", lines[:-1])).phase_count == 65_536
    with pytest.raises(InputError, match="2 to 65,536 states"):
        States.load(write("code,phase_deg", lines))
    with pytest.raises(InputError, match="2 to 65,536 states"):
        small_array(bits=8, gain_steps=10**12)


def test_ports_are_matched_by_number_and_keep_their_differences():
    chips = {port: CHIP * (0.1 * port + 0.2j) for port in (9, 2, 5, 4)}
    lines = [f"{port},{line}" for port, chip in chips.items() for line in lines_of(PLAIN[1], chip)]
    path = write(f"port,{PLAIN[0]}", lines)
    array = small_array(states=path, tx_ports=[5, 9, 2], rx_ports=[1, 3])
    assert array.states.response == pytest.approx(scaled(np.array([chips[5], chips[9], chips[2]])))
    assert States.load(path, tx_ports="5,9,2").response == pytest.approx(array.states.response)
    assert States.load(path).response == pytest.approx(scaled(np.array([chips[port] for port in (2, 4, 5, 9)])))
    with pytest.raises(InputError, match="no states for transmit port 1, 3"):
        small_array(states=path)
    with pytest.raises(InputError, match="for port 4: gain code 2, phase code 11"):
        States.load(write(f"port,{PLAIN[0]}", lines[:-1]))


def test_a_frequency_column_is_read_at_the_arrays_frequency():
    lines = [f"{f},{line}" for f, chip in ((27000, CHIP.conj()), (28000, CHIP)) for line in lines_of(PLAIN[1], chip)]
    path = write(f"Freq (MHz),{PLAIN[0]}", lines)
    assert small_array(states=path, frequency_ghz=28).states.response == pytest.approx(scaled(CHIP))
    with pytest.raises(InputError, match="Choose with frequency_ghz"):
        States.load(path)


def test_complex_arrays_are_read_from_numpy_and_matlab():
    each = CHIP * np.array([1, 0.5j])[:, None, None]
    np.save("each.npy", each)
    savemat("column.mat", {"s21": CHIP[0][:, None], "phase_code": np.arange(12)})
    savemat("sweep.mat", {"s21": np.stack([CHIP.conj(), CHIP], axis=-1), "freq_ghz": [27, 28]})
    np.savez("two.npz", cold=CHIP.conj(), warm=CHIP)
    assert States.load("each.npy").response == pytest.approx(scaled(each))
    assert States.load("column.mat").response == pytest.approx(scaled(CHIP[0]))
    assert States.load("sweep.mat", frequency_ghz=28).response == pytest.approx(scaled(CHIP))
    assert States.load("two.npz", variable="warm").response == pytest.approx(scaled(CHIP))
    assert small_array(states="two.npz", states_variable="warm").states.response == pytest.approx(scaled(CHIP))


@pytest.mark.parametrize(
    ("variables", "cause"),
    [
        ({"cold": CHIP, "warm": CHIP}, "cold.*warm.*states_variable"),
        ({"chip": abs(CHIP)}, "no phase"),
        ({"chip": np.where(np.arange(12) == 4, np.nan, CHIP)}, r"index \[0, 4\].*missing"),
        ({"chip": CHIP[0], "code": np.arange(12)[::-1]}, "'code' does not count"),
        ({"chip": 0 * CHIP}, "zero"),
        ({"chip": CHIP[None, None]}, "has shape"),
    ],
)
def test_unusable_arrays_are_refused(variables, cause):
    np.savez("chip.npz", **variables)
    with pytest.raises(InputError, match=cause):
        States.load("chip.npz")


def test_rows_that_look_like_elements_get_a_warning():
    np.save("chip.npy", CHIP / abs(CHIP))
    with pytest.warns(InputWarning, match=r"shape \(3, 1, 12\)"):
        small_array(states="chip.npy")


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name_of", "response"),
    [
        ("state{}".format, CHIP[0]),
        ("PE44820-{}_28GHz".format, CHIP[0]),
        ("g{}_p{}".format, CHIP),
        ("Phase{1:02}-Att{0}".format, CHIP),
        ("gain_code_{}_phase_code_{}".format, CHIP),
        (lambda m, g, k: f"port{m + 1}_gain{g}_phase{k}", CHIP * np.array([1, 0.5j, 0.7])[:, None, None]),
    ],
)
def test_a_folder_is_ordered_by_the_numbers_in_its_names(name_of, response):
    path = folder(name_of, response)
    Path(path, "notes.txt").write_text("28 GHz")
    assert States.load(path, frequency_ghz=28).response == pytest.approx(scaled(response))
    assert small_array(states=path, frequency_ghz=28).states.response == pytest.approx(scaled(response))
    elsewhere = small_array(states=path, frequency_ghz=60, states_frequency_ghz=27)
    assert elsewhere.states.response == pytest.approx(scaled(response.conj()))


def test_voltages_become_codes_with_a_warning_that_names_the_gap():
    path = folder(lambda k: f"V{(k - 3 + (k > 8)) / 2:g}", CHIP[0])
    with pytest.warns(InputWarning, match=r"-1\.5 to 4\.5 became phase codes 0 to 11.*none between 2\.5 and 3\.5"):
        assert States.load(path, frequency_ghz=28).response == pytest.approx(scaled(CHIP[0]))
    assert States.load(path, frequency_ghz=28, renumber_states=True).phase_count == 12


@pytest.mark.parametrize(
    ("name_of", "response", "frequency_ghz", "cause"),
    [
        (lambda k: f"state{k + (k > 6)}", CHIP[0], 28, "phase code 7 is missing"),
        (lambda k: f"state{k}" if k < 11 else "state03", CHIP[0], 28, r"state03\.s2p and state3\.s2p"),
        (lambda k: f"state{k}" if k else "thru", CHIP[0], 28, r"thru\.s2p is not named like"),
        ("s_{}_{}".format, CHIP, 28, "which number is which code"),
        (lambda k: f"V{k // 2}p{k % 2 * 5}", CHIP[0], 28, "which number is which code"),
        ("state{}".format, CHIP[0] * np.arange(12), 28, r"state0\.s2p has an S21 of 0"),
        ("state{}".format, CHIP[0], 5.8, "outside the range.*states_frequency_ghz"),
        ("state{}".format, CHIP[0], None, "Choose with frequency_ghz"),
        ("state{}".format, CHIP[0, :1], 28, "one .s2p file for each state"),
    ],
)
def test_an_unclear_folder_is_refused(name_of, response, frequency_ghz, cause):
    with pytest.raises(InputError, match=cause):
        States.load(folder(name_of, response), frequency_ghz=frequency_ghz)


def test_the_example_is_labelled_and_yields_its_name_to_a_file():
    assert EXAMPLE_STATES_FILE.read_text().startswith("# Synthetic")
    _, _, db, deg = np.loadtxt(EXAMPLE_STATES_FILE, delimiter=",", skiprows=2).T
    expected = (10 ** (db / 20) * np.exp(1j * np.radians(deg))).reshape(32, 64)
    assert fdbf.States.example().response == pytest.approx(expected, rel=1e-5)
    assert small_array(states="modulator").states.response == pytest.approx(expected, rel=1e-5)
    write(PLAIN[0], lines_of(PLAIN[1]), "modulator")
    assert small_array(states="modulator").states.gain_count == 3


def test_an_attenuator_follows_ideal_phases_or_a_measured_shifter():
    assert np.array_equal(small_array(bits=6, gain_steps=32).states.response, States.ideal(6, 32, 0.5).response)
    assert np.array_equal(small_array(gain_steps=8, gain_step_db=2).states.response, States.ideal(4, 8, 2).response)
    behind = small_array(states=table("code,re,im", "k re im", CHIP[0]), gain_steps=2, gain_step_db=20)
    assert behind.states.response == pytest.approx(scaled(CHIP[0]) * np.array([[1], [0.1]]))


def test_a_table_given_in_python_is_used_as_it_is():
    assert small_array(states=States.example()).states is States.example()
    assert np.array_equal(small_array(states=CHIP).states.response, CHIP)


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"gain_step_db": 1}, "gain_steps"),
        ({"gain_steps": 2.5}, "whole number"),
        ({"states": "modulator", "bits": 4}, "which is 6 bits"),
        ({"phase_is_delay": True}, "phase_is_delay applies to a file of states"),
        ({"states": "modulator", "state_units": "deg,rad"}, "one unit for the gain"),
        ({"states": "absent.csv"}, "Cannot read absent.csv"),
        ({"states": "chip.s2p"}, "Give the folder"),
        ({"risk": 1}, "risk is a chance"),
    ],
)
def test_options_that_cannot_hold_are_refused(options, cause):
    with pytest.raises(InputError, match=cause):
        small_array(**options)


def test_a_description_names_its_states_from_its_own_folder():
    Path("lab").mkdir()
    chip = write("gain_code,code,db,ideal_deg,lab_deg", lines_of("g k db nominal lag"), "lab/chip.csv")
    lines = ["states: chip.csv", "phase_column: lab", "phase_is_delay: yes", "phase_error_deg: 2", "risk: 1e-4"]
    description = write(f"file: {EXAMPLE_ARRAY_FILE.with_suffix('.s72p')}", lines, "lab/panel.yaml")
    options = {"frequency_ghz": 28, "grid": "12x6", "pitch_mm": 5.35}
    array = PhasedArray.load(description, **options)
    assert array.states.response == pytest.approx(scaled(CHIP))
    assert (array.phase_error_deg, array.gain_error_db, array.risk) == (2, 0, 1e-4)
    assert Path(chip) in files_named(description, {})
    assert Path("states/s3.s2p") in files_named(description, {"states": folder("s{}".format, CHIP[0])})


@pytest.mark.parametrize(
    ("lines", "shape"),
    [(["states: modulator"], (32, 64)), (["bits: 6", "gain_steps: 8"], (8, 64)), (["states: [1, 1j, -1]"], (1, 3))],
)
def test_a_description_needs_no_file_of_states(lines, shape):
    small_array()
    description = write("file: H.npy\npositions: [[0, 0], [0.5, 0], [1, 0]]", lines, "panel.yaml")
    assert PhasedArray.load(description).states.response.shape == shape


def test_a_new_measurement_keeps_the_chip_unless_told_otherwise():
    known = small_array(states=CHIP, phase_error_deg=2, gain_error_db=0.2, risk=0.01)
    assert load_measurement(known, "H.npy").fingerprint == known.fingerprint
    changed = load_measurement(known, "H.npy", states="modulator", phase_error_deg=0)
    assert (changed.states.gain_count, changed.phase_error_deg, changed.gain_error_db) == (32, 0, 0.2)
    ideal = small_array(bits=6, gain_steps=32)
    assert load_measurement(ideal, "H.npy", gain_steps=8).states.response.shape == (8, 64)


def test_the_pe44820_asks_for_its_column_and_lists_delays(shared):
    path = shared / "public" / "beamforming-software" / "PE44820_Lookup_2.4GHz.csv"
    with pytest.raises(InputError, match=r"desired_phase.*measured_phase.*optimized_phase.*phase_column"):
        States.load(path)
    states = States.load(path, phase_column="Measured Phase at 2.4 GHz (deg)", phase_is_delay=True)
    assert states.response[0] == pytest.approx(
        np.exp(-1j * np.radians(np.loadtxt(path, delimiter=",", skiprows=1)[:, 3]))
    )


def test_a_real_folder_of_voltages_spans_264_degrees(shared):
    with pytest.warns(InputWarning) as caught:
        states = States.load(shared / "public" / "phased_array_config" / "rawdata", frequency_ghz=5.8)
    assert ["none between 7 and 8" in str(warning.message) for warning in caught] == [True, False]
    phases = np.degrees(np.unwrap(np.angle(states.response[0])))
    assert (states.phase_count, np.ptp(phases)) == (44, pytest.approx(264, abs=1))
    assert np.all(np.diff(phases) > 0)
