"""`design_pair` against two separate beams, and what `max_work` buys and costs."""

import numpy as np
import typer

import fdbf
from benchmarks.common import one_core, print_machine, print_markdown, timed
from benchmarks.references import model_file, requests_for
from fdbf.request import MAX_POWER_DBM

_PASSES = 3


def main(model: str = "modulator", count: int = 2000, p_max: float = -10, p_combined_max: float = -40) -> None:
    """Each request's time is its least in three passes, which leaves out the machine's own pauses."""
    print_machine()
    beamformer = fdbf.Beamformer.load(model_file(model))
    with one_core():
        header = ["Needed the solver", "Mean loss in all, dB", "99% loss, dB", "Median, µs", "99%, µs"]
        print_markdown(header, [_pairs(beamformer, count, p_max, p_combined_max)])
        header = ["max_work", "Median, µs", "99.9%, µs", "Turned down", "Mean EIRP lost, dB", "Worst, dB"]
        requests = requests_for(beamformer, 5 * count)
        full_dbm = np.array([timed(beamformer.design, *request)[0].eirp_dbm for request in requests])
        print_markdown(header, (_bounded(beamformer, requests, full_dbm, work) for work in (None, 8, 3, 1)))


def _pairs(beamformer: fdbf.Beamformer, count: int, *limits: float) -> list[str]:
    directions = [request[:2] for request in requests_for(beamformer, 2 * count)]
    asked = list(zip(directions[:count], directions[count:], strict=True))
    runs = [[timed(beamformer.design_pair, *each, *limits) for each in asked] for _ in range(_PASSES)]
    side, lost_db = beamformer.array.receive_side, []
    for (sent, heard), (books, _) in zip(asked, runs[0], strict=True):
        alone = (
            beamformer.design(*sent, limits[0]),
            fdbf.solve(side, *heard, MAX_POWER_DBM, books.rx_beams[0].request.bits),
        )
        lost_db.append(sum(beam.gain_db for beam in alone) - books.tx_beams[0].gain_db - books.rx_beams[0].gain_db)
    times_us = 1e6 * np.min([[seconds for _, seconds in run] for run in runs], axis=0)
    share = np.mean([books.tx_beams[0].source == "solver" for books, _ in runs[0]])
    losses = (f"{np.mean(lost_db):.3f}", f"{np.quantile(lost_db, 0.99):.2f}")
    return [f"{share:.2%}", *losses, *(f"{each:,.0f}" for each in np.quantile(times_us, [0.5, 0.99]))]


def _bounded(
    beamformer: fdbf.Beamformer, requests: list[tuple[float, float, float]], full_dbm: np.ndarray, work: float | None
) -> list[str]:
    runs = [[timed(beamformer.design, *request, max_work=work) for request in requests] for _ in range(_PASSES)]
    times_us = 1e6 * np.min([[seconds for _, seconds in run] for run in runs], axis=0)
    lost_db = full_dbm - [design.eirp_dbm for design, _ in runs[0]]
    lowered = np.mean([design.request.p_tx_dbm < beamformer.envelope.p_tx_dbm for design, _ in runs[0]])
    times = (f"{each:,.0f}" for each in np.quantile(times_us, [0.5, 0.999]))
    return [str(work), *times, f"{lowered:.1%}", f"{lost_db.mean():.3f}", f"{lost_db.max():.2f}"]


if __name__ == "__main__":
    typer.run(main)
