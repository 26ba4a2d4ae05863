"""What an error in H, or in the elements, does to joint codebooks that were designed without room for it."""

from collections.abc import Iterator

import numpy as np
import typer

import fdbf
from benchmarks.common import print_machine, print_markdown
from fdbf.codebook import design_joint
from fdbf.codebook.directions import grid_directions
from fdbf.support.arraytypes import Complexes


def main(draws: int = 200) -> None:
    """The patch array's 45 beams a side, with antennas under −6 dBm and pairs under −37 dBm."""
    print_machine()
    print_markdown(["Error", "Worst pair, dBm: the median over the draws"], _measure(draws))


def _measure(draws: int) -> Iterator[list[str]]:
    array = fdbf.PhasedArray.example().replace(states=fdbf.States.ideal(6, 64, 0.5))
    directions = grid_directions(np.arange(-56, 57, 8.0), np.array([-8.0, 0, 8]), azimuth_elevation=True)
    books, generator = design_joint(array, directions, directions, -6, -37), np.random.default_rng(0)
    f, w = np.array([beam.weights for beam in books.tx_beams]), np.array([beam.excitation for beam in books.rx_beams])

    def worst_dbm(H: Complexes) -> str:
        pairs_watts = np.abs(w @ H @ f.T) ** 2 / array.rx_count
        return f"{np.median(10 * np.log10(pairs_watts.max(axis=(1, 2))) + 30):.1f}"

    for error_db in (-50, -40, -30, -20):
        noise = generator.standard_normal((draws, *array.H.shape, 2)) @ np.array([1, 1j]) / np.sqrt(2)
        yield [f"Each entry of H, at {error_db} dB", worst_dbm(array.H * (1 + 10 ** (error_db / 20) * noise))]
    for phase_deg in (0.2, 1.0):
        rms = np.array([phase_deg / 10 * np.log(10) / 20, 1j * np.radians(phase_deg)])
        rx, tx = (np.exp(generator.standard_normal((draws, count, 2)) @ rms) for count in array.H.shape)
        yield [
            f"Each element, {phase_deg:g}° and {phase_deg / 10:g} dB",
            worst_dbm(rx[..., None] * array.H * tx[:, None]),
        ]


if __name__ == "__main__":
    typer.run(main)
