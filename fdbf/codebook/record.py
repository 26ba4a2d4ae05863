"""The one record that every file of a codebook holds: settings, and a list of beams."""

import math
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from fdbf.codebook.beams import Codebook
from fdbf.codebook.chips import (
    ADAR1000,
    ADAR1000_CHANNELS,
    Chip,
    GainScale,
    adar1000_gain_fields,
    channel_numbers,
)
from fdbf.codebook.code_meaning import CodeMeaning
from fdbf.design import Design
from fdbf.physics.angles import to_azimuth_elevation
from fdbf.states import States
from fdbf.support.arraytypes import Integers, Reals

FORMAT_VERSION = 2
BEAM_FIGURES = ("theta_deg", "phi_deg", "azimuth_deg", "elevation_deg", "gain_db", "peak_si_dbm", "margin_db")
# The name in a CSV file of each list that a beam has, with one value for each transmit port.
ELEMENT_COLUMNS = {
    "codes": "code",
    "phases_deg": "phase_deg",
    "gain_codes": "gain_code",
    "vga_gains": "vga_gain",
    "attenuators": "attenuator",
    "channel_gains_db": "ch_db",
}
# The settings that are one number, and those that are digests, which a check needs.
NUMBER_SETTINGS = (
    *("format_version", "bits", "phase_sign", "p_tx_dbm", "phase_count", "gain_count", "gain_step_db"),
    *("chip_gain_start", "chip_gain_step", "is_receive", "p_combined_max_dbm", "skips_codes"),
)
DIGESTS = ("fingerprint", "states_fingerprint", "readings_fingerprint")
# What a unit read of a beam: its worst reading, and how far that was under its limit with room for noise.
READ_FIGURES = ("reading_dbm", "reading_margin_db")
# In a CSV file this stops a spreadsheet from reading a digest such as 12e45… as a number.
DIGEST_PREFIX = "fdbf-"

# What only a transmit table has. A receive beam has no power, and no limit of its own.
_TRANSMIT_ONLY = ("p_tx_dbm", "eirp_dbm", "peak_si_dbm", "margin_db", "p_max_dbm", "tx_ports", "no_safe_design")

Record = dict[str, Any]


class ChipMap(NamedTuple):
    """How an array and its states sit on chips.

    Attributes:
        phase_codes, gain_settings: the chip's, for each column and each row of the states.
        gain_codes, gain_scale: what a table calls each row, and how it says which setting that is.
        channels: (M,), counting from 0 across all the chips.
    """

    chip: Chip
    phase_codes: Integers
    gain_settings: Reals
    gain_codes: Integers
    gain_scale: GainScale
    channels: Integers

    @staticmethod
    def checked(
        chip: Chip, states: States, ports: Integers, chip_gains: ArrayLike | None, wiring: ArrayLike | None, side: str
    ) -> "ChipMap":
        """Refuse states that the chip does not have. Whoever renumbers them and gives `chip_gains` maps by place."""
        is_by_place = chip_gains is not None and states.chip_codes[-1] < states.phase_count
        gain_codes = states.gain_codes if is_by_place else states.chip_gain_codes
        phase_codes, settings = chip.phase_codes(states), chip.gain_settings(states, chip_gains, side)
        scale = GainScale.through(gain_codes, settings)
        return ChipMap(chip, phase_codes, settings, gain_codes, scale, channel_numbers(ports, wiring, side))


