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
        step_db = _ideal_gain_step_db(states)
        return CodeMeaning(
            phase_count=states.phase_count,
            gain_count=states.gain_count,
            gain_step_db=step_db,
            fingerprint=_fingerprint(states) if step_db is None else None,
        )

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
        """Whether `bits` alone describes the table, as it does for an array without states."""
        has_whole_bits = (1 << MAX_BITS) % self.phase_count == 0
        return not self.is_measured and self.gain_count == 1 and has_whole_bits

    @property
    def gains_db(self) -> Reals:
        """The gain of each gain code of an ideal table."""
        return -(self.gain_step_db or 0.0) * np.arange(self.gain_count)

    def ideal_states(self) -> States:
        """The table itself, if it is ideal."""
        amplitudes = 10 ** (self.gains_db[:, None] / 20)
        return States(amplitudes * phasors(self.phase_count))

    def __str__(self) -> str:
        steps = f" {self.gain_step_db:g} dB apart" if self.gain_step_db else ""
        gains = f"{self.gain_count} gains{steps}" if self.gain_count > 1 else "one gain"
        kind = "measured" if self.is_measured else "ideal"
        return f"{self.phase_count} {kind} phases at {gains}"


def _ideal_gain_step_db(states: States) -> float | None:
    """The attenuation that each gain code adds, or None if the states are not an ideal table."""
    if not states.is_shared or not states.has_ideal_phases or states.is_partial:
        return None
    amplitudes = np.abs(states.response[:, 0])
    if not np.all(amplitudes):
        return None
    step_db = 0.0
    if states.gain_count > 1:
        step_db = round(-20 * float(np.log10(amplitudes[1])), 12)
    if step_db < 0:
        return None
    ideal_db = -step_db * np.arange(states.gain_count)
    is_ideal = np.allclose(amplitudes, 10 ** (ideal_db / 20), rtol=_ROUNDING, atol=0)
    return step_db if is_ideal else None


def _fingerprint(states: States) -> str:
    # Single precision hides last-bit differences between platforms; adding zero merges −0 and +0.
    response = states.response.astype("<c8") + 0
    return hashlib.sha256(response.tobytes()).hexdigest()[:16]


def gain_levels_db(states: States) -> Reals:
    """The RMS of each gain setting over its phases and elements, (gains,), relative to the strongest."""
    state_powers = np.mean(np.abs(states.tables) ** 2, axis=0)
    powers = state_powers.reshape(states.gain_count, -1).mean(axis=1)
    return 10 * np.log10(np.maximum(powers / powers.max(), 1e-100))


def has_ideal_attenuator(states: States) -> bool:
    """Whether the gains fall in exactly equal steps of dB and change no phase, as no measured ones do."""
    if states.gain_count == 1:
        return False
    levels_db = gain_levels_db(states)
    step_db = levels_db[1] - levels_db[0]
    ideal_db = step_db * np.arange(states.gain_count)[:, None]
    first_row = states.response[..., :1, :]
    ideal = first_row * 10 ** (ideal_db / 20)
    return bool(step_db <= 0 and np.allclose(states.response, ideal, rtol=1e-9, atol=0))


def steps_round_the_circle(states: States, shares: Reals | None = None) -> bool:
    """Whether each phase code is roughly its share of a turn, one way or the other, at the strongest gain.

    By default code k of K has the share k / K.
    """
    strongest = gain_levels_db(states).argmax()
    measured = np.exp(1j * np.angle(states.response[..., strongest, :]))
    ideal = phasors(states.phase_count) if shares is None else np.exp(2j * np.pi * shares)
    for steps in (ideal, ideal.conj()):
        # Taking the magnitude allows each element a phase offset of its own.
        coherence = np.abs(np.mean(measured * steps, axis=-1))
        if coherence.min() > _LEAST_COHERENCE:
            return True
    return False
