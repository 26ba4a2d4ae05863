"""What a chip can do: its constellation, and its gain and phase against the phase code."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.collections import LineCollection
from matplotlib.colors import Normalize, to_rgba_array
from matplotlib.figure import Figure
from matplotlib.patches import Circle
from matplotlib.ticker import MaxNLocator

from fdbf.plots.style import BLUE, GREY, SEQUENTIAL, VERMILION, add_colour_bar, new_figure
from fdbf.readers.states.chip import gain_strengths
from fdbf.states import States
from fdbf.support.arraytypes import Complexes, Reals

# More states than this are drawn for the first element only, since they would hide one another.
_MOST_DRAWN = 8192
# A state that is switched off is drawn here.
_FLOOR_DB = -100


def states_figure(states: States) -> Figure:
    """The constellation, beside the gain and the phase of each phase code."""
    figure, tables = new_figure(14, 4.4), _drawn(states)
    constellation_axis, gain_axis, phase_axis = figure.subplots(1, 3, width_ratios=(1.15, 1, 1))
    plot_states(states, constellation_axis)
    _plot_rows(gain_axis, 20 * np.log10(np.maximum(np.abs(tables), 10 ** (_FLOOR_DB / 20))))
    gain_axis.set(title="Gain", ylabel="Gain (dB)")
    # Each row is unwrapped about the strongest, so that none starts a whole turn from the others.
    strongest = tables[:, [gain_strengths(tables).argmax()]]
    reference = np.unwrap(np.angle(strongest)) - np.angle(strongest[..., :1])
    _plot_rows(phase_axis, np.degrees(reference + np.angle(tables * strongest.conj())))
    phase_axis.set(title="Phase", ylabel="Phase from code 0 (degrees; a delay is negative)")
    owners = f", for each of {len(states.response)} elements" + ("; the first is drawn" if len(tables) == 1 else "")
    figure.suptitle(f"{states.gain_count} × {states.phase_count} gain and phase codes{owners * (not states.is_shared)}")
    return figure


def plot_states(states: States, axis: Axes) -> Axes:
    """Every state in the complex plane, coloured by gain code. Phase code 0 of the strongest setting is ringed."""
    tables = _drawn(states)
    points, colours = tables.ravel(), np.indices(tables.shape)[1].ravel()
    size = float(np.clip(6000 / points.size, 0.4, 20))
    axis.add_patch(Circle((0, 0), 1, fill=False, color=GREY, linewidth=0.8))
    painted = _colours(states.gain_count)[colours]
    axis.scatter(points.real, points.imag, size, painted, linewidths=0, rasterized=points.size > _MOST_DRAWN)
    if states.gain_count > 1:
        bar = add_colour_bar(axis, ScalarMappable(Normalize(0, states.gain_count - 1), SEQUENTIAL), "Gain code")
        bar.set_ticks(MaxNLocator(integer=True))
    first = tables[0, gain_strengths(tables).argmax(), 0]
    axis.scatter(first.real, first.imag, 90, facecolors="none", edgecolors=VERMILION)
    reach = 1.12 * max(np.abs(points).max(), 1)
    axis.set(xlim=(-reach, reach), ylim=(-reach, reach), aspect="equal", title="States, with phase code 0 ringed")
    axis.set(xlabel="Real part", ylabel="Imaginary part")
    return axis


def _drawn(states: States) -> Complexes:
    """(elements, gains, phases)."""
    tables = states.response.reshape(-1, states.gain_count, states.phase_count)
    return tables if tables.size <= _MOST_DRAWN else tables[:1]


def _colours(gain_count: int) -> Reals:
    """(gains, 4)."""
    if gain_count == 1:
        return to_rgba_array(BLUE)
    return ScalarMappable(Normalize(0, gain_count - 1), SEQUENTIAL).to_rgba(np.arange(gain_count))


def _plot_rows(axis: Axes, values: Reals) -> None:
    """One line for each element and gain code."""
    elements, gain_count, phase_count = values.shape
    lines = [np.column_stack([np.arange(phase_count), row]) for row in values.reshape(-1, phase_count)]
    axis.add_collection(LineCollection(lines, colors=np.tile(_colours(gain_count), (elements, 1)), linewidths=1))
    # A flat table would otherwise be scaled until its rounding filled the axis.
    axis.update_datalim([(0, values.min() - 0.5), (phase_count - 1, values.max() + 0.5)])
    axis.autoscale_view()
    axis.xaxis.set_major_locator(MaxNLocator(integer=True))
    axis.set_xlabel("Phase code")
    axis.grid(alpha=0.3)
