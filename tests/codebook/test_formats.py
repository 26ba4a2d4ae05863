import json
import shutil
import subprocess
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from scipy.io import loadmat

import fdbf
from fdbf.codebook import read_codebook, write_codebook
from tests.codebook.books import assert_same, book_for, checked, ideal, measured, panel, rows_of, write_rows

DATA = Path(__file__).parents[1] / "data"
FORMS = [(".csv", False), (".csv", True), (".json", False), (".mat", False), (".h", False)]
TABLES = {
    "no states": None,
    "attenuator": fdbf.States.ideal(5, 12, 0.3),
    "300 ideal phases": ideal(300),
    "10 bits": fdbf.States.ideal(10),
    "measured": measured(6, 20),
    "1000 measured phases": measured(1, 1000),
    "300 measured gains": measured(300, 2),
    "gain alone": measured(5, 1),
    "one for each element": measured(3, 16, elements=(8,)),
}


@pytest.mark.slow
@pytest.mark.parametrize("table", TABLES)
@pytest.mark.parametrize(("suffix", "by_channel"), FORMS)
def test_codes_and_powers_come_back_exactly(tmp_path, table, suffix, by_channel):
    array, path = panel(TABLES[table]), tmp_path / f"gain{suffix}"
    book = book_for(array)
    write_codebook(book, path, by_channel=by_channel)
    assert_same(checked(path, array), book.beams)
    assert [design.eirp_dbm for design in checked(path, array)] == pytest.approx([b.eirp_dbm for b in book.beams])
    assert {design.request.p_tx_dbm for design in checked(path, array, p_tx_dbm=31)} == {31}


@pytest.mark.parametrize(("suffix", "by_channel"), FORMS)
def test_columns_follow_their_ports(tmp_path, suffix, by_channel):
    array, order = panel(measured(4, 8, elements=(8,))), np.roll(np.arange(8), 3)
    book = book_for(array)
    write_codebook(book, tmp_path / f"b{suffix}", by_channel=by_channel)
    moved = {name: getattr(array, name)[order] for name in ("tx_positions", "tx_ports")}
    with pytest.warns(fdbf.InputWarning, match="other states"):
        designs = checked(
            tmp_path / f"b{suffix}", array.replace(H=array.H[:, order], states=array.states.response[order], **moved)
        )
    assert_same(designs, book.beams)


@pytest.mark.parametrize(
    ("states", "backed_off", "version"),
    [
        (None, False, 1),
        (fdbf.States.ideal(6), False, 1),
        (None, True, 2),
        (fdbf.States.ideal(9), False, 2),
        (ideal(20), False, 2),
        (fdbf.States.ideal(4, 2), False, 2),
        (measured(1, 16), False, 2),
    ],
)
def test_version_2_is_only_for_tables_that_need_it(tmp_path, states, backed_off, version):
    book = book_for(panel(states), backed_off=backed_off)
    write_codebook(book, tmp_path / "b.json")
    record = json.loads((tmp_path / "b.json").read_text())
    assert record["format_version"] == version
    assert [beam["eirp_dbm"] for beam in record["beams"]] == [beam.eirp_dbm for beam in book.beams]
    assert ("p_tx_dbm" in record, "gain_codes" in record["beams"][0]) == (version == 1, version == 2)


def test_a_version_1_file_keeps_the_first_releases_columns_in_their_places(tmp_path):
    write_codebook(
        book_for(fdbf.PhasedArray.load(DATA / "version_1" / "array.yaml"), backed_off=False), tmp_path / "b.csv"
    )
    assert list(rows_of(tmp_path / "b.csv")[0]) == [*rows_of(DATA / "version_1" / "beams.csv")[0], "eirp_dbm"]


@pytest.mark.parametrize("name", ["beams.csv", "beams.json", "beams.mat", "beams.h", "adar1000.csv", "bbox.csv"])
def test_a_version_2_codebook_still_opens(name):
    array = fdbf.PhasedArray.load(DATA / "version_2" / "array.yaml")
    designs = checked(DATA / "version_2" / name, array)
    assert read_codebook(DATA / "version_2" / name).fingerprint == array.fingerprint
    assert [(d.codes.tolist(), d.gain_codes.tolist(), d.request.p_tx_dbm, d.safe) for d in designs] == [
        ([0, 0, 0, 0], [0, 1, 0, 0], 30, True),
        ([0, 3, 1, 2], [1, 0, 0, 1], 27.5, True),
    ]


def test_other_tools_find_the_gain_codes_and_powers(tmp_path):
    book = book_for(panel(measured(6, 20)))
    for name in ("b.csv", "b.mat"):
        write_codebook(book, tmp_path / name)
    row, variables, beam = rows_of(tmp_path / "b.csv")[2], loadmat(tmp_path / "b.mat"), book.beams[2]
    assert [int(row[f"gain_code_{port}"]) for port in range(11, 19)] == beam.gain_codes.tolist()
    assert np.array_equal(variables["gain_codes"][2], beam.gain_codes)
    assert float(row["p_tx_dbm"]) == variables["p_tx_dbm"][2, 0] == beam.request.p_tx_dbm
    assert "phases_deg" not in variables


