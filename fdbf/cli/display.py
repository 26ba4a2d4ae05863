"""Designs and tables as text."""

import json
from collections.abc import Sequence
from typing import Any

import numpy as np
from rich import box
from rich.table import Table

from fdbf.arraytypes import Reals
from fdbf.cli.console import results
from fdbf.design import Design

# Positions closer than this, in wavelengths, share a row or a column.
_SAME_LINE = 0.02
_VALUES_PER_LINE = 12


def print_json(value: Any) -> None:
    """One line of strict JSON."""
    print(json.dumps(value, allow_nan=False))


def print_table(rows: Sequence[Sequence[str]]) -> None:
    """A table whose first row is its header."""
    table = Table(box=box.SIMPLE_HEAD, show_edge=False, padding=(0, 0, 0, 1))
    for title, *cells in zip(*rows, strict=True):
        table.add_column(title, justify="right", width=max(map(len, [*cells, *title.split()])))
    for row in rows[1:]:
        table.add_row(*row)
    results.print(table, soft_wrap=False, crop=False)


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


def print_design(design: Design) -> None:
    """A summary, and the codes laid out as the panel."""
    request = design.request
    array, limits = request.array, request.p_max_dbm
    limit = f"{limits[0]:.6g} dBm" if np.ptp(limits) == 0 else f"{limits.min():g} to {limits.max():g} dBm"
    quality = "proved optimal" if design.optimal else f"no safe design exceeds {design.bound_db:.3f} dB"
    arrangement, lines = panel_lines(array.tx_positions, [str(code) for code in design.codes])
    results.print(
        f"Request  {describe_direction(request.theta_deg, request.phi_deg)}, limit {limit}, "
        f"{request.bits} bits, {request.p_tx_dbm:g} dBm transmitted\n"
        f"Gain     {design.gain_db:.3f} dB ({quality})\n"
        f"Peak SI  {design.peak_si_dbm:.2f} dBm at port {array.rx_ports[design.si_dbm.argmax()]}\n"
        f"Verdict  {'safe' if design.safe else 'OVER THE LIMIT'}, with a margin of {design.margin_db:.2f} dB\n"
        f"Source   {design.source}\n\n"
        f"Codes in steps of {360 / request.phase_count:g} deg, {arrangement}:"
    )
    results.print("\n".join(f"  {line}" for line in lines))
