"""`fdbf verify` with states, powers and built units."""

import json
from pathlib import Path

import pytest

import fdbf
from fdbf.codebook import write_codebook
from tests.codebook.books import book_for, checked

VERSION_2 = Path(__file__).parents[1] / "data" / "version_2"
ERRORS = ("--phase-error-deg", 2, "--gain-error-db", 0.2)


def test_each_beam_is_judged_at_its_own_power_unless_one_is_given(run_fdbf, tmp_path, example):
    book, table = book_for(example), tmp_path / "b.csv"
    write_codebook(book, table)
    outcome = run_fdbf("verify", table)
    assert (outcome.code, "safe at their own powers" in outcome.out, "EIRP" in outcome.out) == (0, True, True)
    beams = json.loads(run_fdbf("verify", table, "--json").out)["beams"]
    assert [beam["p_tx_dbm"] for beam in beams] == [beam.request.p_tx_dbm for beam in book.beams]
    assert [beam["eirp_dbm"] for beam in beams] == pytest.approx([beam.eirp_dbm for beam in book.beams])
    outcome = run_fdbf("verify", table, "--p-tx", 30)
    assert (outcome.code, "OVER THE LIMIT at 30 dBm" in outcome.out) == (1, True)


def test_an_ideal_attenuators_table_needs_no_flags(run_fdbf, tmp_path, example):
    write_codebook(book_for(example.replace(states=fdbf.States.ideal(6, 8, 2))), tmp_path / "b.mat")
    for flags in ((), ("--gain-steps", 8, "--gain-step-db", 2)):
        outcome = run_fdbf("verify", tmp_path / "b.mat", *flags)
        assert (outcome.code, "another array" in outcome.err) == (0, False)
    assert run_fdbf("verify", tmp_path / "b.mat", "--gain-steps", 8).code == 2


def test_a_chips_table_needs_its_states(run_fdbf):
    assert run_fdbf("verify", VERSION_2 / "beams.h", VERSION_2 / "array.yaml").code == 0
    outcome = run_fdbf("verify", VERSION_2 / "beams.h", VERSION_2.parent / "version_1" / "array.yaml")
    assert (outcome.code, "the array has no states" in outcome.err) == (2, True)


def test_ideal_designs_are_seen_to_fail_on_a_real_chip(run_fdbf, tmp_path):
    run_fdbf("codebook", "-o", tmp_path / "b.csv", "--theta", "0,20", "--phi", "0,90", "--p-max", -12)
    outcome = run_fdbf("verify", tmp_path / "b.csv", "--states", "modulator")
    assert (outcome.code, "the strongest, 0, was used" in outcome.err) == (1, True)


def test_builds_are_simulated_for_each_beam(run_fdbf, tmp_path, example):
    table = tmp_path / "b.json"
    run_fdbf("codebook", "-o", table, "--theta", "0,20", "--phi", 90, "--p-max", -12)
    designs = checked(table, example.replace(phase_error_deg=2, gain_error_db=0.2))
    shares = [fdbf.simulated_risk(design, builds=3000, seed=7) for design in designs]
    report = json.loads(run_fdbf("verify", table, *ERRORS, "--builds", 3000, "--seed", 7, "--json").out)
    assert [beam["simulated_risk"] for beam in report["beams"]] == shares
    assert report["simulation"]["any_beam_risk"] >= report["simulation"]["worst_risk"] == max(shares) > 0.1
    outcome = run_fdbf("verify", table, *ERRORS, "--builds", 3000, "--seed", 7)
    assert (outcome.code, f"{100 * max(shares):.4g}% are over the limit" in outcome.out) == (1, True)


@pytest.mark.parametrize(("flags", "cause"), [((9,), "needs the errors"), ((0, *ERRORS), "builds must be at least 1")])
def test_a_simulation_that_would_say_nothing_is_refused(run_fdbf, flags, cause):
    outcome = run_fdbf("verify", VERSION_2 / "beams.csv", VERSION_2 / "array.yaml", "--builds", *flags)
    assert (outcome.code, cause in outcome.err) == (2, True)


def test_the_phase_unit_has_a_hidden_former_name(run_fdbf, tmp_path, example):
    (table := tmp_path / "codes.txt").write_text(" ".join(map(str, fdbf.solve(example, 20, 40, -12).codes)))
    asked = ("verify", table, "--p-max", -12)
    assert [run_fdbf(*asked, flag, "4bit").code for flag in ("--phase-unit", "--unit")] == [0, 0]
    outcome = run_fdbf(*asked, "--phase-unit", "4bit", "--unit", "rad")
    assert (outcome.code, "Give only --phase-unit" in outcome.err) == (2, True)


def test_a_column_that_was_not_heard_stops_a_verdict_and_a_table(run_fdbf, tmp_path, example):
    write_codebook(book_for(example), table := tmp_path / "b.csv")
    outcome = run_fdbf("verify", table, "--columns", "typo=gain_db")
    assert (outcome.code, outcome.out, "'typo'" in outcome.err) == (2, "", True)
    outcome = run_fdbf("codebook", "--theta", 0, "--phi", 0, "--columns", "typo=gain_db", "-o", tmp_path / "new.csv")
    assert (outcome.code, (tmp_path / "new.csv").exists()) == (2, False)
