import csv
import json
import shutil
import subprocess
from pathlib import Path

import numpy as np
import pytest
from scipy.io import loadmat

import fdbf
from fdbf.array import EXAMPLE_ARRAY_FILE
from fdbf.codebook import Codebook, check_codebook, read_codebook

SUFFIXES = [".csv", ".json", ".mat", ".h"]
GRID = ("--theta", "0:20:20", "--phi", "0,90,360", "--p-max", -12)
VERSION_1 = Path(__file__).parents[1] / "data" / "version_1"


@pytest.mark.slow
@pytest.mark.parametrize("flags", [(), ("--chip", "adar1000", "--reverse-phase")])
@pytest.mark.parametrize("suffix", SUFFIXES)
def test_what_is_written_reads_back_and_verifies(run_fdbf, tmp_path, example, suffix, flags):
    table = tmp_path / f"beams{suffix}"
    assert run_fdbf("codebook", "-o", table, *GRID, *flags).code == 0
    stored, expected = read_codebook(table), fdbf.Beamformer.example().design(20, 90, -12)
    assert [beam.direction for beam in stored.beams] == [(0, 0), (20, 0), (20, 90)]
    assert (stored.fingerprint, stored.bits) == (example.fingerprint, 7 if flags else 4)
    assert stored.beams[2].phases.tolist() == ((-1 if flags else 1) * expected.phases_deg % 360).tolist()
    assert run_fdbf("verify", table, EXAMPLE_ARRAY_FILE).code == 0
    assert run_fdbf("verify", table, "--no-reverse-phase" if flags else "--reverse-phase").code == 1


def test_other_tools_find_what_they_need_in_the_files(run_fdbf, tmp_path, example):
    for name in ("b.csv", "b.mat"):
        run_fdbf("codebook", "-o", tmp_path / name, "--azimuth", -20, "--elevation", "0:10:10", "--chip", "ADAR1000")
    rows, variables = list(csv.DictReader((tmp_path / "b.csv").read_text().splitlines())), loadmat(tmp_path / "b.mat")
    assert (float(rows[0]["theta_deg"]), float(rows[0]["phi_deg"]), float(rows[1]["elevation_deg"])) == (20, 180, 10)
    assert [int(rows[1][f"code_{port}"]) for port in example.tx_ports] == variables["codes"][1].tolist()
    assert np.array_equal(variables["phases_deg"], variables["codes"] * 2.8125)


@pytest.mark.skipif(not shutil.which("cc"), reason="no C compiler")
def test_the_header_compiles_whatever_its_name(run_fdbf, tmp_path):
    header = tmp_path / "28 GHz; beams (v2).h"
    run_fdbf("codebook", "-o", header, *GRID)
    (tmp_path / "use.c").write_text(
        f'#include "{header.name}"\nint main(void) {{ return beams_28_ghz_beams_v2_codes[2][5]; }}\n'
    )
    subprocess.run(["cc", "-std=c99", "-Wall", "-Werror", "use.c", "-o", "use"], cwd=tmp_path, check=True)
    assert subprocess.run([tmp_path / "use"], check=False).returncode == read_codebook(header).beams[2].phases[5] / 22.5


def test_directions_with_no_safe_design_are_listed_and_never_written(run_fdbf, tmp_path, monkeypatch):
    real = fdbf.Beamformer.design

    def design(self, theta, phi, **options):
        if phi == 90:
            raise fdbf.NoSafeDesign(fdbf.baselines.conjugate(self.array, theta, phi, -12))
        return real(self, theta, phi, **options)

    monkeypatch.setattr(fdbf.Beamformer, "design", design)
    table = tmp_path / "beams.json"
    table.write_text("precious")
    outcome = run_fdbf("codebook", "-o", table, *GRID)
    assert (outcome.code, table.read_text()) == (3, "precious")
    assert "theta 20, phi 90" in outcome.out
    power = fdbf.NoSafeDesign(fdbf.baselines.conjugate(fdbf.PhasedArray.example(), 20, 90, -12)).safe_p_tx_dbm
    assert f"--p-tx {power:.2f}" in outcome.out
    assert "--back-off" in outcome.err
    assert run_fdbf("codebook", "-o", table, *GRID, "--allow-missing").code == 0
    record = json.loads(table.read_text())
    assert [beam["phi_deg"] for beam in record["beams"]] == [0, 0]
    assert [failure["phi_deg"] for failure in record["no_safe_design"]] == [90]


