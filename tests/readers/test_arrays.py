import shutil

import numpy as np
import pytest
from scipy.io import savemat

import fdbf
from fdbf.array import EXAMPLE_ARRAY_FILE
from fdbf.readers.states.calibration import read_limits
from fdbf.remeasured import load_measurement

PATCHES = EXAMPLE_ARRAY_FILE.with_suffix(".s72p")
GRID = {"grid": (12, 6), "pitch_mm": 5.35344, "frequency_ghz": 28}
load = fdbf.PhasedArray.load


@pytest.fixture
def matrix(tmp_path):
    np.save(tmp_path / "h.npy", 0.01j * np.arange(1, 5).reshape(2, 2))
    return tmp_path / "h.npy"


def test_a_grid_a_description_and_port_lists_give_the_same_array(example, tmp_path):
    shutil.copy(PATCHES, tmp_path / "panel.s72p")
    cells = [(port, ((port - 1) % 12 - 5.5) * 5.35344, ((port - 1) // 12 - 2.5) * 5.35344) for port in range(72, 0, -1)]
    (tmp_path / "where.csv").write_text(
        "My panel\nPort;X (mm);Y (mm)\n" + "\n".join(f"{p};{x};{y}" for p, x, y in cells).replace(".", ",")
    )
    ports = "7:12, 19-24, 31-36, 43-48, 55-60, 67-72"
    (tmp_path / "panel.yaml").write_text(
        f"file: panel.s72p\nfrequency_ghz: 28\ntx_ports: {ports}\npositions: where.csv"
    )
    assert load(PATCHES, **GRID).fingerprint == load(tmp_path / "panel.yaml").fingerprint == example.fingerprint
    assert load(tmp_path / "panel.yaml").rx_positions == pytest.approx(example.rx_positions)


@pytest.mark.parametrize(
    ("options", "tx_ports", "first_position"),
    [
        ({}, [2, 4], [0.25, -0.25]),
        ({"tx_side": "-y"}, [1, 2], [-0.25, -0.25]),
        ({"port_order": "column"}, [3, 4], [0.25, -0.25]),
    ],
)
def test_port_order_and_transmit_side(matrix, options, tx_ports, first_position):
    array = load(matrix, grid="2x2", pitch_wavelengths=0.5, tx_ports=None, **options)
    assert array.tx_ports.tolist() == tx_ports
    assert array.tx_positions[0, :2].tolist() == first_position


def test_a_frequency_between_points_says_which_was_taken(example):
    with pytest.warns(fdbf.InputWarning, match=r"28\.07 GHz, so 28 GHz was taken"):
        assert load(EXAMPLE_ARRAY_FILE, frequency_ghz=28.07).fingerprint == example.fingerprint
    with pytest.raises(fdbf.InputError, match=r"5 points from 27\.6 to 28\.4 GHz"):
        load(PATCHES, grid=(12, 6), pitch_mm=5)


def test_a_band_is_covered_and_further_measurements_are_stacked(example):
    with pytest.warns(fdbf.InputWarning, match="was taken"):
        band = load(EXAMPLE_ARRAY_FILE, band_ghz="27.9,28.1")
    assert band.frequencies_ghz == pytest.approx([27.8, 28, 28.2])
    assert band.tx_positions == pytest.approx(example.tx_positions)
    assert load(EXAMPLE_ARRAY_FILE, more_files=PATCHES).H.shape == (2, 36, 36)
    design = fdbf.solve(band, 20, 40, -12)
    for H in band.H:
        assert fdbf.verify(fdbf.Request.checked(example.replace(H=H), 20, 40, -12), design.codes).safe


def test_calibration_dead_ports_error_and_limits_follow_port_numbers(matrix, tmp_path):
    (tmp_path / "cal.csv").write_text("port,phase_deg,gain_db\n4,90,-20\n2,0,0\n1,5,5\n")
    (tmp_path / "limits.csv").write_text("Port No.\tp_max_dbm\n3\t-9\n1\t-7\n")
    options = {"calibration": tmp_path / "cal.csv", "dead_ports": 2, "coupling_error_db": -20}
    array = load(matrix, grid="2x2", pitch_wavelengths=0.5, **options)
    assert array.calibration == pytest.approx([0, 0.1j])
    assert array.coupling_error == pytest.approx(0.1 * np.linalg.norm(array.H, axis=1))
    assert read_limits(tmp_path / "limits.csv", array.rx_ports).tolist() == [-7, -9]


def test_patterns_read_the_same_from_numpy_and_matlab_and_either_origin(matrix, tmp_path):
    geometry = {"grid": "2x2", "pitch_wavelengths": 0.5}
    ideal, theta, phi = load(matrix, **geometry), np.arange(0, 91, 15.0), np.arange(0, 360, 45.0)
    field = ideal.steering(theta[:, None], phi).conj()
    np.savez(tmp_path / "p.npz", theta_deg=theta, phi_deg=phi, field=np.moveaxis(field, -1, 0))
    savemat(tmp_path / "p.mat", {"theta_deg": theta, "phi_deg": phi, "E": np.ones_like(field)})
    for options in ({"patterns": tmp_path / "p.npz"}, {"patterns": tmp_path / "p.mat", "pattern_origin": "element"}):
        assert load(matrix, **geometry, **options).steering(33, 100) == pytest.approx(ideal.steering(33, 100))


@pytest.mark.parametrize(
    ("table", "cause"),
    [
        ("x,y\n0,0\n1,0", "unit"),
        ("x_in,y_in\n0,0\n1,0", "Use one of mm"),
        ("x_mm,y_mm\n0,0\n1,0", "frequency"),
        ("x_wl,y_wl\n0,0\n1,0\n2,0", "do not fit"),
        ("x_wl,y_wl\n0,0\n1,", "line 3, column 2"),
        ("x_wl,y_wl\n0,5,0\n1,0,0", "decimals"),
        ("port,x_wl,y_wl\n1,0,0\n1,1,0", "twice"),
        ("x_wl,y_wl\n0,0\n1,(0.5)", "not a finite real number"),
        ("x,y\nmm,mm\n0,0\n1,0", "Lengths in mm need a frequency"),
        ("1,0,0\n2,0.5,0", "ports or x"),
    ],
)
def test_positions_that_could_be_misread_are_refused(matrix, tmp_path, table, cause):
    (tmp_path / "where.csv").write_text(table)
    with pytest.raises(fdbf.InputError, match=cause):
        load(matrix, positions=tmp_path / "where.csv")


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("grid: 2x2", "must name the coupling file"),
        ("file: h.npy", "geometry"),
        ("file: h.npy\ngrid: 2x2", "pitch_mm"),
        ("file: h.npy\ngrid: 2x2\ngrid: 4x1", "twice"),
        ("file: h.npy\ngrid: 1x4\npitch_wavelengths: 0.5", "odd number of columns"),
        ("file: h.npy\ngrid: 2x2\npitch_wavelengths: 0.5\ndead_ports: 1", "transmit ports are 2, 4"),
        ("file: [", "not valid YAML"),
    ],
)
def test_a_bad_description_is_refused(matrix, tmp_path, text, cause):
    (tmp_path / "a.yaml").write_text(text)
    with pytest.raises(fdbf.InputError, match=cause):
        load(tmp_path / "a.yaml")


@pytest.mark.parametrize(
    ("table", "cause"), [("antenna,p_max_dbm\n3,-9\n1,-7", "name it port"), ("p_max_mW\n0.1\n0.2", "p_max_dbm")]
)
def test_limits_that_could_be_misread_are_refused(tmp_path, table, cause):
    (tmp_path / "limits.csv").write_text(table)
    with pytest.raises(fdbf.InputError, match=cause):
        read_limits(tmp_path / "limits.csv", np.array([1, 3]))


def test_a_new_measurement_keeps_what_is_known_of_the_array():
    known = load(EXAMPLE_ARRAY_FILE, calibration=np.exp(0.1j * np.arange(36)), dead_ports=7, coupling_error=1e-4)
    assert load_measurement(known, PATCHES).fingerprint == known.fingerprint
    assert load_measurement(known, EXAMPLE_ARRAY_FILE).fingerprint == known.fingerprint
    assert load_measurement(known, PATCHES, calibration=1).calibration[:2].tolist() == [0, 1]
    with pytest.raises(fdbf.InputError, match="not the model's"):
        load_measurement(known, EXAMPLE_ARRAY_FILE, tx_side="-x")


def test_the_beam_cannot_be_steered_outside_the_band_that_is_held():
    with pytest.raises(fdbf.InputError, match="outside band_ghz"):
        load(EXAMPLE_ARRAY_FILE, band_ghz=(28.2, 28.4))
