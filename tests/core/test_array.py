import numpy as np
import pytest

import fdbf
from fdbf.physics.angles import from_azimuth_elevation, to_azimuth_elevation
from fdbf.physics.geometry import sample_cone
from tests.helpers import conjugate_peak_dbm, random_array

H, POSITIONS = np.full((2, 3), 0.01j), np.zeros((3, 2))


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ({"H": [[np.nan, 0, 0]]}, "NaN"),
        ({"H": [1j, 2j, 3j]}, "shape"),
        ({"H": np.empty((0, 3))}, "at least one"),
        ({"H": [[1, 2, 3], [1]]}, "rectangular"),
        ({"H": [["a", "b", "c"]]}, "numbers"),
        ({"H": H.T}, "one row per receive antenna"),
        ({"tx_positions": POSITIONS + 1j}, "real"),
        ({"tx_ports": [1, 1, 2]}, "different port numbers"),
        ({"coupling_error": -1}, "negative"),
        ({"calibration": [1, 1]}, "each of the 3 transmit"),
        ({"calibration": 0}, "dead"),
    ],
)
def test_a_bad_array_is_refused_with_its_cause(arguments, cause):
    with pytest.raises(fdbf.InputError, match=cause):
        fdbf.PhasedArray(**({"H": H, "tx_positions": POSITIONS} | arguments))


@pytest.mark.parametrize(
    ("name", "value"),
    [
        *(("theta_deg", value) for value in (np.nan, 181, "20", [1, 2], None)),
        ("phi_deg", np.inf),
        *(("p_max_dbm", value) for value in (np.nan, [1, 2, 3], 1e9, [0, np.nan], True)),
        *(("bits", value) for value in (0, 9, 2.5)),
        ("p_tx_dbm", np.nan),
        *(("effort", value) for value in (0, -1, np.nan)),
        ("time_limit_s", -1),
        ("seed", -1),
        ("array", H),
    ],
)
def test_a_bad_request_names_the_argument(name, value):
    request = {"array": fdbf.PhasedArray(H, POSITIONS), "theta_deg": 0, "phi_deg": 0, "p_max_dbm": 0}
    with pytest.raises(fdbf.InputError, match=name):
        fdbf.solve(**(request | {name: value}))


def test_the_example_is_the_patch_array_as_described(example):
    assert example.H.shape == (36, 36)
    assert example.tx_ports[:7].tolist() == [7, 8, 9, 10, 11, 12, 19]
    assert example.tx_positions[:, 0].min() == pytest.approx(0.25, abs=1e-5)
    assert conjugate_peak_dbm(example, 0, 0) == pytest.approx(-8.22, abs=0.005)


def test_an_array_copies_its_input_and_its_fingerprint_follows_its_values():
    given = H.copy()
    array = fdbf.PhasedArray(given, POSITIONS)
    given[0, 0] = 1
    assert array.fingerprint == fdbf.PhasedArray(H, POSITIONS).fingerprint
    changes = [{"H": given}, {"tx_positions": POSITIONS + 1}, {"coupling_error": 0.1}, {"calibration": [1, 1, 0]}]
    assert len({array.fingerprint, *(array.replace(**change).fingerprint for change in changes)}) == 5


def isotropic_patterns(array, theta, phi):
    field = np.moveaxis(array.steering(theta[:, None], phi), -1, 0).conj()
    return fdbf.ElementPatterns(theta, phi, field * np.cos(np.radians(theta))[:, None])


@pytest.mark.parametrize("phi_axis", [np.arange(0, 360, 30.0), np.arange(-180, 181, 30.0)])
@pytest.mark.parametrize("direction", [(17.0, 345.0), (-17.0, 10.0), (0.0, 0.0), (60.0, -100.0)])
def test_coarse_patterns_interpolate_to_the_ideal_vector_times_their_taper(phi_axis, direction):
    ideal = random_array(0, 4, 2)
    array = ideal.replace(patterns=isotropic_patterns(ideal, np.arange(0, 61, 10.0), phi_axis))
    expected = ideal.steering(*direction) * np.cos(np.radians(direction[0]))
    assert array.steering(*direction) == pytest.approx(expected, abs=5e-3)
    assert fdbf.PhasedArray.from_arrays(array.to_arrays()).fingerprint == array.fingerprint != ideal.fingerprint
    with pytest.raises(fdbf.InputError, match="outside the element patterns"):
        fdbf.solve(array, 61, 0, 0)


def test_cone_samples_are_uniform_in_solid_angle():
    theta, phi = sample_cone(np.random.default_rng(0), 20_000, 40)
    assert theta.max() <= 40
    assert np.mean(theta < 20) == pytest.approx((1 - np.cos(np.radians(20))) / (1 - np.cos(np.radians(40))), abs=0.01)
    assert np.mean(phi < 90) == pytest.approx(0.25, abs=0.01)


def test_azimuth_is_towards_x_and_elevation_towards_y():
    assert np.ravel(from_azimuth_elevation([30, 0], [0, -20])) == pytest.approx([30, 20, 0, 270])
    assert to_azimuth_elevation(*from_azimuth_elevation(-25, 35)) == pytest.approx((-25, 35))


def test_the_spherical_wave_model_has_its_stated_isolation_and_seeded_scattering():
    plain = fdbf.synthetic.spherical_wave([[1, 0], [1.25, 0]], [[0, 0]], 30)
    assert plain.H[0, 1] / plain.H[0, 0] == pytest.approx(-1j / 1.25)
    first, again, other = (fdbf.synthetic.side_by_side(3, 2, 35, scattering_db=-10, seed=seed) for seed in (1, 1, 2))
    assert 10 * np.log10(np.mean(np.abs(first.H) ** 2)) == pytest.approx(-35)
    assert first.fingerprint == again.fingerprint != other.fingerprint
    assert first.rx_positions[:, 0].max() + 0.5 == pytest.approx(first.tx_positions[:, 0].min())
    with pytest.raises(fdbf.InputError, match="same place"):
        fdbf.synthetic.spherical_wave([[0, 0]], [[0, 0]])
