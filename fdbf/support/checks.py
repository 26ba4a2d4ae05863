"""Turn what users pass into checked numbers and arrays, or say what is wrong with it."""

import math
from collections.abc import Iterable
from numbers import Real
from typing import Any

import numpy as np
from numpy.typing import NDArray

from fdbf.support.input_errors import InputError


def checked_number(name: str, value: object, low: float = -math.inf, high: float = math.inf) -> float:
    """A finite real number in [low, high]."""
    if type(value) is not float and type(value) is not int:
        if isinstance(value, np.ndarray) and value.ndim == 0:
            value = value.item()
        if isinstance(value, bool) or not isinstance(value, Real):
            raise InputError(f"{name} must be one real number, not {value!r}.")
    try:
        number = float(value)
    except OverflowError:
        number = math.inf
    if not math.isfinite(number):
        raise InputError(f"{name} must be a finite number, not {'NaN' if math.isnan(number) else number}.")
    if not low <= number <= high:
        allowed = f"be at least {low:g}" if high == math.inf else f"lie between {low:g} and {high:g}"
        raise InputError(f"{name} must {allowed}, not {number:g}.")
    return number


def checked_integer(name: str, value: object, low: float = -math.inf, high: float = math.inf) -> int:
    """A whole number in [low, high]."""
    number = checked_number(name, value, low, high)
    if not number.is_integer():
        raise InputError(f"{name} must be a whole number, not {number:g}.")
    return int(value) if isinstance(value, int | np.integer) else int(number)


def checked_array(name: str, value: object, dtype: type = float) -> NDArray[Any]:
    """A finite, read-only, C-ordered copy, so that later changes to the caller's array do not reach it."""
    try:
        given = np.asarray(value)
    except (TypeError, ValueError) as error:
        raise InputError(f"{name} must be a rectangular array of numbers.") from error
    if given.dtype.kind not in ("iufc" if dtype is complex else "iuf"):
        kind = "numbers" if dtype is complex else "real numbers"
        raise InputError(f"{name} must hold {kind}, but holds values of type {given.dtype}.")
    finite = np.isfinite(given)
    if not finite.all():
        place = f" at index {np.argwhere(~finite)[0].tolist()}" if given.ndim else ""
        raise InputError(f"{name} holds NaN or infinity{place}. Every value must be finite.")
    if dtype is int and np.any(given != np.round(given)):
        raise InputError(f"{name} must hold whole numbers.")
    return frozen(np.array(given, dtype=dtype, order="C"))


def checked_per_antenna(name: str, value: object, count: int, side: str, dtype: type = float) -> NDArray[Any]:
    """One value for each of `count` antennas; a single number stands for all of them."""
    values = checked_array(name, value, dtype)
    if values.ndim == 0:
        return frozen(np.full(count, values))
    if values.shape != (count,):
        raise InputError(
            f"{name} has shape {values.shape}. Give one value, or one for each of the {count} {side} antennas."
        )
    return values


def checked_directions(name: str, given: object) -> list[tuple[float, float]]:
    """One or more (θ, φ) pairs."""
    angles = checked_array(name, list(given) if isinstance(given, Iterable) else given)
    if angles.ndim != 2 or angles.shape[1] != 2:
        raise InputError(f"{name} must list one or more (θ, φ) pairs, such as [(20, 40)].")
    return [(theta, phi) for theta, phi in angles.tolist()]


def frozen(values: NDArray[Any]) -> NDArray[Any]:
    """The same array, made read-only."""
    values.setflags(write=False)
    return values
