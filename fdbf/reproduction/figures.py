"""Draw the sweep at boresight and the maps over the cone."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import CenteredNorm, Normalize
from matplotlib.figure import Figure
from matplotlib.tri import Triangulation

from fdbf.plots import style
from fdbf.reproduction.points import CONE_DEG, MAP_BITS, SWEEP_BITS, Figures, Point
from fdbf.support.arraytypes import Reals

Results = dict[Point, Figures]

_LINES: dict[str, dict[str, Any]] = {
    "conjugate": {"label": "Conjugate", "color": style.GREY, "linestyle": ":"},
    "digital": {"label": "Fully digital", "color": style.PURPLE, "linestyle": "-.", "marker": "v", "markersize": 4},
    "sequential": {"label": "Sequential", "color": style.ORANGE, "marker": "^"},
    "paper": {"label": "Paper's method", "color": style.VERMILION, "marker": "s"},
    "solver": {"label": "fdbf solver", "color": style.BLUE, "marker": "o", "linewidth": 2.2},
    "student": {"label": "fdbf student", "color": "black", "marker": "x", "linestyle": "none", "markersize": 8},
}


def sweep_figure(results: Results) -> Figure:
    """Peak SI and gain against the limit at boresight, with one column for each resolution."""
    figure = style.new_figure(13, 7)
    axes = figure.subplots(2, len(SWEEP_BITS), sharex=True, sharey="row")
    limits = np.unique([point.p_max_dbm for point in results if point.figure == "sweep"])
    for bits, (si_axis, gain_axis) in zip(SWEEP_BITS, axes.T, strict=True):
        for method, line in _LINES.items():
            chosen = [
                figures
                for point, figures in sorted(results.items())
                if point[:3] in (("sweep", method, bits), ("sweep", method, 0))
            ]
            if chosen:
                si_axis.plot(limits, [figures.peak_si_dbm for figures in chosen], **line)
                gain_axis.plot(limits, [figures.gain_db for figures in chosen], **line)
        si_axis.set_title(f"{bits} bits")
        gain_axis.set(xlabel="Limit (dBm)", xticks=limits[:: 1 + limits.size // 8])
    top = axes[0, 0].get_ylim()[1]
    for si_axis in axes[0]:
        si_axis.fill_between(limits, limits, max(top, limits[-1]), color="0.88", label="Over the limit", zorder=0)
    axes[0, 0].set(ylabel="Peak SI (dBm)", ylim=(None, top))
    axes[1, 0].set_ylabel("Gain (dB)")
    for axis in axes.flat:
        axis.grid(alpha=0.3)
    handles = {
        label: handle for axis in axes[0] for handle, label in zip(*axis.get_legend_handles_labels(), strict=True)
    }
    figure.legend(list(handles.values()), list(handles), loc="outside upper center", ncols=len(handles), frameon=False)
    return figure


def maps_figure(results: Results) -> Figure:
    """SI, gain, and both differences from the sequential method, with one row for each method."""
    mapped = {point: figures for point, figures in sorted(results.items()) if point.figure == "map"}
    reference = [point for point in mapped if point.method == "sequential"]
    mesh = Triangulation(*style.cone_points(*np.array([(point.theta_deg, point.phi_deg) for point in reference]).T))

    def values(method: str) -> Reals:
        return np.array(
            [(figures.peak_si_dbm, figures.gain_db) for point, figures in mapped.items() if point.method == method]
        ).T

    methods = [method for method in ("paper", "solver", "student") if values(method).size]
    grids = np.array([[*values(method), *(values(method) - values("sequential"))] for method in methods])
    labels = (
        "Peak SI (dBm)",
        "Gain (dB)",
        "Peak SI less the sequential method's (dB)",
        "Gain less the sequential method's (dB)",
    )
    figure = style.new_figure(14, 1.3 + 3.3 * len(methods))
    axes = figure.subplots(len(methods), len(labels), sharex=True, sharey=True)
    for column, label in enumerate(labels):
        # Each column has one scale, so that the methods can be compared by colour.
        low, high, is_difference = np.nanmin(grids[:, column]), np.nanmax(grids[:, column]), column >= 2
        scale = CenteredNorm(0, max(-low, high, 1e-3)) if is_difference else Normalize(low, max(high, low + 1e-3))
        for method, axis, grid in zip(methods, axes[:, column], grids[:, column], strict=True):
            drawn = _draw_map(axis, mesh, grid, style.DIVERGING if is_difference else style.SEQUENTIAL, scale)
            title = _LINES[method]["label"]
            if column == 0:
                verdicts = [figures.safe for point, figures in mapped.items() if point.method == method]
                title += f": {sum(verdicts)} of {len(verdicts)} safe"
            style.frame_cone(axis, CONE_DEG, title)
            axis.label_outer()
        figure.colorbar(drawn, ax=axes[:, column], location="bottom", label=label, shrink=0.9, pad=0.02, aspect=16)
    figure.suptitle(f"{MAP_BITS} bits, limit {reference[0].p_max_dbm:g} dBm. Dots mark the directions designed for.")
    return figure


def _draw_map(axis: Axes, mesh: Triangulation, values: Reals, colours: str, scale: Normalize) -> Any:
    """Shade between the directions. Those with no design are crossed, and the triangles that touch them left blank."""
    missing = np.isnan(values)
    known = Triangulation(mesh.x, mesh.y, mesh.triangles, missing[mesh.triangles].any(axis=1))
    axis.plot(mesh.x[~missing], mesh.y[~missing], ".", color="black", markersize=1.5)
    axis.plot(mesh.x[missing], mesh.y[missing], "x", color=style.VERMILION)
    return axis.tripcolor(known, np.nan_to_num(values), shading="gouraud", cmap=colours, norm=scale)
