"""The solver against the best known designs, the paper's method, the conjugate beam and SCIP, on one core."""

from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import numpy as np
import typer

import fdbf
from benchmarks.common import Row, best_known, one_core, print_machine, print_markdown, timed
from fdbf.solver.solve import HIGH_EFFORT, warm_up

# The slow methods get the 4-bit rows towards (20°, 40°), one for each limit.
_FEW = (20, 40, 4)
# The table's gains have four decimals.
_MATCH_DB = 1e-4


def main(slow: bool = True) -> None:
    """--no-slow leaves out the paper's method and SCIP, which take about seven minutes."""
    print_machine()
    rows = best_known()
    few = [row for row in rows if (*row.request[:2], row.request[3]) == _FEW]
    runs: list[tuple[str, Callable[..., Any], list[Row]]] = [
        ("Solver", fdbf.solve, rows),
        (f"Solver, effort {HIGH_EFFORT:g}", partial(fdbf.solve, effort=HIGH_EFFORT), rows),
        ("Rounded conjugate beam", fdbf.baselines.conjugate, rows),
    ]
    if slow:
        from benchmarks.mixed_integer import scip

        runs += [
            ("Solver", fdbf.solve, few),
            ("Paper's method, as written", fdbf.baselines.paper, few),
            ("Paper's method, fast", partial(fdbf.baselines.paper, formulation="fast"), few),
            ("SCIP, 60 s", scip, few),
        ]
    header = [
        "Method",
        "Rows",
        "Safe",
        "Mean under the table, dB",
        "Worst, dB",
        "Matched or beaten",
        "Beaten",
        "Proved",
        "Median time, s",
    ]
    with one_core():
        warm_up()
        print_markdown(header, _measure(runs))
    print("Gains count safe designs only. A negative figure is above the table.")


def _measure(runs: list[tuple[str, Callable[..., Any], list[Row]]]) -> Iterator[list[Any]]:
    for name, method, rows in runs:
        designs, times = zip(*(timed(method, fdbf.PhasedArray.example(), *row.request) for row in rows), strict=True)
        under = np.array([row.gain_db - d.gain_db for row, d in zip(rows, designs, strict=True) if d and d.safe])
        gains = [f"{under.mean():.3f}", f"{under.max():.3f}"] if under.size else ["-", "-"]
        counts = [np.sum(under <= _MATCH_DB), np.sum(under < -_MATCH_DB), sum(bool(d and d.optimal) for d in designs)]
        yield [name, len(rows), under.size, *gains, *counts, f"{np.median(times):.3g}"]


if __name__ == "__main__":
    typer.run(main)
