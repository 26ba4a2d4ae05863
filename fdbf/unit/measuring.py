"""`fdbf.measure`: find a unit's own coupling and states by transmitting one beam and listening with another."""

from os import PathLike

import numpy as np
from numpy.typing import ArrayLike

from fdbf.array import PhasedArray
from fdbf.request import DEFAULT_P_TX_DBM, Request
from fdbf.solver.blas import single_threaded_blas
from fdbf.support.checks import checked_integer, checked_number
from fdbf.support.input_errors import InputError, warn
from fdbf.unit import assembly, survey
from fdbf.unit.log import ReadingLog
from fdbf.unit.power import Guard
from fdbf.unit.prediction import DISTORTIONS, Predictor
from fdbf.unit.probes import strongest_gain
from fdbf.unit.record import Unit
from fdbf.unit.rounds import Rounds
from fdbf.unit.session import Progress, Read, Session

# The error at which measuring stops, with a coherent receiver and with a meter.
_TARGETS_DB = (-41.0, survey.METER_ERROR_DB)
# A refresh keeps the tables, whose errors then also blur H.
_REFRESH_LOSS_DB = 3.5
# What a receive gain may have lost since it was last measured.
_DRIFT_DB = 1.0
# Unless told otherwise it stops at so many readings for each entry of H, and so many more for each element.
_MOST, _METER_MOST, _MOST_EACH, _MOST_ANYWAY = 1.5, 8.0, 175, 1200


def measure(
    array: PhasedArray | Unit,
    read: Read | None,
    p_max_dbm: ArrayLike,
    *,
    p_tx_dbm: float | None = None,
    bits: int | None = None,
    rx_gain_db: float | None = None,
    rx_gain_error_db: float | None = None,
    target_error_db: float | None = None,
    max_readings: int | None = None,
    seed: int = 0,
    log: ReadingLog | str | PathLike[str] | None = None,
    on_progress: Progress = lambda stage, done, total: None,
) -> Unit:
    """Measure an assembled unit through its own beams. No antenna gets more than `p_max_dbm`.

    Args:
        array: what you believe, which may be a rough guess. A `Unit` is refreshed: its states are kept.
        read: takes `Probes`, and returns (K,) readings, or (K, F) for an array of F frequencies. A complex reading is
            wᵀH f / √N in square-root milliwatts, with any phase offset, and a real one is its power in dBm.
            With None, the probes are listed in the file `log` for you to fill in.
        p_tx_dbm: the most that the transmitter may give. The default is 30.
        bits: of the phase shifters, for an array with no states.
        rx_gain_db: the gain from the receive antennas to the instrument, which is taken out of each reading.
        rx_gain_error_db: how much less gain any receive channel may have than you say. Readings cannot tell, so this
            is left as a margin at the antennas. The default is 0.1 with a receive calibration, and else estimated.
        target_error_db: stop at this `error_db`. Measuring also stops when more readings hardly help.
        max_readings: start no round that would pass this.
        log: a CSV file that gets each batch as it comes, and from which the same call resumes.

    Raises:
        BenchError: `read` failed. Its `log` has every reading so far.
    """
    last = array if isinstance(array, Unit) else None
    p_tx_dbm = (last.p_tx_dbm if last else DEFAULT_P_TX_DBM) if p_tx_dbm is None else p_tx_dbm
    rx_gain_db = (last.rx_gain_db if last else 0.0) if rx_gain_db is None else rx_gain_db
    request = Request.checked(last.believed if last else array, 0, 0, p_max_dbm, bits, p_tx_dbm)  # type: ignore[arg-type]
    believed = _one_matrix_a_frequency(request.array).replace(states=request.states)
    stated_db = None if rx_gain_error_db is None else checked_number("rx_gain_error_db", rx_gain_error_db, 0, 20)
    target_db = None if target_error_db is None else checked_number("target_error_db", target_error_db, -200, 0)
    budget = None if max_readings is None else checked_integer("max_readings", max_readings, 1)
    generator = np.random.default_rng([checked_integer("seed", seed, 0), bool(last)])
    session = Session(believed, read, rx_gain_db, log, on_progress)
    with single_threaded_blas():
        return measured(last or believed, session, request, generator, on_progress, stated_db, target_db, budget)


