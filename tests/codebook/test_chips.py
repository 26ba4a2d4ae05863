import csv
import json

import numpy as np
import pytest

import fdbf
from fdbf.codebook import check_codebook, read_codebook, write_codebook
from tests.codebook.books import LIMIT_DBM, assert_same, book_for, checked, ideal, measured, panel, rows_of, write_rows
from tests.helpers import random_array, si_dbm

BBOX_HEADER = "Mode,BeamID,BeamType,beam_db,beam_theta,beam_phi,ch,ch_sw,ch_db,ch_deg"


@pytest.mark.parametrize(
    ("states", "chip_gains", "register"),
    [
        (None, None, lambda code: 255 + code),
        (measured(1, 128), None, lambda code: 255 + code),
        (measured(128, 128, rising=True), None, lambda code: 128 + code),
        (measured(256, 64, rising=True), None, lambda code: code),
        (measured(32, 64), range(255, 0, -8), lambda code: 255 - 8 * code),
    ],
)
def test_the_adar1000_gets_the_arguments_of_its_drivers_save_call(tmp_path, states, chip_gains, register):
    array = panel(states, frequencies_ghz=10)
    book = book_for(array)
    write_codebook(book, tmp_path / "list.csv", chip="adar1000", by_channel=True, chip_gains=chip_gains)
    rows = rows_of(tmp_path / "list.csv")
    assert [(row["beam"], row["chip"], row["channel"]) for row in rows] == [
        (beam, chip, channel) for beam in "012" for chip in "12" for channel in "1234"
    ]
    for row in rows:
        beam, m = book.beams[int(row["beam"])], int(row["port"]) - 11
        assert (1 - int(row["attenuator"])) << 7 | int(row["vga_gain"]) == register(beam.gain_codes[m])
        assert float(row["phase_deg"]) == 2.8125 * int(row["code"]) == beam.codes[m] * 360 / beam.request.phase_count
    for name in ("b.csv", "b.json", "b.mat", "b.h"):
        write_codebook(book, tmp_path / name, chip="adar1000", chip_gains=chip_gains)
    for path in tmp_path.iterdir():
        assert_same(checked(path, array), book.beams)


def test_an_adar1000_table_of_ideal_phases_is_complete_and_still_version_1(tmp_path):
    write_codebook(book_for(panel(), backed_off=False), tmp_path / "b.json", chip="ADAR1000", wiring=range(18, 10, -1))
    record = json.loads((tmp_path / "b.json").read_text())
    assert (record["format_version"], record["bits"]) == (1, 7)
    assert (record["chips"], record["channels"]) == ([2] * 4 + [1] * 4, [4, 3, 2, 1] * 2)
    assert (record["beams"][0]["vga_gains"], record["beams"][0]["attenuators"]) == ([127] * 8, [0] * 8)


@pytest.mark.parametrize(
    ("chip", "array", "warning"),
    [
        ("adar1000", panel(frequencies_ghz=28), "8 to 16 GHz, but the array is at 28"),
        ("adar1000", panel().replace(H=[panel().H] * 2, frequencies_ghz=[15.9, 16.1]), "at 16.1"),
        ("bbox", random_array(0, 20, 2), "needs 20"),
        ("bbox", panel(ideal(72, 32)), "span 15.5 dB"),
    ],
)
def test_an_array_that_the_chip_may_not_suit_gets_a_warning(tmp_path, chip, array, warning):
    with pytest.warns(fdbf.InputWarning, match=warning):
        write_codebook(book_for(array, None if array.states else 3), tmp_path / "b.csv", chip=chip)


@pytest.mark.parametrize(
    ("states", "options", "cause"),
    [
        (fdbf.States.ideal(7, 128), {"chip": "adar1000"}, "ideal attenuator cannot be written exactly"),
        (measured(32, 64), {"chip": "adar1000"}, "Set chip_gains"),
        (measured(128, 64), {"chip": "adar1000"}, "is the strongest"),
        (measured(1, 20), {"chip": "adar1000"}, "20 phases exactly"),
        (fdbf.States(np.exp(0.07j * np.arange(64))), {"chip": "adar1000"}, "not equal steps round the circle"),
        (measured(3, 64), {"chip": "adar1000", "chip_gains": [255, 250, 200]}, "equal steps"),
        (measured(3, 64), {"chip": "adar1000", "chip_gains": [255, 250]}, "2 values"),
        (None, {"chip": "adar1000", "chip_gains": 256}, "0 to 255"),
        (None, {"chip": "adar1000", "chip_gains": []}, "empty"),
        (None, {"chip": "adar1000", "wiring": [11] * 8}, "each transmit port once"),
        (None, {"wiring": range(11, 19)}, "need chip too"),
        (None, {"chip": "other"}, "adar1000 and bbox"),
        (fdbf.States.ideal(6), {"chip": "bbox"}, "5 deg apart"),
        (ideal(72, 4, 0.3), {"chip": "bbox"}, "multiples of 0.5 dB"),
        (ideal(72, 2), {"chip": "bbox", "chip_gains": [10, 9]}, "one number"),
        (measured(4, 72), {"chip": "bbox"}, "Set chip_gains"),
    ],
)
def test_what_a_chip_cannot_hold_exactly_is_refused(tmp_path, states, options, cause):
    with pytest.raises(fdbf.InputError, match=cause):
        write_codebook(book_for(panel(states)), tmp_path / "b.csv", **options)
    assert not list(tmp_path.iterdir())


