"""Gather what the student's kernel needs of a model and of the array that it designs for."""

import math

import numpy as np

from fdbf.array import PhasedArray
from fdbf.problem.alphabet import alphabet_of
from fdbf.problem.normalised import Problem
from fdbf.request import Request, states_of
from fdbf.search.packed import Letters
from fdbf.search.rim import rim_of
from fdbf.states import States
from fdbf.student.answering import Setting, Setup
from fdbf.student.model_file import Student
from fdbf.student.tiers import tiers_for
from fdbf.support.arraytypes import Reals
from fdbf.support.checks import frozen
from fdbf.verifier.verdicts import hardware_of


def setup_of(student: Student, array: PhasedArray, states: States) -> Setup:
    """`array` and `states` may be a new measurement of the student's own."""
    envelope, alphabet, network = student.envelope, alphabet_of(states), student.network
    if not alphabet.has_depth:
        network = network._replace(pressures=network.pressures[:0])
    rims = frozen(np.broadcast_to(alphabet.rims, array.tx_count).copy())
    # Strongly coupled antennas say most about how tight a set of limits is.
    strengths = np.sum(np.abs(student.array.matrices) ** 2, axis=(0, 2)) + 1e-300
    weights = frozen(strengths / strengths.sum())
    stronger_db = 20 * math.log10(rims.mean() / alphabet_of(states_of(student.array, envelope.bits)).rims.mean())
    setting = Setting(
        array.tx_positions,
        array.calibration,
        frozen(array.calibrated_matrices * rims),
        rims,
        *_allowances(array, envelope.bits),
        weights,
        envelope.p_tx_dbm - float(weights @ envelope.limit_offsets_db) - stronger_db,
        envelope.theta_max_deg,
        envelope.p_max_dbm[0],
    )
    tiers = tiers_for(array.tx_count, bool(network.pressures.size))
    return Setup(network, tiers, setting, Letters.of(alphabet), rim_of(alphabet), hardware_of(array, states))


def _allowances(array: PhasedArray, bits: int) -> tuple[Reals, bool]:
    """The least that the stated errors add to each antenna's waves, and whether some designs need more."""
    # At this limit a wave of 1 fills it.
    limits = frozen(np.full(array.rx_count, -10 * math.log10(array.tx_count)))
    problem = Problem.of(Request(array, 0.0, 0.0, limits, bits, 0.0, frozen(array.calibration.conj())))
    least = problem.least_allowance.reshape(-1, array.rx_count).min(axis=0)
    return frozen(least * (1 - 1e-12)), bool(problem.allowance_varies)
