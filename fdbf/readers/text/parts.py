"""How parts, as `vocabulary` names them, become complex numbers. Each reader brings a policy for missing units."""

from collections.abc import Iterable, Mapping
from functools import reduce
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from fdbf.readers.text.account import record
from fdbf.support.arraytypes import Complexes, Reals
from fdbf.support.input_errors import InputError, warn

NO_PHASE = (
    "{path} holds only real numbers, such as magnitudes in dB, so it has no phase. Self-interference cancels by "
    "phase, so export the complex coupling: Touchstone, or one complex number such as 0.01-0.02i in each cell."
)
# Where a file gives several, the first counts.
_STRENGTHS = ("linear", "db", "db10", "magnitude", "gain", "loss", "attenuation", "ratio")
_PHASES = ("deg", "rad", "phase")
# A magnitude with no unit is linear up to here. Above, it is as likely in dB.
_LARGEST_UNNAMED_RATIO = 2.0
_LARGEST_GAIN_DB = 200.0
# Of this many phases in degrees, hardly ever do all lie within ±6.3°.
_FEWEST_TO_SHOW_RADIANS = 4

Parts = Mapping[str, NDArray[Any]]


class Policy(NamedTuple):
    """How a reader treats a part with no unit.

    Attributes:
        are_paths: the values are passive paths with phases all round the circle, which shows most units.
        option: a way to give units besides `columns`, for messages.
    """

    are_paths: bool
    option: str = ""


PATHS = Policy(are_paths=True)


def are_whole(parts: Iterable[str]) -> bool:
    """Whether the parts make up a complex number."""
    held = set(parts)
    return held >= {"real", "imag"} or bool(held & set(_STRENGTHS) and held & set(_PHASES))


def to_complex(
    path: object, parts: Parts, policy: Policy = PATHS, titles: Mapping[str, str] | None = None
) -> Complexes:
    """From arrays by part, with "" for whole numbers. They hold NaN where they have none, and so does the result."""

    def known(kinds: tuple[str, ...], convert: Any) -> list[NDArray[Any]]:
        return [
            convert(path, (titles or {}).get(part, part), part, parts[part], policy) for part in kinds if part in parts
        ]

    def merged(arrays: list[NDArray[Any]], what: str) -> NDArray[Any]:
        if any(np.any(np.abs(arrays[0] - other) > 0.05 * np.abs(other)) for other in arrays[1:]):
            warn(f"{path} gives {what} in two ways that disagree, and the first was taken. Set columns to drop one.")
        return reduce(lambda first, other: np.where(np.isnan(first), other, first), arrays)

    ways = [parts[""]] if "" in parts else []
    with np.errstate(invalid="ignore", over="ignore"):
        if "real" in parts and "imag" in parts:
            ways.append(parts["real"] + 1j * parts["imag"])
        if parts.keys() & _STRENGTHS and parts.keys() & _PHASES:
            turns = [np.exp(1j * phases) for phases in known(_PHASES, _radians)]
            ways.append(merged(known(_STRENGTHS, _moduli), "magnitudes") * merged(turns, "phases"))
        if ways:
            return merged(ways, "its values").astype(complex)
    if parts.keys() <= set(_STRENGTHS):
        raise InputError(NO_PHASE.format(path=path))
    if parts.keys() & _PHASES:
        fault = "phases but no magnitudes"
    elif "real" in parts:
        fault = "real parts but no imaginary parts"
    else:
        fault = "imaginary parts but no real parts"
    raise InputError(f"{path} holds {fault} to go with them. Export both.")


def gains_of_losses(path: object, title: str, losses_db: Reals) -> Reals:
    """In dB. Datasheets write a loss of 5 dB as 5 or as −5, so the sign goes by most of the column."""
    low = np.nanmin(losses_db)
    high = np.nanmax(losses_db)
    are_gains = -low > 2 * high
    sign = "a larger number is " + ("stronger" if are_gains else "weaker")
    record(path, title, sign)
    if low < 0 < high or (low < 0 and "rel" in title.lower()):
        warn(
            f"{path}: '{title}' runs from {low:g} to {high:g} dB, so its sign is in doubt. It was read so that {sign}. "
            f"Set columns to '{title}=gain_db' if larger is stronger, and to '{title}=-gain_db' if it is weaker."
        )
    return losses_db if are_gains else -losses_db


def _moduli(path: object, title: str, part: str, values: Reals, policy: Policy) -> Reals:
    if part in ("magnitude", "gain", "attenuation"):
        # CST heads a column "Magnitude" whether or not it is in dB.
        if (values < 0).any() or (part == "attenuation" and policy.are_paths):
            part = "loss" if part == "attenuation" else "db"
        elif (part == "magnitude" or policy.are_paths) and not (values > _LARGEST_UNNAMED_RATIO).any():
            part = "linear"
        else:
            name = "loss" if part == "attenuation" else "gain"
            raise _no_unit(path, title, f"{name}_db", "gain_linear", policy)
        record(path, title, f"no unit is named, and its values show {'dB' if part != 'linear' else part}")
    if part == "ratio":
        raise InputError(f"{path}: '{title}' is not a ratio of waves. Give it in dB.")
    if part == "linear":
        if (values < 0).any():
            raise InputError(f"{path}: '{title}' holds {np.nanmin(values):g} as a linear magnitude. Is it in dB?")
        return values
    gains_db = gains_of_losses(path, title, values) if part == "loss" else values * (2 if part == "db10" else 1)
    if (gains_db > _LARGEST_GAIN_DB).any():
        raise InputError(f"{path}: '{title}' holds a gain of {np.nanmax(gains_db):g} dB. Check its unit.")
    return 10 ** (gains_db / 20)


def _radians(path: object, title: str, part: str, values: Reals, policy: Policy) -> Reals:
    known = values[np.isfinite(values)]
    if part == "phase" and known.size:
        # A chip's phases may be unwrapped behind a long cable, so only their spread tells.
        if (np.abs(known).max() if policy.are_paths else np.ptp(known)) > 4 * np.pi:
            part = "deg"
        elif policy.are_paths and known.size >= _FEWEST_TO_SHOW_RADIANS and np.abs(known).max() <= 2 * np.pi:
            warn(f"{path} gives its phases no unit. All lie within ±2π, so they were read as radians.")
        else:
            raise _no_unit(path, title, "phase_deg", "phase_rad", policy)
        record(path, title, f"no unit is named, and its values show {'degrees' if part == 'deg' else 'radians'}")
    elif part == "rad" and not policy.are_paths and np.ptp(known) > 16 * np.pi:
        warn(f"{path}: '{title}' spans {np.ptp(known):.0f} radians. If not, set columns to '{title}=phase_deg'.")
    return np.radians(values) if part == "deg" else values


def _no_unit(path: object, title: str, one: str, other: str, policy: Policy) -> InputError:
    return InputError(
        f"{path}: '{title}' does not give its unit, and with no unit its values could mean either. Name it {one} or "
        f"{other}, whichever it is, or set {policy.option}columns to give it that name."
    )
