"""What one design does: its beam, its self-interference and its codes."""

from collections.abc import Sequence

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import PolyCollection
from matplotlib.colors import Normalize
from matplotlib.figure import Figure

from fdbf.design import Design
from fdbf.errors import InputError, NoSafeDesign
from fdbf.plots.style import BLUE, GREY, ORANGE, SEQUENTIAL, VERMILION, add_colour_bar, new_figure
from fdbf.request import Request
from fdbf.support.arraytypes import Complexes, Reals
from fdbf.support.power_text import describe_power

_PATTERN_RANGE_DB = 45
_LEGEND_ROOM_DB = 7
_SI_RANGE_DB = 15
# An element that is switched off is drawn here.
_LEAST_GAIN_DB = -60
# Panels with more cells across than this are too dense for numbers.
_MOST_LABELLED = 12


def design_figure(design: Design) -> Figure:
    """The pattern, the SI and the codes side by side, and each element's gain where it has gain control."""
    request = design.request
    plots = [plot_pattern, plot_si, plot_codes] + [plot_gains] * _has_gain_codes(design)
    figure = new_figure(1.1 + 4.3 * len(plots), 4.4)
    axes = figure.subplots(1, len(plots), width_ratios=[1.25] + [1] * (len(plots) - 1))
    for plot, axis in zip(plots, axes, strict=True):
        plot(design, axis)
    figure.suptitle(
        f"θ = {request.theta_deg:g}°, φ = {request.phi_deg:g}°, {describe_power(request.p_tx_dbm)} dBm transmitted: "
        f"gain {design.gain_db:.2f} dB, EIRP {design.eirp_dbm:.2f} dBm, peak SI {design.peak_si_dbm:.2f} dBm, "
        f"{'safe' if design.safe else 'OVER THE LIMIT'}"
    )
    return figure


def plot_pattern(design: Design, axis: Axes) -> Axes:
    """Gain in the plane through boresight and the beam, against the conjugate beam's."""
    request, angles = design.request, np.linspace(-90, 90, 721)
    steering = np.array([_steering_or_nan(request, angle) for angle in angles.tolist()])

    def gains_db(x: Complexes) -> Reals:
        # As in `Design.gain_db`, what a state attenuates is lost gain. Free weights count from the power they use.
        power = x.size if design.codes.size else np.vdot(x, x).real
        return 10 * np.log10(np.abs(steering.conj() @ x) ** 2 / power + 1e-12)

    conjugate_db = gains_db(np.exp(1j * np.angle(request.steering)))
    axis.plot(angles, conjugate_db, "--", color=ORANGE, label="Conjugate beam")
    design_db = gains_db(design.excitation)
    axis.plot(angles, design_db, color=BLUE, label="This design")
    axis.axvline(request.theta_deg, color=GREY, linewidth=0.8)
    weaker, stronger = sorted([np.nanmax(conjugate_db), np.nanmax(design_db)])
    shown = weaker + _LEGEND_ROOM_DB - _PATTERN_RANGE_DB, stronger + _LEGEND_ROOM_DB
    axis.set(xlim=(-90, 90), ylim=shown, xticks=range(-90, 91, 30), title="Beam pattern")
    axis.set(xlabel=f"θ in the plane φ = {request.phi_deg:g}° (degrees)", ylabel="Gain (dB)")
    axis.grid(alpha=0.3)
    axis.legend(loc="upper center", ncols=2, framealpha=1)
    return axis


def plot_si(design: Design, axis: Axes) -> Axes:
    """SI on each receive antenna, as the panel. The limit is marked on the scale, and antennas over it are ringed."""
    limits, array = design.request.p_max_dbm, design.request.array
    shared = np.ptp(limits) == 0
    limit = float(limits[0]) if shared else 0.0
    values = design.si_dbm if shared else design.si_dbm - limits
    scale = Normalize(min(limit, values.max()) - _SI_RANGE_DB, max(limit, values.max()) + 1.5)
    cells = _draw_panel(axis, array.rx_positions, values, [f"{value:.1f}" for value in values], SEQUENTIAL, scale)
    over = design.si_dbm > limits
    cells.set(edgecolor=[VERMILION if is_over else "white" for is_over in over], linewidth=np.where(over, 3, 0.5))
    bar = add_colour_bar(axis, cells, "SI (dBm)" if shared else "SI less each antenna's limit (dB)")
    bar.ax.axhline(limit, color="black", linewidth=2.5)
    ticks = [tick for tick in bar.get_ticks() if scale.vmin <= tick <= scale.vmax and abs(tick - limit) > 1]
    bar.set_ticks([*ticks, limit], labels=[*(f"{tick:g}" for tick in ticks), f"{limit:.4g} limit"])
    axis.set_title("Receive antennas" + (f": {over.sum()} over the limit" if over.any() else ""))
    return axis


def plot_codes(design: Design, axis: Axes) -> Axes:
    """The phase of each transmit element, as the panel, with its code written on it, over any gain code."""
    labels = [str(code) for code in design.codes] or [f"{phase:.0f}°" for phase in design.phases_deg]
    title = f"Transmit codes, {design.request.bits} bits" if design.codes.size else "Transmit phases"
    if _has_gain_codes(design):
        labels = [f"{code}\n{gain_code}" for code, gain_code in zip(design.codes, design.gain_codes, strict=True)]
        title = "Phase code over gain code"
    positions = design.request.array.tx_positions
    cells = _draw_panel(axis, positions, design.phases_deg, labels, "twilight", Normalize(0, 360))
    add_colour_bar(axis, cells, "Phase (degrees)").set_ticks(range(0, 361, 90))
    axis.set_title(title)
    return axis


