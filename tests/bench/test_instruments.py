"""Instruments as their last user left them."""

import socket

import numpy as np
import pytest

import fdbf
from fdbf.bench import open_bench
from fdbf.bench.description import read_bench
from fdbf.bench.driving import quiet_source
from tests.bench.conftest import DESIGN
from tests.bench.test_driving import BELIEVED, PROBES, true_waves


def sizes(readings):
    return np.abs(readings) if np.iscomplexobj(readings) else 10 ** (readings / 20)


def read_probes(path, array=BELIEVED):
    with open_bench(path, array) as read:
        return sizes(read(PROBES))


def test_commands_do_not_wait_for_acknowledgements(rack, describe, tmp_path):
    with quiet_source(read_bench(tmp_path / describe())) as source:
        resource = source._resource
        connection = resource.visalib.sessions[resource.session].interface
        assert connection.getsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY)


def test_a_meter_waits_for_the_generator_at_each_frequency(rack, describe):
    band = BELIEVED.replace(H=[DESIGN.H] * 2, frequencies_ghz=[9.5, 10.25])
    found = read_probes(describe("power_meter", frequency_ghz=None), band)
    assert found[:, 1] == pytest.approx(np.abs(true_waves(rack)), abs=1e-3)


@pytest.mark.parametrize("kind", ["pna", "znb"])
def test_another_channel_is_held_before_the_source_goes_on(rack, describe, kind):
    read_probes(describe(kind))
    usual_dbm = rack.hottest_dbm
    rack.other_channel_dbm = 0
    read_probes(describe(kind))
    assert rack.hottest_dbm == pytest.approx(usual_dbm)


@pytest.mark.parametrize(
    ("kind", "left", "told"),
    [
        ("pna", {"SOUR:POW:SLOP": "+1.0E+000", "SOUR:POW:SLOP:STAT": "1"}, "SOUR:POW:SLOP:STAT from 1 to 0"),
        ("znb", {"SOUR:POW:SLOP": "1"}, "SOUR:POW:SLOP from 1 to 0"),
        ("znb", {"SOUR:POW:OFFS": "10,CPAD"}, "SOUR:POW:OFFS from 10,CPAD to 0,CPAD"),
        ("pna", {"SENS:AVER": "1", "SENS:AVER:COUN": "+2"}, "SENS:AVER from 1 to 0"),
        ("znb", {"SENS:AVER": "1", "SENS:AVER:COUN": "2"}, "SENS:AVER from 1 to 0"),
    ],
)
def test_a_leftover_setting_is_changed_and_the_user_is_told(rack, describe, kind, left, told):
    read_probes(describe(kind))
    usual_dbm = rack.hottest_dbm
    rack.settings |= left
    with pytest.warns(fdbf.InputWarning, match=told):
        found = read_probes(describe(kind))
    assert found[:, 0] == pytest.approx(np.abs(true_waves(rack)), abs=1e-3)
    assert rack.hottest_dbm == pytest.approx(usual_dbm)


def test_the_users_own_settings_add_to_those_of_the_kind(rack, describe):
    rack.settings["SOUR:POW:SLOP:STAT"] = "1"
    with pytest.warns(fdbf.InputWarning, match="SLOP:STAT from 1 to 0; SENS:AVER:COUN from .1 to 3"):
        read_probes(describe(receiver={"commands": {"settings": "SENS:AVER:COUN 3"}}))


def test_an_unlevelled_source_stops_the_run_and_its_readings_are_not_kept(rack, describe):
    rack.levelled_dbm = -16
    with open_bench(describe(), BELIEVED) as read, pytest.raises(fdbf.FdbfError, match="unlevelled") as caught:
        read(PROBES)
    assert not hasattr(caught.value, "readings")
    assert not rack.is_on


@pytest.mark.filterwarnings("ignore:.*fdbf changed")
@pytest.mark.parametrize("kind", ["pna", "znb", "power_meter", "spectrum_analyser"])
def test_averages_keep_each_probe_apart(rack, describe, kind):
    found = read_probes(describe(kind, receiver={"averages": 4}))
    assert found[:, 0] == pytest.approx(np.abs(true_waves(rack)), abs=1e-3)
    assert rack.unit.count == 4 * len(PROBES)


@pytest.mark.parametrize("averages", [0, 2.5, "many"])
def test_averages_must_be_a_count(rack, describe, averages):
    with pytest.raises(fdbf.InputError, match="averages"):
        read_probes(describe(receiver={"averages": averages}))


def test_an_instrument_with_its_own_setup_gets_no_queries_for_another_model(rack, describe):
    read_probes(describe(receiver={"commands": {"setup": "*CLS"}}))
    assert not [line for line in rack.heard if "SLOP" in line or "STAT:QUES" in line]


def test_inspect_names_what_answers_and_changes_nothing_but_the_output(run_fdbf, rack, describe):
    rack.is_on = True
    rack.settings["SENS:AVER"] = "1"
    outcome = run_fdbf("inspect", describe())
    assert (outcome.code, rack.is_on) == (0, False), outcome.err
    for expected in ("Maker,Model", "chip0", "chip1", "SENS:AVER from 1 to 0"):
        assert expected in outcome.out
    assert {line for line in rack.heard if "?" not in line} == {"OUTP OFF"}


def test_inspect_names_a_chip_that_is_missing(run_fdbf, rack, describe):
    sides = rack.description()["beamformers"]
    sides["receive"]["chips"] = ["chip7"]
    outcome = run_fdbf("inspect", describe(beamformers=sides))
    assert outcome.code != 0
    assert "chip7" in outcome.err


def test_inspect_says_when_it_had_no_source_to_turn_off(run_fdbf, rack, describe):
    outcome = run_fdbf("inspect", describe(source=None, receiver=None))
    assert "none was turned off" in outcome.out
    assert "readings need a receiver" in outcome.out
