import json
from pathlib import Path

import pytest

import fdbf
from fdbf.array import EXAMPLE_ARRAY_FILE
from fdbf.codebook import design_joint

TIGHT = ("--theta", 35, "--phi", 100, "--p-max", -20)
SEED_MATTERS = ("--theta", 30, "--phi", 200, "--p-max", -16)
PAIRS = ("--p-combined-max", -30)


@pytest.fixture(autouse=True)
def _folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def first_beam(path):
    return json.loads(Path(path).read_text())["beams"][0]


def test_a_table_has_the_solvers_codes_for_its_seed(run_fdbf, example):
    codes = []
    for seed in (0, 1):
        assert run_fdbf("codebook", *SEED_MATTERS, "--seed", seed, "-o", "t.json").code == 0
        codes.append(first_beam("t.json")["codes"])
        assert codes[-1] == fdbf.solve(example, 30, 200, -16, seed=seed).codes.tolist()
    assert codes[0] != codes[1]


@pytest.mark.slow
def test_both_tables_have_the_codes_for_their_seed(run_fdbf, example):
    codes = []
    for seed in (0, 1):
        assert run_fdbf("codebook", *SEED_MATTERS, *PAIRS, "--seed", seed, "-o", "t.json").code == 0
        books = design_joint(example, [(30, 200)], [(30, 200)], -16, -30, seed=seed)
        codes.append([first_beam(path)["codes"] for path in ("t.json", "t_rx.json")])
        assert codes[-1] == [books.tx_beams[0].codes.tolist(), books.rx_beams[0].codes.tolist()]
    assert codes[0] != codes[1]


def test_bounded_work_lowers_the_power_and_says_so(run_fdbf):
    expected = fdbf.Beamformer.example().design(35, 100, -20, max_work=1)
    assert expected.request.p_tx_dbm < 30
    record = json.loads(run_fdbf("design", *TIGHT, "--max-work", 1, "--json").out)
    assert (record["codes"], record["p_tx_dbm"]) == (expected.codes.tolist(), expected.request.p_tx_dbm)
    assert "BACKED OFF" in run_fdbf("design", *TIGHT, "--max-work", 1).out

    assert "1 of 1 beams are backed off" in run_fdbf("codebook", *TIGHT, "--max-work", 1, "-o", "t.json").out
    assert first_beam("t.json")["codes"] == record["codes"]
    assert run_fdbf("verify", "t.json").code == 0


def test_bounded_work_lowers_a_pairs_power_and_says_so(run_fdbf):
    outcome = run_fdbf("design", *TIGHT, *PAIRS, "--max-work", 1)
    assert (outcome.code, "BACKED OFF" in outcome.out) == (0, True)


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        (["design", EXAMPLE_ARRAY_FILE, "--p-max", -12], "Give a model"),
        (["design", "--bits", 3, *PAIRS], "Give a model"),
        (["design", "--prove"], "never calls the solver"),
        (["design", "--max-gap-db", 1], "never calls the solver"),
        (["codebook", "-o", "t.csv", "--seed", 0], "never calls the solver"),
        (["codebook", "-o", "t.csv", *PAIRS], "the solver designs both tables"),
    ],
)
def test_bounded_work_is_refused_where_the_solver_would_run(run_fdbf, arguments, cause):
    outcome = run_fdbf(*arguments, "--max-work", 1)
    assert (outcome.code, cause in outcome.err, Path("t.csv").exists()) == (2, True, False)
