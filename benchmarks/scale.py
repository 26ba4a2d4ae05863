"""Time, memory and gap to the bound as the array grows. Each size runs in a fresh process, on one core."""

import math
import multiprocessing
from concurrent.futures import ProcessPoolExecutor

import numpy as np
import typer

import fdbf
from benchmarks.common import conjugate_peak_dbm, one_core, peak_memory_mb, print_machine, print_markdown, timed
from fdbf.solver.solve import warm_up

_PANELS = ((4, 4), (6, 6), (8, 8), (8, 16), (16, 16), (16, 32))
# θ, φ, and how far the limit is under the conjugate beam's peak.
_REQUESTS = ((0, 0, 6), (20, 40, 9), (35, 175, 12))


def main() -> None:
    """Spherical-wave panels with scattering at −20 dB, at 4 bits."""
    print_machine()
    header = ["Transmit and receive", "Safe", "Median time, s", "Longest, s", "Mean gap, dB", "Peak memory, MB"]
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn"), max_tasks_per_child=1) as pool:
        print_markdown(header, pool.map(_measure, _PANELS))


def _measure(panel: tuple[int, int]) -> list[object]:
    array = fdbf.synthetic.side_by_side(*panel, scattering_db=-20)
    warm_up()
    with one_core():
        results = [timed(fdbf.solve, array, t, p, conjugate_peak_dbm(array, t, p) - under) for t, p, under in _REQUESTS]
    gaps, times = [design.gap_db for design, _ in results if design.safe], [seconds for _, seconds in results]
    figures = (f"{np.median(times):.3g}", f"{max(times):.3g}", f"{np.mean(gaps):.3f}", f"{peak_memory_mb():.0f}")
    return [math.prod(panel), f"{len(gaps)} of {len(results)}", *figures]


if __name__ == "__main__":
    typer.run(main)
