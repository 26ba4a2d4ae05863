"""What each known chip does with a setting. Writing a table, verifying one and driving the chip all ask here.

A design holds a phase code and a gain code for each element. They are a column and a row of its table of states, and
a chip has settings of its own. `Chip.phase_codes` gives the chip's phase for each column, and `Chip.gain_settings` its
gain for each row. `channel_numbers` gives the channel that each port is wired to. States that do not land exactly on a
chip's settings are refused, since rounding them would change a design that was verified.

docs/codebooks.md names the sources of the facts about each chip.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from fdbf.array import PhasedArray
from fdbf.codebook.code_meaning import CodeMeaning, gain_levels_db, has_ideal_attenuator, steps_round_the_circle
from fdbf.errors import InputError
from fdbf.readers.ports.matching import describe_ports, parse_ports
from fdbf.states import States
from fdbf.support.arraytypes import Flags, Integers, Reals
from fdbf.support.checks import checked_array
from fdbf.support.input_errors import warn

ADAR1000_CHANNELS = 4
ADAR1000_BAND_GHZ = (8.0, 16.0)
# A gain register holds the amplifier's code in its low seven bits. Its top bit bypasses the attenuator.
ADAR1000_BYPASS = 128
_ADAR1000_FULL_GAIN = 255
_MEASURE_THE_GAINS = "Give the chip's measured table as states, with its gains, or design phases alone."

_BBOX_GAIN_STEP_DB = 0.5
# Each unit has its own range of gains, which is lower on receive. These lie inside those of TMYTEK's examples.
_BBOX_FULL_GAIN_DB = {"transmit": 10.0, "receive": 2.0}
_BBOX_CHANNELS = 16
# The four channels of a board share an amplifier, and their own attenuators reach about this far.
_BBOX_BOARD_RANGE_DB = 7.5


class GainScale(NamedTuple):
    """Gain code i is the chip's setting start + i·step."""

    start: float
    step: float

    @staticmethod
    def through(gain_codes: Integers, settings: Reals) -> "GainScale":
        """The scale that gives these settings."""
        step = 0.0
        if settings.size > 1:
            step = float((settings[-1] - settings[0]) / np.ptp(gain_codes))
        scale = GainScale(start=float(settings[0] - step * gain_codes[0]), step=step)
        is_flat = settings.size > 1 and step == 0
        if is_flat or not scale.gives(gain_codes, settings).all():
            raise InputError("chip_gains must rise or fall in equal steps.")
        return scale

    def settings(self, gain_codes: Integers) -> Reals:
        """The chip's setting for each gain code."""
        return self.start + self.step * gain_codes

    def gives(self, gain_codes: Integers, settings: Reals | Integers) -> Flags:
        """Whether each setting is that of its gain code."""
        return np.abs(self.settings(gain_codes) - settings) < 1e-6


