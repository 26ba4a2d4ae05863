"""Labels as tensors, on the scales that the network works in."""

from collections.abc import Sequence
from contextlib import nullcontext
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.utils.data import DataLoader, Dataset

from fdbf.cli.console import progress_bar
from teacher.job import Job
from teacher.labelling import Labels
from teacher.rows import rows_in_parts


class Batch(NamedTuple):
    """B requests and their labels. N counts the rows of G.

    Attributes:
        inputs: (B, 3 + 2M), the network's.
        row_scales: (B, N), which turn the rows of the coupling into the rows of G.
        phases, log_prices, log_margins: the teacher's centre, as a head gives it, turned so that its beam is real.
        loss_db: (B,), the teacher's gain under the one that the student counts from.
        safe: (B,), 1 where the teacher found a safe design.
        radii, log_pressures: (B, M), the rest of a centre in the disc. Ones and zeros on the circle.
        rotations: (B,), the most promising for a table of states.
    """

    inputs: Tensor
    row_scales: Tensor
    phases: Tensor
    log_prices: Tensor
    log_margins: Tensor
    loss_db: Tensor
    safe: Tensor
    radii: Tensor
    log_pressures: Tensor
    rotations: Tensor


def tensors_of(job: Job, labels: Labels, neighbours: int = 0, seed: int = 0, workers: int | None = 1) -> Batch:
    """All the labels as one batch, with so many neighbours for each one that the limit costs gain."""
    parts = {}
    progress = progress_bar()
    with progress if neighbours else nullcontext():
        bar = progress.add_task("Making neighbours", total=len(labels["safe"]))
        for start, count, columns in rows_in_parts(job, labels, neighbours, seed, workers):
            parts[start] = columns
            progress.advance(bar, count)
    return Batch(
        *(
            torch.from_numpy(np.concatenate(each))
            for each in zip(*(parts[start] for start in sorted(parts)), strict=True)
        )
    )


class _Rows(Dataset[Any]):
    """Hands out a whole batch with one index operation, since collating single rows would take most of a step."""

    def __init__(self, everything: Batch) -> None:
        self._everything = everything

    def __len__(self) -> int:
        return len(self._everything.inputs)

    def __getitems__(self, rows: Sequence[int]) -> Batch:
        index = torch.tensor(rows)
        return Batch(*(column[index] for column in self._everything))


def loader(everything: Batch, batch_size: int, shuffle: bool) -> DataLoader[Any]:
    """Batches of the rows."""
    return DataLoader(_Rows(everything), batch_size, shuffle, collate_fn=_as_it_is)


def _as_it_is(batch: Any) -> Any:
    return batch
