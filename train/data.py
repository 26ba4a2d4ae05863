"""Labels as tensors, on the scales that the network works in."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.utils.data import DataLoader, Dataset

from fdbf.problem.normalised import Problem
from fdbf.request import Request
from fdbf.search.model import Centre, least_price
from fdbf.search.rim import ANGLE_STEP, rim_of
from fdbf.solver.centres import packed
from fdbf.solver.stages import unlimited_optimum
from fdbf.student.network import REQUEST_INPUTS, TYPICAL_MARGIN, inputs_of
from fdbf.student.repair import promise_of, table_gain
from fdbf.support.arraytypes import Complexes
from fdbf.support.checks import frozen
from teacher.job import Job
from teacher.labelling import Labels, centre_columns

# A request with no safe design counts as losing this much, so that the student expects nothing of it.
_LOSS_WHEN_UNSAFE_DB = 6.0
# Neighbours lie about this share of the spacing between labels away.
_NEIGHBOUR_REACH = 0.4
# An element that presses on the disc with less than this share of a conjugate beam's force is as good as free.
_LEAST_PRESSURE = 1e-3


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


def requests_of(job: Job, labels: Labels) -> list[Request]:
    """The request that each label answers."""
    envelope = job.envelope
    return [
        Request.checked(job.array, theta, phi, limit + envelope.limit_offsets_db, envelope.bits, envelope.p_tx_dbm)
        for theta, phi, limit in zip(labels["theta_deg"], labels["phi_deg"], labels["p_max_dbm"], strict=True)
    ]


def with_neighbours(job: Job, labels: Labels, count: int, generator: np.random.Generator) -> Labels:
    """The labels, and `count` nearby requests for each one that the limit costs gain.

    A neighbour's centre continues from its label's, which takes a small part of the time of a solve. It takes the
    teacher's gain from its label, moved by as much as the centre's own gain moved.
    """
    envelope, spacing = job.envelope, _NEIGHBOUR_REACH * len(labels["safe"]) ** (-1 / 3)
    limited, origins = labels["safe"].copy(), []
    for i, problem in enumerate(map(Problem.of, requests_of(job, labels))):
        limited[i] &= labels["gain_db"][i] < problem.gain_db(unlimited_optimum(problem)[1]) - 1e-6
        origins += [(problem.a, _centre_gain_db(problem, labels, i))] * (count if limited[i] else 0)
    near = {name: np.repeat(column[limited], count, axis=0) for name, column in labels.items()}
    steps = spacing * generator.standard_normal((3, len(origins)))
    places = near["theta_deg"] * np.exp(1j * np.radians(near["phi_deg"]))
    places += 2 * envelope.theta_max_deg * (steps[0] + 1j * steps[1])
    near["theta_deg"], near["phi_deg"] = np.minimum(np.abs(places), envelope.theta_max_deg), np.angle(places, deg=True)
    near["p_max_dbm"] = np.clip(near["p_max_dbm"] + np.ptp(envelope.p_max_dbm) * steps[2], *envelope.p_max_dbm)
    for i, (problem, (a, origin_db)) in enumerate(zip(map(Problem.of, requests_of(job, near)), origins, strict=True)):
        x = _excitation(near, i) * np.exp(1j * np.angle(problem.a * a.conj()))
        for name, values in centre_columns(
            problem, x, *(near[n][i].astype(float) for n in ("prices", "margins"))
        ).items():
            near[name][i] = values
        near["gain_db"][i] += _centre_gain_db(problem, near, i) - origin_db
    return {name: np.concatenate([column, near[name]]) for name, column in labels.items()}


def _excitation(labels: Labels, i: int) -> Complexes:
    return np.asarray(np.exp(1j * labels["phases"][i].astype(float)) * (labels["radii"][i] if "radii" in labels else 1))


def _centre_gain_db(problem: Problem, labels: Labels, i: int) -> float:
    """With what a table's best rotation adds."""
    gain = abs(np.vdot(problem.a, x := _excitation(labels, i))) ** 2 + 1e-18
    if not problem.alphabet.uniform:
        gain *= _on_table(problem, x, labels, i)[0] / (np.abs(problem.a).sum() ** 2 + 1e-300)
    return problem.gain_db(gain + 1e-300)


def _on_table(problem: Problem, x: Complexes, labels: Labels, i: int) -> tuple[float, float]:
    """The gain that the student counts from, and the most promising rotation of x."""
    centre = Centre(np.angle(x), np.empty(0), np.empty(0))
    if "pressures" in labels:
        centre = centre._replace(places=np.abs(x) + 0j, pressures=labels["pressures"][i].astype(float))
    sums = promise_of(packed(problem), rim_of(problem.alphabet), centre)
    return table_gain(sums, centre, frozen(problem.a.copy())), ANGLE_STEP * int(sums.argmax())


def tensors_of(job: Job, labels: Labels) -> Batch:
    """All the labels as one batch."""
    frame, requests, rows = job.envelope.frame(job.array), requests_of(job, labels), []
    price, step = least_price(packed(Problem.of(requests[0]))), job.alphabet.step
    norms = np.linalg.norm(coupling_of(job), axis=1) + 1e-300
    for i, request in enumerate(requests):
        problem, x = Problem.of(request), _excitation(labels, i)
        inputs = inputs_of(frame, frozen(problem.a.copy()), request.theta_deg, request.phi_deg, labels["p_max_dbm"][i])[
            :-1
        ]
        real, imag = inputs[REQUEST_INPUTS:].reshape(2, -1)
        x = x * np.exp(-1j * np.angle(np.vdot(real + 1j * imag, x)))
        most, rotation = (
            (unlimited_optimum(problem)[1], 0) if problem.alphabet.uniform else _on_table(problem, x, labels, i)
        )
        loss_db = problem.gain_db(most + 1e-100) - labels["gain_db"][i]
        pressures = labels["pressures"][i] / (2 * x.size) if "pressures" in labels else np.ones(x.size)
        rows.append(
            (
                inputs,
                np.linalg.norm(problem.G, axis=1) / norms / problem.headroom_near(x),
                np.angle(x),
                np.log(labels["prices"][i] / price),
                np.log(labels["margins"][i] / (TYPICAL_MARGIN * step)),
                loss_db if labels["safe"][i] else _LOSS_WHEN_UNSAFE_DB,
                labels["safe"][i],
                np.abs(x),
                np.log(np.maximum(pressures, _LEAST_PRESSURE)),
                rotation,
            )
        )
    return Batch(*(torch.from_numpy(np.array(column, np.float32)) for column in zip(*rows, strict=True)))


def coupling_of(job: Job) -> Complexes:
    """(F·N, M), whose rows are those of every request's G but for a factor."""
    return np.asarray(job.array.calibrated_matrices.reshape(-1, job.array.tx_count) * job.alphabet.rims)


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
