"""Run the service in this process, or in several that share one listening socket.

uvicorn's own supervisor waits for its processes without a limit, and leaves them running if it is killed.
"""

import logging
import multiprocessing
import os
import pickle
import signal
import socket
import tempfile
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from functools import partial
from multiprocessing.connection import Connection, wait
from typing import Any

from fastapi import FastAPI

from fdbf.array import PhasedArray
from fdbf.errors import FdbfError
from fdbf.service.answers import METRICS_FOLDER_VARIABLE
from fdbf.service.app import create_app, warm_up
from fdbf.service.fallbacks import MAX_PROCESSES, solver_count
from fdbf.service.server import STOP_LIMIT_S, Server
from fdbf.service.units import unit_files
from fdbf.student.beamformer import Beamformer
from fdbf.student.model_file import Student
from fdbf.support.checks import checked_integer

_AppMaker = Callable[..., FastAPI]


class Service:
    """`workers` servers, which divide the solver processes and the queue. `settings` go to `create_app`."""

    def __init__(
        self, beamformer: Beamformer, workers: int, solver_workers: int | None, solver_queue: int, **settings: Any
    ) -> None:
        workers = checked_integer("workers", workers, 1, MAX_PROCESSES)
        solvers = _shares(solver_count(solver_workers, workers), workers)
        places = _shares(checked_integer("solver_queue", solver_queue, 0), workers)
        self._beamformer = beamformer
        self._makers: list[_AppMaker] = [
            partial(_make_app, beamformer.student, beamformer.array, solver_workers=own, solver_queue=queue, **settings)
            for own, queue in zip(solvers, places, strict=True)
        ]
        # Bad settings are refused here, before any process starts.
        self._app = self._makers[0]()

    def run(self, listener: socket.socket) -> None:
        """Answer until a signal ends it."""
        # Kernels compile once for all the processes, and before uvicorn starts to put signals off.
        warm_up(self._beamformer)
        if len(self._makers) == 1:
            Server(self._app).run([listener])
        else:
            with _shared_metrics(), unit_files() as folder:
                _supervise([partial(maker, unit_folder=folder) for maker in self._makers], listener)


def _shares(total: int, count: int) -> list[int]:
    return [total // count + (index < total % count) for index in range(count)]


def _make_app(student: Student, array: PhasedArray, **settings: Any) -> FastAPI:
    """A beamformer holds a lock, so it crosses between processes in parts."""
    return create_app(Beamformer(student, array=array), **settings)


@contextmanager
def _shared_metrics() -> Iterator[None]:
    """prometheus_client reads the variable on import, so it holds for the processes that start meanwhile."""
    before = os.environ.get(METRICS_FOLDER_VARIABLE)
    with tempfile.TemporaryDirectory(prefix="fdbf-metrics-", ignore_cleanup_errors=True) as folder:
        os.environ[METRICS_FOLDER_VARIABLE] = folder
        try:
            yield
        finally:
            del os.environ[METRICS_FOLDER_VARIABLE]
            if before is not None:
                os.environ[METRICS_FOLDER_VARIABLE] = before


class _Worker:
    """A server process. Its pipe brings it the app, takes back word that it is ready, and stops it by closing."""

    def __init__(self, listener: socket.socket, workers: int) -> None:
        context = multiprocessing.get_context("spawn")
        self.pipe, far_end = context.Pipe()
        self.process = context.Process(target=_serve, args=(far_end, listener, workers))
        with far_end:
            self.process.start()

    def give(self, maker: _AppMaker) -> None:
        # A process that has died is noticed by its sentinel.
        with suppress(OSError):
            # Older protocols make read-only arrays writable, and Numba would compile the kernels again for those.
            self.pipe.send_bytes(pickle.dumps(maker, protocol=5))

    def was_ready(self) -> bool:
        try:
            return bool(self.pipe.poll() and self.pipe.recv())
        except (EOFError, OSError):
            return False


def _supervise(makers: list[_AppMaker], listener: socket.socket) -> None:
    workers: list[_Worker] = []
    try:
        workers.extend(_Worker(listener, len(makers)) for _ in makers)
        for worker, maker in zip(workers, makers, strict=True):
            worker.give(maker)
        while True:
            sentinels = [worker.process.sentinel for worker in workers]
            ended = wait(sentinels)
            index = next(index for index, sentinel in enumerate(sentinels) if sentinel in ended)
            workers[index].process.join()
            code = workers[index].process.exitcode
            if not workers[index].was_ready():
                raise FdbfError(f"A server process ended with code {code} while starting. Try fewer workers.")
            logging.getLogger(__name__).warning("A server process ended with code %s, and is being replaced.", code)
            workers[index].pipe.close()
            workers[index] = _Worker(listener, len(makers))
            workers[index].give(makers[index])
    finally:
        listener.close()
        _stop(workers)


def _stop(workers: list[_Worker]) -> None:
    # A server that can still act has killed its own solver processes by then.
    deadline_s = time.monotonic() + STOP_LIMIT_S + 0.5
    try:
        for worker in workers:
            worker.pipe.close()
        for worker in workers:
            worker.process.join(max(deadline_s - time.monotonic(), 0))
    finally:
        for worker in workers:
            worker.process.kill()
            worker.process.join()


def _serve(pipe: Connection, listener: socket.socket, workers: int) -> None:
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    try:
        maker = pickle.loads(pipe.recv_bytes())
    except (EOFError, OSError):
        return
    server = Server(maker(), workers)
    # uvicorn raises a signal again once it has stopped, which would cut this process's own clean-up short.
    signal.signal(signal.SIGTERM, server.handle_exit)
    threading.Thread(target=_follow_parent, args=(pipe, server), daemon=True).start()
    server.run([listener])


def _follow_parent(pipe: Connection, server: Server) -> None:
    """The pipe closes both when the parent stops the service and when the parent is killed."""
    with suppress(EOFError, OSError):
        while not (server.started or pipe.poll(0.02)):
            pass
        pipe.send(server.started)
        pipe.recv()
    server.handle_exit(signal.SIGTERM, None)
