"""What the name of a column or variable says of its values: which pair of ports, and which part of a complex number."""

import re
import unicodedata
from typing import NamedTuple

UNIT_WORDS = {
    "gain": {"db": "db", "dbm": "db", "logmag": "db", "lin": "linear", "linear": "linear", "linmag": "linear"},
    "phase": dict.fromkeys(("deg", "degs", "degree", "degrees"), "deg") | dict.fromkeys(("rad", "radians"), "rad"),
}
MAGNITUDE_WORDS = {"mag", "magnitude", "amp", "ampl", "amplitude", "abs"}
PHASE_WORDS = {"phase", "ph", "phs", "pha", "angle", "ang", "arg"}
REAL_WORDS, IMAG_WORDS = {"re", "real"}, {"im", "imag", "imaginary"}

# A word for a unit outranks the others, and the last one counts: HFSS may write ang_deg(S(2,1)) [rad].
_UNIT_PARTS = UNIT_WORDS["gain"] | UNIT_WORDS["phase"] | {"db20": "db", "db10": "db10", "radian": "rad"}
_PARTS = {
    **dict.fromkeys(REAL_WORDS, "real"),
    **dict.fromkeys(IMAG_WORDS, "imag"),
    **dict.fromkeys((*MAGNITUDE_WORDS, "gain"), "magnitude"),
    **dict.fromkeys((*PHASE_WORDS, "cang", "unwrapped"), "phase"),
    **dict.fromkeys(("isolation", "loss"), "loss"),
}
_FILLERS = {"part", "in", "of", "log", "rect", "complex", "u"}
_DECIBELS = r"(?:[dD][bB](?:[12]0(?!\d)|m)?(?![a-z]))"
_WORD = re.compile(
    rf"{_DECIBELS}|[A-Z]?(?!{_DECIBELS})[a-z]+?(?={_DECIBELS}|[^a-z]|$)|[A-Z]+?(?=[A-Z](?!{_DECIBELS})[a-z]|[^A-Z]|$)|\d+"
)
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
_ENDS = {"tx": r"source|src|from|in(?:put)?", "rx": r"dest(?:ination)?|dst|to|out(?:put)?"}
_COUNTED = r"(?:[\W_]*(?:port|ant(?:enna)?|el(?:ement)?|ch(?:annel)?|index|idx|id|no|number|name))*"
_SIDE_COLUMN = {
    side: re.compile(rf"{_COUNTED}[\W_]*(?:{words}|{_ENDS[side]})s?{_COUNTED}s?\W*") for side, words in _SIDES.items()
}
_SIDE_LABEL = {side: re.compile(rf"(?<![a-z])(?:{words}){_COUNTED}[\W_]*(\d+)") for side, words in _SIDES.items()}
# HFSS adds the design's variables to a trace's name, and CST the number of the run.
_VARIATION = re.compile(r"\s+-\s+\$?\w+='.*|\s\(\d+\)|\s\([^()]*=[^()]*\)|^\W*(?:Trc?\s?\d+|Ch\d+)[\W_]+(?=S)")


class ValueName(NamedTuple):
    """A name, taken apart.

    Attributes:
        kind: "S", "H", "Y" or "Z" if it names a trace, and else "".
        rx, tx: the ports that it names, or "".
        part: "real", "imag", "db", "db10", "loss", "linear", "deg" or "rad"; "magnitude" or "phase" if it gives
            no unit; "" if it names no part.
        rest: its other words, in lower case.
    """

    kind: str
    rx: str
    tx: str
    part: str
    rest: tuple[str, ...]


def parse_value_name(name: str) -> ValueName:
    """Take apart a name such as dB(S(5,1)) [], S5,1 [Real Part], tx2_im, phase_deg or H_re."""
    name, kind, ports = (
        _VARIATION.sub(" ", unicodedata.normalize("NFKC", name)).replace("°", " deg "),
        "",
        {"rx": "", "tx": ""},
    )
    if trace := next(filter(None, (pattern.search(name) for pattern in _TRACES)), None):
        kind, ports = trace["kind"].upper(), {side: trace[side] for side in ports}
        name = f"{name[: trace.start()]} {name[trace.end() :]}"
    else:
        for side, pattern in _SIDE_LABEL.items():
            if label := pattern.search(name.lower()):
                ports[side], name = label[1], f"{name[: label.start()]} {name[label.end() :]}"
    words = [word.lower() for word in _WORD.findall(name)]
    units, parts = [_UNIT_PARTS[w] for w in words if w in _UNIT_PARTS], [_PARTS[w] for w in words if w in _PARTS]
    part = "loss" if "loss" in parts else "db10" if "db10" in units else next(iter(units[::-1] + parts), "")
    rest = [word for word in words if not (word in _UNIT_PARTS or word in _PARTS or word in _FILLERS)]
    if trace:
        # Arithmetic, or one part of another such as dB(re(S)), is no longer the trace itself.
        rest += re.findall(r"[*+^]|^\W*-", name)
        rest += parts if {"real", "imag"} & set(parts) and len(set(units + parts) - {"linear"}) > 1 else []
    return ValueName(kind, ports["rx"], ports["tx"], part, tuple(rest))


def sided_ports(text: str) -> dict[str, str]:
    """The number that follows the word for each side, "tx" and "rx", in text such as Tx3_Rx1."""
    found = {side: pattern.findall(text.lower()) for side, pattern in _SIDE_LABEL.items()}
    return {side: numbers[0] for side, numbers in found.items() if len(set(numbers)) == 1}


def side_of(name: str) -> str | None:
    """The side, "tx" or "rx", whose ports a column or variable lists."""
    return next((side for side, pattern in _SIDE_COLUMN.items() if pattern.fullmatch(name.lower())), None)
