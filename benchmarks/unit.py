"""Measure and tune simulated units, and judge the result by their truth."""

import time
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import typer

import fdbf
from benchmarks.common import peak_memory_mb, print_machine, print_markdown
from benchmarks.steer import Choices, steer
from fdbf.codebook import design_joint
from fdbf.codebook.directions import grid_directions
from fdbf.unit import Flaws, Probes, SimulatedBench, Unit
from fdbf.unit.probes import random_probes
from fdbf.unit.tuned import closest_books, untuned_dbm

FOLDER = Path(__file__).parent
DIRECTIONS: list[Any] = grid_directions(np.arange(-56.0, 57, 8), np.array([-8.0, 0, 8]), True)
DATASHEET = fdbf.States.ideal(6, 32, 0.5)
LIMITS = (-6.0, -37.0)
UNITS: dict[str, dict[str, Any]] = {
    "smooth": {},
    "bits": {"flaws": Flaws(errors="bits")},
    "modulator": {"chip": fdbf.States.example()},
    "meter": {"flaws": Flaws(meter_jitter_db=0.1)},
}
TUNING = [
    "Worst antenna, dBm",
    "Worst pair, dBm",
    "Extra loss, transmit, dB",
    "Receive, dB",
    "Readings",
    "Computing, s",
]
MEASURING = ["Readings", "error_db", "On fresh probes, dB", "Hottest antenna, dBm", "Time, s"]


def main(seeds: int = 3, units: str = ",".join(UNITS), large: bool = False, picture: bool = False) -> None:
    """The patch array's 45 beams a side, for −6 and −37 dBm. Each cell is the range over the seeds.

    --large only measures 128 + 128 elements. --picture only draws docs/images/unit.png.
    """
    warnings.simplefilter("ignore", fdbf.InputWarning)
    patch = fdbf.PhasedArray.example().replace(states=DATASHEET)
    print_machine()
    if large:
        array = fdbf.PhasedArray.load(FOLDER / "arrays" / "panels_8x16.yaml").replace(states=DATASHEET)
        figures = _measure(SimulatedBench(array, **UNITS["modulator"]))[1]
        print_markdown([*MEASURING, "Memory, MB"], [_ranges([[*figures, peak_memory_mb()]])])
    elif picture:
        _draw(SimulatedBench(patch, **UNITS["modulator"]))
    else:
        for name in units.split(","):
            runs = [
                dict(_run(SimulatedBench(patch, seed=seed, **UNITS[name]), name == "smooth")) for seed in range(seeds)
            ]
            for header, is_tuning in ((MEASURING, False), (TUNING, True)):
                rows = [row for row in runs[0] if (len(runs[0][row]) == len(TUNING)) == is_tuning]
                print_markdown([name, *header], ([row, *_ranges([run[row] for run in runs])] for row in rows))


def _run(bench: SimulatedBench, with_baselines: bool) -> Iterator[tuple[str, list[float]]]:
    told = _losses_db(bench, _choices(design_joint(bench.truth, DIRECTIONS, DIRECTIONS, *LIMITS)))
    started = time.perf_counter()
    unit, figures = _measure(bench)
    yield "measure", figures
    books = fdbf.tune(unit, bench, DIRECTIONS, DIRECTIONS, *LIMITS)
    yield "measure and tune", _judged(bench, _choices(books), told, bench.count, started)
    if with_baselines:
        started = time.perf_counter()
        plain = closest_books(bench.belief, DIRECTIONS, DIRECTIONS, *LIMITS)
        yield "The simulation alone", _judged(bench, _choices(plain), told, 0, started)
        count, peak_dbm, started = bench.count, bench.peak_dbm, time.perf_counter()
        choices = steer(bench.belief, bench, DIRECTIONS, LIMITS[1])
        yield "STEER", _judged(bench, choices, told, bench.count - count, started)
        bench.peak_dbm = peak_dbm
    bench.drift()
    told = _losses_db(bench, _choices(design_joint(bench.truth, DIRECTIONS, DIRECTIONS, *LIMITS)))
    yield "The same codes after drift", _judged(bench, _choices(books), told, 0, time.perf_counter())
    count, started = bench.count, time.perf_counter()
    unit, figures = _measure(bench, unit)
    yield "A refresh", figures
    books = fdbf.tune(unit, bench, DIRECTIONS, DIRECTIONS, *LIMITS)
    yield "A refresh, and tune", _judged(bench, _choices(books), told, bench.count - count, started)


