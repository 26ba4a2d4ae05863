"""What `columns` says is obeyed or refused."""

from pathlib import Path

import numpy as np
import pytest
from scipy.io import savemat

import fdbf
from fdbf import InputError, InputWarning, States
from fdbf.codebook import read_codebook
from tests.readers.sheets import CALIBRATION, FILES, GAINS_DB, PHASES_DEG, STATES, panel
from tests.readers.test_chip_files import in_a_folder, is_same, text, two_ports  # noqa: F401

pytestmark = pytest.mark.filterwarnings("error::fdbf.InputWarning")
# An unused name is also reported beside another refusal.
refuses = pytest.mark.filterwarnings("ignore:columns names")


def chip_table():
    return text("chip.csv", ["code", "phase_deg", "x", "y"], *([k, 90 * k, -k / 10, 2.4] for k in range(4)))


def test_axes_count_as_they_were_saved():
    array = panel(states=FILES / "axes_shift.mat", columns="axis1=frequency,axis2=phase_code,axis3=port")
    assert is_same(array.states.response, STATES)
    savemat("column.mat", {"S": STATES[0].T})
    assert is_same(States.load("column.mat", columns="axis1=phase_code").response, STATES[0])


def test_a_named_axis_settles_which_one_is_the_frequency():
    sweep = np.stack([STATES[:, 0] ** power for power in (2, 1, 3, 4)], axis=1)
    np.savez("sweep.npz", S=sweep, frequency_ghz=[2.3, 2.4, 2.5, 2.6])
    for columns in ("axis1=port", "axis2=frequency,axis1=channel"):
        assert is_same(panel(states="sweep.npz", columns=columns).states.response, STATES)


@refuses
@pytest.mark.parametrize(
    ("name", "columns", "cause"),
    [
        ("sweep_axis.npy", "axis1=frequency,axis2=phase_code", "5 frequencies, but no variable lists them"),
        ("axes_shift.mat", "axis2=frequency", "8 frequencies, but no variable lists them"),
        ("sweep_axis.npy", "axis1=temperature", "can count only"),
        ("sweep_axis.npy", "axis2=-phase_code", "can count only"),
        ("sweep_axis.npy", "axis1=frequency,axis2=frequency", "two axes"),
        ("sweep_axis.npy", "axis1=port,axis2=channel", "two axes"),
        ("sweep_axis.npy", "axis1=port,axis1=gain_code", "says both"),
        ("axes_shift.mat", "axis2=phase_code,axis3=port,axis4=gain_code", "names 'axis4'"),
    ],
)
def test_axes_that_cannot_be_obeyed(name, columns, cause):
    with pytest.raises(InputError, match=cause):
        panel(states=FILES / name, columns=columns)


def test_phases_alone_have_one_gain():
    array = panel(states=FILES / "phase_only.mat", columns="pha=phase_deg,axis1=port,axis2=phase_code")
    assert is_same(array.states.response, STATES / abs(STATES))


def test_named_variables_come_before_the_rest_of_a_workspace():
    path = FILES / "calibration_workspace.mat"
    with pytest.warns(InputWarning, match="'raw.mag_before'"):
        assert np.allclose(panel(calibration=path, columns="amp=gain_db,pha=phase_deg").calibration, CALIBRATION)
    assert np.allclose(panel(calibration=path, columns="amp=gain_db,pha=phase_deg,raw=note").calibration, CALIBRATION)
    with pytest.raises(InputError, match=r"'raw\.mag_before' is an array of shape"):
        panel(calibration=path)
    savemat("chip.mat", {"old": STATES.conj(), "lab": {"a": GAINS_DB, "b": PHASES_DEG}})
    assert is_same(panel(states="chip.mat", columns="a=gain_db,lab.b=phase_deg").states.response, STATES)


