"""Files that once were misread or refused, and the ways to settle what a file leaves open."""

import json
import warnings
from pathlib import Path

import h5py
import numpy as np
import openpyxl
import pytest
from scipy.io import savemat

import fdbf
from fdbf import InputError, InputWarning, States
from fdbf.cli.template import TEMPLATES
from fdbf.codebook import check_codebook, read_codebook
from fdbf.codebook.directions import read_directions
from fdbf.readers.states.calibration import read_limits

FILES = Path(__file__).parents[1] / "data" / "chip_files"
EXPECTED = np.load(FILES / "expected.npy")
CHANNELS = 10 ** (np.array([0, -0.8, 0.5, -1.2]) / 20) * np.exp(1j * np.radians([0, 25, -40, 60]))


def chip(count):
    g, turn = np.arange(4)[:, None], 2 * np.pi * np.arange(count) / count
    return 10 ** ((0.3 * np.sin(turn) - 2 * g) / 20) * np.exp(1j * (np.radians(3 * np.sin(2 * turn) - 1.5 * g) - turn))


R8, R16 = chip(8), chip(16)
EACH = CHANNELS[:, None, None] * R8[:1]


@pytest.fixture(autouse=True)
def in_a_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def tiny(**options):
    return fdbf.PhasedArray.load(FILES / "tiny.yaml", **options)


def is_same(found, wanted):
    """Up to one factor, and with the same shape."""
    wanted = np.atleast_2d(wanted) if found.ndim > 1 else wanted
    return found.shape == wanted.shape and np.allclose(found / found.flat[0], wanted / wanted.flat[0], atol=2e-3)


def two_ports(name_of, response):
    Path("lab").mkdir()
    for place, x in np.ndenumerate(response):
        Path("lab", name_of(*place)).write_text(f"# GHz S RI R 50\n28 0.1 0 {x.real} {x.imag} {x.real} {x.imag} 0.1 0")
    return "lab"


def polar(x):
    return [20 * np.log10(abs(x)), np.angle(x, deg=True)]


def text(name, *rows):
    Path(name).write_text("\n".join(row if isinstance(row, str) else ",".join(map(str, row)) for row in rows))
    return name


@pytest.mark.parametrize(
    ("name", "options", "wanted"),
    [
        *((name, {}, EACH) for name in ("channels_from_0", "channels_from_1", "column_per_channel.csv")),
        *((name, {}, R16) for name in ("states.xlsx", "gain_and_phase.mat")),
        *((name, {}, R16[0]) for name in ("hfss_states_rad.csv", "states.mdf", "p_for_point", "hex_names")),
        *((name, {}, R8[0]) for name in ("code_and_degrees", "normalised_to_state_0")),
        ("channels_from_0/ch{channel}_phase{phase_code}.s2p", {}, EACH),
        ("relative_attenuation.csv", {"columns": "Relative Attenuation (dB)=gain_db"}, R16),
        ("reverse_direction", {"columns": "S21=note"}, R8[0]),
        ("s12_and_setting.csv", {"phase_column": "S12_deg"}, R16[0]),
        ("s12_and_setting.csv", {"columns": "S12_deg=phase_deg,phase_set_deg=note"}, R16[0]),
        ("set_and_measured.csv", {"columns": {"Measured": "phase_deg", "Set (deg)": "note"}}, R16[0]),
        ("amplitude_in_db.csv", {"state_units": "db"}, R16[0]),
    ],
)
def test_states_are_read_with_and_without_an_array(name, options, wanted):
    assert is_same(tiny(states=FILES / name, **options).states.response, wanted)
    assert is_same(States.load(FILES / name, **options).response, wanted)


@pytest.mark.parametrize(
    ("name", "cause"),
    [
        ("reverse_direction", "isolation.*'S21=note'"),
        ("s12_and_setting.csv", "phase_set_deg, s12_deg.*phase_column"),
        ("set_and_measured.csv", "set_deg, measured.*'Measured=phase_deg'"),
        ("iq_registers.csv", "whole numbers.*'I=real,Q=imag'"),
        ("ads_export.csv", "ADS.*fdbf template states"),
        ("switch_volts.csv", "each control bit.*fdbf template states"),
    ],
)
def test_a_refusal_names_the_doubt_and_the_way_out(name, cause):
    with pytest.raises(InputError, match=cause):
        tiny(states=FILES / name)


@pytest.mark.parametrize(
    ("name", "doubt"),
    [
        ("channel_rows.mat", "'axis1=port'"),
        ("relative_attenuation.csv", "sign is in doubt"),
        ("amplitude_in_db.csv", "state_units"),
    ],
)
def test_a_warning_names_the_doubt_and_points_at_the_callers_line(name, doubt):
    with pytest.warns(InputWarning, match=doubt) as caught:
        tiny(states=FILES / name)
    assert caught[0].filename == __file__


