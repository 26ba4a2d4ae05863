"""References, unmeasured pairs, data that is no single-ended frequency sweep, CITI, MDIF and long sweeps."""

import re
import tracemalloc
from pathlib import Path

import numpy as np
import pytest
import skrf

import fdbf
from fdbf.readers.contents import Contents
from fdbf.readers.coupling.selection import select_coupling
from fdbf.readers.network import touchstone
from fdbf.readers.network.touchstone import read_touchstone
from fdbf.readers.options import ArrayOptions
from fdbf.readers.text import files

DATA = Path(__file__).parents[1] / "data"
NETWORKS = DATA / "networks"
EXPECTED = np.load(DATA / "inputs" / "expected.npy")
CLEAN = (DATA / "inputs" / "clean.s7p").read_text()
S = read_touchstone(DATA / "inputs" / "clean.s7p").matrices[0]
CITI, MDIF = ((NETWORKS / name).read_text() for name in ("network.cti", "network.mdf"))


def read(path, **options):
    return fdbf.read_coupling(path, **{"tx_ports": "1-4", "frequency_ghz": 28} | options)


def saved(tmp_path, text, name="a.s7p"):
    (tmp_path / name).write_text(text)
    return tmp_path / name


def pairs(values):
    return " ".join(f"{value.real:.17g} {value.imag:.17g}" for value in np.ravel(values))


def point(frequency, matrix):
    return f"{frequency} " + "\n ".join(map(pairs, matrix)) + "\n"


@pytest.mark.parametrize(
    ("name", "options"),
    [
        ("plain_ohms.s7p", {}),
        ("not_renormalised.s7p", {"reference_ohms": 50}),
        ("unequal_reference.ts", {"reference_ohms": [50] * 7}),
        ("port_names_from_zero.s7p", {"tx_ports": "Tx*"}),
        *((name, {}) for name in ("attachment.s7p.txt", "repeated_frequency.s7p", "network.cti", "network.mdf")),
    ],
)
def test_each_export_holds_the_expected_matrix(name, options):
    assert read(NETWORKS / name, **options) == pytest.approx(EXPECTED, abs=1e-9)


@pytest.mark.parametrize("name", ["not_renormalised.s7p", "unequal_reference.ts"])
def test_another_reference_is_kept_with_a_warning_until_it_is_chosen(name):
    with pytest.warns(fdbf.InputWarning, match=r"31 ohms \(port 1\).*reference_ohms"):
        H = read(NETWORKS / name)
    assert np.array_equal(H, read_touchstone(NETWORKS / name).matrices[0, 4:, :4])
    assert np.array_equal(H, read(NETWORKS / name, reference_ohms="31,34,68,72,85,41,95"))


def test_the_option_line_gives_the_reference_and_z_goes_to_the_chosen_one(tmp_path):
    at_75 = skrf.network.renormalize_s(S[None], 50, 75)[0]
    path = saved(tmp_path, "# GHz S RI R 75\n" + point(28, at_75))
    with pytest.warns(fdbf.InputWarning, match="of 75 ohms"):
        read(path)
    assert read(path, reference_ohms=50) == pytest.approx(EXPECTED)
    assert read(NETWORKS / "plain_ohms.s7p", reference_ohms=75) == pytest.approx(at_75[4:, :4])
    admittances = saved(tmp_path, "# GHz Y RI R 1\n" + point(28, skrf.network.s2y(S[None], 50)[0]))
    assert read(admittances) == pytest.approx(EXPECTED)


@pytest.mark.parametrize(("waves", "shape"), [("traveling", np.ravel), ("traveling", np.diag), ("power", np.ravel)])
def test_complex_impedances_that_change_with_frequency(tmp_path, waves, shape):
    text = "! S-parameter uses the power definition\n" * (waves == "power") + "# GHz S RI\n"
    for frequency in (27, 28, 29):
        ohms = np.arange(7) * (5 - 2j) + frequency
        text += point(frequency, skrf.network.renormalize_s(S[None], 50, ohms[None], waves)[0])
        text += "! Gamma ! 0 1\n! Port Impedance" + "\n! ".join(map(pairs, shape(ohms))) + "\n"
    H = read(saved(tmp_path, text), frequency_ghz=[28, 29], reference_ohms=50)
    assert pytest.approx(np.array([EXPECTED] * 2)) == H
    with pytest.raises(fdbf.InputError, match="one impedance for each port"):
        read(saved(tmp_path, text[: text.rindex("! Port")]), frequency_ghz=29, reference_ohms=50)


