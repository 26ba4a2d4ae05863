"""The solver on tables of states: the 72 best known designs, and what ideal designs do on the modulator."""

import csv
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np
import typer

import fdbf
from benchmarks.common import best_known, one_core, print_machine, print_markdown, timed
from fdbf.solver.solve import warm_up

BEST_KNOWN_FILE = Path(__file__).parent / "arrays" / "patch_12x6_states_best_known.csv"


class Result(NamedTuple):
    """The solver's answer to one row."""

    table: str
    design: fdbf.Design
    best_known_db: float
    seconds: float


def main(effort: float = 1.0) -> None:
    """Every row, a summary for each table, and then the designs for ideal phases on the modulator."""
    print_machine()
    warm_up(for_tables=True)
    with one_core():
        results = list(_solve_rows(effort))
    header = ["Table", "θ", "φ", "Limit, dBm", "Safe", "Gain, dB", "Best known, dB", "Bound, dB", "Time, ms"]
    print_markdown(header, map(_row, results))
    groups = {name: [result for result in results if result.table == name] for name in tables()} | {"All": results}
    header = ["Table", "Rows", "Safe", "Mean under, dB", "Worst, dB", "Mean gap to the bound, dB", "Median time, ms"]
    print_markdown(header, (_summary(name, group) for name, group in groups.items()))
    print_markdown(["Ideal designs on the modulator", "Over the limit", "Median, dB", "Worst, dB"], _ideal_designs())


def tables() -> dict[str, fdbf.States]:
    """The tables that the rows name."""
    modulator = fdbf.States.example()
    return {
        "ideal_6_bits_32_gains": fdbf.States.ideal(6, 32, 0.5),
        "ideal_4_bits_8_gains": fdbf.States.ideal(4, 8, 2.0),
        "modulator": modulator,
        "modulator_64_phases": fdbf.States(modulator.response[0]),
        "modulator_16_phases": fdbf.States(modulator.response[0, ::4]),
    }


def _solve_rows(effort: float) -> Iterator[Result]:
    arrays = {name: fdbf.PhasedArray.example().replace(states=states) for name, states in tables().items()}
    with BEST_KNOWN_FILE.open() as file:
        for row in csv.DictReader(file):
            request = (float(row[name]) for name in ("theta_deg", "phi_deg", "p_max_dbm"))
            design, seconds = timed(fdbf.solve, arrays[row["states"]], *request, effort=effort)
            yield Result(row["states"], design, float(row["gain_db"]), seconds)


def _row(result: Result) -> list[object]:
    design, request = result.design, result.design.request
    asked = (f"{value:g}" for value in (request.theta_deg, request.phi_deg, request.p_max_dbm[0]))
    gains = (f"{value:.3f}" for value in (design.gain_db, result.best_known_db, design.bound_db))
    return [result.table, *asked, "Yes" if design.safe else "No", *gains, f"{1e3 * result.seconds:.0f}"]


def _summary(name: str, results: list[Result]) -> list[object]:
    safe = [result for result in results if result.design.safe]
    under = np.array([result.best_known_db - result.design.gain_db for result in safe])
    gains = (f"{value:.3f}" for value in (under.mean(), under.max(), np.mean([each.design.gap_db for each in safe])))
    return [name, len(results), len(safe), *gains, f"{1e3 * np.median([each.seconds for each in results]):.0f}"]


def _ideal_designs() -> Iterator[list[object]]:
    """The solver's designs for the 48 ideal rows, loaded into the modulator at its strongest gain setting."""
    array, strongest = fdbf.PhasedArray.example(), fdbf.States(fdbf.States.example().response[0])
    designs = [fdbf.solve(array, *row.request) for row in best_known()]
    ways = {
        "The same phase codes": [design.codes * (64 >> design.request.bits) for design in designs],
        "The nearest states": [strongest.nearest(design.excitation)[1] for design in designs],
    }
    chip = array.replace(states=strongest)
    requests = [design.request._replace(array=chip, bits=strongest.bits) for design in designs]
    for name, codes in ways.items():
        over_db = np.array([-design.margin_db for design in map(fdbf.verify, requests, codes)])
        yield [name, f"{np.sum(over_db > 0)} of {len(designs)}", f"{np.median(over_db):.1f}", f"{over_db.max():.1f}"]


if __name__ == "__main__":
    typer.run(main)
