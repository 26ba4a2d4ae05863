"""How one kernel calls another: as a step that is compiled into it, or through an address that is found later."""

import typing
from collections.abc import Callable
from pkgutil import resolve_name
from typing import Any, NamedTuple

from numba import types
from numba.core import cgutils
from numba.core.compiler_lock import global_compiler_lock
from numba.core.imputils import lower_builtin
from numba.core.typing.templates import AbstractTemplate

from fdbf.support.compile_policy import is_on_demand
from fdbf.support.target import OwnDispatcher

_PLAIN_TYPES = {float: types.float64, int: types.intp, bool: types.boolean, type(None): types.none}
# It lays out the arguments of every call, even where the caller is a user's function.
_CONTEXT = OwnDispatcher.targetdescr.target_context


class _Callee(NamedTuple):
    """A separate kernel, as its callers' caches name it. Numba calls this whenever it loads one of them."""

    name: str
    argument_types: tuple[Any, ...]

    def __call__(self) -> None:
        _awaited[self] = None

    def address(self) -> int:
        with global_compiler_lock:
            compiled = _compiled(resolve_name(self.name), self.argument_types)
            return int(compiled.library.get_pointer_to_function(compiled.fndesc.llvm_func_name))


_awaited: dict[_Callee, None] = {}


def compile_callees() -> None:
    """Compile or load every separate kernel that those in this process may call, unless that is left to demand."""
    if is_on_demand() or global_compiler_lock.is_locked():
        return
    with global_compiler_lock:
        while _awaited:
            callee = next(iter(_awaited))
            callee.address()
            del _awaited[callee]


def step_type(key: Any, dispatcher_of: Callable[[], Any]) -> Any:
    """The type of a function whose code joins its caller's."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        compiled = _compiled(dispatcher_of(), signature.args)
        context.add_linking_libs([compiled.library])
        return _CONTEXT.call_internal(builder, compiled.fndesc, signature, values)

    return _function_type(key, lambda arguments: _compiled(dispatcher_of(), arguments).signature.return_type, emit)


def separate_type(kernel: Any) -> Any:
    """The type of a kernel that has its own machine code. If it returns plain numbers, callers need not wait for it."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        callee = _Callee(f"{kernel.__module__}:{kernel.__name__}", signature.args)
        getattr(context.active_code_library, "callees", []).append(callee)
        kind = _CONTEXT.call_conv.get_function_type(signature.return_type, signature.args)
        function = builder.inttoptr(_address_of(context, builder, callee), kind.as_pointer())
        status, result = _CONTEXT.call_conv.call_function(
            builder, function, signature.return_type, signature.args, values
        )
        with cgutils.if_unlikely(builder, status.is_error):
            context.call_conv.return_status_propagate(builder, status)
        return result

    def result_type(arguments: tuple[Any, ...]) -> Any:
        return declared_result(kernel.py_func) or _compiled(kernel, arguments).signature.return_type

    return _function_type(kernel, result_type, emit)


def declared_result(function: Callable[..., Any]) -> Any:
    """The Numba type of a result that is annotated as a number or a tuple of numbers, or else None."""
    result = typing.get_type_hints(function).get("return")
    if typing.get_origin(result) is tuple and all(member in _PLAIN_TYPES for member in typing.get_args(result)):
        return types.Tuple([_PLAIN_TYPES[member] for member in typing.get_args(result)])
    return _PLAIN_TYPES.get(result)  # type: ignore[arg-type]


def _compiled(dispatcher: Any, argument_types: tuple[Any, ...]) -> Any:
    if argument_types not in dispatcher.overloads:
        dispatcher.compile(argument_types)
    return dispatcher.overloads[argument_types]


def _function_type(key: Any, result_type: Callable[[Any], Any], emit: Callable[..., Any]) -> Any:
    def generic(_: Any, arguments: Any, keywords: Any) -> Any:
        # Numba would compile once more for each constant that is passed.
        arguments = tuple(map(types.unliteral, arguments))
        return None if keywords else result_type(arguments)(*arguments)

    lower_builtin(key, types.VarArg(types.Any))(emit)
    return types.Function(type(key.__name__, (AbstractTemplate,), {"key": staticmethod(key), "generic": generic}))


def _address_of(context: Any, builder: Any, callee: _Callee) -> Any:
    """Ask Python the first time, and keep its answer. An error there, such as Ctrl-C, ends the calling kernel."""
    slot = cgutils.add_global_variable(builder.module, cgutils.intp_t, "address")
    slot.linkage, slot.initializer = "internal", cgutils.intp_t(0)
    with cgutils.if_unlikely(builder, cgutils.is_null(builder, builder.load(slot))):
        python = context.get_python_api(builder)
        state = python.gil_ensure()
        find = python.unserialize(python.serialize_object(callee.address))
        with cgutils.if_likely(builder, cgutils.is_not_null(builder, find)):
            found = python.call_function_objargs(find, ())
            python.decref(find)
            with cgutils.if_likely(builder, cgutils.is_not_null(builder, found)):
                builder.store(builder.ptrtoint(python.long_as_voidptr(found), cgutils.intp_t), slot)
                python.decref(found)
        python.gil_release(state)
        with cgutils.if_unlikely(builder, cgutils.is_null(builder, builder.load(slot))):
            context.call_conv.return_exc(builder)
    return builder.load(slot)