def weights_in_a_bbox(path, full_gain_db):
    """Read by position and with the types that TMYTEK's loader demands."""
    header, *rows = csv.reader(path.read_text().splitlines())
    assert ",".join(header[:10]) == BBOX_HEADER
    weights = np.zeros((3, 8), complex)
    for row in rows:
        assert (row[0], int(row[2]), int(row[7]), int(row[9]) in range(0, 360, 5)) == ("TX", 1, 0, True)
        size = 10 ** ((float(row[8]) - full_gain_db) / 20)
        weights[int(row[1]) - 1, int(row[6]) - 1] = size * np.exp(1j * np.radians(int(row[9])))
    return weights


@pytest.mark.parametrize("states", [fdbf.States.ideal(3), ideal(72), ideal(72, 8, 1)])
def test_a_bbox_emits_the_designs_weights(tmp_path, states):
    book, path = book_for(panel(states)), tmp_path / "b.csv"
    write_codebook(book, path, chip="bbox", chip_gains=12.5)
    assert np.allclose(weights_in_a_bbox(path, 12.5), [beam.excitation for beam in book.beams], rtol=0, atol=1e-12)
    assert_same(checked(path, panel()), book.beams)
    assert [check.beam for check in check_codebook(read_codebook(path), panel())] == [1, 2, 3]


def test_a_measured_bbox_gets_the_settings_at_which_it_was_measured(tmp_path):
    book, path = book_for(panel(measured(16, 36))), tmp_path / "b.csv"
    write_codebook(book, path, chip="bbox", chip_gains=15 - np.arange(16) / 2, wiring=range(18, 10, -1))
    settings = [10 ** (-beam.gain_codes / 40) * np.exp(1j * np.radians(10 * beam.codes)) for beam in book.beams]
    assert np.allclose(weights_in_a_bbox(path, 15)[:, ::-1], settings)
    assert_same(checked(path, book.request.array), book.beams)


@pytest.mark.parametrize(
    ("chip", "changes", "cause"),
    [
        ("bbox", {"ch_db": 3}, "gain settings of beam 1 disagree"),
        ("bbox", {"ch_sw": 1}, "gain settings of beam 1 disagree"),
        ("bbox", {"ch_deg": 1}, "phases of beam 1 disagree"),
        ("bbox", {"ch": 2}, "ports and channels disagree"),
        ("bbox", {"p_tx_dbm": 0}, "rows of beam 1"),
        ("adar1000", {"attenuator": 1}, "gain settings of beam 0 disagree"),
        ("adar1000", {"vga_gain": 100}, "gain settings of beam 0 disagree"),
        ("adar1000", {"vga_gain": 255}, "between 0 and 127"),
        ("adar1000", {"chip": 2}, "ports and channels disagree"),
        ("adar1000", {"beam": 1}, "beam 0 has no row for 11"),
    ],
)
def test_an_edited_row_is_refused(tmp_path, chip, changes, cause):
    write_codebook(book_for(panel(), 3), tmp_path / "b.csv", chip=chip, by_channel=True)
    first, *others = rows_of(tmp_path / "b.csv")
    write_rows(tmp_path / "b.csv", [first | changes, *others])
    with pytest.raises(fdbf.InputError, match=cause):
        read_codebook(tmp_path / "b.csv")


def bbox_table(path, *rows):
    path.write_text("\n".join([BBOX_HEADER, *rows]))
    return path


