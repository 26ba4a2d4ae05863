"""Fresh requests to a model, with the solver's gain at high effort. Solving them takes minutes, so they are cached."""

from pathlib import Path
from typing import NamedTuple

import numpy as np
import typer

import fdbf
from benchmarks.common import timed
from fdbf.evaluation import fresh_requests
from fdbf.solver.solve import HIGH_EFFORT
from fdbf.student.beamformer import EXAMPLE_MODEL_FILES
from fdbf.support.arraytypes import Reals
from teacher.job import digest

_CACHE = Path("runs/references")
_SEED = 2024
# On tables and large arrays a solve cannot end early with a proof, and the high effort would take hours.
_SMALL_ARRAY, _LESSER_EFFORT = 48, 3.0


class References(NamedTuple):
    """Each request's θ, φ and limit, and the solver's gain, which is NaN where it found nothing safe."""

    requests: list[tuple[float, float, float]]
    gains_db: Reals


def model_file(model: str) -> Path:
    """A shipped model by its name, or else a path."""
    return EXAMPLE_MODEL_FILES.get(model, Path(model))


def requests_for(beamformer: fdbf.Beamformer, count: int) -> list[tuple[float, float, float]]:
    """The same fresh requests for every model with this envelope."""
    return list(zip(*(values.tolist() for values in fresh_requests(beamformer, count, _SEED)), strict=True))


def references(beamformer: fdbf.Beamformer, count: int, effort: float | None = None) -> References:
    """Delete runs/references after changing the solver."""
    array, envelope, requests = beamformer.array, beamformer.envelope, requests_for(beamformer, count)
    path = (
        _CACHE / f"{digest({'array': array.fingerprint, 'count': count, 'effort': effort, **envelope.to_dict()})}.npy"
    )
    if not path.exists():
        setting = (envelope.bits, envelope.p_tx_dbm)
        effort = effort or (HIGH_EFFORT if array.tx_count <= _SMALL_ARRAY and not array.states else _LESSER_EFFORT)
        designs = [timed(fdbf.solve, array, *request, *setting, effort=effort)[0] for request in requests]
        _CACHE.mkdir(parents=True, exist_ok=True)
        np.save(path, [design.gain_db if design.safe else np.nan for design in designs])
    return References(requests, np.load(path))


def main(model: str = "ideal", count: int = 5000) -> None:
    """Fill the cache ahead of a timed run."""
    references(fdbf.Beamformer.load(model_file(model)), count)


if __name__ == "__main__":
    typer.run(main)
