"""Touchstone 1 and 2, through scikit-rf.

scikit-rf is given a checked and tidied copy of the points that are wanted, and never the path, which `skrf.Network`
would try to unpickle. It is told that the values are S-parameters, because it scales version-1 admittances the wrong
way.
"""

import io
import re
from bisect import bisect
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

import numpy as np

from fdbf.readers.network import touchstone_comments as comments
from fdbf.readers.network.reference import scattering
from fdbf.readers.network.touchstone_index import Index, as_number, data_words, not_a_number
from fdbf.readers.text.files import check_size, read_blocks, read_line_ranges
from fdbf.support.arraytypes import Complexes, Integers, Reals
from fdbf.support.input_errors import InputError, warn

_HERTZ = {"ghz": 1e9, "hz": 1.0, "khz": 1e3, "mhz": 1e6}
_CHOICES = {"unit": tuple(_HERTZ), "parameter": ("s", "y", "z", "g", "h"), "form": ("ma", "db", "ri")}
_OTHER_UNITS = dict.fromkeys(("sec", "ms", "us", "µs", "ns", "ps"), "time") | {"dbm": "power", "deg": "phase"}
_START = re.compile(r"\[version\]\s*\d|#\s*(?:[kmg]?hz|s)\s+[syz]\s+(?:ri|ma|db)\b.*\n\s*[-+\d.,e\s]+$", re.IGNORECASE)
_KEYWORDS = (
    *("version", "reference", "matrix format", "two port data order", "network data", "noise data", "end"),
    *(
        "number of ports",
        "number of frequencies",
        "number of noise frequencies",
        "begin information",
        "end information",
    ),
)
# This many numbers parse in a moment, so a file with no more is read whole, and a larger one in such parts.
_BATCH_VALUES = 250_000


class Network(NamedTuple):
    """S, (F, ports, ports), with each port matched to its own reference impedance. Unnamed ports have "".

    The fields are those that follow the path in `Contents`.
    """

    matrices: Complexes
    frequencies_ghz: Reals
    port_names: list[str]
    reference_ohms: Complexes | None = None
    sweep_ghz: Reals | None = None
    wave_definition: str = "traveling"


def starts_as_touchstone(path: Path) -> bool:
    """Whether a text file of another name opens with a version, or with an option line and then plain numbers."""
    _, text = next(read_blocks(path), (1, ""))
    lines = [content for line in text.split("\n") if (content := line.partition("!")[0].strip())]
    return bool(_START.match("\n".join(lines[:2])))


def read_touchstone(
    path: Path,
    *,
    needed: Callable[[Reals], Integers] | None = None,
    convert_at_ohms: float | None = None,
    default_unit: str | None = None,
    needs_phase: bool = True,
) -> Network:
    """Read S-, Y- or Z-parameters as S-parameters.

    Args:
        path: the file.
        needed: picks, from all the frequencies in GHz, the points of a long sweep that are parsed.
        convert_at_ohms: the reference for S made from Y or Z. The default is the file's own.
        default_unit: the frequencies' unit if the option line names none. The default is GHz.
        needs_phase: whether to refuse a file in which every angle is 0, as that of a chip's reference state is.
    """
    index = Index.of(path)
    port_count = index.port_count
    names = comments.port_names(index.port_names, port_count)
    comments.refuse_other_data(path, index.comments, names)
    options, resistances = parse_option_line(path, index.options, default_unit)
    if "mixed mode order" in index.keywords:
        raise InputError(comments.MIXED_MODE.format(path=path))
    if "sparse matrix mapping" in index.keywords:
        raise InputError(f"{path} has a [Sparse Matrix Mapping], which is not read. Export with [Matrix Format] Full.")
    index.check()
    if unknown := [f"[{keyword}]" for keyword in index.keywords if keyword not in _KEYWORDS]:
        warn(
            f"{path}: {', '.join(unknown)} was passed over, since it is no keyword of Touchstone 2. Check its spelling."
        )
    if index.keywords.get("two port data order", ["12_21"]) not in (["12_21"], ["21_12"]):
        raise InputError(f"{path}: [Two-Port Data Order] must be 12_21 or 21_12.")

    sweep = np.array(index.frequencies) * _HERTZ[options["unit"]] / 1e9
    is_long = sweep.size * index.value_count > _BATCH_VALUES
    points = needed(sweep) if needed and is_long else np.arange(sweep.size)
    check_size(path, 16 * points.size * port_count**2)
    values = _values(index, points, options["form"])
    # Values above 1 are no array's S-parameters, and get a warning of their own.
    is_plain_ratio = values.any() and np.all((values.imag == 0) & (values.real >= 0) & (values.real <= 1))
    if needs_phase and options["form"] != "ri" and is_plain_ratio:
        raise InputError(f"{path} has no phase: every angle is 0. Export the complex parameters, not magnitudes.")
    ohms = _stated_ohms(index, resistances)
    if options["parameter"] != "s":
        values, ohms = _scattering(index, values, options["parameter"], ohms, convert_at_ohms)
    has_impedances = options["parameter"] == "s" and index.impedance_lines
    references = _commented_ohms(index, points) if has_impedances else np.tile(ohms.astype(complex), (points.size, 1))
    whole_sweep = sweep if points.size < sweep.size else None
    return Network(values, sweep[points], names, references, whole_sweep, comments.wave_definition(index.comments))


