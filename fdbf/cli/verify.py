"""`fdbf verify`."""

from pathlib import Path
from typing import Annotated, Any

import typer

from fdbf.cli import arguments as shared
from fdbf.cli.console import EXIT_OVER_LIMIT, notes, results
from fdbf.cli.display import describe_direction, print_json
from fdbf.codebook import BeamCheck, check_codebook, read_codebook

_BEAMS_LISTED = 20


@shared.with_array_options
def verify(
    table: Annotated[Path, typer.Argument(help="A codebook, or a table of phases in degrees with one beam a row.")],
    file: shared.File = None,
    p_max: shared.Limit = None,
    limits: shared.LimitsFile = None,
    p_tx: Annotated[
        float | None, typer.Option("--p-tx", "--p-tx-dbm", help="Total power, dBm. The default is the table's, or 30.")
    ] = None,
    reverse_phase: Annotated[
        bool | None, typer.Option(help="A larger phase delays the wave. The default is what the table records.")
    ] = None,
    unit: Annotated[
        str | None, typer.Option(help="For a table from elsewhere: deg, rad, or codes such as 4bit.")
    ] = None,
    as_json: shared.AsJson = False,
    *,
    array_options: dict[str, Any],
) -> None:
    """Check every beam of a table against an array, at its own limit or another. Exits with 1 if any is over."""
    stored, source = read_codebook(table), shared.Source.open(file, array_options)
    array = source.array
    if source.is_example:
        notes.print("No array was named, so this checks against the bundled example.")
    if stored.fingerprint not in (None, array.fingerprint):
        notes.print("The table was designed on another array, measurement or set of options than this one.")
    power = source.p_tx_dbm if p_tx is None and stored.p_tx_dbm is None else p_tx
    checks = check_codebook(
        stored, array, shared.given_limit(array, p_max, limits), power, reverse_phase=reverse_phase, unit=unit
    )
    worst = min(checks, key=lambda check: check.design.margin_db)
    over = [check for check in checks if not check.design.safe]
    if as_json:
        print_json({"safe": not over, "worst": _figures(worst), "beams": [_figures(check) for check in checks]})
    else:
        for check in over[:_BEAMS_LISTED]:
            results.print(f"Over: {_sentence(check)}")
        verdict = (
            f"{len(over)} of {len(checks)} beams are OVER THE LIMIT" if over else f"All {len(checks)} beams are safe"
        )
        results.print(f"{verdict} at {worst.design.request.p_tx_dbm:g} dBm.\nWorst: {_sentence(worst)}")
    if over:
        raise typer.Exit(EXIT_OVER_LIMIT)


def _figures(check: BeamCheck) -> dict[str, Any]:
    design = check.design
    return {"beam": check.beam, "safe": design.safe, "margin_db": design.margin_db, "rx_port": check.worst_port}


def _sentence(check: BeamCheck) -> str:
    design = check.design
    si_dbm = design.si_dbm[design.request.array.rx_ports == check.worst_port][0]
    direction = f" ({describe_direction(*check.direction)})" if check.direction else ""
    return (
        f"beam {check.beam}{direction} puts {si_dbm:.2f} dBm on receive port {check.worst_port}, "
        f"{abs(design.margin_db):.3f} dB {'under' if design.safe else 'over'} its limit."
    )
