"""`fdbf codebook` and `fdbf verify` with a receive side."""

import json
from pathlib import Path

import numpy as np
import pytest

import fdbf
from fdbf.codebook import check_pairs, design_joint, read_codebook
from fdbf.remeasured import load_measurement
from tests.codebook.books import rows_of

pytestmark = pytest.mark.slow

VERSION_2 = Path(__file__).parents[1] / "data" / "version_2"
BEAMS = ("--azimuth", "-15,15", "--rx-theta", "0,20", "--rx-phi", "0,90", "--p-combined-max", -25)


@pytest.fixture(autouse=True)
def _in_an_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.fixture(scope="module")
def designed():
    return {}


@pytest.fixture
def _designing_once(monkeypatch, designed):
    """For tests that write the same beams in many formats."""

    def remembered(array, *arguments, on_progress, **options):
        key = repr((array, arguments, options))
        if key not in designed:
            designed[key] = design_joint(array, *arguments, **options)
        return designed[key]

    monkeypatch.setattr("fdbf.cli.joint.design_joint", remembered)


def levels(outcome):
    return np.array(json.loads(outcome.out)["pairs"]["combined_si_dbm"])


@pytest.mark.parametrize(
    ("suffix", "flags"),
    [
        *((suffix, ()) for suffix in (".csv", ".json", ".mat", ".h")),
        (".csv", ("--by-channel", "--reverse-phase", "--no-rx-reverse-phase")),
        (".h", ("--chip", "adar1000", "--reverse-phase")),
        (".csv", ("--chip", "adar1000", "--by-channel")),
        (".csv", ("--chip", "bbox", "--rx-chip-gains", 5)),
    ],
)
@pytest.mark.usefixtures("_designing_once")
def test_both_tables_are_written_and_verify_together(run_fdbf, example, suffix, flags):
    tx, rx = f"b{suffix}", f"b_rx{suffix}"
    made = run_fdbf("codebook", *BEAMS, "--p-max", -6, "-o", tx, *flags)
    assert made.code == 0, made.err
    checked = run_fdbf("verify", tx)
    assert (checked.code, "All 6 pairs are safe" in checked.out, "another" in checked.err) == (0, True, False)
    assert checked.out.splitlines()[-1] in made.out
    stored = read_codebook(rx)
    assert (stored.is_receive, stored.p_combined_max_dbm, stored.p_tx_dbm, stored.p_max_dbm) == (True, -25, None, None)
    assert sorted(stored.tx_ports) == sorted(example.rx_ports)
    assert not any(word in Path(rx).read_bytes() for word in (b"eirp", b"p_tx", b"tx_ports", b"margin"))
    assert run_fdbf("verify", tx, "--p-combined-max", -90).code == 1
    assert (run_fdbf("verify", rx).code, run_fdbf("verify", tx, "--rx-table", tx).code) == (2, 2)


def test_each_side_has_its_own_wiring_and_gains(run_fdbf, example):
    wiring = ",".join(map(str, example.rx_ports[::-1]))
    run_fdbf("codebook", *BEAMS, "-o", "b.csv", "--chip", "bbox", "--rx-wiring", wiring, "--rx-chip-gains", 5)
    tx, rx = (rows_of(Path(name))[0] for name in ("b.csv", "b_rx.csv"))
    assert (tx["Mode"], float(tx["ch_db"]), int(tx["port"])) == ("TX", 10, example.tx_ports[0])
    assert (rx["Mode"], float(rx["ch_db"]), int(rx["port"])) == ("RX", 5, example.rx_ports[-1])


def test_tables_from_elsewhere_are_judged_by_the_formula(run_fdbf, example):
    generator = np.random.default_rng(0)
    tx_codes, rx_codes = generator.integers(16, size=(2, 36)), generator.integers(16, size=(3, 36))
    f, w = (np.exp(2j * np.pi * codes / 16) for codes in (tx_codes, rx_codes))
    np.savetxt("f.csv", tx_codes, delimiter=",")
    np.savetxt("w.csv", rx_codes, delimiter=",")
    np.savez("w.npz", rx_weights=w[:, ::-1] / 6, rx_ports=example.rx_ports[::-1], tx_weights=f)
    asked = ("verify", "f.csv", "--unit", "4bit", "--p-combined-max", -60, "--json", "--rx-table")
    for flags, weights in ((["w.csv"], w), (["w.npz"], w), (["w.npz", "--rx-reverse-phase"], w.conj())):
        outcome, expected = run_fdbf(*asked, *flags), 30 + 20 * np.log10(np.abs(weights @ example.H @ f.T) / 36)
        assert levels(outcome) == pytest.approx(expected)
        report = json.loads(outcome.out)
        worst = report["pairs"]["worst"]
        assert (outcome.code, report["safe"]) == (1, False)
        assert (worst["rx_beam"], worst["tx_beam"]) == divmod(expected.argmax(), 2)
    assert "no conjugate" in outcome.err


