"""A model's safety, gain and speed on fresh requests, against the solver at a higher effort."""

import subprocess
import sys
import time

import numpy as np
import typer

import fdbf
from benchmarks.common import one_core, print_machine, print_markdown, timed
from benchmarks.references import References, model_file, references
from fdbf.evaluation import Evaluation
from fdbf.support.threads import thread_count
from fdbf.verifier.builds import over_limit

_PAPER_REQUESTS = 7
_PASSES = 5
_FRESH_PROCESS = """
import sys, fdbf
fdbf.Beamformer.load(sys.argv[1]).design(20, 40, 0)
from benchmarks.common import peak_memory_mb
print(peak_memory_mb(), flush=True)
"""


def main(model: str = "ideal", count: int = 5000, paper: bool = False) -> None:
    """The model is a file or a shipped model's name. --paper also times the paper's method on a few requests."""
    print_machine()
    beamformer = fdbf.Beamformer.load(model_file(model))
    known = references(beamformer, count)
    with one_core():
        measures = _evaluate(beamformer, known)
        header, *rows = (row[:-1] for row in measures.table())
        slowest = [f"{row['student_p99_us']:.0f}" for row in measures.summary()]
        print_markdown([*header, "99%, µs"], ([*row, p99] for row, p99 in zip(rows, slowest, strict=True)))
        print(f"design_many on one core: {_throughput(beamformer, known, 1):,.0f} designs a second")
        for formulation in ("as_written", "fast") if paper else ():
            options = {"bits": beamformer.envelope.bits, "formulation": formulation}
            times = [
                timed(fdbf.baselines.paper, beamformer.array, *r, **options)[1]
                for r in known.requests[:_PAPER_REQUESTS]
            ]
            ratio = np.median(times) / np.median(measures.student_time_s)
            print(
                f"The paper's method, {formulation}: median {np.median(times):.1f} s, {ratio:,.0f} times the student's"
            )
    print(f"design_many on {thread_count()} cores: {_throughput(beamformer, known, None):,.0f} designs a second")
    started = time.perf_counter()
    command = [sys.executable, "-c", _FRESH_PROCESS, str(model_file(model))]
    memory_mb = float(subprocess.run(command, capture_output=True, check=True).stdout)
    print(f"A fresh process answers and exits in {time.perf_counter() - started:.2f} s, with {memory_mb:.0f} MB")


def _evaluate(beamformer: fdbf.Beamformer, known: References) -> Evaluation:
    timed(beamformer.design, *known.requests[0], max_gap_db=0)
    designs = [timed(beamformer.design, *request)[0] for request in known.requests]
    passes = [[timed(beamformer.design, *request)[1] for request in known.requests] for _ in range(_PASSES)]
    medians_us = 1e6 * np.median(passes, axis=1)
    print(f"The medians of {_PASSES} passes: {medians_us.round()} µs. The table shows the middle pass.\n")
    times = passes[np.argsort(medians_us)[_PASSES // 2]]
    theta, phi, limits = np.transpose(known.requests)
    return Evaluation(
        theta,
        phi,
        limits,
        student_gain_db=np.array([design.gain_db if design.safe else np.nan for design in designs]),
        teacher_gain_db=known.gains_db,
        student_time_s=np.array(times),
        teacher_time_s=np.zeros(len(times)),
        fell_back=np.array([design.source == "solver" for design in designs]),
        over_limit=over_limit(designs) & np.array([design.safe for design in designs]),
    )


def _throughput(beamformer: fdbf.Beamformer, known: References, threads: int | None) -> float:
    """The median of several runs."""
    columns = np.transpose(known.requests)
    return len(known.requests) / float(
        np.median([timed(beamformer.design_many, *columns, threads=threads)[1] for _ in range(_PASSES)])
    )


if __name__ == "__main__":
    typer.run(main)