def guard_for(known: PhasedArray | Unit, request: Request, stated_db: float | None = None) -> Guard:
    """The guard before any reading. Its limits allow for what the receive gains may be wrong by."""
    if isinstance(known, Unit):
        model, H = known.model, assembly.antenna_coupling(known.model.H, known.channels)
        doubt_db = (
            known.rx_gain_error_db
            + _DRIFT_DB
            - 20 * np.log10(np.where(known.channels.rx, np.abs(known.channels.rx), 1).clip(max=1))
        )
    else:
        model, H = _believed_model(known, request), known.matrices
        doubt_db = np.array(assembly.CALIBRATED_DB if assembly.is_calibrated(known, 1) else assembly.UNKNOWN_DB)
    limits_dbm = request.p_max_dbm - np.maximum(doubt_db, stated_db or 0)
    return Guard(limits_dbm, request.p_tx_dbm, np.linalg.norm(H, axis=2).max(axis=0), model)


def measured(
    known: PhasedArray | Unit,
    session: Session,
    request: Request,
    generator: np.random.Generator,
    on_progress: Progress,
    stated_db: float | None = None,
    target_db: float | None = None,
    budget: int | None = None,
) -> Unit:
    """`measure`, for checked arguments."""
    last, believed = (known, known.believed) if isinstance(known, Unit) else (None, known)
    guard = guard_for(known, request, stated_db)
    session.is_conjugated, start = bool(last and last.is_conjugated), guard.model
    run = Rounds(session, guard, generator, on_progress)
    run.start(believed, last)
    usual_db = max(_TARGETS_DB[session.is_meter], last.first_error_db + _REFRESH_LOSS_DB if last else -np.inf)
    most = (
        believed.matrices[0].size * (_METER_MOST if session.is_meter else _MOST)
        + _MOST_EACH * sum(believed.H.shape[-2:])
        + _MOST_ANYWAY
    )
    run.go_on(usual_db if target_db is None else target_db, most if budget is None else budget)
    model, errors, findings = run.fit.model, run.honest_errors(), run.findings
    if last:
        channels = assembly.drifted_channels(believed, model.H, last.first_channels, stated_db, findings)
    else:
        model = _normalised(model, start)
        channels = assembly.first_channels(believed, model.H, stated_db, findings)
    for finding in findings:
        warn(finding)
    return Unit(
        assembly.measured_array(believed, model, errors, channels),
        run.error_db,
        believed,
        tuple(findings),
        session.count,
        session.rx_gain_db,
        request.p_tx_dbm,
        model,
        errors,
        channels,
        last.first_channels if last else channels._replace(expected=assembly.antenna_coupling(model.H, channels)),
        last.first_error_db if last else run.error_db,
        session.is_conjugated,
        last.wiring if last else {},
    )


def _one_matrix_a_frequency(array: PhasedArray) -> PhasedArray:
    """A belief may hold several measurements at one frequency, which the unit's own replaces."""
    if array.frequencies_ghz is None:
        return array
    firsts = np.sort(np.unique(array.frequencies_ghz, return_index=True)[1])
    return (
        array
        if firsts.size == len(array.matrices)
        else array.replace(H=array.matrices[firsts], frequencies_ghz=array.frequencies_ghz[firsts])
    )


def _believed_model(believed: PhasedArray, request: Request) -> Predictor:
    if not believed.matrices.any():
        raise InputError("The believed H is all 0, so no power is known to be safe. Give a rough guess that errs high.")
    if believed.rx_states is None and not request.states.is_shared:
        raise InputError("The array has a table for each transmit element, so the receive side needs rx_states.")
    sides = ((request.states, believed.calibration), (believed.rx_states or request.states, believed.rx_calibration))
    # An element that is said to be dead is probed like any other, in case it is not.
    tx, rx = (states.response * np.where(factors == 0, 1, factors)[:, None, None] for states, factors in sides)
    strengths = np.zeros((len(believed.matrices), DISTORTIONS), complex)
    return Predictor(believed.matrices, tx, rx, strengths, float(10 ** (request.p_max_dbm.max() / 10) / 2))


def _normalised(model: Predictor, start: Predictor) -> Predictor:
    """With each table as strong at its strongest gain as the belief says, which the calibration speaks of."""
    tx, rx = (
        np.linalg.norm(own[:, strongest_gain(own)], axis=1)
        / np.linalg.norm(believed[:, strongest_gain(believed)], axis=1)
        for own, believed in ((model.tx, start.tx), (model.rx, start.rx))
    )
    return model._replace(
        H=model.H * np.outer(rx, tx), tx=model.tx / tx[:, None, None], rx=model.rx / rx[:, None, None]
    )
