"""Frequencies as files label them: the names of their columns and variables, their units, and lines such as 28 GHz."""

import re
from pathlib import Path

import numpy as np

from fdbf.readers.options import FREQUENCY_UNITS, ArrayOptions
from fdbf.readers.text.tables import Table
from fdbf.support.arraytypes import Reals
from fdbf.support.input_errors import InputError

_NAME = re.compile(
    r"(?:(?:f|fre[qk]s?|frequenc(?:y|ies|e)|frequenz)[\W_]*(?:vec(?:tor)?|list|axis|array|points|in)?|(?=[kmg]?hz))"
    r"[\W_]*([kmg]?hz)?\W*"
)
_STATED = re.compile(r"(?<![\w.,])(\d+(?:[.,]\d+)?(?:e[+-]?\d+)?)\W{0,2}([kmg]?hz)\b")
_ASSIGNED = re.compile(r"\W*([a-z].*?)[\s=:,;]+(\d+(?:[.,]\d+)?(?:e[+-]?\d+)?)")
_TIME = re.compile(r"\W*(?:t|time(?:stamp)?|delay|tau)(?:[\W_]+[munpµ]?s(?:ec(?:onds)?)?)?\W*")
# In any other unit, a number this large would be above 300 GHz.
_SURELY_HERTZ = 3e8
# Units lie a factor of 1000 apart, so a sweep that only comes near the wanted frequency still shows its unit.
_NEAR = 2.0


def is_frequency(name: str) -> bool:
    """Whether a column or variable is named as frequencies, with or without a unit."""
    return bool(_NAME.fullmatch(_own_name(name)))


def is_time(name: str) -> bool:
    """Whether a column or variable is named as times."""
    return bool(_TIME.fullmatch(_own_name(name)))


def per_ghz(name: str) -> float | None:
    """How many of its unit make a GHz, if a name is that of a frequency with a unit."""
    match = _NAME.fullmatch(_own_name(name))
    return FREQUENCY_UNITS[match[1]] if match and match[1] else None


def stated_frequency(line: str) -> tuple[str, float] | None:
    """The name and the number in a line that states one frequency, such as "# 28 GHz" or "freq_hz = 2.8e10"."""
    line = line.lower().strip()
    if len(stated := _STATED.findall(line)) == 1:
        return stated[0][1], float(stated[0][0].replace(",", "."))
    if (match := _ASSIGNED.fullmatch(line)) and is_frequency(match[1]):
        return match[1], float(match[2].replace(",", "."))
    return None


def scales_that_fit(values: Reals, options: ArrayOptions) -> list[float]:
    """The units, as counts to a GHz, in which the values come near every frequency that was asked for."""
    wanted = (*(options.frequency_ghz or ()), *(options.band_ghz or ()))
    low = values.min() / _NEAR
    high = values.max() * _NEAR
    return [scale for scale in FREQUENCY_UNITS.values() if wanted and all(low <= f * scale <= high for f in wanted)]


def evident_scale(name: str, values: Reals, options: ArrayOptions) -> float | None:
    """The unit in the name, or else in `frequency_unit`, or else the only one that the values allow."""
    if scale := per_ghz(name) or FREQUENCY_UNITS.get(options.frequency_unit or ""):
        return scale
    scales = [FREQUENCY_UNITS["hz"]] if values.max() >= _SURELY_HERTZ else scales_that_fit(values, options)
    return scales[0] if len(scales) == 1 else None


def in_ghz(path: Path, name: str, values: Reals, options: ArrayOptions) -> Reals:
    """Frequencies in GHz. Their unit is asked for unless it is evident."""
    if (scale := evident_scale(name, values, options)) is None:
        raise InputError(
            f"{path}: '{name}' runs from {values.min():g} to {values.max():g}, but names no unit. Set frequency_unit "
            "to hz, khz, mhz or ghz."
        )
    return values / scale


def frequencies_of(table: Table, options: ArrayOptions) -> Reals | None:
    """Each row's frequency in GHz, if a column gives them."""
    if not (named := [index for index, title in enumerate(table.titles) if is_frequency(title)]):
        return None
    if len(stated := [index for index in named if index in table.written]) > 1:
        raise InputError(f"{table.path}: columns calls {len(stated)} columns the frequency. Keep one.")
    # HFSS writes a swept variable first, and it may be called f.
    index = max(stated or named, key=lambda index: "freq" in table.names[index])
    table.uses[index] = "frequency"
    cells = table.cells(index)
    if (
        stated_frequency(cells[0])
        and (each := stated_ghz(table.path, list(map(stated_frequency, cells)), options)) is not None
    ):
        return each
    return in_ghz(table.path, table.titles[index], table.column(index), options)


def stated_ghz(path: Path, stated: list[tuple[str, float] | None], options: ArrayOptions) -> Reals | None:
    """From results of `stated_frequency`, unless one is missing."""
    each = [in_ghz(path, found[0], np.array([found[1]]), options) for found in stated if found]
    return np.concatenate(each) if each and len(each) == len(stated) else None


def _own_name(name: str) -> str:
    """Without the struct that a field belongs to."""
    return re.sub(r"^(?:\w+\.)+(?=[a-z])", "", name.strip().lower())