def record_of(codebook: Codebook, chip_map: ChipMap | None, phase_sign: int, by_channel: bool) -> Record:
    """In the lowest version that can say everything, so that older releases read the file if they can."""
    request, states = codebook.request, codebook.request.states
    meaning, bits = CodeMeaning.of(states), request.bits
    combined = {} if codebook.p_combined_max_dbm is None else {"p_combined_max_dbm": codebook.p_combined_max_dbm}
    is_version_1 = meaning.is_plain and codebook.has_one_power and not (by_channel or combined or codebook.is_receive)
    code_count = meaning.phase_count
    own_gains, own_phases = chip_map.gain_codes if chip_map else states.gain_codes, states.codes
    is_skipping = own_gains[-1] >= own_gains.size or (states.chip_codes if chip_map else own_phases)[-1] >= code_count
    if chip_map and (is_skipping or chip_map.chip is ADAR1000):
        own_phases, code_count = chip_map.phase_codes, chip_map.chip.phase_count
        bits = (code_count - 1).bit_length()
    if is_skipping:
        # Its counts are then the spans of the codes. Older releases refuse it, unless their states have every code.
        code_count = max(code_count, int(own_phases[-1]) + 1)
        meaning = meaning._replace(phase_count=code_count, gain_count=int(own_gains[-1]) + 1)
        bits = (code_count - 1).bit_length()

    def beam(index: int, design: Design) -> Record:
        rows, columns = np.divmod(design.state_numbers, states.phase_count)
        codes = phase_sign * own_phases[columns] % code_count
        figures = {"gain_db": design.gain_db, "peak_si_dbm": design.peak_si_dbm, "margin_db": design.margin_db}
        values = _angles(design) | figures | {"codes": codes.tolist()}
        # A measured state's phase is not a setting, and loading it as one would give another state.
        if chip_map or not meaning.is_measured:
            values["phases_deg"] = (codes * 360 / code_count).tolist()
        values["eirp_dbm"] = design.eirp_dbm
        if not is_version_1:
            values |= {"p_tx_dbm": design.request.p_tx_dbm, "gain_codes": own_gains[rows].tolist()}
        if readings := codebook.readings:
            levels = readings.levels_dbm[index].round(3)
            values |= {"reading_dbm": float(levels.max()), "readings_dbm": levels.tolist()}
            values["reading_margin_db"] = math.floor(1e6 * readings.margins_db[index]) / 1e6
        return values | (_chip_gains(chip_map, rows) if chip_map else {})

    record = {
        "kind": "fdbf codebook",
        "format_version": 1 if is_version_1 else FORMAT_VERSION,
        "fingerprint": request.array.fingerprint,
        "chip": chip_map.chip.name if chip_map else "generic",
        "bits": bits,
        "design_bits": request.bits,
        "phase_sign": phase_sign,
        **({"p_tx_dbm": request.p_tx_dbm} if is_version_1 else _meaning_settings(meaning)),
        "tx_ports": request.array.tx_ports.tolist(),
        "rx_ports": request.array.rx_ports.tolist(),
        "p_max_dbm": request.p_max_dbm.tolist(),
        **combined,
        **({"skips_codes": 1} if is_skipping else {}),
        **({"readings_fingerprint": codebook.readings.digest} if codebook.readings else {}),
        **(_chip_settings(chip_map) if chip_map else {}),
        "no_safe_design": [
            _angles(failure.closest)
            | {name: getattr(failure, name) for name in ("lowest_limit_dbm", "proven", "safe_p_tx_dbm")}
            for failure in codebook.failures
        ],
        "beams": [beam(index, design) for index, design in enumerate(codebook.beams)],
    }
    return _for_receiving(record) if codebook.is_receive else record


def side_of(record: Record) -> str:
    """Which side's ports are the table's elements: tx or rx."""
    return "rx" if record.get("is_receive") else "tx"


def _for_receiving(record: Record) -> Record:
    """The beams were designed with the sides exchanged, so their transmit ports are the receive ports."""

    def kept(values: Record) -> Record:
        return {name: value for name, value in values.items() if name not in _TRANSMIT_ONLY}

    own = {"kind": "fdbf receive codebook", "is_receive": 1, "rx_ports": record["tx_ports"]}
    return kept(record) | own | {"beams": [kept(beam) for beam in record["beams"]]}


def _angles(design: Design) -> Record:
    theta, phi = design.request.theta_deg, design.request.phi_deg
    angles = (theta, phi, *map(float, to_azimuth_elevation(theta, phi)))
    return {name: round(angle, 9) + 0.0 for name, angle in zip(BEAM_FIGURES, angles, strict=False)}


def _meaning_settings(meaning: CodeMeaning) -> Record:
    table = (
        {"states_fingerprint": meaning.fingerprint} if meaning.is_measured else {"gain_step_db": meaning.gain_step_db}
    )
    return {"phase_count": meaning.phase_count, "gain_count": meaning.gain_count, **table}


def _chip_settings(chip_map: ChipMap) -> Record:
    scale = {"chip_gain_start": chip_map.gain_scale.start, "chip_gain_step": chip_map.gain_scale.step}
    if chip_map.chip is not ADAR1000:
        return scale | {"channels": (chip_map.channels + 1).tolist()}
    chips, channels = np.divmod(chip_map.channels, ADAR1000_CHANNELS)
    return scale | {"chips": (chips + 1).tolist(), "channels": (channels + 1).tolist()}


def _chip_gains(chip_map: ChipMap, rows: Integers) -> Record:
    if chip_map.chip is not ADAR1000:
        return {"channel_gains_db": chip_map.gain_settings[rows].tolist()}
    vga_gains, attenuators = adar1000_gain_fields(chip_map.gain_settings[rows])
    return {"vga_gains": vga_gains.tolist(), "attenuators": attenuators.tolist()}
