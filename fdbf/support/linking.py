"""Optimise each kernel once, together with the steps that it calls.

Left alone, Numba optimises every function and makes machine code of it, and then does both again in each caller.
"""

from collections.abc import Iterator
from contextlib import contextmanager
from functools import cached_property
from types import SimpleNamespace
from typing import Any

from llvmlite import binding
from numba.core import cgutils
from numba.core.codegen import JITCodeLibrary, JITCPUCodegen

from fdbf.support.collecting import without_collecting

# Numba would share a subroutine, such as a power, with the arithmetic of whoever first asked for it.
_SUBROUTINES: dict[bool, dict[Any, Any]] = {True: {}, False: {}}


class _Library(JITCodeLibrary):
    """Keeps its code as it was written until something needs to run it."""

    def __init__(self, *arguments: Any) -> None:
        super().__init__(*arguments)
        self._written: list[Any] = []
        self._is_built = False
        self.callees: list[Any] = []

    def add_ir_module(self, module: Any) -> None:
        self._written.append(module)

    def finalize(self) -> None:
        self._finalized = True

    def all_callees(self) -> list[Any]:
        """The separate kernels that this one and its steps call."""
        return list(dict.fromkeys(each for library in _reached(self, {}) for each in getattr(library, "callees", ())))

    def get_pointer_to_function(self, name: str) -> int:
        self._ensure_finalized()
        if name in self._names:
            self.build()
        return int(super().get_pointer_to_function(name)) if self._is_built else 0

    def _get_module_for_linking(self) -> Any:
        self.build()
        return super()._get_module_for_linking()

    def serialize_using_object_code(self) -> Any:
        """Numba stores the source too, for callers to link. No caller links a cached kernel, so its names will do."""
        names = binding.parse_assembly("\n".join(f'@"{name}" = global i8 0' for name in self._names))
        return self.name, "object", (self._get_compiled_object(), names.as_bitcode())

    @cached_property
    def _names(self) -> set[str]:
        symbols = (symbol for module in self._written for symbol in module.global_values)
        return {symbol.name for symbol in symbols if symbol.name.startswith("_Z") and getattr(symbol, "blocks", True)}

    @cached_property
    def _modules(self) -> list[Any]:
        """The code, tidied just enough for Numba to see which counts of references cancel."""
        modules = [binding.parse_assembly(cgutils.normalize_ir_text(str(module))) for module in self._written]
        for module in modules:
            passes = binding.create_new_module_pass_manager()
            passes.add_sroa_pass()
            passes.add_instruction_combine_pass()
            passes.add_simplify_cfg_pass()
            passes.add_refprune_pass()
            passes.run(module, self._pass_builder())
        return modules

    def build(self) -> None:
        """Make machine code of this and of all its steps."""
        if self._is_built:
            return
        whole = self._final_module
        for library in _reached(self, {}):
            for module in library._modules if isinstance(library, _Library) else [library._get_module_for_linking()]:
                whole.link_in(module, preserve=True)
        # LLVM would paste every internal step into its one caller, and then take three times as long over the result.
        self._link_steps_as("linkonce_odr")
        builder = self._pass_builder()
        passes = builder.getModulePassManager()
        passes.add_refprune_pass()
        passes.run(whole, builder)
        self._link_steps_as("internal")
        whole.verify()
        self._finalize_final_module()

    def _finalize_final_module(self) -> None:
        """A kernel from the cache comes straight here."""
        super()._finalize_final_module()
        self._is_built = True

    def _link_steps_as(self, linkage: str) -> None:
        for symbol in (*self._final_module.functions, *self._final_module.global_variables):
            if symbol.name.startswith(("_Z", "NRT_")) and not symbol.is_declaration and symbol.name not in self._names:
                symbol.linkage = linkage

    def _pass_builder(self) -> Any:
        # The loops run over a few dozen values, so interleaving them only makes more code.
        tuning = binding.create_pipeline_tuning_options(speed_level=3)
        tuning.loop_vectorization, tuning.slp_vectorization = True, False
        tuning.loop_interleaving = False
        return binding.create_pass_builder(self._codegen._tm, tuning)


def _reached(library: Any, found: dict[Any, None]) -> dict[Any, None]:
    found[library] = None
    for other in library._linking_libraries if isinstance(library, _Library) else ():
        if other not in found:
            _reached(other, found)
    return found


class LinkingCodegen(JITCPUCodegen):
    """Makes libraries of that kind, and runs them on the engine of Numba's own code generator."""

    _library_class = _Library

    def __init__(self, host: Any) -> None:
        self.__dict__.update(vars(host))

    def set_env(self, name: str, environment: Any) -> None:
        # A step has no machine code of its own, and so no place for an environment.
        if self._engine.is_symbol_defined(name):
            super().set_env(name, environment)


@contextmanager
def linking_once(context: Any, is_exact: bool) -> Iterator[None]:
    """Meanwhile, whatever `context` needs of Numba's library is compiled for its own target and arithmetic."""
    outer_subroutines = context.cached_internal_func
    # Numba reads the target from this stack, and by itself fills it only while it infers types.
    stack = context.typing_context.callstack
    caller = SimpleNamespace(func=object())
    try:
        context.cached_internal_func = _SUBROUTINES[is_exact]
        with stack.register(context.target, None, caller, ()), without_collecting():
            yield
    finally:
        context.cached_internal_func = outer_subroutines
