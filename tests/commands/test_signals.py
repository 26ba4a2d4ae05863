import os
import signal
import threading
import time
from contextlib import closing

import psutil
import pytest
from numba.core import serialize

import fdbf
from fdbf.baselines.processes import map_on_processes
from fdbf.cli.console import notes, progress_bar, reporting, working


def exit_code(work):
    with pytest.raises(SystemExit) as stop, reporting():
        work()
    return stop.value.code


@pytest.mark.parametrize(("number", "code"), [(signal.SIGINT, 130), (signal.SIGTERM, 143)])
def test_a_signal_while_a_codebook_is_written_leaves_the_old_one(run_fdbf, tmp_path, monkeypatch, number, code):
    book, before = tmp_path / "book.csv", signal.getsignal(number)
    book.write_text("old")
    monkeypatch.setattr(os, "fsync", lambda file: signal.raise_signal(number))
    outcome = run_fdbf("codebook", "-o", book, "--theta", 0, "--phi", 0, "--p-max", -6)
    assert (outcome.code, outcome.err.splitlines()[-1]) == (code, "Interrupted.")
    assert [path.read_text() for path in tmp_path.iterdir()] == ["old"]
    assert signal.getsignal(number) == before


@pytest.mark.parametrize("disguise", [SystemExit(0), SystemError(), fdbf.InputError("damaged")])
def test_the_exit_code_is_the_signals_whatever_a_library_makes_of_it(disguise):
    cleaned = []

    def work():
        try:
            signal.raise_signal(signal.SIGTERM)
        except KeyboardInterrupt:
            signal.raise_signal(signal.SIGTERM)
            cleaned.append(True)
            raise disguise from None

    assert (exit_code(work), cleaned) == (143, [True])


def test_a_signal_that_lands_in_a_finaliser_still_stops_the_work():
    class Garbage:
        def __del__(self):
            signal.raise_signal(signal.SIGINT)

    def work():
        Garbage()
        for _ in range(500):
            time.sleep(0.01)
        finished.append(True)

    finished = []
    assert (exit_code(work), finished) == (130, [])


def test_a_signal_is_held_while_a_kernel_hands_over_its_result(monkeypatch):
    def loads(data):
        signal.raise_signal(signal.SIGINT)
        steps.append("unpickled")

    def work():
        serialize._numba_unpickle(0, b"", b"")
        steps.append("went on")

    steps = []
    monkeypatch.setattr(serialize, "_unpickled_memo", {})
    monkeypatch.setattr(serialize.cloudpickle, "loads", loads)
    assert (exit_code(work), steps) == (130, ["unpickled"])


def test_scs_never_runs_in_the_commands_process_and_its_worker_ends_with_the_work():
    with closing(map_on_processes(lambda s: time.sleep(s) or os.getpid(), [0, 600], 1, runs_scs=True)) as results:
        worker = psutil.Process(next(results))
    assert worker.pid != os.getpid()
    assert not worker.is_running()


def test_a_killed_worker_is_a_plain_error(capsys):
    assert exit_code(lambda: list(map_on_processes(os._exit, [1], 1, runs_scs=True))) == 4
    assert "worker process was killed" in capsys.readouterr().err


def test_a_log_gets_lines_while_the_work_goes_on(monkeypatch):
    lines, printed = [], threading.Event()
    monkeypatch.setattr(notes, "print", lambda line: (lines.append(line), printed.set()))
    with working("Quick"):
        pass
    assert not lines
    monkeypatch.setattr("fdbf.cli.progress._FIRST_PAUSE_S", 0.01)
    with working("Proving"):
        assert printed.wait(60)
    printed.clear()
    with progress_bar() as progress:
        bar = progress.add_task("Labelling", total=8, completed=3)
        assert printed.wait(60)
        progress.advance(bar, 5)
    said = list(dict.fromkeys(line.partition(" after ")[0] for line in lines))
    assert said == ["Proving: still working", "Labelling: 3/8", "Labelling: 8/8"]
