"""The trade between gain and self-interference in one direction."""

import numpy as np
from numpy.typing import ArrayLike

from fdbf.array import PhasedArray
from fdbf.design import Design
from fdbf.errors import InputError, NoSafeDesign
from fdbf.physics.geometry import sample_cone
from fdbf.problem.normalised import Problem
from fdbf.proof.walk import BETTER
from fdbf.request import DEFAULT_BITS, DEFAULT_P_TX_DBM, MAX_POWER_DBM, Request
from fdbf.solver.blas import single_threaded_blas
from fdbf.solver.heuristic import Budget
from fdbf.solver.solve import check_size, checked_settings, solve_request
from fdbf.solver.stages import Settings, unlimited_optimum
from fdbf.solver.tightening import tighten
from fdbf.support.checks import checked_array, checked_number, frozen
from fdbf.verifier.verdicts import verify_found, verify_weights

_USEFUL_LOSS_DB = 1.3
# A survey samples this many directions, or fewer on a large array, and searches each briefly.
_SURVEYED_DIRECTIONS = 12
_SURVEYED_ELEMENTS = 800
_SURVEY_EFFORT = 0.05


def lowest_limit(
    array: PhasedArray,
    theta_deg: float,
    phi_deg: float,
    gain_loss_db: float = 1.0,
    bits: int = DEFAULT_BITS,
    p_tx_dbm: float = DEFAULT_P_TX_DBM,
    *,
    effort: float = 1.0,
    seed: int = 0,
) -> Design:
    """The design with the lowest peak SI found that gives up at most `gain_loss_db` of the conjugate beam's gain.

    The loss counts from continuous phases at the RMS of the strongest gain setting, so it includes the loss to
    rounding. The design's limit is its own
    `peak_si_dbm`. That limit is reached, but not proved to be the lowest.
    """
    request = Request.checked(array, theta_deg, phi_deg, MAX_POWER_DBM, bits, p_tx_dbm)
    settings = checked_settings(effort, seed)
    quietest = _quietest(request, checked_number("gain_loss_db", gain_loss_db, 0), settings)
    return solve_request(_at_limit(request, quietest.peak_si_dbm), settings, quietest.state_numbers)


def useful_limits(
    array: PhasedArray, bits: int = DEFAULT_BITS, p_tx_dbm: float = DEFAULT_P_TX_DBM, theta_max_deg: float = 40.0
) -> tuple[float, float]:
    """A range of limits in dBm, to the nearest 0.5 dB, worth designing for within a cone around boresight.

    At the top the conjugate beam is safe in most directions. At the bottom the harder directions give up about
    1.3 dB more than rounding alone costs.
    """
    count = max(1, min(_SURVEYED_DIRECTIONS, _SURVEYED_ELEMENTS // array.tx_count))
    directions = zip(*sample_cone(np.random.default_rng(0), count, theta_max_deg), strict=True)
    peaks, floors = [], []
    for theta, phi in directions:
        request = Request.checked(array, theta, phi, MAX_POWER_DBM, bits, p_tx_dbm)
        problem = Problem.of(request)
        peaks.append(verify_weights(request, problem.alphabet.rims * np.exp(1j * np.angle(problem.a))).peak_si_dbm)
        rounding_db = _rounding_loss_db(problem)
        if problem.alphabet.uniform:
            rounding_db = -20 * np.log10(np.sinc(1 / request.phase_count))
        floors.append(_quietest(request, rounding_db + _USEFUL_LOSS_DB, Settings(_SURVEY_EFFORT)).peak_si_dbm)
    low = max(round(2 * np.quantile(floors, 0.75)) / 2, -MAX_POWER_DBM)
    return low, max(round(2 * np.quantile(peaks, 0.9)) / 2, low + 1)


def _at_limit(request: Request, p_max_dbm: float) -> Request:
    return request._replace(p_max_dbm=frozen(np.full(request.array.rx_count, max(p_max_dbm, -MAX_POWER_DBM))))


def _rounding_loss_db(problem: Problem) -> float:
    """The conjugate beam's gain less that of the best codes with no limit. Strong states can make it negative."""
    return float(10 * np.log10((np.abs(problem.a).sum() ** 2 + 1e-300) / (unlimited_optimum(problem)[1] + 1e-300)))


def _quietest(request: Request, loss_db: float, settings: Settings) -> Design:
    check_size(request.array)
    problem = Problem.of(request)
    (codes, strongest), enough = unlimited_optimum(problem), np.abs(problem.a).sum() ** 2 * 10 ** (-loss_db / 10)
    if strongest * BETTER < enough:
        states = f"{request.bits} bits" if problem.alphabet.uniform else "the table's states"
        raise InputError(
            f"Rounding to {states} alone costs {_rounding_loss_db(problem):.4f} dB in this direction, more than "
            f"gain_loss_db = {loss_db:g}. Allow more loss."
        )
    problem = Problem.of(_at_limit(request, verify_found(request, codes.copy(), "solver", np.inf).peak_si_dbm))
    with single_threaded_blas():
        codes = tighten(problem, codes, Budget(settings.effort, enough), np.random.default_rng(settings.seed))
    return verify_found(request, codes, "solver", np.inf)


def gain_curve(
    array: PhasedArray,
    theta_deg: float,
    phi_deg: float,
    p_max_dbm: ArrayLike,
    bits: int = DEFAULT_BITS,
    p_tx_dbm: float = DEFAULT_P_TX_DBM,
    *,
    effort: float = 1.0,
    seed: int = 0,
) -> list[Design | NoSafeDesign]:
    """The best design at each limit in the list `p_max_dbm`, in its order. Gain never falls as the limit rises."""
    limits = checked_array("p_max_dbm", p_max_dbm)
    if limits.ndim != 1:
        raise InputError("p_max_dbm must be a list of limits, one for each point of the curve.")
    settings, answers, start = checked_settings(effort, seed), {}, None
    for limit in np.unique(limits).tolist():
        request = Request.checked(array, theta_deg, phi_deg, limit, bits, p_tx_dbm)
        answer: Design | NoSafeDesign
        try:
            answer = solve_request(request, settings, start)
            start = answer.state_numbers
        except NoSafeDesign as error:
            answer, start = error, error.closest.state_numbers
        answers[limit] = answer
    return [answers[limit] for limit in limits.tolist()]
