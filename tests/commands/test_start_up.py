"""What a command loads before it answers, and how it fails when it cannot."""

import os
import subprocess
import sys
import time
from contextlib import suppress

import psutil
import pytest

import fdbf
from fdbf.student.warming import helpers

WATCH = "import atexit, sys; atexit.register(lambda: print(*sys.modules)); from fdbf.cli import main; main()"


def run_afresh(script, *arguments, **environment):
    command = [sys.executable, "-c", script, *arguments]
    return subprocess.run(command, capture_output=True, text=True, env=os.environ | environment, check=False)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("arguments", "unneeded"),
    [
        (["--version"], {"numpy", "numba"}),
        (["--help"], {"numpy", "numba"}),
        (["design"], {"scipy.linalg", "scipy.special", "scipy.spatial", "joblib", "numba.np.linalg"}),
    ],
)
def test_a_command_imports_only_what_it_uses(arguments, unneeded):
    fdbf.Beamformer.example().design(0, 0, -12)
    done = run_afresh(WATCH, *arguments)
    assert (done.returncode, unneeded & set(done.stdout.split())) == (0, set())
    assert "fdbf.cli" in done.stdout.split()


@pytest.mark.slow
def test_the_package_loads_its_names_when_one_is_used():
    script = """import sys, fdbf
assert "numpy" not in sys.modules and not hasattr(fdbf, "absent") and "solve" in dir(fdbf)
assert fdbf.solver.solve.solve is fdbf.solve
from fdbf import *
fdbf.solve = print
assert fdbf.builds and fdbf.solve is print
assert Beamformer and baselines.paper"""
    assert run_afresh(script).stderr == ""


def test_an_unknown_command_is_bad_input(run_fdbf):
    outcome = run_fdbf("desing")
    assert (outcome.code, "No such command" in outcome.err) == (2, True)


@pytest.mark.slow
def test_running_without_the_compiler_is_refused_plainly():
    done = run_afresh("from fdbf.cli import main; main()", "design", NUMBA_DISABLE_JIT="1")
    assert (done.returncode, "NUMBA_DISABLE_JIT" in done.stderr, "Traceback" in done.stderr) == (2, True, False)


def test_an_unexpected_failure_has_its_own_exit_code_and_a_traceback(run_fdbf, monkeypatch):
    monkeypatch.setattr(fdbf.Beamformer, "design", lambda *_, **__: 1 / 0)
    outcome = run_fdbf("design")
    assert (outcome.code, "ZeroDivisionError" in outcome.err) == (70, True)


@pytest.mark.slow
def test_a_bad_override_is_bad_input(tmp_path):
    done = run_afresh("from fdbf_apps import label; label()", "absent=1", f"folder={tmp_path}")
    assert (done.returncode, "absent" in done.stderr) == (2, True)


def test_helpers_start_once_and_end_with_the_block():
    before = set(psutil.Process().children())
    with helpers(3), helpers(3):
        started = set(psutil.Process().children()) - before
    assert (len(started), any(helper.is_running() for helper in started)) == (2, False)


@pytest.mark.slow
def test_a_helper_ends_when_its_command_is_killed_outright(tmp_path):
    script = "import time; from fdbf.student.warming import helpers\nwith helpers(2): print(flush=True); time.sleep(99)"
    environment = os.environ | {"NUMBA_CACHE_DIR": str(tmp_path)}
    with psutil.Popen([sys.executable, "-c", script], stdout=subprocess.PIPE, env=environment) as command:
        command.stdout.readline()
        (helper,) = command.children()
        command.kill()
    with suppress(psutil.NoSuchProcess):
        while helper.status() != psutil.STATUS_ZOMBIE:
            time.sleep(0.05)
    assert not list(tmp_path.rglob("walk.*.nbc"))
