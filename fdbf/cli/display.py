"""Designs and tables as text."""

import heapq
import json
from collections.abc import Sequence
from typing import Any

import numpy as np
from rich import box
from rich.table import Table

from fdbf.array import PhasedArray
from fdbf.cli.console import notes, results
from fdbf.codebook import BeamCheck
from fdbf.design import Design
from fdbf.request import Request
from fdbf.solver.back_off import quick_back_off
from fdbf.states import States
from fdbf.support.arraytypes import Integers, Reals
from fdbf.support.power_text import describe_power
from fdbf.verifier.verdicts import Pairs

# Positions closer than this, in wavelengths, share a row or a column.
_SAME_LINE = 0.02
_VALUES_PER_LINE = 12
# Back-off is suggested when it radiates this much more. Only so many designs are searched, however many there are.
_CLEARLY_MORE_DB = 0.3
_MOST_TRIED = 4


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


def describe_risk(array: PhasedArray) -> str:
    """What safe means for an array with random errors."""
    return (
        f"with errors of {array.phase_error_deg:g} deg and {array.gain_error_db:g} dB RMS, safe means a chance of at "
        f"most {array.risk:g} that a built unit is over the limit in a given beam; SI includes room for the errors"
    )


def describe_pair_risk(array: PhasedArray) -> str:
    """`describe_risk`, where pairs of beams have a limit too."""
    return f"{describe_risk(array)}; each pair of beams may take the same risk after the combiner"


def describe_worst_pair(tx: Sequence[BeamCheck], rx: Sequence[BeamCheck], pairs: Pairs) -> str:
    """The pair of beams with the least margin, in a sentence."""
    row, column = pairs.worst
    sent, heard = (
        f"beam {check.beam}" + (f" ({describe_direction(*check.direction)})" if check.direction else "")
        for check in (tx[column], rx[row])
    )
    return (
        f"transmit {sent} and receive {heard} leave {pairs.si_dbm.max():.2f} dBm after the combiner, "
        f"{abs(pairs.margin_db):.3f} dB {'under' if pairs.safe else 'over'} the limit of {pairs.p_max_dbm:g} dBm."
    )


def describe_states(states: States) -> str:
    """The size of a table, in a few words."""
    if states.is_uniform:
        return f"{states.bits} bits"
    return f"{states.gain_count} x {states.phase_count} gain and phase codes"


def _describe_limit(request: Request) -> str:
    limits = request.p_max_dbm
    return f"{limits[0]:.6g} dBm" if np.ptp(limits) == 0 else f"{limits.min():g} to {limits.max():g} dBm"


def print_design(design: Design, ceiling_dbm: float | None = None) -> None:
    """A summary, and the codes laid out as the panel. `ceiling_dbm` is the power that it may have backed off from."""
    request, array, states = design.request, design.request.array, design.request.states
    power = f"{describe_power(request.p_tx_dbm)} dBm transmitted"
    if states.gain_count > 1:
        power += ", before the gain codes attenuate it"
    quality = f"no safe design exceeds {design.bound_db:.3f} dB" if np.isfinite(design.bound_db) else "with no bound"
    quality = "proved optimal" if design.optimal else quality
    if ceiling_dbm is not None and request.p_tx_dbm < ceiling_dbm:
        power += f"\n         BACKED OFF from {describe_power(ceiling_dbm)} dBm: the codes do not lower the power"
        quality += " at this power" if not design.optimal else ""
    results.print(
        f"Request  {describe_direction(request.theta_deg, request.phi_deg)}, limit {_describe_limit(request)}, "
        f"{describe_states(states)}\n"
        f"Power    {power}\n"
        f"Gain     {design.gain_db:.3f} dB ({quality})\n"
        f"EIRP     {design.eirp_dbm:.2f} dBm\n"
        f"Peak SI  {design.peak_si_dbm:.2f} dBm at port {array.rx_ports[design.si_dbm.argmax()]}\n"
        f"Verdict  {'safe' if design.safe else 'OVER THE LIMIT'}, with a margin of {design.margin_db:.2f} dB"
    )
    if array.has_random_errors:
        results.print(f"Risk     {describe_risk(array)}")
    results.print(f"Source   {design.source}")
    print_codes(design)


def print_codes(design: Design) -> None:
    """A beam's codes, laid out as its panel."""
    request, array, states = design.request, design.request.array, design.request.states
    meaning = f"in steps of {360 / request.phase_count:g} deg" if states.has_ideal_phases else "of the table's states"
    _print_codes(f"{'Phase codes' if states.gain_count > 1 else 'Codes'} {meaning}", array, design.codes)
    if states.gain_count > 1:
        _print_codes("Gain codes", array, design.gain_codes)


def _print_codes(title: str, array: PhasedArray, codes: Integers) -> None:
    arrangement, lines = panel_lines(array.tx_positions, [str(code) for code in codes])
    results.print("\n".join([f"\n{title}, {arrangement}:", *(f"  {line}" for line in lines)]))


def suggest_back_off(designs: Sequence[Design]) -> None:
    """Say on stderr if a lower power would clearly radiate more, in one of the designs that give up most gain.

    The designs share one array and table.
    """
    if not designs:
        return
    strongest = np.abs(designs[0].request.states.tables).max(axis=1)

    def shortfall_db(design: Design) -> float:
        """No power can add more than this: the gain of every element in phase and at its strongest, less its own."""
        amplitudes = np.abs(design.request.steering) * strongest
        return float(10 * np.log10(amplitudes.sum() ** 2 / amplitudes.size + 1e-100) - design.gain_db)

    for design in heapq.nlargest(_MOST_TRIED, designs, key=shortfall_db):
        if shortfall_db(design) < _CLEARLY_MORE_DB:
            return
        request, better = design.request, quick_back_off(design)
        more_db = better.eirp_dbm - design.eirp_dbm
        if more_db >= _CLEARLY_MORE_DB and better.request.p_tx_dbm < request.p_tx_dbm:
            notes.print(
                f"Less power would radiate more. At {describe_direction(request.theta_deg, request.phi_deg)} and a "
                f"limit of {_describe_limit(request)}, other codes at {describe_power(better.request.p_tx_dbm, 2)} dBm "
                f"give {more_db:.1f} dB more EIRP. Add --back-off to choose the power."
            )
            return