@pytest.mark.skipif(not shutil.which("cc"), reason="no C compiler")
@pytest.mark.parametrize(("states", "chip"), [(measured(2, 1000), None), (measured(256, 64, rising=True), "adar1000")])
def test_the_header_compiles_and_holds_large_codes(tmp_path, states, chip):
    book = book_for(panel(states))
    write_codebook(book, tmp_path / "b.h", chip=chip)
    (tmp_path / "use.c").write_text(
        '#include <stdio.h>\n#include "b.h"\nint main(void) {\n'
        'printf("%d %d %.17g", b_codes[1][2], b_gain_codes[1][2], b_p_tx_dbm[1]); return 0; }\n'
    )
    subprocess.run(["cc", "-std=c99", "-Wall", "-Werror", "use.c", "-o", "use"], cwd=tmp_path, check=True)
    printed, beam = subprocess.run([tmp_path / "use"], check=True, capture_output=True).stdout.split(), book.beams[1]
    assert list(map(float, printed)) == [beam.codes[2] * (2 if chip else 1), beam.gain_codes[2], beam.request.p_tx_dbm]


def test_a_header_is_read_as_a_compiler_reads_it(tmp_path):
    book = book_for(panel(measured(6, 20)))
    write_codebook(book, tmp_path / "b.h")
    old = "/* static const uint8_t b_codes[3][8] = {{0}}; */\n#ifndef"
    (tmp_path / "b.h").write_text((tmp_path / "b.h").read_text().replace("#ifndef", old))
    assert_same(checked(tmp_path / "b.h", book.request.array), book.beams)


def test_a_chips_own_codes_are_never_negated(tmp_path):
    book = book_for(panel(measured(6, 20)))
    with pytest.raises(fdbf.InputError, match="would select other states"):
        write_codebook(book, tmp_path / "b.csv", reverse_phase=True)
    assert not list(tmp_path.iterdir())
    write_codebook(book, tmp_path / "b.csv")
    with pytest.raises(fdbf.InputError, match="cannot be reversed"):
        checked(tmp_path / "b.csv", book.request.array, reverse_phase=True)


def test_ideal_phases_are_reversed_and_their_gain_codes_are_not(tmp_path):
    book = book_for(panel(ideal(20, 4)))
    write_codebook(book, tmp_path / "b.json", reverse_phase=True)
    written, beam = json.loads((tmp_path / "b.json").read_text())["beams"][0], book.beams[0]
    assert (written["codes"], written["gain_codes"]) == ((-beam.codes % 20).tolist(), beam.gain_codes.tolist())
    assert_same(checked(tmp_path / "b.json", panel()), book.beams)


@pytest.mark.parametrize(
    ("changes", "without", "cause"),
    [
        ({}, ["gain_code"], "gain_codes must be there"),
        ({}, ["gain_code_12"], "not for the same ports"),
        ({}, ["phase_count"], "phase_count must be there"),
        ({}, ["p_tx_dbm"], "p_tx_dbm is missing"),
        ({}, ["gain_step_db"], "measured phases"),
        ({}, ["format_version", "phase_count"], "own codes"),
        ({"gain_code_12": 4}, [], "count from 0 to 3"),
        ({"code_12": 20}, ["phase_deg"], "between 0 and 19"),
        ({"phase_deg_12": 7}, [], "beam 0 disagree"),
        ({"gain_step_db": 1}, [], "same gain_step_db"),
    ],
)
def test_a_damaged_table_is_refused(tmp_path, changes, without, cause):
    write_codebook(book_for(panel(ideal(20, 4))), tmp_path / "b.csv")
    first, *others = rows_of(tmp_path / "b.csv")
    write_rows(tmp_path / "b.csv", [first | changes, *others], without)
    with pytest.raises(fdbf.InputError, match=cause):
        checked(tmp_path / "b.csv", panel())


def test_two_statements_of_the_power_must_agree(tmp_path):
    write_codebook(book_for(panel()), tmp_path / "b.json")
    (tmp_path / "b.json").write_text(json.dumps(json.loads((tmp_path / "b.json").read_text()) | {"p_tx_dbm": 30}))
    with pytest.raises(fdbf.InputError, match="they disagree"):
        read_codebook(tmp_path / "b.json")


def test_beams_cannot_be_parted_from_their_gain_codes(tmp_path):
    write_codebook(book_for(panel(ideal(20, 4))), tmp_path / "b.json")
    stored = read_codebook(tmp_path / "b.json")
    with pytest.raises(fdbf.InputError, match="there are 2 beams"):
        replace(stored, beams=stored.beams[1:])
