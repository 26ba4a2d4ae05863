"""`fdbf codebook`."""

from dataclasses import replace
from pathlib import Path
from typing import Annotated, Any

import typer

from fdbf.cli import arguments as shared
from fdbf.cli import joint
from fdbf.cli.console import EXIT_NO_SAFE_DESIGN, notes, progress_bar, results
from fdbf.cli.display import describe_direction, describe_risk, suggest_back_off
from fdbf.codebook import Codebook, Direction, design_codebook
from fdbf.codebook.chips import BBOX, chip_named, on_bbox_phases
from fdbf.codebook.directions import grid_directions, parse_values, read_directions
from fdbf.codebook.writing.targets import Target, Targets, check_writable, rx_path_beside
from fdbf.errors import InputError
from fdbf.request import checked_bits
from fdbf.support.arraytypes import Reals
from fdbf.support.power_text import describe_power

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
    chip: Annotated[str | None, typer.Option(help="adar1000 or bbox: write that chip's own settings.")] = None,
    reverse_phase: Annotated[
        bool, typer.Option("--reverse-phase", help="For hardware in which a larger code delays the wave.")
    ] = False,
    allow_missing: Annotated[
        bool,
        typer.Option("--allow-missing", help="Replace an existing file, and exit with 0, even if beams are missing."),
    ] = False,
    *,
    back_off: shared.BackOff = False,
    by_channel: Annotated[
        bool, typer.Option("--by-channel", help="CSV with one row for each beam and channel.")
    ] = False,
    chip_gains: Annotated[
        str | None,
        typer.Option(help="The chip's setting for each gain code, as start:stop:step: its gain register, or ch_db."),
    ] = None,
    wiring: Annotated[str | None, typer.Option(help="The transmit port on each channel, chip by chip.")] = None,
    p_combined_max: joint.CombinedLimit = None,
    max_loss: joint.MaxLoss = None,
    rx_output: joint.RxOutput = None,
    rx_theta: joint.RxTheta = None,
    rx_phi: joint.RxPhi = None,
    rx_azimuth: joint.RxAzimuth = None,
    rx_elevation: joint.RxElevation = None,
    rx_directions: joint.RxDirections = None,
    rx_reverse_phase: joint.RxReversePhase = None,
    rx_chip_gains: joint.RxChipGains = None,
    rx_wiring: joint.RxWiring = None,
    plot: joint.Plot = None,
    array_options: dict[str, Any],
) -> None:
    """Design a table of beams, for a grid or a list of directions. With --p-combined-max, a receive table too."""
    rx_angles, outputs = (rx_theta, rx_phi, rx_azimuth, rx_elevation, rx_directions), [output, plot]
    if p_combined_max is None:
        rx_flags = (*rx_angles, rx_output, rx_reverse_phase, rx_chip_gains, rx_wiring, max_loss, plot)
        if any(flag is not None for flag in rx_flags):
            raise InputError(
                "Receive directions and tables, --max-loss and --plot are for designing both sides. "
                "Give the limit after the combiner too, with --p-combined-max."
            )
    else:
        _refuse_for_both_sides(back_off, allow_missing, max_gap_db)
        outputs.append(rx_output or (rx_path_beside(output) if output.name else None))
    for path in outputs:
        shared.check_output(path, array_options, file, directions, rx_directions, limits, measured)
    if plot:
        from fdbf import plots

        plots.check_figure_path(plot)
        check_writable(plot)
    source = shared.Source.open(file, array_options, bits, p_tx, measured)
    wanted = _directions(theta, phi, azimuth, elevation, directions)
    if (
        chip
        and chip_named(chip) is BBOX
        and bits is None
        and (array := on_bbox_phases(source.array)) is not source.array
    ):
        notes.print(f"Designing with the solver on the BBox's {BBOX.phase_count} phases.")
        source = replace(source, array=array, bits=checked_bits(array, None), beamformer=None)
    form: dict[str, Any] = {"chip": chip or None, "reverse_phase": reverse_phase, "by_channel": by_channel}
    form |= {"chip_gains": _values("--chip-gains", chip_gains), "wiring": _values("--wiring", wiring)}
    if p_combined_max is not None:
        heard = _directions(*rx_angles, "--rx-") if any(rx_angles) else wanted
        form |= {"rx_path": rx_output, "rx_reverse_phase": rx_reverse_phase}
        form |= {"rx_chip_gains": _values("--rx-chip-gains", rx_chip_gains)}
        form |= {"rx_wiring": _values("--rx-wiring", rx_wiring)}
        targets = Targets.checked(output, source.array, source.bits, (len(wanted), len(heard)), **form)
        if wiring and not rx_wiring:
            notes.print(
                "--wiring is the transmit side's. The receive ports are in their own order, without --rx-wiring."
            )
        limit = shared.given_limit(source.array, p_max, limits)
        books = joint.design_both_sides(
            source, targets, (wanted, heard), limit, p_combined_max, max_loss_db=max_loss, effort=effort
        )
        _note_bbox_gain(targets.tx, "--chip-gains")
        _note_bbox_gain(targets.rx, "--rx-chip-gains")
        _warn_of_old_receive_table(output, targets.rx.path)
        if plot:
            from fdbf.plots.joint import joint_figure

            plots.save_figure(joint_figure(books), plot)
        return
    target = Target.checked(output, source.array, source.bits, len(wanted), **form)
    designer = source.designer(source.limit(p_max, limits), max_gap_db, effort=effort, back_off=back_off)
    with progress_bar() as progress:
        bar = progress.add_task("Designing", total=len(wanted))
        book = design_codebook(designer, wanted, on_beam=lambda: progress.advance(bar))
    _list_failures(book)
    if book.failures and not back_off:
        notes.print("Add --back-off to give every direction a beam, at the power that radiates most.")
    failed = bool(book.failures) and not allow_missing
    if not book.beams or (failed and output.exists()):
        remedy = "Add --allow-missing to replace it with the safe beams." if book.beams else "Raise the limit."
        notes.print(f"Nothing was written to {output}. {remedy}")
        raise typer.Exit(EXIT_NO_SAFE_DESIGN)
    target.write(book)
    _warn_of_old_receive_table(output)
    _summarise(book, target, source.p_tx_dbm)
    if not back_off:
        suggest_back_off(book.beams)
    if failed:
        raise typer.Exit(EXIT_NO_SAFE_DESIGN)