def test_renormalising_agrees_with_hfss(shared):
    folder = shared / "public" / "scikit-rf"
    options = {"tx_ports": [1], "frequency_ghz": read_touchstone(folder / "hfss_threeport_MA.s3p").frequencies_ghz}
    ours = fdbf.read_coupling(folder / "hfss_threeport_MA.s3p", reference_ohms=50, **options)
    assert ours == pytest.approx(fdbf.read_coupling(folder / "hfss_threeport_MA_50Ohm.s3p", **options), abs=1e-6)


@pytest.mark.parametrize(
    ("name", "ohms", "cause"),
    [("expected.npy", 50, "H alone"), ("clean.s7p", [50, 75], "2 values.*7 ports"), ("clean.s7p", 0, "positive")],
)
def test_a_reference_that_cannot_be_used_is_refused(name, ohms, cause):
    with pytest.raises(fdbf.InputError, match=cause):
        read(DATA / "inputs" / name, reference_ohms=ohms)


def test_a_part_of_a_network_is_chosen_by_port_number():
    part = Contents(Path("part"), EXPECTED[None], None, [], row_ports=np.arange(5, 8), column_ports=np.arange(1, 5))

    def select(contents=part, **options):
        return select_coupling(contents, ArrayOptions.checked(options))

    assert np.array_equal(select().H, EXPECTED)
    assert select().rx_ports.tolist() == [5, 6, 7]
    assert np.array_equal(select(tx_ports="4,3,2,1", rx_ports="7,5,6").H, EXPECTED[[2, 0, 1], ::-1])
    assert np.array_equal(select(tx_ports="2").H, EXPECTED[:, [1]])
    with pytest.raises(fdbf.InputError, match=r"only from ports 1-4 to ports 5-7.*transpose"):
        select(tx_ports="5-7", rx_ports="1-4")
    with pytest.raises(fdbf.InputError, match="incomplete"):
        select(part._replace(reference_ohms=np.full((1, 7), 75.0)), reference_ohms=50)


@pytest.mark.parametrize("filler", [0, 1e-10, 1e-10j, 1e-6])
def test_unmeasured_pairs_are_named_in_every_format(tmp_path, filler):
    whole = S.copy()
    whole[6, 1] = filler
    np.save(tmp_path / "whole.npy", whole + whole.T * (whole != filler) * (filler != whole.T))
    np.save(tmp_path / "h.npy", whole[4:, :4])
    at_75 = saved(tmp_path, "# GHz S RI R 75\n" + point(28, whole))
    for path, options in (
        (NETWORKS / "unmeasured_pair.s7p", {}),
        (tmp_path / "whole.npy", {}),
        (tmp_path / "h.npy", {}),
        (at_75, {"reference_ohms": 50}),
    ):
        with pytest.warns(fdbf.InputWarning, match="from transmit port 2 to receive port 7:"):
            read(path, **options)
    assert read(NETWORKS / "unmeasured_pair.s7p", rx_ports="5-6") == pytest.approx(EXPECTED[:2])


def test_an_array_that_is_mostly_unmeasured_warns(tmp_path):
    np.save(tmp_path / "h.npy", EXPECTED * [1, 0, 0, 0])
    with pytest.warns(fdbf.InputWarning, match="transmit ports 2-4 to receive ports 1-3"):
        fdbf.PhasedArray.load(tmp_path / "h.npy", positions=[[x / 2, 0, 0] for x in range(4)])


