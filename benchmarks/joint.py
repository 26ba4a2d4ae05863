"""Transmit and receive codebooks together: fdbf against LoneSTAR and conjugate beams."""

import time
from collections.abc import Callable, Iterator
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import typer

import fdbf
from benchmarks.common import peak_memory_mb, print_machine, print_markdown
from fdbf.baselines import conjugate, lonestar
from fdbf.codebook import JointCodebook, NoSafePairs, design_joint, loss_db
from fdbf.codebook.directions import grid_directions
from fdbf.request import MAX_POWER_DBM
from fdbf.synthetic import panel, side_by_side, spherical_wave
from fdbf.verifier.verdicts import verify_pairs

PICTURE = Path(__file__).parents[1] / "docs" / "images" / "joint.png"
STATES = fdbf.States.ideal(6, 64, 0.5)
# Limits for the antennas and for the pairs, in dBm.
PATCH_LIMITS = ((-6, -37), (None, -44))
# For each variance, a limit on the pairs that costs fdbf no more than LoneSTAR's loss.
PATCH_DEPTHS_DBM, PANEL_DEPTHS_DBM = {-22: -45, -16: -58}, {-22: -75, -16: -80}
HEADER = (
    "Method",
    "Mean loss, transmit / receive, dB",
    "Worst beam's loss, dB",
    "Worst pair, dBm",
    "Median pair, dBm",
    "Mean pair power, dBm",
    "Worst antenna, dBm",
    "Time, s",
)


class Result(NamedTuple):
    """What the verifier measured of two codebooks, and what they took."""

    safe: bool
    losses_db: tuple[float, float]
    worst_loss_db: float
    worst_pair_dbm: float
    median_pair_dbm: float
    mean_pair_dbm: float
    antenna_dbm: float
    seconds: float
    memory_mb: float


class Setting(NamedTuple):
    """An array, and the directions of both sides. `isolated` gives each run a process, to measure its memory."""

    array: fdbf.PhasedArray
    directions: list[Any]
    isolated: bool = False

    def run(self, method: Callable[..., Any], *limits: float | None, **options: Any) -> Result:
        """Measure one method."""
        if not self.isolated:
            return _measure(self, method, limits, options)
        with ProcessPoolExecutor(1, get_context("spawn")) as pool:
            return pool.submit(_measure, self, method, limits, options).result()


def main(large: bool = False, picture: bool = False) -> None:
    """Both methods on the patch array and on LoneSTAR's own setting.

    --large runs fdbf alone, with 121 beams a side on 128 + 128 elements. --picture only draws docs/images/joint.png.
    """
    directions = grid_directions(np.arange(-56.0, 57, 8), np.array([-8.0, 0, 8]), True)
    patch = fdbf.PhasedArray.example().replace(states=STATES)
    if picture:
        from fdbf.plots import joint_figure, save_figure

        save_figure(joint_figure(design_joint(patch, directions, directions, *PATCH_LIMITS[0])), PICTURE)
        return
    print_machine()
    if large:
        directions = grid_directions(np.linspace(-50, 50, 11), np.linspace(-25, 25, 11), True)
        setting = Setting(side_by_side(16, 8, scattering_db=-20).replace(states=STATES), directions, isolated=True)
        print("Two 16×8 panels side by side, with scattering 20 dB under the direct wave, and 121 beams a side\n")
        print_markdown([*HEADER, "Peak memory, MB"], _rows(setting, {}, PATCH_LIMITS[:1]))
        return
    print("The patch array\n")
    print_markdown(HEADER, _rows(Setting(patch, directions), PATCH_DEPTHS_DBM, PATCH_LIMITS))
    panels = spherical_wave(panel(8, 8, centre=(0, 10, 0)), panel(8, 8)).replace(states=STATES)
    print("Two 8×8 panels, one 10 wavelengths above the other, with a spherical wave and 40 dB of isolation\n")
    print_markdown(HEADER, _rows(Setting(panels, directions), PANEL_DEPTHS_DBM, ()))


def _rows(
    setting: Setting, depths_dbm: dict[int, int], limits: tuple[tuple[float | None, float], ...]
) -> Iterator[list[str]]:
    def row(name: str, result: Result) -> list[str]:
        levels = (result.worst_pair_dbm, result.median_pair_dbm, result.mean_pair_dbm, result.antenna_dbm)
        return [
            name + ", NOT MET" * (not result.safe),
            " / ".join(f"{loss:.2f}" for loss in result.losses_db),
            f"{result.worst_loss_db:.2f}",
            *(f"{level:+.1f}".replace("-", "−") for level in levels),
            f"{result.seconds:.1f}",
            *[f"{result.memory_mb:.0f}"] * setting.isolated,
        ]

    yield row("Conjugate beams", setting.run(_conjugate_books))
    for variance_db, depth_dbm in depths_dbm.items():
        theirs = setting.run(lonestar, variance_db=variance_db)
        yield row(f"LoneSTAR, σ² = {variance_db} dB".replace("-", "−"), theirs)
        same_levels = setting.run(design_joint, theirs.antenna_dbm, theirs.worst_pair_dbm)
        yield row("fdbf at that worst pair and antenna", same_levels)
        deep = setting.run(design_joint, None, depth_dbm, max_loss_db=theirs.worst_loss_db)
        yield row(f"fdbf within that worst loss, pairs {depth_dbm}".replace("-", "−"), deep)
    for antenna_dbm, pair_dbm in limits:
        antennas = "no antenna limit" if antenna_dbm is None else f"antennas {antenna_dbm}"
        name = f"fdbf, {antennas}, pairs {pair_dbm}".replace("-", "−")
        yield row(name, setting.run(design_joint, antenna_dbm, pair_dbm))


def _measure(
    setting: Setting, method: Callable[..., Any], limits: tuple[float | None, ...], options: dict[str, Any]
) -> Result:
    # Imports and the loading of kernels are not timed.
    _books(method, side_by_side(3, 2).replace(states=STATES), setting.directions[:2], limits)
    started = time.perf_counter()
    books = _books(method, setting.array, setting.directions, limits, **options)
    seconds, pairs = time.perf_counter() - started, books.combined_si_dbm
    tx, rx = (np.array([loss_db(beam) for beam in beams]) for beams in (books.tx_beams, books.rx_beams))
    levels = (pairs.max(), np.median(pairs), 10 * np.log10(np.mean(10 ** (pairs / 10))))
    antenna_dbm = max(beam.peak_si_dbm for beam in books.tx_beams)
    losses = (tx.mean(), rx.mean()), max(tx.max(), rx.max())
    return Result(books.safe, *losses, *levels, antenna_dbm, seconds, peak_memory_mb())


def _books(
    method: Callable[..., Any], array: fdbf.PhasedArray, directions: list[Any], limits: tuple[Any, ...], **options: Any
) -> Any:
    try:
        return method(array, directions, directions, *limits, **options)
    except NoSafePairs as error:
        return error.books


def _conjugate_books(array: fdbf.PhasedArray, tx_directions: list[Any], rx_directions: list[Any]) -> JointCodebook:
    tx, rx = (
        [conjugate(side, theta, phi, MAX_POWER_DBM) for theta, phi in directions]
        for side, directions in ((array, tx_directions), (array.receive_side, rx_directions))
    )
    return JointCodebook(tx, rx, verify_pairs(tx, rx, MAX_POWER_DBM))


if __name__ == "__main__":
    typer.run(main)
