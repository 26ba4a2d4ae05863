"""From a table as it was written to beams that the verifier has measured on an array.

1. Put the table's columns in the order of the array's ports, and its phases in degrees.
2. Work out which state each element would take. Hardware may take a table in more than one way, and each is kept.
3. Verify every beam in every one of those ways.

Where a table could also mean something else, such as weights in square roots of a watt, that is kept as a rival.
"""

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
from fdbf.moved import moved_names
from fdbf.request import DEFAULT_P_TX_DBM, MAX_BITS, Request
from fdbf.support.arraytypes import Reals
from fdbf.support.input_errors import warn
from fdbf.verifier.verdicts import verify_found, verify_weights

__getattr__ = moved_names(__name__)

_RESOLUTIONS = {f"{bits}bit": bits for bits in range(1, MAX_BITS + 1)}

# Every beam's verdict, for each way in which a table could be loaded.
Loaded = list[list[BeamCheck]]


class Convention(NamedTuple):
    """What the user says that a table's numbers mean. None leaves it to the table."""

    reverse_phase: bool | None = None
    phase_unit: str | None = None
    weight_scale: str | None = None


class Rival(NamedTuple):
    """Another fair meaning of a table, and what to say if only that one is over the limit."""

    refusal: str
    load: Callable[[], Loaded]


def meanings_of(
    stored: StoredCodebook,
    array: PhasedArray,
    p_max_dbm: ArrayLike | None,
    p_tx_dbm: float | None,
    convention: Convention,
    *,
    receive: bool = False,
) -> tuple[Loaded, list[Rival]]:
    """The table as it is most likely meant, and its other fair meanings."""
    if stored.is_receive and not receive:
        raise InputError(
            "This is a receive table, which is checked with its transmit table: "
            "fdbf verify TX_TABLE --rx-table RX_TABLE, or check_pairs."
        )
    limits = _recorded_limits(stored, array) if p_max_dbm is None else p_max_dbm
    sign = _phase_sign(stored, convention.reverse_phase)
    _check_scale(stored, convention.weight_scale, p_tx_dbm)
    likely_scale = convention.weight_scale or "total"
    prefix = "rx_" if receive else ""

    def load(table: StoredCodebook, scale: str) -> Loaded:
        table = in_port_order(table, array, convention.phase_unit)
        table = _in_degrees(table, array, convention.phase_unit)
        if table.are_weights:
            is_ideal = array.states is None or not CodeMeaning.of(array.states).is_measured
            table = scaled(table, scale, can_exceed_share=is_ideal)
        return _verified(table, array, limits, p_tx_dbm, sign)

    loaded = load(stored, likely_scale)
    rivals = []
    if stored.are_weights and convention.weight_scale is None:
        warn(
            f"The weights were scaled so that {RECEIVE_SCALE if receive else WEIGHT_SCALES['total']}, and applied as "
            f"written, with no conjugate. Set {prefix}weight_scale or {prefix}reverse_phase if they mean something "
            "else."
        )
        if p_tx_dbm is None and not stored.has_power and may_be_watts(stored):
            refusal = (
                f"The table is safe at {DEFAULT_P_TX_DBM:g} dBm, but over the limit if its weights are in square roots "
                "of a watt. Give p_tx_dbm, or set weight_scale."
            )
            rivals.append(Rival(refusal, lambda: load(stored, "watts")))
    is_square = len(stored.beams) == array.tx_count and len(loaded[0]) == array.tx_count
    if is_square and array.tx_count > 1 and is_unlabelled(stored):
        if stored.are_weights:
            refusal = (
                "The weights are square: safe if each row is a beam, and over the limit if each column is. Save them "
                f"with one beam in each row, and with {prefix or 'tx_'}ports or a header that names the ports."
            )
            rivals.append(Rival(refusal, lambda: load(transposed(stored), likely_scale)))
        warn("The table is square and has no labels. Each row was taken for a beam.")
    return loaded, rivals


def worst_checks(loaded: Loaded) -> list[BeamCheck]:
    """Each beam as it is loaded with the least margin."""
    return [min(ways, key=lambda check: check.design.margin_db) for ways in zip(*loaded, strict=True)]


def _phase_sign(stored: StoredCodebook, reverse_phase: bool | None) -> int:
    if reverse_phase is None:
        return stored.phase_sign or 1
    if reverse_phase not in (True, False):
        raise InputError(f"reverse_phase must be True or False, not {reverse_phase!r}.")
    return -1 if reverse_phase else 1


def _check_scale(stored: StoredCodebook, scale: str | None, p_tx_dbm: float | None) -> None:
    if scale is not None and (scale not in WEIGHT_SCALES or not stored.are_weights):
        raise InputError("weight_scale must be total, peak or watts, and only for a table of weights or amplitudes.")
    if scale == "watts" and p_tx_dbm is not None:
        raise InputError("Weights in square roots of a watt give their own power. Leave p_tx_dbm out.")


