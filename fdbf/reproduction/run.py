"""Measure whichever points are missing, on all cores."""

import hashlib
from collections.abc import Callable
from contextlib import closing
from functools import partial
from pathlib import Path

from fdbf.array import PhasedArray
from fdbf.baselines.polygon import check_array
from fdbf.baselines.processes import map_on_processes
from fdbf.reproduction.ledger import Ledger
from fdbf.reproduction.points import Figures, Point, measure
from fdbf.student.beamformer import Beamformer
from fdbf.support.threads import thread_count


def measure_all(
    points: list[Point],
    array: PhasedArray,
    p_tx_dbm: float,
    beamformer: Beamformer | None,
    folder: Path,
    workers: int | None = None,
    on_progress: Callable[[int], None] = lambda done: None,
) -> dict[Point, Figures]:
    """The figures of every point. Each is saved in the folder as soon as it is known."""
    check_array(array)
    # The figures choose their own resolutions, which an array that states its bits would refuse.
    array = array.replace(states=None)
    model = hashlib.sha256(beamformer.student.network.heads.tobytes()).hexdigest()[:8] if beamformer else "none"
    ledger, worker_count = (
        Ledger(folder, f"array {array.fingerprint} at {p_tx_dbm:g} dBm; model {model}"),
        thread_count(workers),
    )

    def record(point: Point, figures: Figures) -> None:
        ledger.add(point, figures)
        on_progress(len(ledger.measured.keys() & points))

    # All but the paper's method take milliseconds, less than sending them to another process would.
    missing = [point for point in points if point not in ledger.measured]
    for point in (point for point in missing if point.method != "paper"):
        record(point, measure(point, array, p_tx_dbm, beamformer))
    slow = [point for point in missing if point.method == "paper"]
    work = partial(_measured, array=array, p_tx_dbm=p_tx_dbm)
    with closing(map_on_processes(work, slow, worker_count, runs_scs=True)) as results:
        for point, figures in results:
            record(point, figures)
    on_progress(len(points))
    return {point: ledger.measured[point] for point in points}


def _measured(point: Point, array: PhasedArray, p_tx_dbm: float) -> tuple[Point, Figures]:
    return point, measure(point, array, p_tx_dbm, None)
