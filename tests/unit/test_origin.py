"""Tables and commands say where readings came from and when, and the commands lose none."""

import csv
import json
import math
import time
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

import fdbf
from fdbf.codebook import read_codebook, verify_table, write_codebook
from fdbf.origin import Origin
from tests.unit.test_commands import BEAMS, OWN_BENCH
from tests.unit.test_readings import STORED, fill_in

pytestmark = pytest.mark.slow

SAMPLES = STORED.with_name("unit_2")
LAST_WEEK = Origin(bench="function rig.read", time_s=int(time.time()) - 7 * 86_400, is_simulated=False)


@pytest.fixture(autouse=True)
def _folder(tmp_path, monkeypatch, unit):
    monkeypatch.chdir(tmp_path)
    monkeypatch.syspath_prepend(tmp_path)
    unit.save("panel.unit")


@pytest.fixture
def table():
    return verify_table(SAMPLES / "beams.csv", fdbf.PhasedArray.load(SAMPLES / "tiny.unit"))


@pytest.mark.parametrize("name", ["beams.csv", "channels.csv", "beams.json", "beams.mat", "beams.h"])
def test_every_format_keeps_the_origin(table, name):
    array = fdbf.PhasedArray.load(SAMPLES / "tiny.unit")
    sample = verify_table(SAMPLES / name, array)
    assert (sample.safe, sample.origin.bench, sample.origin.is_simulated) == (True, "simulated", True)
    for holds_for_s in (90.5, math.inf, None):
        origin = LAST_WEEK._replace(bench='=rig */ "a", b', is_simulated=holds_for_s is None)
        write_codebook(replace(table, origin=origin, holds_for_s=holds_for_s), name, by_channel=name == "channels.csv")
        again = verify_table(name, array)
        assert (again.origin, again.holds_for_s) == (origin._replace(bench="_rig __ _a__ b"), holds_for_s)
        assert read_codebook(name.replace(".", "_rx."), receive=True).origin == again.origin


@pytest.mark.parametrize("filling", ["NaN", "0", ""])
def test_a_table_is_still_simulated_after_a_program_dropped_its_text(filling):
    rows = list(csv.DictReader((SAMPLES / "beams.csv").read_text().splitlines()))
    lines = [rows[0].keys(), *((row | {"readings_bench": filling}).values() for row in rows)]
    Path("beams.csv").write_text("\n".join(map(",".join, lines)))
    origin = read_codebook("beams.csv").origin
    assert (origin.bench, origin.is_simulated) == ("unnamed", True)


def test_verify_gives_the_age_of_stored_readings(run_fdbf, table):
    write_codebook(replace(table, origin=LAST_WEEK, holds_for_s=3 * 3600), "beams.csv")
    outcome = run_fdbf("verify", "beams.csv", SAMPLES / "tiny.unit")
    assert f"'function rig.read' at {LAST_WEEK.time_text}, 7 days ago" in outcome.out
    assert ("hold for 3 hours" in outcome.out, "older than it should hold" in outcome.err) == (True, True)


def test_what_is_simulated_says_so_and_is_not_loaded(run_fdbf, unit):
    beam = ["--theta", "0", "--phi", "0", "--p-max", "-6"]
    outcome = run_fdbf("design", "panel.unit", *beam, "--json", "--plot", "beam.svg")
    assert (json.loads(outcome.out)["simulated"], "SIMULATED" in outcome.err) == (True, True)
    assert "SIMULATED" in Path("beam.svg").read_text(encoding="utf-8")
    assert "SIMULATED" in run_fdbf("inspect", "panel.unit").out
    assert run_fdbf("codebook", "panel.unit", *beam, "-o", "beams.csv").code == 0
    replace(unit, origin=LAST_WEEK).save("real.unit")
    assert "SIMULATED" in run_fdbf("verify", "beams.csv", "real.unit").out
    assert run_fdbf("codebook", "real.unit", *beam, "-o", "real.csv").code == 0
    Path("bench.yaml").write_text("beamformers: json:loads\n")
    for table, file, blamed in (("beams.csv", "real.unit", "beams.csv"), ("real.csv", "panel.unit", "panel.unit")):
        outcome = run_fdbf("load", table, file, "--bench", "bench.yaml")
        assert (outcome.code, f"{blamed} rests on a simulated unit" in outcome.err) == (2, True)


def test_a_filled_list_is_never_just_now(run_fdbf, bench):
    assert "SIMULATED" in run_fdbf("tune", "panel.unit", "--bench", "simulated", *BEAMS, "-o", "beams.csv").out
    for _ in range(40):
        if (outcome := run_fdbf("verify", "beams.csv", "panel.unit", "--bench", "probes.csv")).code != 5:
            break
        fill_in(Path("probes.csv"), bench)
    assert ("just now" in outcome.out, "as it was up to" in outcome.out) == (False, True)
    assert "For new ones" in outcome.err


def test_a_mistyped_flag_and_a_rehearsal_leave_a_partial_log_alone(run_fdbf):
    Path("loose.py").write_text(OWN_BENCH)
    Path("unplugged").touch()
    command = ["measure", "panel.unit", "--p-max", "-6", "-o", "new.unit", "--bench"]
    assert run_fdbf(*command, "loose:read").code == 4
    kept = Path("new.unit.partial.csv").read_text()
    assert run_fdbf(*command, "loose:read", "--target-error-db", "41").code == 2
    assert run_fdbf(*command, "simulated").code == 0
    assert Path("new.unit.partial.csv").read_text() == kept


def test_a_failed_tune_keeps_the_refreshed_unit(run_fdbf, unit):
    Path("moved.py").write_text(OWN_BENCH)
    Path("drifted").touch()
    outcome = run_fdbf("tune", "panel.unit", "--bench", "moved:read", *BEAMS[:-1], "-80", "-o", "beams.csv", "--json")
    assert (outcome.code, json.loads(outcome.out)["refreshed_unit"]) == (3, "beams.csv.unit")
    assert "saved as beams.csv.unit" in outcome.err
    assert fdbf.Unit.load("beams.csv.unit").array.fingerprint != unit.array.fingerprint


def test_a_unit_that_compresses_is_taken_at_one_power(run_fdbf, unit):
    compression = np.zeros((unit.array.tx_count, 3), complex)
    compression[:, 0] = -0.05
    unit = replace(unit, model=unit.model._replace(tx_compression=compression, full_dbm=30.0))
    unit.save("panel.unit")
    command = ["codebook", "panel.unit", "--theta", "0", "--phi", "0", "--p-max", "-6", "-o", "beams.csv"]
    outcome = run_fdbf(*command, "--back-off")
    assert (outcome.code, "amplifiers compress" in outcome.err) == (2, True)
    assert run_fdbf(*command, "--p-tx", 25).code == 0
    assert read_codebook("beams.csv").fingerprint == unit.at_power(25).array.fingerprint != unit.array.fingerprint
    outcome = run_fdbf("verify", "beams.csv", "panel.unit")
    assert (outcome.code, "another array" in outcome.err) == (0, False)
    beams = [fdbf.solve(unit.array, 0, 0, -6, p_tx_dbm=power) for power in (20, 25)]
    write_codebook(fdbf.codebook.Codebook(beams, []), "mixed.csv")
    outcome = run_fdbf("verify", "mixed.csv", "panel.unit")
    assert (outcome.code, "powers of their own" in outcome.err) == (2, True)
