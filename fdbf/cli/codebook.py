"""`fdbf codebook`."""

from pathlib import Path
from typing import Annotated, Any

import typer

from fdbf.cli import arguments as shared
from fdbf.cli.console import EXIT_NO_SAFE_DESIGN, notes, progress_bar, results
from fdbf.cli.display import describe_direction
from fdbf.codebook import Codebook, Direction, design_codebook, write_codebook
from fdbf.codebook.directions import grid_directions, parse_values, read_directions
from fdbf.codebook.writing import check_target
from fdbf.errors import InputError

_DEFAULT_THETA, _DEFAULT_PHI = "0:40:10", "0:330:30"
_RANGE = "Degrees: numbers, or start:stop:step."


@shared.with_array_options
def codebook(
    output: Annotated[Path, typer.Option("--output", "--out", "-o", help="A .csv, .json, .mat or .h file.")],
    file: shared.File = None,
    theta: Annotated[
        str | None, typer.Option("--theta", "--theta-deg", help=f"{_RANGE} Default {_DEFAULT_THETA}.")
    ] = None,
    phi: Annotated[str | None, typer.Option("--phi", "--phi-deg", help=f"{_RANGE} Default {_DEFAULT_PHI}.")] = None,
    azimuth: Annotated[str | None, typer.Option(help=f"{_RANGE} From boresight towards +x.")] = None,
    elevation: Annotated[str | None, typer.Option(help=f"{_RANGE} Towards +y.")] = None,
    directions: Annotated[Path | None, typer.Option(help="A table of directions, in place of a grid.")] = None,
    p_max: shared.Limit = None,
    limits: shared.LimitsFile = None,
    bits: shared.Bits = None,
    p_tx: shared.Power = None,
    effort: shared.Effort = None,
    max_gap_db: shared.MaxGap = None,
    measured: shared.Measured = None,
    chip: Annotated[str | None, typer.Option(help="adar1000: 7-bit codes, and at most 121 beams.")] = None,
    reverse_phase: Annotated[
        bool, typer.Option("--reverse-phase", help="For hardware in which a larger code delays the wave.")
    ] = False,
    allow_missing: Annotated[
        bool,
        typer.Option("--allow-missing", help="Replace an existing file, and exit with 0, even if beams are missing."),
    ] = False,
    *,
    array_options: dict[str, Any],
) -> None:
    """Design a table of beams, for a grid or a list of directions."""
    shared.check_output(output, array_options, file, directions, limits, measured)
    source = shared.Source.open(file, array_options, bits, p_tx, measured)
    wanted, chip = _directions(theta, phi, azimuth, elevation, directions), chip and chip.lower()
    check_target(output, chip, source.bits, len(wanted))
    designer = source.designer(source.limit(p_max, limits), max_gap_db, effort=effort)
    with progress_bar() as progress:
        bar = progress.add_task("Designing", total=len(wanted))
        book = design_codebook(designer, wanted, on_beam=lambda: progress.advance(bar))
    _list_failures(book)
    failed = bool(book.failures) and not allow_missing
    if not book.beams or (failed and output.exists()):
        remedy = "Add --allow-missing to replace it with the safe beams." if book.beams else "Raise the limit."
        notes.print(f"Nothing was written to {output}. {remedy}")
        raise typer.Exit(EXIT_NO_SAFE_DESIGN)
    write_codebook(book, output, chip=chip, reverse_phase=reverse_phase)
    gains = [beam.gain_db for beam in book.beams]
    results.print(
        f"Wrote {len(gains)} of {len(wanted)} beams to {output}. Gain {min(gains):.2f} to {max(gains):.2f} dB; "
        f"least margin {min(beam.margin_db for beam in book.beams):.3f} dB."
    )
    if failed:
        raise typer.Exit(EXIT_NO_SAFE_DESIGN)


def _directions(
    theta: str | None, phi: str | None, azimuth: str | None, elevation: str | None, table: Path | None
) -> list[Direction]:
    if sum(map(bool, (theta or phi, azimuth or elevation, table))) > 1:
        raise InputError("Give directions in one way: --theta and --phi, --azimuth and --elevation, or --directions.")
    if table:
        return read_directions(table)
    if azimuth or elevation:
        return grid_directions(
            parse_values("--azimuth", azimuth or "0"), parse_values("--elevation", elevation or "0"), True
        )
    return grid_directions(
        parse_values("--theta", theta or _DEFAULT_THETA), parse_values("--phi", phi or _DEFAULT_PHI), False
    )


def _list_failures(book: Codebook) -> None:
    for failure in book.failures:
        request = failure.closest.request
        results.print(
            f"No safe design {'exists' if failure.proven else 'was found'} at "
            f"{describe_direction(request.theta_deg, request.phi_deg)}; the closest peaks at "
            f"{failure.lowest_limit_dbm:.2f} dBm."
        )
