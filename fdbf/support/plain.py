"""Compile through Numba's public interface alone. That is slower, but outlasts changes to Numba's private parts.

All arithmetic is strict here. Numba shares subroutines, such as the complex product, among all the functions of a
process, so a search that was free to reorder its arithmetic would pass that on to the verifier and to the user.
"""

import hashlib
import pickle
import sys
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from functools import cache, wraps
from pathlib import Path
from types import SimpleNamespace
from typing import Any

import llvmlite
import numba
from filelock import FileLock
from numba.extending import register_jitable

from fdbf.support.compile_policy import compiling_starts
from fdbf.support.input_errors import InputError

_OPTIONS: dict[str, Any] = {"fastmath": False, "error_model": "numpy"}
_MOST_WAIT_S = 600


def kernel(function: Callable[..., Any], **_: bool) -> Any:
    """A function that Python and kernels can call. The hints that `fast.py` takes make no difference."""
    if numba.config.DISABLE_JIT:
        return _refusal(function)
    # Numba names its files after the function, and watches only that function's own source file. With all the
    # sources in the name, a change in a step or a constant is a new kernel too.
    family = f"{function.__name__}_plain_"
    function.__qualname__ = family + _sources_digest(function.__module__.partition(".")[0])
    dispatcher = _dispatcher(function)
    compile_as_numba_does = dispatcher.compile

    def compile_in_turn(signature: Any) -> Any:
        with _turn():
            if not _files(dispatcher, function.__qualname__):
                compiling_starts()
                _remove(_files(dispatcher, family))
            try:
                return compile_as_numba_does(signature)
            except (EOFError, pickle.UnpicklingError):
                # A file of the cache is damaged.
                _remove(_files(dispatcher, family))
                return compile_as_numba_does(signature)

    dispatcher.compile = compile_in_turn
    return dispatcher


def step(function: Callable[..., Any], **_: bool) -> Any:
    """A function that kernels can call."""
    return register_jitable(**_OPTIONS)(function)


def _dispatcher(function: Callable[..., Any]) -> Any:
    try:
        return numba.njit(cache=True, nogil=True, **_OPTIONS)(function)
    except RuntimeError:
        # Where neither the install nor the user's cache folder is writable, every process compiles for itself.
        return numba.njit(nogil=True, **_OPTIONS)(function)


def _refusal(function: Callable[..., Any]) -> Any:
    @wraps(function)
    def refuse(*_: Any) -> None:
        raise InputError("fdbf cannot run with NUMBA_DISABLE_JIT set: its kernels exist only as machine code.")

    vars(refuse)["stats"] = SimpleNamespace(cache_path=None)
    return refuse


@cache
def _sources_digest(package: str) -> str:
    """It is taken on import, or an upgrade under a running process would file its old code under the new name."""
    digest = hashlib.sha256(f"{numba.__version__} {llvmlite.__version__}".encode())
    for name in sorted({package, "fdbf"}):
        top = Path(str(sys.modules[name].__file__))
        sources = sorted(top.parent.rglob("*.py")) if top.stem == "__init__" else [top]
        for source in sources:
            digest.update(source.read_bytes())
    return digest.hexdigest()[:16]


def _files(dispatcher: Any, name: str) -> list[Path]:
    """This Python's files of a kernel, whose names go on from `name`."""
    folder = dispatcher.stats.cache_path
    module = dispatcher.py_func.__module__.rpartition(".")[2]
    python = f"py{sys.version_info.major}{sys.version_info.minor}"
    return list(Path(folder).glob(f"{module}.{name}*.{python}*")) if folder else []


def _remove(files: list[Path]) -> None:
    for file in files:
        with suppress(OSError):
            file.unlink()


@contextmanager
def _turn() -> Iterator[None]:
    """Numba numbers its files through an index, so two processes that save at once can swap their signatures' code."""
    with ExitStack() as stack:
        if _LOCK is not None:
            # Some file systems have no locks, and a process that has hung must not stop all the others.
            with suppress(OSError, NotImplementedError):
                stack.enter_context(_LOCK)
        yield


def _cache_lock() -> Any:
    """One lock for all the kernels, since they compile one another. It lies where Numba would cache this file."""
    folder = None if numba.config.DISABLE_JIT else _dispatcher(_cache_lock).stats.cache_path
    return FileLock(Path(folder, "plain.lock"), _MOST_WAIT_S) if folder else None


_LOCK = _cache_lock()