@pytest.mark.parametrize("title", ["rx_phase_deg_{}", "Rx{} phase (deg)", "rx{}"])
def test_a_receive_tables_columns_may_name_their_side(example, title):
    phases = np.random.default_rng(0).uniform(0, 360, (2, 36))
    np.savetxt("f.csv", phases, delimiter=",")
    header = ",".join(map(title.format, example.rx_ports[::-1]))
    np.savetxt("w.csv", phases[:, ::-1], delimiter=",", header=header, comments="")
    check = check_pairs(read_codebook("f.csv"), read_codebook("w.csv", receive=True), example, None, 0)
    assert check.rx[1].design.excitation == pytest.approx(np.exp(1j * np.radians(phases[1])))


def test_a_missing_or_an_old_receive_table_is_noticed(run_fdbf):
    assert run_fdbf("codebook", *BEAMS, "-o", "b.csv", "--rx-output", "heard.json", "--plot", "p.svg").code == 0
    assert "<svg" in Path("p.svg").read_text(encoding="utf-8")
    assert "pairs were not checked" in run_fdbf("verify", "b.csv").err
    assert "All 6 pairs" in run_fdbf("verify", "b.csv", "--rx-table", "heard.json").out
    Path("b_rx.csv").touch()
    assert "b_rx.csv was not designed with" in run_fdbf("codebook", "--theta", 0, "-o", "b.csv").err


@pytest.mark.parametrize(
    ("flags", "code", "said"),
    [
        ((*BEAMS, "--back-off"), 2, "--back-off does not go"),
        (("--rx-theta", 0), 2, "--p-combined-max"),
        ((*BEAMS, "--rx-output", "b.csv"), 2, "cannot both"),
        ((*BEAMS, "--rx-output", "r.txt"), 2, "receive side"),
        ((*BEAMS, "--rx-output", "b.csv/r.csv"), 2, "Cannot write"),
        ((*BEAMS, "--plot", "p.bmp"), 2, "figure"),
        (("--theta", 0, "--p-combined-max", -200, "--bits", 2), 3, "after the combiner"),
    ],
)
def test_a_refusal_leaves_the_old_table(run_fdbf, flags, code, said):
    Path("b.csv").write_text("old")
    outcome = run_fdbf("codebook", *flags, "-o", "b.csv")
    assert (outcome.code, said in outcome.err) == (code, True), outcome.err
    assert [path.read_text() for path in Path().iterdir()] == ["old"]


def test_the_receive_side_has_its_own_states_and_calibration(run_fdbf, example):
    rows = [f"{port},{-port / 100},{port}" for port in example.rx_ports[::-1]]
    Path("c.csv").write_text("\n".join(["port,gain_db,phase_deg", *rows]))
    Path("s.csv").write_text("\n".join(["code,phase_deg", *(f"{k},{k * 11.25 + k % 3}" for k in range(32))]))
    export = fdbf.array.EXAMPLE_ARRAY_FILE.with_suffix(".s72p")
    described = f"file: {export}\nfrequency_ghz: 28\ngrid: 12x6\npitch_mm: 5.353\n"
    Path("a.yaml").write_text(f"{described}rx_states: s.csv\nrx_calibration: c.csv\nphase_is_delay: true")
    array = fdbf.PhasedArray.load("a.yaml")
    for known in (array, load_measurement(array, export)):
        assert np.angle(known.rx_calibration, deg=True) == pytest.approx(example.rx_ports)
        assert (known.states, np.angle(known.rx_states.response[0, 1], deg=True)) == (None, pytest.approx(-12.25))
    assert {"Rx states", "Rx calibr."} <= {line[:12].strip() for line in run_fdbf("inspect", "a.yaml").out.split("\n")}
    flags = ("--rx-states", "s.csv", "--rx-calibration", "c.csv", "--phase-is-delay")
    assert run_fdbf("codebook", "ideal", *flags, *BEAMS, "-o", "b.json").code == 0
    assert check_pairs(read_codebook("b.json"), read_codebook("b_rx.json"), array).safe
    assert run_fdbf("verify", "b.json").code == 2


def test_a_stored_pair_of_tables_still_opens(run_fdbf):
    outcome = run_fdbf("verify", VERSION_2 / "duplex.csv", "--json")
    assert (outcome.code, levels(outcome).shape) == (0, (2, 2))
    assert -40 < levels(outcome).max() <= -25
