"""Check a stored beam table against an array, with the one verifier."""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from fdbf.array import PhasedArray
from fdbf.codebook.checking.columns import in_port_order, is_unlabelled, places_of, transposed
from fdbf.codebook.checking.loading import Loading, loadings_of
from fdbf.codebook.checking.weight_scale import RECEIVE_SCALE, WEIGHT_SCALES, may_be_watts, scaled
from fdbf.codebook.code_meaning import CodeMeaning
from fdbf.codebook.reading.stored import StoredCodebook, angle_between
from fdbf.codebook.table import BeamCheck
from fdbf.design import Design
from fdbf.errors import InputError
from fdbf.request import DEFAULT_P_TX_DBM, MAX_BITS, Request
from fdbf.support.arraytypes import Reals
from fdbf.support.input_errors import warn
from fdbf.verifier.verdicts import verify_found, verify_weights

# Every beam's verdict, for each way in which a table could be loaded.
Loaded = list[list[BeamCheck]]


class Rival(NamedTuple):
    """Another fair reading of a table, and what to say if only that one is over the limit."""

    refusal: str
    read: Callable[[], Loaded]


def check_codebook(
    stored: StoredCodebook,
    array: PhasedArray,
    p_max_dbm: ArrayLike | None = None,
    p_tx_dbm: float | None = None,
    *,
    reverse_phase: bool | None = None,
    unit: str | None = None,
    weight_scale: str | None = None,
) -> list[BeamCheck]:
    """Measure every beam afresh. The limit, each beam's power and the phase sign default to the table's.

    `unit` is for a table from elsewhere: "deg", "rad", ideal codes such as "4bit", or "code" for those of the array's
    states. `weight_scale` is for weights or amplitudes: "total", which is the default, "peak" or "watts". An
    `InputWarning` says what had to be assumed. A table that is safe, but not in another fair reading, is refused.
    """
    loaded, rivals = readings_of(stored, array, p_max_dbm, p_tx_dbm, reverse_phase, unit, weight_scale)
    checks = worst_checks(loaded)
    for refusal, read in rivals:
        if _are_safe(checks) and not _are_safe(worst_checks(read())):
            raise InputError(refusal)
    return checks


def readings_of(
    stored: StoredCodebook,
    array: PhasedArray,
    p_max_dbm: ArrayLike | None,
    p_tx_dbm: float | None,
    reverse_phase: bool | None,
    unit: str | None,
    weight_scale: str | None,
    *,
    receive: bool = False,
) -> tuple[Loaded, list[Rival]]:
    """The table as it is most likely meant, and its other fair readings."""
    if stored.is_receive and not receive:
        raise InputError(
            "This is a receive table, which is checked with its transmit table: "
            "fdbf verify TX_TABLE --rx-table RX_TABLE, or check_pairs."
        )
    limits = _recorded_limits(stored, array) if p_max_dbm is None else p_max_dbm
    sign = (stored.phase_sign or 1) if reverse_phase is None else -1 if reverse_phase else 1
    _check_scale(stored, weight_scale, p_tx_dbm)

    def read_as(table: StoredCodebook, scale: str) -> Loaded:
        table = _in_degrees(in_port_order(table, array, unit), array, unit)
        if table.are_weights:
            table = scaled(table, scale, array.states is None or not CodeMeaning.of(array.states).is_measured)
        return _checks(table, array, limits, p_tx_dbm, sign)

    loaded, rivals, side = read_as(stored, weight_scale or "total"), [], "rx_" if receive else ""
    if stored.are_weights and weight_scale is None:
        warn(
            f"The weights were scaled so that {RECEIVE_SCALE if receive else WEIGHT_SCALES['total']}, and applied as "
            f"written, with no conjugate. Set {side}weight_scale or {side}reverse_phase if they mean something else."
        )
        has_power = p_tx_dbm is not None or stored.p_tx_dbm is not None or stored.beam_p_tx_dbm is not None
        if not has_power and may_be_watts(stored):
            refusal = (
                f"The table is safe at {DEFAULT_P_TX_DBM:g} dBm, but over the limit if its weights are in square roots "
                "of a watt. Give p_tx_dbm, or set weight_scale."
            )
            rivals.append(Rival(refusal, lambda: read_as(stored, "watts")))
    if is_unlabelled(stored) and len(stored.beams) == len(loaded[0]) == array.tx_count > 1:
        if stored.are_weights:
            refusal = (
                "The weights are square: safe if each row is a beam, and over the limit if each column is. Save them "
                f"with one beam in each row, and with {side or 'tx_'}ports or a header that names the ports."
            )
            rivals.append(Rival(refusal, lambda: read_as(transposed(stored), weight_scale or "total")))
        warn("The table is square and has no labels. Each row was taken for a beam.")
    return loaded, rivals


def worst_checks(loaded: Loaded) -> list[BeamCheck]:
    """Each beam as it is loaded with the least margin."""
    return [min(ways, key=lambda check: check.design.margin_db) for ways in zip(*loaded, strict=True)]


def _check_scale(stored: StoredCodebook, scale: str | None, p_tx_dbm: float | None) -> None:
    if scale is not None and (scale not in WEIGHT_SCALES or not stored.are_weights):
        raise InputError("weight_scale must be total, peak or watts, and only for a table of weights or amplitudes.")
    if scale == "watts" and p_tx_dbm is not None:
        raise InputError("Weights in square roots of a watt give their own power. Leave p_tx_dbm out.")


def _are_safe(checks: list[BeamCheck]) -> bool:
    return all(check.design.safe for check in checks)


