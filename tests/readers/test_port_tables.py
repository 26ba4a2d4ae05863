"""Rows reach their ports by number or by name, or the table is refused."""

import pickle
import re
from pathlib import Path

import numpy as np
import pytest

import fdbf
from fdbf.readers.ports.matching import match_rows
from fdbf.readers.states.calibration import read_limits
from fdbf.remeasured import load_measurement

TABLES = Path(__file__).parents[1] / "data" / "port_tables"
NETWORK = TABLES / "named_ports.s7p"
POINTS = np.array([[0, 0, 0], [5, 0, 0], [0, 5, 0], [5, 5, 0], [20, 0, 0], [20, 5, 0], [25, 0, 0]]) * 28 / 299.792458
pytestmark = pytest.mark.filterwarnings("ignore:Coupling does not fall")


def load(file=NETWORK, **options):
    given = {"tx_ports": "1-4", "frequency_ghz": 28, "positions": TABLES / "positions.csv"}
    return fdbf.PhasedArray.load(file, **given | options)


@pytest.fixture
def table(tmp_path):
    def write(text, name="t.csv"):
        (tmp_path / name).write_text(text.replace("|", "\n"))
        return tmp_path / name

    return write


def calibration(header, labels):
    """Rows for ports 1, 3, 2 and 4, which turn by 10° for each unit of their number."""
    rows = [f"{label},0,{phase}" for label, phase in zip(labels.split("/"), (10, 30, 20, 40), strict=True)]
    return "|".join([f"{header},gain_db,phase_deg", *rows])


def phases_of(array):
    return np.angle(array.calibration, deg=True)


def test_the_sample_calibrations():
    assert phases_of(load(calibration=TABLES / "calibration_named_rows.csv")) == pytest.approx([10, 20, 30, 40])
    with pytest.warns(fdbf.InputWarning, match="counts ports from 0"):
        assert phases_of(load(calibration=TABLES / "calibration_from_zero.csv")) == pytest.approx([10, 20, 30, 40])


@pytest.mark.parametrize("title", ["port", "element", "Channel", "index", "antenna", "name", "", "Strahler"])
@pytest.mark.parametrize("labels", ["1/3/2/4", "Tx1/Tx3/Tx2/Tx4", "tx1:1/TX3_T1/Tx 2/tx_04", "Port 1/Port 3/P2/p4"])
def test_any_title_and_spelling_identifies_rows(table, title, labels):
    assert phases_of(load(calibration=table(calibration(title, labels)))) == pytest.approx([10, 20, 30, 40])


@pytest.mark.parametrize(
    ("header", "labels"),
    [
        (",name", "0,Tx1/1,Tx3/2,Tx2/3,Tx4"),
        (",element", "0,1/1,3/2,2/3,4"),
        ("element,row,note", "1,0,a/3,1,b/2,0,c/4,1,d"),
        ("port,name", "1,left/3,right/2,top/4,low"),
        ("element", "0/2/1/3"),
        ("element", "1.0/3.0/2.0/4.0"),
    ],
)
def test_the_most_telling_column_counts(table, header, labels):
    assert phases_of(load(calibration=table(calibration(header, labels)))) == pytest.approx([10, 20, 30, 40])


@pytest.mark.parametrize(
    ("header", "labels", "cause"),
    [
        ("name", "A/C/B/D", "'A' matches no port name.*Tx1, Tx2"),
        (",label", "0,A/1,C/2,B/3,D", "'A' matches no port name"),
        ("name", "Tx0/Tx2/Tx1/Tx3", "'Tx0' matches no port name"),
        ("name", "Tx1/Tx3/tx3/Tx4", r"twice: port 3 \(Tx3\)"),
        ("name", "Tx1/Tx3/Rx2/Tx4", r"no row for port 2 \(Tx2\)"),
        ("name", "Tx1//Tx2/Tx4", "row 2 does not say"),
        ("element", "///", "'element' is empty"),
        ("port", "0/2/1/4", "has a port 0"),
        ("port,name", "1,Tx1/2,Tx3/3,Tx2/4,Tx4", "'name' and 'port' give port 2 different rows"),
        ("element,channel", "1,1/3,2/2,3/4,4", "different rows"),
        ("chip,channel", "1,1/2,1/1,2/2,2", "add a column named port"),
    ],
)
def test_rows_that_cannot_be_matched_are_never_taken_in_order(table, header, labels, cause):
    with pytest.raises(fdbf.InputError, match=cause):
        load(calibration=table(calibration(header, labels)))


def test_elements_may_count_one_side_but_ports_may_not(table):
    array = load(tx_ports="4-7", calibration=table(calibration("element", "1/3/2/4")))
    assert phases_of(array) == pytest.approx([10, 20, 30, 40])
    with pytest.raises(fdbf.InputError, match="no row for port 5"):
        load(tx_ports="4-7", calibration=table(calibration("port", "1/3/2/4")))
    with pytest.raises(fdbf.InputError, match="by port, or by place"):
        load(tx_ports="4-1", calibration=table(calibration("element", "1/3/2/4")))