@pytest.mark.parametrize(
    ("header", "cause"),
    [
        ("# s S RI R 50", "time sweep"),
        ("# ms S RI R 50", "time sweep"),
        ("# dBm S RI R 50", "power sweep"),
        ("!S7P File: Measurements: S11, S21:CW Time Sweep\n# Hz S RI R 50", "time sweep"),
        ("! Sweep type: Power\n# GHz S RI R 50", "power sweep"),
        ("# GHz S RI R 50\n! freq SDD11 SDD12", "balanced"),
        ("! Port[1] = Diff1\n! Port[2] = Comm1\n# GHz S RI R 50", "balanced"),
        ("! [Mixed-Mode Order] D1,2 C1,2\n# GHz S RI R 50", "balanced"),
    ],
)
def test_other_sweeps_and_balanced_data_are_refused(tmp_path, header, cause):
    with pytest.raises(fdbf.InputError, match=cause):
        read(saved(tmp_path, f"{header}\n{point(28, S)}"))


@pytest.mark.parametrize(
    "comment",
    [
        "Power -10 dBm, S11 calibrated",
        "Time: 12:00",
        "Differential ports: none",
        "Sdd11 Sdd21\n!Measurements: <S11,S12>",
    ],
)
def test_ordinary_comments_are_not_taken_for_such_marks(tmp_path, comment):
    assert read(saved(tmp_path, f"! {comment}\n{CLEAN}")) == pytest.approx(EXPECTED)


def test_files_that_are_not_what_their_names_say(tmp_path):
    with pytest.raises(fdbf.InputError, match="balanced"):
        read(NETWORKS / "mixed_mode_in_comments.s4p")
    with pytest.raises(fdbf.InputError, match=r"7 ports.*the file's name"):
        read(NETWORKS / "wrong_port_count.s8p")
    with pytest.raises(fdbf.InputError, match=r"4 ports.*the file's name"):
        read(saved(tmp_path, "# GHz S RI\n" + "".join(point(f, S[:4, :4]) for f in (28, 29, 30))))
    with pytest.raises(fdbf.InputError, match="element's pattern"):
        read(saved(tmp_path, "0 180 2\n0 360 2\n", "a.ffd"))
    with pytest.raises(fdbf.InputError, match=r"Name it \.sNp"):
        read(saved(tmp_path, CLEAN, "export.txt"))


def test_a_repeated_point_with_other_values_holds_the_limit_on_both(tmp_path):
    path = saved(tmp_path, "# GHz S RI\n" + point(27, S) + point(28, S) + point(28, S / 2))
    with pytest.warns(fdbf.InputWarning, match="2 different matrices at 28 GHz"):
        assert read(path) == pytest.approx(np.array([EXPECTED, EXPECTED / 2]))


def test_citi_with_a_segment_a_few_traces_and_port_impedances(tmp_path):
    start = "CITIFILE A.01.01\nVAR FREQ  MAG 2\nDATA S[3,1] DBANGLE\nDATA S[3,2] RI\nDATA PortZ[1] RI\n"
    blocks = "".join(f"BEGIN\n0,0\n {values}\nEND\n" for values in ("-20, 90", "0.2,0.1", "75,0"))
    path = saved(tmp_path, f"{start}SEG_LIST_BEGIN\nSEG 27e9 28e9 2\nSEG_LIST_END\n{blocks}", "a.citi")
    with pytest.warns(fdbf.InputWarning, match=r"75 ohms \(port 1\)"):
        assert read(path, tx_ports="1-2") == pytest.approx(np.array([[0.1j, 0.2 + 0.1j]]))


def test_mdif_as_scikit_rf_writes_it_and_with_impedances(tmp_path):
    network = skrf.Network(f=[27e9, 28e9], f_unit="hz", s=[S / 2, S], name="a")
    skrf.networkSet.NetworkSet([network]).write_mdif(str(tmp_path / "a.mdf"))
    assert read(tmp_path / "a.mdf") == pytest.approx(EXPECTED)
    names = " ".join(f"Y[{row},{column}](complex)" for row in range(1, 8) for column in range(1, 8))
    text = f"BEGIN Y\n% freq(real) {names}\n{point(28e9, skrf.network.s2y(S[None], 50)[0])}END"
    assert read(saved(tmp_path, text, "a.mdif")) == pytest.approx(EXPECTED)


