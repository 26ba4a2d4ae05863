import pickle
import warnings
from pathlib import Path

import numpy as np
import pytest
from scipy.io import savemat

import fdbf
from fdbf.readers.text import files

INPUTS = Path(__file__).parents[1] / "data" / "inputs"
EXPECTED = np.load(INPUTS / "expected.npy")
PORTS = {"tx_ports": [1, 2, 3, 4], "rx_ports": [5, 6, 7]}
MATLAB_TEXT = (INPUTS / "matlab.csv").read_text()


@pytest.mark.parametrize(
    ("name", "options"),
    [
        *((name, PORTS) for name in ("admittance_v1.s7p", "impedance_v1.s7p", "clean.s7p", "windows.S7P")),
        *((name, {}) for name in ("expected.npy", "matlab.csv", "old_savetxt.txt", "spreadsheet.csv", "v7_3.mat")),
        ("one_matrix_and_a_scalar.mat", {}),
        ("two_matrices.mat", {"variable": "H_lab"}),
        ("clean.s7p", {"tx_ports": "1-4", "frequency_ghz": 28}),
        ("clean.s7p", {"rx_ports": range(5, 8)}),
        ("matlab.csv", PORTS),
    ],
)
def test_every_sample_holds_the_same_matrix(name, options):
    H = fdbf.read_coupling(INPUTS / name, **options)
    assert H.dtype == np.complex128
    assert pytest.approx(EXPECTED, abs=1e-9) == H


@pytest.mark.parametrize(
    ("name", "options", "cause"),
    [
        ("magnitude_only_db.csv", {}, "no phase"),
        ("cut_short.s7p", PORTS, "ends inside a matrix"),
        ("two_matrices.mat", {}, "H_lab.*H_chamber"),
        ("two_matrices.mat", {"variable": "H"}, "no numeric variable 'H'"),
        ("~$missing.csv", {}, "Cannot read"),
        ("clean.s7p", {}, "Say which transmit"),
        ("clean.s7p", {"tx_ports": "1-5", "rx_ports": "5-7"}, "overlap: both hold 5"),
        ("clean.s7p", {"tx_ports": [1, 8]}, "Port 8 is out of range"),
        ("clean.s7p", {"tx_ports": [0, 1]}, "count from 1"),
        ("clean.s7p", {"tx_ports": "1,1"}, "twice"),
        ("clean.s7p", {"tx_ports": "1-7"}, "left to receive"),
        ("clean.s7p", {"tx_ports": "Tx*"}, "names no ports"),
        ("clean.s7p", PORTS | {"frequency_ghz": 29}, "outside the range"),
        ("clean.s7p", PORTS | {"frequency": 28}, "Did you mean frequency_ghz"),
        ("clean.s7p", {"grid": (4, 2)}, "does not fit"),
        ("matlab.csv", {"tx_ports": "1-3", "rx_ports": "4-7"}, "transpose"),
    ],
)
def test_what_cannot_be_read_is_refused_with_its_cause(name, options, cause):
    with pytest.raises(fdbf.InputError, match=cause):
        fdbf.read_coupling(INPUTS / name, **options)


def indexed(text):
    return ",0,1,2,3\n" + "".join(f"{row},{line}\n" for row, line in enumerate(text.split()))


@pytest.mark.parametrize(
    "resave",
    [
        *(lambda text, name=name: text.encode(name) for name in ("utf-8-sig", "utf-16", "utf-16-be", "utf-32")),
        lambda text: ("Kopplung für 28 GHz\r\n\r\n" + text.replace("\n", "\r\n")).encode("cp1252"),
        lambda text: text.replace("\n", "\r").upper().encode(),
        lambda text: text.replace(",", "\t").replace(".", ",").encode(),
        lambda text: ("sep=;\n" + text.replace(",", ";").replace("\n", ";;\n") + ";;;\n").encode(),
        lambda text: text.replace(",", "   ").replace("+", " + ").encode(),
        lambda text: "\n".join(
            ",".join(f'"{c.replace(".", ",")}"' for c in row.split(",")) for row in text.split()
        ).encode(),
        lambda text: text.replace("-", "\u2212").encode(),
        lambda text: ("# saved by NumPy\n" + text.replace("i", "j") + "End of data\n").encode(),
        lambda text: text.replace("\n", ",checked\n", 2).encode(),
        lambda text: indexed(text).encode(),
        lambda text: ("Frequency,28\n" + text).encode(),
    ],
)
def test_text_reads_the_same_however_it_was_saved(tmp_path, resave):
    (tmp_path / "h.csv").write_bytes(resave(MATLAB_TEXT))
    assert fdbf.read_coupling(tmp_path / "h.csv") == pytest.approx(EXPECTED)


