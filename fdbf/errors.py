"""The errors and the warning that fdbf raises on purpose."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from fdbf.design import Design


class FdbfError(Exception):
    """Base of every error that fdbf raises on purpose."""


class InputError(FdbfError, ValueError):
    """The input cannot be used. The message names the cause and the remedy."""


class InputWarning(UserWarning):
    """The input was used, but perhaps not as its author meant it."""


class NoSafeDesign(FdbfError):
    """No design under the limit was found.

    Attributes:
        closest: the design that came nearest to the limit. It is not safe.
        proven: True if no safe design exists, False if the search only failed to find one.
    """

    def __init__(self, closest: Design, proven: bool = False) -> None:
        self.closest = closest
        self.proven = proven
        verdict = "No safe design exists" if proven else "No safe design was found, though one may exist"
        remedy = "Raise the limit or lower the transmit power"
        if not proven:
            remedy += ", or search with more effort"
        super().__init__(
            f"{verdict}. The closest design peaks at {self.lowest_limit_dbm:.2f} dBm and is "
            f"{-closest.margin_db:.2f} dB over the limit. {remedy}."
        )

    @property
    def lowest_limit_dbm(self) -> float:
        """The lowest limit, common to all antennas, that the closest design meets."""
        return self.closest.peak_si_dbm

    def to_dict(self) -> dict[str, Any]:
        """The error as plain values. It leaves the closest design out, so that nobody loads it by mistake."""
        return {"safe": False, "proven": self.proven, "lowest_limit_dbm": self.lowest_limit_dbm, "detail": str(self)}

    def __reduce__(self) -> tuple[Any, ...]:
        # Worker processes send this error back to their parent.
        return type(self), (self.closest, self.proven)


class SolveInterrupted(KeyboardInterrupt):
    """Ctrl-C stopped a solve. `design` is the best safe design so far, with the tightest bound reached."""

    def __init__(self, design: Design) -> None:
        super().__init__(design)
        self.design = design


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
