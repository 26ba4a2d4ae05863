"""What the network and its quantiser add: the same requests and repair, with each taken away."""

from collections.abc import Iterator
from pathlib import Path

import numpy as np
import typer

import fdbf
from benchmarks.common import one_core, print_machine, print_markdown, timed
from benchmarks.references import References, references
from fdbf.student.model_file import Student
from fdbf.student.tiers import TIERS
from fdbf.support.arraytypes import Reals

# Each shipped model's variants, by the experiments that train them.
_VARIANTS = {
    "ideal": {"Without the quantiser": "no_quantiser", "Without labels": "no_labels"},
    "modulator": {"Without the quantiser": "modulator_no_quantiser"},
}


def main(folder: Path = Path("runs"), count: int = 5000, effort: float | None = None) -> None:
    """First run fdbf-train with each experiment that is named above. Those that are missing are left out."""
    print_machine()
    header = ["Model", "Network", "Alone: safe", "Loss, dB", "Repaired: safe", "Loss, dB", "Mean time, µs"]
    with one_core():
        print_markdown(header, _measure(folder, count, effort))


def _measure(folder: Path, count: int, effort: float | None) -> Iterator[list[str]]:
    for name, variants in _VARIANTS.items():
        shipped = fdbf.Beamformer.example(name)
        paths = {title: folder / f"{experiment}.fdbf" for title, experiment in variants.items()}
        models = {"As shipped": shipped} | {t: fdbf.Beamformer.load(p) for t, p in paths.items() if p.exists()}
        known = references(shipped, count, effort)
        for title, model in (models | {"None: the conjugate beam": _blank(shipped)}).items():
            requests = [fdbf.Request.checked(model.array, *request) for request in known.requests]
            alone = [model.propose(request, TIERS[:0]) for request in requests]
            repaired, times = zip(*(timed(model.design, *r, fallback=False) for r in known.requests), strict=True)
            yield [name, title, *_cells(known, alone), *_cells(known, list(repaired)), f"{1e6 * np.mean(times):.0f}"]


def _blank(model: fdbf.Beamformer) -> fdbf.Beamformer:
    """Weights of zero propose the conjugate beam, with no prices and no loss expected."""
    student = model.student
    layers = {name: np.zeros_like(values) for name, values in student.network._asdict().items()}
    return fdbf.Beamformer(Student.checked(layers, student.array, student.envelope, {}))


def _cells(known: References, designs: list[fdbf.Design]) -> list[str]:
    lost: Reals = known.gains_db - [design.gain_db if design.safe else np.nan for design in designs]
    return [f"{np.mean([design.safe for design in designs]):.1%}", f"{np.nanmean(lost):.3f}"]


if __name__ == "__main__":
    typer.run(main)
