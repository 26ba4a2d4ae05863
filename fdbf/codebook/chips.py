"""The chips that have a form of their own, and how a design's codes become their settings.

Phase code k of K is the setting k·360° / K, and gain code i is the setting start + i·step. A table that does not land
exactly on the chip's settings is refused. docs/codebooks.md names the sources of each chip's facts.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from fdbf.array import PhasedArray
from fdbf.codebook.code_meaning import CodeMeaning, gain_levels_db, steps_round_the_circle
from fdbf.errors import InputError
from fdbf.readers.ports.matching import describe_ports, parse_ports
from fdbf.states import States
from fdbf.support.arraytypes import Integers, Reals
from fdbf.support.checks import checked_array
from fdbf.support.input_errors import warn

ADAR1000_BITS = 7
ADAR1000_CHANNELS = 4
ADAR1000_BAND_GHZ = (8.0, 16.0)
# A gain register holds the amplifier's code in its low seven bits. Its top bit bypasses the attenuator.
ADAR1000_BYPASS = 128
_ADAR1000_FULL_GAIN = 255

_BBOX_GAIN_STEP_DB = 0.5
# Each unit has its own range of gains. This lies inside that of TMYTEK's examples.
_BBOX_FULL_GAIN_DB = 10.0
_BBOX_CHANNELS = 16
# The four channels of a board share an amplifier, and their own attenuators reach about this far.
_BBOX_BOARD_RANGE_DB = 7.5


class GainScale(NamedTuple):
    """Gain code i is the chip's setting start + i·step."""

    start: float
    step: float

    def settings(self, gain_codes: Integers) -> Reals:
        """The chip's setting for each gain code."""
        return self.start + self.step * gain_codes


class Chip(NamedTuple):
    """What a chip can hold, and the two steps in which chips differ.

    Attributes:
        phase_remedy: what to do about phases that it does not have.
        gain_scale: from the states, and the settings that the user gave for their gain codes, if any.
        warn: about an array and its states that the chip may not suit.
    """

    name: str
    title: str
    phase_count: int
    beam_count: int
    phase_remedy: str
    gain_scale: Callable[[States, Reals | None], GainScale]
    warn: Callable[[PhasedArray, States], None]

    def check(self, states: States, beam_count: int) -> None:
        """Refuse phases that the chip does not have, and more beams than it stores."""
        if self.phase_count % states.phase_count:
            raise InputError(
                f"The {self.title} has {self.phase_count} phases {360 / self.phase_count:g} deg apart, and cannot hold "
                f"designs for {states.phase_count} phases exactly. {self.phase_remedy}"
            )
        if states.phase_count != self.phase_count and not steps_round_the_circle(states):
            raise InputError(
                f"The {states.phase_count} phase codes of the states are not equal steps round the circle, so their "
                f"settings on the {self.title} are unknown. Measure its {self.phase_count} phases, or every n-th."
            )
        if beam_count > self.beam_count:
            raise InputError(
                f"The {self.title} stores {self.beam_count} beams, not {beam_count}. Ask for fewer directions."
            )


def adar1000_gain_scale(states: States, given: Reals | None = None) -> GainScale:
    """Settings are values of the gain register. A table of 128 or 256 gains is taken for a full sweep of it."""
    count = states.gain_count
    if count > 1 and not CodeMeaning.of(states).is_measured:
        raise InputError(
            "The ADAR1000's driver takes a gain code and gives it no value in dB, so an ideal attenuator cannot be "
            "written exactly. Give the chip's measured table as states, or design phases alone."
        )
    if given is None and count not in (1, ADAR1000_BYPASS, 2 * ADAR1000_BYPASS):
        raise InputError(
            f"The states have {count} gain codes, and the ADAR1000 has 128, or 256 with its attenuator. Set chip_gains "
            "to the gain register's value for each gain code, such as 131:255:4."
        )
    registers = np.arange(1.0 - count, 1) + _ADAR1000_FULL_GAIN if given is None else given
    if np.any(registers % 1) or registers.min() < 0 or registers.max() > _ADAR1000_FULL_GAIN:
        raise InputError("For the ADAR1000, chip_gains are values of its gain register: whole numbers from 0 to 255.")
    return _scale_of(registers, states)


