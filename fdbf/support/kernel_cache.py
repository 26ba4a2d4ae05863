"""Numba's disk cache, with each file named after all that went into it.

Numba's own numbers its files through an index, so two processes that save at once can leave one signature pointing at
another's code. It also watches a kernel's own source file only, and misses a change in what the kernel calls.
"""

import hashlib
import inspect
import pickle
import sys
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from functools import cache, cached_property
from pathlib import Path
from types import CodeType
from typing import Any

import numba
import numpy as np
from numba.core import serialize
from numba.core.caching import FunctionCache

from fdbf.support.compile_policy import Taken, leaves_taken
from fdbf.support.input_errors import InputError
from fdbf.support.records import layout_of
from fdbf.support.storage import atomic_write

_COMPILER = [
    f"fdbf.support.{name}" for name in ("calls", "compiled", "complex_product", "fast", "linking", "records", "target")
]
_MOST_WAIT_S = 60


class KernelCache(FunctionCache):
    """Raises RuntimeError where no folder is writable, as Numba's does."""

    def __init__(self, function: Callable[..., Any]) -> None:
        super().__init__(function)
        note_sources(function)
        self._cache_file = _Files(Path(self.cache_path), function)

    def load_overload(self, signature: Any, context: Any) -> Any:
        """Numba's own first imports all that it could ever compile, which takes a third of a second."""
        return self._load_overload(signature, context)

    def _index_key(self, signature: Any, codegen: Any) -> Any:
        return super()._index_key(signature, codegen), layout_of(signature)

    @contextmanager
    def turn(self, signature: Any, context: Any) -> Iterator[None]:
        """Wait for any process that is compiling this kernel, and make others wait."""
        key = self._index_key(signature, context.codegen())
        with ExitStack() as stack:
            if not self._cache_file.path(key).exists():
                from filelock import FileLock, Timeout

                lock = FileLock(self._cache_file.lock_path(key), 0 if leaves_taken() else _MOST_WAIT_S)
                # With no lock, or after a long wait, the work is only done twice.
                with suppress(OSError, NotImplementedError):
                    try:
                        stack.enter_context(lock)
                    except Timeout:
                        if leaves_taken():
                            raise Taken from None
            yield


class _Files:
    """One file for each signature, written in one step. Whoever writes it, it holds the same kernel."""

    def __init__(self, folder: Path, function: Callable[..., Any]) -> None:
        module = function.__module__.rpartition(".")[2]
        self._folder, self._function = folder, function
        self._name = f"{module}.{function.__name__}.{sys.implementation.cache_tag}"

    @cached_property
    def _stem(self) -> str:
        parts = sorted(set(_ingredients(self._function, set())))
        return f"{self._name}.{_digest(repr([numba.__version__, *parts]).encode())}"

    def path(self, key: object) -> Path:
        return self._folder / f"{self._stem}.{_digest(repr(key).encode())}.nbc"

    def lock_path(self, key: object) -> Path:
        return self._folder / f"{self._name}.{_digest(repr(key).encode())}.lock"

    def load(self, key: object) -> Any:
        try:
            checksum, _, content = self.path(key).read_bytes().partition(b"\n")
        except OSError:
            return None
        return pickle.loads(content) if checksum.decode("latin-1") == _digest(content) else None

    def save(self, key: object, data: object) -> None:
        content = serialize.dumps(data)
        with suppress(InputError, OSError):
            with atomic_write(self.path(key)) as file:
                file.write(_digest(content).encode() + b"\n" + content)
            for path in self._folder.glob(f"{self._name}.*.nbc"):
                if not path.name.startswith(self._stem):
                    path.unlink()

    def flush(self) -> None:
        for path in self._folder.glob(f"{self._name}.*.nbc"):
            path.unlink(missing_ok=True)


def note_sources(function: Callable[..., Any]) -> None:
    """Read them on import, or an upgrade under a running process would file its old code under the new name."""
    for module in (function.__module__, *_COMPILER):
        _source_digest(module)


def _ingredients(function: Any, seen: set[Any]) -> Iterator[str]:
    """Digests of the source files, and of the constants, that a kernel and all its callees use."""
    seen.add(function)
    yield from map(_source_digest, (function.__module__, *_COMPILER))
    package = function.__module__.partition(".")[0]
    for name in _names_in(function.__code__):
        value = function.__globals__.get(name)
        value = getattr(value, "py_func", None) or getattr(value, "__wrapped__", value)
        if isinstance(value, np.ndarray):
            yield f"{name} {_digest(value.tobytes())}"
        elif isinstance(value, int | float | complex | tuple):
            yield f"{name} {value!r}"
        elif (module := getattr(value, "__module__", None)) and module.partition(".")[0] == package:
            if not inspect.isfunction(value):
                yield _source_digest(module)
            elif value not in seen:
                yield from _ingredients(value, seen)


def _names_in(code: CodeType) -> Iterator[str]:
    yield from code.co_names
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from _names_in(constant)


@cache
def _source_digest(module: str) -> str:
    return _digest(Path(inspect.getfile(sys.modules[module])).read_bytes())


def _digest(content: bytes) -> str:
    return hashlib.sha256(content).hexdigest()[:16]
