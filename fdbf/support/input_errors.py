"""The errors and the warning that need nothing else of fdbf, so that every module may raise them."""

import inspect
import traceback
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

# contextlib stands between the two halves of fdbf's own context managers.
_OURS = ("fdbf", "contextlib")
_prefix = ContextVar("prefix", default="")


class FdbfError(Exception):
    """Base of every error that fdbf raises on purpose."""


class InputError(FdbfError, ValueError):
    """The input cannot be used. The message names the cause and the remedy."""


class InputWarning(UserWarning):
    """The input was used, but perhaps not as its author meant it."""


@contextmanager
def needs_extra(extra: str) -> Iterator[None]:
    """Wrap the imports of an optional extra, so that a missing one names the command that installs it."""
    try:
        yield
    except ModuleNotFoundError as error:
        raise InputError(
            f"This needs the '{extra}' extra ({error.name} is not installed). "
            f'In the fdbf checkout, run: pip install ".[{extra}]"'
        ) from error


def warn(message: str) -> None:
    """Give an `InputWarning` that points at the user's own line."""
    frames = enumerate(traceback.walk_stack(inspect.currentframe()), 1)
    outside = (level for level, (frame, _) in frames if frame.f_globals.get("__name__", "").split(".")[0] not in _OURS)
    warnings.warn(_prefix.get() + message, InputWarning, stacklevel=next(outside, 2))


@contextmanager
def on_receive_side() -> Iterator[None]:
    """Say which side the errors and warnings that arise inside are about."""
    token = _prefix.set(prefix := "On the receive side: ")
    try:
        yield
    except InputError as error:
        raise InputError(f"{prefix}{error}") from error
    finally:
        _prefix.reset(token)
