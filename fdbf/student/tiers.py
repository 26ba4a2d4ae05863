"""How hard the student's repair tries, step by step."""

import numpy as np
from numpy.typing import ArrayLike

from fdbf.errors import InputError
from fdbf.support.arraytypes import Reals
from fdbf.support.checks import checked_array, frozen

# Each tier: which head (0 is the best scored), Newton steps, beam width, and how far under the expected gain an
# answer may be for this tier to be skipped, in units of `tolerance_unit`.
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
# Building and factoring a search's model takes about as long as this many more nodes in its beam.
SET_UP_WORK = 12
# A unit of a caller's `max_work` is about one search of the first tier.
WORK_UNIT = SET_UP_WORK + 10
# On a small array chance decides much of the best design's gain, so later tiers accept more of a shortfall. Past this
# size a shortfall is mostly a miss that more search mends, and they accept hardly more than the first.
_CHANCY_ELEMENTS = 40
# That holds up to this width·M³, about 10 ms. Dearer tiers are kept for large shortfalls.
_MOST_EAGER_WORK = 640 * 64**3


def tiers_for(tx_count: int, in_disc: bool) -> Reals:
    """The tiers of a model."""
    if in_disc:
        return _LARGE_DISC_TIERS if tx_count > LARGE_DISC_ELEMENTS else DISC_TIERS
    tiers, first = TIERS.copy(), TIERS[:1, TOLERANCE]
    cheap = TIERS[:, BEAM_WIDTH] * tx_count**3 <= _MOST_EAGER_WORK
    tiers[cheap, TOLERANCE] = first + (TIERS[cheap, TOLERANCE] - first) * min(_CHANCY_ELEMENTS / tx_count, 1) ** 10
    return frozen(tiers)


def checked_tiers(tiers: ArrayLike) -> Reals:
    """Rows like those of `TIERS`. Kernels do not check bounds."""
    rows = checked_array("tiers", tiers)
    if rows.shape[1:] != TIERS.shape[1:] or np.any(rows < 0) or np.any(rows[:, BEAM_WIDTH] < 1):
        raise InputError(f"tiers must have {TIERS.shape[1]} columns, widths of 1 or more, and nothing negative.")
    return rows