def test_a_variable_is_reversed_once():
    np.savez("cal.npz", gain_db=0.25 * np.arange(4), phase_deg=np.arange(0, 40, 10, dtype=np.uint8))
    assert np.allclose(panel(calibration="cal.npz", columns="phase_deg=-phase_deg").calibration, CALIBRATION.conj())


def test_named_variables_that_do_not_fit_are_refused():
    np.savez("chip.npz", a=GAINS_DB[0], b=PHASES_DEG)
    with pytest.raises(InputError, match="columns says 'a=gain_db'"):
        panel(states="chip.npz", columns="a=gain_db,b=phase_deg")
    np.savez("H.npz", H=np.load(FILES / "H.npy"), a=np.full((4, 4), -30.0), b=np.full((4, 4), 45.0))
    with pytest.raises(InputError, match="several matrices"):
        fdbf.PhasedArray.load("H.npz", columns="a=gain_db,b=phase_deg", grid="4x2", pitch_wavelengths=0.5)
    np.savez("beams.npz", phase_deg=PHASES_DEG[:, 0], t=[1, 2, 3])
    with pytest.raises(InputError, match="columns says 't=tapr'"):
        read_codebook("beams.npz", columns="t=tapr")


def test_a_lone_table_of_beams_takes_its_stated_unit():
    np.save("w.npy", [[0.0, 1, 2, 3]])
    assert np.allclose(read_codebook("w.npy", columns="w=phase_deg").phases, [[0, 1, 2, 3]])
    assert read_codebook("w.npy", columns="w=phase_deg").unit == "deg"


@refuses
@pytest.mark.parametrize(
    ("columns", "cause"),
    [
        ("x=gain_db,y=note,phase=-phase_deg", "names 'phase', but no such column"),
        ("x=gain_db,y=note,9=port", "names '9', but no such column"),
        ("x=gian,y=note", "says 'x=gian'"),
        ("x=gain_db,x=note", "says both"),
        ("x=gain_db,3=note", "says both"),
        ("x=gain_db,y=gain_db", "unclear which column"),
        ("x=frequency_ghz,y=frequency_ghz", "2 columns the frequency"),
        ("x=real,y=note,phase_deg=phase_deg", "says 'x=real'"),
    ],
)
def test_columns_that_cannot_be_obeyed(columns, cause):
    with pytest.raises(InputError, match=cause):
        States.load(chip_table(), columns=columns)


def test_a_statement_for_one_file_overrules_one_for_all():
    states = States.load(chip_table(), columns="x=note,y=note,chip.csv:x=gain_db")
    assert np.allclose(np.diff(20 * np.log10(abs(states.response))), -0.1)


def test_a_description_may_name_the_columns_of_a_file_that_is_overridden():
    described = (FILES / "panel.yaml").read_text().replace("H.npy", (FILES / "H.npy").as_posix())
    Path("panel.yaml").write_text(f"{described}\nstates: {chip_table()}\ncolumns: x=gain_db\n")
    with pytest.warns(InputWarning, match="columns names 'x'"):
        array = fdbf.PhasedArray.load("panel.yaml", states=FILES / "merged_down.xlsx")
    assert is_same(array.states.response, STATES)
    with pytest.warns(InputWarning, match="columns names 'x'"):
        assert np.array_equal(fdbf.read_coupling("panel.yaml"), np.load(FILES / "H.npy"))


@pytest.mark.parametrize(
    "name", ["{deg}deg_code{code}.s2p", "{deg}deg_state{code}.s2p", "28GHz_{deg}degCode{code}.s2p"]
)
def test_a_unit_in_a_name_belongs_to_the_number_before_it(name):
    # The settings do not rise with the codes, so only the codes give this order.
    folder = two_ports(lambda code: name.format(deg=-45 * code % 360, code=code), STATES[0, 0])
    assert is_same(States.load(folder).response, STATES[0])


def test_beams_under_their_angles_are_refused_with_a_layout_that_works():
    with pytest.raises(InputError, match="fdbf template beams"):
        read_codebook(FILES / "beams_by_angle.json")
