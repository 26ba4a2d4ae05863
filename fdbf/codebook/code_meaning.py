"""What the codes of a table stand for: ideal steps, which a few numbers describe, or a chip's measured states."""

import hashlib
from typing import NamedTuple

import numpy as np

from fdbf.request import MAX_BITS
from fdbf.states import States, phasors
from fdbf.support.arraytypes import Reals

# Gains this close to equal steps, relatively, differ from them only by rounding.
_ROUNDING = 1e-12
# The least mean of cos(phase error) for codes that count as equal steps: about 18° RMS.
_LEAST_COHERENCE = 0.95


class CodeMeaning(NamedTuple):
    """The table of states that a codebook was designed for.

    Attributes:
        gain_step_db: the attenuation that each gain code adds to ideal phases, or None for measured states.
        fingerprint: a digest of measured states.
    """

    phase_count: int
    gain_count: int
    gain_step_db: float | None
    fingerprint: str | None = None

    @staticmethod
    def of(states: States) -> "CodeMeaning":
        """Any table but ideal phases, at gains that fall from 0 dB in equal steps, counts as measured."""
        counts = (states.phase_count, states.gain_count)
        is_plain = states.is_shared and states.has_ideal_phases and not states.is_partial
        if is_plain and np.all(strengths := np.abs(states.response[:, 0])):
            step_db = round(-20 * float(np.log10(strengths[1])), 12) if states.gain_count > 1 else 0.0
            ideal = CodeMeaning(*counts, step_db)
            if step_db >= 0 and np.allclose(strengths, 10 ** (ideal.gains_db / 20), rtol=_ROUNDING, atol=0):
                return ideal
        # Single precision hides last-bit differences between platforms; adding zero merges −0 and +0.
        digest = hashlib.sha256((states.response.astype("<c8") + 0).tobytes())
        return CodeMeaning(*counts, None, digest.hexdigest()[:16])

    @property
    def shape(self) -> tuple[int, int]:
        """The numbers of gain codes and phase codes."""
        return self.gain_count, self.phase_count

    @property
    def is_measured(self) -> bool:
        """Whether the codes are a chip's own, and mean nothing without its table."""
        return self.gain_step_db is None

    @property
    def is_plain(self) -> bool:
        """Whether `bits` says it all, as it does for an array without states."""
        return not self.is_measured and self.gain_count == 1 and (1 << MAX_BITS) % self.phase_count == 0

    @property
    def gains_db(self) -> Reals:
        """The gain of each gain code of an ideal table."""
        return -(self.gain_step_db or 0.0) * np.arange(self.gain_count)

    def ideal_states(self) -> States:
        """The table itself, if it is ideal."""
        return States(10 ** (self.gains_db[:, None] / 20) * phasors(self.phase_count))

    def __str__(self) -> str:
        steps = f" {self.gain_step_db:g} dB apart" if self.gain_step_db else ""
        gains = f"{self.gain_count} gains{steps}" if self.gain_count > 1 else "one gain"
        return f"{self.phase_count} {'measured' if self.is_measured else 'ideal'} phases at {gains}"


def gain_levels_db(states: States) -> Reals:
    """The RMS of each gain setting over its phases and elements, (gains,), relative to the strongest."""
    powers = np.mean(np.abs(states.tables) ** 2, axis=0).reshape(states.gain_count, -1).mean(axis=1)
    return 10 * np.log10(np.maximum(powers / powers.max(), 1e-100))


def has_ideal_attenuator(states: States) -> bool:
    """Whether the gains fall in exactly equal steps of dB and change no phase, as no measured ones do."""
    if states.gain_count == 1:
        return False
    first, levels_db = states.response[..., :1, :], gain_levels_db(states)
    stepped = first * 10 ** ((levels_db[1] - levels_db[0]) * np.arange(states.gain_count)[:, None] / 20)
    return bool(levels_db[1] <= levels_db[0] and np.allclose(states.response, stepped, rtol=1e-9, atol=0))


def steps_round_the_circle(states: States, shares: Reals | None = None) -> bool:
    """Whether each phase code is roughly its share of a turn, one way or the other, at the strongest gain.

    By default code k of K has the share k / K.
    """
    turns = np.exp(1j * np.angle(states.response[..., gain_levels_db(states).argmax(), :]))
    ideal = phasors(states.phase_count) if shares is None else np.exp(2j * np.pi * shares)
    return any(np.abs(np.mean(turns * steps, axis=-1)).min() > _LEAST_COHERENCE for steps in (ideal, ideal.conj()))
