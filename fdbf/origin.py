"""Where readings came from, and when."""

import re
import time
from datetime import UTC, datetime
from typing import NamedTuple

SIMULATED = "simulated"
# The bench of readings that do not name one, such as those that a script filled in.
UNNAMED = "unnamed"
_SPANS_S = {"days": 86_400, "hours": 3_600, "minutes": 60}


class Origin(NamedTuple):
    """The bench that gave some readings, and their time.

    Attributes:
        bench: such as "simulated", "instruments bench.yaml", "function rig.read" or "list probes.csv".
        time_s: that of the oldest of them, in seconds since 1970 in UTC. For a list that a script filled in, it is when
            the probes were listed.
        is_simulated: whether the bench is simulated, or they rest on a unit that was measured on one that is.
    """

    bench: str
    time_s: float
    is_simulated: bool

    @property
    def age_s(self) -> float:
        """How long ago that was."""
        return max(time.time() - self.time_s, 0.0)

    @property
    def time_text(self) -> str:
        """The time in ISO 8601, such as 2026-03-01T09:30:00Z."""
        return f"{datetime.fromtimestamp(self.time_s, UTC):%Y-%m-%dT%H:%M:%SZ}"

    def __str__(self) -> str:
        mark = "SIMULATED, " if self.is_simulated else ""
        return f"{mark}on the bench '{self.bench}' at {self.time_text}, {describe_duration(self.age_s)} ago"


def bench_text(name: str) -> str:
    """A bench's name in characters that stay plain text in a CSV file, a C header and a spreadsheet."""
    return re.sub(r"^[^A-Za-z]|[^A-Za-z0-9 ._-]", "_", name.strip())[:80]


def describe_duration(seconds: float) -> str:
    """In the largest unit of which there are two."""
    for name, span_s in _SPANS_S.items():
        if seconds >= 2 * span_s:
            return f"{seconds / span_s:,.0f} {name}"
    return f"{seconds:.0f} s" if seconds >= 10 else f"{seconds:.2g} s"
