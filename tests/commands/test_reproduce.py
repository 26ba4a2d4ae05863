import csv

import numpy as np
import pytest

import fdbf
from fdbf.array import EXAMPLE_ARRAY_FILE
from fdbf.reproduction import points, run


@pytest.mark.slow
def test_reproduce_draws_both_figures_resumes_and_refuses_another_array(run_fdbf, tmp_path, monkeypatch):
    monkeypatch.setitem(points.PRESETS, "quick", points.Preset(2, 1))
    np.save(tmp_path / "h.npy", fdbf.synthetic.side_by_side(2, 3).H)
    command = (
        "reproduce",
        tmp_path / "h.npy",
        "--grid",
        "4x3",
        "--pitch-wavelengths",
        0.5,
        "-o",
        tmp_path,
        "--workers",
        1,
    )
    assert run_fdbf(*command).code == 0
    lines = (tmp_path / "results.csv").read_text().splitlines()
    rows = list(csv.DictReader(lines))
    assert {row["method"] for row in rows} == {"conjugate", "digital", "sequential", "paper", "solver"}
    assert all((row["safe"] == "True") == (float(row["peak_si_dbm"]) <= float(row["p_max_dbm"])) for row in rows)
    assert all((tmp_path / name).stat().st_size > 20_000 for name in ("sweep.png", "maps.png"))

    (tmp_path / "results.csv").write_text("\n".join(lines[:-2]))
    measured = []
    monkeypatch.setattr(run, "measure", lambda point, *rest: measured.append(point) or points.measure(point, *rest))
    assert run_fdbf(*command).code == 0
    assert len(measured) == 2
    assert "another array" in run_fdbf(*command, "--scale-db", -1).err


def test_reproduce_refuses_a_table_before_it_writes_anything(run_fdbf, tmp_path):
    outcome = run_fdbf("reproduce", EXAMPLE_ARRAY_FILE, "--gain-steps", 4, "-o", tmp_path / "out")
    assert outcome.code != 0
    assert "ideal phases" in " ".join(outcome.err.split())
    assert not (tmp_path / "out").exists()


def test_an_array_that_states_its_bits_is_swept_at_the_figures_own(example, tmp_path):
    point = points.Point("sweep", "sequential", 3, 0.0, 0.0, -12.0)
    measured = run.measure_all([point], example.replace(states=fdbf.States.ideal(6)), 30, None, tmp_path, 1)
    assert measured[point].gain_db == pytest.approx(fdbf.baselines.sequential(example, 0, 0, -12, 3).gain_db)
