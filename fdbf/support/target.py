"""A Numba target of fdbf's own, so that its short cuts apply to its kernels and to nobody else's code.

It is the CPU target with a few methods replaced. Numba compiles its library functions, such as `np.empty`, once for
each target, so those that kernels use are not shared with the user's functions either.
"""

import operator
from functools import cached_property, partial
from typing import Any

import numba
from llvmlite import ir
from numba import types
from numba.core import cgutils, typing
from numba.core.base import _wrap_impl
from numba.core.cpu import CPUContext
from numba.core.datamodel import default_manager, models
from numba.core.datamodel.manager import DataModelManager
from numba.core.pythonapi import PythonAPI
from numba.core.registry import CPUDispatcher, CPUTarget, cpu_target
from numba.core.runtime import rtsys
from numba.core.runtime.context import NRTContext
from numba.core.target_extension import CPU, dispatcher_registry, jit_registry, target_registry

from fdbf.support.complex_product import emit_product
from fdbf.support.linking import LinkingCodegen
from fdbf.support.records import counted_parts

_NAME = "fdbf"


class _Hardware(CPU):
    """Whatever Numba implements for the CPU serves here too."""


class _WholeRecord(models.TupleModel):
    """Passes a record as one value. Numba takes it apart and builds it again, which is most of a small step's code."""

    def get_argument_type(self) -> Any:
        return self.get_value_type()

    def as_argument(self, _: Any, value: Any) -> Any:
        return value

    get_return_type = get_argument_type
    from_argument = as_return = from_return = as_argument


def _record_model(manager: Any, record: Any) -> Any:
    is_ours = record.instance_class.__module__.startswith("fdbf.")
    return (_WholeRecord if is_ours else models.TupleModel)(manager, record)


class _Runtime(NRTContext):
    get_meminfos = counted_parts


class _PythonAPI(PythonAPI):
    def unserialize(self, pickled: Any) -> Any:
        """Unpickle a constant only once.

        A kernel that returns a named tuple unpickles its class, and crashes the process if Ctrl-C is raised in there.
        """
        if not isinstance(pickled, ir.GlobalVariable):
            return super().unserialize(pickled)
        builder = self.builder
        slot = cgutils.add_global_variable(builder.module, self.pyobj, "unpickled")
        slot.linkage = "internal"
        slot.initializer = self.pyobj(None)
        with cgutils.if_unlikely(builder, cgutils.is_null(builder, builder.load(slot))):
            builder.store(super().unserialize(pickled), slot)
        constant = builder.load(slot)
        self.incref(constant)
        return constant


class _Context(CPUContext):
    def __init__(self, typing_context: Any) -> None:
        # It shares the CPU's tables of implementations and its engine, which take long to make.
        cpu = cpu_target.target_context
        self.__dict__.update(vars(cpu))
        self.typing_context = typing_context
        self.target_name = _NAME
        self.target = _Hardware
        self.cached_internal_func: dict[Any, Any] = {}
        self.data_model_manager = DataModelManager({types.NamedTuple: _record_model}).chain(default_manager)
        self._internal_codegen = LinkingCodegen(cpu.codegen())

    @cached_property
    def nrt(self) -> Any:
        return _Runtime(self, self.enable_nrt)

    def load_additional_registries(self) -> None:
        start_runtime()
        super().load_additional_registries()

    def get_python_api(self, builder: Any) -> Any:
        return _PythonAPI(self, builder)

    def get_function(self, function: Any, signature: Any, _firstcall: bool = True) -> Any:
        if signature.args == (types.complex128, types.complex128):
            operation = getattr(function, "typing_key", function)
            if operation in (operator.mul, operator.imul):
                return _wrap_impl(emit_product, self, signature)
        return super().get_function(function, signature, _firstcall)


class _Target(CPUTarget):
    def __init__(self) -> None:
        super().__init__(_NAME)
        self._toplevel_typing_context = typing.Context()
        self._toplevel_target_context = _Context(self._toplevel_typing_context)


class OwnDispatcher(CPUDispatcher):
    """Compiles a function for this target."""

    targetdescr = _Target()


def start_runtime() -> None:
    """Numba has one memory manager for the process, so the CPU target compiles it."""
    rtsys.initialize(cpu_target.target_context)


target_registry[_NAME] = _Hardware
dispatcher_registry[_Hardware] = OwnDispatcher
jit_registry[_Hardware] = partial(numba.jit, _target=_NAME)