def test_names_that_are_nearly_alike():
    def rows(labels, names):
        return match_rows(Path("t"), labels, np.arange(1, len(names) + 1), names).tolist()

    assert rows(["A[11,1]:1", "a[1,11]"], ["A[1,11]_T1", "A[11,1]_T1"]) == [1, 0]
    assert rows(["feed:2", "feed:1"], ["feed_T1", "feed_T2"]) == [1, 0]
    assert rows(["in-", "in+"], ["IN+", "IN-"]) == [1, 0]
    assert rows(["1:1", "2:1", "10:1"], ["1", "10", "2"]) == [0, 2, 1]
    with pytest.raises(fdbf.InputError, match="'feed' could be port 1"):
        rows(["feed", "other"], ["feed:1", "feed:2"])
    with pytest.warns(fdbf.InputWarning, match="numbers for names"):
        assert rows(["1", "2"], ["2", "1"]) == [0, 1]


@pytest.mark.parametrize(
    "text",
    [
        "name,p_max_dbm|Rx3,-3|Rx1,-1|Rx2,-2",
        "antenna,p_max_dbm|7,-3|5,-1|6,-2",
        "rx,p_max_dbm|3,-3|1,-1|2,-2",
        "Rx3,-3|Rx1,-1|Rx2,-2",
    ],
)
def test_limits_follow_their_antennas(table, text):
    array = pickle.loads(pickle.dumps(load()))
    assert read_limits(table(text), array.rx_ports, array.port_names).tolist() == [-1, -2, -3]


def test_the_sample_positions():
    with pytest.warns(fdbf.InputWarning, match="taken as ports 1 to 7 in order"):
        array = load(positions=TABLES / "element_index.txt")
    assert np.vstack([array.tx_positions, array.rx_positions]) == pytest.approx(POINTS)
    assert load(positions=TABLES / "positions_3_by_n.csv", positions_unit="m").tx_positions == pytest.approx(POINTS[:4])
    with pytest.warns(fdbf.InputWarning, match="lies in the panel's plane"):
        load(positions=TABLES / "positions_yz_plane.csv")


def test_an_index_of_some_ports_is_matched_by_name(table):
    header, *rows = (TABLES / "element_index.txt").read_text().splitlines()
    index = table("|".join([header, *rows[3::-1]]), "index.txt")
    with pytest.raises(fdbf.InputError, match="matches no port name"):
        load(positions=index)
    network = table(re.sub(r"Tx(\d)", r"A[\1,1]P_T1", NETWORK.read_text()), "hfss.s7p")
    array = load(network, positions=index)
    assert (array.tx_positions, array.rx_positions) == (pytest.approx(POINTS[:4]), None)


@pytest.mark.filterwarnings("ignore:.*counts ports from 0")
@pytest.mark.parametrize(
    "text",
    [
        "name,x_mm,y_mm|Rx1,20,0|Rx2,20,5|Rx3,25,0|Tx1,0,0|Tx2,5,0|Tx3,0,5|Tx4,5,5",
        "Rx1,20,0|Rx2,20,5|Rx3,25,0|Tx1,0,0|Tx2,5,0|Tx3,0,5|Tx4,5,5",
        "port,x_mm,y_mm|6,25,0|0,0,0|1,5,0|2,0,5|3,5,5|4,20,0|5,20,5",
        ",x,y|6,25,0|0,0,0|1,5,0|2,0,5|3,5,5|4,20,0|5,20,5",
        "port,7,1,2,3,4,5,6|x_mm,25,0,5,0,5,20,20|y_mm,0,0,0,5,5,0,5",
        "0,5,0,5,20,20,25|0,0,5,5,0,5,0",
    ],
)
def test_positions_follow_their_ports(table, text):
    array = load(positions=table(text), positions_unit="mm")
    assert np.vstack([array.tx_positions, array.rx_positions]) == pytest.approx(POINTS)


@pytest.mark.parametrize("text", ["2,5,0|1,0,0|3,0,5|4,5,5", "2,1,3,4|5,0,0,5|0,0,5,5"])
def test_bare_port_numbers_are_not_taken_for_x(table, text):
    with pytest.raises(fdbf.InputError, match="could be ports or x"):
        load(positions=table(text), positions_unit="mm")


@pytest.mark.parametrize(
    ("title", "labels"), [("port", "Tx3 Tx1 Tx4 Tx2"), ("", "Tx3 Tx1 Tx4 Tx2"), ("channel", "2 0 3 1")]
)
def test_each_ports_states_follow_it(table, title, labels):
    rows = [
        f"{label},{code},{90 * code + port}"
        for label, port in zip(labels.split(), (3, 1, 4, 2), strict=True)
        for code in range(4)
    ]
    array = load(states=table("|".join([f"{title},code,phase_deg", *rows])))
    assert np.angle(array.states.response[:, 0, 0], deg=True) == pytest.approx([1, 2, 3, 4])


def test_a_new_measurement_keeps_the_names_and_their_order(table):
    known, text = load(), NETWORK.read_text()
    unnamed = table(re.sub(r"! Port.*\n", "", text), "unnamed.s7p")
    array = load_measurement(known, unnamed, calibration=TABLES / "calibration_named_rows.csv")
    assert (array.port_names, phases_of(array)) == (known.port_names, pytest.approx([10, 20, 30, 40]))
    with pytest.raises(fdbf.InputError, match="Rx1 on port 1, but the model has it on port 5"):
        load_measurement(known, table(text.translate(str.maketrans({"T": "R"})), "swapped.s7p"))
