import asyncio
import os
import re
import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import httpx
import numpy as np
import psutil
import pytest

import fdbf
from fdbf.service import create_app
from fdbf.verifier.builds import simulated_risk
from tests.helpers import si_dbm

pytestmark = pytest.mark.slow

TOKEN = "for-the-tests"
BEAM = {"theta_deg": 20, "phi_deg": 40, "p_max_dbm": -12}
SLOW = {"theta_deg": 35, "phi_deg": 100, "p_max_dbm": -17, "max_gap_db": 0}


@pytest.fixture(scope="module")
def server():
    command = [sys.executable, "-m", "fdbf", "serve", "--port", "0", "--solver-workers", "1", "--solver-queue", "1"]
    with subprocess.Popen(
        command, env=os.environ | {"FDBF_TOKEN": TOKEN}, stderr=subprocess.PIPE, text=True
    ) as process:
        try:
            process.url = re.search(r"http://127.0.0.1:\d+", process.stderr.readline())[0]
            yield process
        finally:
            process.terminate()


@pytest.fixture(scope="module")
def client(server):
    with httpx.Client(
        base_url=server.url, headers={"Authorization": f"Bearer {TOKEN}"}, timeout=180, trust_env=False
    ) as client:
        assert client.get("/health").json() == {"status": "ok"}
        yield client


def test_a_design_is_under_the_limit_by_student_or_solver_and_is_counted(client, example):
    for body, source in (
        (BEAM | {"p_max_dbm": -15}, "repaired"),
        (BEAM | {"max_gap_db": 0}, "solver"),
        (BEAM | {"p_max_dbm": [-15] * 36}, "repaired"),
    ):
        design = client.post("/v1/design", json=body).json()
        assert design["source"] == source
        assert design["si_dbm"] == pytest.approx(si_dbm(example, np.exp(2j * np.pi * np.array(design["codes"]) / 16)))
        assert max(design["si_dbm"]) <= -12
        assert (design["gain_codes"], design["p_tx_dbm"], design["eirp_dbm"]) == ([0] * 36, 30, 30 + design["gain_db"])
    model = client.get("/v1/model").json()
    assert (model["fingerprint"], model["phase_error_deg"], model["risk"]) == (example.fingerprint, 0, None)
    assert model["states"] == {"phase_count": 16, "gain_count": 1, "ideal_phases": True, "shared": True}
    metrics = client.get("/metrics").text
    assert re.search(r"fdbf_fallbacks_total [1-9]", metrics)
    assert re.search(r'fdbf_latency_seconds_count{route="design"} [1-9]', metrics)


def test_no_safe_design_is_409_alone_and_in_its_place_in_a_batch(client):
    impossible = BEAM | {"p_max_dbm": -40}
    reply = client.post("/v1/design", json=impossible)
    assert reply.status_code == 409
    assert reply.json()["proven"]
    assert -40 < reply.json()["lowest_limit_dbm"] < -16
    assert reply.json()["safe_p_tx_dbm"] == pytest.approx(30 - 40 - reply.json()["lowest_limit_dbm"], abs=0.011)
    results = client.post("/v1/design/batch", json={"requests": [BEAM, impossible, BEAM]}).json()["results"]
    assert [result["status"] for result in results] == [200, 409, 200]


def test_back_off_answers_at_a_lower_power_only_where_that_pays(client, example):
    tight, loose = (BEAM | {"p_max_dbm": limit, "back_off": True} for limit in (-40, 10))
    results = client.post("/v1/design/batch", json={"requests": [tight, loose]}).json()["results"]
    lowered, full = (result["design"] for result in results)
    x = np.exp(2j * np.pi * np.array(lowered["codes"]) / 16)
    assert -40.01 < si_dbm(example, x, lowered["p_tx_dbm"]).max() <= -40
    assert lowered["eirp_dbm"] == pytest.approx(lowered["p_tx_dbm"] + lowered["gain_db"])
    assert lowered["eirp_dbm"] > client.post("/v1/design", json=BEAM).json()["eirp_dbm"] - 28
    assert full["p_tx_dbm"] == 30
    assert full["source"] != "solver"