@pytest.mark.parametrize(
    ("name", "advice"),
    [("set_and_measured.csv", "Measured=phase_deg"), ("s12_and_setting.csv", "S12_deg=phase_deg")],
)
def test_the_advice_of_a_refusal_leads_to_the_chip(name, advice):
    assert is_same(States.load(FILES / name, columns=advice).response, R16[0])


def test_axes_can_be_named():
    assert tiny(states=FILES / "channel_rows.mat", columns="axis1=port").states.response.shape == (4, 1, 8)
    savemat("a.mat", {"S": R8.T})
    assert is_same(States.load("a.mat", columns="axis1=phase_code,axis2=gain_code").response, R8)
    savemat("a.mat", {"S": EACH[:, 0], "channel": [1, 2, 3, 4]})
    assert is_same(States.load("a.mat").response, EACH)


@pytest.mark.parametrize(
    ("name_of", "response"),
    [
        (lambda g, k: f"State{8 * g + k}_G{g}_{45 * k}deg.s2p", R8),
        (lambda g, k: f"att{g}_phase{k}_{1200 + 7 * k + 60 * g}.s2p", R8),
        (lambda k: f"PS-0x{k:02X}.s2p", R16[0]),
        (lambda k: f"ps_{k:04b}.s2p", R16[0]),
        (lambda k: f"step_{22.5 * k:.1f}deg".replace(".", "p") + ".s2p", R16[0]),
        (lambda m, g, k: f"Element{m + 1}_state{k}.s2p", EACH),
        (lambda m, g, k: f"Ant{m}_State{k}_{45 * k}deg.s2p", EACH),
    ],
)
def test_ordinary_file_names(name_of, response):
    assert is_same(tiny(states=two_ports(name_of, response)).states.response, response)


def test_a_number_with_no_meaning_is_named_and_a_pattern_settles_it():
    folder = two_ports(lambda m, g, k: f"dut{m}_phase{k}.s2p", EACH)
    with pytest.warns(InputWarning) as caught:
        tiny(states=folder)
    assert "dut<number> was taken for the gain code" in str(caught[0].message)
    assert "do not step the gain" in str(caught[1].message)
    assert is_same(tiny(states="lab/dut{channel}_phase{phase_code}.s2p").states.response, EACH)


def test_a_file_or_a_sheet_or_a_variable_for_each_channel():
    Path("lab").mkdir()
    book, tables = openpyxl.Workbook(), [[[k, *polar(x)] for k, x in enumerate(each[0])] for each in EACH]
    book.active.append(["Measured in the lab"])
    for number, rows in enumerate(tables, 1):
        text(f"lab/ch{number}.csv", "code,gain_db,phase_deg", *rows)
        sheet = book.create_sheet(f"Channel {number}")
        for row in [[None, "Code", "Gain", "Phase"], [None, None, "dB", "°"], *([None, *row] for row in rows)]:
            sheet.append(row)
    book.save("book.xlsx")
    savemat("each.mat", {f"ch{m + 1}": EACH[m, 0] for m in range(4)} | {"code": np.arange(8)})
    for source in ("lab", "lab/ch{port}.csv", "book.xlsx", "each.mat"):
        assert is_same(tiny(states=source).states.response, EACH)
    assert is_same(States.load("book.xlsx/Channel 2").response, R8[0])


def test_states_in_citi_and_as_vectors():
    values = [f"{x.real},{x.imag}" for state in R8.flat for x in (state.conjugate(), state)]
    lists = [["VAR_LIST_BEGIN", *map(str, each), "VAR_LIST_END"] for each in (range(4), range(8), (27e9, 28e9))]
    header = ["CITIFILE A.01.00", "VAR gain MAG 4", "VAR state MAG 8", "VAR freq MAG 2", "DATA S[2,1] RI"]
    text("chip.cti", *header, *(line for each in lists for line in each), "BEGIN", *values, "END")
    assert is_same(States.load("chip.cti", frequency_ghz=28).response, R8)
    g, k = np.indices(R8.shape).reshape(2, -1)[:, ::-1]
    savemat("list.mat", {"gain_code": g, "phase_code": k, "re": R8[g, k].real, "im": R8[g, k].imag})
    assert is_same(States.load("list.mat").response, R8)


def test_calibrations_in_every_form():
    np.save("cal.npy", CHANNELS)
    np.save("columns.npy", np.transpose(polar(CHANNELS)))
    for source in ("cal.npy", *FILES.glob("calibration*")):
        assert tiny(calibration=source).calibration == pytest.approx(CHANNELS, abs=1e-6)
    with pytest.raises(InputError, match="1=gain_db,2=phase_deg"):
        tiny(calibration="columns.npy")
    assert tiny(calibration="columns.npy", columns="1=gain_db,2=phase_deg").calibration == pytest.approx(CHANNELS)


