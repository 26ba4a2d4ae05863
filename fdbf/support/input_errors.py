"""The errors and the warning that need nothing else of fdbf, so that every module may raise them."""

from collections.abc import Iterator
from contextlib import contextmanager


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