def _measure(bench: SimulatedBench, last: Unit | None = None) -> tuple[Unit, list[float]]:
    """Fresh probes are predicted from `unit.array`, and compared with the truth's linear part."""
    started = time.perf_counter()
    unit = fdbf.measure(last or bench.belief, bench, LIMITS[0])
    seconds = time.perf_counter() - started
    probes = random_probes(np.random.default_rng(0), unit.model.tx, unit.model.rx, 4000, any_gain=True)
    true, found = (
        np.sum(x @ each.H.T * w, axis=1) for each in (bench.truth, unit.array) for x, w in [_excitations(each, probes)]
    )
    found *= np.exp(1j * np.angle(np.vdot(found, true)))
    error_db = 20 * np.log10(np.linalg.norm(found - true) / np.linalg.norm(true))
    return unit, [unit.reading_count, unit.error_db, error_db, bench.peak_dbm, seconds]


def _excitations(array: fdbf.PhasedArray, probes: Probes) -> list[Any]:
    assert array.states
    assert array.rx_states
    x = array.states.pick(array.states.response, probes.tx_gain_codes, probes.tx_codes)
    w = array.rx_states.pick(array.rx_states.response, probes.rx_gain_codes, probes.rx_codes)
    return [x * array.calibration, w * array.rx_calibration]


def _choices(books: Any) -> Choices:
    heard, sent = np.divmod(np.arange(len(DIRECTIONS) ** 2), len(DIRECTIONS))
    tx, rx = (np.array([beam.state_numbers for beam in beams]) for beams in (books.tx_beams, books.rx_beams))
    return Choices(
        Probes.of(np.divmod(tx[sent], DATASHEET.phase_count), np.divmod(rx[heard], DATASHEET.phase_count), 30.0),
        sent,
        heard,
    )


def _losses_db(bench: SimulatedBench, choices: Choices) -> Any:
    """Each side's mean gain on the true unit, negated, towards the directions that were wanted."""
    truth, (theta, phi), losses = bench.truth, np.transpose(DIRECTIONS), []
    for side, x, places in zip(
        (truth, truth.receive_side), _excitations(truth, choices.probes), choices[1:], strict=True
    ):
        steering = side.replace(calibration=1).steering(theta, phi)[places]
        losses.append(-np.mean(20 * np.log10(np.abs(np.sum(steering.conj() * x, axis=1)))))
    return np.array(losses)


def _judged(bench: SimulatedBench, choices: Choices, told: Any, readings: int, started: float) -> list[float]:
    seconds, pair_dbm = time.perf_counter() - started, 20 * np.log10(np.abs(bench.combined(choices.probes)).max())
    return [bench.antennas_dbm(choices.probes).max(), pair_dbm, *(_losses_db(bench, choices) - told), readings, seconds]


def _ranges(runs: list[list[float]]) -> list[str]:
    def text(value: float) -> str:
        return (f"{value:,.0f}" if abs(value) >= 100 or not value else f"{value:.{1 + (abs(value) < 8)}f}").replace(
            "-", "−"
        )

    return [" to ".join(dict.fromkeys((text(min(each)), text(max(each))))) for each in zip(*runs, strict=True)]


def _draw(bench: SimulatedBench) -> None:
    from fdbf.plots import save_figure, unit_figure

    books = fdbf.tune(fdbf.measure(bench.belief, bench, LIMITS[0]), bench, DIRECTIONS, DIRECTIONS, *LIMITS)
    figure = unit_figure(bench.belief, books.unit.array, untuned_dbm(books), books.measured_si_dbm, LIMITS[1])
    save_figure(figure, FOLDER.parent / "docs" / "images" / "unit.png")


if __name__ == "__main__":
    typer.run(main)
