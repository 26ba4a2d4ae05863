"""Compile kernels with Numba and cache them on disk."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any, TypeVar, cast

import numba
from numba.core import event
from numba.extending import intrinsic, register_jitable

from fdbf.support.kernel_cache import KernelCache

Function = TypeVar("Function", bound=Callable[..., Any])

# Enough freedom to vectorise sums. Infinities and NaN keep their meaning, since searches compare with them.
_VECTOR_MATH = {"contract", "reassoc", "nsz", "arcp"}


def kernel(function: Function) -> Function:
    """Compile a search kernel, whose arithmetic may be reordered for speed. It releases the GIL."""
    return _compile(function, fastmath=_VECTOR_MATH)


def inlined(function: Function) -> Function:
    """Compile a step into the kernels that call it. It cannot allocate, and so counts no references."""
    options = {"fastmath": _VECTOR_MATH, "error_model": "numpy", "forceinline": True, "_nrt": False}
    return cast(Function, register_jitable(**options)(function))


def helper(function: Function) -> Function:
    """Compile a step that may allocate. Only kernels call it, which saves compiling a way in from Python."""
    return cast(Function, register_jitable(fastmath=_VECTOR_MATH, error_model="numpy")(function))


def merged(function: Function) -> Function:
    """Paste a step into its one caller. Each compiled level above the lattice search takes seconds to optimise."""
    return cast(Function, numba.njit(inline="always")(function))


def exact_kernel(function: Function) -> Function:
    """Compile a kernel that keeps IEEE arithmetic in the order written. It releases the GIL."""
    return _compile(function)


def exact_step(function: Function) -> Function:
    """Compile a step of an `exact_kernel`. It cannot allocate."""
    return cast(Function, register_jitable(error_model="numpy", _nrt=False)(function))


@intrinsic
def read_only(_: Any, array: Any) -> Any:
    """Inside a kernel, a view that cannot be written to, there or once it is returned."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        context.nrt.incref(builder, array, values[0])
        return values[0]

    return array.copy(readonly=True)(array), emit


def _compile(function: Function, **options: Any) -> Function:
    options |= {"nogil": True, "error_model": "numpy", "no_cfunc_wrapper": True}
    compiled = numba.njit(**options)(function)
    # Where neither the install nor the user's cache folder is writable, every process compiles for itself.
    with suppress(RuntimeError):
        compiled._cache = KernelCache(function)
    return cast(Function, compiled)


def cache_folder(compiled: Any) -> Path | None:
    """Where a kernel is cached, if anywhere."""
    return Path(folder) if (folder := compiled.stats.cache_path) else None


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
