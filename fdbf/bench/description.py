"""A bench's YAML file, checked whole before anything is connected."""

import hashlib
import importlib
import re
import sys
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import Any, NamedTuple

from fdbf.array import PhasedArray
from fdbf.codebook.chips import channel_numbers
from fdbf.codebook.directions import parse_values
from fdbf.errors import InputError
from fdbf.readers.options import number, read_description
from fdbf.support.arraytypes import Reals
from fdbf.support.checks import checked_integer
from fdbf.unit.record import Unit

Commands = dict[str, list[str]]
SIDES = ("transmit", "receive")

_SOURCE = {
    "setup": ["*CLS"],
    "settings": [],
    "frequency": ["SOUR:FREQ {hz}", "*OPC?"],
    "power": ["SOUR:POW {dbm}", "SOUR:POW?"],
    "levelling": [],
    "turn_on": ["OUTP ON", "*OPC?"],
    "turn_off": ["OUTP OFF", "OUTP?"],
    "errors": ["SYST:ERR?"],
}
_ANALYSER = _SOURCE | {"frequency": ["SENS:FREQ:CW {hz}"]}
_METER = {"setup": ["*CLS", "UNIT:POW DBM", "INIT:CONT OFF"], "settings": [], "errors": ["SYST:ERR?"]}
# docs/bench.md names the source of each command. A kind that has `power` is its own source.
RECEIVERS: dict[str, Commands] = {
    "pna": _ANALYSER
    | {
        "setup": [
            *("*CLS", "SYST:CHAN:HOLD", "TRIG:SOUR IMM", "CALC:PAR:MNUM 1", 'CALC:PAR:MOD:EXT "S21"'),
            *("SENS:SWE:TYPE CW", "SENS:SWE:POIN 1", "FORM ASC,0"),
        ],
        "settings": ["SOUR:POW:SLOP:STAT 0", "SENS:AVER 0"],
        "levelling": ["STAT:QUES:INT:HARD:COND?"],
        "read": ["SENS:SWE:MODE SING", "*OPC?", "CALC:DATA? SDATA"],
    },
    "znb": _ANALYSER
    | {
        "setup": ["*CLS", "INIT:CONT:ALL OFF", "SENS:SWE:TYPE POIN", "SENS:SWE:POIN 1", "FORM ASC,0"],
        "settings": ["SOUR:POW:SLOP 0", "SOUR:POW:OFFS 0,CPAD", "SENS:AVER 0", "SENS:SWE:COUN 1"],
        "read": ["INIT:IMM", "*OPC?", "CALC:DATA? SDAT"],
    },
    "power_meter": _METER | {"frequency": ["SENS:FREQ {hz}"], "read": ["READ?"]},
    "spectrum_analyser": _METER
    | {"frequency": ["SENS:FREQ:CENT {hz}"], "read": ["INIT:IMM", "*OPC?", "CALC:MARK1:MAX", "CALC:MARK1:Y?"]},
}
_AVERAGING = {
    "pna": ["SENS:AVER:MODE POIN", "SENS:AVER:COUN {count}", "SENS:AVER 1"],
    "znb": ["SENS:AVER:COUN {count}", "SENS:SWE:COUN {count}", "SENS:AVER 1"],
}
_MOST_AVERAGES = 1000
_TIMEOUT_S = 5.0


class Connection(NamedTuple):
    """One SCPI instrument. `gain_db` is from a source to the unit's total power, or from the antennas to a receiver.

    Attributes:
        repeats: how many times a receiver is read for one reading, if it does not average by itself.
    """

    title: str
    address: str
    visa_library: str
    timeout_s: float
    gain_db: float
    commands: Commands
    repeats: int = 1

    @property
    def is_source(self) -> bool:
        """Whether it sets the power, as a generator and a network analyser do."""
        return "power" in self.commands


class Chips(NamedTuple):
    """One side's ADAR1000s, by their labels, with the options that a table for them takes."""

    uri: str
    labels: list[str]
    timeout_s: float
    wiring: str | None
    chip_gains: Reals | None


