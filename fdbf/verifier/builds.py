"""Simulate built units, each with its own random errors, and count those that go over the limit.

    f_m = sqrt(P_t / M)·c_m·x_m·10^(g_m / 20)·exp(jφ_m),    SI_n = (max over matrices of |H_n f| + ε_n‖f‖)²

This is the exact model. It shares no code with the verifier or its allowance for the errors, so it can check both.
"""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
import scipy

from fdbf.array import PhasedArray
from fdbf.design import Design
from fdbf.support.arraytypes import Complexes, Flags, Integers, Reals
from fdbf.support.checks import checked_integer
from fdbf.support.input_errors import InputError

DEFAULT_BUILDS = 100_000
# The most complex numbers in one working array: 2 MB, which stays in cache.
_CHUNK_VALUES = 2**17
# Two correct sums of the same waves differ by less than this.
_ROUNDING_DB = 1e-9
# `over_limit` simulates enough units for the risk to put this many over, within these bounds on its cost.
_EXPECTED_OVER, _FEWEST_BUILDS, _MOST_BUILDS = 20, 2_000, 20_000
# The most chance that it flags a design which keeps to its risk.
_FALSE_ALARM = 1e-6


class SimulatedRisks(NamedTuple):
    """The shares of built units with an antenna over its limit: in each beam, (B,), and in at least one beam."""

    each_beam: Reals
    any_beam: float


class _Beam(NamedTuple):
    """What the elements of an exact unit emit, (M,), and the limits, (N,), both in square-root watts."""

    emitted: Complexes
    limits: Reals


def over_limit(designs: Sequence[Design], p_max_dbm: Reals | None = None, *, seed: int = 0) -> Flags:
    """Which designs of one array break their limit, measured from their codes and from no figure of the verifier.

    With random errors, a design does so if significantly more simulated units are over than the array's risk allows.
    That takes 20 / risk units, from 2,000 to 20,000, and a count that a design within the risk would reach with a
    chance under 10⁻⁶. At the default risk it is a share of 0.23%, so `simulated_risk` is the finer check. Without
    random errors it allows 10⁻⁹ dB for rounding.

    `p_max_dbm`, (B, 1) or (B, N), takes the place of the limits that the designs themselves record.
    """
    if not designs:
        return np.zeros(0, bool)
    array = _common_array(designs)
    limits = [design.request.p_max_dbm for design in designs] if p_max_dbm is None else p_max_dbm
    beams = [_beam_of(design, own) for design, own in zip(designs, limits, strict=True)]
    if not array.has_random_errors:
        return np.concatenate([_is_over(array, beam, np.ones((1, array.tx_count), complex)) for beam in beams])
    builds = min(max(math.ceil(_EXPECTED_OVER / array.risk), _FEWEST_BUILDS), _MOST_BUILDS)
    counts, _ = _count_over(array, beams, builds, checked_integer("seed", seed, 0))
    # bdtrc(k, n, p) is the chance of more than k in n.
    return np.asarray(scipy.special.bdtrc(counts - 1, builds, array.risk) < _FALSE_ALARM)


def simulated_risk(design: Design, builds: int = DEFAULT_BUILDS, seed: int = 0) -> float:
    """The share of simulated units in which the design puts any antenna over its limit.

    The errors are the `phase_error_deg` and `gain_error_db` of the design's array.
    """
    return simulated_risks([design], builds, seed).any_beam


def simulated_risks(
    designs: Sequence[Design],
    builds: int = DEFAULT_BUILDS,
    seed: int = 0,
    *,
    on_builds: Callable[[int], None] = lambda count: None,
) -> SimulatedRisks:
    """`simulated_risk` for the beams of one array. A unit keeps its errors from beam to beam."""
    builds, seed = checked_integer("builds", builds, 1), checked_integer("seed", seed, 0)
    array = _common_array(designs)
    if not array.has_random_errors:
        is_over = np.array([not design.safe for design in designs], float)
        return SimulatedRisks(is_over, float(is_over.max()))
    beams = [_beam_of(design, design.request.p_max_dbm) for design in designs]
    counts, any_count = _count_over(array, beams, builds, seed, on_builds)
    return SimulatedRisks(counts / builds, any_count / builds)


def _common_array(designs: Sequence[Design]) -> PhasedArray:
    if not all(isinstance(design, Design) for design in designs):
        raise InputError("A simulation needs a Design, from fdbf.solve or fdbf.verify.")
    if len({design.request.array.fingerprint for design in designs}) != 1:
        raise InputError("A simulation needs at least one design, and all of them on one array.")
    return designs[0].request.array


def _beam_of(design: Design, p_max_dbm: Reals) -> _Beam:
    request, array = design.request, design.request.array
    if not design.codes.size:
        responses = design.excitation
    elif array.states is None:
        responses = np.exp(2j * np.pi * design.codes / 2**request.bits)
    else:
        gain_codes = design.gain_codes if design.gain_codes.size else array.states.gain_codes[:1]
        responses = array.states.pick(array.states.response, gain_codes, design.codes)
    amplitude = math.sqrt(10 ** ((request.p_tx_dbm - 30) / 10) / array.tx_count)
    return _Beam(amplitude * array.calibration * responses, 10 ** ((p_max_dbm + _ROUNDING_DB - 30) / 20))


def _count_over(
    array: PhasedArray,
    beams: Sequence[_Beam],
    builds: int,
    seed: int,
    on_builds: Callable[[int], None] = lambda count: None,
) -> tuple[Integers, int]:
    """How many units are over in each beam, and in at least one."""
    generator = np.random.default_rng(seed)
    chunk = max(_CHUNK_VALUES // max(array.tx_count, array.rx_count), 1)
    counts, any_count = np.zeros(len(beams), np.int64), 0
    for start in range(0, builds, chunk):
        errors = _draw_errors(array, generator, min(chunk, builds - start))
        in_any = np.zeros(len(errors), bool)
        for index, beam in enumerate(beams):
            over = _is_over(array, beam, errors)
            counts[index] += over.sum()
            in_any |= over
        any_count += int(in_any.sum())
        on_builds(len(errors))
    return counts, any_count


def _draw_errors(array: PhasedArray, generator: np.random.Generator, count: int) -> Complexes:
    """Each unit's factor at each element, (count, M). Units are drawn one by one, so chunks do not change them."""
    normal = generator.standard_normal((count, 2, array.tx_count))
    gains_db, phases_deg = array.gain_error_db * normal[:, 0], array.phase_error_deg * normal[:, 1]
    return np.exp(gains_db * (np.log(10) / 20) + 1j * np.radians(phases_deg))


def _is_over(array: PhasedArray, beam: _Beam, errors: Complexes) -> Flags:
    emitted, room = errors * beam.emitted, beam.limits
    if array.coupling_error.any():
        room = room - array.coupling_error * np.linalg.norm(emitted, axis=1, keepdims=True)
    return np.any([np.any(np.abs(emitted @ matrix.T) > room, axis=1) for matrix in array.matrices], axis=0)
