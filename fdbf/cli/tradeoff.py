"""`fdbf lowest` and `fdbf curve`."""

from pathlib import Path
from typing import Annotated, Any

import numpy as np
import typer

from fdbf.array import describe_risk
from fdbf.cli import arguments as shared
from fdbf.cli.console import notes, results, working
from fdbf.cli.display import print_design, print_json, print_table, suggest_back_off
from fdbf.codebook.directions import parse_values
from fdbf.design import Design
from fdbf.errors import NoSafeDesign
from fdbf.solver.solve import solve
from fdbf.solver.tradeoff import gain_curve, lowest_limit, useful_limits
from fdbf.support.power_text import describe_power

_COLUMNS = ("Limit, dBm", "Gain, dB", "Bound, dB", "Peak SI, dBm", "EIRP, dBm", "Safe power, dBm", "Proved")

Effort = Annotated[float, typer.Option(help="The solver's effort: 1 is its default and 30 is high.")]


@shared.with_array_options
def lowest(
    file: shared.File = None,
    theta: shared.Theta = 0.0,
    phi: shared.Phi = 0.0,
    gain_loss_db: Annotated[
        float, typer.Option("--gain-loss", "--gain-loss-db", help="dB of the conjugate beam's gain to give up.")
    ] = 1.0,
    bits: shared.Bits = None,
    p_tx: shared.Power = None,
    effort: Effort = 1.0,
    seed: shared.Seed = 0,
    as_json: shared.AsJson = False,
    *,
    array_options: dict[str, Any],
) -> None:
    """Find how low the self-interference can go for a given loss of gain."""
    source = shared.Source.open(file, array_options, bits, p_tx)
    with working("Designing"):
        design = lowest_limit(
            source.array, theta, phi, gain_loss_db, source.bits, source.p_tx_dbm, effort=effort, seed=seed
        )
    if as_json:
        print_json(source.marked(design.to_dict()))
    else:
        print_design(design)


@shared.with_array_options
def curve(
    file: shared.File = None,
    theta: shared.Theta = 0.0,
    phi: shared.Phi = 0.0,
    p_max: Annotated[
        str | None,
        typer.Option(
            "--p-max", "--p-max-dbm", help="Limits in dBm, such as -16:-4:1. The default is the useful range."
        ),
    ] = None,
    bits: shared.Bits = None,
    p_tx: shared.Power = None,
    effort: Effort = 1.0,
    seed: shared.Seed = 0,
    as_json: shared.AsJson = False,
    plot: Annotated[Path | None, typer.Option(help="Also draw the curve, to a .png, .svg or .pdf file.")] = None,
    *,
    back_off: shared.BackOff = False,
    array_options: dict[str, Any],
) -> None:
    """List the gain and the EIRP against the limit, in one direction."""
    source = shared.Source.open(file, array_options, bits, p_tx)
    if back_off:
        source.check_one_power("--back-off")
    if plot:
        from fdbf import plots

        plots.check_figure_path(plot)
    if p_max is None:
        low, high = useful_limits(source.array, source.bits, source.p_tx_dbm)
        limits = np.arange(np.floor(low), np.ceil(high) + 1)
    else:
        limits = parse_values("--p-max", p_max)
    settings: dict[str, Any] = {"bits": source.bits, "p_tx_dbm": source.p_tx_dbm, "effort": effort, "seed": seed}
    answers: list[Design | NoSafeDesign]
    with working("Designing"):
        if back_off:
            answers = [solve(source.array, theta, phi, limit, back_off=True, **settings) for limit in limits]
        else:
            answers = gain_curve(source.array, theta, phi, limits, **settings)
    if as_json:
        print_json([source.marked(answer.to_dict()) for answer in answers])
    else:
        print_table([_COLUMNS, *([f"{limit:g}", *_cells(a)] for limit, a in zip(limits, answers, strict=True))])
        if source.array.has_random_errors:
            results.print(f"Risk: {describe_risk(source.array)}.")
    if plot:
        plots.save_figure(plots.curve_figure(answers), plot, is_simulated=bool(source.simulated))
    if not (back_off or source.compresses):
        designs = [answer for answer in answers if isinstance(answer, Design)]
        if len(designs) < len(answers):
            notes.print("A limit with no design lists a lower power that has one. Add --back-off to choose the best.")
        suggest_back_off(designs)


def _cells(answer: Design | NoSafeDesign) -> list[str]:
    if isinstance(answer, NoSafeDesign):
        return ["none", "-", "-", "-", describe_power(answer.safe_p_tx_dbm), "impossible" if answer.proven else ""]
    levels = f"{answer.peak_si_dbm:.2f}", f"{answer.eirp_dbm:.2f}", describe_power(answer.request.p_tx_dbm)
    return [f"{answer.gain_db:.3f}", f"{answer.bound_db:.3f}", *levels, "optimal" if answer.optimal else ""]