def _refuse_for_both_sides(back_off: bool, allow_missing: bool, max_gap_db: float | None) -> None:
    for flag, is_given, reason in (
        ("--back-off", back_off, "both tables are designed for one power. Lower --p-tx instead"),
        ("--allow-missing", allow_missing, "the beams are designed together, so all are written or none"),
        ("--max-gap-db", max_gap_db is not None, "the student does not design receive beams"),
    ):
        if is_given:
            raise InputError(f"{flag} does not go with --p-combined-max: {reason}.")


def _values(flag: str, text: str | None) -> Reals | None:
    return None if text is None else parse_values(flag, text)


def _directions(
    theta: str | None, phi: str | None, azimuth: str | None, elevation: str | None, table: Path | None, dash: str = "--"
) -> list[Direction]:
    if sum(map(bool, (theta or phi, azimuth or elevation, table))) > 1:
        raise InputError(
            f"Give directions in one way: {dash}theta and {dash}phi, {dash}azimuth and {dash}elevation, "
            f"or {dash}directions."
        )
    if table:
        return read_directions(table)
    if azimuth or elevation:
        return grid_directions(
            parse_values(f"{dash}azimuth", azimuth or "0"), parse_values(f"{dash}elevation", elevation or "0"), True
        )
    return grid_directions(
        parse_values(f"{dash}theta", theta or _DEFAULT_THETA), parse_values(f"{dash}phi", phi or _DEFAULT_PHI), False
    )


def _list_failures(book: Codebook) -> None:
    for failure in book.failures:
        request = failure.closest.request
        results.print(
            f"No safe design {'exists' if failure.proven else 'was found'} at "
            f"{describe_direction(request.theta_deg, request.phi_deg)}; the closest peaks at "
            f"{failure.lowest_limit_dbm:.2f} dBm, and is safe with --p-tx {failure.safe_p_tx_dbm:.2f}."
        )


def _summarise(book: Codebook, target: Target, asked_p_tx_dbm: float) -> None:
    beams = book.beams
    gains, eirps = [beam.gain_db for beam in beams], [beam.eirp_dbm for beam in beams]
    results.print(
        f"Wrote {len(beams)} of {len(beams) + len(book.failures)} beams to {target.path}. "
        f"Gain {min(gains):.2f} to {max(gains):.2f} dB; least margin {min(beam.margin_db for beam in beams):.3f} dB; "
        f"EIRP {min(eirps):.2f} to {max(eirps):.2f} dBm."
    )
    powers, array = [beam.request.p_tx_dbm for beam in beams], book.request.array
    if lowered := sum(power < asked_p_tx_dbm for power in powers):
        results.print(
            f"{lowered} of {len(beams)} beams are backed off from {describe_power(asked_p_tx_dbm)} dBm, to as little "
            f"as {describe_power(min(powers))} dBm. The codes do not lower the power: transmit each beam at its own "
            "p_tx_dbm."
        )
    else:
        results.print(f"Transmit at no more than {describe_power(asked_p_tx_dbm)} dBm.")
    if book.request.states.gain_count > 1:
        low, high = min(beam.gain_codes.min() for beam in beams), max(beam.gain_codes.max() for beam in beams)
        results.print(f"The beams use gain codes {low} to {high}. Load them with the phase codes.")
    if array.has_random_errors:
        results.print(f"Risk: {describe_risk(array)}.")
    _note_bbox_gain(target, "--chip-gains")


def _note_bbox_gain(target: Target, flag: str) -> None:
    if target.chip_map and target.chip_map.chip is BBOX:
        scale = target.chip_map.gain_scale
        results.print(f"Gain code 0 is a ch_db of {scale.start:g}. Set {flag} if your BBox's range needs another.")


def _warn_of_old_receive_table(output: Path, written: Path | None = None) -> None:
    if (beside := rx_path_beside(output)).exists() and not (written and beside.samefile(written)):
        notes.print(f"Warning: {beside} was not designed with the new {output}. Do not load them together.")
