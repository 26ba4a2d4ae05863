"""Compile kernels with Numba and cache them on disk."""

import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any, TypeVar, cast

import numba
from numba.core import event

Function = TypeVar("Function", bound=Callable[..., Any])

# Enough freedom to vectorise sums. Infinities and NaN keep their meaning, since searches compare with them.
_VECTOR_MATH = {"contract", "reassoc", "nsz", "arcp"}


def kernel(function: Function) -> Function:
    """Compile a search kernel, whose arithmetic may be reordered for speed. It releases the GIL."""
    return _compile(function, fastmath=_VECTOR_MATH)


def inlined(function: Function) -> Function:
    """Compile a small step of a search kernel into the body of its callers."""
    return _compile(function, fastmath=_VECTOR_MATH, forceinline=True)


def exact_kernel(function: Function) -> Function:
    """Compile a kernel that keeps IEEE arithmetic in the order written. It releases the GIL."""
    return _compile(function)


def _compile(function: Function, **options: Any) -> Function:
    options |= {"nogil": True, "error_model": "numpy"}
    try:
        compiled = numba.njit(cache=True, **options)(function)
    except RuntimeError:
        # Neither the install nor the user's cache folder is writable.
        return cast(Function, numba.njit(**options)(function))
    if not numba.config.DISABLE_JIT:
        _discard_stale_cache(Path(function.__code__.co_filename), Path(compiled.stats.cache_path))
    return cast(Function, compiled)


_kernel_sources: dict[Path, float] = {}


def _discard_stale_cache(source: Path, cache_folder: Path) -> None:
    """Numba watches a kernel's own file only, so an updated callee in another file would go unnoticed.

    Callees are imported before their callers, so the files seen so far include all of them.
    """
    if source in _kernel_sources:
        return
    with suppress(OSError):
        _kernel_sources[source] = source.stat().st_mtime
        for index in cache_folder.glob(f"{source.stem}.*.nbi"):
            if index.stat().st_mtime < max(_kernel_sources.values()) < time.time():
                index.unlink()


@contextmanager
def announce_compiling(announce: Callable[[], None]) -> Iterator[None]:
    """Call `announce` once, when the first kernel that is not in the cache starts to compile."""

    class FirstCompilation(event.Listener):
        announced = False

        def on_start(self, _: object) -> None:
            if not self.announced:
                self.announced = True
                announce()

        def on_end(self, _: object) -> None:
            pass

    with event.install_listener("numba:compile", FirstCompilation()):
        yield