def test_a_correction_is_not_taken_for_the_error():
    path = text("c.csv", "port,gain_db,phase_correction_deg", *zip(range(1, 5), *polar(CHANNELS.conj()), strict=True))
    with pytest.raises(InputError, match="or the correction for it"):
        tiny(calibration=path)
    assert tiny(calibration=path, columns="phase_correction_deg=-phase_deg").calibration == pytest.approx(CHANNELS)


@pytest.mark.parametrize(
    "name", ["rs_trace_export.csv", "long_named_complex.csv", "list_with_units_row.csv", "bracketed_pairs.txt"]
)
def test_coupling(name):
    assert fdbf.read_coupling(FILES / name, frequency_ghz=28) == pytest.approx(EXPECTED, abs=1e-7)


def test_keywords_and_sections_count_however_they_are_spelt():
    assert fdbf.read_coupling(FILES / "spaced_keyword.ts", tx_ports=1) == pytest.approx(0.021 + 0.01j)
    with pytest.warns(InputWarning, match=r"\[two port order\] was passed over"):
        fdbf.read_coupling(text("a.ts", (FILES / "spaced_keyword.ts").read_text().replace("Data O", "O")), tx_ports=1)
    with pytest.raises(InputError, match="Sparse Matrix Mapping"):
        fdbf.read_coupling(FILES / "sparse_mapping.ts", tx_ports="1-4")
    with pytest.raises(InputError, match="turned axes"):
        tiny(patterns=[FILES / "turned_x_axis.ffs"] * 4)
    array = tiny(patterns=[FILES / "frequency_samples.ffs"] * 4, pattern_origin="element")
    assert fdbf.solve(array, 0, 0, 30).gain_db == pytest.approx(5.23, abs=0.01)


def test_hdf5_that_matlab_did_not_write_keeps_its_axes():
    with h5py.File("h.mat", "w") as file:
        file["H"] = EXPECTED
    with pytest.warns(InputWarning, match="set transpose"):
        assert fdbf.read_coupling("h.mat") == pytest.approx(EXPECTED)


@pytest.mark.filterwarnings("ignore::fdbf.InputWarning")
@pytest.mark.parametrize(
    ("name", "unit", "peak_dbm"),
    [("beam_attenuation.csv", None, 4.58), ("beams_by_angle.csv", None, 6.6), ("beams_hex.csv", "6bit", 6.6)],
)
def test_beam_tables(name, unit, peak_dbm):
    checks = check_codebook(read_codebook(FILES / name), tiny(), 1, unit=unit)
    assert max(check.design.peak_si_dbm for check in checks) == pytest.approx(peak_dbm, abs=0.01)


def test_a_nested_beam_list_is_named():
    with pytest.raises(InputError, match=r"BBox's nested.*fdbf template beams"):
        read_codebook(FILES / "beams_nested.json")


def test_columns_and_formats_are_named_alike_for_every_kind(run_fdbf):
    rows = [[m + 1, n + 5, *polar(EXPECTED[n, m])] for n, m in np.ndindex(3, 4)]
    text("h.mat", "von,nach,Pegel,Winkel", *rows)
    text("beams.json", "Strahl,Kanal,Lage", *([0, m + 1, 90 * m] for m in range(4)))
    text("limits.csv", "Tor,Grenze", [7, 9], [5, 9], [6, -20])
    columns = "von=tx,nach=rx,Pegel=mag_db,Winkel=phase_deg,Strahl=beam,Kanal=port,Lage=phase_deg,Tor=port"
    flags = ["--columns", f"{columns},limits.csv:2=p_max_dbm", "--file-format", "h.mat:text,beams.json:csv"]
    array = ["h.mat", "--positions", FILES / "tx.csv", "--frequency-ghz", 28]
    outcome = run_fdbf("verify", "beams.json", *array, "--limits", "limits.csv", *flags, "--json")
    si_dbm = 30 + 20 * np.log10(abs(EXPECTED[1] @ 1j ** np.arange(4)) / 2)
    assert json.loads(outcome.out)["worst"]["margin_db"] == pytest.approx(-20 - si_dbm)


def test_pairs_and_beams_follow_a_pattern():
    two_ports(lambda n, m: f"{n + 5}-{m + 1}.s2p", EXPECTED)
    assert fdbf.read_coupling("lab/{rx}-{tx}.s2p") == pytest.approx(EXPECTED)
    for beam in (0, 1):
        text(f"b{beam}.csv", "port,phase_deg", *([m + 1, 90 * m * beam] for m in range(4)))
    assert read_codebook("b{beam}.csv").phases.tolist() == [[0, 0, 0, 0], [0, 90, 180, 270]]


