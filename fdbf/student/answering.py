"""One compiled call from requests to verified answers: steering, network, repair and verifier."""

import math
from typing import Any, NamedTuple

import numpy as np
from numba import types
from numba.experimental import structref
from numba.extending import intrinsic

from fdbf.physics.geometry import steering_vector
from fdbf.problem.normalised import headroom
from fdbf.search.rim import Rim
from fdbf.student.network import Network, inputs_of, turn_to_middle
from fdbf.student.repair import Asked, answer
from fdbf.student.setting import (
    Setting,
    is_in_envelope,
    known_steering,
    network_limit_dbm,
    problem_at,
    rooms_of,
)
from fdbf.student.settling import Doubts
from fdbf.student.tiers import SET_UP_WORK
from fdbf.support.arraytypes import Complexes, Reals
from fdbf.support.compiled import helper, kernel, read_only, separate_step
from fdbf.support.records import borrowed
from fdbf.verifier.verdicts import Hardware, Judged, judge_states

# The columns of a request. The limit is one number, or one for each receive antenna.
THETA, PHI, P_TX, WORK, LIMITS = range(5)
# Where the room for errors depends on the design, a search that the verifier refuses is repeated with its result's.
_ALLOWANCE_PASSES = 5
_ALLOWANCE_GUARD = 1.03
# A centre in the disc finds its own room, and starts from at least what this share of a limit leaves.
_MOST_FIRST_ALLOWANCE = 0.6
# In the disc the allowance follows the centre, with a guard that grows by this factor at each attempt.
_DOUBT_GUARD = 1.05


@borrowed
class Setup(NamedTuple):
    """What stays the same from one request to the next."""

    network: Network
    tiers: Reals
    setting: Setting
    rim: Rim
    hardware: Hardware


@structref.register
class _HeldType(types.StructRef):
    pass


class Held(structref.StructRefProxy):
    """A `Setup` in compiled form. Passing the record itself would take longer than answering does."""

    setup: Setup
    owner: Setup


structref.define_proxy(Held, _HeldType, ["setup"])


@intrinsic
def _uncounted(_: Any, record: Any) -> Any:
    """The record with arrays that own nothing, so that passing them on takes no atomic count. Keep the original."""

    def strip(context: Any, builder: Any, kind: Any, value: Any) -> Any:
        if isinstance(kind, types.Array):
            array = context.make_array(kind)(context, builder, value)
            array.meminfo, array.parent = array.meminfo.type(None), array.parent.type(None)
            return array._getvalue()
        for index, member in enumerate(kind if isinstance(kind, types.BaseTuple) else ()):
            stripped = strip(context, builder, member, builder.extract_value(value, index))
            value = builder.insert_value(value, stripped, index)
        return value

    return record(record), lambda context, builder, signature, values: strip(context, builder, record, values[0])


def hold(setup: Setup) -> Held:
    """The setup as `answer_requests` takes it."""
    held: Held = _borrow(setup)
    held.owner = setup
    return held


@kernel
def _borrow(setup: Setup) -> Any:
    return Held(_uncounted(setup))


