"""`fdbf reproduce`."""

from pathlib import Path
from typing import Annotated, Any

import typer

from fdbf import baselines
from fdbf.cli import arguments as shared
from fdbf.cli.console import progress_bar, results
from fdbf.cli.display import print_table
from fdbf.errors import InputError
from fdbf.reproduction import points as planning
from fdbf.request import MAX_POWER_DBM
from fdbf.support.checks import checked_number

# The paper's sweep starts this far under the conjugate beam's peak SI at boresight.
_TIGHTEST_UNDER_CONJUGATE_DB = 8.0


@shared.with_array_options
def reproduce(
    file: shared.File = None,
    output: Annotated[
        Path, typer.Option("--output", "--out", "-o", help="The folder for the figures and the CSV.")
    ] = Path("runs/reproduction"),
    preset: Annotated[str, typer.Option(help="quick, or full for a finer sweep and finer maps.")] = "quick",
    tightest: Annotated[
        float | None, typer.Option(help="The sweep's lowest limit, dBm. Default: 8 dB under the conjugate beam.")
    ] = None,
    map_limit: Annotated[
        float | None, typer.Option(help="The maps' limit, dBm. Default: 4 dB over the tightest.")
    ] = None,
    p_tx: shared.Power = None,
    workers: Annotated[int | None, typer.Option(help="Processes. The default is one for each core.")] = None,
    *,
    array_options: dict[str, Any],
) -> None:
    """Make the paper's two result figures for an array. Give a model to draw its student too. A run resumes."""
    from fdbf.plots import save_figure
    from fdbf.reproduction import figures, ledger, run

    if preset not in planning.PRESETS:
        raise InputError(f"--preset must be one of {', '.join(planning.PRESETS)}, not '{preset}'.")
    source = shared.Source.open(file, array_options, p_tx_dbm=p_tx)
    if tightest is None:
        conjugate = baselines.conjugate(source.array, 0, 0, MAX_POWER_DBM, None, source.p_tx_dbm)
        tightest = round(conjugate.peak_si_dbm) - _TIGHTEST_UNDER_CONJUGATE_DB
    map_limit = tightest + planning.MAP_ABOVE_TIGHTEST_DB if map_limit is None else map_limit
    limits = checked_number("--tightest", tightest), checked_number("--map-limit", map_limit)
    points = planning.plan(planning.PRESETS[preset], *limits, source.bits if source.beamformer else None)
    with progress_bar() as progress:
        bar = progress.add_task("Designing", total=len(points))
        measured = run.measure_all(
            points,
            source.array,
            source.p_tx_dbm,
            source.beamformer,
            output,
            workers,
            lambda done: progress.update(bar, completed=done),
        )
    save_figure(figures.sweep_figure(measured), output / "sweep.png")
    save_figure(figures.maps_figure(measured), output / "maps.png")

    rows = [["Method", "Designs", "Safe"]]
    for method in dict.fromkeys(point.method for point in points):
        verdicts = [measured[point].safe for point in points if point.method == method]
        rows.append([method, str(len(verdicts)), str(sum(verdicts))])
    print_table(rows)
    results.print(f"Wrote sweep.png, maps.png and {ledger.FILE_NAME} in {output}.")
