"""What each column of a table of states holds, from its name or from the option that names it."""

import re

import numpy as np

from fdbf.readers.options import ArrayOptions
from fdbf.readers.text.delimited import parse_number
from fdbf.readers.text.tables import Table
from fdbf.readers.text.vocabulary import IMAG_WORDS, MAGNITUDE_WORDS, PHASE_WORDS, REAL_WORDS, UNIT_WORDS
from fdbf.support.arraytypes import Complexes, Reals
from fdbf.support.input_errors import InputError

_LOSS = {"loss", "il", "att", "attn", "atten", "attenuation", "attenuator", "dsa"}
_GAIN = {"gain", "vga", *_LOSS, *MAGNITUDE_WORDS}
_PHASE = {"ps", *PHASE_WORDS}
_COUNTER = {"index", "idx", "id", "no", "nr", "number"}
_CODE = {"code", "codes", "state", "setting", "word", "step", "reg", "register", "ctrl", "control", "dac", *_COUNTER}
_BASES = {"dec", "decimal", "hex", "bin", "binary"}
# A column with one of these words may be the response or only its spread, so it is never taken unasked.
_DOUBTFUL = {"error", "err", "rms", "std", "deviation", "ripple"}
_OTHER_PATH = re.compile(r"(?<![a-z])(?:s_?(?:1_?1|2_?2|1_?2)|return|vswr|isolation|noise|nf|p1db|[io]?ip3)(?![a-z])")
_JOINED = re.compile(r"(gain|phase|mag|amp|att|s21)(code|state|index|idx|db|deg|rad)")
# A magnitude with no unit is linear up to here. Above, it is as likely an amplifier's gain in dB.
_LARGEST_UNNAMED_RATIO = 2.0
# Phases with no unit that spread over more than two turns of radians are in degrees.
_WIDEST_RADIANS = 4 * np.pi
_LARGEST_GAIN_DB = 200.0
_MEANINGS = {
    "code": "the phase code",
    "gain_code": "the gain code",
    "phase": "the phase",
    "gain": "the gain",
    "real": "the real part",
    "imag": "the imaginary part",
}


def role_of(name: str) -> str | None:
    """What a column's name says that it holds: a key of `_MEANINGS`, "state", "counter" or nothing."""
    words = _words(name)
    if not words or _OTHER_PATH.search(name):
        return None
    if unit := next((role for role in ("phase", "gain") if words & UNIT_WORDS[role].keys()), None):
        return unit
    if words & _CODE and words & (_GAIN | _PHASE):
        return "gain_code" if words & _GAIN else "code"
    if words - _BASES and words - _BASES <= _CODE:
        return "counter" if words <= _COUNTER else "state"
    if words & REAL_WORDS or name == "i":
        return "real"
    if words & IMAG_WORDS or name == "q":
        return "imag"
    return "phase" if words & _PHASE else "gain" if words & _GAIN or name == "s21" else None