@kernel
def answer_requests(held: Held, requests: Reals, given_steering: Complexes, nulls: Complexes) -> tuple[Any, ...]:
    """Answer each row of `requests`. The steering vectors, (B, M), may be left empty for an array without patterns.

    `nulls`, (K, M), are further rows that the search keeps under 1. The caller must verify those.
    The result is a `Judged` as a plain tuple, which is quicker to return.
    """
    setup = held.setup
    setting, frame, count = setup.setting, setup.network.frame, len(requests)
    rx_count, tx_count = setting.least_allowances.size, setting.rims.size
    numbers, figures = np.empty((count, tx_count), np.int64), np.empty((count, 4))
    excitations, steering = np.empty((count, tx_count), np.complex128), np.empty((count, tx_count), np.complex128)
    p_max_dbm, si_dbm = np.empty((count, rx_count)), np.empty((count, rx_count))
    judged = Judged(
        read_only(numbers),
        read_only(excitations),
        read_only(steering),
        read_only(p_max_dbm),
        read_only(si_dbm),
        figures,
    )
    for i in range(count):
        _fill_request(setting, requests[i], given_steering, i, steering[i], p_max_dbm[i])
        limits, p_tx_dbm = judged.p_max_dbm[i], requests[i, P_TX]
        theta_deg, phi_deg, work = requests[i, THETA], requests[i, PHI], np.empty(1)
        work[0] = requests[i, WORK]
        known = read_only(known_steering(setting, judged.steering[i], theta_deg, phi_deg, not given_steering.size))
        limit_dbm, a = network_limit_dbm(setting, limits, p_tx_dbm), _scaled(steering[i], setting.rims)
        trusted, turn = is_in_envelope(setting, theta_deg, limit_dbm), turn_to_middle(frame, theta_deg, phi_deg)
        inputs, slacks = inputs_of(frame, known, theta_deg, phi_deg, limit_dbm), np.empty(setting.norms.size)
        wholes, allowances = headroom(limits, p_tx_dbm, tx_count, read_only(np.zeros(rx_count))), np.empty(rx_count)
        for n in range(rx_count):
            allowances[n] = setting.usual_allowances[n]
        for attempt in range(_ALLOWANCE_PASSES if setting.allowance_varies else 1):
            for n in range(rx_count if setup.network.pressures.size or not attempt else 0):
                allowances[n] = min(allowances[n], _MOST_FIRST_ALLOWANCE * wholes[n])
            room = rooms_of(setting, wholes, allowances, slacks)
            problem, doubts = problem_at(setting, room, a, nulls), _doubts(setting, wholes, room, attempt)
            is_new = setting.is_new or len(nulls) > 0 or (not trusted and setup.network.pressures.size > 0)
            asked = Asked(inputs, a, turn, slacks, doubts, trusted, is_new, 1 + 2 * (attempt > 0), work)
            codes, bound, figures[i, 3] = answer(setup.network, setup.rim, setup.tiers, problem, asked)
            for m in range(tx_count):
                numbers[i, m] = codes[m]
            gain_db, safe = judge_states(
                setup.hardware, judged.numbers[i], judged.steering[i], p_tx_dbm, limits, excitations[i], si_dbm[i]
            )
            figures[i, 0], figures[i, 1], figures[i, 2] = gain_db, safe, 10 * math.log10(max(bound, 1e-100) / tx_count)
            if safe or not setting.allowance_varies or work[0] < 2 * SET_UP_WORK:
                break
            _allow_for(setup.hardware, excitations[i], si_dbm[i], p_tx_dbm, allowances, attempt > 0)
    return judged.numbers, judged.excitations, judged.steering, judged.p_max_dbm, judged.si_dbm, judged.figures


@helper
def _fill_request(
    setting: Setting, request: Reals, given: Complexes, i: int, steering: Complexes, limits: Reals
) -> None:
    if given.size:
        for m in range(steering.size):
            steering[m] = given[i, m]
    else:
        for m, entry in enumerate(
            steering_vector(setting.positions, setting.calibration, request[THETA], request[PHI])
        ):
            steering[m] = entry
    for n in range(limits.size):
        limits[n] = request[min(LIMITS + n, request.size - 1)]


@helper
def _scaled(steering: Complexes, rims: Reals) -> Complexes:
    a = np.empty(steering.size, np.complex128)
    for m in range(steering.size):
        a[m] = steering[m] * rims[m]
    return read_only(a)


@helper
def _doubts(setting: Setting, wholes: Reals, room: Reals, attempt: int) -> Doubts:
    count = setting.norms.size if setting.allowance_varies else 0
    own_wholes, uncertainties = np.empty(count), np.empty(count)
    for row in range(count):
        n = row % room.size
        own_wholes[row], uncertainties[row] = wholes[n] / room[n], setting.uncertainties[n] / room[n]
    return Doubts(own_wholes, setting.spreads, uncertainties, setting.shares, _DOUBT_GUARD ** (1 + attempt))


@separate_step
def _allow_for(
    hardware: Hardware, x: Complexes, si_dbm: Reals, p_tx_dbm: float, allowances: Reals, only_grow: bool
) -> None:
    """Set each antenna's allowance to what the verifier added to its strongest wave."""
    matrices = hardware.leakage.matrices
    for n in range(allowances.size):
        strongest = 0.0
        for f in range(len(matrices)):
            wave = 0j
            for m in range(x.size):
                wave += matrices[f, n, m] * x[m]
            strongest = max(strongest, wave.real**2 + wave.imag**2)
        taken = _ALLOWANCE_GUARD * (math.sqrt(x.size * 10 ** ((si_dbm[n] - p_tx_dbm) / 10)) - math.sqrt(strongest))
        allowances[n] = max(taken, allowances[n] * only_grow)
