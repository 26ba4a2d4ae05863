"""A unit against what was believed of it."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import Normalize
from matplotlib.figure import Figure

from fdbf.array import PhasedArray
from fdbf.plots.style import SEQUENTIAL, new_figure
from fdbf.support.arraytypes import Reals

_RANGE_DB, _UNDER_LIMIT_DB = 45, 12


def unit_figure(
    believed: PhasedArray,
    measured: PhasedArray,
    before_dbm: Reals | None = None,
    after_dbm: Reals | None = None,
    p_combined_max_dbm: float | None = None,
) -> Figure:
    """Believed and measured H, and the levels before and after tuning: of the pairs, or with no limit the antennas."""
    figure = new_figure(13, 4.2 if after_dbm is None else 8.4)
    top, *bottom = figure.subfigures(1 if after_dbm is None else 2, squeeze=False)[:, 0]
    was, now = (each.matrices[len(each.matrices) // 2] for each in (believed, measured))
    factor = (
        np.vdot(now, was)
        / np.abs(np.vdot(now, was) + 1e-300)
        * np.median(np.abs(measured.rx_calibration) / np.abs(believed.rx_calibration + 1e-300))
    )
    off_db = 20 * np.log10(np.linalg.norm(now * factor - was) / np.linalg.norm(now * factor) + 1e-15)
    panels = {"Believed H": was, "Measured H": now * factor, f"Their difference, {off_db:.0f} dB": now * factor - was}
    levels_db = {title: 20 * np.log10(np.abs(H) + 1e-15) for title, H in panels.items()}
    peak_db = max(each.max() for each in levels_db.values())
    _draw(
        top.subplots(1, 3),
        levels_db,
        Normalize(peak_db - _RANGE_DB, peak_db),
        "Transmit element",
        "Receive element",
        "Coupling (dB)",
    )
    if before_dbm is not None and after_dbm is not None:
        limit = after_dbm.max() if p_combined_max_dbm is None else p_combined_max_dbm
        levels_dbm = {
            f"From the belief, as the unit's model predicts: worst {before_dbm.max():.1f} dBm": before_dbm,
            f"Tuned, as read: worst {after_dbm.max():.1f} dBm": after_dbm,
        }
        rows, label = (
            ("Receive antenna", "Level (dBm)")
            if p_combined_max_dbm is None
            else ("Receive beam", "After the combiner (dBm)")
        )
        scale = Normalize(limit - _UNDER_LIMIT_DB, max(before_dbm.max(), limit + 1))
        bar = _draw(bottom[0].subplots(1, 2), levels_dbm, scale, "Transmit beam", rows, label)
        if p_combined_max_dbm is not None:
            bar.axhline(limit, color="black", linewidth=2.5)
            bar.text(-0.2, limit, "limit", ha="right", va="center", fontsize="small")
    return figure


def _draw(axes: list[Axes], panels: dict[str, Reals], scale: Normalize, columns: str, rows: str, label: str) -> Axes:
    for axis, (title, values) in zip(axes, panels.items(), strict=True):
        image = axis.imshow(values, SEQUENTIAL, scale, aspect="auto", interpolation="nearest", origin="lower")
        axis.set(xlabel=columns, ylabel=rows, title=title)
        axis.locator_params(integer=True)
    return axis.figure.colorbar(image, ax=list(axes), label=label, extend="min").ax
