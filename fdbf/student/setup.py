"""Gather what the student's kernel needs of a model and of the array that it designs for."""

import math

import numpy as np

from fdbf.array import PhasedArray
from fdbf.problem.alphabet import alphabet_of
from fdbf.problem.normalised import Problem
from fdbf.request import Request, states_of
from fdbf.search.packed import Letters, pack
from fdbf.search.rim import rim_of
from fdbf.student.answering import Setup
from fdbf.student.model_file import Student
from fdbf.student.network import Network, layout_of
from fdbf.student.setting import Setting
from fdbf.student.tiers import LARGE_DISC_ELEMENTS, tiers_for
from fdbf.student.transfer import Transfer
from fdbf.support.arraytypes import Reals
from fdbf.support.checks import frozen
from fdbf.verifier.verdicts import hardware_of

# Past this share of misfit, an array is too unlike the student's own for it to know what gain to expect.
MOST_MISFIT = 0.2
# A stronger array makes a request tighter. The envelope stretches this far to cover that, in dB.
_MOST_STRETCH_DB = 3.0
# A wave far from 0 needs about this share of the deviations that one at 0 does.
_TAIL_SHARE = 0.92
_LARGE_CAUTION = 1.7
# Under this misfit the network's centres are as good as on its own array.
_LEAST_MISFIT = 3e-4
STATED_ERRORS = ("coupling_error", "phase_error_deg", "gain_error_db")


def setup_of(student: Student, array: PhasedArray, transfer: Transfer) -> Setup:
    """`array` may be another unit of the student's own design."""
    envelope, states = student.envelope, states_of(array, student.envelope.bits)
    alphabet, network = alphabet_of(states), transfer.network
    if not alphabet.has_depth:
        network = network._replace(pressures=network.pressures[:0])
    is_large = bool(network.pressures.size) and array.tx_count > LARGE_DISC_ELEMENTS
    network = _cautious(network, array) if is_large else network
    rims = frozen(np.broadcast_to(alphabet.rims, array.tx_count).copy())
    coupling, own = (array.calibrated_matrices * rims).reshape(1, -1, rims.size), array.calibration * rims
    norms = np.linalg.norm(coupling[0], axis=1)
    # Strongly coupled antennas say most about how tight a set of limits is.
    strengths = np.sum(np.abs(student.array.matrices) ** 2, axis=(0, 2)) + 1e-300
    weights = frozen(strengths / strengths.sum())
    is_known, leakage = np.allclose(np.abs(own), np.abs(transfer.calibration)), array.leakage
    spreads = _TAIL_SHARE * math.sqrt((leakage.gain_error**2 + leakage.phase_error**2) / 2) * leakage.tails.ravel()
    shares, (least, varies) = leakage.drive_shares * rims**2, _allowances(array, envelope.bits)
    uncertainties = leakage.uncertainty * np.exp(leakage.tails.max(axis=0) * leakage.gain_error)
    usual = (spreads * norms).reshape(-1, array.rx_count).max(axis=0) + uncertainties * math.sqrt(shares.sum())
    is_new = (varies and alphabet.has_depth) or any(
        not np.array_equal(getattr(array, name), getattr(student.array, name)) for name in STATED_ERRORS
    )
    setting = Setting(
        positions=array.tx_positions,
        calibration=array.calibration,
        rows=pack(frozen(coupling), norms + 1e-300, frozen(own.copy()), Letters.of(alphabet)),
        norms=frozen(norms),
        rims=rims,
        known_calibration=transfer.calibration[: 0 if is_known else None],
        known_scales=frozen(np.abs(transfer.calibration) / np.where(own == 0, np.inf, np.abs(array.calibration))),
        least_allowances=least,
        usual_allowances=frozen(usual if varies else least),
        spreads=frozen(spreads),
        shares=frozen(shares),
        uncertainties=frozen(uncertainties),
        allowance_varies=varies,
        limit_weights=weights,
        limit_shift_db=envelope.p_tx_dbm - float(weights @ envelope.limit_offsets_db) - transfer.stronger_db,
        is_new=is_new or is_large or transfer.misfit > _LEAST_MISFIT,
        theta_max_deg=envelope.theta_max_deg if transfer.misfit <= MOST_MISFIT else -1.0,
        least_limit_dbm=envelope.p_max_dbm[0] - float(np.clip(transfer.stronger_db, 0, _MOST_STRETCH_DB)),
    )
    tiers = tiers_for(array.tx_count, bool(network.pressures.size))
    return Setup(network, tiers, setting, rim_of(alphabet), hardware_of(array, states))


def _cautious(network: Network, array: PhasedArray) -> Network:
    """With wider margins, since every one of many rows must survive a narrow search."""
    at, heads = (
        layout_of(array.tx_count, len(array.matrices) * array.rx_count, len(network.heads)),
        network.heads.copy(),
    )
    heads[:, -1, at.log_margins : at.head_size] += math.log(_LARGE_CAUTION)
    return network._replace(heads=frozen(heads))


def receive_setup(setup: Setup, side: PhasedArray, bits: int) -> Setup:
    """For receive beams, which have no limit. They are the strongest codes, so the network is never run."""
    states, none = states_of(side, bits), frozen(np.zeros(side.rx_count))
    alphabet = alphabet_of(states)
    rims = frozen(np.broadcast_to(alphabet.rims, side.tx_count).copy())
    setting = setup.setting._replace(
        positions=side.tx_positions,
        calibration=side.calibration,
        rows=pack(frozen(np.zeros((1, 1, rims.size), complex)), np.ones(1), side.calibration, Letters.of(alphabet)),
        norms=frozen(np.zeros(0)),
        rims=rims,
        known_calibration=setup.setting.known_calibration[:0],
        known_scales=rims,
        least_allowances=none,
        usual_allowances=none,
        allowance_varies=False,
        limit_weights=none,
    )
    return setup._replace(setting=setting, rim=rim_of(alphabet), hardware=hardware_of(side, states))


def _allowances(array: PhasedArray, bits: int) -> tuple[Reals, bool]:
    """The least that the stated errors add to each antenna's waves, and whether some designs need more."""
    # At this limit a wave of 1 fills it.
    limits = frozen(np.full(array.rx_count, -10 * math.log10(array.tx_count)))
    problem = Problem.of(Request(array, 0.0, 0.0, limits, bits, 0.0, frozen(array.calibration.conj())))
    least = problem.least_allowance.reshape(-1, array.rx_count).min(axis=0)
    return frozen(least * (1 - 1e-12)), bool(problem.allowance_varies)
