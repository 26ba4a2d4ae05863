"""Designs for errors that are known only as RMS figures, against a simulation of built units."""

from collections.abc import Iterator

import numpy as np
import typer

import fdbf
from benchmarks.common import one_core, print_machine, print_markdown, timed
from fdbf.solver.solve import warm_up
from fdbf.verifier.builds import simulated_risk

_LIMIT_DBM = -12
_BITS = 6
_DIRECTIONS = ((0, 0), (20, 40), (35, 180), (30, 280))


def main(phase_error_deg: float = 2.0, gain_error_db: float = 0.2, risk: float = 1e-3, builds: int = 10**6) -> None:
    """The four directions of the best known designs for tables, at −12 dBm and 6 bits."""
    print_machine()
    warm_up()
    array = fdbf.PhasedArray.example().replace(phase_error_deg=phase_error_deg, gain_error_db=gain_error_db, risk=risk)
    header = ["θ, φ", "Gain, dB", "Units over", "Time, ms", "Ignoring the errors: gain, dB", "Units over"]
    print_markdown(header, _measure(array, builds))


def _measure(array: fdbf.PhasedArray, builds: int) -> Iterator[list[str]]:
    gains_db = []
    for theta, phi in _DIRECTIONS:
        with one_core():
            design, seconds = timed(fdbf.solve, array, theta, phi, _LIMIT_DBM, _BITS)
        naive = fdbf.verify(design.request, fdbf.solve(fdbf.PhasedArray.example(), theta, phi, _LIMIT_DBM, _BITS).codes)
        gains_db.append((design.gain_db if design.safe else np.nan, naive.gain_db))
        ours = [f"{gains_db[-1][0]:.2f}", f"{simulated_risk(design, builds):.3%}", f"{1e3 * seconds:.0f}"]
        yield [f"{theta:g}°, {phi:g}°", *ours, f"{naive.gain_db:.2f}", f"{simulated_risk(naive, builds):.1%}"]
    ours_db, naive_db = np.mean(gains_db, axis=0)
    yield ["Mean", f"{ours_db:.2f}", "", "", f"{naive_db:.2f}", ""]


if __name__ == "__main__":
    typer.run(main)
