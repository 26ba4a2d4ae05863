"""`--json` of the commands that read a unit."""

import json
from pathlib import Path

import numpy as np
import pytest

import fdbf
from fdbf.codebook import read_codebook

pytestmark = pytest.mark.slow

TALKING_BENCH = """
import fdbf
print("connected")
bench = fdbf.SimulatedBench(fdbf.Unit.load("panel.unit").believed)
def read(probes):
    print("reading")
    return bench(probes)
"""
TUNE = ["tune", "panel.unit", "--theta", "0,20", "--phi", "0", "--p-max", "-6", "-o", "beams.csv", "--json"]


@pytest.fixture(autouse=True)
def _folder(tmp_path, monkeypatch, unit):
    monkeypatch.chdir(tmp_path)
    monkeypatch.syspath_prepend(tmp_path)
    unit.save("panel.unit")


def test_measure_prints_json_alone_though_the_bench_talks(run_fdbf):
    Path("talking.py").write_text(TALKING_BENCH)
    outcome = run_fdbf("measure", "panel.unit", "--bench", "talking:read", "--p-max", -6, "-o", "new.unit", "--json")
    unit = fdbf.Unit.load("new.unit")
    assert "connected" in outcome.err
    assert json.loads(outcome.out) == {
        "output": "new.unit",
        "fingerprint": unit.array.fingerprint,
        "reading_count": unit.reading_count,
        "error_db": unit.error_db,
        "rx_gain_error_db": unit.rx_gain_error_db,
        "bench": "function talking.read",
        "time": unit.origin.time_text,
        "simulated": True,
    }


@pytest.mark.parametrize(
    ("pairs", "rx_output", "limit_dbm"), [([], None, -6), (["--p-combined-max", -33], "beams_rx.csv", -33)]
)
def test_tune_prints_the_readings_that_it_stored(run_fdbf, pairs, rx_output, limit_dbm):
    Path("chatty.py").write_text(TALKING_BENCH)
    report = json.loads(run_fdbf(*TUNE, "--bench", "chatty.py:read", *pairs).out)
    assert (report["safe"], report["output"], report["rx_output"]) == (True, "beams.csv", rx_output)
    assert 0 <= report["reading_margin_db"] <= limit_dbm - np.max(report["measured_si_dbm"])
    stored = read_codebook("beams.csv").readings
    assert report["reading_margin_db"] == pytest.approx(stored.margins_db.min(), abs=1e-3)
    Path("again.py").write_text(TALKING_BENCH)
    outcome = run_fdbf("verify", "beams.csv", "panel.unit", "--bench", "again.py:read", "--json")
    assert json.loads(outcome.out)["readings"]["when"] == "just now"


def test_tune_prints_a_refusal_as_json(run_fdbf):
    outcome = run_fdbf(*TUNE, "--bench", "simulated", "--p-combined-max", -80)
    assert (outcome.code, Path("beams.csv").exists()) == (3, False)
    assert json.loads(outcome.out)["safe_p_tx_dbm"] < 30
