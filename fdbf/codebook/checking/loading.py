"""Work out which state each element would take if a stored table were loaded into an array, or say why nobody can.

A `StoredCodebook` here has its columns in the order of the array's transmit ports.
"""

from typing import NamedTuple

import numpy as np

from fdbf.array import PhasedArray
from fdbf.codebook.chips import ADAR1000, ADAR1000_BYPASS, Chip
from fdbf.codebook.code_meaning import CodeMeaning, gain_levels_db, steps_round_the_circle
from fdbf.codebook.reading.stored import ROUNDED_DEG, StoredCodebook, angle_between
from fdbf.errors import InputError
from fdbf.request import MAX_BITS, states_of
from fdbf.states import States, places_among
from fdbf.support.arraytypes import Complexes, Flags, Integers, Reals
from fdbf.support.input_errors import warn

# A phase this many steps from a code differs from it only by rounding.
_ROUNDING = 1e-9
# A measured gain setting further than this from the gain that a table wants is not that gain.
_SAME_GAIN_DB = 1.5


class Loading(NamedTuple):
    """One way to load a table into `array`, which has the table's own ideal states if it needs them.

    Attributes:
        codes, gain_codes: (B, M), the columns and the rows of the states.
        excitations: (B, M), for the beams that are not states.
        are_states: (B,).
    """

    array: PhasedArray
    codes: Integers
    gain_codes: Integers
    excitations: Complexes
    are_states: Flags


def loadings_of(stored: StoredCodebook, array: PhasedArray, phases_deg: Reals, sign: int) -> list[Loading]:
    """Every way in which the table could fairly be loaded. `phases_deg`, (B, M), are as written, without their sign."""
    meaning = stored.meaning
    states = array.states
    if stored.chip and states and stored.gain_registers is not None and np.ptp(stored.gain_registers):
        stored.chip.check_gains_are_known(states)
    if meaning and meaning.is_measured:
        return [_own_codes(stored, meaning, array, phases_deg)]
    if stored.gains_db is not None and np.any(stored.gains_db) and not stored.are_weights:
        warn("The strongest channel in the table was taken to carry its full share of the power.")
    if states is not None and CodeMeaning.of(states).is_measured:
        return _on_measured_states(stored, array, states, phases_deg, sign)
    return [_on_ideal_states(stored, array, sign * phases_deg % 360)]


def _own_codes(stored: StoredCodebook, meaning: CodeMeaning, array: PhasedArray, phases_deg: Reals) -> Loading:
    """Codes that were designed for measured states mean the same on a new measurement, and nothing elsewhere."""
    states = array.states
    actual = CodeMeaning.of(states) if states else None
    if not states or not actual or not _can_load(stored, meaning, actual):
        raise InputError(
            f"The table's codes are for {meaning}, but the array has {actual or 'no states'}. "
            "Give the chip's measured table as states."
        )
    if meaning.fingerprint not in (None, actual.fingerprint):
        warn("The table was designed for other states than the array's. Its codes were taken as the array's own.")
    gain_codes = stored.gain_codes
    codes, on_grid = _nominal_codes(phases_deg, meaning.phase_count)
    if not on_grid.all() or gain_codes is None:
        raise InputError(f"The table holds settings that are not among the array's {actual}.")
    if not (stored.skips_codes or stored.chip or states.codes_are_places):
        raise InputError(
            "The table counts its codes from 0, but the states have the chip's own. Set renumber_states, as it was "
            "when the table was designed."
        )
    if stored.skips_codes and stored.chip:
        codes = _columns_for(stored.chip, states, phases_deg)
    elif stored.skips_codes:
        codes = places_among(states.chip_codes, codes, "phase code")
    registers = stored.gain_registers
    if registers is not None and _sweep_was_assumed(registers, gain_codes, meaning):
        gain_codes = _rows_for(registers, states)
    elif stored.skips_codes:
        gain_codes = places_among(states.chip_gain_codes, gain_codes, "gain code")
    return _loading(stored, array, states, codes, gain_codes)


def _can_load(stored: StoredCodebook, designed_for: CodeMeaning, actual: CodeMeaning) -> bool:
    return actual.is_measured and (stored.skips_codes or actual.shape == designed_for.shape)


def _sweep_was_assumed(registers: Integers, gain_codes: Integers, meaning: CodeMeaning) -> bool:
    """A table that took its states for all the ADAR1000's gains is wrong if they turn out to be only some."""
    is_full = meaning.gain_count in (ADAR1000_BYPASS, 2 * ADAR1000_BYPASS)
    return is_full and bool(np.all(registers - gain_codes == 2 * ADAR1000_BYPASS - meaning.gain_count))


