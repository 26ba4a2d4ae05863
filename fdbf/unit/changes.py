"""Notice that the unit or the bench has changed, by reading earlier probes again. That needs no model.

1. A few of a run's first probes are its *sentinels*. They are read again, and compared with what they read before.
2. If they differ, they are read once more. The two new readings show how well this bench repeats itself, and only a
   difference well beyond that is a change.
3. To find when it came, probes from all through the run are read again. Those from before it differ, and the later
   ones do not. If the difference shrinks gradually towards the present, the unit is drifting instead.
"""

from typing import NamedTuple

import numpy as np

from fdbf.support.arraytypes import Complexes, Integers, Reals
from fdbf.unit.probes import Probes
from fdbf.unit.session import Session

SENTINELS = 32
# A smaller change than this share of the readings' power is under the errors of any model.
_LEAST_CHANGE = 10 ** (-43 / 10)
_CLEARLY = 3.0
# The largest differences are left out, so that a wrong reading is not taken for a change.
_LEFT_OUT_SHARE = 0.07
# A fall of all readings together counts from this size, and from this many times its own uncertainty.
_LEAST_FALL_DB = 0.15
_FALL_SIGMAS = 3.0
_SEARCH_PROBES = 48
# Just before a sudden change, probes still show this share of the whole difference.
_SUDDEN_SHARE = 0.2


class Change(NamedTuple):
    """How the sentinels differ from before.

    Attributes:
        power: of the difference, over that of the readings.
        floor: what that would be with no change, from the bench's jitter and noise.
        noise_mw: the power of the difference that noise alone gives two readings.
        fall_db: by how much they all fell together, or 0 if they clearly did not.
    """

    power: float
    floor: float
    noise_mw: float
    fall_db: float

    @property
    def size_db(self) -> float:
        """The power in dB."""
        return float(10 * np.log10(self.power))


def change_since(
    session: Session, sentinels: Probes, before: Complexes, noise_mw: float, *, fresh: bool = False
) -> Change | None:
    """Read the sentinels again. None if they show no change."""
    now = session.take(sentinels, "Checking for change", fresh=fresh)
    power = _trimmed_mean(differences(before, now))
    difference_mw = noise_mw if session.is_meter else 2 * noise_mw
    if power < _LEAST_CHANGE + difference_mw / np.mean(np.abs(before) ** 2):
        return None
    floor = _trimmed_mean(differences(now, session.take(sentinels, "Checking for change", fresh=fresh)))
    if power < _LEAST_CHANGE + _CLEARLY * floor:
        return None
    return Change(
        power=power, floor=floor + _LEAST_CHANGE / _CLEARLY, noise_mw=difference_mw, fall_db=_fall_db(before, now)
    )


def first_row_after(session: Session, probes: Probes, readings: Complexes, change: Change) -> int | None:
    """Of a run's readings in order, the first that is surely from after a sudden change. None if it was gradual."""
    rows = _spread_over(0, len(probes))
    later, _ = _split(session, probes[rows], readings[rows], change)
    # Look again, more closely, round the place that was found.
    start = rows[max(later - 3, 0)]
    stop = rows[later + 1] if later + 1 < rows.size else len(probes)
    rows = _spread_over(start, stop)
    later, powers = _split(session, probes[rows], readings[rows], change)
    if later and powers[:later].mean() < _SUDDEN_SHARE * change.power:
        return None
    # A probe can miss a change by chance, so two more are let go.
    return int(rows[later + 2]) if later + 2 < rows.size else int(stop)


def differences(before: Complexes, now: Complexes) -> Reals:
    """(K,), the power by which each probe's readings differ, relative to a typical reading's. The phase is free."""
    turn = np.exp(1j * np.angle(np.sum(now.conj() * before, axis=0)))
    return _unturned_differences(before, now * turn)


def _unturned_differences(before: Complexes, now: Complexes) -> Reals:
    return np.asarray(np.mean(np.abs(now - before) ** 2, axis=1) / _scales_mw(before))


def _scales_mw(readings: Complexes) -> Reals:
    """Halfway between each reading's power and a typical one. Jitter grows with a reading, and a change does not."""
    powers = np.mean(np.abs(readings) ** 2, axis=1)
    return np.asarray((powers + np.median(powers) / np.log(2)) / 2 + 1e-300)


def _trimmed_mean(powers: Reals) -> float:
    kept = powers.size - round(_LEFT_OUT_SHARE * powers.size)
    return float(np.sort(powers)[:kept].mean())


def _fall_db(before: Complexes, now: Complexes) -> float:
    """At the frequency that clearly fell most."""
    gains_db = 10 * np.log10((np.abs(now) ** 2 + 1e-300) / (np.abs(before) ** 2 + 1e-300))
    falls_db = -np.median(gains_db, axis=0)
    # The RMS error of a median, from the median deviation.
    errors_db = 1.86 * np.median(np.abs(gains_db + falls_db), axis=0) / np.sqrt(len(gains_db))
    is_clear = falls_db > _LEAST_FALL_DB + _FALL_SIGMAS * errors_db
    return float(np.max(falls_db, where=is_clear, initial=0.0))


def _spread_over(start: int, stop: int) -> Integers:
    return np.unique(np.linspace(start, stop - 1, _SEARCH_PROBES).round().astype(int))


def _split(session: Session, probes: Probes, before: Complexes, change: Change) -> tuple[int, Reals]:
    """Read the probes again. Returns how many of them most likely precede the change, and what each shows of it."""
    powers = _unturned_differences(before, session.take(probes, "Finding when it changed"))
    # Weak probes are noisier than the sentinels.
    floors = change.floor + change.noise_mw / _scales_mw(before)
    changed = floors + change.power
    # Each difference is exponential, with one mean before the change and another after it. Clipping the log of the
    # odds keeps one wrong reading from deciding.
    log_odds = powers / floors - powers / changed - np.log(changed / floors)
    evidence = np.cumsum(np.clip(log_odds, -2, 3))
    return int(np.argmax(np.append(0, evidence))), powers - floors
