import http.client
import json
import os
import re
import socket
import subprocess
import sys
import time
from contextlib import ExitStack, closing, contextmanager, suppress

import joblib
import psutil
import pytest

from fdbf.service.fallbacks import solver_count

pytestmark = pytest.mark.slow

BEAM = {"theta_deg": 20, "phi_deg": 40, "p_max_dbm": -12}
# Only a hang takes this long.
PATIENCE_S = 120
needs_signals = pytest.mark.skipif(sys.platform == "win32", reason="Windows cannot send these signals to one process")


@contextmanager
def serving(folder, *flags):
    command = [sys.executable, "-m", "fdbf", "serve", "--port", "0", *flags]
    environment = os.environ | {"FDBF_TOKEN": "", "TMPDIR": str(folder)}
    with psutil.Popen(command, env=environment, stderr=subprocess.PIPE, text=True) as server:
        try:
            server.port = int(re.search(r"127.0.0.1:(\d+)", server.stderr.readline())[1])
            assert ask(server, "/health")[0] == 200
            yield server
        finally:
            with suppress(psutil.NoSuchProcess):
                for process in [server, *server.children(recursive=True)]:
                    process.kill()


def connect(server):
    return closing(http.client.HTTPConnection("127.0.0.1", server.port, timeout=PATIENCE_S))


def send(connection, path, body=None, **headers):
    headers["Content-Type"] = "application/json"
    connection.request("POST" if body else "GET", path, body and json.dumps(body), headers)


def ask(server, path, body=None, **headers):
    with connect(server) as connection:
        send(connection, path, body, **headers)
        reply = connection.getresponse()
        return reply.status, reply.read().decode()


def spawned_by(process):
    return [child for child in process.children() if "spawn_main" in " ".join(child.cmdline())]


def is_running(process):
    with suppress(psutil.NoSuchProcess):
        return process.status() != psutil.STATUS_ZOMBIE
    return False


def wait_until(condition):
    deadline_s = time.monotonic() + PATIENCE_S
    while not condition():
        assert time.monotonic() < deadline_s
        time.sleep(0.02)


@needs_signals
def test_half_sent_requests_and_a_stuck_solver_do_not_block_stopping(tmp_path):
    flags = ["--solver-workers", "1", "--solver-time-limit-s", "1000"]
    with serving(tmp_path, *flags) as server, ExitStack() as stack:
        family = server.children(recursive=True)
        spawned_by(server)[0].suspend()
        in_head, in_body = (stack.enter_context(socket.create_connection(("127.0.0.1", server.port))) for _ in "12")
        in_head.sendall(b"POST /v1/design HTTP/1.1\r\nHost: loc")
        in_body.sendall(b"POST /v1/design HTTP/1.1\r\nHost: localhost\r\nContent-Length: 50\r\n\r\n{")
        solving = stack.enter_context(connect(server))
        send(solving, "/v1/design", BEAM | {"max_gap_db": 0})
        wait_until(lambda: "fdbf_fallbacks_total 1" in ask(server, "/metrics")[1])
        server.terminate()
        assert server.wait(PATIENCE_S) == 143
        assert solving.getresponse().status == 503
        assert in_body.recv(100).startswith(b"HTTP/1.1 503")
        wait_until(lambda: not any(map(is_running, family)))
        assert "Traceback" not in server.stderr.read()


@needs_signals
def test_workers_share_the_solvers_add_up_their_metrics_and_are_replaced(tmp_path):
    with serving(tmp_path, "--workers", "2", "--solver-workers", "3", "--allow-host", "bench.example") as server:
        workers = spawned_by(server)
        wait_until(lambda: sorted(len(spawned_by(worker)) for worker in workers) == [1, 2])
        family = server.children(recursive=True)
        for resting in workers:
            resting.suspend()
            assert [ask(server, "/v1/design", BEAM | {"max_gap_db": gap})[0] for gap in (0, 99)] == [200, 200]
            resting.resume()
        hosts = ("bench.example", "page.example", "testserver")
        assert [ask(server, "/v1/model", Host=host)[0] for host in hosts] == [200, 403, 403]

        workers[0].kill()
        workers[1].suspend()
        metrics = ask(server, "/metrics")[1]
        workers[1].resume()
        assert 'fdbf_latency_seconds_count{route="design"} 4.0' in metrics
        assert 'fdbf_designs_total{outcome="solver"} 2.0' in metrics
        assert "fdbf_fallbacks_total 2.0" in metrics

        family += server.children(recursive=True)
        assert list(tmp_path.glob("fdbf-metrics-*"))
        server.terminate()
        assert server.wait(PATIENCE_S) == 143
        wait_until(lambda: not any(map(is_running, family)))
        assert "Traceback" not in server.stderr.read()
        assert not list(tmp_path.glob("fdbf-metrics-*"))


@pytest.mark.parametrize(("cores", "servers", "count"), [(1, 1, 1), (8, 1, 7), (128, 1, 60), (8, 3, 5), (2, 4, 4)])
def test_solver_processes_take_the_cores_that_the_servers_leave(monkeypatch, cores, servers, count):
    monkeypatch.setattr(joblib, "cpu_count", lambda: cores)
    assert solver_count(None, servers) == count


@pytest.mark.parametrize(
    ("flags", "cause"),
    [
        (["--workers", "0"], "workers"),
        (["--workers", "3", "--solver-workers", "2"], "needs a solver process"),
        (["--workers", "2", "--solver-time-limit-s", "0"], "solver_time_limit_s"),
        (["--allow-host", "http://bench.example/"], "An allowed host is a name"),
        (["--host", "0.0.0.0", "--allow-host", "bench.example"], "needs a token"),
    ],
)
def test_bad_settings_are_refused_before_anything_listens(run_fdbf, flags, cause):
    outcome = run_fdbf("serve", "--port", "0", "--token", "", *flags)
    assert (outcome.code, cause in outcome.err, "Serving" in outcome.err) == (2, True, False)
