"""One side's ADAR1000 chips, through pyadi-iio. Their bias, mode and enables are the user's, and are left alone."""

import math
import re
from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np

from fdbf.bench.description import Chips
from fdbf.bench.instruments import InstrumentError
from fdbf.codebook.chips import ADAR1000, ADAR1000_CHANNELS, adar1000_gain_fields
from fdbf.errors import InputError, needs_extra
from fdbf.support.arraytypes import Integers, Reals


class Beamformers:
    """Settings are given for each port: the chip's phase code, and its gain register. `places` are the channels."""

    def __init__(self, chips: Chips, side: str, places: Integers) -> None:
        self._title, self._prefix = f"The {side} board at {chips.uri}", f"{side[0]}x"
        self._held = np.full((places.size, 3), -1)
        if len(chips.labels) != (needed := math.ceil(places.size / ADAR1000_CHANNELS)):
            raise InputError(
                f"The {places.size} {side} ports need {needed} chips, and the bench has {len(chips.labels)}."
            )
        try:
            with needs_extra("bench"):
                import adi
                import iio
        except (OSError, AttributeError, TypeError) as error:
            raise InputError(f"pyadi-iio needs libiio 0.24 or 0.25, such as Debian's libiio0 ({error}).") from error
        with self._named():
            context, numbers = iio.Context(chips.uri), list(range(1, ADAR1000_CHANNELS + 1))
            context.set_timeout(round(1000 * chips.timeout_s))
            maps = {"array_element_map": [numbers], "channel_element_map": numbers}
            self._chips = [adi.adar1000(context=context, chip_id=label, **maps) for label in chips.labels]
        self._channels = [
            self._chips[place // ADAR1000_CHANNELS].channels[place % ADAR1000_CHANNELS] for place in places
        ]

    def differ_from(self, phase_codes: Integers, registers: Reals) -> bool:
        """Whether `set` would change anything."""
        return not np.array_equal(self._held, _settings(phase_codes, registers))

    def set(self, phase_codes: Integers, registers: Reals) -> None:
        """Write what changed, since each value is a round trip, and latch it."""
        wanted, held = _settings(phase_codes, registers), self._held
        self._held, changed = np.full_like(held, -1), np.argwhere(wanted != held)
        with self._named():
            for chip in self._chips if held.min() < 0 else ():
                chip.beam_mem_enable = False
            for m, which in changed.tolist():
                name, scale = (("attenuator", 1), ("gain", 1), ("phase", ADAR1000.phase_step_deg))[which]
                setattr(self._channels[m], f"{self._prefix}_{name}", int(wanted[m, which]) * scale)
            for chip in dict.fromkeys(self._channels[m].adar1000_parent for m in changed[:, 0]):
                getattr(chip, f"latch_{self._prefix}_settings")()
        self._held = wanted

    def store(self, beam: int, phase_codes: Integers, registers: Reals) -> None:
        """Put one beam into the beam memory, and see that the driver understood it."""
        for channel, (attenuator, gain, code) in zip(
            self._channels, _settings(phase_codes, registers).tolist(), strict=True
        ):
            # The driver takes a phase's decimals for millionths, and a gain's for the phase.
            phase = f"{code * ADAR1000.phase_step_deg:.6f}"
            with self._named():
                getattr(channel, f"save_{self._prefix}_beam")(beam, attenuator, gain, phase)
                # pyadi-iio has no public way to read a saved beam.
                name = f"voltage{channel.adar1000_channel}"
                echo = channel.adar1000_parent._get_iio_attr_str(name, "beam_pos_save", self._prefix == "tx")
            if list(map(float, re.findall(r"[\d.]+", echo))) != [beam, 1 - attenuator, gain, float(phase)]:
                raise InstrumentError(
                    f"{self._title} stored '{echo.strip()}' for beam {beam}. Is its driver an old one?"
                )

    @contextmanager
    def _named(self) -> Iterator[None]:
        try:
            yield
        except Exception as error:
            raise InstrumentError(f"{self._title} failed: {type(error).__name__}: {error}.") from error


def _settings(phase_codes: Integers, registers: Reals) -> Integers:
    gains, attenuators = adar1000_gain_fields(registers)
    return np.stack([attenuators, gains, phase_codes], axis=1)
