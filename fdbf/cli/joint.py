"""The parts of `fdbf codebook` and `fdbf design` that design both sides, and their flags."""

from dataclasses import replace
from pathlib import Path
from typing import Annotated, Any

import numpy as np
import typer
from numpy.typing import ArrayLike

from fdbf.cli.arguments import Source
from fdbf.cli.console import notes, results, stage_progress, working
from fdbf.cli.display import describe_pair_risk, describe_worst_pair, print_codes, print_design, print_json
from fdbf.cli.flags import RECEIVE_PANEL
from fdbf.codebook import BeamTable, Direction, NoSafePairs, design_joint, loss_db
from fdbf.codebook.chips import BBOX
from fdbf.codebook.table import numbered
from fdbf.codebook.writing.targets import Target, Targets
from fdbf.design import Design
from fdbf.request import MAX_POWER_DBM
from fdbf.student.pairs import pair_dict
from fdbf.summaries import describe_direction
from fdbf.support.power_text import describe_power


def flag(meaning: str, *names: str) -> Any:
    """An option in the receive side's panel of the help."""
    return typer.Option(*names, help=meaning, rich_help_panel=RECEIVE_PANEL)


CombinedLimit = Annotated[
    float | None,
    flag("The limit after the combiner for every pair of beams, dBm.", "--p-combined-max", "--p-combined-max-dbm"),
]
MaxLoss = Annotated[float | None, flag("The most gain that any one beam may lose, dB.", "--max-loss", "--max-loss-db")]
RxOutput = Annotated[Path | None, flag("The receive table. The default is the output's name with _rx.")]
RxReversePhase = Annotated[bool | None, flag("As --reverse-phase, which is its default.")]
Plot = Annotated[Path | None, flag("Draw the pairs and each side's gain, to a .png, .svg or .pdf file.")]
RxTable = Annotated[Path | None, flag("A receive table, with which to check every pair of beams.")]
RxPhaseUnit = Annotated[str | None, flag("As --phase-unit, which is its default.")]
RxWeightScale = Annotated[str | None, flag("For receive weights: total (the cautious default) or peak.")]


def design_both_sides(
    source: Source,
    targets: Targets,
    directions: tuple[list[Direction], list[Direction]],
    limit: ArrayLike | None,
    combined_dbm: float,
    **settings: Any,
) -> BeamTable:
    """Design, write and summarise both tables. `settings` are `design_joint`'s, or None for its defaults."""
    given = {name: value for name, value in settings.items() if value is not None}
    try:
        with stage_progress() as show:
            books = design_joint(
                source.array, *directions, limit, combined_dbm, source.bits, source.p_tx_dbm, on_progress=show, **given
            )
    except NoSafePairs:
        notes.print(f"Nothing was written to {targets.tx.path} or {targets.rx.path}.")
        raise
    books = replace(books, origin=source.simulated)
    targets.write(books)
    _summarise(books, targets)
    return books


def design_pair(
    source: Source,
    sent: tuple[float, float],
    heard: tuple[float, float],
    limit: ArrayLike,
    combined_dbm: float,
    as_json: bool,
    *,
    max_work: float | None = None,
    **settings: Any,
) -> None:
    """Design and print one pair: by the student, unless there is none or the solver has `settings`."""
    try:
        with working("Designing"):
            if student := source.student(max_work, None, settings):
                books = student.design_pair(sent, heard, limit, combined_dbm, max_work=max_work)
            else:
                books = design_joint(
                    source.array, [sent], [heard], limit, combined_dbm, source.bits, source.p_tx_dbm, **settings
                )
    except NoSafePairs as error:
        if as_json:
            print_json(source.marked(error.to_dict()))
        raise
    if as_json:
        print_json(source.marked(pair_dict(books)))
        return
    print_design(books.tx_beams[0], source.p_tx_dbm)
    results.print(
        f"\nReceive  {describe_direction(*heard)}, gain {books.rx_beams[0].gain_db:.3f} dB\n"
        f"Pair     {books.combined_si_dbm[0, 0]:.2f} dBm after the combiner: safe, with a margin of "
        f"{books.pairs.margin_db:.2f} dB"
    )
    print_codes(books.rx_beams[0])


def _summarise(books: BeamTable, targets: Targets) -> None:
    summarise_side("transmit", books.tx_beams, targets.tx)
    summarise_side("receive", books.rx_beams, targets.rx)
    # Beams are named as in the files, and a BBox counts them from 1.
    first = int(targets.tx.chip_map is not None and targets.tx.chip_map.chip is BBOX)
    tx = numbered(books.tx_beams, first=first)
    rx = numbered(books.rx_beams, first=first)
    results.print(f"Worst pair: {describe_worst_pair(tx, rx, books.pairs)}")
    worst = min(tx, key=lambda check: check.design.margin_db)
    design, request = worst.design, worst.design.request
    n = int(np.argmin(request.p_max_dbm - design.si_dbm))
    margin = (
        "which has no limit" if request.p_max_dbm[n] >= MAX_POWER_DBM else f"{design.margin_db:.3f} dB under its limit"
    )
    results.print(
        f"Worst antenna: transmit beam {worst.beam} puts {design.si_dbm[n]:.2f} dBm on receive port "
        f"{worst.worst_port}, {margin}.\nTransmit at no more than {describe_power(request.p_tx_dbm)} dBm."
    )
    if request.array.has_random_errors:
        results.print(f"Risk: {describe_pair_risk(request.array)}.")


def summarise_side(side: str, beams: list[Design], target: Target) -> None:
    """Say what was written of one side."""
    losses = [loss_db(beam) for beam in beams]
    gain_codes = " Load the gain codes with the phase codes." if beams[0].request.states.gain_count > 1 else ""
    results.print(
        f"Wrote {len(beams)} {side} beams to {target.path}. "
        f"Loss {np.mean(losses):.2f} dB on average, and {max(losses):.2f} dB at worst.{gain_codes}"
    )
