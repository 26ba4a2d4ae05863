import json
from dataclasses import replace
from pathlib import Path

import pytest

import fdbf
from fdbf.codebook import check_codebook, check_pairs, judge, read_codebook, verify_table
from tests.unit.test_readings import fill_in

pytestmark = pytest.mark.slow

BEAMS = ["--theta", "0,20", "--phi", "0", "--p-max", "-6", "--p-combined-max", "-33"]
OWN_BENCH = """
import fdbf, pathlib
bench = fdbf.SimulatedBench(fdbf.Unit.load("panel.unit").believed)
if pathlib.Path("drifted").exists():
    bench.drift()
def read(probes):
    if bench.count > 300 and pathlib.Path("unplugged").exists():
        raise ConnectionError("the analyser is gone")
    return bench(probes)
"""


@pytest.fixture(autouse=True)
def _folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.syspath_prepend(tmp_path)


@pytest.fixture
def tuned(run_fdbf, unit):
    """A unit file whose bench is `simulated`, and its tables."""
    unit.save("panel.unit")
    outcome = run_fdbf("tune", "panel.unit", "--bench", "simulated", *BEAMS, "-o", "beams.csv", "--plot", "unit.png")
    assert outcome.code == 0, outcome.err
    return outcome


def test_tables_are_verified_by_their_readings_until_they_are_edited(run_fdbf, tuned):
    assert "Read on the unit: the 4 pairs are under their limit" in tuned.out
    assert Path("unit.png").read_bytes().startswith(b"\x89PNG")
    outcome = run_fdbf("verify", "beams.csv", "panel.unit", "--json")
    report = json.loads(outcome.out)
    assert (outcome.code, report["readings"]["when"]) == (0, "when it was tuned")
    assert report["readings"]["worst_dbm"] < -33
    outcome = run_fdbf("verify", "beams.csv", "panel.unit", "--p-combined-max", "-50")
    assert (outcome.code, "The model decides" in outcome.err) == (1, True)


def test_verify_reads_a_table_again_on_a_users_bench(run_fdbf, tuned):
    for name in ("steady", "aged"):
        Path(f"{name}.py").write_text(OWN_BENCH)
    outcome = run_fdbf("verify", "beams.csv", "panel.unit", "--bench", "steady:read")
    assert (outcome.code, "safe on this unit, as it was just now" in outcome.out) == (0, True)
    Path("drifted").touch()
    outcome = run_fdbf("verify", "beams.csv", "panel.unit", "--bench", "aged.py:read")
    assert (outcome.code, "NOT SAFE" in outcome.out) == (1, True)


def test_a_lost_instrument_keeps_the_readings_and_the_command_goes_on(run_fdbf, unit):
    unit.save("panel.unit")
    Path("flaky.py").write_text(OWN_BENCH)
    Path("unplugged").touch()
    command = ["measure", "panel.unit", "--bench", "flaky:read", "--p-max", "-6", "-o", "new.unit"]
    outcome = run_fdbf(*command)
    assert (outcome.code, "the analyser is gone" in outcome.err, Path("new.unit").exists()) == (4, True, False)
    kept = Path("new.unit.partial.csv").read_text()
    Path("unplugged").unlink()
    assert run_fdbf(*command).code == 0
    assert Path("new.unit.readings.csv").read_text().startswith(kept)
    assert run_fdbf("design", "new.unit", "--theta", "0", "--phi", "0", "--p-max", "-6").code == 0
    assert "readings" in run_fdbf("inspect", "new.unit").out


def test_a_csv_bench_asks_until_it_is_filled_in(run_fdbf, unit, bench):
    unit.save("panel.unit")
    for _ in range(40):
        outcome = run_fdbf("tune", "panel.unit", "--bench", "probes.csv", *BEAMS, "-o", "beams.json")
        if outcome.code != 5:
            break
        assert "fill in real and imag" in outcome.err
        fill_in(Path("probes.csv"), bench)
    assert (outcome.code, Path("beams_rx.json").exists()) == (0, True)


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        (["measure", "--bench", "absent:read", "--p-max", "-6"], "Cannot load the bench absent:read"),
        (["measure", "--bench", "analyser", "--p-max", "-6"], "--bench must be"),
        (["measure", "--bench", "probes.csv"], "give the antennas' limit"),
        (["tune", fdbf.array.EXAMPLE_ARRAY_FILE, "--bench", "simulated"], "not a unit file"),
    ],
)
def test_bad_input(run_fdbf, arguments, cause):
    outcome = run_fdbf(*arguments, "-o", "out.json")
    assert (outcome.code, cause in outcome.err, list(Path().iterdir())) == (2, True, [])


@pytest.mark.parametrize("limits", [["--p-max", "-6", "--p-combined-max", "-40"], ["--p-max", "-14"]])
def test_a_program_gets_the_commands_verdict_where_only_the_readings_pass_a_table(run_fdbf, unit, limits):
    unit = replace(unit, array=unit.array.replace(phase_error_deg=2))
    unit.save("panel.unit")
    beams = ["--theta", "0,20", "--phi", "0"]
    assert run_fdbf("tune", "panel.unit", "--bench", "simulated", *beams, *limits, "-o", "beams.csv").code == 0
    assert run_fdbf("verify", "beams.csv", "panel.unit").code == 0
    table = verify_table("beams.csv", unit.array)
    assert (table.safe, judge(table).safe_by_model) == (True, False)
    stored = read_codebook("beams.csv")
    if table.rx_beams:
        check = check_pairs(stored, read_codebook("beams_rx.csv"), unit.array)
        assert (check.safe, len(check)) == (True, 3)
    else:
        assert all(check.design.safe for check in check_codebook(stored, unit.array))
    with pytest.warns(fdbf.InputWarning, match="The model decides"):
        assert not verify_table("beams.csv", unit.array, p_tx_dbm=30.5).safe
