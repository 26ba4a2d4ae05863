"""`fdbf verify`."""

import warnings
from pathlib import Path
from typing import Annotated, Any, NamedTuple

import typer

from fdbf.array import PhasedArray, describe_risk
from fdbf.cli import arguments as shared
from fdbf.cli import joint
from fdbf.cli.bench import bench_for
from fdbf.cli.console import EXIT_OVER_LIMIT, notes, progress_bar, results
from fdbf.cli.display import describe_worst_pair, print_json, print_table
from fdbf.cli.unit import open_unit, print_readings
from fdbf.codebook import BeamCheck, PairCheck, StoredCodebook, check_codebook, check_pairs, read_codebook
from fdbf.codebook.beams import Readings
from fdbf.codebook.writing.targets import rx_path_beside
from fdbf.design import Design
from fdbf.errors import InputError
from fdbf.request import DEFAULT_P_TX_DBM, MAX_POWER_DBM
from fdbf.summaries import describe_direction
from fdbf.support.power_text import describe_power
from fdbf.unit import read_again
from fdbf.verifier.builds import SimulatedRisks, simulated_risks

_BEAMS_LISTED = 20


def check_tables(
    table: Annotated[
        Path, typer.Argument(help="A codebook, or a table from elsewhere with a row for each beam or each channel.")
    ],
    file: shared.File = None,
    p_max: shared.Limit = None,
    limits: shared.LimitsFile = None,
    p_tx: Annotated[
        float | None,
        typer.Option("--p-tx", "--p-tx-dbm", help="Total power, dBm. The default is each beam's in the table, or 30."),
    ] = None,
    reverse_phase: Annotated[
        bool | None, typer.Option(help="A larger phase delays the wave. The default is what the table records.")
    ] = None,
    unit: Annotated[
        str | None,
        typer.Option(help="For a table from elsewhere: deg, rad, ideal codes such as 4bit, or code for the states'."),
    ] = None,
    as_json: shared.AsJson = False,
    *,
    builds: Annotated[
        int | None, typer.Option(help="Simulate this many built units, and report the share that go over the limit.")
    ] = None,
    seed: shared.Seed = 0,
    weight_scale: Annotated[
        str | None,
        typer.Option(
            help="For weights: total (the default) gives each beam all the power, peak gives the largest weight "
            "one element's share, and watts takes them as square-root watts."
        ),
    ] = None,
    bench: Annotated[
        str | None, typer.Option(help="Read the table again on a bench, as for `fdbf tune`. The array is a unit file.")
    ] = None,
    rx_table: joint.RxTable = None,
    p_combined_max: joint.CombinedLimit = None,
    rx_reverse_phase: joint.RxReversePhase = None,
    rx_unit: joint.RxUnit = None,
    rx_weight_scale: joint.RxWeightScale = None,
    array_options: dict[str, Any],
) -> dict[str, tuple[StoredCodebook, list[BeamCheck]]]:
    """Check a table's beams on an array, and its pairs with a receive table. Exits with 1 if any is over."""
    with warnings.catch_warnings():
        if rx_table:
            warnings.filterwarnings("ignore", "The table's receive beams were not checked")
        stored = read_codebook(table)
    rx_flags = (p_combined_max, rx_reverse_phase, rx_unit, rx_weight_scale)
    heard = _receive_table(table, stored, rx_table, any(flag is not None for flag in rx_flags))
    source = shared.Source.open(file, array_options)
    array = source.array
    if builds is not None and not array.has_random_errors:
        raise InputError("--builds needs the errors of a built unit. Give --phase-error-deg or --gain-error-db.")
    if source.is_example:
        notes.print("No array was named, so this checks against the bundled example.")
    has_power = stored.p_tx_dbm is not None or stored.beam_p_tx_dbm is not None
    has_power |= weight_scale == "watts"
    # Only a model states a power. The default is left unsaid, since weights may imply a higher one.
    power = source.p_tx_dbm if p_tx is None and not has_power and source.p_tx_dbm != DEFAULT_P_TX_DBM else p_tx
    limit = shared.given_limit(array, p_max, limits)
    reading: dict[str, Any] = {"reverse_phase": reverse_phase, "unit": unit, "weight_scale": weight_scale}
    if heard is None:
        both, checks = None, check_codebook(stored, array, limit, power, **reading)
    else:
        if rx_unit is None and _takes_a_unit(heard):
            rx_unit, reading["unit"] = unit, unit if _takes_a_unit(stored) else None
        reading |= {"rx_unit": rx_unit, "rx_weight_scale": rx_weight_scale}
        reading["rx_reverse_phase"] = reverse_phase if rx_reverse_phase is None else rx_reverse_phase
        both = check_pairs(stored, heard, array, limit, p_combined_max, power, **reading)
        checks = both.tx
        if heard.fingerprint not in (None, array.receive_side.fingerprint, both.rx[0].design.request.array.fingerprint):
            notes.print("The receive table was designed on another array, measurement or set of options than this one.")
        if builds is not None:
            notes.print("--builds simulates the antennas, and not the pairs.")
    if stored.fingerprint not in (None, array.fingerprint, checks[0].design.request.array.fingerprint):
        notes.print("The table was designed on another array, measurement or set of options than this one.")
    simulation = None if builds is None else _simulate(checks, builds, seed)
    by_model = both.safe if both else all(check.design.safe for check in checks)
    beams = [check.design for check in checks], [check.design for check in both.rx] if both else []
    combined_dbm = both.pairs.p_max_dbm if both else None
    shown: _Shown | None
    if bench:
        built = open_unit(file, array_options)
        with bench_for(bench, built, table.with_name(f"{table.name}.again")) as given:
            books = read_again(built, given.pop("read"), *beams, combined_dbm, seed=seed, **given)
        shown = _Shown(books.safe, float(books.measured_si_dbm.max()), books.reading_margin_db, "just now")
    else:
        shown = _recorded_readings(stored, array, *beams, combined_dbm)
    if as_json:
        report = _report(checks, simulation, builds, seed)
        if both:
            report |= {"safe": both.safe, "pairs": _pairs_report(both)}
        elif stored.p_combined_max_dbm is not None:
            report["pairs"] = None
        if shown:
            report |= {"safe": shown.safe, "safe_by_model": by_model, "readings": shown._asdict()}
        print_json(report)
    else:
        if simulation:
            _print_simulation(checks, simulation, builds)
        if shown:
            results.print("By the model, with room for its errors:")
        _print_verdict(checks)
        if both:
            _print_pairs(both)
        if bench:
            print_readings(books)
        elif shown:
            results.print(
                f"By the readings taken when it was tuned: the worst {'pair' if both else 'antenna'} read "
                f"{shown.worst_dbm:.2f} dBm, and the least margin is {shown.margin_db:.2f} dB after room for noise."
            )
        if shown:
            results.print(
                f"The readings decide: the table is {'safe' if shown.safe else 'NOT SAFE'} on this unit, "
                f"as it was {shown.when}."
            )
    if not (shown.safe if shown else by_model):
        raise typer.Exit(EXIT_OVER_LIMIT)
    return {"transmit": (stored, checks)} | ({"receive": (heard, both.rx)} if heard and both else {})


