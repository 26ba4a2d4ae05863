"""A shipped model against that of the last release, in one run, taking turns on one core."""

import json
import os
import subprocess
import sys
from contextlib import ExitStack
from pathlib import Path

import numpy as np
import typer

import fdbf
from benchmarks.common import RELEASE, ROOT, one_core, print_machine, print_markdown, released
from benchmarks.references import requests_for

# It runs in either checkout, and answers each line of requests with one pass over them.
_WORKER = """
import json, sys, time
import numpy as np
import fdbf

beamformer = fdbf.Beamformer.example(sys.argv[1])
for line in sys.stdin:
    requests, times, gains = json.loads(line), [], []
    for request in requests:
        started = time.perf_counter()
        design = beamformer.design(*request)
        times.append(1e6 * (time.perf_counter() - started))
        gains.append(design.gain_db)
    cold, matrix = [], np.random.default_rng(0).random((256, 256))
    for request in requests[:1500]:
        np.sort(np.exp(matrix) @ matrix[0] * matrix)
        started = time.perf_counter()
        beamformer.design(*request)
        cold.append(1e6 * (time.perf_counter() - started))
    columns, started = np.transpose(requests), time.perf_counter()
    beamformer.design_many(*columns, threads=1)
    rate = len(requests) / (time.perf_counter() - started)
    latencies = [*np.quantile(times, [0.5, 0.99]), *np.quantile(cold, [0.5, 0.99])]
    print(json.dumps([*latencies, rate, np.mean(gains)]), flush=True)
"""


def main(model: str = "ideal", count: int = 5000, passes: int = 9, against: str = RELEASE) -> None:
    """`against` is a commit in the git history. Figures are medians of the passes, after one that warms up."""
    print_machine()
    requests = requests_for(fdbf.Beamformer.example(model), count)
    with one_core(), ExitStack() as stack:
        workers = [stack.enter_context(_start(folder, model)) for folder in (released(against), ROOT)]
        runs = [[_one_pass(worker, json.dumps(requests)) for worker in workers] for _ in range(passes + 1)]
    figures = np.median(runs[1:], axis=0)
    rows = {
        "Median, µs": ",.0f",
        "99%, µs": ",.0f",
        "Between other NumPy work: median, µs": ",.0f",
        "There, 99%, µs": ",.0f",
    }
    rows |= {"Designs a second": ",.0f", "Mean gain, dB": ".4f"}
    print_markdown(
        ["", against, "This version", "Ratio"],
        (
            [name, f"{then:{form}}", f"{now:{form}}", f"{now / then:.2f}"]
            for (name, form), (then, now) in zip(rows.items(), figures.T, strict=True)
        ),
    )


def _start(folder: Path, model: str) -> subprocess.Popen[str]:
    command, environment = [sys.executable, "-c", _WORKER, model], os.environ | {"PYTHONPATH": str(folder)}
    pipe = subprocess.PIPE
    return subprocess.Popen(command, cwd=folder, env=environment, stdin=pipe, stdout=pipe, text=True)


def _one_pass(worker: subprocess.Popen[str], requests: str) -> list[float]:
    assert worker.stdin
    assert worker.stdout
    print(requests, file=worker.stdin, flush=True)
    return list(json.loads(worker.stdout.readline()))


if __name__ == "__main__":
    typer.run(main)