def _rows_for(registers: Integers, states: States) -> Integers:
    settings = ADAR1000.gain_settings(states)
    if settings.min() > registers.min():
        raise InputError(f"The table has gain settings beyond the {states.gain_count} of the array's states.")
    return places_among(settings, registers, "ADAR1000 gain setting")


def _columns_for(chip: Chip, states: States, phases_deg: Reals) -> Integers:
    try:
        return places_among(chip.phase_codes(states), _nominal_codes(phases_deg, chip.phase_count)[0], "phase code")
    except InputError as error:
        raise InputError(
            f"The table sets phases that the array's {states.phase_count} measured phases do not cover. {error}"
        ) from error


def _on_ideal_states(stored: StoredCodebook, array: PhasedArray, phases_deg: Reals) -> Loading:
    """Ideal phases are taken as they are written, on or off the array's grid."""
    meaning = stored.meaning
    gain_codes = stored.gain_codes
    if meaning and not meaning.is_plain:
        actual = CodeMeaning.of(array.states) if array.states else meaning
        has_its_gains = actual.gain_step_db == meaning.gain_step_db and actual.gain_count >= meaning.gain_count
        if meaning.gain_count > 1 and not has_its_gains:
            raise InputError(
                f"The table is for {meaning}, but the array has {actual}. "
                "Leave the array's gain steps out, since the table records its own."
            )
        array = array.replace(states=meaning.ideal_states())
    states = states_of(array, MAX_BITS)
    if stored.gain_registers is not None and np.ptp(stored.gain_registers):
        raise InputError("The table sets the ADAR1000's gains, which only its measured states explain. Give states.")
    if gain_codes is not None and states.gain_count == 1:
        if np.ptp(gain_codes):
            raise InputError(
                "The table has gain codes, but the array has no gain control to explain them. "
                "Give states, or gain_steps and gain_step_db."
            )
        gain_codes = None
    gain_codes = _strongest(stored, states, phases_deg.shape) if gain_codes is None else _in_range(gain_codes, states)
    codes, on_grid = _nominal_codes(phases_deg, states.phase_count)
    gains_db = np.zeros(codes.shape) if stored.gains_db is None else stored.gains_db
    excitations = np.abs(states.response[gain_codes, 0]) * 10 ** (gains_db / 20) * np.exp(1j * np.radians(phases_deg))
    # Phases on the grid take the road that their designs took, so a margin of exactly zero stays safe.
    are_states = np.all(on_grid & (gains_db == 0), axis=1)
    loading = Loading(array=array, codes=codes, gain_codes=gain_codes, excitations=excitations, are_states=are_states)
    return _with_stated_phases(stored, states, loading)


def _on_measured_states(
    stored: StoredCodebook, array: PhasedArray, states: States, phases_deg: Reals, sign: int
) -> list[Loading]:
    """A table that knows nothing of these states gets what the chip would really do with it."""
    gain_codes = _measured_gain_codes(stored, states, phases_deg.shape)
    if stored.unit == "code":
        codes = places_among(states.codes, _nominal_codes(phases_deg, states.codes[-1] + 1)[0], "phase code")
        return [_with_stated_phases(stored, states, _loading(stored, array, states, codes, gain_codes))]
    codes, on_grid = _nominal_codes(phases_deg, states.phase_count)
    if stored.chip:
        codes = _columns_for(stored.chip, states, phases_deg)
    by_code = _loading(stored, array, states, codes, gain_codes)
    is_regular = steps_round_the_circle(states)
    has_every_code = states.codes[-1] + 1 == states.phase_count
    has_same_codes = stored.bits is not None and has_every_code and 2**stored.bits == states.phase_count
    has_coarser_codes = bool(stored.bits) and is_regular
    if stored.chip or (on_grid.all() and (has_same_codes or has_coarser_codes)):
        warn(f"The table's phases were loaded as codes into the array's {CodeMeaning.of(states)}.")
        return [by_code]
    nearest = _loading(stored, array, states, _nearest_codes(sign * phases_deg, gain_codes, states), gain_codes)
    if not is_regular:
        warn("The table's phases are not codes of the array's states, so each got the nearest measured phase.")
        return [nearest]
    warn(
        "The table's phases are not codes of the array's states. Each beam was judged both with the nearest codes and "
        "with the nearest measured phases, and the worse counts."
    )
    return [by_code, nearest]


