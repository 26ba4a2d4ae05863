import subprocess
import sys

import joblib

from fdbf.support.threads import thread_count


def test_the_default_heeds_the_limits_that_joblib_knows(monkeypatch):
    monkeypatch.setattr(joblib, "cpu_count", lambda: 37)
    assert (thread_count(), thread_count(5)) == (37, 5)
    monkeypatch.undo()
    monkeypatch.setenv("LOKY_MAX_CPU_COUNT", "1")
    assert thread_count() == 1


def test_one_item_of_work_does_not_wait_for_joblib_to_load():
    program = (
        "import sys, fdbf.support.threads as t; list(t.map_on_threads(abs, [1])); sys.exit('joblib' in sys.modules)"
    )
    assert subprocess.run([sys.executable, "-c", program], check=False).returncode == 0
