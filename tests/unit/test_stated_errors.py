"""Errors that a user states survive every route to a unit, and never pile up."""

import asyncio
import math
from dataclasses import replace

import httpx
import numpy as np
import pytest

import fdbf
from fdbf.origin import Origin
from fdbf.remeasured import load_measurement
from fdbf.service import create_app
from tests.unit.test_readings import STORED

STATED = {"phase_error_deg": 2, "gain_error_db": 0.2, "coupling_error": 1e-4, "risk": 1e-4}


def assert_stated_once(array, own):
    assert array.phase_error_deg == pytest.approx(math.hypot(own.phase_error_deg, 2))
    assert array.gain_error_db == pytest.approx(math.hypot(own.gain_error_db, 0.2))
    assert array.coupling_error == pytest.approx(own.coupling_error + 1e-4)
    assert array.risk == 1e-4


def test_options_and_a_known_array_add_to_a_released_units_own_errors():
    path = STORED / "tiny.unit"
    unit = fdbf.Unit.load(path)
    assert fdbf.PhasedArray.load(path).fingerprint == unit.array.fingerprint
    assert load_measurement(unit.array, path).fingerprint == unit.array.fingerprint
    known = unit.believed.replace(**STATED)
    assert_stated_once(fdbf.PhasedArray.load(path, **STATED), unit.array)
    assert_stated_once(load_measurement(known, path), unit.array)
    assert_stated_once(load_measurement(known, path, **STATED), unit.array)
    assert load_measurement(known, path, phase_error_deg=0).phase_error_deg == unit.array.phase_error_deg


@pytest.mark.slow
def test_a_statement_outlasts_refreshes_until_it_is_lowered(run_fdbf, unit, tmp_path):
    unit.save(path := tmp_path / "panel.unit")

    def refreshed(*flags):
        outcome = run_fdbf("measure", path, "--bench", "simulated", "--p-max", -6, "-o", path, *flags)
        assert outcome.code == 0, outcome.err
        return fdbf.Unit.load(path).array

    refreshed("--phase-error-deg", 2, "--risk", 1e-4)
    array = refreshed()
    assert (2 < array.phase_error_deg < 2.3, array.risk) == (True, 1e-4)
    assert fdbf.PhasedArray.load(path, phase_error_deg=2).fingerprint == array.fingerprint
    assert load_measurement(unit.believed.replace(phase_error_deg=1), path).fingerprint == array.fingerprint
    assert refreshed("--phase-error-deg", 0).phase_error_deg < 1
    assert len(list(tmp_path.glob("panel.unit.readings*.csv"))) == 3


@pytest.mark.parametrize("starts_on_the_unit", [False, True])
def test_the_service_keeps_stated_errors_and_says_that_a_unit_is_simulated(example, tmp_path, starts_on_the_unit):
    own = example.replace(states=fdbf.States.ideal(4), phase_error_deg=0.3, coupling_error=1e-5)
    origin = Origin(bench="simulated", time_s=1.7e9, is_simulated=True)
    unit = replace(fdbf.Unit.load(STORED / "tiny.unit"), array=own, origin=origin)
    unit.save(path := tmp_path / "panel.unit")
    array = example.replace(**STATED)
    if starts_on_the_unit:
        array = load_measurement(array, path)
    beamformer = fdbf.Beamformer.example().with_coupling(array)
    app = create_app(beamformer, token="t", unit=unit if starts_on_the_unit else None, unit_folder=tmp_path / "units")

    async def ask():
        settings = {"base_url": "http://localhost", "headers": {"Authorization": "Bearer t"}}
        async with httpx.AsyncClient(transport=httpx.ASGITransport(app), **settings) as client:
            assert ("simulated" in (await client.get("/health")).json()) == starts_on_the_unit
            await client.put("/v1/unit", content=path.read_bytes())
            return (await client.put("/v1/unit", content=path.read_bytes())).json(), await client.get("/health")

    model, health = asyncio.run(ask())
    assert (model["simulated"], health.json()["simulated"]) == (True, True)
    assert_stated_once(own.replace(**{name: np.array(model[name]) for name in STATED}), own)
    # The solver's processes read these files.
    for file in (tmp_path / "units").glob("*.unit"):
        assert fdbf.PhasedArray.load(file).fingerprint == model["fingerprint"]