def test_a_bbox_table_from_elsewhere_is_judged_with_its_gains_and_switches(tmp_path):
    array = random_array(0, 3, 2)
    rows = ["TX,8,1,,,,3,1,12,0", ",,,,,,,,,", "RX,8,0,1,20,0,,,,", "TX,8,1,,,,1,,11,35", "TX,8,1,,,,2,0,8.2,101"]
    with pytest.warns(fdbf.InputWarning) as said:
        (check,) = check_codebook(read_codebook(bbox_table(tmp_path / "t.csv", *rows)), array, 0)
    assert ["receive beams" in str(said[0].message), "steps of 5 deg" in str(said[1].message)] == [True, True]
    assert "strongest channel" in str(said[2].message)
    x = np.array([1, 10 ** (-3 / 20), 0]) * np.exp(1j * np.radians([35, 100, 0]))
    assert (check.beam, check.design.si_dbm) == (8, pytest.approx(si_dbm(array, x)))


def test_a_bbox_table_from_elsewhere_goes_through_measured_states(tmp_path):
    array = random_array(0, 3, 2, states=measured(16, 72).response * 10 ** (-np.arange(16)[:, None] / 80))
    rows = ["TX,1,1,,,,1,0,11,35", "TX,1,1,,,,2,0,9,100", "TX,1,1,,,,3,1,9,0"]
    with pytest.warns(fdbf.InputWarning):
        (design,) = checked(bbox_table(tmp_path / "t.csv", *rows), array, p_max_dbm=0)
    assert design.excitation.tolist() == [array.states.response[0, 7], array.states.response[4, 20], 0]
    coarse = array.replace(states=array.states.response[:, ::2])
    for row, on, cause in (
        ("TX,1,1,,,,3,0,9,0", coarse, "do not cover"),
        ("TX,1,1,,,,3,0,-9,0", array, "a gain of -20.0 dB"),
    ):
        with pytest.warns(fdbf.InputWarning), pytest.raises(fdbf.InputError, match=cause):
            checked(bbox_table(tmp_path / "t.csv", *rows[:2], row), on, p_max_dbm=0)


@pytest.mark.parametrize(
    ("rows", "cause"),
    [
        (["TX,1,1,,,,1,0,10,0", "TX,2,0,8,40,0,,,,"], "line 3 gives a beam by its direction"),
        (["TX,1,1,,,,1,0,10,0", "TX,1,1,,,,2,0,,5"], "line 3, column 9: the cell is empty"),
        (["TX,1,1,,,,1,0,10,0", "TX,1,1,,,,1,0,10,5"], "two rows for 1"),
        (["TX,1,1,,,,1,2,10,0"], "must hold 0 or 1"),
        (["RX,1,1,,,,1,0,10,0"], "no transmit beams"),
        (["tz,1,1,,,,1,0,10,0"], "TX or RX"),
    ],
)
def test_a_bbox_table_that_leaves_a_weight_open_is_refused(tmp_path, rows, cause):
    with pytest.raises(fdbf.InputError, match=cause):
        read_codebook(bbox_table(tmp_path / "t.csv", *rows))


def test_an_adar1000_list_from_elsewhere_needs_the_chips_states(tmp_path):
    array = panel(measured(256, 128, rising=True))
    beam = book_for(array).beams[0]
    rows = [
        {"state": 0, "chip": m // 4, "channel": m % 4, "attenuator": g < 128, "gain": g % 128, "phase": k * 2.8125}
        for m, (g, k) in enumerate(zip(beam.gain_codes, beam.codes, strict=True))
    ]
    write_rows(tmp_path / "t.csv", rows[::-1])
    limits = {"p_max_dbm": LIMIT_DBM, "p_tx_dbm": beam.request.p_tx_dbm}
    with pytest.warns(fdbf.InputWarning, match="loaded as codes"):
        assert_same(checked(tmp_path / "t.csv", array, **limits), [beam])
    for states, cause in (
        (None, "only its measured states"),
        (measured(32, 128), "need all 128"),
        (measured(128, 128, rising=True), "beyond the 128"),
    ):
        with pytest.raises(fdbf.InputError, match=cause):
            checked(tmp_path / "t.csv", panel(states), **limits)


@pytest.mark.parametrize(
    ("column", "cause"), [("weight", "'weight' is not understood"), ("gain", "gain_db or gain_code")]
)
def test_a_list_with_as_many_columns_as_elements_is_not_read_as_phases(tmp_path, column, cause):
    array, path = random_array(0, 4, 2), tmp_path / "t.csv"
    rows = [f"1,{channel + 1},1,{90 * channel}" for channel in range(4)]
    path.write_text("\n".join(["BeamID,ch,ch_db,ch_deg", *rows]))
    assert checked(path, array, p_max_dbm=0)[0].si_dbm == pytest.approx(si_dbm(array, 1j ** np.arange(4)))
    path.write_text("\n".join([f"beam,channel,{column},phase_deg", *rows]))
    with pytest.raises(fdbf.InputError, match=cause):
        read_codebook(path)
