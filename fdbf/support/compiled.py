"""Compile kernels with Numba and cache them on disk.

Python calls a kernel, and a kernel calls steps, which are compiled into it. So is any other kernel that it calls,
unless that is separate. Arguments go by position.
"""

from collections.abc import Callable
from contextlib import nullcontext, suppress
from functools import cache
from pathlib import Path
from typing import Any, TypeVar, cast

from numba.core import config, sigutils
from numba.core.compiler_lock import global_compiler_lock
from numba.core.registry import CPUDispatcher
from numba.core.runtime import rtsys
from numba.core.typing.templates import infer_global
from numba.extending import intrinsic

from fdbf.support.calls import compile_callees, declared_result, separate_type, step_type
from fdbf.support.compile_policy import compiling_starts
from fdbf.support.input_errors import InputError
from fdbf.support.kernel_cache import KernelCache, note_sources
from fdbf.support.linking import linking_once

Function = TypeVar("Function", bound=Callable[..., Any])

# An option that is left out would follow the first caller's, so that the code would depend on the order of compiling.
_EXACT = {"nopython": True, "fastmath": False, "error_model": "numpy", "forceinline": False, "_nrt": True}
_EXACT |= {"no_cfunc_wrapper": True, "no_cpython_wrapper": True}
# Enough freedom to vectorise sums. Infinities and NaN keep their meaning, since searches compare with them.
_FAST = _EXACT | {"fastmath": {"contract", "reassoc", "nsz", "arcp"}}
_FROM_PYTHON = {"no_cpython_wrapper": False, "nogil": True}


def kernel(function: Function) -> Function:
    """Compile a search kernel, whose arithmetic may be reordered for speed. It releases the GIL."""
    return cast(Function, _Kernel(function, _FAST | _FROM_PYTHON, is_separate=False))


def separate(function: Function) -> Function:
    """Compile a large `kernel` on its own, so that its callers share its machine code."""
    return cast(Function, _Kernel(function, _FAST | _FROM_PYTHON, is_separate=True))


def separate_step(function: Function) -> Function:
    """A `separate` kernel that only kernels call, which saves compiling a way in from Python."""
    return cast(Function, _SeparateStep(function, _FAST, is_separate=True))


def inlined(function: Function) -> Function:
    """Compile a step into the kernels that call it. It cannot allocate, and so counts no references."""
    return _step(function, _FAST | {"forceinline": True, "_nrt": False})


def helper(function: Function) -> Function:
    """Compile a step that may allocate. Only kernels call it."""
    return _step(function, _FAST)


def exact_kernel(function: Function) -> Function:
    """Compile a kernel that keeps IEEE arithmetic in the order written. It releases the GIL."""
    return cast(Function, _Kernel(function, _EXACT | _FROM_PYTHON, is_separate=False))


def exact_step(function: Function) -> Function:
    """Compile a step of an `exact_kernel`. It cannot allocate."""
    return _step(function, _EXACT | {"_nrt": False})


def exact_separate_step(function: Function) -> Function:
    """A `separate_step` of an `exact_kernel`."""
    return cast(Function, _SeparateStep(function, _EXACT | {"_nrt": False}, is_separate=True))


class _Step(CPUDispatcher):
    def __init__(self, function: Callable[..., Any], options: dict[str, Any], result: Any = None) -> None:
        super().__init__(function, targetoptions=options)
        compile_as_numba_does = self._compiler.compile

        def compile_afresh(arguments: Any, _: Any) -> Any:
            compiling_starts()
            with linking_once(self.targetctx, is_exact=not options["fastmath"]):
                compiled = compile_as_numba_does(arguments, result)
                if isinstance(self, _Kernel):
                    # Before Numba keeps it, so that Ctrl-C cannot leave one that is half built.
                    compiled.library.build()
            # Numba stores these in the cache, and calls each one when it loads the kernel.
            return compiled._replace(reload_init=compiled.library.all_callees())

        self._compiler.compile = compile_afresh


class _Kernel(_Step):
    def __init__(self, function: Callable[..., Any], options: dict[str, Any], is_separate: bool) -> None:
        super().__init__(function, options, declared_result(function) if is_separate else None)
        self._type_in_kernels = separate_type(self) if is_separate else _type_as_step(self, function, options)
        # Where neither the install nor the user's cache folder is writable, every process compiles for itself.
        with suppress(RuntimeError):
            self._cache = KernelCache(function)

    def __reduce__(self) -> str:
        return str(self.__name__)

    @property
    def _numba_type_(self) -> Any:
        return self._type_in_kernels

    def compile(self, signature: Any) -> Any:
        if config.DISABLE_JIT:
            raise InputError("fdbf cannot run with NUMBA_DISABLE_JIT set: its kernels exist only as machine code.")
        signature = tuple(sigutils.normalize_signature(signature)[0])
        with global_compiler_lock:
            rtsys.initialize(self.targetctx)
            is_cached = isinstance(self._cache, KernelCache)
            with self._cache.turn(signature, self.targetctx) if is_cached else nullcontext():
                entry = super().compile(signature)
            for callee in self.overloads[signature].reload_init:
                callee()
        compile_callees()
        return entry


class _SeparateStep(_Kernel):
    def __call__(self, *_: Any, **__: Any) -> Any:
        """Numba would jump to a way in that was never compiled, and crash."""
        raise TypeError(f"Only kernels can call {self.__name__}.")


def _step(function: Function, options: dict[str, Any]) -> Function:
    note_sources(function)
    infer_global(function, _type_as_step(function, function, options))
    return function


def _type_as_step(key: Any, function: Callable[..., Any], options: dict[str, Any]) -> Any:
    options = options | {"no_cpython_wrapper": True}
    return step_type(key, cache(lambda: _Step(function, options)))


@intrinsic
def read_only(_: Any, array: Any) -> Any:
    """Inside a kernel, a view that cannot be written to, there or once it is returned."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        context.nrt.incref(builder, array, values[0])
        return values[0]

    return array.copy(readonly=True)(array), emit


def cache_folder(compiled: Any) -> Path | None:
    """Where a kernel is cached, if anywhere."""
    return Path(folder) if (folder := compiled.stats.cache_path) else None