@pytest.mark.slow
@pytest.mark.parametrize(
    ("flags", "code", "cause"),
    [
        (("--theta", "1:11:1", "--phi", "0:330:30", "--chip", "adar1000"), 2, "121 beams, not 132"),
        (("--bits", 8, "--chip", "adar1000"), 2, "7-bit"),
        (("--gain-steps", 8, "--chip", "adar1000"), 2, "measured table as states"),
        (("--states", "modulator", "--reverse-phase"), 2, "other states"),
        (("--bits", 6, "--chip", "bbox"), 2, "Leave bits out"),
        (("--theta", "1:6:1", "--chip", "bbox"), 2, "64 beams, not 72"),
        (("--theta", 10, "--azimuth", 10), 2, "one way"),
        (("--theta", "0,500"), 2, "theta_deg"),
        (("--theta", 0, "--p-max", -40, "--allow-missing"), 3, "Nothing was written"),
    ],
)
def test_a_failed_run_leaves_the_file_untouched(run_fdbf, tmp_path, flags, code, cause):
    (tmp_path / "beams.csv").write_text("precious")
    outcome = run_fdbf("codebook", "-o", tmp_path / "beams.csv", *flags)
    assert (outcome.code, (tmp_path / "beams.csv").read_text()) == (code, "precious")
    assert cause in outcome.err


def test_a_codebook_cannot_hold_an_unsafe_design(example):
    with pytest.raises(fdbf.InputError, match="only safe designs"):
        Codebook([fdbf.baselines.conjugate(example, 0, 0, -12)], [])


@pytest.mark.parametrize("header", [None, "ports", "numbers", "elements"])
def test_a_plain_table_of_phases_names_the_worst_beam_and_antenna(run_fdbf, tmp_path, example, header):
    good, bad = fdbf.solve(example, 20, 40, -12), fdbf.baselines.conjugate(example, 20, 40, -12, None)
    order = np.roll(np.arange(36), 5) if header in ("ports", "numbers") else np.arange(36)
    names = {
        None: [],
        "ports": [f"Tx{p} phase" for p in example.tx_ports[order]],
        "elements": [f"phase_{m}" for m in order],
    }
    names["numbers"] = map(str, example.tx_ports[order])
    phases = np.array([good.phases_deg, bad.phases_deg - 360])[:, order]
    np.savetxt(tmp_path / "t.csv", phases, delimiter=",", header=",".join(names[header]), comments="")
    outcome = run_fdbf("verify", tmp_path / "t.csv", "--p-max", -12)
    assert outcome.code == 1
    assert "1 of 2 beams" in outcome.out
    assert (
        f"Worst: beam 1 puts {bad.peak_si_dbm:.2f} dBm on receive port {example.rx_ports[bad.si_dbm.argmax()]}"
        in outcome.out
    )
    assert "records no limit" in run_fdbf("verify", tmp_path / "t.csv").err


def test_limits_for_each_antenna_travel_with_the_table(run_fdbf, tmp_path):
    (tmp_path / "limits.csv").write_text("\n".join(["-20", *["-9"] * 35]))
    run_fdbf("codebook", "-o", tmp_path / "b.csv", "--theta", 0, "--limits", tmp_path / "limits.csv")
    assert read_codebook(tmp_path / "b.csv").p_max_dbm[:2].tolist() == [-20, -9]
    assert json.loads(run_fdbf("verify", tmp_path / "b.csv", "--json").out)["safe"]


def test_an_edited_cut_or_mismatched_table_is_refused(run_fdbf, tmp_path):
    run_fdbf("codebook", "-o", tmp_path / "b.json", *GRID)
    text, record = (tmp_path / "b.json").read_text(), json.loads((tmp_path / "b.json").read_text())
    assert "transmits on" in run_fdbf("verify", tmp_path / "b.json", "--tx-side", "-x").err
    record["beams"][1]["codes"][0] ^= 1
    for damaged, cause in (
        (json.dumps(record), "beam 1 disagree"),
        (text[:-99], "cut short"),
        (text.replace('version": 1', 'version": 99'), "Upgrade"),
    ):
        (tmp_path / "b.json").write_text(damaged)
        with pytest.raises(fdbf.InputError, match=cause):
            read_codebook(tmp_path / "b.json")


@pytest.mark.parametrize("suffix", SUFFIXES)
def test_a_version_1_codebook_still_opens(suffix):
    array = fdbf.PhasedArray.load(VERSION_1 / "array.yaml")
    stored = read_codebook(VERSION_1 / f"beams{suffix}")
    assert stored.fingerprint == array.fingerprint
    assert [check.design.safe for check in check_codebook(stored, array)] == [True, True]