verify = shared.with_array_options(check_tables)


class _Shown(NamedTuple):
    """What readings show of a table. With pairs, `safe` also needs the verifier to pass the antennas."""

    safe: bool
    worst_dbm: float
    margin_db: float
    when: str


def _recorded_readings(
    stored: StoredCodebook, array: PhasedArray, sent: list[Design], heard: list[Design], combined_dbm: float | None
) -> _Shown | None:
    """The table's own readings, if they are of these codes, powers and limits, on this measurement of the unit."""
    if (readings := stored.readings) is None:
        return None
    if stored.fingerprint != array.fingerprint or readings.digest != Readings.digest_of(sent, heard, combined_dbm):
        notes.print(
            "The table records readings, but of another array or other codes, powers or limits. The model decides."
        )
        return None
    margin_db = float(readings.margins_db.min())
    is_safe = margin_db >= 0 and (not heard or all(beam.safe for beam in sent))
    return _Shown(is_safe, float(readings.levels_dbm.max()), margin_db, "when it was tuned")


def _receive_table(table: Path, stored: StoredCodebook, named: Path | None, is_needed: bool) -> StoredCodebook | None:
    """The one that was named, or else the one beside a table that was designed with one."""
    if stored.is_receive:
        raise InputError(f"{table} is a receive table. Give its transmit table first, and this one as --rx-table.")
    is_one_side = stored.p_combined_max_dbm is not None
    if named is None and is_one_side and rx_path_beside(table).is_file():
        named = rx_path_beside(table)
        notes.print(f"Checking the pairs with {named}.")
    if named:
        return read_codebook(named, receive=True)
    if is_needed:
        raise InputError("--p-combined-max and the other flags of the receive side need its table. Give --rx-table.")
    if is_one_side:
        notes.print("Warning: the table records a combined limit, but the pairs were not checked. Give --rx-table.")
    return None


def _takes_a_unit(stored: StoredCodebook) -> bool:
    return stored.fingerprint is None and not stored.are_complex


def _pairs_report(both: PairCheck) -> dict[str, Any]:
    pairs, (row, column) = both.pairs, both.pairs.worst
    worst = {"tx_beam": both.tx[column].beam, "rx_beam": both.rx[row].beam}
    return {
        "safe": pairs.safe,
        "p_combined_max_dbm": pairs.p_max_dbm,
        "worst": worst | {"si_dbm": float(pairs.si_dbm.max()), "margin_db": pairs.margin_db},
        "rx_beams": [check.beam for check in both.rx],
        "combined_si_dbm": pairs.si_dbm.tolist(),
    }


