"""One compiled call from requests to verified answers: steering, network, repair and verifier."""

import math
from typing import Any, NamedTuple

import numpy as np
from numba import types
from numba.experimental import structref
from numba.extending import intrinsic

from fdbf.physics.geometry import steering_vector
from fdbf.problem.normalised import headroom
from fdbf.search.packed import Letters, pack
from fdbf.search.rim import Rim
from fdbf.student.network import Network, inputs_of
from fdbf.student.repair import BY_REPAIR, UNLIMITED_OPTIMUM, Asked, answer
from fdbf.support.arraytypes import Complexes, Reals
from fdbf.support.compiled import helper, inlined, kernel, read_only
from fdbf.verifier.verdicts import Hardware, Judged, judge_states

# The columns of a request. The limit is one number, or one for each receive antenna.
THETA, PHI, P_TX, LIMITS = range(4)
# Where the room for errors depends on the design, the search is repeated with its last result's, and a guard.
_ALLOWANCE_PASSES = 5
_ALLOWANCE_GUARD = 1.03


class Setting(NamedTuple):
    """The array as the searches see it, and how a request is put to the network.

    Attributes:
        coupling: (F, N, M), and rims: (M,), by which it and a are scaled to suit the alphabet.
        least_allowances: (N,), the amplitude that the stated errors add to every design's waves.
        limit_weights, limit_shift_db: the network's limit is the weighted limits plus the shift, less the power.
        theta_max_deg, least_limit_dbm: the edges of the envelope.
    """

    positions: Reals
    calibration: Complexes
    coupling: Complexes
    rims: Reals
    least_allowances: Reals
    allowance_varies: bool
    limit_weights: Reals
    limit_shift_db: float
    theta_max_deg: float
    least_limit_dbm: float


class Setup(NamedTuple):
    """What stays the same from one request to the next."""

    network: Network
    tiers: Reals
    setting: Setting
    letters: Letters
    rim: Rim
    hardware: Hardware


@structref.register
class _HeldType(types.StructRef):
    pass


class Held(structref.StructRefProxy):
    """A `Setup` in compiled form. Passing the record itself would take longer than answering does."""

    setup: Setup
    owner: Setup


structref.define_proxy(Held, _HeldType, ["setup", "owner"])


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


@kernel
def hold(setup: Setup) -> Any:
    """The setup as `answer_requests` takes it."""
    return Held(_uncounted(setup), setup)


@kernel
def answer_requests(held: Held, requests: Reals, given_steering: Complexes) -> tuple[Any, ...]:
    """Answer each row of `requests`. The steering vectors, (B, M), may be left empty for an array without patterns.

    The result is a `Judged` as a plain tuple, which is quicker to return.
    """
    setup = held.setup
    setting, count = setup.setting, len(requests)
    rx_count, tx_count = setting.coupling.shape[1:]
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
        asked = _asked(setup.network.frame, setting, requests[i], steering[i], limits)
        allowances = setting.least_allowances.copy()
        for attempt in range(_ALLOWANCE_PASSES if setting.allowance_varies else 1):
            room = headroom(limits, p_tx_dbm, tx_count, read_only(allowances))
            problem = pack(setting.coupling, room, asked.a, setup.letters)
            codes, bound, way = answer(setup.network, setup.rim, setup.tiers, problem, asked)
            for m in range(tx_count):
                numbers[i, m] = codes[m]
            gain_db, safe = judge_states(
                setup.hardware, judged.numbers[i], judged.steering[i], p_tx_dbm, limits, excitations[i], si_dbm[i]
            )
            figures[i, 0], figures[i, 1] = gain_db, safe
            # Only the first attempt's problem holds every safe design, so only it bounds or proves anything.
            figures[i, 3] = BY_REPAIR if attempt and way == UNLIMITED_OPTIMUM else way
            if not attempt:
                figures[i, 2] = 10 * math.log10(max(bound, 1e-100) / tx_count)
            if safe or not setting.allowance_varies:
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
def _asked(frame: Reals, setting: Setting, request: Reals, steering: Complexes, limits: Reals) -> Asked:
    scaled, limit_dbm = np.empty(steering.size, np.complex128), setting.limit_shift_db - request[P_TX]
    for m in range(steering.size):
        scaled[m] = steering[m] * setting.rims[m]
    for n in range(limits.size):
        limit_dbm += setting.limit_weights[n] * limits[n]
    a = read_only(scaled)
    inputs = inputs_of(frame, a, request[THETA], request[PHI], limit_dbm)
    return Asked(inputs, a, is_in_envelope(setting, request[THETA], limit_dbm))


@inlined
def is_in_envelope(setting: Setting, theta_deg: float, limit_dbm: float) -> bool:
    """Whether the network was trained on such requests, or on tighter ones."""
    return limit_dbm >= setting.least_limit_dbm - 1e-9 and abs(theta_deg) <= setting.theta_max_deg


@helper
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
