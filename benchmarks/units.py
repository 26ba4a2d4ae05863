"""A shipped model on other units of its design, through `with_coupling`, against the default solver on each."""

import warnings
from collections.abc import Iterator

import numpy as np
import typer

import fdbf
from benchmarks.common import one_core, print_machine, print_markdown, timed
from benchmarks.references import model_file, references, requests_for
from fdbf.unit import Flaws, SimulatedBench

_PASSES = 3
# Under this limit, that error alone takes all of it from an element at full strength.
_UNCERTAIN, _LOWEST_UNCERTAIN_DBM = "A coupling error of 1%", -24


def main(model: str = "modulator", count: int = 1000, compared: int = 100) -> None:
    """Each unit gets `count` requests. The solver answers the first `compared` of them too."""
    warnings.simplefilter("ignore", fdbf.InputWarning)
    print_machine()
    trained = fdbf.Beamformer.load(model_file(model))
    header = ["Unit", "Needed the solver", "Mean loss, dB", "Worst, dB", "Median, µs", "Times the model's own"]
    print_markdown(header, (_measure(trained, *unit, count, compared) for unit in units_of(trained)))


def units_of(trained: fdbf.Beamformer) -> Iterator[tuple[str, fdbf.PhasedArray]]:
    """The model's own array first."""
    array, generator = trained.array, np.random.default_rng(0)
    gains, turns = 10 ** (generator.standard_normal(array.tx_count) / 20), generator.standard_normal(array.tx_count)
    yield "Nothing new", array
    yield "A calibration of 1 dB and 20°", array.replace(calibration=gains * np.exp(1j * np.radians(20) * turns))
    yield "A calibration of 1 dB and any phases", array.replace(calibration=gains * np.exp(10j * turns))
    yield "Two dead ports", array.replace(calibration=np.where(np.isin(np.arange(array.tx_count), (3, 20)), 0, 1))
    noise = generator.standard_normal((*array.H.shape, 2)) @ [1, 1j] / np.sqrt(2)
    yield "H off by −13 dB", array.replace(H=array.H * (1 + 10 ** (-13 / 20) * noise))
    yield (
        f"{_UNCERTAIN}, down to {_LOWEST_UNCERTAIN_DBM} dBm".replace("-", "−"),
        array.replace(coupling_error=0.01 * np.linalg.norm(array.matrices, axis=2).max(0)),
    )
    yield "Random errors of 1° and 0.1 dB", array.replace(phase_error_deg=1, gain_error_db=0.1)
    for name, coupling_db in (("A measured unit, after drift", None), ("The same, built −13 dB from its design", -13)):
        bench = SimulatedBench(array, Flaws(coupling_db, element_deg=180), bits=trained.envelope.bits)
        bench.drift()
        yield name, fdbf.measure(bench.belief, bench, -6, bits=trained.envelope.bits).array
    yield "Another array", array.replace(H=array.H[..., generator.permutation(array.tx_count)])


def _measure(trained: fdbf.Beamformer, name: str, array: fdbf.PhasedArray, count: int, compared: int) -> list[str]:
    model = trained.with_coupling(array)
    known, lowest_dbm = references(model, compared, 1.0), _LOWEST_UNCERTAIN_DBM if _UNCERTAIN in name else -np.inf
    solved_db = known.gains_db[[request[2] >= lowest_dbm for request in known.requests]]
    requests = [each for each in known.requests + requests_for(trained, count)[compared:] if each[2] >= lowest_dbm]
    with one_core():
        designs = [timed(model.design, *request)[0] for request in requests]
        medians = [
            [
                np.median([timed(each.design, *request, fallback=False)[1] for request in requests])
                for each in (model, trained)
            ]
            for _ in range(_PASSES)
        ]
    lost_db = solved_db - [design.gain_db if design.safe else np.nan for design in designs[: solved_db.size]]
    (median, own), share = np.median(medians, axis=0), np.mean([design.source == "solver" for design in designs])
    figures = (f"{np.nanmean(lost_db):.3f}", f"{np.nanmax(lost_db):.2f}", f"{1e6 * median:,.0f}", f"{median / own:.1f}")
    return [name, f"{share:.1%}", *figures]


if __name__ == "__main__":
    typer.run(main)
