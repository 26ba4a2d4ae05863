"""The errors and the warning that fdbf raises on purpose. Those defined here carry a design."""

import math
from typing import Any

from fdbf.design import Design
from fdbf.support.input_errors import FdbfError, InputError, InputWarning, needs_extra

__all__ = ["FdbfError", "InputError", "InputWarning", "NoSafeDesign", "SolveInterrupted", "needs_extra"]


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
        remedy = f"Raise the limit, or lower the transmit power to {self.safe_p_tx_dbm:.2f} dBm"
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

    @property
    def safe_p_tx_dbm(self) -> float:
        """A transmit power at which the closest design is safe: the highest, rounded down to 0.01 dB."""
        return math.floor(100 * (self.closest.request.p_tx_dbm + self.closest.margin_db) - 1e-6) / 100

    def to_dict(self) -> dict[str, Any]:
        """The error as plain values. It leaves the closest design out, so that nobody loads it by mistake."""
        remedies = {"lowest_limit_dbm": self.lowest_limit_dbm, "safe_p_tx_dbm": self.safe_p_tx_dbm}
        return {"safe": False, "proven": self.proven, **remedies, "detail": str(self)}

    def __reduce__(self) -> tuple[Any, ...]:
        # Worker processes send this error back to their parent.
        return type(self), (self.closest, self.proven)


class SolveInterrupted(KeyboardInterrupt):
    """Ctrl-C stopped a solve. `design` is the best safe design so far, with the tightest bound reached."""

    def __init__(self, design: Design) -> None:
        super().__init__(design)
        self.design = design
