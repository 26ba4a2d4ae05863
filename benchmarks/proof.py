"""Try to prove each of the 48 best known designs optimal, on all cores."""

import typer

import fdbf
from benchmarks.common import best_known, print_machine, print_markdown, timed
from fdbf.solver.solve import warm_up


def main(time_limit_s: float = 60.0) -> None:
    """Each row that is not proved takes the whole time limit."""
    print_machine()
    array, rows, results = fdbf.PhasedArray.example(), best_known(), []
    warm_up()

    def measure(index: int) -> list[object]:
        row = rows[index]
        design, seconds = timed(fdbf.solve, array, *row.request, prove=True, time_limit_s=time_limit_s)
        results.append((design.optimal, seconds, row.proven))
        figures = (row.gain_db, design.gain_db, row.bound_db, design.bound_db)
        return [*row.request, *(f"{figure:.4f}" for figure in figures), design.optimal, f"{seconds:.2f}"]

    header = ["θ", "φ", "Limit", "Bits", "Table, dB", "Gain, dB", "Relaxation, dB", "Bound, dB", "Proved", "Time, s"]
    print_markdown(header, map(measure, range(len(rows))))
    known = [seconds for proved, seconds, proven in results if proved and proven]
    print(f"Proved {sum(proved for proved, _, _ in results)} of {len(rows)} within {time_limit_s:g} s each.")
    print(f"Of the {sum(row.proven for row in rows)} proven in the table: {len(known)}, at most {max(known):.2f} s.")


if __name__ == "__main__":
    typer.run(main)
