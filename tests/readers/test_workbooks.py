"""Formulas, merged cells and hidden sheets."""

import zipfile

import numpy as np
import openpyxl
import pytest

from fdbf import InputError, States
from fdbf.codebook import read_codebook
from fdbf.readers.text.tables import read_table
from tests.readers.sheets import CALIBRATION, FILES, STATES, panel
from tests.readers.test_chip_files import in_a_folder, is_same  # noqa: F401

pytestmark = pytest.mark.filterwarnings("error::fdbf.InputWarning")
HEADER = ["code", "gain_db", "phase_deg"]
ROWS = [[code, 0, 90 * code] for code in range(4)]
QUARTERS = 1j ** np.arange(4)


def workbook(rows, merges=(), hidden=(), **others):
    book = openpyxl.Workbook()
    book.remove(book.active)
    for name, lines in ({"Ch1": rows} | others).items():
        sheet = book.create_sheet(name)
        sheet.sheet_state = "hidden" if name in hidden else "visible"
        for line in lines:
            sheet.append(line)
    for cells in merges:
        book["Ch1"].merge_cells(cells)
    book.save("book.xlsx")
    return FILES.cwd() / "book.xlsx"


def edit(path, old, new):
    with zipfile.ZipFile(path) as archive:
        members = {name: archive.read(name).replace(b"<v />", b"<v></v>") for name in archive.namelist()}
    assert any(old in data for data in members.values())
    with zipfile.ZipFile(path, "w") as archive:
        for name, data in members.items():
            archive.writestr(name, data.replace(old, new))


def test_a_row_of_formulas_does_not_vanish():
    with pytest.raises(InputError, match=r"formulas with no saved values, in A3, B3.*Excel and save"):
        read_codebook(FILES / "formula_rows.xlsx")


@pytest.mark.parametrize("option", ["states", "calibration", "positions"])
def test_every_reader_refuses_unsaved_formulas(option):
    with pytest.raises(InputError, match="formulas with no saved values, in C2"):
        panel(**{option: FILES / "formula_cells.xlsx"})


@pytest.mark.parametrize(
    "rows",
    [
        [["code", '="gain_db"', "phase_deg"], *ROWS],
        [["code", "phase_deg", "gain_db"], *([code, 90 * code, "=-1"] for code in range(4))],
        [["=1", "=2"], ["=3", "=4"]],
        [["=1"]],
    ],
)
def test_formulas_are_refused_wherever_they_stand(rows):
    with pytest.raises(InputError, match="formulas with no saved values"):
        States.load(workbook(rows))


def test_a_sheet_of_formulas_counts_but_does_not_spoil_another():
    path = workbook([HEADER, *ROWS], Ch2=[HEADER, *([f"=Ch1!A{row}", "=0", "=0"] for row in range(2, 6))])
    with pytest.raises(InputError, match="'Ch2' has formulas"):
        States.load(path)
    assert is_same(States.load(path / "Ch1").response, QUARTERS)


def test_a_saved_zero_counts_only_if_it_was_calculated():
    path = workbook([HEADER, [0, 0, "=1-1"], *ROWS[1:]])
    edit(path, b"<v></v>", b"<v>0</v>")
    with pytest.raises(InputError, match="formulas with no saved values, in C2"):
        States.load(path)
    edit(path, b'fullCalcOnLoad="1"', b"")
    assert is_same(States.load(path).response, QUARTERS)


def test_a_formula_may_give_empty_text():
    path = workbook([HEADER, *ROWS, ['=""']])
    edit(path, b'<c r="A6">', b'<c r="A6" t="str">')
    assert is_same(States.load(path).response, QUARTERS)


def test_merged_cells_fill_their_range():
    assert is_same(panel(states=FILES / "merged_down.xlsx").states.response, STATES)
    array = panel(calibration=FILES / "merged_header.xlsx", rx_calibration=FILES / "merged_header.xlsx")
    assert np.allclose(array.calibration, CALIBRATION)
    assert np.allclose(np.angle(array.rx_calibration, deg=True), [0, -25, -50, -75])
    path = workbook([["beam", "a", "b", "c"], [0, 5], [1, 1, 2, 3]], ["B2:D2"])
    assert read_table(path).rows[0].cells == ["0", "5", "5", "5"]


@pytest.mark.parametrize(
    ("rows", "merges"),
    [
        ([["Ch1 on the bench"], HEADER, *ROWS, ["Measured in May"]], ["A1:C1", "A7:C7"]),
        ([["Chip: X1", None, "25 C"], HEADER, *ROWS], ["A1:B1"]),
        ([["Code", "Gain", "Phase"], [None, "dB", "°"], *ROWS], ["A1:A2"]),
        ([["Code", "S21"], [None, "dB", "deg"], *ROWS], ["A1:A2", "B1:C1"]),
        ([HEADER, [], ROWS[0], [], *ROWS[1:]], ["A1:A2", "B1:B2", "C1:C2", "A3:A4", "B3:B4", "C3:C4"]),
    ],
)
def test_merged_titles_and_tall_rows(rows, merges):
    assert is_same(States.load(workbook(rows, merges)).response, QUARTERS)


def test_a_heading_says_what_the_channels_under_it_hold():
    channels = ["Ch1", "Ch2"]
    path = workbook([["Phase (deg)", None, "Gain (dB)"], channels * 2, [0, 90, 0, -3]], ["A1:B1", "C1:D1"])
    assert read_table(path).titles == ["Phase (deg) Ch1", "Phase (deg) Ch2", "Gain (dB) Ch1", "Gain (dB) Ch2"]
    assert np.allclose(read_codebook(path).phases, [[0, 90]])


@pytest.mark.parametrize(
    ("rows", "merges"),
    [
        ([["Beam", "Phase (deg)"], [None, 1, 2, 3], [0, 0, 90, 180]], ["A1:A2", "B1:D1"]),
        ([[None, "Phase (deg)"], [None, 1, 2, 3], [0, 0, 90, 180]], ["B1:D1"]),
        ([["Phase (deg)", None, None, "Gain (dB)"], [1, 2, 3] * 2, [0, 90, 180, 0, -1, 0]], ["A1:C1", "D1:F1"]),
    ],
)
def test_numbers_under_a_heading_are_no_beam(rows, merges):
    assert read_codebook(workbook(rows, merges)).phases.tolist() == [[0, 90, 180]]


def test_a_lone_sheet_is_refused_for_what_it_lacks():
    with pytest.raises(InputError, match="holds no numbers"):
        States.load(workbook([HEADER]))


def test_a_hidden_sheet_forces_no_choice_but_can_be_named():
    backwards = [HEADER, *([code, 0, -90 * code] for code in range(4))]
    path = workbook([HEADER, *ROWS], hidden=["Old"], Old=backwards)
    assert is_same(States.load(path).response, QUARTERS)
    assert is_same(States.load(path / "Old").response, QUARTERS.conj())


def test_a_hidden_sheet_stays_in_its_set():
    table = [HEADER, *ROWS]
    path = workbook(table, hidden=["Ch3", "Old"], Ch2=table, Ch3=table, Old=table)
    for source in (path, path / "Ch{port}"):
        assert States.load(source).response.shape == (3, 1, 4)