def test_what_is_left_is_named_and_so_is_a_title_that_no_file_has():
    path = text(
        "c.csv", "code,gain_db,phase_deg,celsius,notes", *([k, *polar(x), k % 3, "ok"] for k, x in enumerate(R8[0]))
    )
    with pytest.warns(InputWarning, match="'celsius' was not understood"):
        States.load(path)
    with pytest.warns(InputWarning, match="columns names 'kelvin', but no such column"):
        States.load(path, columns="celsius=note,kelvin=note")
    with pytest.raises(InputError, match="TITLE=MEANING"):
        States.load(path, columns="celsius")
    with pytest.raises(InputError, match="file_format must be one of text, touchstone"):
        States.load(path, file_format="pdf")


def test_inspect_shows_what_each_column_became(run_fdbf):
    out = run_fdbf("inspect", FILES / "tiny.yaml", "--states", FILES / "relative_attenuation.csv").out
    assert "Atten Code -> the gain code" in out
    assert "Relative Attenuation (dB) -> a larger number is stronger; the response: loss" in out
    assert "x_mm -> x_mm" in out
    assert "ch1 -> phase or weight of ch1" in run_fdbf("inspect", "--table", FILES / "beams_by_angle.csv").out


def test_the_templates_are_read_together_without_a_warning(run_fdbf):
    for kind, file in TEMPLATES.items():
        assert run_fdbf("template", kind, "-o", file.name).code == 0
    assert run_fdbf("template", "states", "-o", "states.csv").code == 2
    assert run_fdbf("template", "states").out == Path("states.csv").read_text()
    with warnings.catch_warnings(action="error"):
        array = fdbf.PhasedArray.load("array.yaml")
        assert read_limits(Path("limits.csv"), array.rx_ports).tolist() == [-6, -8]
        assert (len(read_directions(Path("directions.csv"))), len(read_codebook("beams.csv").beams)) == (3, 2)
    assert array.states.response.shape == (2, 4)


def test_wiring_takes_ranges(run_fdbf):
    flags = ["--theta", 0, "--phi", 0, "--p-max", 20, "--chip", "adar1000", "--wiring", "4-1", "-o", "b.json"]
    assert run_fdbf("codebook", FILES / "tiny.yaml", *flags).code == 0
    assert json.loads(Path("b.json").read_text())["channels"] == [4, 3, 2, 1]


@pytest.mark.parametrize(
    ("header", "doubt"),
    [
        ("port,RX Gain (dB),RX Phase (deg),note", "rx_calibration"),
        ("# Correction to apply\nport,gain_db,phase_deg,note", "speaks of a correction"),
        ("# Measured at 24 GHz\nport,gain_db,phase_deg,note", "speaks of 24 GHz"),
        ("port,gain_db,phase_deg,Pin (dBm)", "'Pin .dBm.' was not understood"),
    ],
)
def test_what_may_change_a_calibrations_meaning_is_named(header, doubt):
    path = text("c.csv", header, *([m + 1, *polar(x), m / 3] for m, x in enumerate(CHANNELS)))
    with pytest.warns(InputWarning, match=doubt):
        assert tiny(calibration=path).calibration == pytest.approx(CHANNELS)


def test_each_side_takes_its_own_columns():
    rows = ([m + 1, *polar(x), *polar(1 / x)] for m, x in enumerate(CHANNELS))
    path = text("c.csv", "channel,RX Gain (dB),RX Phase (deg),TX Gain Error (dB),TX Phase Error (deg)", *rows)
    assert tiny(calibration=path).calibration == pytest.approx(1 / CHANNELS)


def test_frequencies_in_hertz_or_in_file_names_are_no_gain_codes():
    savemat("a.mat", {"S21": [R8[0].conj(), R8[0]], "freq": [27e9, 28e9]})
    Path("lab").mkdir()
    for (f, k), x in np.ndenumerate([R8[0].conj(), R8[0]]):
        text(f"lab/state{k}_{27 + f}GHz.s2p", "# GHz S RI R 50", f"{27 + f} 0 0 {x.real} {x.imag} 0 0 0 0")
    assert all(is_same(tiny(states=source).states.response, R8[0]) for source in ("a.mat", "lab"))


def test_a_beams_status_is_no_note():
    with pytest.raises(InputError, match="'status' is not understood"):
        read_codebook(text("b.csv", "beam,channel,phase_deg,status", [0, 1, 0, "ON"], [0, 2, 90, "OFF"]))
