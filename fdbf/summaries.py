"""How a summary is laid out, for the commands and for notebooks: titled lines, and values arranged as the panel."""

from collections.abc import Iterable, Sequence
from html import escape
from typing import Any

import numpy as np

from fdbf.moved import moved_names
from fdbf.support.arraytypes import Reals

__getattr__ = moved_names(__name__)

Line = tuple[str, str]
Panel = tuple[str, list[str]]

# Positions closer than this, in wavelengths, share a row or a column.
_SAME_LINE = 0.02
_VALUES_PER_LINE = 12


def panel_lines(positions: Reals, labels: Sequence[str]) -> tuple[str, list[str]]:
    """How the labels are arranged, and the lines that show them: as the panel, if the elements lie on a grid."""
    width = max(map(len, labels))
    columns, rows = (_line_numbers(positions[:, axis]) for axis in range(2))
    cells = dict(zip(zip(rows.tolist(), columns.tolist(), strict=True), labels, strict=True))
    if len(cells) < len(labels) or (rows.max() + 1) * (columns.max() + 1) > 4 * len(labels):
        starts = range(0, len(labels), _VALUES_PER_LINE)
        return "in port order", [" ".join(v.rjust(width) for v in labels[s : s + _VALUES_PER_LINE]) for s in starts]
    return "as the panel, +x right and +y up", [
        " ".join(cells.get((row, column), ".").rjust(width) for column in range(columns.max() + 1))
        for row in range(rows.max(), -1, -1)
    ]


def _line_numbers(coordinates: Reals) -> Any:
    ordered = np.sort(coordinates)
    starts = ordered[np.diff(ordered, prepend=-np.inf) > _SAME_LINE]
    return np.searchsorted(starts, coordinates, side="right") - 1


def describe_direction(theta_deg: float, phi_deg: float) -> str:
    """A direction in ASCII, which every console can show."""
    return f"theta {theta_deg:.6g}, phi {phi_deg:.6g} deg"


def as_html(lines: Iterable[Line], panels: Iterable[Panel]) -> str:
    """A summary as a notebook shows it."""
    left = 'style="text-align: left"'
    rows = "".join(f"<tr><th {left}>{escape(title)}</th><td {left}>{escape(text)}</td></tr>" for title, text in lines)
    shown = ((escape(title), escape("\n".join(panel))) for title, panel in panels)
    return f"<table>{rows}</table>" + "".join(f"<p>{title}:</p><pre>{panel}</pre>" for title, panel in shown)