class StateColumns:
    """Hands out the columns of a table, each for one role. `free` lists those that have none yet."""

    def __init__(self, table: Table, options: ArrayOptions, taken: list[int | None]) -> None:
        self.table, self.options = table, options
        self.names = table.names or [f"column {number}" for number in range(1, table.width + 1)]
        given = {role: getattr(options, f"{role}_column") for role in _MEANINGS}
        self.chosen = {role: table.choose(f"{role}_column", name) for role, name in given.items() if name is not None}
        if len(set(self.chosen.values())) < len(self.chosen):
            raise InputError(f"{' and '.join(f'{role}_column' for role in self.chosen)} must name different columns.")
        if not table.names and not self.chosen:
            raise InputError(
                f"{table.path} has no header row. Add one such as gain_code,phase_code,gain_db,phase_deg, or give the "
                "columns' numbers with code_column, gain_code_column, phase_column and gain_column."
            )
        self.free = [index for index in range(table.width) if index not in (*taken, *self.chosen.values())]

    def code_columns(self) -> tuple[int | None, int | None]:
        """The columns of the gain code and of the phase code. Ask for these first."""
        gain = self._take("gain_code", self._named("gain_code") or self._bare_codes("gain"))
        candidates = self._named("code") or self._bare_codes("phase") or self._named("state")
        if not candidates and "code" not in self.chosen:
            # A column that may only count the rows serves as the code if nothing else could.
            candidates = [index for index in self.free if self._is_whole(index) and not self._holds_values(index)]
            if candidates and not (len(candidates) == 1 and self._named("counter") == candidates):
                raise self._question("code", candidates)
        return gain, self._take("code", candidates)

    def responses(self) -> Complexes:
        """Each row's complex response."""
        polar, parts = self.chosen.keys() & {"phase", "gain"}, self.chosen.keys() & {"real", "imag"}
        if polar and parts:
            raise InputError("Give phase_column and gain_column, or real_column and imag_column, but not both kinds.")
        whole = [index for index in (*self.chosen.values(), *self.free) if self._is_complex(index)]
        cartesian = whole or (self._named("real") + self._named("imag"))
        if not (polar or parts) and cartesian and (phases := self._named("phase")):
            raise InputError(
                f"{self.table.path} gives the response in two ways: {self._listing(cartesian)}, and "
                f"{self._listing(phases)}. Choose with real_column or with phase_column."
            )
        if polar or not (parts or cartesian):
            phases_rad = self._phases_rad()
            return np.asarray(self._magnitudes() * np.exp(1j * phases_rad), complex)
        if whole and self.chosen.get("real", whole[0]) in whole:
            return self.table.complex_column(self._require("real", whole))
        real, imag = (self.table.column(self._require(role, self._named(role))) for role in ("real", "imag"))
        return real + 1j * imag

    @property
    def has_gain(self) -> bool:
        """After `responses`: whether any column gave the states' strength."""
        return bool(self.chosen.keys() & {"gain", "real"})

    def unexplained(self) -> list[str]:
        """After `responses`: columns that could have been the gain, if none was found."""
        if self.has_gain:
            return []
        unknown = [index for index in self._named(None) if not _OTHER_PATH.search(self.names[index])]
        return [self.names[index] for index in unknown if self._is_measured(index)]

    def _phases_rad(self) -> Reals:
        index = self._require("phase", self._named("phase"))
        values, name = self.table.column(index), self.names[index]
        if _words(name) & {"delay", "lag"} and self.options.phase_is_delay is None:
            raise InputError(
                f"{self.table.path}: the column '{name}' may list a delay as positive, where S21's phase is negative. "
                "Set phase_is_delay to true if it does, and to false if not."
            )
        unit = self._unit("phase", index, "deg" if np.ptp(values) > _WIDEST_RADIANS else None)
        return np.radians(values) if unit == "deg" else values

    def _magnitudes(self) -> Reals:
        if (index := self._take("gain", self._named("gain"))) is None:
            return np.ones(len(self.table.rows))
        values, name = self.table.column(index), self.names[index]
        is_ratio = _words(name) & MAGNITUDE_WORDS and values.max() <= _LARGEST_UNNAMED_RATIO
        if self._unit("gain", index, "db" if values.min() < 0 else "linear" if is_ratio else None) == "linear":
            if values.min() < 0:
                raise InputError(f"{self.table.path}: '{name}' holds {values.min():g}, so it is no linear magnitude.")
            if _words(name) & {"power", *_LOSS}:
                raise InputError(f"{self.table.path}: '{name}' is not a ratio of waves. Give it in dB.")
            return values
        # Datasheets write a loss of 5 dB as 5 or as −5.
        gains_db = -values if _words(name) & _LOSS and values.max() > 0 else values
        if gains_db.max() > _LARGEST_GAIN_DB:
            raise InputError(f"{self.table.path}: '{name}' holds a gain of {gains_db.max():g} dB. Check its unit.")
        return 10 ** (gains_db / 20)

    def _unit(self, role: str, index: int, evident: str | None) -> str:
        """The unit that the name gives, or else the option, or else the one that the values make evident."""
        units, name = UNIT_WORDS[role], self.names[index]
        named = [units[word] for word in sorted(_words(name)) if word in units]
        stated = [unit for unit in self.options.state_units or () if unit in units.values()]
        if (unit := next(iter(named + stated), evident)) is None:
            one, other = dict.fromkeys(units.values())
            raise InputError(
                f"{self.table.path}: '{name}' does not give its unit. Name it {role}_{one} or {role}_{other}, or set "
                f"state_units to {one} or {other}."
            )
        return unit

    def _take(self, role: str, candidates: list[int]) -> int | None:
        if role not in self.chosen and candidates:
            if len(candidates) > 1 or _words(self.names[candidates[0]]) & _DOUBTFUL:
                raise self._question(role, candidates)
            self.chosen[role] = candidates[0]
            self.free.remove(candidates[0])
        return self.chosen.get(role)

    def _require(self, role: str, candidates: list[int]) -> int:
        if (index := self._take(role, candidates)) is None:
            raise InputError(
                f"{self.table.path} has no column for {_MEANINGS[role]}: its columns are {', '.join(self.names)}. A "
                f"table of states needs phase_deg, or real and imag. Rename one, or choose it with {role}_column."
            )
        return index

    def _question(self, role: str, candidates: list[int]) -> InputError:
        return InputError(
            f"{self.table.path} leaves it unclear which column holds {_MEANINGS[role]}. It could be "
            f"{self._listing(candidates)}. Choose with {role}_column."
        )

    def _listing(self, indices: list[int]) -> str:
        return ", ".join(self.names[index] or f"column {index + 1}" for index in indices)

    def _named(self, role: str | None) -> list[int]:
        return [index for index in self.free if role_of(self.names[index]) == role]

    def _bare_codes(self, role: str) -> list[int]:
        """Whole numbers under a name such as "phase" are codes if the response is in other columns."""
        named = self._named(role)
        bare = [index for index in named if self.names[index] in _GAIN | _PHASE and self._is_whole(index)]
        elsewhere = len(named) > len(bare) or self._named("real") or self.chosen.keys() & {role, "real"}
        return bare if elsewhere or any(map(self._is_complex, self.free)) else []

    def _holds_values(self, index: int) -> bool:
        return role_of(self.names[index]) in ("phase", "gain", "real", "imag")

    def _is_whole(self, index: int) -> bool:
        cells = set(self.table.cells(index))
        return len(cells) > 1 and all(re.fullmatch(r"\d+(?:[.,]0*)?|0[xX][\da-fA-F]+", cell) for cell in cells)

    def _is_measured(self, index: int) -> bool:
        numbers = {parse_number(cell) for cell in set(self.table.cells(index))}
        return len(numbers) > 1 and None not in numbers and not self._is_whole(index)

    def _is_complex(self, index: int) -> bool:
        imaginary = (cell for cell in self.table.cells(index) if "i" in cell or "j" in cell)
        return any(isinstance(parse_number(cell), complex) for cell in imaginary)


def _words(name: str) -> set[str]:
    return set(_JOINED.sub(r"\1_\2", name).split("_")) - {""}
