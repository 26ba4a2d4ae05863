"""The guards find their routes behind a proxy's prefix, and inside another app."""

import asyncio
from dataclasses import replace

import httpx
import numpy as np
import pytest
from starlette.applications import Starlette
from starlette.routing import Mount

import fdbf
from fdbf.service import create_app
from fdbf.service.guards import MAX_BODY_BYTES
from tests.unit.test_readings import STORED

PREFIX = "/lab/beams"
TOKEN = {"Authorization": "Bearer secret"}
LARGE = bytes(MAX_BODY_BYTES + 1)


@pytest.fixture(params=["root_path", "root_path left out of the path", "mounted"])
def serve(request):
    """Serves a new app under a prefix, and gives a function that sends it one request."""

    def start(token):
        app = create_app(fdbf.Beamformer.example(), token=token)
        if request.param == "mounted":
            transport = httpx.ASGITransport(Starlette(routes=[Mount(PREFIX, app)]))
        else:
            transport = httpx.ASGITransport(app, root_path=PREFIX)
        prefix = "" if request.param == "root_path left out of the path" else PREFIX

        async def send(method, route, **options):
            async with httpx.AsyncClient(transport=transport, base_url="http://localhost") as client:
                return await client.request(method, prefix + route, **options)

        return lambda method, route, **options: asyncio.run(send(method, route, **options))

    return start


def test_only_health_needs_no_token(serve):
    ask = serve("secret")
    assert ask("GET", "/health").json() == {"status": "ok"}
    assert ask("GET", "/v1/model").status_code == 401
    assert ask("GET", "/v1/model/health").status_code == 401
    assert ask("GET", "/v1/model", headers=TOKEN).status_code == 200


def test_a_unit_is_taken_and_only_a_unit_may_be_large(serve, example, tmp_path):
    ask = serve("secret")
    assert ask("POST", "/v1/design", content=LARGE, headers=TOKEN).status_code == 413
    read_and_refused = ask("PUT", "/v1/unit", content=LARGE, headers=TOKEN)
    assert read_and_refused.status_code == 409

    array = example.replace(calibration=np.exp(1j * np.arange(36)), states=fdbf.States.ideal(4))
    replace(fdbf.Unit.load(STORED / "tiny.unit"), array=array).save(tmp_path / "new.unit")
    assert ask("PUT", "/v1/unit", content=(tmp_path / "new.unit").read_bytes(), headers=TOKEN).status_code == 200
    assert ask("GET", "/v1/model", headers=TOKEN).json()["fingerprint"] == array.fingerprint


def test_a_service_with_no_token_takes_no_unit(serve):
    ask = serve(None)
    assert ask("PUT", "/v1/unit", content=b"x").status_code == 403
