"""One self-contained HTML page on a model."""

import base64
import io
from html import escape
from os import PathLike

import numpy as np
from matplotlib.figure import Figure

from fdbf.evaluation import Evaluation
from fdbf.plots import style
from fdbf.request import states_of
from fdbf.student.beamformer import Beamformer
from fdbf.support.storage import atomic_write

_STYLE = """
body { font: 16px/1.5 system-ui, sans-serif; color: #222; max-width: 68rem; margin: 2rem auto; padding: 0 1rem; }
img { max-width: 100%; }
div { overflow-x: auto; }
table { border-collapse: collapse; font-variant-numeric: tabular-nums; }
th, td { padding: 0.3rem 0.7rem; text-align: right; border-bottom: 1px solid #ddd; }
td { white-space: nowrap; }
tbody tr:last-child { font-weight: bold; }
"""


def write_report(path: str | PathLike[str], name: str, beamformer: Beamformer, measures: Evaluation) -> None:
    """Coverage, gain lost to the teacher, fallbacks and latency. `name` is what the page calls the model."""
    cone_deg, (header, *rows) = beamformer.envelope.theta_max_deg, measures.table()
    sections = {
        "Coverage": (
            "The student's gain, for the tighter and the looser half of the limits.",
            _coverage(measures, cone_deg),
        ),
        "Gain lost to the teacher": ("Below zero, the student did better.", _losses(measures, cone_deg)),
        "Fallbacks and latency": (
            f"{measures.fell_back.sum()} of {measures.fell_back.size} requests needed the solver.",
            _fallbacks(measures),
        ),
    }
    page = [
        '<!DOCTYPE html>\n<html lang="en">\n<meta charset="utf-8">',
        '<meta name="viewport" content="width=device-width, initial-scale=1">',
        f"<title>fdbf: {escape(name)}</title>\n<style>{_STYLE}</style>",
        f"<h1>Evaluation of {escape(name)}</h1>",
        f"<p>{_setting(beamformer)}</p>",
        f"<div><table><thead>{_row('th', header)}</thead>",
        f"<tbody>{''.join(_row('td', row) for row in rows)}</tbody></table></div>",
        *(f"<h2>{title}</h2>\n<p>{text}</p>\n{_image(figure, title)}" for title, (text, figure) in sections.items()),
        "</html>\n",
    ]
    with atomic_write(path) as file:
        file.write("\n".join(page).encode(errors="replace"))


def _setting(beamformer: Beamformer) -> str:
    """What was evaluated, and how to read the table."""
    array, envelope = beamformer.array, beamformer.envelope
    states, (low, high) = states_of(array, envelope.bits), envelope.p_max_dbm
    table = f"a table of {states.gain_count} × {states.phase_count} gain and phase codes"
    attenuation = " before the gain codes attenuate it, which counts as lost gain" if states.gain_count > 1 else ""
    offsets = ", plus each antenna's offset" if envelope.limit_offsets_db.any() else ""
    over = "is measured from the codes, without the verifier"
    if array.has_random_errors:
        over = (
            f"counts the designs for which simulated units, with errors of {array.phase_error_deg:g}° and "
            f"{array.gain_error_db:g} dB RMS, are over significantly more often than the risk of {array.risk:g}"
        )
    return (
        f"Array {array.fingerprint}: {array.tx_count} transmit and {array.rx_count} receive antennas, "
        f"{f'{envelope.bits} bits' if states.is_uniform else table}, {envelope.p_tx_dbm:g} dBm transmitted"
        f"{attenuation}. Requests are uniform over θ ≤ {envelope.theta_max_deg:g}° and over limits of {low:g} to "
        f"{high:g} dBm{offsets}. “Over limit” {over}. Times in the table are medians."
    )


def _row(tag: str, cells: list[str]) -> str:
    return "<tr>" + "".join(f"<{tag}>{escape(cell)}</{tag}>" for cell in cells) + "</tr>"


def _image(figure: Figure, description: str) -> str:
    picture = io.BytesIO()
    figure.savefig(picture, format="png", dpi=style.DOTS_PER_INCH)
    return f'<img alt="{description}" src="data:image/png;base64,{base64.b64encode(picture.getvalue()).decode()}">'


def _dot_size(measures: Evaluation) -> float:
    return float(np.clip(20_000 / measures.theta_deg.size, 6, 60))


def _coverage(measures: Evaluation, cone_deg: float) -> Figure:
    figure, limits = style.new_figure(11, 4.4), measures.p_max_dbm
    (x, y), middle = style.cone_points(measures.theta_deg, measures.phi_deg), np.median(limits)
    halves = {f"Limit up to {middle:.1f} dBm": limits <= middle, f"Limit above {middle:.1f} dBm": limits > middle}
    for axis, (title, half) in zip(figure.subplots(1, 2), halves.items(), strict=True):
        gains = measures.student_gain_db[half]
        dots = axis.scatter(x[half], y[half], _dot_size(measures), gains, cmap=style.SEQUENTIAL)
        if (missing := half & np.isnan(measures.student_gain_db)).any():
            axis.plot(x[missing], y[missing], "x", color=style.VERMILION, label="No safe design")
            axis.legend(loc="upper right")
        style.frame_cone(axis, cone_deg, title)
        style.add_colour_bar(axis, dots, "Gain (dB)")
    return figure


def _losses(measures: Evaluation, cone_deg: float) -> Figure:
    figure, lost_db = style.new_figure(11, 4.4), measures.gain_lost_db
    by_direction, by_limit = figure.subplots(1, 2)
    order = np.argsort(lost_db)
    x, y = style.cone_points(measures.theta_deg[order], measures.phi_deg[order])
    dots = by_direction.scatter(x, y, _dot_size(measures), lost_db[order], cmap=style.SEQUENTIAL)
    style.frame_cone(by_direction, cone_deg, "By direction")
    style.add_colour_bar(by_direction, dots, "Gain lost (dB)")
    by_limit.scatter(measures.p_max_dbm, lost_db, 10, style.BLUE, alpha=0.6, linewidths=0)
    by_limit.set(xlabel="Limit (dBm)", ylabel="Gain lost (dB)", title="By limit")
    by_limit.grid(alpha=0.3)
    return figure


def _fallbacks(measures: Evaluation) -> Figure:
    figure, fell_back = style.new_figure(11, 4.4), measures.fell_back
    where, latency = figure.subplots(1, 2)
    where.scatter(measures.phi_deg[~fell_back], measures.p_max_dbm[~fell_back], 10, style.SKY, label="Student")
    where.scatter(
        measures.phi_deg[fell_back],
        measures.p_max_dbm[fell_back],
        45,
        style.VERMILION,
        marker="x",
        label="Needed the solver",
    )
    where.set(xlabel="φ (degrees)", ylabel="Limit (dBm)", xticks=range(0, 361, 90), xlim=(0, 360))
    times_us = {"Student": 1e6 * measures.student_time_s, "Teacher": 1e6 * measures.teacher_time_s}
    both = np.concatenate(list(times_us.values()))
    bins = np.geomspace(both.min() / 1.1, both.max() * 1.1, 60).tolist()
    for (label, values), colour in zip(times_us.items(), (style.BLUE, style.ORANGE), strict=True):
        latency.hist(values, bins, color=colour, alpha=0.8, label=f"{label}: median {np.median(values):,.0f} µs")
    latency.set(xscale="log", xlabel="Time for one design (µs)", ylabel="Requests")
    for axis in (where, latency):
        axis.legend(loc="lower center", bbox_to_anchor=(0.5, 1), ncols=2, frameon=False)
    return figure
