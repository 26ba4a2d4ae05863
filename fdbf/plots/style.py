"""Colours and conventions that all the figures share."""

from io import BytesIO
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.layout_engine import ConstrainedLayoutEngine
from matplotlib.patches import Circle

from fdbf.errors import InputError
from fdbf.support.arraytypes import Reals
from fdbf.support.storage import atomic_write

# Okabe and Ito's palette, which stays distinct under the common forms of colour blindness.
BLUE, ORANGE, GREEN, VERMILION, SKY, PURPLE = "#0072B2", "#E69F00", "#009E73", "#D55E00", "#56B4E9", "#CC79A7"
GREY = "#666666"
SEQUENTIAL, DIVERGING = "viridis", "PuOr_r"
DOTS_PER_INCH, _NOTEBOOK_DOTS_PER_INCH = 130, 90
_FORMATS = (".png", ".svg", ".pdf")


class _ShownFigure(Figure):
    def _repr_png_(self) -> bytes:
        """A notebook draws a plain figure only once pyplot has been used."""
        self.savefig(picture := BytesIO(), format="png", dpi=_NOTEBOOK_DOTS_PER_INCH)
        return picture.getvalue()


def new_figure(width_inches: float, height_inches: float) -> Figure:
    """A figure that needs no screen and leaves pyplot's state alone."""
    return _ShownFigure(figsize=(width_inches, height_inches), layout=ConstrainedLayoutEngine(wspace=0.05))


def check_figure_path(path: str | PathLike[str]) -> None:
    """Refuse a name that gives no known format."""
    if Path(path).suffix.lower() not in _FORMATS:
        raise InputError(f"A figure's file name must end in one of {', '.join(_FORMATS)}, not '{Path(path).name}'.")


def save_figure(figure: Figure, path: str | PathLike[str], *, is_simulated: bool = False) -> None:
    """Write atomically, in the format that the name gives. The title of what is simulated says so."""
    check_figure_path(path)
    if is_simulated:
        figure.suptitle(f"SIMULATED unit. {figure.get_suptitle()}".strip())
    with atomic_write(path) as file:
        figure.savefig(file, format=Path(path).suffix.lower()[1:], dpi=DOTS_PER_INCH)


def add_colour_bar(axis: Axes, drawn: Any, label: str) -> Any:
    """A labelled colour bar beside an axis."""
    return axis.figure.colorbar(drawn, ax=axis, label=label, shrink=0.85)


def cone_points(theta_deg: Reals, phi_deg: Reals) -> tuple[Reals, Reals]:
    """Directions as points in the plane: θ is the radius and φ the angle."""
    return theta_deg * np.cos(np.radians(phi_deg)), theta_deg * np.sin(np.radians(phi_deg))


def frame_cone(axis: Axes, theta_max_deg: float, title: str) -> None:
    """Make an axis a map of directions, with the cone's edge drawn."""
    reach = 1.1 * max(theta_max_deg, 1)
    axis.add_patch(Circle((0, 0), theta_max_deg, fill=False, color=GREY, linewidth=0.8))
    axis.set(xlim=(-reach, reach), ylim=(-reach, reach), aspect="equal", title=title)
    axis.set(xlabel="θ cos φ (degrees)", ylabel="θ sin φ (degrees)")