class Description(NamedTuple):
    """A user's function may stand for the beamformers, or for the receiver. A network analyser is also the source."""

    beamformers: dict[str, Chips] | Callable[..., Any]
    source: Connection | None
    receiver: Connection | Callable[..., Any] | None
    frequencies_ghz: Reals | None

    @property
    def chips(self) -> dict[str, Chips]:
        """Those of each side that it lists."""
        return self.beamformers if isinstance(self.beamformers, dict) else {}

    @property
    def can_read(self) -> bool:
        """Whether it has a receiver, and beamformers on both sides."""
        has_both_sides = callable(self.beamformers) or len(self.chips) == len(SIDES)
        return self.receiver is not None and has_both_sides

    @property
    def digest(self) -> str:
        """A short name for all that gives a reading its meaning."""
        gains = [each.gain_db for each in (self.source, self.receiver) if isinstance(each, Connection)]
        sides = [(each.labels, each.wiring, str(each.chip_gains)) for each in self.chips.values()]
        return hashlib.sha256(repr((gains, sides)).encode()).hexdigest()[:6]

    def channels(self, array: PhasedArray) -> dict[str, list[int]]:
        """For each side that it lists, each port's channel."""
        ports = dict(zip(SIDES, (array.tx_ports, array.rx_ports), strict=True))
        return {side: channel_numbers(ports[side], each.wiring, side).tolist() for side, each in self.chips.items()}

    def check_fits(self, unit: Unit) -> None:
        """Refuse another wiring than the unit was measured with, and a receiver's gain that is given twice."""
        for side, channels in self.channels(unit.array).items():
            if unit.wiring.get(side, channels) != channels:
                raise InputError(f"The unit was measured with another wiring of the {side} side than this bench has.")
        self.check_gain(unit.rx_gain_db)

    def check_gain(self, rx_gain_db: float | None) -> None:
        """Taken out twice, it would let the antennas get that much over their limit."""
        if rx_gain_db and isinstance(self.receiver, Connection):
            raise InputError("The bench's file gives the receiver's gain, so measure the unit without --rx-gain-db.")


def read_bench(path: Path) -> Description:
    """Refuse any key that is unknown, and any address or gain that is missing."""
    described = read_description(path)
    try:
        given = _section("the file", described, ["beamformers"], ["source", "receiver", "frequency_ghz"])
        chips, receiver, source = given["beamformers"], given.get("receiver"), given.get("source")
        chips = function_named(chips, path.parent) if isinstance(chips, str) else _both_sides(chips)
        if receiver is not None:
            receiver = (
                function_named(receiver, path.parent)
                if isinstance(receiver, str)
                else _instrument("receiver", receiver)
            )
        if isinstance(receiver, Connection) and receiver.is_source:
            source = _section("source, with a network analyser,", source, ["gain_db"])
            source = receiver._replace(gain_db=number("the source's gain_db", source["gain_db"]))
        elif source is not None or isinstance(receiver, Connection):
            source = _instrument("source", source)
        frequencies = _values("frequency_ghz", given["frequency_ghz"]) if "frequency_ghz" in given else None
    except InputError as error:
        raise InputError(f"{path}: {error}") from error
    return Description(chips, source, receiver, frequencies)


def function_named(name: str, folder: Path = Path()) -> Callable[..., Any]:
    """From module:function or script.py:function."""
    source, _, function = name.rpartition(":")
    if not source or not function.isidentifier():
        raise InputError(f"'{name}' must name a function of yours, as module:function or script.py:function.")
    file = folder / source
    # A script's folder comes first on the path, as it does when Python runs the script itself.
    folder, module = (file.parent, file.stem) if file.suffix == ".py" else (folder, source)
    sys.path.insert(0, str(folder.resolve()))
    try:
        found = getattr(importlib.import_module(module), function)
    except Exception as error:
        raise InputError(f"Cannot load the bench {name}: {type(error).__name__}: {error}.") from error
    if not callable(found):
        raise InputError(f"{name} is not a function.")
    return found


def _section(name: str, given: Any, needed: Iterable[str], optional: Iterable[str] = ()) -> dict[str, Any]:
    known = [*needed, *optional]
    if not isinstance(given, dict):
        raise InputError(f"{name} must be given, with the keys {', '.join(known)}.")
    if strays := [key for key in given if key not in known]:
        raise InputError(f"{name} takes {', '.join(known)}, and not '{strays[0]}'.")
    if missing := [key for key in needed if key not in given]:
        raise InputError(f"{name} needs {missing[0]}.")
    return given


def _both_sides(given: Any) -> dict[str, Chips]:
    given = _section("beamformers", given, SIDES[:1], SIDES[1:])
    sides = {side: _chips(side, given[side]) for side in SIDES if side in given}
    labels = [(chips.uri, label.lower()) for chips in sides.values() for label in chips.labels]
    if twice := [label for label in labels if labels.count(label) > 1]:
        raise InputError(f"it lists {twice[0][1]} twice. The ADAR1000 is half duplex, so each side needs its own.")
    if "receive" in sides and sides["receive"].chip_gains is None:
        sides["receive"] = sides["receive"]._replace(chip_gains=sides["transmit"].chip_gains)
    return sides


