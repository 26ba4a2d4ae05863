"""One element's far field, from HFSS's .ffd or CST's .ffs."""

import re
from pathlib import Path
from typing import NamedTuple

import numpy as np

from fdbf.readers.text.files import read_lines
from fdbf.readers.text.formats import format_of
from fdbf.support.arraytypes import Complexes, Reals
from fdbf.support.input_errors import InputError, warn

_CST_SECTIONS = r"^$|version|datatype|frequenc|position|[xz]axis|power|samples|re\(e"
# Both tools give r·E in peak volts, so gain is |E|² over this many ohms times the incident power.
_OHMS = 60.0
_HFSS_WATTS = 1.0
_CST_WATTS = 0.5
# A pattern further than the first share from the array's frequency gets a warning, and past the second is refused.
_SAME_FREQUENCY = 1e-6
_NEAR_FREQUENCY = 0.1


class FarField(NamedTuple):
    """Fields on a grid of angles as a file gives them, scaled so that power is gain.

    Attributes:
        parts: (..., θ, φ, 2) for Eθ and Eφ, or (..., θ, φ, 1) for one polarisation that has been chosen already.
    """

    theta_deg: Reals
    phi_deg: Reals
    parts: Complexes


class _Line(NamedTuple):
    number: int
    text: str


def read_far_field(path: Path, frequency_ghz: float | None) -> FarField:
    """The field at the file's nearest frequency."""
    lines = [_Line(number, line.strip()) for number, line in enumerate(read_lines(path), 1) if line.strip(' \t,;"')]
    return (_read_cst if format_of(path) == "ffs" else _read_hfss)(path, lines, frequency_ghz)


def _read_hfss(path: Path, lines: list[_Line], frequency_ghz: float | None) -> FarField:
    """Two lines of start, stop and count; then blocks in which φ runs fastest."""
    axes = _numbers(path, lines[:2], 3, "the first angle, the last and their count")
    if len(axes) < 2 or np.any(axes[:, 2] < 1) or np.any(axes[:, 2] % 1):
        raise InputError(f"{path} must start with the first angle, the last and their count, for θ and then for φ.")
    marks = [at for at, line in enumerate(lines) if line.text[:9].lower() == "frequency"]
    counts_frequencies = len(lines) > 2 and lines[2].text.lower().startswith("frequencies")
    first = 3 if counts_frequencies else 2
    if marks:
        stated = [_Line(lines[at].number, lines[at].text[9:]) for at in marks]
        block = _nearest(path, _numbers(path, stated, 1, "a frequency in Hz")[:, 0] / 1e9, frequency_ghz)
        rows = lines[marks[block] + 1 : [*marks, len(lines)][block + 1]]
    else:
        rows = lines[first:]
    _check_count(path, len(rows), int(axes[0, 2]), int(axes[1, 2]))
    theta, phi = (np.linspace(start, stop, int(count)) for start, stop, count in axes)
    values = _numbers(path, rows, 4, "the real and imaginary parts of Eθ and Eφ").view(complex)
    return FarField(theta, phi, values.reshape(theta.size, phi.size, 2) / np.sqrt(_OHMS * _HFSS_WATTS))