class Chip(NamedTuple):
    """What a chip can hold, and the functions in which chips differ.

    Attributes:
        phase_remedy: the advice for a user whose states have phases that the chip does not.
        gain_step_db: the step between its gain settings, or None if they are codes with no value in dB.
        gains_of: gives the chip's setting for each row of the states. It takes the states, the user's `chip_gains`
            or None, and the side.
        as_driven: gives the phase that the chip's driver understands for each written phase, before it rounds.
        warn: warns if the chip may not suit an array and its states.
    """

    name: str
    title: str
    phase_count: int
    beam_count: int
    phase_remedy: str
    gain_step_db: float | None
    gains_of: Callable[[States, Reals | None, str], Reals]
    as_driven: Callable[[Reals], Reals]
    warn: Callable[[PhasedArray, States], None]

    @property
    def phase_step_deg(self) -> float:
        """The step between its phases."""
        return 360 / self.phase_count

    def phase_codes(self, states: States) -> Integers:
        """(K,), which of the chip's phases each column of the states is."""
        own = states.chip_codes
        if _skips_codes(own):
            # A sweep may name its phases in the chip's steps, in degrees, or in the coarser steps of fewer bits.
            next_power_of_two = 1 << int(own[-1]).bit_length()
            for steps_per_turn in (self.phase_count, 360, next_power_of_two):
                codes, remainders = np.divmod(own * self.phase_count, steps_per_turn)
                is_on_chip = own[-1] < steps_per_turn and not remainders.any()
                if is_on_chip and steps_round_the_circle(states, own / steps_per_turn):
                    return codes
            if not states.codes_are_places:
                raise InputError(
                    f"The phase codes of the states, {own[0]} to {own[-1]}, do not turn the phase as the "
                    f"{self.title}'s {self.phase_count} do. Number them as the chip does, from 0 at 0 deg."
                )
        if self.phase_count % states.phase_count:
            raise InputError(
                f"The {self.title} has {self.phase_count} phases {self.phase_step_deg:g} deg apart, and cannot hold "
                f"designs for {states.phase_count} phases exactly. {self.phase_remedy}"
            )
        if states.phase_count != self.phase_count and not steps_round_the_circle(states):
            raise InputError(
                f"The {states.phase_count} phase codes of the states are not equal steps round the circle, so their "
                f"settings on the {self.title} are unknown. Measure its {self.phase_count} phases, or every n-th."
            )
        return np.arange(0, self.phase_count, self.phase_count // states.phase_count)

    def gain_settings(self, states: States, given: ArrayLike | None = None, side: str = "transmit") -> Reals:
        """(gains,), the chip's setting for each row of the states. `given` are the user's `chip_gains`."""
        listed = None if given is None else checked_array("chip_gains", given).ravel()
        if listed is not None and not listed.size:
            raise InputError("chip_gains is empty. Give the chip's setting for each gain code.")
        settings = self.gains_of(states, listed, side)
        if settings.size != states.gain_count:
            raise InputError(f"chip_gains has {settings.size} values, but there are {states.gain_count} gain codes.")
        levels_db = gain_levels_db(states)
        strongest = levels_db.argmax()
        weakest = levels_db.argmin()
        if settings[strongest] < settings[weakest]:
            raise InputError(
                f"Gain code {states.gain_codes[strongest]} is the strongest of the states, but would get a "
                "weaker setting on the chip than the weakest. Set chip_gains to the setting of each "
                "gain code, in order."
            )
        return settings

    def check_gains_are_known(self, states: States, remedy: str = _MEASURE_THE_GAINS) -> None:
        """Refuse an ideal attenuator, unless the chip's gains are set in dB."""
        if self.gain_step_db is None and has_ideal_attenuator(states):
            raise InputError(
                f"The {self.title}'s gain is not linear in dB, so an ideal attenuator cannot be "
                f"written exactly. {remedy}"
            )

    def check_room(self, beam_count: int) -> None:
        """Refuse more beams than it stores."""
        if beam_count > self.beam_count:
            raise InputError(
                f"The {self.title} stores {self.beam_count} beams, not {beam_count}. Ask for fewer directions."
            )

    def held_phases(self, phases_deg: Reals) -> list[Reals]:
        """The chip's phases that written ones become: the nearest, and then the driver's where it mishandles any."""
        nearest = self._nearest_phases(phases_deg)
        driven = self._nearest_phases(self.as_driven(phases_deg))
        return [nearest] if np.array_equal(nearest, driven) else [nearest, driven]

    def _nearest_phases(self, phases_deg: Reals) -> Reals:
        codes = np.floor(phases_deg / self.phase_step_deg + 0.5) % self.phase_count
        return codes * self.phase_step_deg


def _skips_codes(codes: Integers) -> bool:
    """Whether rising codes are anything but 0, 1, 2 and so on."""
    return bool(codes[-1] >= codes.size)


def _adar1000_gains(states: States, given: Reals | None, side: str) -> Reals:
    """Settings are values of the gain register. Codes that stay under 128 are the amplifier's, with no attenuator."""
    own = states.chip_gain_codes
    measured_at = own + ADAR1000_BYPASS if own[-1] < ADAR1000_BYPASS else own
    registers: Reals | Integers
    if given is None and _skips_codes(own):
        registers = measured_at
    elif given is None:
        if own.size not in (1, ADAR1000_BYPASS, 2 * ADAR1000_BYPASS):
            raise InputError(
                f"The states have {own.size} gain codes that count from 0, and the ADAR1000 has 128, or 256 with its "
                "attenuator. Set chip_gains to the gain register's value for each gain code, such as 131:255:4."
            )
        # The last code is the chip's full gain.
        registers = own + _ADAR1000_FULL_GAIN - own[-1]
    elif _skips_codes(own) and not states.codes_are_places:
        if sorted(given) not in (own.tolist(), measured_at.tolist()):
            raise InputError(
                f"The states were measured at the ADAR1000's gain codes {own[0]} to {own[-1]}, and chip_gains names "
                "others. Leave it out, or set renumber_states if those codes are only labels."
            )
        registers = np.sort(given)
    else:
        registers = given
    if np.any(registers % 1) or registers.min() < 0 or registers.max() > _ADAR1000_FULL_GAIN:
        raise InputError("For the ADAR1000, chip_gains are values of its gain register: whole numbers from 0 to 255.")
    return np.asarray(registers, float)


def _adar1000_phases(phases_deg: Reals) -> Reals:
    """Its driver adds a negative angle's decimals to its whole part, and does not wrap past the last phase."""
    decimals = -phases_deg % 1
    misread = np.trunc(phases_deg) + decimals
    driven = np.where(phases_deg <= -1, misread, np.maximum(phases_deg, 0))
    last_phase_deg = 360 - ADAR1000.phase_step_deg
    return np.minimum(driven % 360, last_phase_deg)


def _bbox_gains(states: States, given: Reals | None, side: str) -> Reals:
    """Settings are ch_db. An ideal table needs only that of its strongest gain."""
    meaning = CodeMeaning.of(states)
    if given is None and meaning.is_measured and meaning.gain_count > 1:
        raise InputError(
            f"Set chip_gains to the ch_db at which each of the {meaning.gain_count} gain codes of the states was "
            "measured, such as 15:7.5:-0.5."
        )
    gains_db = np.array([_BBOX_FULL_GAIN_DB[side]]) if given is None else given
    if not meaning.is_measured:
        if gains_db.size > 1:
            raise InputError("With ideal gain steps, chip_gains is one number: the ch_db of the strongest.")
        gains_db = gains_db[0] + meaning.gains_db
    if np.any(gains_db % _BBOX_GAIN_STEP_DB):
        raise InputError(
            f"The BBox's gains are multiples of {_BBOX_GAIN_STEP_DB} dB, so gain_step_db and chip_gains must be too."
        )
    return gains_db


def _warn_for_adar1000(array: PhasedArray, states: States) -> None:
    if array.frequencies_ghz is None:
        return
    low, high = ADAR1000_BAND_GHZ
    outside = [frequency for frequency in array.frequencies_ghz if not low <= frequency <= high]
    if outside:
        warn(f"The ADAR1000 works from {low:g} to {high:g} GHz, but the array is at {outside[0]:g} GHz.")


def _warn_for_bbox(array: PhasedArray, states: States) -> None:
    if array.tx_count > _BBOX_CHANNELS:
        warn(f"A BBox One has {_BBOX_CHANNELS} channels and a BBox Lite has 4, but this table needs {array.tx_count}.")
    range_db = -gain_levels_db(states).min()
    if range_db > _BBOX_BOARD_RANGE_DB + _BBOX_GAIN_STEP_DB:
        warn(
            f"The gains span {range_db:.1f} dB, but those on one board of a BBox can differ by only about "
            f"{_BBOX_BOARD_RANGE_DB} dB. Its loader refuses a beam that needs more."
        )


ADAR1000 = Chip(
    name="adar1000",
    title="ADAR1000",
    phase_count=128,
    beam_count=121,
    phase_remedy="Use 7-bit phases or fewer, or states measured at those settings.",
    gain_step_db=None,
    gains_of=_adar1000_gains,
    as_driven=_adar1000_phases,
    warn=_warn_for_adar1000,
)
BBOX = Chip(
    name="bbox",
    title="BBox",
    phase_count=72,
    beam_count=64,
    phase_remedy=(
        "Leave bits out of `fdbf codebook`, which then designs on that grid, or give states whose phases lie on it."
    ),
    gain_step_db=_BBOX_GAIN_STEP_DB,
    gains_of=_bbox_gains,
    as_driven=np.asarray,
    warn=_warn_for_bbox,
)
_CHIPS = {chip.name: chip for chip in (ADAR1000, BBOX)}


def adar1000_gain_fields(registers: Reals) -> tuple[Integers, Integers]:
    """The whole numbers that its driver takes for each register: the amplifier's code, and 1 for the attenuator."""
    bypassed, vga_gains = np.divmod(np.round(registers).astype(int), ADAR1000_BYPASS)
    return vga_gains, 1 - bypassed


def chip_named(name: str) -> Chip:
    """The chip with this name, in any case."""
    chip = _CHIPS.get(str(name).lower())
    if chip is None:
        raise InputError(f"The chips with a form of their own are {' and '.join(_CHIPS)}, not '{name}'.")
    return chip


def on_bbox_phases(array: PhasedArray) -> PhasedArray:
    """The array with the BBox's own phases, unless it has measured states or ideal ones that the BBox can hold."""
    if array.states:
        meaning = CodeMeaning.of(array.states)
        if meaning.is_measured or BBOX.phase_count % meaning.phase_count == 0:
            return array
        meaning = meaning._replace(phase_count=BBOX.phase_count)
    else:
        meaning = CodeMeaning(phase_count=BBOX.phase_count, gain_count=1, gain_step_db=0.0)
    return array.replace(states=meaning.ideal_states())


def channel_numbers(tx_ports: Integers, wiring: ArrayLike | None, side: str = "transmit") -> Integers:
    """Each port's channel, counted from 0 across all chips. `wiring` lists the port on each channel."""
    ordered = sorted(tx_ports.tolist())
    if wiring is None:
        ports_count_from_one = ordered[-1] == len(ordered)
        wiring = ordered if ports_count_from_one else tx_ports
    elif isinstance(wiring, str):
        wiring = parse_ports("wiring", wiring)
    listed = checked_array("wiring", wiring, int).ravel().tolist()
    if sorted(listed) != ordered:
        raise InputError(f"wiring must list each {side} port once, in order of channel: {describe_ports(tx_ports)}.")
    return np.array([listed.index(port) for port in tx_ports.tolist()])
