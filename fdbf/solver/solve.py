"""`fdbf.solve`: from a request to a verified design."""

import math
import time
from functools import cache

from numpy.typing import ArrayLike

from fdbf.array import PhasedArray
from fdbf.design import Design
from fdbf.errors import InputError
from fdbf.request import DEFAULT_BITS, DEFAULT_P_TX_DBM, Request
from fdbf.solver.back_off import solve_backed_off
from fdbf.solver.requests import check_size, solve_request
from fdbf.solver.stages import Settings
from fdbf.states import States
from fdbf.support.checks import checked_integer, checked_number
from fdbf.support.threads import thread_count
from fdbf.synthetic import side_by_side

__all__ = ["check_size", "checked_settings", "solve", "solve_request", "warm_up"]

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
    back_off: bool = False,
) -> Design:
    """The codes with the most gain towards (θ, φ) that keep every receive antenna at or under `p_max_dbm`.

    Args:
        p_max_dbm: one limit, or one for each receive antenna.
        bits: of ideal phases. An array with a table of states has its own, and refuses any other.
        effort: roughly proportional to the time spent searching. 30 is high.
        prove: go on until the design is proved optimal, or until it is proved that none exists.
        time_limit_s: stop then with the best design and bound so far. The default is 60 s with `prove`, else none.
        seed: the same input and seed give the same codes, unless the time limit is reached.
        threads: for the proof. The default is all cores.
        back_off: take `p_tx_dbm` as a ceiling, and choose the power with the most EIRP, so that there is always an
            answer. Transmit at `design.request.p_tx_dbm`.

    Raises:
        NoSafeDesign: none was found, or none exists.
        InputError: an argument cannot be used, or the array is too large.
    """
    request = Request.checked(array, theta_deg, phi_deg, p_max_dbm, bits, p_tx_dbm)
    if prove or time_limit_s is not None:
        warm_up(not request.states.is_uniform)
    settings = checked_settings(effort, seed, prove, time_limit_s, threads)
    return solve_backed_off(request, settings) if back_off else solve_request(request, settings)


@cache
def warm_up(for_tables: bool = False) -> None:
    """Compile or load the solver's kernels, so that a time limit is not spent on that.

    The request is tight enough to pass through every stage.
    """
    solve(side_by_side(3, 3), 20, 180, -12, effort=0.01)
    if for_tables:
        solve(side_by_side(3, 3).replace(states=States.ideal(2, 2)), 20, 180, -12, effort=0.01)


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
