"""The commands and plots with tables of states, random errors and back-off."""

import json
import re

import numpy as np
import pytest

import fdbf
from fdbf import plots
from fdbf.array import EXAMPLE_ARRAY_FILE
from fdbf.cli import display
from fdbf.support.power_text import describe_power

DIRECTION = ("--theta", 20, "--phi", 40)
TIGHT = (*DIRECTION, "--p-max", -18)
ERRORS = ("--phase-error-deg", 2, "--gain-error-db", 0.2, "--risk", 0.01)


@pytest.mark.parametrize(
    ("power", "text"),
    [
        (30.0, "30"),
        (28.07, "28.07"),
        (28.99999, "28.9999"),
        (-3.00001, "-3.0001"),
        (-0.0, "0"),
        (np.float64(100), "100"),
    ],
)
def test_a_power_is_never_rounded_up(power, text):
    assert describe_power(power) == text


@pytest.mark.slow
@pytest.mark.parametrize("file", [(), (EXAMPLE_ARRAY_FILE,)], ids=["model", "array"])
def test_back_off_is_suggested_and_radiates_more_at_the_power_shown(run_fdbf, example, file):
    plain, backed_off = (run_fdbf("design", *file, *TIGHT, *flags) for flags in (["--json"], ["--back-off"]))
    assert ("--back-off" in plain.err, "--back-off" in backed_off.err) == (True, False)
    assert "BACKED OFF from 30 dBm" in backed_off.out
    power, eirp = (float(re.search(rf"{title} +(\S+) dBm", backed_off.out)[1]) for title in ("Power", "EIRP"))
    codes = np.array([line.split() for line in backed_off.out.splitlines()[:-7:-1]], int).ravel()
    design = fdbf.verify(fdbf.Request.checked(example, 20, 40, -18, p_tx_dbm=power), codes)
    assert design.safe
    assert design.eirp_dbm == pytest.approx(eirp, abs=0.006)
    assert eirp > json.loads(plain.out)["eirp_dbm"] + 1


@pytest.mark.slow
@pytest.mark.parametrize("command", [("design",), ("curve",), ("codebook", "-o", "b.csv")], ids=lambda c: c[0])
def test_back_off_is_suggested_only_where_it_pays(run_fdbf, tmp_path, monkeypatch, command):
    monkeypatch.chdir(tmp_path)
    assert "more EIRP. Add --back-off" in run_fdbf(*command, *TIGHT).err
    assert "--back-off" not in run_fdbf(*command, *DIRECTION, "--p-max", -12).err


def test_the_suggestion_searches_only_the_beams_that_give_up_most(example, monkeypatch):
    tried, generator = [], np.random.default_rng(0)
    monkeypatch.setattr(display, "quick_back_off", lambda design: tried.append(design) or design)
    request = fdbf.Request.checked(example, 0, 0, 20)
    designs = [fdbf.verify(request, codes) for codes in generator.integers(16, size=(50, 36))]
    display.suggest_back_off([fdbf.verify(request, np.zeros(36, int))])
    display.suggest_back_off(designs)
    assert tried == sorted(designs, key=lambda design: design.gain_db)[:4]


@pytest.mark.slow
def test_a_refusal_names_a_power_that_works(run_fdbf):
    refusal = run_fdbf("design", "--p-max", -40, "--json")
    power = json.loads(refusal.out)["safe_p_tx_dbm"]
    assert (refusal.code, f"{power:.2f} dBm" in refusal.err, "--back-off" in refusal.err) == (3, True, True)
    assert run_fdbf("design", "--p-max", -40, "--p-tx", power).code == 0
    curve = run_fdbf("curve", "--p-max", -40)
    assert "--back-off" in curve.err
    assert run_fdbf("design", "--p-max", -40, "--p-tx", curve.out.split()[-2]).code == 0


def test_a_backed_off_curve_has_an_answer_at_every_limit(run_fdbf, tmp_path):
    flags = ("--p-max", "-40,0", "--effort", 0.1, "--back-off", "--json", "--plot", tmp_path / "curve.svg")
    tight, loose = json.loads(run_fdbf("curve", *flags).out)
    assert tight["safe"]
    assert tight["p_tx_dbm"] < loose["p_tx_dbm"] == 30
    assert "Transmit power" in (tmp_path / "curve.svg").read_text()


@pytest.mark.slow
@pytest.mark.parametrize("command", [("design", "--p-max", -20), ("lowest", "--gain-loss", 4)], ids=lambda c: c[0])
@pytest.mark.parametrize("chip", [("--states", "modulator"), ("--gain-steps", 8, "--gain-step-db", 2, *ERRORS)])
def test_a_summary_shows_the_gain_codes_and_the_risk(run_fdbf, command, chip):
    arguments = (*command, *chip, *DIRECTION, "--effort", 0.1)
    summary, record = run_fdbf(*arguments).out, json.loads(run_fdbf(*arguments, "--json").out)
    panel = np.array([line.split() for line in summary.split("Gain codes")[1].splitlines()[1:]], int)
    assert panel[::-1].ravel().tolist() == record["gain_codes"]
    assert any(record["gain_codes"])
    assert f"EIRP     {record['eirp_dbm']:.2f} dBm" in summary
    assert ("a chance of at most 0.01" in summary) == ("--risk" in chip)


@pytest.mark.parametrize("command", [("curve",), ("codebook", "-o", "b.csv")], ids=lambda c: c[0])
def test_curves_and_codebooks_say_what_safe_means(run_fdbf, tmp_path, monkeypatch, command):
    monkeypatch.chdir(tmp_path)
    outcome = run_fdbf(*command, *TIGHT, "--states", "modulator", *ERRORS, "--effort", 0.1)
    assert (outcome.code, "EIRP" in outcome.out, "a chance of at most 0.01" in outcome.out) == (0, True, True)


def test_plots_count_attenuation_as_lost_gain(example):
    request = fdbf.Request.checked(example.replace(states=fdbf.States.ideal(4, 8, 2)), 20, 40, 10, p_tx_dbm=27.99999)
    design = fdbf.verify(request, request.states.nearest(request.steering)[1], np.arange(36) % 8)
    figure = plots.design_figure(design)
    pattern, _, codes, gains = figure.axes[:4]
    angles, gains_db = pattern.lines[1].get_data()
    assert gains_db[angles == 20] == pytest.approx(design.gain_db)
    assert [text.get_text() for text in codes.texts] == [f"{code}\n{m % 8}" for m, code in enumerate(design.codes)]
    assert [float(text.get_text()) for text in gains.texts] == (-2 * design.gain_codes).tolist()
    assert "27.9999 dBm transmitted" in figure.get_suptitle()
    assert plots.curve_figure([design]).axes[0].get_title().endswith("8 gains, 27.9999 dBm")
