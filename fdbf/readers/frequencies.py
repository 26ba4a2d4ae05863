"""Which of a file's frequency points are used."""

from pathlib import Path

import numpy as np

from fdbf.readers.contents import Contents
from fdbf.readers.options import ArrayOptions
from fdbf.support.arraytypes import Integers, Reals
from fdbf.support.input_errors import InputError, warn

# Frequencies this close, relatively, are the same point.
_SAME_FREQUENCY = 1e-7


def needed_points(sweep: Reals, options: ArrayOptions) -> Integers:
    """The points of a rising sweep among which `choose_points` will choose. With no frequency, the middle one."""
    middle = sweep[sweep.size // 2]
    spans = [options.band_ghz] if options.band_ghz else [(each, each) for each in options.frequency_ghz or (middle,)]
    needed = np.zeros(sweep.size, bool)
    for low, high in spans:
        below = sweep[sweep <= low].max(initial=sweep[0])
        above = sweep[sweep >= high].min(initial=sweep[-1])
        needed |= (below <= sweep) & (sweep <= above)
    return np.flatnonzero(needed)


def with_repeats(contents: Contents, points: Integers) -> Integers:
    """The points, and any that repeat their frequencies with other values, as where two segments of a sweep meet."""
    available = contents.frequencies_ghz
    if available is None or np.unique(available).size == available.size:
        return points
    kept: list[int] = []
    for frequency in dict.fromkeys(available[points].tolist()):
        repeats = np.flatnonzero(available == frequency)
        distinct = {contents.matrices[point].tobytes(): point for point in repeats.tolist()}
        kept += distinct.values()
        if len(distinct) > 1 and np.ptp(available):
            warn(
                f"{contents.path} holds {len(distinct)} different matrices at {frequency:.9g} GHz, so the limit is "
                "held on each."
            )
    return np.array(kept)


def describe_span(available: Reals) -> str:
    """How many frequencies there are, and their range."""
    low = available.min()
    high = available.max()
    return f"{available.size} points from {low:.9g} to {high:.9g} GHz" if high > low else f"only {low:.9g} GHz"


def choose_points(contents: Contents, options: ArrayOptions) -> Integers:
    """The file's own points: the nearest to each frequency, or the fewest that cover the band."""
    path = contents.path
    available = contents.frequencies_ghz
    if available is None:
        if options.band_ghz:
            raise InputError(f"{path} gives no frequencies, so band_ghz cannot choose among its matrices.")
        if options.frequency_ghz and len(contents.matrices) > 1:
            warn(
                f"{path} has no variable such as frequency_ghz or freq_hz, so the limit is held on all its "
                f"{len(contents.matrices)} matrices."
            )
        return np.arange(len(contents.matrices))
    sweep = available if contents.sweep_ghz is None else contents.sweep_ghz
    low = sweep.min()
    high = sweep.max()
    span = describe_span(sweep)
    wanted = options.band_ghz or options.frequency_ghz
    if wanted is None and high > low:
        raise InputError(f"{path} holds {span}. Choose with frequency_ghz or band_ghz.")
    for frequency in (*(options.band_ghz or ()), *(options.frequency_ghz or ())):
        if not low * (1 - _SAME_FREQUENCY) <= frequency <= high * (1 + _SAME_FREQUENCY):
            raise InputError(f"The frequency {frequency:.9g} GHz is outside the range of {path}, which holds {span}.")
    if wanted is None:
        return np.arange(available.size)
    if options.band_ghz:
        if not all(wanted[0] <= frequency <= wanted[1] for frequency in options.frequency_ghz or ()):
            raise InputError("frequency_ghz lies outside band_ghz, so the limit would not be held there. Change one.")
        below = available[available <= wanted[0] * (1 + _SAME_FREQUENCY)].max(initial=low)
        above = available[available >= wanted[1] * (1 - _SAME_FREQUENCY)].min(initial=high)
        taken = [below, above]
        points = np.flatnonzero((below <= available) & (available <= above))
    else:
        points = np.array([np.abs(available - frequency).argmin() for frequency in wanted])
        taken = available[points].tolist()
    for frequency, point in zip(wanted, taken, strict=True):
        if abs(point - frequency) > _SAME_FREQUENCY * frequency:
            warn(f"{path} has no point at {frequency:.9g} GHz, so {point:.9g} GHz was taken.")
    return points


def state_point(path: Path, available: Reals, frequency_ghz: float | None) -> int:
    """Which of the frequencies at which a chip was measured its states are taken at."""
    if frequency_ghz is None and available.size > 1:
        raise InputError(f"{path} holds {describe_span(available)}. Choose with frequency_ghz.")
    wanted = ArrayOptions(frequency_ghz=None if frequency_ghz is None else (frequency_ghz,))
    try:
        return int(choose_points(Contents(path, np.empty((0, 0, 0), complex), available, []), wanted)[0])
    except InputError as error:
        raise InputError(f"{error} To take states at another frequency, set states_frequency_ghz.") from None
