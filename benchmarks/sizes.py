"""The loss and the latency of models of large arrays, where the solver can answer only a few of the requests."""

import numpy as np
import typer

import fdbf
from benchmarks.common import one_core, print_machine, print_markdown, timed
from benchmarks.references import references, requests_for


def main(models: list[str], count: int = 1000, compared: int = 60) -> None:
    """Each request's time is the lesser of two passes. The default solver answers `compared` requests."""
    print_machine()
    header = ["Elements", "Labels", "Needed the solver", "Mean loss, dB", "Median, µs", "99%, µs"]
    print_markdown(header, (_measure(fdbf.Beamformer.load(model), count, compared) for model in models))


def _measure(model: fdbf.Beamformer, count: int, compared: int) -> list[object]:
    known = references(model, compared, 1.0)
    lost_db = known.gains_db - [timed(model.design, *request)[0].gain_db for request in known.requests]
    with one_core():
        runs = [[timed(model.design, *r, fallback=False) for r in requests_for(model, count)] for _ in range(2)]
    times_us = np.quantile(1e6 * np.min([[seconds for _, seconds in run] for run in runs], axis=0), [0.5, 0.99])
    share = np.mean([model.needs_solver(design) for design, _ in runs[0]])
    figures = (f"{share:.1%}", f"{np.nanmean(lost_db):.3f}", *(f"{each:,.0f}" for each in times_us))
    return [model.array.tx_count, model.student.training["labels"], *figures]


if __name__ == "__main__":
    typer.run(main)
