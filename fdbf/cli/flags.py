"""Turn a record of options into flags, so that each option is declared once."""

import functools
import inspect
from collections.abc import Callable
from dataclasses import Field, fields, is_dataclass
from typing import Annotated, Any

import typer

from fdbf.readers.options import LAYOUT_OPTIONS, ArrayOptions, Group

RECEIVE_PANEL = "Receive side"


def with_array_options(command: Callable[..., Any]) -> Callable[..., None]:
    """Give a command one flag for each of `ArrayOptions`, gathered into its `array_options` argument.

    Any argument that is a dataclass gets a flag for each field too. Those of the argument `rx` start with --rx.
    A command with a `bits` argument of its own keeps it, and hands it to `Source.open`.
    """
    own = dict(inspect.signature(command).parameters)
    # A command that takes no array options still takes those that say how to read a table.
    takes_all = own.pop("array_options", None) is not None
    records: dict[str, Any] = {name: each.annotation for name, each in own.items() if is_dataclass(each.annotation)}
    flags_of = {name: {o.name: _flag(o, name == "rx") for o in fields(record)} for name, record in records.items()}
    by_group = sorted(fields(ArrayOptions), key=lambda option: list(Group).index(option.metadata["group"]))
    array_flags = [
        _flag(option, False)
        for option in by_group
        if option.name not in own and (takes_all or option.name in LAYOUT_OPTIONS)
    ]

    @functools.wraps(command)
    def wrapper(**arguments: Any) -> None:
        for name, flags in flags_of.items():
            arguments[name] = records[name](**{field: arguments.pop(flag.name, None) for field, flag in flags.items()})
        given = {flag.name: arguments.pop(flag.name) for flag in array_flags}
        # These hold for every file that the command reads, and not for the array's alone.
        with ArrayOptions.checked({name: given.pop(name) for name in LAYOUT_OPTIONS}).reading():
            options = {name: each for name, each in given.items() if each not in (None, [])}
            command(**arguments, **({"array_options": options} if takes_all else {}))

    listed = [flag for name in own for flag in (flags_of[name].values() if name in records else [own[name]])]
    wrapper.__signature__ = inspect.Signature([*listed, *array_flags])  # type: ignore[attr-defined]
    wrapper.__annotations__ = {flag.name: flag.annotation for flag in (*listed, *array_flags)}
    return wrapper


def _flag(option: Field[Any], is_receive: bool) -> inspect.Parameter:
    traits, name = option.metadata, f"rx_{option.name}" if is_receive else option.name
    spelled = "--" + name.replace("_", "-")
    flag = typer.Option(
        *((spelled, f"{spelled}-{traits['unit']}") if "unit" in traits else ()),
        help=traits["receive"] if is_receive else traits["meaning"],
        rich_help_panel=RECEIVE_PANEL if is_receive else str(traits["group"]),
    )
    annotation = Annotated[traits.get("flag", str) | None, flag]  # type: ignore[valid-type]
    return inspect.Parameter(name, inspect.Parameter.KEYWORD_ONLY, default=None, annotation=annotation)
