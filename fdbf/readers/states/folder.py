"""What the numbers in the names of a folder's files, or the variables of an MDIF or CITI file, stand for."""

import re
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from fdbf.readers.frequency_labels import is_frequency
from fdbf.readers.options import ArrayOptions
from fdbf.readers.states.codes import code_values, ranked_settings
from fdbf.readers.text.account import record
from fdbf.readers.text.folders import Field
from fdbf.readers.text.vocabulary import CODE_WORDS, ELEMENT, parse_value_name
from fdbf.support.input_errors import InputError, warn

_CODES = {"gain": "gain_code", "phase": "phase_code"}
_UNIT_TITLES = {"db": "gain_code", "deg": "phase_code", "v": None, "mv": None, "volt": None, "volts": None}


@dataclass(eq=False)
class _Number:
    """`title` is that of the column that it becomes. A setting is a quantity such as a voltage, and not a code."""

    field: Field
    title: str | None
    is_setting: bool
    is_code: bool

    def follows(self, others: list["_Number"]) -> bool:
        """Whether the others' values fix its own."""
        keys = list(zip(*(other.field.cells for other in others), strict=True))
        return bool(others) and len(set(zip(keys, self.field.cells, strict=True))) == len(set(keys))

    def __str__(self) -> str:
        return f"{self.field.before.strip('_- ')[-20:]}<number>{re.split('[^a-z]', self.field.after)[0]}"


def titled(path: Path, fields: list[Field], options: ArrayOptions, spare: str) -> dict[str, list[str]]:
    """The fields as columns. One that has no name is `spare`, or the gain code if the phase code is named."""
    numbers = _without_repeats([_number(path, field) for field in fields if field.before != "note"])
    has_phase = any(number.title == "phase_code" for number in numbers)
    columns = dict[str, list[str]]()
    for number in numbers:
        if (title := number.title or ("gain_code" if has_phase else spare)) in (*columns, ""):
            raise _unclear(path)
        if number.title is None and has_phase:
            if np.min(code_values(number.field.cells)) and not (number.is_setting or options.renumber_states):
                raise _unclear(path)
            warn(f"{path}: {number} was taken for the gain code. To say what it is, {_advice(path)}.")
        is_ranked = number.is_setting and title.endswith("code") and options.renumber_states is not False
        cells = number.field.cells
        columns[title] = ranked_settings(path, title, cells, bool(options.renumber_states)) if is_ranked else cells
        record(path, str(number), title.replace("_", " "))
    return columns


def _number(path: Path, field: Field) -> _Number:
    words = re.findall("[a-z]+", re.sub("code|state", " code ", field.before.lower()))
    word = next((word for word in reversed(words) if word not in CODE_WORDS), "")
    unit = re.split("[^a-z]", field.after)[0]
    if unit.endswith("hz") or is_frequency(field.before.strip("_- ")) or word in ("f", "freq"):
        return _Number(
            field, f"frequency_{next((each for each in (unit, word) if each.endswith('hz')), '')}", False, False
        )
    title = _CODES.get(parse_value_name({"g": "gain", "a": "gain"}.get(word, word)).family)
    if re.fullmatch(ELEMENT, word) and not ({*words[-1:]} & {"code"}):
        title = "port" if word.endswith("port") else f"{word}_channel" if word in ("tx", "rx") else "channel"
    if title and title.endswith("channel") and _UNIT_TITLES.get(unit) and any("." in cell for cell in field.cells):
        raise _unclear(path)
    is_setting = bool({unit, word} & _UNIT_TITLES.keys()) or any(
        "." in cell.rstrip("0").rstrip(".") for cell in field.cells
    )
    return _Number(field, _UNIT_TITLES.get(unit) or title, is_setting, bool({*words[-1:]} & CODE_WORDS))


def _without_repeats(numbers: list[_Number]) -> list[_Number]:
    """State3_135deg says one thing twice, and a time or a running count says nothing that the codes do not."""
    for setting in [number for number in numbers if number.is_setting]:
        for code in numbers:
            is_twin = not code.is_setting and code.follows([setting]) and setting.follows([code])
            if (
                is_twin
                and (code.title or code.is_code or not np.min(code_values(code.field.cells)))
                and code.title in (None, setting.title or code.title)
            ):
                code.title = code.title or setting.title
                code.is_code = True
                numbers.remove(setting)
                break
    for number in [number for number in numbers[::-1] if number.title is None]:
        others = [other for other in numbers if other is not number and (other.title or other.is_code)]
        if number.follows(others) and (not number.is_code or any(other.title == "phase_code" for other in others)):
            numbers.remove(number)
    return numbers


def _advice(path: Path) -> str:
    if path.suffix.lower().startswith(".xls"):
        return f"give one sheet as {path / 'SHEET'}, or a pattern such as {path / 'Ch{port}'}"
    if path.is_dir():
        return f"give a pattern such as {path / 'ch{port}_gain{gain_code}_state{phase_code}.s2p'}"
    return "use the names port, gain_code, phase_code and note, in a pattern or with columns"


def _unclear(path: Path) -> InputError:
    return InputError(f"{path} does not say which number is which code. Rename them, or {_advice(path)}.")