def plot_gains(design: Design, axis: Axes) -> Axes:
    """The gain of each transmit element's state in dB, as the panel."""
    gains_db = 20 * np.log10(np.maximum(np.abs(design.excitation), 10 ** (_LEAST_GAIN_DB / 20)))
    labels = [f"{round(gain_db, 1) + 0:.1f}" for gain_db in gains_db]
    scale = Normalize(min(gains_db.min(), -1), max(gains_db.max(), 0))
    cells = _draw_panel(axis, design.request.array.tx_positions, gains_db, labels, SEQUENTIAL, scale)
    add_colour_bar(axis, cells, "Gain (dB)")
    axis.set_title("Transmit gains")
    return axis


def curve_figure(answers: Sequence[Design | NoSafeDesign]) -> Figure:
    """`plot_curve` in a figure of its own."""
    figure = new_figure(6.5, 4.4)
    plot_curve(answers, figure.subplots())
    return figure


def plot_curve(answers: Sequence[Design | NoSafeDesign], axis: Axes) -> Axes:
    """Gain and bound against the limit, from `fdbf.gain_curve`. Limits with no safe design are marked.

    If the designs were backed off to different powers, it draws their EIRP and their power instead.
    """
    designs = [answer if isinstance(answer, Design) else answer.closest for answer in answers]
    designs.sort(key=lambda design: design.request.p_max_dbm[0])
    limits, safe = np.array([d.request.p_max_dbm[0] for d in designs]), np.array([d.safe for d in designs])
    request, powers = designs[0].request, [design.request.p_tx_dbm for design in designs]
    title = f"θ = {request.theta_deg:g}°, φ = {request.phi_deg:g}°, {request.bits} bits"
    if request.states.gain_count > 1:
        title += f", {request.states.gain_count} gains"

    def draw(values: list[float], style: str, colour: str, label: str) -> None:
        axis.plot(limits, np.where(safe, values, np.nan), style, color=colour, label=label)

    if np.ptp(powers):
        draw([design.eirp_dbm for design in designs], "o-", BLUE, "EIRP")
        draw(powers, "s--", ORANGE, "Transmit power")
        axis.set(ylabel="Power (dBm)", title=f"{title}, backed off")
    else:
        draw([design.bound_db for design in designs], "--", GREY, "Bound")
        draw([design.gain_db for design in designs], "o-", BLUE, "Safe design")
        axis.set(ylabel="Gain (dB)", title=f"{title}, {describe_power(request.p_tx_dbm)} dBm")
        to_and_from_eirp = (lambda gain: np.add(gain, powers[0]), lambda eirp: np.subtract(eirp, powers[0]))
        axis.secondary_yaxis("right", to_and_from_eirp).set_ylabel("EIRP (dBm)")
    if not safe.all():
        axis.vlines(limits[~safe], 0, 1, VERMILION, "dotted", label="None found", transform=axis.get_xaxis_transform())
    axis.set_xlabel("Limit (dBm)")
    axis.grid(alpha=0.3)
    axis.legend(loc="lower right")
    return axis


def _has_gain_codes(design: Design) -> bool:
    return design.gain_codes.size > 0 and design.request.states.gain_count > 1


def _steering_or_nan(request: Request, theta_deg: float) -> Complexes:
    try:
        return request.array.steering(theta_deg, request.phi_deg)
    except InputError:
        # The element patterns do not reach this far.
        return np.full(request.array.tx_count, np.nan + 0j)


def _draw_panel(
    axis: Axes, positions: Reals | None, values: Reals, labels: list[str], colours: str, scale: Normalize
) -> PolyCollection:
    """A square for each element, at its place if the places are known and differ in x and y, and else in order."""
    if positions is not None and len(np.unique(positions[:, :2].round(6), axis=0)) == len(positions):
        points = positions[:, :2]
        axis.set(xlabel="x (wavelengths)", ylabel="y (wavelengths)")
    else:
        row, column = np.divmod(np.arange(values.size), int(np.ceil(np.sqrt(values.size))))
        points = np.stack([column, -row], axis=1).astype(float)
        axis.set(xticks=[], yticks=[], xlabel="In port order, from the top left")
    distances = np.abs(points[:, None] - points).max(axis=2)
    side = distances[distances > 0].min() if len(points) > 1 else 0.5
    corners = 0.47 * side * np.array([(-1, -1), (1, -1), (1, 1), (-1, 1)])
    cells = PolyCollection(list(points[:, None] + corners), array=values, cmap=colours, norm=scale)
    axis.add_collection(cells)
    low, high = points.min(axis=0) - 0.55 * side, points.max(axis=0) + 0.55 * side
    axis.set(xlim=(low[0], high[0]), ylim=(low[1], high[1]), aspect="equal")
    across = (high - low).max() / side
    if across <= _MOST_LABELLED + 1:
        lightness = np.asarray(cells.to_rgba(values))[:, :3] @ [0.3, 0.59, 0.11]
        for (x, y), label, light in zip(points, labels, lightness, strict=True):
            colour = "black" if light > 0.5 else "white"
            axis.text(x, y, label, ha="center", va="center", fontsize=min(9, 52 / across), color=colour)
    return cells