def _measured_gain_codes(stored: StoredCodebook, states: States, shape: tuple[int, ...]) -> Integers:
    levels_db = gain_levels_db(states)
    meaning = stored.meaning
    registers = stored.gain_registers
    if registers is not None:
        has_every_gain = states.gain_count in (ADAR1000_BYPASS, 2 * ADAR1000_BYPASS)
        has_own_codes = states.chip_gain_codes[-1] >= states.gain_count
        if has_every_gain or has_own_codes:
            return _rows_for(registers, states)
        if np.ptp(registers):
            raise InputError(
                f"The table sets the ADAR1000's gains, but the array's states have {states.gain_count} gain codes. "
                "They need all 128, or 256 with the attenuator, or else the chip's own codes."
            )
    if stored.gains_db is not None and np.any(stored.gains_db):
        wanted_db = np.where(np.isfinite(stored.gains_db), stored.gains_db, 0.0)
        gain_codes = np.array([np.abs(levels_db - beam[:, None]).argmin(axis=1) for beam in wanted_db])
        warn("Each of the table's gains got the nearest measured gain setting.")
    elif stored.gain_codes is not None and not meaning:
        return places_among(states.gain_codes, _in_range(stored.gain_codes, states), "gain code")
    elif stored.gain_codes is not None and meaning and meaning.gain_count > 1:
        gain_codes = places_among(states.gain_codes, _in_range(stored.gain_codes, states), "gain code")
        wanted_db = meaning.gains_db[stored.gain_codes]
    else:
        return _strongest(stored, states, shape)
    errors_db = np.abs(levels_db[gain_codes] - wanted_db)
    if errors_db.max() > _SAME_GAIN_DB:
        worst = errors_db.argmax()
        raise InputError(
            f"The table wants a gain of {wanted_db.flat[worst] + 0:.1f} dB, but gain code {gain_codes.flat[worst]} of "
            f"the array's states gives {levels_db[gain_codes.flat[worst]]:.1f} dB. Design again with these states."
        )
    return gain_codes


def _strongest(stored: StoredCodebook, states: States, shape: tuple[int, ...]) -> Integers:
    code = gain_levels_db(states).argmax()
    if states.gain_count > 1 and (stored.gains_db is None or not np.any(stored.gains_db)):
        warn(
            "The table sets no gain codes of the array's states, so the strongest, "
            f"{states.gain_codes[code]}, was used throughout."
        )
    return np.full(shape, code)


def _in_range(gain_codes: Integers, states: States) -> Integers:
    if gain_codes.min() < 0 or gain_codes.max() > states.gain_codes[-1]:
        raise InputError(f"The table has gain settings beyond the {states.gain_count} of the array's states.")
    return gain_codes


def _nominal_codes(phases_deg: Reals, count: int) -> tuple[Integers, Flags]:
    """The nearest codes if code k were k·360° / K, and where that is exact."""
    steps = phases_deg * count / 360
    return np.round(steps).astype(int) % count, np.abs(steps - np.round(steps)) < _ROUNDING


def _nearest_codes(phases_deg: Reals, gain_codes: Integers, states: States) -> Integers:
    elements = np.arange(phases_deg.shape[1])
    tables_deg = np.broadcast_to(states.phases_deg, (elements.size, states.gain_count, states.phase_count))
    beams = zip(phases_deg, gain_codes, strict=True)
    return np.array([angle_between(tables_deg[elements, gains], beam[:, None]).argmin(axis=1) for beam, gains in beams])


def _loading(
    stored: StoredCodebook, array: PhasedArray, states: States, codes: Integers, gain_codes: Integers
) -> Loading:
    is_on = np.ones(codes.shape, bool) if stored.gains_db is None else np.isfinite(stored.gains_db)
    responses = states.pick(states.response, states.gain_codes[gain_codes], states.codes[codes])
    return Loading(
        array=array,
        codes=codes,
        gain_codes=gain_codes,
        excitations=np.where(is_on, responses, 0),
        are_states=np.asarray(is_on.all(axis=1)),
    )


def _with_stated_phases(stored: StoredCodebook, states: States, loading: Loading) -> Loading:
    """The same loading, unless the table says that its codes give other phases than these states do."""
    if stored.state_phases_deg is not None:
        actual_deg = states.pick(states.phases_deg, states.gain_codes[loading.gain_codes], states.codes[loading.codes])
        if angle_between(actual_deg, stored.state_phases_deg).max() > ROUNDED_DEG:
            raise InputError("The table's codes and phases disagree. One was edited, or they are for other states.")
    return loading
