"""`fdbf evaluate`."""

from pathlib import Path
from typing import Annotated, Any

import typer

from fdbf import evaluation
from fdbf.array import describe_risk
from fdbf.cli import arguments as shared
from fdbf.cli.console import notes, progress_bar, results
from fdbf.cli.display import print_json, print_table


@shared.with_array_options
def evaluate(
    model: shared.ModelFile = None,
    count: Annotated[int, typer.Option(help="How many fresh requests to draw from the model's envelope.")] = 300,
    effort: Annotated[float, typer.Option(help="The teacher's effort: 1 is its default and 30 is high.")] = 1.0,
    seed: shared.Seed = 0,
    measured: shared.Measured = None,
    as_json: shared.AsJson = False,
    report: Annotated[Path | None, typer.Option(help="Also write a self-contained HTML page.")] = None,
    *,
    array_options: dict[str, Any],
) -> None:
    """Compare a model with its teacher, the solver."""
    shared.check_output(report, array_options, model, measured)
    beamformer = shared.open_model(model, measured, array_options)
    with progress_bar() as progress:
        bar = progress.add_task("Evaluating", total=count)
        measures = evaluation.evaluate(
            beamformer, count, seed=seed, effort=effort, on_request=lambda: progress.advance(bar)
        )
    if as_json:
        print_json(measures.summary())
    else:
        results.print("Teacher against student. Loss is the teacher's gain less the student's, and times are medians.")
        print_table(measures.table())
        if beamformer.array.has_random_errors:
            results.print(f"Risk: {describe_risk(beamformer.array)}.")
            results.print("Over limit counts the designs that exceed this chance significantly in simulated builds.")
    if report:
        from fdbf.plots.report import write_report

        write_report(report, model.name if model else "the shipped model", beamformer, measures)
        notes.print(f"Wrote {report}.")
