"""Choose the rotation of a centre, for a chip whose states are stronger at some phases than at others.

Turning every weight by one angle changes neither the beam nor the leakage, but it changes which states are near.
The *reach* of a rotation adds up how far each element's states extend in the direction of its turned weight.
With gain control each element counts by its *pressure*: the gain that a stronger state there would buy.
The repair searches first at the rotation with the most reach, and later at the best ones that are not beside it.
With ideal phases all rotations are alike, and the list of reaches is empty.
"""

import math

import numpy as np

from fdbf.search.dense import power
from fdbf.search.model import Centre
from fdbf.search.packed import Packed, is_uniform
from fdbf.search.rim import ANGLE_STEP, ANGLES, Rim, best_rotation, reach_by_rotation
from fdbf.support.arraytypes import Complexes, Reals
from fdbf.support.compiled import helper, kernel

# A rotation that has been searched rules out this many angles on either side.
_ROTATION_GAP = 6


@kernel
def rotation_reaches(problem: Packed, rim: Rim, centre: Centre) -> Reals:
    """The reach of a centre at each of the rim's angles."""
    if is_uniform(problem):
        return np.empty(0, np.float32)
    weights = centre.pressures if centre.places.size else np.ones(problem.tx_count)
    return reach_by_rotation(rim, centre.phases, weights)


@kernel
def table_gain(reaches: Reals, centre: Centre, a: Complexes) -> float:
    """What the predicted loss on a table counts from: the conjugate beam, at the mean reach of the best rotation."""
    amplitude = 0.0
    total_weight = 1e-300
    for m in range(a.size):
        amplitude += math.sqrt(power(a[m]))
        total_weight += centre.pressures[m] if centre.places.size else 1
    return (amplitude * reaches[best_rotation(reaches)] / total_weight) ** 2


@helper
def ranked_rotation(reaches: Reals, rank: int) -> float:
    """The rotation with the most reach, in radians, once `rank` better ones and those beside them are ruled out."""
    if not reaches.size:
        return 0.0
    left = reaches.copy()
    for _ in range(rank):
        best = best_rotation(left)
        for k in range(best - _ROTATION_GAP, best + _ROTATION_GAP + 1):
            left[k % ANGLES] = -np.inf
    return best_rotation(left) * ANGLE_STEP
