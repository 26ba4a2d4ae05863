"""The flags that each side of a beam table has: its directions, and how its chips take their settings."""

import re
from dataclasses import astuple, dataclass, field, replace
from pathlib import Path
from typing import Annotated, Any

import typer

from fdbf.array import PhasedArray
from fdbf.bench.description import Chips
from fdbf.cli.console import notes
from fdbf.codebook import Direction
from fdbf.codebook.directions import grid_directions, parse_values, read_directions
from fdbf.codebook.writing.targets import Targets
from fdbf.errors import InputError

_DEFAULT_THETA, _DEFAULT_PHI = "0:40:10", "0:330:30"
_RANGE = "Degrees: numbers, or start:stop:step."
_DIRECTIONS, _FORM = "Directions", "The table's form"

Output = Annotated[Path, typer.Option("--output", "--out", "-o", help="A .csv, .json, .mat or .h file.")]
ChipName = Annotated[
    str | None, typer.Option(help="adar1000 or bbox: write that chip's own settings.", rich_help_panel=_FORM)
]
ByChannel = Annotated[
    bool, typer.Option("--by-channel", help="CSV with one row for each beam and channel.", rich_help_panel=_FORM)
]


def _flag(group: str, meaning: str, receive: str, **traits: Any) -> Any:
    return field(default=None, metadata={"group": group, "meaning": meaning, "receive": receive, **traits})


@dataclass(frozen=True)
class Side:
    """One side's flags, as they were given."""

    theta: str | None = _flag(
        _DIRECTIONS, f"{_RANGE} Default {_DEFAULT_THETA}.", "Default: the transmit directions.", unit="deg"
    )
    phi: str | None = _flag(_DIRECTIONS, f"{_RANGE} Default {_DEFAULT_PHI}.", "As --phi.", unit="deg")
    azimuth: str | None = _flag(_DIRECTIONS, f"{_RANGE} From boresight towards +x.", "As --azimuth.")
    elevation: str | None = _flag(_DIRECTIONS, f"{_RANGE} Towards +y.", "As --elevation.")
    directions: Path | None = _flag(
        _DIRECTIONS, "A table of directions, in place of a grid.", "As --directions.", flag=Path
    )
    reverse_phase: bool | None = _flag(
        _FORM, "For hardware in which a larger code delays the wave.", "Default: --reverse-phase.", flag=bool
    )
    chip_gains: str | None = _flag(
        _FORM, "The chip's setting for each gain code, as start:stop:step.", "Default: --chip-gains."
    )
    wiring: str | None = _flag(_FORM, "The transmit port on each channel, chip by chip: 4-1,5-8.", "As --wiring.")

    @property
    def is_given(self) -> bool:
        """Whether any flag was."""
        return any(value is not None for value in astuple(self))

    @property
    def has_directions(self) -> bool:
        """Whether a flag gives directions."""
        return any((self.theta, self.phi, self.azimuth, self.elevation, self.directions))

    def wired(self, chips: Chips) -> "Side":
        """With a bench's wiring and gain settings, which no flag may then give."""
        if self.wiring or self.chip_gains:
            raise InputError("The bench's file gives the wiring and the chip's gains. Leave their flags out.")
        gains = None if chips.chip_gains is None else ",".join(map(str, chips.chip_gains))
        return replace(self, wiring=chips.wiring, chip_gains=gains)

    def wanted(self, dash: str = "--") -> list[Direction]:
        """The directions. `dash` starts the flags' names."""
        if sum(map(bool, (self.theta or self.phi, self.azimuth or self.elevation, self.directions))) > 1:
            raise InputError(
                f"Give directions in one way: {dash}theta and {dash}phi, {dash}azimuth and {dash}elevation, "
                f"or {dash}directions."
            )
        if self.directions:
            return read_directions(self.directions)
        grid = {"theta": self.theta or _DEFAULT_THETA, "phi": self.phi or _DEFAULT_PHI}
        if self.azimuth or self.elevation:
            grid = {"azimuth": self.azimuth or "0", "elevation": self.elevation or "0"}
        first, second = (parse_values(dash + name, text) for name, text in grid.items())
        return grid_directions(first, second, "azimuth" in grid)

    def form(self, prefix: str = "") -> dict[str, Any]:
        """The options of `write_codebook`. The receive side's have the prefix rx_."""
        dash, wiring = "--" + prefix.replace("_", "-"), self.wiring
        is_stepped = wiring is not None and re.search(r":[^,]*:|\.0", wiring)
        return {
            f"{prefix}reverse_phase": self.reverse_phase if prefix else bool(self.reverse_phase),
            f"{prefix}chip_gains": None
            if self.chip_gains is None
            else parse_values(f"{dash}chip-gains", self.chip_gains),
            f"{prefix}wiring": parse_values(f"{dash}wiring", wiring) if wiring and is_stepped else wiring,
        }


def both_targets(
    output: Path, rx_output: Path | None, array: PhasedArray, bits: int, tx: Side, rx: Side, **form: Any
) -> tuple[Targets, tuple[list[Direction], list[Direction]]]:
    """The two files, and each side's directions."""
    sent = tx.wanted()
    heard = rx.wanted("--rx-") if rx.has_directions else sent
    form |= tx.form() | rx.form("rx_")
    targets = Targets.checked(output, array, bits, (len(sent), len(heard)), rx_path=rx_output, **form)
    if chip_map := targets.tx.chip_map:
        notes.print(f"The {chip_map.chip.title} is half duplex, so the receive table needs chips of its own.")
    if tx.wiring and not rx.wiring:
        notes.print("--wiring is the transmit side's. The receive ports are in their own order, without --rx-wiring.")
    return targets, (sent, heard)
