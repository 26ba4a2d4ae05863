"""The quick way to compile, which uses private parts of Numba. `compiled.py` imports it only on a checked release."""

from collections.abc import Callable
from contextlib import nullcontext, suppress
from functools import cache
from typing import Any

from numba.core import sigutils
from numba.core.compiler_lock import global_compiler_lock
from numba.core.typing.templates import infer_global

from fdbf.support.calls import compile_callees, declared_result, separate_type, step_type
from fdbf.support.compile_policy import compiling_starts
from fdbf.support.kernel_cache import KernelCache, note_sources
from fdbf.support.linking import linking_once
from fdbf.support.target import OwnDispatcher, start_runtime

# An option that is left out would follow the first caller's, so that the code would depend on the order of compiling.
_EXACT = {"nopython": True, "fastmath": False, "error_model": "numpy", "forceinline": False}
_EXACT |= {"no_cfunc_wrapper": True, "no_cpython_wrapper": True}
# Enough freedom to vectorise sums. Infinities and NaN keep their meaning, since searches compare with them.
_FAST = _EXACT | {"fastmath": {"contract", "reassoc", "nsz", "arcp"}}
_FROM_PYTHON = {"no_cpython_wrapper": False, "nogil": True}


def kernel(function: Callable[..., Any], *, is_exact: bool = False, is_separate: bool = False) -> Any:
    """A function that Python and kernels can call."""
    options = _options(is_exact=is_exact, allocates=True) | _FROM_PYTHON
    return _Kernel(function, options, is_separate)


def step(
    function: Callable[..., Any],
    *,
    is_exact: bool = False,
    is_separate: bool = False,
    is_inlined: bool = False,
    allocates: bool = True,
) -> Any:
    """A function that kernels can call."""
    options = _options(is_exact=is_exact, allocates=allocates) | {"forceinline": is_inlined}
    if is_separate:
        return _SeparateStep(function, options, is_separate=True)
    note_sources(function)
    infer_global(function, _type_as_step(function, function, options))
    return function


def _options(is_exact: bool, allocates: bool) -> dict[str, Any]:
    return (_EXACT if is_exact else _FAST) | {"_nrt": allocates}


class _Step(OwnDispatcher):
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
        signature = tuple(sigutils.normalize_signature(signature)[0])
        with global_compiler_lock:
            start_runtime()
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


def _type_as_step(key: Any, function: Callable[..., Any], options: dict[str, Any]) -> Any:
    options = options | {"no_cpython_wrapper": True}
    return step_type(key, cache(lambda: _Step(function, options)))
