"""What the name of a column, a variable or a number in a file's name means. Every reader asks here."""

import re
import unicodedata
from functools import lru_cache
from typing import NamedTuple


def _words(**spellings: str) -> dict[str, str]:
    return {word: meaning for meaning, words in spellings.items() for word in words.split()}


_QUANTITIES = _words(
    phase="phase phases ph phs pha phi ps angle angles ang cang arg shift shifts shifter shifters unwrapped",
    magnitude="magnitude magnitudes mag mags amplitude amplitudes amp amps ampl abs taper tapers",
    gain="gain gains vga",
    attenuation="attenuation attenuations attenuator atten attn att dsa loss il isolation",
    real="real re",
    imag="imaginary imag im",
)
_UNITS = _words(
    db="db dbm db20 logmag",
    db10="db10",
    linear="linear lin linmag",
    deg="deg degs degree degrees",
    rad="rad rads radian radians",
)
_FAMILIES = _words(phase="phase deg rad", gain="magnitude gain attenuation db db10 linear", real="real", imag="imag")
WEIGHT_WORDS = {"weight", "weights", "wt", "wts", "w", "excitation", "excitations"}
COUNTER_WORDS = {"index", "idx", "id", "no", "nr", "num", "number"}
CODE_WORDS = {"code", "codes", "state", "setting", "word", "step", "reg", "register", "ctrl", "control", "dac"}
CODE_WORDS |= COUNTER_WORDS
_FILLERS = {"part", "in", "of", "log", "rect", "complex", "u"}

ELEMENT = (
    r"(?:(?:[tr]x_?)?(?:element|elem|el|antenna|ant|channel|chan|ch|patch|source|feed|port)|[tr]x|receiver|transmitter)"
)
_COUNTER = rf"(?:_?(?:{'|'.join(COUNTER_WORDS)}|name))?"
PORT_TITLE = re.compile(r"(?:[tr]x_)?port(?:_?(?:number|no|nr|id))?")
# Alone, el is an elevation.
ELEMENT_TITLE = re.compile(rf"(?!el$|(?:[tr]x_?)?port){ELEMENT}s?{_COUNTER}")
NOTE_TITLE = re.compile(r"(?:note|comment|remark|description|status|date|time|serial).*")
_ELEMENT_LABEL = re.compile(rf"(?:(?<![A-Za-z])|(?<=[a-z])(?=[A-Z]))(?i:{ELEMENT})[\W_]*\d+")

_DECIBELS = r"(?:[dD][bB](?:[12]0(?!\d)|m)?(?![a-z]))"
_JOINED = r"(?i:(?:gain|phase|mag|amp|att)(?=(?:code|state|index|idx|deg|rad)(?![a-z])))"
_WORD = re.compile(
    rf"{_DECIBELS}|{_JOINED}|[A-Z]?(?!{_DECIBELS})[a-z]+?(?={_DECIBELS}|[^a-z]|$)"
    rf"|[A-Z]+?(?={_DECIBELS}|[A-Z][a-z]|[^A-Z]|$)|\d+"
)
_I_OR_Q = re.compile(r"^\s*[iq](?=[\W_\d]|$)|(?<=[_\d\s])[iq]$", re.IGNORECASE)
_PORT = r"(?:[^,()\[\]]|\[[^\]]*\]|\(\d+\))+?"
_KIND = r"(?<![A-Za-z])(?P<kind>[SHYZshyz])"
_TRACES = tuple(
    re.compile(_KIND + pattern)
    for pattern in (
        rf"t?\s?[(\[]\s*(?P<rx>{_PORT})\s*[,;]\s*(?P<tx>{_PORT})\s*[)\]]",  # HFSS's S(5,1) and St(a_T1,b_T1)
        r"_?(?P<rx>\d+(?:\(\d+\))?)[,_-](?P<tx>\d+(?:\(\d+\))?)",  # CST's S5,1 and S5(1),1(1), and S_5_1
        r"_?(?P<rx>\d)(?P<tx>\d)(?!\d)",
        r"_?(?P<rx>\d\d)(?P<tx>\d\d)(?!\d)",
    )
)
_SIDES = {"tx": r"tx|transmit(?:ter|ting)?", "rx": r"rx|receiv(?:er?|ing)"}
# These name a side only as a column's whole name.
_ENDS = {"tx": r"source|src|from|in(?:put)?|aggressor", "rx": r"victim|dest(?:ination)?|dst|to|out(?:put)?"}
_COUNTED = rf"(?:[\W_]*(?:(?![tr]x|source|receiver|transmitter){ELEMENT}|{'|'.join(COUNTER_WORDS)}|name))*"
_SIDE_COLUMN = {
    side: re.compile(rf"{_COUNTED}[\W_]*(?:{words}|{_ENDS[side]})s?{_COUNTED}s?\W*") for side, words in _SIDES.items()
}
_SIDE_LABEL = {side: re.compile(rf"(?<![a-z])(?:{words}){_COUNTED}[\W_]*(\d+)") for side, words in _SIDES.items()}
# HFSS adds the design's variables to a trace's name, CST the number of the run, and an analyser the trace's own name.
_VARIATION = re.compile(
    r"\s+-\s+\$?\w+='.*|\s\(\d+\)|\s\([^()]*=[^()]*\)|^\W*(?:Trc?\s?\d+|Ch\d+)[\W_]+(?=S[\d(_].*,|Tr)"
    r"|^\W*Trc?\s?\d+[\W_]+(?=S)|(?i:(?<=[a-z]:)(?!Mem)\w+[_ ](?=S\d+$))"
)