def test_stated_errors_hold_in_the_student_and_in_the_solver_processes(example):
    array = example.replace(phase_error_deg=2, gain_error_db=0.2, risk=0.01, coupling_error=1e-4)
    app, limits = create_app(fdbf.Beamformer.example().with_coupling(array), solver_workers=1), (10, -11)

    async def ask():
        client = httpx.AsyncClient(transport=httpx.ASGITransport(app), base_url="http://127.0.0.1")
        async with app.router.lifespan_context(app), client:
            bodies = [{"p_max_dbm": limits[0]}, {"p_max_dbm": limits[1], "max_gap_db": 0}]
            designs = [await client.post("/v1/design", json=BEAM | body) for body in bodies]
            return [reply.json() for reply in (await client.get("/v1/model"), *designs)]

    model, *replies = asyncio.run(ask())
    assert [model[name] for name in ("phase_error_deg", "gain_error_db", "risk")] == [2, 0.2, 0.01]
    assert model["coupling_error"] == [1e-4] * 36
    assert [reply["source"] == "solver" for reply in replies] == [False, True]
    for limit, reply in zip(limits, replies, strict=True):
        design = fdbf.verify(fdbf.Request.checked(array, 20, 40, limit), reply["codes"])
        assert reply["si_dbm"] == pytest.approx(design.si_dbm)
        assert simulated_risk(design, 20_000) <= 0.01


@pytest.mark.parametrize(
    "body",
    [
        b'{"theta_deg": NaN, "phi_deg": 0, "p_max_dbm": -12}',
        b'{"theta_deg": 0, "phi_deg": 1e999, "p_max_dbm": -12}',
        b'{"theta_deg": "0", "phi_deg": 0, "p_max_dbm": -12}',
        b'{"theta_deg": 0, "phi_deg": 0, "p_max_dbm": [-12, -12]}',
        b'{"theta_deg": 0, "phi_deg": 0, "p_max_dbm": -12, "bits": 3}',
        b'{"theta_deg": 0, "phi_deg": 0, "p_max_dbm": -12, "back_off": "no"}',
        b'{"theta_deg": 0',
        b"\xff\xfe\xfd",
        b"[" * 100_000,
        b"",
    ],
    ids=range(10),
)
def test_bad_input_is_422(client, body):
    reply = client.post("/v1/design", content=body, headers={"Content-Type": "application/json"})
    assert reply.status_code == 422
    assert reply.json()["detail"]


def test_a_large_body_or_batch_is_413(client):
    assert client.post("/v1/design/batch", json={"requests": [BEAM] * 1001}).status_code == 413
    assert client.post("/v1/design", content=bytes(2**20 + 1)).status_code == 413
    assert client.post("/v1/design", content=iter([bytes(2**19)] * 3)).status_code == 413


def test_all_but_health_needs_the_token(client):
    wrong = {"Authorization": "Bearer other"}
    statuses = [client.get(path, headers=wrong).status_code for path in ("/health", "/metrics", "/v1/model")]
    assert [*statuses, client.post("/v1/design", json=BEAM, headers=wrong).status_code] == [200, 401, 401, 401]


def solver_process(server):
    return next(child for child in psutil.Process(server.pid).children() if "spawn_main" in " ".join(child.cmdline()))


def test_a_stuck_pool_gives_503_and_never_holds_up_fast_answers(client, server):
    worker = solver_process(server)
    worker.suspend()
    try:
        with ThreadPoolExecutor(3) as pool:
            waiting = [pool.submit(client.post, "/v1/design", json=SLOW) for _ in range(3)]
            while not any(future.done() for future in waiting):
                time.sleep(0.01)
            assert client.post("/v1/design", json=BEAM).status_code == 200
            assert sum(future.done() for future in waiting) == 1
    finally:
        worker.resume()
    assert [future.result().status_code for future in waiting] == [503] * 3
    assert sorted("is full" in future.result().json()["detail"] for future in waiting) == [False, False, True]


def test_a_solver_process_that_dies_is_replaced(client, server):
    solver_process(server).kill()
    statuses = [client.post("/v1/design", json=BEAM | {"max_gap_db": 0}).status_code]
    while statuses[-1] == 503 and len(statuses) < 20:
        statuses.append(client.post("/v1/design", json=BEAM | {"max_gap_db": 0}).status_code)
    assert statuses[-1] == 200


def test_the_service_keeps_to_its_openapi_description(client, server, tmp_path):
    command = [Path(sys.executable).with_name("schemathesis"), "run", f"{server.url}/openapi.json", "--seed", "0"]
    options = ["--header", f"Authorization: Bearer {TOKEN}", "--max-examples", "8", "--phases", "examples,fuzzing"]
    # 503 is the documented answer once a batch of impossible requests has used up its time.
    (tmp_path / "schemathesis.toml").write_text(
        '[checks]\nnot_a_server_error.expected-statuses = ["2xx", "4xx", 503]\n'
    )
    finished = subprocess.run([*command, *options], cwd=tmp_path, capture_output=True, text=True, check=False)
    assert finished.returncode == 0, finished.stdout + finished.stderr
