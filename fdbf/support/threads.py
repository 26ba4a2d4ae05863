"""Spread work that releases the GIL over the cores."""

from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import TypeVar

from fdbf.support.checks import checked_integer

Item = TypeVar("Item")
Result = TypeVar("Result")


def thread_count(threads: int | None = None) -> int:
    """A user's number of threads, or by default the cores that this process may use.

    That heeds its affinity and its container's quota, and on Windows it is at most 61.
    """
    if threads is not None:
        return checked_integer("threads", threads, 1, 1024)
    # joblib takes 40 ms to import, which a single design need not pay.
    from joblib import cpu_count

    return int(cpu_count())


def map_on_threads(
    function: Callable[[Item], Result], items: Sequence[Item], threads: int | None = None
) -> Iterator[Result]:
    """The results in order. Work that has not started is dropped after an error or Ctrl-C."""
    count = 1 if threads is None and len(items) <= 1 else min(thread_count(threads), len(items))
    if count <= 1:
        yield from map(function, items)
        return
    pool = ThreadPoolExecutor(count)
    try:
        yield from pool.map(function, items)
    finally:
        pool.shutdown(cancel_futures=True)
