"""What each column of a table of states or of a calibration holds, and the response that they make up."""

import re
from contextlib import suppress
from dataclasses import replace

import numpy as np

from fdbf.readers.options import ArrayOptions
from fdbf.readers.text.delimited import parse_number
from fdbf.readers.text.parts import Policy, to_complex
from fdbf.readers.text.tables import Table
from fdbf.readers.text.vocabulary import CODE_WORDS, COUNTER_WORDS, parse_value_name, plain_name
from fdbf.support.arraytypes import Complexes
from fdbf.support.input_errors import InputError, warn

STATES = Policy(are_paths=False, option="state_units, or ")
CALIBRATION = Policy(are_paths=False)
_BASES = {"dec", "decimal", "hex", "bin", "binary"}
# A column with one of these words may be the response or only its spread, so it is never taken unasked.
_DOUBTFUL = {"error", "err", "rms", "std", "deviation", "ripple"}
_SETTING = {"set", "setpoint", "cmd", "command", "commanded", "nominal", "ideal", "desired", "target", *CODE_WORDS}
_MEASURED = {"measured", "meas", "actual"}
# Under any other word, a calibration may list the correction, which is the inverse of the response.
_RESPONSE = {"response", "value", "error", "err", "relative", "rel", "insertion", "cal", "calibration", "c", "s"}
_RESPONSE |= {"tx", "rx", *_MEASURED}
_OTHER_PATH = re.compile(r"(?<![a-z])(?:return|vswr|isolation|noise|nf|p1db|[io]?ip3)(?![a-z])")
_VALUES = ("phase", "gain", "real", "imag")
# Each role, in words and as the name that gives it.
_ROLES = {
    "code": ("the phase code", "phase_code"),
    "gain_code": ("the gain code", "gain_code"),
    "phase": ("the phase", "phase_deg"),
    "gain": ("the gain", "gain_db"),
    "real": ("the real part", "real"),
    "imag": ("the imaginary part", "imag"),
}


def role_of(title: str) -> str | None:
    """What a title says that its column holds: a key of `_ROLES`, "state", "counter", "other path" or nothing."""
    name = parse_value_name(title)
    words = set(name.rest)
    if name.kind in ("Y", "Z") or (name.kind and name.rx == name.tx) or _OTHER_PATH.search(plain_name(title)):
        return "other path"
    if words & CODE_WORDS and (name.part in name.quantities or not name.part):
        if name.family in ("gain", "phase"):
            return "gain_code" if name.quantities - {"phase"} else "code"
        if name.part or words - _BASES - CODE_WORDS:
            return None
        return "counter" if words <= COUNTER_WORDS else "state"
    return name.family or ("gain" if name.kind and not words else None)


def _is_reverse(title: str) -> bool:
    name = parse_value_name(title)
    return bool(name.kind) and [re.findall(r"\d+", port)[:1] for port in (name.rx, name.tx)] == [["1"], ["2"]]


