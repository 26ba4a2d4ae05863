"""The solver's default effort against a higher one, on arrays other than the bundled split."""

from collections.abc import Iterator

import numpy as np
import typer

import fdbf
from benchmarks.common import conjugate_peak_dbm, one_core, print_machine, print_markdown, timed
from fdbf.array import EXAMPLE_ARRAY_FILE
from fdbf.physics.geometry import sample_cone
from fdbf.solver.solve import warm_up

_HIGHER_EFFORT = 5


def main(count: int = 12, seed: int = 1) -> None:
    """Random directions within 40°, 3 to 6 bits, and limits 5 to 13 dB under the conjugate beam's peak."""
    print_machine()
    header = [
        "Array",
        "Transmit",
        "Safe",
        f"Safe at effort {_HIGHER_EFFORT}",
        "Mean loss to it, dB",
        "Worst, dB",
        "Median time, s",
    ]
    warm_up()
    with one_core():
        print_markdown(header, _measure(count, seed))


def _arrays() -> dict[str, fdbf.PhasedArray]:
    ports, load = np.arange(1, 73).reshape(6, 12), fdbf.PhasedArray.load
    return {
        "Patches, top against bottom": load(EXAMPLE_ARRAY_FILE, tx_side="+y"),
        "Patches, 8 columns against 4": load(EXAMPLE_ARRAY_FILE, tx_ports=ports[:, 4:].ravel()),
        "Patches, 4×4 against 4×4": load(
            EXAMPLE_ARRAY_FILE, tx_ports=ports[1:5, 6:10].ravel(), rx_ports=ports[1:5, 2:6].ravel()
        ),
        "Patches, 27.8 to 28.2 GHz": load(EXAMPLE_ARRAY_FILE, band_ghz=(27.8, 28.2)),
        "Spherical wave, 6×6": fdbf.synthetic.side_by_side(6, 6),
        "Spherical wave, 16×8": fdbf.synthetic.side_by_side(16, 8),
        "With scattering, 8×16": fdbf.synthetic.side_by_side(8, 16, scattering_db=-15),
    }


def _measure(count: int, seed: int) -> Iterator[list[object]]:
    for name, array in _arrays().items():
        generator, losses, times, found = np.random.default_rng(seed), [], [], 0
        for theta, phi in zip(*sample_cone(generator, count, 40), strict=True):
            request = (
                array,
                theta,
                phi,
                conjugate_peak_dbm(array, theta, phi) - generator.uniform(5, 13),
                generator.integers(3, 7),
            )
            design, seconds = timed(fdbf.solve, *request)
            better, _ = timed(fdbf.solve, *request, effort=_HIGHER_EFFORT)
            losses += [better.gain_db - design.gain_db] * design.safe
            times.append(seconds)
            found += better.safe
        figures = (f"{np.mean(losses):.3f}", f"{max(losses):.3f}", f"{np.median(times):.3g}")
        yield [name, array.tx_count, f"{len(losses)} of {count}", found, *figures]


if __name__ == "__main__":
    typer.run(main)