def _verified(
    stored: StoredCodebook, array: PhasedArray, limits: ArrayLike, p_tx_dbm: float | None, sign: int
) -> Loaded:
    has_own_codes = stored.unit == "code" or (stored.meaning is not None and stored.meaning.is_measured)
    if sign < 0 and has_own_codes:
        raise InputError("The phase cannot be reversed for a chip's own codes. Its states say which way each turns.")
    loadings = []
    for phases_deg in _held_phases(stored):
        loadings += loadings_of(stored, array, phases_deg, sign)
    loaded_array = loadings[0].array
    bits = None if loaded_array.states else MAX_BITS
    powers_dbm = _powers_dbm(stored, p_tx_dbm)
    numbers = range(len(stored.beams)) if stored.beam_numbers is None else stored.beam_numbers.tolist()
    loaded: Loaded = [[] for _ in loadings]
    for index, beam in enumerate(stored.beams):
        theta_deg, phi_deg = beam.direction or (0.0, 0.0)
        request = Request.checked(loaded_array, theta_deg, phi_deg, limits, bits, powers_dbm[index])
        for checks, loading in zip(loaded, loadings, strict=True):
            design = _verified_beam(request, loading, index)
            checks.append(BeamCheck(beam=numbers[index], direction=beam.direction, design=design))
    return loaded


def _held_phases(stored: StoredCodebook) -> list[Reals]:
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


def _powers_dbm(stored: StoredCodebook, p_tx_dbm: float | None) -> list[float]:
    """Each beam's power: the user's, or else the table's, or else the default."""
    count = len(stored.beams)
    if p_tx_dbm is not None:
        return [p_tx_dbm] * count
    if stored.p_tx_dbm is not None:
        return [stored.p_tx_dbm] * count
    if stored.beam_p_tx_dbm is not None:
        return stored.beam_p_tx_dbm.tolist()
    return [DEFAULT_P_TX_DBM] * count


def _verified_beam(request: Request, loading: Loading, index: int) -> Design:
    if loading.are_states[index]:
        numbers = loading.gain_codes[index] * request.phase_count + loading.codes[index]
        return verify_found(request, numbers.astype(np.int64), "given", np.inf)
    return verify_weights(request, loading.excitations[index])


def _in_degrees(stored: StoredCodebook, array: PhasedArray, phase_unit: str | None) -> StoredCodebook:
    """The table with its phases in degrees. Its `unit` and `bits` then say what they were written as."""
    if stored.are_complex and phase_unit not in (None, "deg"):
        raise InputError(f"The table holds complex weights, so its unit cannot be {phase_unit}.")
    phase_unit = phase_unit or stored.unit
    if phase_unit is None:
        _check_could_only_be_degrees(stored.phases, array)
    else:
        _check_phase_unit(stored, phase_unit)
    bits = stored.bits
    degrees_each = 1.0
    if phase_unit == "code":
        degrees_each = 360 / _code_count(stored.phases, array)
    elif phase_unit in _RESOLUTIONS:
        bits = _RESOLUTIONS[phase_unit]
        degrees_each = 360 / 2**bits
    elif phase_unit == "rad":
        degrees_each = 180 / np.pi
    beams = [beam._replace(phases=degrees_each * beam.phases) for beam in stored.beams]
    return replace(stored, beams=beams, bits=bits, unit=phase_unit)


def _check_could_only_be_degrees(values: Reals, array: PhasedArray) -> None:
    sizes = np.abs(values)
    largest = sizes.max()
    most_codes = max(2**MAX_BITS, array.states.codes[-1] + 1 if array.states else 0)
    may_be_codes = largest < most_codes and not np.any(sizes % 1) and np.any(sizes % 45)
    may_be_radians = largest > 0 and largest <= 2 * np.pi
    if may_be_codes or may_be_radians:
        raise InputError(
            f"The table's values, up to {largest:g}, may be codes or radians and not degrees. Set unit "
            "(--phase-unit) to deg, to rad, to the codes' resolution, such as 4bit, or to code for those of the "
            "array's states."
        )


def _check_phase_unit(stored: StoredCodebook, phase_unit: str) -> None:
    contradicts_table = bool(stored.bits) and stored.unit not in (None, phase_unit)
    if phase_unit not in ("deg", "rad", "code", *_RESOLUTIONS) or contradicts_table:
        raise InputError(
            f"The phase unit must be deg, rad, code or 1bit to {MAX_BITS}bit, and only for a table that gives no bits."
        )
    # Bare codes may be of ideal phases, but not if the table also lists the phases that they give.
    may_be_ideal = phase_unit in _RESOLUTIONS and stored.state_phases_deg is None
    if stored.unit == "code" and phase_unit != "code" and not may_be_ideal:
        raise InputError(f"The table holds codes of an array's states, so its unit cannot be {phase_unit}.")


def _code_count(codes: Reals, array: PhasedArray) -> int:
    if array.states is None:
        raise InputError(
            "The table holds a chip's own codes, and the array has no states to explain them. Give states, or for "
            "ideal phases set unit (--phase-unit) to their resolution, such as 4bit."
        )
    last = int(array.states.codes[-1])
    if np.any(codes % 1) or codes.min() < 0 or codes.max() > last:
        raise InputError(f"The codes of the array's states are whole numbers from 0 to {last}.")
    return last + 1


def _recorded_limits(stored: StoredCodebook, array: PhasedArray) -> Reals:
    if stored.p_max_dbm is None:
        raise InputError("The table records no limit. Give one with p_max_dbm.")
    if np.ptp(stored.p_max_dbm) == 0:
        return np.asarray(stored.p_max_dbm[0])
    if stored.rx_ports is None or sorted(stored.rx_ports) != sorted(array.rx_ports):
        raise InputError("The table's limits are for other receive ports than the array's. Give the limits anew.")
    return stored.p_max_dbm[places_of(stored.rx_ports, array.rx_ports)]
