"""The guards find their routes behind a proxy's prefix, and inside another app."""

import asyncio

import httpx
import pytest
from starlette.applications import Starlette
from starlette.routing import Mount

import fdbf
from fdbf.service import create_app
from fdbf.service.guards import MAX_BODY_BYTES

TOKEN = {"Authorization": "Bearer secret"}
LARGE = bytes(MAX_BODY_BYTES + 1)


@pytest.fixture(params=["root_path", "a root_path that the server leaves out of the path", "mounted"])
def ask(request, tmp_path):
    """Sends one request to a route of a new app, which is served under a prefix."""

    async def send(token, method, route, **options):
        app = create_app(fdbf.Beamformer.example(), token=token, unit_folder=tmp_path)
        if request.param == "mounted":
            transport = httpx.ASGITransport(Starlette(routes=[Mount("/lab/beams", app)]))
        else:
            transport = httpx.ASGITransport(app, root_path="/lab/beams")
        prefix = "/lab/beams" if request.param in ("root_path", "mounted") else ""
        async with httpx.AsyncClient(transport=transport, base_url="http://localhost") as client:
            return await client.request(method, prefix + route, **options)

    return lambda *arguments, **options: asyncio.run(send(*arguments, **options))


def test_only_health_needs_no_token(ask):
    assert ask("secret", "GET", "/health").json() == {"status": "ok"}
    assert ask("secret", "GET", "/v1/model").status_code == 401
    assert ask("secret", "GET", "/v1/model/health").status_code == 401
    assert ask("secret", "GET", "/v1/model", headers=TOKEN).status_code == 200


def test_only_a_unit_may_be_large(ask):
    reply = ask("secret", "PUT", "/v1/unit", content=LARGE, headers=TOKEN)
    assert (reply.status_code, reply.json()["detail"].startswith("The body")) == (409, True)
    assert ask("secret", "POST", "/v1/design", content=LARGE, headers=TOKEN).status_code == 413


def test_a_service_with_no_token_takes_no_unit(ask):
    assert ask(None, "PUT", "/v1/unit", content=b"x").status_code == 403