def _read_cst(path: Path, lines: list[_Line], frequency_ghz: float | None) -> FarField:
    """Sections under // titles. Each row of a block names its own φ and θ."""
    sections: list[tuple[str, list[_Line]]] = [("", [])]
    for line in lines:
        if line.text.startswith("//"):
            sections.append((re.sub(r"[\s_-]", "", line.text).lower(), []))
        else:
            sections[-1][1].append(line)

    def titled(words: str) -> list[list[_Line]]:
        return [rows for title, rows in sections if words in title]

    for name, axis in (("zaxis", (0, 0, 1)), ("xaxis", (1, 0, 0))):
        if any(not np.allclose(_numbers(path, rows, 3, "an axis"), axis, atol=1e-6) for rows in titled(name)):
            raise InputError(f"{path} is in turned axes. Export the far field in the global x, y and z.")
    counts = [rows for title, rows in sections if re.search("(?<!frequency)samples", title)]
    blocks = titled("re(e")
    if unknown := [title for title, rows in sections if rows and not re.search(_CST_SECTIONS, title)]:
        warn(f"{path}: the section '{unknown[0][:60]}' was not understood, and passed over.")
    if not blocks or len(counts) != len(blocks):
        raise InputError(f"{path} is not a CST far-field source, or is cut short: it needs counts and rows of fields.")
    block = 0
    watts = _CST_WATTS
    if stated := titled("power"):
        powers = _numbers(path, [line for rows in stated for line in rows], 1, "a power or a frequency")
        if powers.size != 4 * len(blocks):
            raise InputError(f"{path} lists {powers.size // 4} frequencies, but has fields at {len(blocks)}.")
        block = _nearest(path, powers[3::4, 0] / 1e9, frequency_ghz)
        # Radiated, accepted and stimulated, with −1 for unknown. The last is the one that the ports are driven with.
        watts = next((power for power in powers[4 * block : 4 * block + 3, 0][::-1] if power > 0), watts)
    phi_count, theta_count = _numbers(path, counts[block][:1] or lines[:1], 2, "the counts of φ and θ")[0]
    _check_count(path, len(blocks[block]), int(theta_count), int(phi_count))
    rows = _numbers(path, blocks[block], 6, "φ, θ and the real and imaginary parts of Eθ and Eφ")
    (phi, columns), (theta, at) = (np.unique(rows[:, part], return_inverse=True) for part in (0, 1))
    pair_count = np.unique(at * phi.size + columns).size
    if len(rows) != theta.size * phi.size or len(rows) != pair_count:
        raise InputError(f"{path} does not hold each pair of its {theta.size} θ and {phi.size} φ once.")
    parts = np.empty((theta.size, phi.size, 2), complex)
    parts[at, columns] = rows[:, 2::2] + 1j * rows[:, 3::2]
    return FarField(theta, phi, parts / np.sqrt(_OHMS * watts))


def _check_count(path: Path, count: int, theta_count: int, phi_count: int) -> None:
    if count != theta_count * phi_count or not count:
        raise InputError(
            f"{path} promises {theta_count} θ × {phi_count} φ, but has {count} rows of fields. It may be cut short."
        )


def _numbers(path: Path, lines: list[_Line], width: int, meaning: str) -> Reals:
    """(lines, width), all finite."""
    rows = [line.text.replace(",", " ").split() for line in lines]
    if _are_numbers(rows, width):
        return np.array(rows, float).reshape(-1, width)
    number, text = next(line for line, row in zip(lines, rows, strict=True) if not _are_numbers([row], width))
    raise InputError(f"{path}, line {number}: this should be {meaning}, but is '{text[:60]}'.")


def _are_numbers(rows: list[list[str]], width: int) -> bool:
    try:
        return all(len(row) == width for row in rows) and bool(np.isfinite(np.array(rows, float)).all())
    except ValueError:
        return False


def _nearest(path: Path, available: Reals, frequency_ghz: float | None) -> int:
    listed = f"{available.min():.9g}" + (f" to {available.max():.9g}" if available.size > 1 else "") + " GHz"
    if frequency_ghz is None:
        if available.size > 1:
            raise InputError(f"{path} holds patterns at {listed}. Choose with frequency_ghz.")
        return 0
    block = int(np.abs(available - frequency_ghz).argmin())
    if (distance := abs(available[block] / frequency_ghz - 1)) > _NEAR_FREQUENCY:
        raise InputError(f"{path} holds patterns at {listed}, but the array is at {frequency_ghz:.9g} GHz.")
    if distance > _SAME_FREQUENCY:
        warn(f"The patterns have no point at {frequency_ghz:.9g} GHz, so {available[block]:.9g} GHz was taken.")
    return block
