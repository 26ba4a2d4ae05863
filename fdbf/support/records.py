"""Pass named tuples of arrays between kernels cheaply, both to compile and to run."""

from functools import cache
from typing import Any, TypeVar

_BORROWED: set[type] = set()

Record = TypeVar("Record", bound=type)


def borrowed(record: Record) -> Record:
    """Mark a record that only Python builds, and that no kernel returns. Kernels then pass it on without counting."""
    _BORROWED.add(record)
    return record


def layout_of(kinds: Any) -> list[Any]:
    """What the names of Numba's types leave out: each record's fields, and whether it is borrowed."""
    members = (getattr(kind, "field_dict", {}).values() or getattr(kind, "types", ()) for kind in kinds)
    return [
        (getattr(kind, "fields", None), getattr(kind, "instance_class", None) in _BORROWED, layout_of(list(inner)))
        for kind, inner in zip(kinds, members, strict=True)
    ]


def counted_parts(runtime: Any, builder: Any, kind: Any, value: Any) -> list[Any]:
    """The references in a value. Numba's own search unpacks every number too, which makes a third of all the code."""
    # The wrapper is the way in from Python, which owns the record until the kernel returns.
    if getattr(kind, "instance_class", None) in _BORROWED and builder.module.name != "wrapper":
        return []
    models = runtime._context.data_model_manager
    model = models[kind]
    parts = [(kind, model.get_nrt_meminfo(builder, value))] if model.has_nrt_meminfo() else []
    for member, extract in model.traverse(builder):
        if _is_counted(models[member]):
            parts += counted_parts(runtime, builder, member, extract(value))
    return parts


@cache
def _is_counted(model: Any) -> bool:
    return bool(model.contains_nrt_meminfo())