class ValueName(NamedTuple):
    """A name, taken apart.

    Attributes:
        kind: "S", "H", "Y" or "Z" if it names a trace, and else "".
        rx, tx: the ports that it names, or "".
        part: "real", "imag", "db", "db10", "loss" (in dB), "linear", "ratio" (of powers), "deg" or "rad"; "magnitude",
            "gain", "attenuation" or "phase" if it gives no unit; "" if it names no part.
        rest: its other words, in lower case.
        quantities: those that it names, of "phase", "magnitude", "gain", "attenuation", "real" and "imag".
        is_mixed: whether it names parts that do not go together, as in phase_db.
        label: the name as it was written, without the words for its part.
    """

    kind: str
    rx: str
    tx: str
    part: str
    rest: tuple[str, ...]
    quantities: frozenset[str] = frozenset()
    is_mixed: bool = False
    label: str = ""

    @property
    def family(self) -> str:
        """What the part gives: "phase", "gain", "real", "imag" or nothing."""
        return "gain" if self.part in ("loss", "ratio") else _FAMILIES.get(self.part, "")


@lru_cache(maxsize=2**14)
def parse_value_name(name: str) -> ValueName:
    """Take apart a name such as dB(S(5,1)) [], S5,1 [Real Part], Tx2 phase (°), tx2_im or H_re."""
    name = unicodedata.normalize("NFKC", name.replace("º", "°")).replace("°", " deg ").replace("φ", " phi ")
    name = _I_OR_Q.sub(lambda letter: " real " if letter[0].strip() in "iI" else " imag ", name)
    label = _WORD.sub(
        lambda word: " " if word[0].lower() in (*_QUANTITIES, *_UNITS, *WEIGHT_WORDS, "log") else word[0], name
    )
    name = _VARIATION.sub(" ", name)
    kind = ""
    ports = {"rx": "", "tx": ""}
    if trace := _trace_in(name):
        kind = trace["kind"].upper()
        ports = {side: trace[side] for side in ports}
        name = f"{name[: trace.start()]} {name[trace.end() :]}"
    else:
        for side, pattern in _SIDE_LABEL.items():
            if found := pattern.search(name.lower()):
                ports[side] = found[1]
                name = f"{name[: found.start()]} {name[found.end() :]}"
    words = [word.lower() for word in _WORD.findall(name)]
    units, quantities = ([table[word] for word in words if word in table] for table in (_UNITS, _QUANTITIES))
    units = units or (["db"] if "log" in words else [])
    # A unit outranks the other words, and the last one counts: HFSS may write ang_deg(S(2,1)) [rad].
    part = "db10" if "db10" in units else next(iter(units[::-1] + quantities), "")
    if "attenuation" in quantities or "power" in words:
        part = {"db": "loss" if "attenuation" in quantities else "db", "linear": "ratio"}.get(part, part)
    is_mixed = len({_FAMILIES[each] for each in units + quantities}) > 1
    rest = [word for word in words if not (word in _UNITS or word in _QUANTITIES or word in _FILLERS)]
    if trace:
        # Arithmetic, or one part of another such as dB(re(S)), is no longer the trace itself.
        rest += re.findall(r"[*+^]|^\W*-", name)
        rest += (
            quantities if {"real", "imag"} & set(quantities) and len(set(units + quantities) - {"linear"}) > 1 else []
        )
    label = re.sub(r"\(\s*\)|\[\s*\]", "", label).strip(" _.-")
    return ValueName(
        kind=kind,
        rx=ports["rx"],
        tx=ports["tx"],
        part=part,
        rest=tuple(rest),
        quantities=frozenset(quantities),
        is_mixed=is_mixed,
        label=label,
    )


def _trace_in(name: str) -> re.Match[str] | None:
    return next(filter(None, (pattern.search(name) for pattern in _TRACES)), None)


def split_element(title: str) -> tuple[str, str]:
    """The element that a title is for, if any, and the rest of it: "Ch2" and "gain (dB)"."""
    trace = _trace_in(title)
    for found in _ELEMENT_LABEL.finditer(title):
        if not (trace and trace.start() <= found.start() < trace.end()):
            return found[0], f"{title[: found.start()]} {title[found.end() :]}".strip(" _:.-")
    return "", title


def is_heading(text: str) -> bool:
    """Whether text names only a side, an element, a trace or a part, as a heading over several columns does."""
    return bool(side_of(text)) or not parse_value_name(split_element(text)[1]).rest


def is_unit(cell: str) -> bool:
    """Whether a cell of the row under a header holds a unit, or nothing."""
    return plain_name(cell) in (*_UNITS, "", "mm", "m", "wavelengths", "hz", "khz", "mhz", "ghz", "v", "dec", "hex")


def plain_name(title: str) -> str:
    """A title in lower case, with _ for spaces and brackets."""
    spelled = title.lower().replace("θ", "theta").replace("φ", "phi").replace("λ", "wavelengths")
    return re.sub(r"[^a-z0-9]+", "_", re.sub("[°º]", " deg ", spelled)).strip("_")


def sided_ports(text: str) -> dict[str, str]:
    """The number that follows the word for each side, "tx" and "rx", in text such as Tx3_Rx1."""
    found = {side: pattern.findall(text.lower()) for side, pattern in _SIDE_LABEL.items()}
    return {side: numbers[0] for side, numbers in found.items() if len(set(numbers)) == 1}


def side_of(name: str) -> str | None:
    """The side, "tx" or "rx", whose ports a column or variable lists."""
    return next((side for side, pattern in _SIDE_COLUMN.items() if pattern.fullmatch(name.lower())), None)