def _chips(side: str, given: Any) -> Chips:
    given = _section(side, given, ["uri", "chips"], ["wiring", "chip_gains", "timeout_s"])
    # With no host, libiio would search the network and take the first board that answers.
    if not re.fullmatch(r"local:|(?:ip|usb|serial):[^\s:]\S*", uri := str(given["uri"])):
        raise InputError(f"the {side} uri must name one board, as ip:HOST or usb:1.2.5 does, not '{uri}'.")
    gains = _values(f"the {side} chip_gains", given["chip_gains"]) if "chip_gains" in given else None
    wiring = ",".join(_listed("wiring", given["wiring"])) if "wiring" in given else None
    return Chips(
        uri, ",".join(_listed("chips", given["chips"])).replace(" ", "").split(","), _timeout_s(given), wiring, gains
    )


def _instrument(role: str, given: Any) -> Connection:
    needed = ["address", "gain_db"] + (["kind"] if role == "receiver" else [])
    optional = ["timeout_s", "visa_library", "commands"] + (["averages"] if role == "receiver" else [])
    given = _section(role, given, needed, optional)
    kind = str(given.get("kind")).lower()
    if role == "receiver" and kind not in RECEIVERS:
        raise InputError(f"the receiver's kind must be one of {', '.join(RECEIVERS)}, not '{given['kind']}'.")
    commands = RECEIVERS[kind] if role == "receiver" else _SOURCE
    own = _section(f"the {role}'s commands", given.get("commands", {}), [], commands)
    repeats = checked_integer("averages", number("averages", given.get("averages", 1)), 1, _MOST_AVERAGES)
    if repeats > 1 and kind in _AVERAGING and not own.keys() & {"setup", "read"}:
        commands = _averaging(kind, repeats)
        repeats = 1
    if "setup" in own:
        # This may be another model, which would not answer the kind's queries.
        commands = commands | {step: [] for step in ("settings", "levelling") if step in commands}
    own = {step: _listed(step, lines) for step, lines in own.items()}
    commands = commands | own | {"settings": _merged(commands["settings"], own.get("settings", []))}
    for step, lines in commands.items():
        if not all(re.fullmatch(r"[ -~]+", line) for line in lines):
            raise InputError(f"each of the {role}'s {step} commands must be one line of plain ASCII.")
        if step in ("read", "power", "turn_off") and "?" not in "".join(lines[-1:]):
            raise InputError(f"the {role}'s {step} commands must end in a query, whose answer fdbf checks.")
        if step == "settings" and not all(re.fullmatch(r"[^ ?;]+ [^?;]+", line) for line in lines):
            raise InputError(f"each of the {role}'s settings must be one command and its value, as SENS:AVER 0 is.")
        if step in ("errors", "levelling") and lines and "?" not in lines[-1]:
            raise InputError(f"the {role}'s {step} commands must end in a query, or be an empty list.")
        if step == "settings" and any(line.upper().lstrip(":").startswith(("OUTP ", "OUTP:STAT")) for line in lines):
            raise InputError(f"the {role}'s settings must leave the output alone, which fdbf switches itself.")
        if step == "power" and "{dbm}" not in "".join(lines):
            raise InputError(f"the {role}'s power commands must hold {{dbm}}.")
    address, gain_db = str(given["address"]), number(f"the {role}'s gain_db", given["gain_db"])
    title = f"The {role} at {address}"
    return Connection(
        title=title,
        address=address,
        visa_library=str(given.get("visa_library", "@py")),
        timeout_s=_timeout_s(given),
        gain_db=gain_db,
        commands=commands,
        repeats=repeats,
    )


def _averaging(kind: str, count: int) -> Commands:
    """An analyser's commands, with each reading the average of so many that belong to one probe."""
    commands = RECEIVERS[kind]
    averaging = [line.format(count=count) for line in _AVERAGING[kind]]
    # A ZNB averages only whole sweeps, so the last probe's must be cleared.
    clearing = ["SENS:AVER:CLE"] if kind == "znb" else []
    return commands | {"settings": _merged(commands["settings"], averaging), "read": clearing + commands["read"]}


def _merged(settings: list[str], added: list[str]) -> list[str]:
    """Both, where an added setting takes the place of one with the same header."""
    by_header = {line.partition(" ")[0].upper(): line for line in settings + added}
    return list(by_header.values())


def _listed(name: str, given: Any) -> list[str]:
    items = given if isinstance(given, list) else [given]
    if not all(isinstance(item, str) for item in items):
        raise InputError(f"{name} must be text, or a list of it. Put quotes round any that has a brace or a colon.")
    return items


def _values(name: str, given: Any) -> Reals:
    return parse_values(name, ",".join(_listed(name, given)))


def _timeout_s(given: dict[str, Any]) -> float:
    if (seconds := number("timeout_s", given.get("timeout_s", _TIMEOUT_S))) <= 0:
        raise InputError("timeout_s must be above 0.")
    return seconds
