"""Carry a network over to another unit of the same design, with no training.

A calibration only turns each element's table, and a receive channel's phase only turns a row of the coupling. Both are
linear in what the network takes and gives, so they fold into its weights.
"""

from typing import NamedTuple

import numpy as np

from fdbf.array import PhasedArray
from fdbf.problem.alphabet import alphabet_of
from fdbf.request import states_of
from fdbf.student.model_file import Student
from fdbf.student.network import REQUEST_INPUTS, Network, layout_of
from fdbf.support.arraytypes import Complexes, Reals
from fdbf.support.checks import frozen


class Transfer(NamedTuple):
    """How an array differs from the one that a student was trained on.

    Attributes:
        network: the student's, for this array's phases.
        calibration: (M,), the trained one with its rims, in those phases.
        stronger_db: how much more this array leaks.
        misfit: what is left of the difference in the coupling, as a share of its power.
    """

    network: Network
    calibration: Complexes
    stronger_db: float
    misfit: float


def transfer_of(student: Student, array: PhasedArray) -> Transfer:
    """The array must have the shape of the student's."""
    old, new = (
        each.calibration * alphabet_of(states_of(each, student.envelope.bits)).rims for each in (student.array, array)
    )
    turns = np.exp(1j * np.angle(new * old.conj()))
    before, after = (
        (each.matrices * c).reshape(-1, new.size) for each, c in ((student.array, old * turns), (array, new))
    )
    overlaps, powers = np.sum(before.conj() * after, axis=1), [np.vdot(G, G).real + 1e-300 for G in (before, after)]
    likeness = np.abs(overlaps).sum() ** 2 / powers[0] / powers[1] if overlaps.any() else float(powers[0] == powers[1])
    network = _turned(student.network, turns.conj(), np.exp(1j * np.angle(overlaps)))
    return Transfer(network, frozen(old * turns), 10 * np.log10(powers[1] / powers[0]), max(1 - likeness, 0.0))


def _turned(network: Network, elements: Complexes, rows: Complexes) -> Network:
    """The network whose a and corrections are multiplied by `elements`, and whose multipliers by `rows`."""
    if np.allclose(elements, 1, rtol=0, atol=1e-12) and np.allclose(rows, 1, rtol=0, atol=1e-12):
        return network
    multipliers = layout_of(elements.size, rows.size, len(network.heads)).multipliers
    return network._replace(
        entry=frozen(_times(network.entry.T, elements, REQUEST_INPUTS).T.copy()),
        summary=frozen(_times(_times(network.summary, elements, 0), rows, multipliers)),
        heads=frozen(_times(network.heads, elements, 0)),
        direct=frozen(_times(network.direct, elements, 0)),
    )


def _times(weights: Reals, factors: Complexes, start: int) -> Reals:
    """Along the last axis, from `start`, lie the real parts and then the imaginary parts that `factors` multiply."""
    real, imag = (np.s_[..., at : at + factors.size] for at in (start, start + factors.size))
    product, turned = (weights[real] + 1j * weights[imag]) * factors, weights.copy()
    turned[real], turned[imag] = product.real, product.imag
    return turned