def test_plain_zeros_at_the_edges_are_data_and_not_labels(tmp_path):
    (tmp_path / "h.csv").write_text("0,0,0\n0,0.1i,0.1+0.1i\n0,0,0\n")
    assert fdbf.read_coupling(tmp_path / "h.csv").tolist() == [[0, 0, 0], [0, 0.1j, 0.1 + 0.1j], [0, 0, 0]]


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        (MATLAB_TEXT[:-22], "line 3"),
        (MATLAB_TEXT.replace("-0.00194-0.01474i", "oops"), "line 1, column 1"),
        (MATLAB_TEXT.replace("0.00453-0.01001i", ""), "empty"),
        (MATLAB_TEXT.replace("0.00453-0.01001i", "NaN"), "NaN"),
        ("#NUM!,#NUM!,#NUM!,#NUM!\n" + MATLAB_TEXT, "NaN"),
        ("1.0e-03 *\n" + MATLAB_TEXT.replace(",", " "), "screen display"),
        (",Rx1,Rx2\nTx1,0.1i,0.2i\nTx2,0.1i,0.1i", "transpose"),
        ("Rx1,0.1i,0.2i\nTotal,0.1i,0.2i", "summary"),
        (",Tx1,Tx10,Tx2\nRx1,0.1i,0.2i,0.1i", "out of order"),
        ("TX[1],0.1i,0.2i\nTX[2],0.1i,0.1i", "transpose"),
        ("Tx\\Rx,a,b\nc,0.1i,0.2i\nd,0.1i,0.1i", "transpose"),
        ("4,3,2,1\n" + MATLAB_TEXT, "out of order"),
        ("nothing here", "no numbers"),
    ],
)
def test_text_that_could_be_misread_is_refused(tmp_path, text, cause):
    (tmp_path / "h.csv").write_text(text)
    with pytest.raises(fdbf.InputError, match=cause):
        fdbf.read_coupling(tmp_path / "h.csv")


class Trap:
    def __init__(self, path):
        self.path = path

    def __reduce__(self):
        return Path.touch, (self.path,)


@pytest.mark.parametrize("name", ["h.npy", "h.npz", "h.s2p", "h.mat", "h.pkl", "objects.npy"])
def test_a_pickle_is_never_loaded_whatever_its_name(tmp_path, name):
    trap = Trap(tmp_path / "sprung")
    (tmp_path / name).write_bytes(pickle.dumps(trap))
    np.save(tmp_path / "objects.npy", np.array([trap], object))
    with pytest.raises(fdbf.InputError):
        fdbf.read_coupling(tmp_path / name, tx_ports=[1])
    assert not trap.path.exists()


def test_stacks_are_read_along_the_axis_that_their_tool_uses(tmp_path):
    stack = np.array([EXPECTED, 2 * EXPECTED])
    np.save(tmp_path / "h.npy", stack)
    savemat(tmp_path / "h.mat", {"H": np.moveaxis(stack, 0, -1)})
    savemat(tmp_path / "f.mat", {"data": {"H": np.moveaxis(stack, 0, -1), "freq_hz": [27e9, 28e9]}})
    assert fdbf.read_coupling(tmp_path / "h.npy") == pytest.approx(stack)
    assert fdbf.read_coupling(tmp_path / "h.mat", stack_axis="last") == pytest.approx(stack)
    assert fdbf.read_coupling(tmp_path / "f.mat", frequency_ghz=28) == pytest.approx(stack[1])
    with pytest.raises(fdbf.InputError, match="stack_axis"):
        fdbf.read_coupling(tmp_path / "h.mat")


def test_a_matrix_that_is_not_passive_warns_until_it_is_scaled(tmp_path):
    np.savez(tmp_path / "h.npz", H=100 * EXPECTED)
    with pytest.warns(fdbf.InputWarning, match="not passive.*scale_db"):
        fdbf.read_coupling(tmp_path / "h.npz")
    with warnings.catch_warnings(action="error"):
        assert fdbf.read_coupling(tmp_path / "h.npz", scale_db=-40) == pytest.approx(EXPECTED)


def test_a_file_past_the_stated_size_is_refused_packed_or_not(tmp_path, monkeypatch):
    monkeypatch.setattr(files, "MAX_FILE_BYTES", 5000)
    np.save(tmp_path / "h.npy", np.zeros((30, 30), complex))
    np.savez_compressed(tmp_path / "h.npz", H=np.zeros((30, 30), complex))
    for name in ("h.npy", "h.npz"):
        with pytest.raises(fdbf.InputError, match="too large"):
            fdbf.read_coupling(tmp_path / name)