class StateColumns:
    """Hands out the columns of a table that have no use yet, each for one role. `side` is tx or rx, if known."""

    def __init__(self, table: Table, options: ArrayOptions, policy: Policy = STATES, side: str = "") -> None:
        self.table = table
        self.options = options
        self.policy = policy
        self.titles = table.titles or [""] * table.width
        given = {role: getattr(options, f"{role}_column") for role in _ROLES}
        self.chosen = {role: table.choose(f"{role}_column", name) for role, name in given.items() if name is not None}
        self.stated = {*self.chosen.values(), *table.written}
        if len(set(self.chosen.values())) < len(self.chosen):
            raise InputError(f"{' and '.join(f'{role}_column' for role in self.chosen)} must name different columns.")
        if not table.names and not self.chosen:
            raise InputError(f"{table.path} has no header row. Add one, or set columns as in '1=gain_db,2=phase_deg'.")
        table.uses.update({index: _ROLES[role][0] for role, index in self.chosen.items()})
        table.uses.update(dict.fromkeys(self._named("other path"), "another path than the response"))
        self.parts: dict[str, int] = {}
        if side:
            self._leave_the_other_side(side)

    def code_columns(self) -> tuple[int | None, int | None]:
        """The columns of the gain code and of the phase code. Ask for these first."""
        gain = self._take("gain_code", self._named("gain_code") or self._bare_codes("gain"))
        candidates = self._named("code") or self._bare_codes("phase") or self._named("state")
        if not candidates and "code" not in self.chosen:
            # A column that may only count the rows serves as the code if nothing else could.
            candidates = [i for i in self._free() if self._is_whole(i) and role_of(self.titles[i]) not in _VALUES]
            if candidates and not (len(candidates) == 1 and self._named("counter") == candidates):
                raise self._question("code", candidates)
        code = self._take("code", candidates)
        others = (i for i in self._free() if self._words(i) & CODE_WORDS and role_of(self.titles[i]) not in _VALUES)
        self.table.uses.update(dict.fromkeys(others, "another way to number the states"))
        return gain, code

    def responses(self) -> Complexes:
        """Each row's complex response. `parts` then says which columns gave it."""
        self._leave_one_direction()
        polar = self.chosen.keys() & {"phase", "gain"}
        parts = self.chosen.keys() & {"real", "imag"}
        if polar and parts:
            raise InputError("Give phase_column and gain_column, or real_column and imag_column, but not both kinds.")
        whole = [index for index in (*self.chosen.values(), *self._free()) if self.table.is_complex(index)]
        real = self._named("real")
        imag = self._named("imag")
        cartesian = whole or (real + imag if real and imag else [])
        if not (polar or parts) and cartesian and (phases := self._named("phase")):
            raise InputError(
                f"{self.table.path} gives the response in two ways: {self._listing(cartesian)}, and "
                f"{self._listing(phases)}. Set {self._or('real_column or phase_column')}columns to call one a note."
            )
        if polar or not (parts or cartesian):
            indices = [self._require("phase", self._named("phase")), self._take("gain", self._named("gain"))]
            self.parts = {self._part(role, i): i for role, i in zip(_VALUES, indices, strict=False) if i is not None}
        elif whole and self.chosen.get("real", whole[0]) in whole:
            self.parts = {"": self._require("real", whole)}
        else:
            self.parts = {role: self._require(role, self._named(role)) for role in ("real", "imag")}
        if self.stated & set(self.parts.values()):
            rivals = [index for index in self._free() if role_of(self.titles[index]) in _VALUES or index in whole]
            rivals = [index for index in rivals if index not in self.stated]
            self.table.uses.update(dict.fromkeys(rivals, "not the one that was chosen"))
        self._check_that_they_were_measured()
        values = {part: self.table.numbers(index, only_real=bool(part)) for part, index in self.parts.items()}
        self.table.uses.update({index: f"the response: {part or 'complex'}" for part, index in self.parts.items()})
        titles = {part: self.table.title(index) for part, index in self.parts.items()}
        ones = {} if self.has_gain else {"linear": np.ones(len(self.table.rows))}
        return to_complex(self.table.path, values | ones, self.policy, titles)

    @property
    def has_gain(self) -> bool:
        """After `responses`: whether any column gave the strength."""
        return bool(self.chosen.keys() & {"gain", "real"})

    def _leave_the_other_side(self, side: str) -> None:
        other = "rx" if side == "tx" else "tx"
        labels = [cell for row in self.table.rows for cell in row.cells if cell[:1].isalpha()]

        def names(which: str, text: str) -> bool:
            return bool(re.search(rf"(?<![a-z]){which}(?![a-z])", text.lower()))

        if any(names(side, text) for text in (*self.titles, *labels)):
            theirs = (i for i in self._free() if names(other, self.titles[i]) and role_of(self.titles[i]) in _VALUES)
            self.table.uses.update(dict.fromkeys(theirs, "the other side's"))
        elif any(names(other, text) for text in (*self.titles, *labels)):
            option = ("rx_" if other == "rx" else "") + ("states" if self.policy is STATES else "calibration")
            warn(f"{self.table.path} is labelled {other}, but was read for the {side} side. Is it meant as {option}?")

    def _leave_one_direction(self) -> None:
        """S12 is the response where there is no other, and may be where it is far stronger."""
        values = [i for i in self._free() if role_of(self.titles[i]) in _VALUES or self.table.is_complex(i)]
        reverse = [index for index in values if _is_reverse(self.titles[index])]
        forward = [index for index in values if index not in reverse]
        if any(_is_reverse(self.table.title(index)) for index in self.stated if self.titles[index] != "note"):
            reverse = [
                index for index in forward if index not in self.stated and parse_value_name(self.titles[index]).kind
            ]
        elif reverse and not self.chosen.keys() & set(_VALUES):
            if (level := self._level(forward)) is None:
                if any(role_of(self.titles[index]) != "gain" or self.table.is_complex(index) for index in reverse):
                    return
            elif (self._level(reverse) or 0) > 2 * level:
                notes = [",".join(f"{self.table.title(index)}=note" for index in side) for side in (forward, reverse)]
                raise InputError(
                    f"{self.table.path}: S12 is over 6 dB stronger than {self._listing(forward)}, which may be the "
                    f"isolation. Set columns to '{notes[0]}' if S12 is the response, and to '{notes[1]}' if not."
                )
        self.table.uses.update(dict.fromkeys(reverse, "the other direction"))

    def _level(self, indices: list[int]) -> float | None:
        with suppress(InputError):
            table = replace(self.table, uses={})
            parts = {parse_value_name(self.titles[index]).part: table.numbers(index) for index in indices}
            strengths = {part: values for part, values in parts.items() if part not in ("deg", "rad", "phase")}
            values = to_complex(table.path, strengths | {"deg": np.zeros(1)})
            return float(np.median(np.abs(values)))
        return None

    def _check_that_they_were_measured(self) -> None:
        table = self.table
        unsure = [index for index in self.parts.values() if index not in self.stated]
        others = [index for index in table.left() if None not in map(parse_number, set(table.cells(index)))]
        for index in unsure:
            role = next(role for role in self.chosen if self.chosen[role] == index)
            title = table.title(index)
            rivals = others if self._words(index) & _SETTING else [i for i in others if self._words(i) & _MEASURED]
            if rivals and not self._words(index) & _MEASURED:
                raise self._question(role, [index, *rivals])
            if self.policy is CALIBRATION and self._words(index) - _RESPONSE:
                raise InputError(
                    f"{table.path}: '{title}' may be what each element does, or the correction for it. For the first, "
                    "name it plainly with columns. For the second, save its inverse, or set columns to reverse the "
                    "sign of its dB and its degrees, as in 'TITLE=-phase_deg'."
                )
            if self._words(index) & _SETTING:
                warn(f"{table.path}: '{title}' is named as a setting. If it was measured, set {role}_column to it.")
        remarks = f"{table.path.name} {table.remarks}"
        if unsure and self.policy is CALIBRATION and re.search("corr|compens", remarks, re.IGNORECASE):
            warn(f"{table.path} speaks of a correction, but was read as the error itself. Check it, and set columns.")
        if (
            unsure
            and self.policy is STATES
            and self.options.phase_is_delay is None
            and re.search(r"(?i)\b(?:lag|delay)\b", table.remarks)
        ):
            warn(f"{table.path} speaks of a delay. Set phase_is_delay: true if it lists one as positive.")
        if self.parts.keys() == {"real", "imag"} and unsure:
            values = np.array([table.column(index) for index in self.parts.values()])
            if not np.any(values % 1) and np.abs(values).max() > 1:
                doubt = (
                    f"{table.path}: {self._listing(list(self.parts.values()))} hold whole numbers, as a modulator's "
                    f"registers do. If they are the measured response, set columns to '{table.title(unsure[0])}=real,"
                    f"{table.title(unsure[-1])}=imag'."
                )
                if values.min() >= 0:
                    raise InputError(doubt)
                warn(doubt)

    def _part(self, role: str, index: int) -> str:
        """With the unit that the name gives, or else the one in `state_units`."""
        name = parse_value_name(self.titles[index])
        title = self.table.title(index)
        if self._words(index) & {"delay", "lag"} and role == "phase" and self.options.phase_is_delay is None:
            raise InputError(
                f"{self.table.path}: the column '{title}' may list a delay as positive, where S21's phase is negative. "
                f"Set {self._or('phase_is_delay')}columns to '{title}=-phase_deg', if it does, and "
                f"to '{title}=phase_deg' if not."
            )
        if name.family == role and name.part not in name.quantities:
            return name.part
        if re.search(r"(?:^|_)(?:[mu]?w|watts?)(?:_|$)", self.table.names[index] if self.table.names else ""):
            return "ratio"
        units = [unit for unit in self.options.state_units or () if (unit in ("deg", "rad")) == (role == "phase")]
        if units:
            return parse_value_name(f"{name.part} {units[0]}").part
        # A calibration has too few values for them to show whether a magnitude is linear.
        return name.part if name.family == role and (self.policy, name.part) != (CALIBRATION, "magnitude") else role

    def _take(self, role: str, candidates: list[int]) -> int | None:
        if role not in self.chosen and candidates:
            candidates = [index for index in candidates if index in self.table.written] or candidates
            if self.policy is CALIBRATION:
                candidates = [i for i in candidates if self.table.names[i] == _ROLES[role][1]] or candidates
            if len(candidates) > 1 or (self.policy is STATES and self._words(candidates[0]) & _DOUBTFUL):
                raise self._question(role, candidates)
            self.chosen[role] = candidates[0]
            self.table.uses[candidates[0]] = _ROLES[role][0]
        return self.chosen.get(role)

    def _require(self, role: str, candidates: list[int]) -> int:
        if (index := self._take(role, candidates)) is None:
            if all(role_of(cell) in _VALUES for cell in self.table.cells(0)[:2]):
                raise InputError(f"{self.table.path} has a row for each part. Turn it, so that each part is a column.")
            if sum(len(set(self.table.cells(index)) - {""}) == 2 for index in self._free()) > 1:
                raise InputError(f"{self.table.path} seems to have a column for each control bit. Give a phase_code.")
            raise InputError(
                f"{self.table.path} has no column for {_ROLES[role][0]}: it has {', '.join(self.table.names)}. "
                f"It needs phase_deg, or real and imag. Rename one, or set columns as in 'TITLE={_ROLES[role][1]}'."
            )
        return index

    def _question(self, role: str, candidates: list[int]) -> InputError:
        # Only a column that says it was measured is ever suggested.
        measured = [
            self.table.title(i) for i in candidates if self._words(i) & _MEASURED and not role_of(self.titles[i])
        ]
        example = f"{measured[0]}={_ROLES[role][1]}" if len(measured) == 1 and role == "phase" else "TITLE=note"
        return InputError(
            f"{self.table.path} leaves it unclear which column holds {_ROLES[role][0]}. It could be "
            f"{self._listing(candidates)}. Set {self._or(f'{role}_column')}columns as in '{example}'."
        )

    def _or(self, option: str) -> str:
        """A calibration has no options of its own."""
        return f"{option}, or " if self.policy is STATES else ""

    def _listing(self, indices: list[int]) -> str:
        return ", ".join(plain_name(self.table.title(index)) for index in indices)

    def _free(self) -> list[int]:
        return [index for index, title in enumerate(self.titles) if index not in self.table.uses and title != "note"]

    def _named(self, role: str) -> list[int]:
        return [index for index in self._free() if role_of(self.titles[index]) == role]

    def _words(self, index: int) -> set[str]:
        return set(parse_value_name(self.titles[index]).rest)

    def _bare_codes(self, role: str) -> list[int]:
        """Whole numbers under a name such as "phase" are codes if the response is in other columns."""
        named = self._named(role)
        bare = [index for index in named if self.table.names[index].isalpha() and self._is_whole(index)]
        bare = [index for index in bare if parse_value_name(self.titles[index]).quantities]
        elsewhere = len(named) > len(bare) or self._named("real") or self.chosen.keys() & {role, "real"}
        return bare if elsewhere or any(map(self.table.is_complex, self._free())) else []

    def _is_whole(self, index: int) -> bool:
        cells = set(self.table.cells(index))
        return len(cells) > 1 and all(re.fullmatch(r"\d+(?:[.,]0*)?|0[xX][\da-fA-F]+", cell) for cell in cells)
