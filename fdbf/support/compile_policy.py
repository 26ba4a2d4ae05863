"""What a command may ask of compiling, before Numba is even imported."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any

_is_on_demand = ContextVar("is_on_demand", default=False)
_leaves_taken = ContextVar("leaves_taken", default=False)
_listeners: list[Callable[[], None]] = []
is_on_demand, leaves_taken = _is_on_demand.get, _leaves_taken.get


class Taken(Exception):
    """Another process is compiling the kernel that this one needs."""


def compiling_on_demand() -> Any:
    """Leave each separate kernel until a call reaches it. One answer comes sooner, but any later call may pause."""
    return _switched_on(_is_on_demand)


def leaving_taken_kernels() -> Any:
    """Raise `Taken` rather than wait for another process."""
    return _switched_on(_leaves_taken)


@contextmanager
def _switched_on(switch: ContextVar[bool]) -> Iterator[None]:
    token = switch.set(True)
    try:
        yield
    finally:
        switch.reset(token)


@contextmanager
def announce_compiling(announce: Callable[[], None]) -> Iterator[None]:
    """Call `announce` once, when the first kernel that is not in the cache starts to compile."""
    _listeners.append(announce)
    try:
        yield
    finally:
        if announce in _listeners:
            _listeners.remove(announce)


def compiling_starts() -> None:
    """Tell whoever waits to announce it."""
    if _listeners:
        announce = _listeners[0]
        _listeners.clear()
        announce()