def test_the_arrays_own_files_are_never_written_over(run_fdbf, tmp_path):
    shutil.copy(VERSION_1.parent / "inputs" / "v7_3.mat", tmp_path / "h.mat")
    (tmp_path / "a.yaml").write_text(
        "file: h.mat\npositions: [[0, 0], [1, 0], [0, 1], [1, 1]]\ncalibration: [1, 1, 0.9, 1i]"
    )
    assert run_fdbf("codebook", tmp_path / "a.yaml", "-o", tmp_path / "b.mat", "--p-max", 20).code == 0
    assert "one of the inputs" in run_fdbf("codebook", tmp_path / "a.yaml", "-o", tmp_path / "h.mat", "--p-max", 20).err


def test_codes_and_radians_are_not_taken_for_degrees(run_fdbf, tmp_path, example):
    design = fdbf.solve(example, 20, 40, -12)
    for unit, values in (("4bit", design.codes), ("rad", np.radians(design.phases_deg))):
        np.savetxt(tmp_path / "t.txt", [values])
        assert "Set unit" in run_fdbf("verify", tmp_path / "t.txt", "--p-max", -12).err
        assert run_fdbf("verify", tmp_path / "t.txt", "--p-max", -12, "--phase-unit", unit).code == 0


@pytest.mark.parametrize("first_cell", ["", "#N/A", "O"])
def test_a_damaged_first_beam_is_reported_and_not_skipped(tmp_path, first_cell):
    (tmp_path / "t.csv").write_text(f"{first_cell},0,90,45\n0,90,180,270\n")
    with pytest.raises(fdbf.InputError, match="line 1, column 1"):
        read_codebook(tmp_path / "t.csv")


def test_a_table_with_an_index_and_numbered_columns(tmp_path):
    (tmp_path / "t.csv").write_text(",0,1,2\n0,22.5,0,90\n1,0,0,45\n")
    assert [beam.phases.tolist() for beam in read_codebook(tmp_path / "t.csv").beams] == [[22.5, 0, 90], [0, 0, 45]]


def test_gain_and_phase_codes_for_the_modulator_are_written_and_verified(run_fdbf, tmp_path, example):
    table, chip = tmp_path / "b.csv", (EXAMPLE_ARRAY_FILE, "--states", "modulator")
    written = run_fdbf("codebook", *chip, "-o", table, "--theta", "0,20", "--phi", 40, "--p-max", -28)
    verified = run_fdbf("verify", table, *chip)
    assert (written.code, verified.code, verified.err) == (0, 0, "")
    assert "All 2 beams are safe at 30 dBm" in verified.out
    assert "use gain codes" in written.out
    for row in csv.DictReader(table.read_text().splitlines()):
        codes = [[int(row[f"{name}_{port}"]) for port in example.tx_ports] for name in ("gain_code", "code")]
        milliwatts = 1000 / 36 * np.abs(example.H @ fdbf.States.example().response[tuple(codes)]) ** 2
        assert 10 * np.log10(milliwatts.max()) <= -28
        assert len(set(codes[0])) > 1
    assert run_fdbf("verify", table, *chip, "--p-max", -29).code == 1


@pytest.mark.slow
def test_backed_off_beams_keep_their_own_powers(run_fdbf, tmp_path):
    flags = ("-o", tmp_path / "b.csv", "--theta", 20, "--phi", "40,180", "--p-max", -20, "--effort", 0.1)
    outcome = run_fdbf("codebook", *flags, "--back-off")
    assert (outcome.code, "--back-off" in outcome.err) == (0, False)
    powers = read_codebook(tmp_path / "b.csv").beam_p_tx_dbm
    assert powers[0] != powers[1]
    assert f"2 of 2 beams are backed off from 30 dBm, to as little as {powers.min()} dBm" in outcome.out
    assert [run_fdbf("verify", tmp_path / "b.csv", *flags).code for flags in ((), ("--p-tx", 30))] == [0, 1]


def test_a_bbox_table_is_designed_on_the_bboxs_phases(run_fdbf, tmp_path):
    table, array = tmp_path / "b.csv", VERSION_1 / "array.yaml"
    flags = ("--theta", 25, "--phi", 0, "--p-max", 20, "--gain-steps", 16, "--chip", "BBox", "--chip-gains", 15)
    assert run_fdbf("codebook", array, "-o", table, *flags, "--wiring", "2,1,4,3").code == 0
    rows = [(row["port"], row["ch_db"], row["ch_deg"]) for row in csv.DictReader(table.read_text().splitlines())]
    ports, gains, phases = zip(*rows, strict=True)
    assert (ports, set(gains)) == (("2", "1", "4", "3"), {"15.0"})
    assert [(int(phase) - int(phases[1])) % 360 for phase in phases] == [285, 0, 285, 0]
    outcome = run_fdbf("verify", table, array)
    assert (outcome.code, outcome.err) == (0, "")
