"""The shipped modulator model, from the commands and the service."""

import json
import re
import warnings

import numpy as np
import pytest

import fdbf
from fdbf.array import EXAMPLE_ARRAY_FILE
from fdbf.cli.arguments import open_model
from fdbf.service import create_app
from tests.helpers import si_dbm

pytestmark = pytest.mark.slow

with warnings.catch_warnings():
    # Starlette would rather have httpx2 than httpx.
    warnings.simplefilter("ignore")
    from starlette.testclient import TestClient

FLAGS = ("--theta", 20, "--phi", 40, "--p-max", -22, "--json")
BEAM = {"theta_deg": 20, "phi_deg": 40, "p_max_dbm": -22}


@pytest.fixture(autouse=True)
def in_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def assert_safe_with_gain_codes(record, states, limit_dbm=-22):
    x = states.response[record["gain_codes"], record["codes"]]
    assert any(record["gain_codes"])
    assert record["si_dbm"] == pytest.approx(si_dbm(fdbf.PhasedArray.example(), x, record["p_tx_dbm"]))
    assert max(record["si_dbm"]) <= limit_dbm
    assert np.exp(1j * np.radians(record["phases_deg"])) == pytest.approx(x / np.abs(x))
    assert record["gain_db"] <= record["bound_db"] < np.inf


def test_the_name_opens_the_model_and_the_flag_alone_uses_the_solver(run_fdbf):
    by_name = json.loads(run_fdbf("design", "modulator", *FLAGS).out)
    by_flag = json.loads(run_fdbf("design", "--states", "modulator", *FLAGS).out)
    assert (by_name["source"] in ("student", "repaired"), by_flag["source"]) == (True, "solver")
    assert_safe_with_gain_codes(by_name, fdbf.States.example())
    (point,) = json.loads(run_fdbf("curve", "modulator", *FLAGS, "--effort", 0.1).out)
    assert_safe_with_gain_codes(point, fdbf.States.example())


@pytest.mark.parametrize("measured", [(), ("--measured", EXAMPLE_ARRAY_FILE)], ids=["alone", "measured"])
def test_the_model_designs_for_a_remeasured_table(run_fdbf, measured):
    response, generator = fdbf.States.example().response, np.random.default_rng(0)
    np.save("chip.npy", response * np.exp(0.02j * generator.standard_normal(response.shape)))
    record = json.loads(run_fdbf("design", "modulator", "--states", "chip.npy", *measured, *FLAGS).out)
    assert record["source"] != "solver"
    assert_safe_with_gain_codes(record, fdbf.States.load("chip.npy"))


def test_its_codebook_passes_verify_against_the_model_and_the_table(run_fdbf):
    written = run_fdbf("codebook", "modulator", "-o", "b.csv", "--theta", "10,30", "--phi", "0,120", "--p-max", -22)
    assert (written.code, "use gain codes" in written.out) == (0, True)
    for source in (("modulator",), ("--states", "modulator")):
        outcome = run_fdbf("verify", "b.csv", *source)
        assert (outcome.code, "All 4 beams are safe" in outcome.out, "another array" in outcome.err) == (0, True, False)
    assert run_fdbf("verify", "b.csv", "modulator", "--p-max", -25).code == 1


def test_inspect_shows_the_envelope_and_the_synthetic_table(run_fdbf):
    text = " ".join(run_fdbf("inspect", "modulator").out.split())
    assert "Model 32 x 64 gain and phase codes, 30 dBm, theta up to 40 deg, limits -28 to -4 dBm" in text
    assert "which is synthetic" in text


def test_evaluate_takes_the_flag_for_the_model(run_fdbf, tmp_path):
    outcome = run_fdbf("evaluate", "--states", "modulator", "--count", 10, "--effort", 0.1, "--report", "r.html")
    page = (tmp_path / "r.html").read_text(encoding="utf-8")
    assert re.search(r"all +10 +0 +0", outcome.out)
    assert ("32 × 64 gain and phase codes" in page, "-28 to -4 dBm" in page) == (True, True)


def test_the_service_answers_with_gain_codes_from_the_student_and_from_the_pool():
    beamformer, states = open_model(None, None, {"states": "modulator"}), fdbf.States.example()
    with TestClient(create_app(beamformer, solver_workers=1, solver_time_limit_s=60)) as client:
        student, solver = (client.post("/v1/design", json=BEAM | more).json() for more in ({}, {"max_gap_db": 0}))
        batch = client.post("/v1/design/batch", json={"requests": [BEAM, BEAM | {"back_off": True}]}).json()
        model = client.get("/v1/model").json()
    assert (student["source"] in ("student", "repaired"), solver["source"]) == (True, "solver")
    assert solver["gain_db"] >= student["gain_db"]
    for record in (student, solver, *(result["design"] for result in batch["results"])):
        assert_safe_with_gain_codes(record, states)
    assert model["states"] == {"phase_count": 64, "gain_count": 32, "ideal_phases": False, "shared": True}
    assert (model["bits"], model["p_max_dbm"]) == (6, [-28, -4])
    assert model["fingerprint"] == fdbf.Beamformer.example("modulator").array.fingerprint