def parse_option_line(path: Path, words: list[str] | None, unit: str | None) -> tuple[dict[str, str], list[float]]:
    """The choices in an option line's lower-case words, which may come in any order, and its resistances."""
    if words is None:
        raise InputError(f"{path} has no option line such as '# GHz S RI R 50', so its number format is unknown.")
    # An analyser writes the unit of a time sweep, s, where that of frequency belongs.
    if "s" in words and sum(word in _CHOICES["parameter"] for word in words) > 1 and not _HERTZ.keys() & words:
        raise InputError(comments.NOT_FREQUENCY.format(path=path, kind="time"))
    options = {kind: choices[0] for kind, choices in _CHOICES.items()} | {"unit": unit or "ghz"}
    resistances = []
    for word in words:
        if kind := next((kind for kind, choices in _CHOICES.items() if word in choices), None):
            options[kind] = word
        elif (resistance := as_number(word.removeprefix("r"))) is not None:
            resistances.append(resistance)
        elif word in _OTHER_UNITS and not _HERTZ.keys() & words:
            raise InputError(comments.NOT_FREQUENCY.format(path=path, kind=_OTHER_UNITS[word]))
        elif word != "r":
            raise InputError(
                f"{path}: '{word}' has no meaning in the option line. It should read like '# GHz S RI R 50'."
            )
    if options["parameter"] in "gh":
        raise InputError(f"{path} holds hybrid {options['parameter'].upper()}-parameters. Export S, Y or Z.")
    return options, resistances or [50.0]


def _values(index: Index, points: Integers, form: str) -> Complexes:
    from skrf.io import Touchstone

    by_column = index.layout == "full" and index.keywords.get("two port data order") != ["12_21"]
    header = [
        "[Version] 2.0",
        f"# hz s {form} r 50",
        f"[Number of Ports] {index.port_count}",
        f"[Two-Port Data Order] {'21_12' if by_column else '12_21'}",
        f"[Matrix Format] {index.layout}",
    ]
    bounds = [*index.point_lines, index.end_line]
    step = max(_BATCH_VALUES // index.value_count, 1)
    texts = read_line_ranges(index.path, [(bounds[point], bounds[point + 1]) for point in points])
    values = np.empty((points.size, index.port_count, index.port_count), complex)
    for first in range(0, points.size, step):
        batch = {bounds[point]: next(texts) for point in points[first : first + step]}
        # One line for each frequency, however the file wrapped it.
        rows = [" ".join(word for line in lines for word in data_words(line)) for lines in batch.values()]
        text = io.StringIO("\n".join(header + rows))
        text.name = "tidied.ts"
        try:
            with np.errstate(all="ignore"):
                values[first : first + step] = Touchstone(text).get_sparameter_arrays()[1]
        except ValueError as error:
            faults = (not_a_number(index.path, line, "\n".join(lines)) for line, lines in batch.items())
            raise InputError(next(filter(None, faults), f"{index.path} is damaged ({error}).")) from error
    return values


def _stated_ohms(index: Index, resistances: list[float]) -> Reals:
    """(ports,), from [Reference] or else the option line. NaN if they make no sense."""
    stated = np.array([as_number(word) for word in index.keywords.get("reference", [])] or resistances, float)
    is_sound = stated.size in (1, index.port_count) and np.all((stated > 0) & np.isfinite(stated))
    return np.broadcast_to(stated if is_sound else np.nan, index.port_count)


def _commented_ohms(index: Index, points: Integers) -> Complexes:
    """(points, ports). HFSS follows each point with its impedances. Ones that precede the data hold until the next."""
    starts = index.point_lines
    marks = index.impedance_lines
    ends = [*starts[1:], np.iinfo(int).max]
    ranges: dict[int, tuple[int, int]] = {}
    for row, point in enumerate(points):
        mark = bisect(marks, starts[point])
        if marks[0] < starts[0]:
            ranges[row] = marks[mark - 1], starts[bisect(starts, marks[mark - 1])]
        elif mark < len(marks) and marks[mark] < ends[point]:
            ranges[row] = marks[mark], ends[point]
    ohms = np.full((points.size, index.port_count), np.nan, complex)
    for row, lines in zip(ranges, read_line_ranges(index.path, list(ranges.values())), strict=True):
        ohms[row] = comments.port_impedances(lines, index.port_count)
    return ohms


def _scattering(
    index: Index, values: Complexes, parameter: str, stated: Reals, convert_at_ohms: float | None
) -> tuple[Complexes, Reals]:
    """S and its reference. Version 1 stores Y and Z divided by the stated one, and version 2 in siemens and ohms."""
    if np.isnan(stated).any():
        raise InputError(f"{index.path} must give one positive reference resistance, or one for each port.")
    ohms = stated if convert_at_ohms is None else np.full(stated.size, convert_at_ohms)
    in_ohms = (index.keywords.get("version") or ["1"])[0].startswith("2")
    return scattering(index.path, values, parameter, ohms if in_ohms else ohms / stated), ohms
