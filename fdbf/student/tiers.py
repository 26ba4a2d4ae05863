"""How hard the student's repair tries, step by step.

The repair goes down a table, and each row, or *tier*, is one search. A tier says where the search starts, how it is
prepared and how many branches it keeps. It also has a tolerance: if the best codes so far are safe and within that of
the target, the repair stops before it. Tolerances grow down the table, so the dear searches run only for poor answers.
There is a table for centres on the circle, one for gain control, and one for gain control on a large array.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from fdbf.errors import InputError
from fdbf.support.arraytypes import Reals
from fdbf.support.checks import checked_array, frozen
from fdbf.support.compiled import inlined

# The columns of a table. `Tier` says what they mean.
HEAD_RANK, NEWTON_STEPS, BEAM_WIDTH, TOLERANCE = range(4)
TIERS = frozen(
    np.array(
        [
            [0, 0, 8, 1.3],
            [0, 2, 28, 2.5],
            [1, 3, 32, 3.6],
            [0, 1, 64, 5.0],
            [2, 4, 64, 6.0],
            [3, 4, 64, 6.5],
            [0, 4, 160, 7.0],
            [1, 4, 160, 9.0],
            [0, 8, 320, 12.0],
            [2, 8, 320, 16.0],
            [1, 8, 320, 20.0],
            [3, 8, 320, 24.0],
            [0, 8, 640, 24.0],
        ]
    )
)
# With gain control there is one centre, so a rank counts its promising rotations instead. In place of Newton steps, the
# search starts again from its own result while that is over the limit.
DISC_TIERS = frozen(
    np.array(
        [
            [0, 2, 10, 3.5],
            [0, 3, 28, 4.5],
            [1, 4, 64, 6.0],
            [0, 4, 160, 8.0],
            [2, 6, 160, 12.0],
            [0, 8, 320, 24.0],
            [3, 8, 320, 48.0],
        ]
    )
)
# On a large array a search is dear, so the first tier starts from a settled centre, and others are for poor results.
LARGE_DISC_ELEMENTS = 64
_LARGE_DISC_TIERS = frozen(
    np.array([[0, 3, 10, 3.5], [0, 4, 14, 24.0], [1, 6, 32, 48.0], [0, 8, 160, 48.0], [3, 8, 320, 48.0]])
)
# Building and factoring a search's model takes about as long as this many more branches.
SET_UP_WORK = 12
# A unit of a caller's `max_work` is about one search of the first tier.
WORK_UNIT = SET_UP_WORK + 10
# On a small array chance decides much of the best design's gain, so later tiers accept more of a shortfall. Past this
# size a shortfall is mostly a miss that more search mends, and they accept hardly more than the first.
_CHANCY_ELEMENTS = 40
# That holds up to this width·M³, about 10 ms. Dearer tiers are kept for large shortfalls.
_MOST_EAGER_WORK = 640 * 64**3


class Tier(NamedTuple):
    """One row of a table.

    Attributes:
        number: its place in the table, from 0.
        rank: which start it takes, where 0 is the best head at its best rotation.
        extra_steps: on the circle, Newton steps before the search. In the disc, the most times that it is repeated.
        width: how many branches the search keeps.
        tolerance: the shortfall from the target, in `tolerance_unit`s, under which this tier is not needed.
    """

    number: int
    rank: int
    extra_steps: int
    width: int
    tolerance: float


@inlined
def tier_at(tiers: Reals, number: int) -> Tier:
    """A table's row, by name."""
    return Tier(
        number=number,
        rank=int(tiers[number, HEAD_RANK]),
        extra_steps=int(tiers[number, NEWTON_STEPS]),
        width=int(tiers[number, BEAM_WIDTH]),
        tolerance=tiers[number, TOLERANCE],
    )


@inlined
def search_cost(tier: Tier, in_disc: bool) -> int:
    """The work of one search, counted in branches. Each Newton step sets up a model, as the search itself does."""
    newton_steps = 0 if in_disc else tier.extra_steps
    return tier.width + SET_UP_WORK * (1 + newton_steps)


def tiers_for(tx_count: int, in_disc: bool) -> Reals:
    """The tiers of a model."""
    if in_disc:
        return _LARGE_DISC_TIERS if tx_count > LARGE_DISC_ELEMENTS else DISC_TIERS
    tiers = TIERS.copy()
    first_tolerance = TIERS[:1, TOLERANCE]
    is_cheap = TIERS[:, BEAM_WIDTH] * tx_count**3 <= _MOST_EAGER_WORK
    growth_kept = min(_CHANCY_ELEMENTS / tx_count, 1) ** 10
    tiers[is_cheap, TOLERANCE] = first_tolerance + (TIERS[is_cheap, TOLERANCE] - first_tolerance) * growth_kept
    return frozen(tiers)


def checked_tiers(tiers: ArrayLike) -> Reals:
    """Rows like those of `TIERS`. Kernels do not check bounds."""
    rows = checked_array("tiers", tiers)
    if rows.shape[1:] != TIERS.shape[1:] or np.any(rows < 0) or np.any(rows[:, BEAM_WIDTH] < 1):
        raise InputError(f"tiers must have {TIERS.shape[1]} columns, widths of 1 or more, and nothing negative.")
    return rows
