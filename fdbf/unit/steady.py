"""Give a table only from a stretch of readings over which the unit held still.

1. Check the unit, read or tune the table, and read the sentinels again. If they are as they were, that is all.
2. If not, the unit changed under the readings. It is measured again, and the work is done again.
3. If it has changed once more, it is drifting. The third try states that drift as errors of the unit, for which the
   verifier leaves room at the antennas. The table stands if the unit then drifts no faster.
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from fdbf.errors import NoSafeDesign
from fdbf.origin import describe_duration
from fdbf.request import Request
from fdbf.support.input_errors import warn
from fdbf.unit.beams import BeamReader
from fdbf.unit.changes import Change
from fdbf.unit.measuring import origin_on
from fdbf.unit.record import Unit
from fdbf.unit.session import Progress, Session
from fdbf.unit.tuned import NotTuned, TunedCodebook

_TRIES = 3
# The third try allows for this many times the power of the second's change, up to the last.
_DRIFT_ALLOWANCE = 3.0
_MOST_DRIFT = 10 ** (-25 / 10)
_REMEDY = "Let it warm up and keep still what is near it, or ask for a higher limit or fewer beams."
_PAIRS_DRIFT = f"The unit drifts too fast for this limit: its readings moved while they were taken. {_REMEDY}"

# Reads or tunes a table. It also returns for how many more readings' time that should hold.
Work = Callable[[BeamReader], tuple[TunedCodebook, float]]


def while_steady(
    work: Work,
    unit: Unit,
    session: Session,
    request: Request,
    generator: np.random.Generator,
    on_progress: Progress,
    on_refresh: Callable[[Unit], None],
) -> TunedCodebook:
    """The work's table, with its origin and how long it should hold. It may not be safe.

    Raises:
        NotTuned: the unit drifts too fast for any table to be passed.
    """
    allowed = 0.0
    attempt = 0
    while True:
        reader = BeamReader(unit, session, request, generator, on_progress, has_changed=attempt > 0)
        if reader.unit is not unit:
            unit = reader.unit
            on_refresh(unit)
        if allowed:
            reader.allow_for_drift(allowed)
        start = session.count
        try:
            table, holds_for = work(reader)
        except NoSafeDesign as error:
            # A unit that drifted while it was measured has errors too large to design on.
            if unit.is_drifting:
                error.args = (f"The unit drifts while it is measured. {_REMEDY} {error}",)
            raise
        change = reader.change()
        origin = origin_on(unit, session)
        seconds_each = origin.age_s / session.count
        table = replace(table, reading_count=session.count, origin=origin, holds_for_s=holds_for * seconds_each)
        is_drifting = np.isfinite(holds_for)
        if change is None or (change.power <= allowed and not change.fall_db):
            if (is_drifting or unit.is_drifting) and not table.safe:
                raise NotTuned(table, cause=_PAIRS_DRIFT)
            if change and not is_drifting:
                # Its antennas have room for one more such stretch.
                table = replace(table, holds_for_s=(session.count - start) * seconds_each)
            return table
        span = f"{session.count - start:,} readings, or {describe_duration((session.count - start) * seconds_each)}"
        if attempt:
            allowed = _DRIFT_ALLOWANCE * change.power
        if attempt == _TRIES - 1 or allowed > _MOST_DRIFT or (attempt and not table.safe):
            cause = f"The unit drifts: what it reads changed again, by {change.size_db:.0f} dB over {span}. {_REMEDY}"
            raise NotTuned(_in_doubt(table, change), cause=cause)
        warn(f"The unit or the bench changed by {change.size_db:.0f} dB over the last {span}. It is measured again.")
        attempt += 1


def _in_doubt(table: TunedCodebook, change: Change) -> TunedCodebook:
    """With readings that show nothing to be under its limit, since the unit has changed."""
    doubt_db = 20 * np.log10(1 + np.sqrt(change.power))
    over_dbm = np.maximum(table.with_room_dbm, table.read_limits_dbm) + doubt_db
    return replace(table, with_room_dbm=over_dbm, holds_for_s=0.0)