@pytest.mark.parametrize(
    ("name", "text", "cause"),
    [
        ("a.cti", CITI[:-30], "cut short"),
        ("a.cti", CITI.replace("VAR freq", "VAR time"), "time sweep"),
        ("a.cti", CITI.replace("VAR freq", "VAR gap MAG 2\nVAR freq"), "several sweeps.*gap"),
        ("a.cti", CITI.replace("S[", "SDD["), "balanced"),
        ("a.cti", CITI.replace("0.08002", "oops"), "oops"),
        ("a.mdf", MDIF[:-30], "cut short"),
        ("a.mdf", re.sub(r" \S+\nEND", "\nEND", MDIF), "cut short"),
        ("a.mdf", MDIF.replace("freq", "time"), "time sweep"),
        ("a.mdf", f"VAR gap = 1\n{MDIF}\nVAR gap = 2\n{MDIF}", "several sweeps.*gap"),
    ],
    ids=lambda value: value if len(value) < 30 else "",
)
def test_citi_and_mdif_that_cannot_be_used(tmp_path, name, text, cause):
    with pytest.raises(fdbf.InputError, match=cause):
        read(saved(tmp_path, text, name))


def sweep_text(count):
    return "# GHz S RI\n" + "".join(
        f"{point(k, S * (k / 28))}! Port Impedance {pairs([50] * 3)}\n! {pairs([50] * 4)}\n"
        for k in range(1, count + 1)
    )


@pytest.fixture
def small_blocks(monkeypatch):
    monkeypatch.setattr(files, "_BLOCK_CHARACTERS", 700)
    monkeypatch.setattr(touchstone, "_BATCH_VALUES", 300)


@pytest.mark.usefixtures("small_blocks")
@pytest.mark.parametrize(("encoding", "newline"), [("utf-8", "\n"), ("utf-16", "\r\n"), ("cp1252", "\r")])
def test_a_long_sweep_gives_the_points_that_are_wanted(tmp_path, encoding, newline):
    path = tmp_path / "a.s7p"
    path.write_text("! 20 °C\n" + sweep_text(40).rstrip(), encoding, newline=newline)
    for options, taken in (({"frequency_ghz": [40, 1, 28]}, [40, 1, 28]), ({"band_ghz": (25, 33)}, range(25, 34))):
        assert read(path, **options) == pytest.approx(np.array([EXPECTED * k / 28 for k in taken]))
    with pytest.warns(fdbf.InputWarning, match="so 28 GHz was taken"):
        assert read(path, frequency_ghz=27.6) == pytest.approx(EXPECTED)
    for frequency in (None, 41):
        with pytest.raises(fdbf.InputError, match="40 points from 1 to 40 GHz"):
            read(path, frequency_ghz=frequency)


@pytest.mark.usefixtures("small_blocks")
@pytest.mark.parametrize(
    ("old", "new", "cause"),
    [("\n3 ", "\n3 0 ", "line 26: a matrix"), ("\n3 ", "\n3 x", "line 20.*not a number"), ("\n3 ", "\n9 ", "not rise")],
)
def test_damage_is_found_in_points_that_are_skipped(tmp_path, old, new, cause):
    with pytest.raises(fdbf.InputError, match=cause):
        read(saved(tmp_path, sweep_text(40).replace(old, new)))
    with pytest.raises(fdbf.InputError, match="cut short"):
        read(saved(tmp_path, sweep_text(40)[:-500]))


def test_memory_does_not_grow_with_the_sweep_nor_the_size_limit_apply(tmp_path, monkeypatch):
    monkeypatch.setattr(files, "MAX_FILE_BYTES", 2**20)
    matrix = "\n".join([" 0.001 0.002" * 40] * 40)
    peaks = []
    for count in (100, 100, 800):
        path = saved(tmp_path, "# GHz S RI\n" + "".join(f"{k}{matrix}\n" for k in range(count)), "a.s40p")
        tracemalloc.start()
        assert read(path) == pytest.approx(np.full((36, 4), 0.001 + 0.002j))
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    assert peaks[2] < 1.2 * peaks[1]


@pytest.mark.usefixtures("small_blocks")
def test_inspect_shows_the_whole_sweep_and_the_impedances(run_fdbf, tmp_path):
    outcome = run_fdbf("inspect", saved(tmp_path, sweep_text(40)))
    assert "40 frequencies from 1 to 40 GHz" in outcome.out
    assert "Reference   50 ohms" in outcome.out
    assert "95 ohms (port 7)" in " ".join(run_fdbf("inspect", NETWORKS / "not_renormalised.s7p").out.split())