def _bbox_gain_scale(states: States, given: Reals | None) -> GainScale:
    """Settings are ch_db. An ideal table needs only that of its strongest gain."""
    meaning = CodeMeaning.of(states)
    if given is None and meaning.is_measured and meaning.gain_count > 1:
        raise InputError(
            f"Set chip_gains to the ch_db at which each of the {meaning.gain_count} gain codes of the states was "
            "measured, such as 15:7.5:-0.5."
        )
    gains_db = np.array([_BBOX_FULL_GAIN_DB]) if given is None else given
    if not meaning.is_measured:
        if gains_db.size > 1:
            raise InputError("With ideal gain steps, chip_gains is one number: the ch_db of the strongest.")
        gains_db = gains_db[0] + meaning.gains_db
    if np.any(gains_db % _BBOX_GAIN_STEP_DB):
        raise InputError(
            f"The BBox's gains are multiples of {_BBOX_GAIN_STEP_DB} dB, so gain_step_db and chip_gains must be too."
        )
    return _scale_of(gains_db, states)


def _scale_of(settings: Reals, states: States) -> GainScale:
    if settings.size != states.gain_count:
        raise InputError(f"chip_gains has {settings.size} values, but there are {states.gain_count} gain codes.")
    steps, levels_db = np.diff(settings), gain_levels_db(states)
    if steps.size and (np.ptp(steps) or not steps[0]):
        raise InputError("chip_gains must rise or fall in equal steps.")
    if settings[levels_db.argmax()] < settings[levels_db.argmin()]:
        raise InputError(
            f"Gain code {levels_db.argmax()} is the strongest of the states, but would get a weaker setting on the "
            "chip than the weakest. Set chip_gains to the setting of each gain code, in order."
        )
    return GainScale(float(settings[0]), float(steps[0]) if steps.size else 0.0)


def _warn_for_adar1000(array: PhasedArray, states: States) -> None:
    low, high = ADAR1000_BAND_GHZ
    if array.frequencies_ghz is not None and (outside := [f for f in array.frequencies_ghz if not low <= f <= high]):
        warn(f"The ADAR1000 works from {low:g} to {high:g} GHz, but the array is at {outside[0]:g} GHz.")


def _warn_for_bbox(array: PhasedArray, states: States) -> None:
    if array.tx_count > _BBOX_CHANNELS:
        warn(f"A BBox One has {_BBOX_CHANNELS} channels and a BBox Lite has 4, but this table needs {array.tx_count}.")
    if (range_db := -gain_levels_db(states).min()) > _BBOX_BOARD_RANGE_DB + _BBOX_GAIN_STEP_DB:
        warn(
            f"The gains span {range_db:.1f} dB, but those on one board of a BBox can differ by only about "
            f"{_BBOX_BOARD_RANGE_DB} dB. Its loader refuses a beam that needs more."
        )


ADAR1000 = Chip(
    "adar1000",
    "ADAR1000",
    1 << ADAR1000_BITS,
    121,
    "Use 7-bit phases or fewer, or states measured at those settings.",
    adar1000_gain_scale,
    _warn_for_adar1000,
)
BBOX = Chip(
    "bbox",
    "BBox",
    72,
    64,
    "Leave bits out of `fdbf codebook`, which then designs on that grid, or give states whose phases lie on it.",
    _bbox_gain_scale,
    _warn_for_bbox,
)
_CHIPS = {chip.name: chip for chip in (ADAR1000, BBOX)}


def chip_named(name: str) -> Chip:
    """The chip with this name, in any case."""
    if (chip := _CHIPS.get(str(name).lower())) is None:
        raise InputError(f"The chips with a form of their own are {' and '.join(_CHIPS)}, not '{name}'.")
    return chip


def on_bbox_phases(array: PhasedArray) -> PhasedArray:
    """The array with the BBox's own phases, unless it has measured states or ideal ones that the BBox can hold."""
    meaning = CodeMeaning.of(array.states) if array.states else CodeMeaning(BBOX.phase_count, 1, 0.0)
    if meaning.is_measured or (array.states and BBOX.phase_count % meaning.phase_count == 0):
        return array
    return array.replace(states=meaning._replace(phase_count=BBOX.phase_count).ideal_states())


def channel_numbers(tx_ports: Integers, wiring: ArrayLike | None, side: str = "transmit") -> Integers:
    """Each port's channel, counted from 0 across all chips. `wiring` lists the port on each channel."""
    ordered = sorted(tx_ports.tolist())
    if wiring is None:
        wiring = ordered if ordered[-1] == len(ordered) else tx_ports
    wiring = parse_ports("wiring", wiring) if isinstance(wiring, str) else wiring
    listed = checked_array("wiring", wiring, int).ravel().tolist()
    if sorted(listed) != ordered:
        raise InputError(f"wiring must list each {side} port once, in order of channel: {describe_ports(tx_ports)}.")
    return np.array([listed.index(port) for port in tx_ports.tolist()])
