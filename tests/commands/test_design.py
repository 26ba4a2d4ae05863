import json
import re

import numpy as np
import pytest
from matplotlib.image import imread

import fdbf
from fdbf import plots
from fdbf.array import EXAMPLE_ARRAY_FILE
from fdbf.plots.report import write_report
from fdbf.student.beamformer import EXAMPLE_MODEL_FILE
from tests.helpers import random_array

PATCHES = (EXAMPLE_ARRAY_FILE.with_suffix(".s72p"), "--grid", "12x6", "--pitch-mm", 5.35344, "--frequency-ghz", 28)
BEAM = ("--theta", 20, "--phi", 40, "--p-max", -12)


def test_the_summary_lays_the_codes_out_as_the_panel(run_fdbf):
    summary, record = run_fdbf("design", *BEAM), json.loads(run_fdbf("design", EXAMPLE_MODEL_FILE, *BEAM, "--json").out)
    panel = np.array([line.split() for line in summary.out.splitlines()[-6:]], int)
    assert summary.code == run_fdbf("design").code == 0
    assert panel[::-1].ravel().tolist() == record["codes"]
    assert record["source"] in ("student", "repaired")
    assert max(record["si_dbm"]) <= -12


def test_an_array_file_goes_to_the_solver_which_can_prove(run_fdbf):
    record = json.loads(run_fdbf("design", *PATCHES, *BEAM, "--bits", 3, "--prove", "--json").out)
    assert (record["source"], record["optimal"], record["bits"]) == ("solver", True, 3)


def test_a_model_designs_for_a_new_measurement_and_for_limits_from_a_file(run_fdbf, tmp_path, example):
    (tmp_path / "limits.csv").write_text("\n".join(["-20", *["-9"] * 35]))
    arguments = (
        "--measured",
        EXAMPLE_ARRAY_FILE,
        "--frequency-ghz",
        28.4,
        "--limits",
        tmp_path / "limits.csv",
        "--json",
    )
    record = json.loads(run_fdbf("design", EXAMPLE_MODEL_FILE, *arguments).out)
    measured = fdbf.PhasedArray.load(EXAMPLE_ARRAY_FILE, frequency_ghz=28.4)
    assert fdbf.verify(fdbf.Request.checked(measured, 0, 0, 0), record["codes"]).si_dbm == pytest.approx(
        record["si_dbm"]
    )
    assert record["si_dbm"][0] <= -20


@pytest.mark.parametrize(
    ("arguments", "code", "cause"),
    [
        (("design", "--p-max", -40), 3, "No safe design exists"),
        (("design", "--theta", "nan"), 2, "theta_deg"),
        (("design", "[missing].s72p"), 2, "Cannot read [missing].s72p"),
        (("design", *PATCHES), 2, "--p-max"),
        (("design", EXAMPLE_MODEL_FILE, "--grid", "2x2"), 2, "--measured"),
        (("design", "--plot", "beam.doc"), 2, ".png"),
        (("curve", "--p-max", "-16:1:-4"), 2, "start:stop:step"),
        (("evaluate", "--count", 0), 2, "count"),
        (("serve", "--host", "0.0.0.0", "--token", ""), 2, "needs a token"),
        (("reproduce", "--preset", "slow"), 2, "quick"),
    ],
)
def test_failures_have_a_message_and_an_exit_code(run_fdbf, arguments, code, cause):
    outcome = run_fdbf(*arguments)
    assert (outcome.code, outcome.out) == (code, "")
    assert cause in outcome.err


def test_lowest_and_curve(run_fdbf, tmp_path):
    lowest = json.loads(run_fdbf("lowest", "--gain-loss", 0.5, "--effort", 0.1, "--json").out)
    assert lowest["gain_db"] >= 10 * np.log10(36) - 0.5
    assert lowest["peak_si_dbm"] < -12
    curve = run_fdbf("curve", "--p-max", "-40,-12:-8:4", "--plot", tmp_path / "curve.svg")
    assert re.search(r"-40 +none.*impossible.*-12 +15.3.*-8 +15.563", curve.out, re.DOTALL)
    assert "Limit (dBm)" in (tmp_path / "curve.svg").read_text()


@pytest.mark.slow
def test_inspect_shows_the_map_and_warns_only_of_a_wrong_port_order(run_fdbf):
    right, wrong = run_fdbf("inspect", *PATCHES), run_fdbf("inspect", *PATCHES, "--port-order", "column")
    assert "R1  R2  R3  R4  R5  R6  T7  T8  T9 T10 T11 T12" in right.out
    assert "-8.22 dBm at boresight" in right.out
    assert "Warning" not in right.err
    assert "wrong port order" in wrong.err
    assert "wrong port order" in run_fdbf("inspect", *PATCHES, "--grid", "6x12").err


@pytest.mark.slow
def test_evaluate_prints_the_table_and_writes_one_self_contained_page(run_fdbf, tmp_path):
    outcome = run_fdbf("evaluate", "--count", 20, "--report", tmp_path / "report.html")
    page = (tmp_path / "report.html").read_text(encoding="utf-8")
    assert re.search(r"all +20 +0 +0", outcome.out)
    assert page.count("src=") == page.count('src="data:image/png') == 3


@pytest.mark.slow
def test_a_models_name_stays_text_in_the_report(tmp_path):
    beamformer = fdbf.Beamformer.example()
    write_report(tmp_path / "r.html", "<script>x</script>", beamformer, fdbf.evaluate(beamformer, 1))
    assert "<script>" not in (tmp_path / "r.html").read_text(encoding="utf-8")


@pytest.mark.slow
def test_plots_show_the_design(run_fdbf, tmp_path, example):
    run_fdbf("design", "--plot", tmp_path / "beam.png")
    assert imread(tmp_path / "beam.png").std() > 0.1
    over = fdbf.baselines.conjugate(example, 20, 40, -12)
    pattern, si, codes = plots.design_figure(over).axes[:3]
    angles, gains = pattern.lines[1].get_data()
    assert gains[angles == 20] == pytest.approx(over.gain_db)
    assert si.get_title().endswith(f"{np.sum(over.si_dbm > -12)} over the limit")
    assert [int(text.get_text()) for text in codes.texts] == over.codes.tolist()
    scattered = fdbf.baselines.digital(random_array(0, 3, 2), 0, 0, [-3, 0])
    assert "each antenna's limit" in plots.design_figure(scattered).axes[3].get_ylabel()