def _checks(stored: StoredCodebook, array: PhasedArray, limits: ArrayLike, p_tx_dbm: float | None, sign: int) -> Loaded:
    if sign < 0 and (stored.unit == "code" or (stored.meaning and stored.meaning.is_measured)):
        raise InputError("The phase cannot be reversed for a chip's own codes. Its states say which way each turns.")
    loadings = [loading for phases_deg in _held(stored) for loading in loadings_of(stored, array, phases_deg, sign)]
    judged, count = loadings[0].array, len(stored.beams)
    bits, powers = None if judged.states else MAX_BITS, _powers(stored, p_tx_dbm)
    numbers = range(count) if stored.beam_numbers is None else stored.beam_numbers.tolist()
    loaded: Loaded = [[] for _ in loadings]
    for index, beam in enumerate(stored.beams):
        request = Request.checked(judged, *(beam.direction or (0.0, 0.0)), limits, bits, powers[index])
        for checks, loading in zip(loaded, loadings, strict=True):
            checks.append(BeamCheck(numbers[index], beam.direction, _judge(request, loading, index)))
    return loaded


def _held(stored: StoredCodebook) -> list[Reals]:
    """The phases that the hardware would get, in each way that it may take them."""
    if stored.chip is None:
        return [stored.phases % 360]
    ways = stored.chip.held_phases(stored.phases)
    if angle_between(ways[0], stored.phases).max() > 1e-6:
        warn(f"Each phase was rounded to the {stored.chip.title}'s steps of {stored.chip.phase_step_deg:g} deg.")
    if len(ways) > 1:
        warn(
            f"The {stored.chip.title}'s driver mishandles negative phases and those past its last step. Each beam was "
            "judged both as meant and as driven, and the worse counts."
        )
    return ways


def _powers(stored: StoredCodebook, p_tx_dbm: float | None) -> list[float]:
    if p_tx_dbm is None and stored.p_tx_dbm is None and stored.beam_p_tx_dbm is not None:
        return stored.beam_p_tx_dbm.tolist()
    return [next(power for power in (p_tx_dbm, stored.p_tx_dbm, DEFAULT_P_TX_DBM) if power is not None)] * len(
        stored.beams
    )


def _judge(request: Request, loading: Loading, index: int) -> Design:
    if loading.are_states[index]:
        numbers = loading.gain_codes[index] * request.phase_count + loading.codes[index]
        return verify_found(request, numbers.astype(np.int64), "given", np.inf)
    return verify_weights(request, loading.excitations[index])


def _in_degrees(stored: StoredCodebook, array: PhasedArray, unit: str | None) -> StoredCodebook:
    """The table with its phases in degrees. Its `unit` and `bits` then say what they were written as."""
    if stored.are_complex and unit not in (None, "deg"):
        raise InputError(f"The table holds complex weights, so its unit cannot be {unit}.")
    unit, bits, values = unit or stored.unit, stored.bits, stored.phases
    resolutions = {f"{count}bit": count for count in range(1, MAX_BITS + 1)}
    if unit is None:
        sizes = np.abs(values)
        most = max(2**MAX_BITS, array.states.codes[-1] + 1 if array.states else 0)
        if (sizes.max() < most and not np.any(sizes % 1) and np.any(sizes % 45)) or 0 < sizes.max() <= 2 * np.pi:
            raise InputError(
                f"The table's values, up to {sizes.max():g}, may be codes or radians and not degrees. Set unit to deg, "
                "to rad, to the codes' resolution, such as 4bit, or to code for those of the array's states."
            )
    elif unit not in ("deg", "rad", "code", *resolutions) or (bits and stored.unit not in (None, unit)):
        raise InputError(
            f"unit must be deg, rad, code or 1bit to {MAX_BITS}bit, and only for a table that gives no bits."
        )
    elif stored.unit == "code" and unit != "code" and (unit not in resolutions or stored.state_phases_deg is not None):
        raise InputError(f"The table holds codes of an array's states, so its unit cannot be {unit}.")
    if unit == "code":
        scale = 360 / _code_count(values, array)
    elif unit in resolutions:
        bits = resolutions[unit]
        scale = 360 / 2**bits
    else:
        scale = 180 / np.pi if unit == "rad" else 1.0
    beams = [beam._replace(phases=scale * beam.phases) for beam in stored.beams]
    return replace(stored, beams=beams, bits=bits, unit=unit)


def _code_count(codes: Reals, array: PhasedArray) -> int:
    if array.states is None:
        raise InputError(
            "The table holds a chip's own codes, and the array has no states to explain them. Give states, or for "
            "ideal phases set unit to their resolution, such as 4bit."
        )
    if np.any(codes % 1) or codes.min() < 0 or codes.max() > (last := int(array.states.codes[-1])):
        raise InputError(f"The codes of the array's states are whole numbers from 0 to {array.states.codes[-1]}.")
    return last + 1


def _recorded_limits(stored: StoredCodebook, array: PhasedArray) -> Reals:
    if stored.p_max_dbm is None:
        raise InputError("The table records no limit. Give one with p_max_dbm.")
    if np.ptp(stored.p_max_dbm) == 0:
        return np.asarray(stored.p_max_dbm[0])
    if stored.rx_ports is None or sorted(stored.rx_ports) != sorted(array.rx_ports):
        raise InputError("The table's limits are for other receive ports than the array's. Give the limits anew.")
    return stored.p_max_dbm[places_of(stored.rx_ports, array.rx_ports)]