def _print_pairs(both: PairCheck) -> None:
    pairs = both.pairs
    over, count = (pairs.si_dbm > pairs.p_max_dbm).sum(), pairs.si_dbm.size
    verdict = f"All {count:,} pairs are safe" if pairs.safe else f"{over:,} of {count:,} pairs are OVER THE LIMIT"
    results.print(f"{verdict}.\nWorst pair: {describe_worst_pair(both.tx, both.rx, pairs)}")


def _simulate(checks: list[BeamCheck], builds: int, seed: int) -> SimulatedRisks:
    with progress_bar() as progress:
        bar = progress.add_task("Simulating", total=builds)
        designs = [check.design for check in checks]
        return simulated_risks(designs, builds, seed, on_builds=lambda count: progress.advance(bar, count))


def _report(
    checks: list[BeamCheck], simulation: SimulatedRisks | None, builds: int | None, seed: int
) -> dict[str, Any]:
    beams = [_figures(check) for check in checks]
    worst = min(beams, key=lambda beam: beam["margin_db"])
    report = {"safe": all(beam["safe"] for beam in beams), "worst": worst, "beams": beams}
    if simulation:
        for beam, share in zip(beams, simulation.each_beam.tolist(), strict=True):
            beam["simulated_risk"] = share
        riskiest = beams[simulation.each_beam.argmax()]
        report["simulation"] = {
            "builds": builds,
            "seed": seed,
            "allowed_risk": checks[0].design.request.array.risk,
            "worst_beam": riskiest["beam"],
            "worst_risk": riskiest["simulated_risk"],
            "any_beam_risk": simulation.any_beam,
        }
    return report


def _figures(check: BeamCheck) -> dict[str, Any]:
    design = check.design
    verdict = {"beam": check.beam, "safe": design.safe, "margin_db": design.margin_db, "rx_port": check.worst_port}
    return verdict | {"p_tx_dbm": design.request.p_tx_dbm, "eirp_dbm": design.eirp_dbm if check.direction else None}


def _print_simulation(checks: list[BeamCheck], simulation: SimulatedRisks, builds: int | None) -> None:
    array, shares = checks[0].design.request.array, simulation.each_beam
    rows = [
        [str(check.beam), f"{check.design.margin_db:.3f}", _percent(share)]
        for check, share in zip(checks, shares, strict=True)
    ]
    print_table([["beam", "margin dB", "builds over"], *rows])
    results.print(
        f"Of {builds:,} simulated builds with {array.phase_error_deg:g} deg and {array.gain_error_db:g} dB RMS, "
        f"{_percent(shares.max())} are over the limit in the riskiest beam, {checks[shares.argmax()].beam}; "
        f"each beam may risk {_percent(array.risk)}. {_percent(simulation.any_beam)} are over in at least one beam."
    )


def _percent(share: float) -> str:
    return f"{100 * share:.4g}%"


def _print_verdict(checks: list[BeamCheck]) -> None:
    over = [check for check in checks if not check.design.safe]
    for check in over[:_BEAMS_LISTED]:
        results.print(f"Over: {_sentence(check)}")
    verdict = f"{len(over)} of {len(checks)} beams are OVER THE LIMIT" if over else f"All {len(checks)} beams are safe"
    if not _has_limit(checks[0]):
        verdict = f"The antennas have no limit. {len(checks)} beams were measured"
    low, high = (describe_power(pick(check.design.request.p_tx_dbm for check in checks)) for pick in (min, max))
    power = f"{low} dBm" if low == high else f"their own powers, {low} to {high} dBm"
    eirps = [check.design.eirp_dbm for check in checks if check.direction]
    eirp = f" EIRP {min(eirps):.2f} to {max(eirps):.2f} dBm." if eirps else ""
    worst = min(checks, key=lambda check: check.design.margin_db)
    results.print(f"{verdict} at {power}.{eirp}\nWorst: {_sentence(worst)}")
    if (array := worst.design.request.array).has_random_errors:
        results.print(f"Risk: {describe_risk(array)}.")


def _sentence(check: BeamCheck) -> str:
    design = check.design
    si_dbm = design.si_dbm[design.request.array.rx_ports == check.worst_port][0]
    direction = f" ({describe_direction(*check.direction)})" if check.direction else ""
    margin = (
        f", {abs(design.margin_db):.3f} dB {'under' if design.safe else 'over'} its limit" if _has_limit(check) else ""
    )
    return f"beam {check.beam}{direction} puts {si_dbm:.2f} dBm on receive port {check.worst_port}{margin}."


def _has_limit(check: BeamCheck) -> bool:
    return bool(check.design.request.p_max_dbm.min() < MAX_POWER_DBM)
