"""Pairs, bounded work, and a new unit while the service runs."""

import asyncio
from dataclasses import replace

import httpx
import numpy as np
import pytest

import fdbf
from fdbf.service import create_app
from tests.commands.test_serve_processes import BEAM, serving
from tests.helpers import si_dbm
from tests.unit.test_readings import STORED

PAIR = {"tx": {"theta_deg": 20, "phi_deg": 40}, "rx": {"theta_deg": 10, "phi_deg": 180}, "p_max_dbm": -10}


@pytest.fixture(scope="module")
def client(tmp_path_factory):
    """Each request makes a new connection, which either of two workers may take."""
    with serving(tmp_path_factory.mktemp("serve"), "--workers", "2", "--token", "secret") as server:
        headers = {"Authorization": "Bearer secret", "Connection": "close"}
        with httpx.Client(
            base_url=f"http://127.0.0.1:{server.port}", headers=headers, timeout=120, trust_env=False
        ) as client:
            yield client


@pytest.mark.slow
def test_a_pair_by_the_student_or_else_by_the_solver(client):
    pair = client.post("/v1/design/pair", json=PAIR | {"p_combined_max_dbm": -30}).json()
    array = fdbf.PhasedArray.example()
    x, w = (np.exp(2j * np.pi * np.array(pair[side]["codes"]) / 16) for side in ("tx", "rx"))
    assert pair["combined_si_dbm"] == pytest.approx(30 + 20 * np.log10(abs(w @ array.H @ x) / 36))
    assert (pair["combined_si_dbm"] <= -30, si_dbm(array, x).max() <= -10) == (True, True)
    hurried = client.post("/v1/design/pair", json=PAIR | {"p_combined_max_dbm": -200, "max_work": 1}).json()
    assert (hurried["tx"]["p_tx_dbm"] < 0, hurried["tx"]["bound_db"]) == (True, None)
    assert client.post("/v1/design/pair", json=PAIR).status_code == 422
    assert client.post("/v1/design", json=BEAM | {"p_max_dbm": -40, "max_work": 2}).json()["p_tx_dbm"] < 30


def test_every_worker_and_solver_takes_a_new_unit_from_a_caller_with_the_token(client, example, tmp_path):
    other, turned = fdbf.Unit.load(STORED / "tiny.unit"), np.exp(1j * np.arange(36))
    replace(other, array=(array := example.replace(calibration=turned, states=fdbf.States.ideal(4)))).save(
        tmp_path / "a"
    )
    data = (tmp_path / "a").read_bytes()
    assert client.put("/v1/unit", content=data, headers={"Authorization": "Bearer guess"}).status_code == 401
    for bad, cause in ((data[:-99], "The body is truncated"), ((STORED / "tiny.unit").read_bytes(), "not the model's")):
        assert cause in client.put("/v1/unit", content=bad).json()["detail"]
    assert client.get("/v1/model").json()["fingerprint"] == example.fingerprint
    assert client.put("/v1/unit", content=data).json()["fingerprint"] == array.fingerprint
    for body in [BEAM] * 8 + [BEAM | {"max_gap_db": 0}] * 2:
        design = client.post("/v1/design", json=body).json()
        assert design["si_dbm"] == pytest.approx(si_dbm(array, np.exp(2j * np.pi * np.array(design["codes"]) / 16)))
    assert design["source"] == "solver"


def test_a_service_with_no_token_takes_no_unit():
    async def put():
        transport = httpx.ASGITransport(create_app(fdbf.Beamformer.example()))
        async with httpx.AsyncClient(transport=transport, base_url="http://localhost") as client:
            return await client.put("/v1/unit", content=b"x")

    assert asyncio.run(put()).status_code == 403
