"""The memory of the lattice search: one level of nodes, their children, and the way back from a leaf to its codes."""

from typing import NamedTuple

import numpy as np

from fdbf.search.lanes import LANES
from fdbf.support.arraytypes import Integers, Reals
from fdbf.support.compiled import helper

# The columns of `Nodes.pulls`: b_tᵀW y and b_rᵀW y for the next element.
PULL_T, PULL_R = range(2)
# The columns of `Tree.turns`: a root's rotation, and the frame of the element in hand once it is so turned.
ANGLE, COSINE, SINE, FRAME_REAL, FRAME_IMAG = range(5)


class Nodes(NamedTuple):
    """One level of the beam. `waves` is y, if all later elements answered each node's errors as the model says."""

    waves: Reals
    costs: Reals
    penalties: Reals
    pulls: Reals
    rotations: Integers


class Children(NamedTuple):
    """Eight children for each node, and the indices of those that survive.

    Attributes:
        errors, radials: how far each child's t and r are from where the model would put them.
        codes: each child's state.
    """

    scores: Reals
    errors: Reals
    radials: Reals
    codes: Reals
    survivors: Reals


class Tree(NamedTuple):
    """What holds for a whole search.

    Attributes:
        amplitudes: (P,), of the centre's hot waves and its beam.
        limits: see `penalty_table`, and window: see `code_window`.
        parents, choices: (M, width), each node's parent and code, from which a leaf's codes are read back.
    """

    phases: Reals
    amplitudes: Reals
    limits: Reals
    window: Reals
    turns: Reals
    parents: Integers
    choices: Integers


@helper
def new_nodes(capacity: int, size: int) -> Nodes:
    """Room for one level, with costs of zero."""
    costs, penalties = np.zeros(capacity, np.float32), np.zeros(capacity, np.float32)
    waves, pulls = np.empty((capacity, size), np.float32), np.empty((capacity, PULL_R + 1), np.float32)
    return Nodes(waves, costs, penalties, pulls, np.empty(capacity, np.int32))


@helper
def new_children(capacity: int) -> Children:
    """Room for the children of one level. Codes and indices are floats, so that they move in the same registers."""
    lanes = capacity * LANES
    return Children(
        np.empty(lanes, np.float32),
        np.empty(lanes, np.float32),
        np.empty(lanes, np.float32),
        np.empty(lanes, np.float32),
        np.empty(lanes + LANES, np.float32),
    )
