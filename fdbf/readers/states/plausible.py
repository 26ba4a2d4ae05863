"""Check a reading of a chip against what chips do."""

from pathlib import Path

import numpy as np

from fdbf.support.arraytypes import Complexes, Reals
from fdbf.support.input_errors import InputError, warn

# Rows that differ in strength by less than this look more like elements than like gain settings.
_LEAST_GAIN_RANGE_DB = 3.0
# Unit phasors spread evenly round the circle have a spread of 1, and those within about ±30° have this one.
_NOTABLE_SPREAD = 0.05
# A gain step turns the phase by less than this, and a phase shifter's loss ripples by less than this.
_WIDEST_TURN_DEG = 30.0
_WIDEST_RIPPLE_DB = 3.0


def gain_strengths(response: Complexes) -> Reals:
    """(gains,), the RMS of each gain setting over its phases and over the elements."""
    return np.sqrt(np.mean(np.abs(response.reshape(-1, *response.shape[-2:])) ** 2, axis=(0, 2)))


def warn_if_implausible(
    path: Path, response: Complexes, *, linear_title: str | None = None, element_count: int | None = None
) -> None:
    """`linear_title` is a column that was assumed to be linear. `element_count` is given for unlabelled rows."""
    if not response.any():
        raise InputError(f"{path}: every state has a response of zero.")
    turns = np.exp(1j * np.angle(response))
    gain_count, phase_count = response.shape[-2:]
    by_gain, by_phase = (1 - np.abs(turns.mean(axis=axis)).mean() for axis in (-2, -1))
    if by_gain > max(by_phase, _NOTABLE_SPREAD):
        warn(f"{path}: the phase turns more with the gain code than with the phase code. If swapped, set columns.")
    elif phase_count > 1 and np.abs(np.angle(turns / turns[..., :1], deg=True)).max() <= 2 * np.pi:
        if np.all(turns == 1):
            raise InputError(f"{path} has no phase: every angle is 0. Export the complex response.")
        warn(f"{path}: the phase codes turn the phase by under 7°. Were radians read as degrees? Set columns if so.")
    elif gain_count > 1 and _look_like_elements(response, element_count):
        remedy = (
            "name that column or number port"
            if element_count is None
            else (f"save them with shape ({gain_count}, 1, {phase_count}), or set columns to 'axis1=port'")
        )
        warn(
            f"{path}: its {gain_count} gain codes do not step the gain as a chip's do. If they are elements, {remedy}."
        )
    ripples = np.abs(response).max(axis=-1) > np.abs(response).min(axis=-1) * 10 ** (_WIDEST_RIPPLE_DB / 20)
    if linear_title and ripples.mean() > 0.5:
        warn(
            f"{path}: '{linear_title}' names no unit and was read as linear, so that the gain ripples by over "
            f"{_WIDEST_RIPPLE_DB:g} dB with the phase code. Set state_units to db or linear."
        )


def _look_like_elements(response: Complexes, element_count: int | None) -> bool:
    levels_db = 20 * np.log10(gain_strengths(response) + 1e-30)
    steps_db = np.diff(levels_db)
    is_near_top = levels_db > levels_db.max() - _LEAST_GAIN_RANGE_DB
    is_ladder = np.all(steps_db < 0) or np.all(steps_db > 0)
    if np.ptp(levels_db) < 0.05 or (not is_ladder and is_near_top.mean() > 0.5):
        return True
    if element_count is None or response.ndim == 3:
        return False
    turns_deg = np.angle(np.sum(response[1:] * response[:-1].conj(), axis=1), deg=True)
    are_alike = len(response) == element_count and is_near_top.mean() > 0.5
    return bool(are_alike or np.median(np.abs(turns_deg)) > _WIDEST_TURN_DEG)
