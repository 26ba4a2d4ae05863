"""Designs and arrays in words, for the commands and for notebooks."""

from collections.abc import Iterable, Iterator, Sequence
from html import escape
from typing import Any

import numpy as np

from fdbf.array import PhasedArray
from fdbf.design import Design
from fdbf.readers.ports.matching import describe_ports
from fdbf.request import Request
from fdbf.states import States
from fdbf.support.arraytypes import Reals
from fdbf.support.power_text import describe_power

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


def describe_risk(array: PhasedArray) -> str:
    """What safe means for an array with random errors."""
    return (
        f"with errors of {array.phase_error_deg:g} deg and {array.gain_error_db:g} dB RMS, safe means a chance of at "
        f"most {array.risk:g} that a built unit is over the limit in a given beam; SI includes room for the errors"
    )


def describe_states(states: States) -> str:
    """The size of a table, in a few words."""
    if states.is_uniform:
        return f"{states.bits} bits"
    return f"{states.gain_count} x {states.phase_count} gain and phase codes"


def describe_limit(request: Request) -> str:
    """The limit, or the range of the antennas' limits."""
    limits = request.p_max_dbm
    return f"{limits[0]:.6g} dBm" if np.ptp(limits) == 0 else f"{limits.min():g} to {limits.max():g} dBm"


def design_lines(design: Design, ceiling_dbm: float | None = None) -> Iterator[Line]:
    """What was asked and what the verifier found. `ceiling_dbm` is the power that it may have backed off from."""
    request, array, states = design.request, design.request.array, design.request.states
    direction = describe_direction(request.theta_deg, request.phi_deg)
    resolution = describe_states(states) if design.codes.size else "free weights"
    yield "Request", f"{direction}, limit {describe_limit(request)}, {resolution}"
    attenuated = ", before the gain codes attenuate it" if states.gain_count > 1 and design.codes.size else ""
    yield "Power", f"{describe_power(request.p_tx_dbm)} dBm transmitted{attenuated}"
    quality = f"no safe design exceeds {design.bound_db:.3f} dB" if np.isfinite(design.bound_db) else "with no bound"
    if ceiling_dbm is not None and request.p_tx_dbm < ceiling_dbm:
        yield "", f"BACKED OFF from {describe_power(ceiling_dbm)} dBm: the codes do not lower the power"
        quality += " at this power"
    yield "Gain", f"{design.gain_db:.3f} dB ({'proved optimal' if design.optimal else quality})"
    yield "EIRP", f"{design.eirp_dbm:.2f} dBm"
    yield "Peak SI", f"{design.peak_si_dbm:.2f} dBm at port {array.rx_ports[design.si_dbm.argmax()]}"
    yield "Verdict", f"{'safe' if design.safe else 'OVER THE LIMIT'}, with a margin of {design.margin_db:.2f} dB"
    if array.has_random_errors:
        yield "Risk", describe_risk(array)
    yield "Source", design.source


def code_panels(design: Design) -> Iterator[Panel]:
    """A beam's codes, or else its phases, laid out as its panel."""
    request, states = design.request, design.request.states
    meaning = f"in steps of {360 / request.phase_count:g} deg" if states.has_ideal_phases else "of the table's states"
    panels: dict[str, Any] = {f"Codes {meaning}": design.codes}
    if not design.codes.size:
        panels = {"Phases in degrees": design.phases_deg.round().astype(int) % 360}
    elif states.gain_count > 1:
        panels = {f"Phase codes {meaning}": design.codes, "Gain codes": design.gain_codes}
    for title, values in panels.items():
        arrangement, lines = panel_lines(request.array.tx_positions, [str(value) for value in values])
        yield f"{title}, {arrangement}", lines


def port_lines(array: PhasedArray) -> Iterator[Line]:
    """The frequencies and the ports."""
    if array.frequencies_ghz is not None:
        yield "Frequency", ", ".join(f"{frequency:.9g}" for frequency in array.frequencies_ghz) + " GHz"
    if len(array.matrices) > 1:
        yield "Matrices", f"the limit is held on all {len(array.matrices)}"
    yield "Transmit", f"{array.tx_count} ports: {describe_ports(array.tx_ports)}"
    yield "Receive", f"{array.rx_count} ports: {describe_ports(array.rx_ports)}"


def port_map(array: PhasedArray) -> Panel:
    """Where each port is."""
    positions, labels = array.tx_positions, [f"T{port}" for port in array.tx_ports]
    if array.rx_positions is not None:
        positions, labels = np.vstack([positions, array.rx_positions]), labels + [f"R{p}" for p in array.rx_ports]
    return panel_lines(positions, labels)


def hardware_lines(array: PhasedArray) -> Iterator[Line]:
    """The aperture, the coupling, and what is known of the transmit elements."""
    yield "Aperture", "the transmit side spans {:.2f} x {:.2f} wavelengths".format(*np.ptp(array.tx_positions, axis=0))
    strengths = np.abs(array.matrices).max(axis=0)
    n, m = np.unravel_index(strengths.argmax(), strengths.shape)
    between = f"from port {array.tx_ports[m]} to port {array.rx_ports[n]}"
    yield "Coupling", f"the strongest is {20 * np.log10(max(strengths[n, m], 1e-50)):.1f} dB, {between}"
    if array.coupling_error.any():
        yield "Error", f"SI is the worst case for an error of up to {array.coupling_error.max():.3g} in a row's norm"
    if not np.all((array.calibration == 1) | (array.calibration == 0)):
        gains_db = 20 * np.log10(np.abs(array.calibration[array.calibration != 0]))
        yield "Calibration", f"gains from {gains_db.min():.2f} to {gains_db.max():.2f} dB"
    if not array.calibration.all():
        yield "Dead", f"ports {describe_ports(array.tx_ports[array.calibration == 0])}"
    if array.patterns:
        yield "Patterns", "{} values of theta by {} of phi".format(*array.patterns.field.shape[1:])
        if array.patterns.reading:
            yield "", array.patterns.reading


def design_html(design: Design) -> str:
    """What a notebook shows of a design."""
    return _html(design_lines(design), code_panels(design))


def array_html(array: PhasedArray) -> str:
    """What a notebook shows of an array."""
    lines = [*port_lines(array), *hardware_lines(array)]
    lines.append(("States", describe_states(array.states) if array.states else "ideal phases"))
    if array.has_random_errors:
        lines.append(("Risk", describe_risk(array)))
    arrangement, ports = port_map(array)
    return _html(lines, [(f"Ports, {arrangement}", ports)])


def _html(lines: Iterable[Line], panels: Iterable[Panel]) -> str:
    left = 'style="text-align: left"'
    rows = "".join(f"<tr><th {left}>{escape(title)}</th><td {left}>{escape(text)}</td></tr>" for title, text in lines)
    shown = ((escape(title), escape("\n".join(panel))) for title, panel in panels)
    return f"<table>{rows}</table>" + "".join(f"<p>{title}:</p><pre>{panel}</pre>" for title, panel in shown)
