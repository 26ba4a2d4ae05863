"""`fdbf.solve`: from a request to a verified design."""

import math
import time
from functools import cache

import numpy as np
from numpy.typing import ArrayLike

from fdbf.array import PhasedArray
from fdbf.arraytypes import Integers
from fdbf.checks import checked_integer, checked_number
from fdbf.design import Design
from fdbf.errors import InputError, NoSafeDesign, SolveInterrupted
from fdbf.problem import Problem
from fdbf.proof.prover import Progress
from fdbf.request import DEFAULT_BITS, DEFAULT_P_TX_DBM, Request
from fdbf.solver.blas import single_threaded_blas
from fdbf.solver.stages import Settings, run_stages
from fdbf.synthetic import side_by_side
from fdbf.threads import thread_count
from fdbf.verifier import verify_found

MAX_TX_COUNT = 1024
MAX_ROW_COUNT = 8192
MAX_EFFORT = 10_000.0
HIGH_EFFORT = 30.0
DEFAULT_PROOF_TIME_S = 60.0


def solve(
    array: PhasedArray,
    theta_deg: float,
    phi_deg: float,
    p_max_dbm: ArrayLike,
    bits: int = DEFAULT_BITS,
    p_tx_dbm: float = DEFAULT_P_TX_DBM,
    *,
    effort: float = 1.0,
    prove: bool = False,
    time_limit_s: float | None = None,
    seed: int = 0,
    threads: int | None = None,
) -> Design:
    """The codes with the most gain towards (θ, φ) that keep every receive antenna at or under `p_max_dbm`.

    Args:
        p_max_dbm: one limit, or one for each receive antenna.
        effort: roughly proportional to the time spent searching. 30 is high.
        prove: go on until the design is proved optimal, or until it is proved that none exists.
        time_limit_s: stop then with the best design and bound so far. The default is 60 s with `prove`, else none.
        seed: the same input and seed give the same codes, unless the time limit is reached.
        threads: for the proof. The default is all cores.

    Raises:
        NoSafeDesign: none was found, or none exists.
        InputError: an argument cannot be used, or the array is too large.
    """
    request = Request.checked(array, theta_deg, phi_deg, p_max_dbm, bits, p_tx_dbm)
    if prove or time_limit_s is not None:
        warm_up()
    return solve_request(request, checked_settings(effort, seed, prove, time_limit_s, threads))


@cache
def warm_up() -> None:
    """Compile or load the solver's kernels, so that a time limit is not spent on that.

    The request is tight enough to pass through every stage.
    """
    solve(side_by_side(3, 3), 20, 180, -12, effort=0.01)


def checked_settings(
    effort: float, seed: int, prove: bool = False, time_limit_s: float | None = None, threads: int | None = None
) -> Settings:
    """The solver's settings from a user's values. The time limit starts to run now."""
    if checked_number("effort", effort, 0, MAX_EFFORT) == 0:
        raise InputError("effort must be above 0. The default is 1.")
    if time_limit_s is None:
        time_limit_s = DEFAULT_PROOF_TIME_S if prove else math.inf
    elif time_limit_s != math.inf and checked_number("time_limit_s", time_limit_s, 0) == 0:
        raise InputError("time_limit_s must be above 0.")
    deadline = time.monotonic() + time_limit_s
    return Settings(float(effort), checked_integer("seed", seed, 0), thread_count(threads) if prove else 0, deadline)


def check_size(array: PhasedArray) -> None:
    """Refuse an array whose relaxation would take many minutes and gigabytes."""
    row_count = len(array.matrices) * array.rx_count
    if array.tx_count > MAX_TX_COUNT or row_count > MAX_ROW_COUNT:
        raise InputError(
            f"The array is too large: it has {array.tx_count} transmit elements and {row_count} limits (receive "
            f"antennas × matrices), and the solver takes at most {MAX_TX_COUNT} and {MAX_ROW_COUNT}. "
            "Design it in sub-arrays, or use fewer frequencies."
        )


def solve_request(request: Request, settings: Settings, start: Integers | None = None) -> Design:
    """`solve` for a checked request. If `start` is a safe design, the result is no worse."""
    array = request.array
    check_size(array)
    whole, live = Problem.of(request), array.calibration != 0
    # Every code of a dead element is as good as any other, which would multiply a proof's work by K.
    problem = Problem(whole.G[:, live], whole.a[live], whole.phase_count)

    def judged(live_codes: Integers, bound: float = math.inf, proved: bool = False) -> Design:
        codes = np.zeros(array.tx_count, np.int64)
        codes[live] = (live_codes - live_codes[0]) % request.phase_count
        return verify_found(request, codes, "solver", whole.gain_db(bound), proved)

    progress = Progress(np.zeros(live.sum(), np.int64) if start is None else start[live], -1.0, math.inf)
    try:
        with single_threaded_blas():
            run_stages(problem, lambda codes: judged(codes).safe, settings, progress)
    except KeyboardInterrupt:
        if progress.objective < 0:
            raise
        raise SolveInterrupted(judged(progress.codes, progress.bound, progress.proved)) from None
    design = judged(progress.codes, progress.bound, progress.proved)
    if not design.safe:
        error_powers = array.leakage_uncertainty**2 / array.tx_count
        error_alone_overloads = error_powers > (1 + 1e-9) * 10 ** ((request.p_max_dbm - request.p_tx_dbm) / 10)
        raise NoSafeDesign(design, progress.proved or bool(error_alone_overloads.any()))
    return design
