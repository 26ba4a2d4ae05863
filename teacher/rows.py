"""Labels and their neighbours as rows to train on, on the scales that the network works in. Workers run this."""

from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np

from fdbf.baselines.processes import map_on_processes
from fdbf.problem.normalised import Problem
from fdbf.request import Request
from fdbf.search.model import Centre, least_price
from fdbf.search.rim import ANGLE_STEP, rim_of
from fdbf.solver.blas import single_threaded_blas
from fdbf.solver.centres import packed
from fdbf.solver.stages import unlimited_optimum
from fdbf.student.network import REQUEST_INPUTS, TYPICAL_MARGIN, inputs_of
from fdbf.student.rotations import rotation_reaches, table_gain
from fdbf.support.arraytypes import Complexes, Reals
from fdbf.support.checks import frozen
from fdbf.support.threads import thread_count
from teacher.job import Job
from teacher.labelling import Labels, centre_columns

# A request with no safe design counts as losing this much, so that the student expects nothing of it.
_LOSS_WHEN_UNSAFE_DB = 6.0
# Neighbours lie about this share of the spacing between labels away.
_NEIGHBOUR_REACH = 0.4
# An element that presses on the disc with less than this share of a conjugate beam's force is as good as free.
_LEAST_PRESSURE = 1e-3
# A worker takes labels that come to about this many rows times elements, which is a few seconds' work.
_PART_SIZE = 20_000


def requests_of(job: Job, labels: Labels) -> list[Request]:
    """The request that each label answers."""
    envelope = job.envelope
    return [
        Request.checked(job.array, theta, phi, limit + envelope.limit_offsets_db, envelope.bits, envelope.p_tx_dbm)
        for theta, phi, limit in zip(labels["theta_deg"], labels["phi_deg"], labels["p_max_dbm"], strict=True)
    ]


def coupling_of(job: Job) -> Complexes:
    """(F·N, M), whose rows are those of every request's G but for a factor."""
    return np.asarray(job.array.calibrated_matrices.reshape(-1, job.array.tx_count) * job.alphabet.rims)


def rows_in_parts(
    job: Job, labels: Labels, neighbours: int, seed: int, workers: int | None
) -> Iterator[tuple[int, int, list[Reals]]]:
    """Each part's place, its number of labels, and its columns, in the order that they finish.

    The columns are those of `train.data.Batch`. They do not depend on the number of workers.
    """
    count, size = len(labels["safe"]), max(_PART_SIZE // ((neighbours + 1) * job.array.tx_count), 1)
    steps = _NEIGHBOUR_REACH * count ** (-1 / 3) * np.random.default_rng(seed).standard_normal((count, neighbours, 3))
    parts = [
        (start, {name: column[start : start + size] for name, column in labels.items()}, steps[start : start + size])
        for start in range(0, count, size)
    ]
    # The first part runs here, so that kernels compile once and the workers find them in the cache.
    yield _part(job, parts[0])
    yield from map_on_processes(
        partial(_part, job), parts[1:], min(thread_count(workers), len(parts) - 1), runs_scs=False
    )


def _part(job: Job, part: tuple[int, Labels, Reals]) -> tuple[int, int, list[Reals]]:
    (start, labels, steps), rows = part, []
    frame, norms = job.envelope.frame(job.array), np.linalg.norm(coupling_of(job), axis=1) + 1e-300
    with single_threaded_blas():
        for i in range(len(steps)):
            label = {name: column[i] for name, column in labels.items()}
            problem = _problem_of(job, label)
            rows.append(_row(frame, norms, problem, label))
            if (
                steps.size
                and label["safe"]
                and label["gain_db"] < problem.gain_db(unlimited_optimum(problem)[1]) - 1e-6
            ):
                rows += [_row(frame, norms, *_neighbour(job, problem, label, step)) for step in steps[i]]
    return start, len(steps), [np.array(column, np.float32) for column in zip(*rows, strict=True)]


def _problem_of(job: Job, label: dict[str, Any]) -> Problem:
    return Problem.of(
        requests_of(job, {name: np.array([label[name]]) for name in ("theta_deg", "phi_deg", "p_max_dbm")})[0]
    )


def _neighbour(job: Job, origin: Problem, label: dict[str, Any], step: Reals) -> tuple[Problem, dict[str, Any]]:
    """A nearby request, whose centre continues from the label's, which takes a small part of the time of a solve.

    It takes the teacher's gain from the label, moved by as much as the centre's own gain moved.
    """
    envelope = job.envelope
    place = label["theta_deg"] * np.exp(1j * np.radians(label["phi_deg"])) + 2 * envelope.theta_max_deg * complex(
        *step[:2]
    )
    near = label | {"theta_deg": min(abs(place), envelope.theta_max_deg), "phi_deg": np.angle(place, deg=True)}
    near["p_max_dbm"] = np.clip(label["p_max_dbm"] + np.ptp(envelope.p_max_dbm) * step[2], *envelope.p_max_dbm)
    problem = _problem_of(job, near)
    x = _excitation(label) * np.exp(1j * np.angle(problem.a * origin.a.conj()))
    near |= centre_columns(problem, x, label["prices"].astype(float), label["margins"].astype(float))
    near["gain_db"] += _centre_gain_db(problem, near) - _centre_gain_db(origin, label)
    return problem, near


def _excitation(label: dict[str, Any]) -> Complexes:
    return np.asarray(np.exp(1j * label["phases"].astype(float)) * label.get("radii", 1))


def _centre_gain_db(problem: Problem, label: dict[str, Any]) -> float:
    """With what a table's best rotation adds."""
    gain = abs(np.vdot(problem.a, x := _excitation(label))) ** 2 + 1e-18
    if not problem.alphabet.uniform:
        gain *= _on_table(problem, x, label)[0] / (np.abs(problem.a).sum() ** 2 + 1e-300)
    return problem.gain_db(gain + 1e-300)


def _on_table(problem: Problem, x: Complexes, label: dict[str, Any]) -> tuple[float, float]:
    """The gain that the student counts from, and the most promising rotation of x."""
    centre = Centre(np.angle(x), np.empty(0), np.empty(0))
    if "pressures" in label:
        centre = centre._replace(places=np.abs(x) + 0j, pressures=label["pressures"].astype(float))
    sums = rotation_reaches(packed(problem), rim_of(problem.alphabet), centre)
    return table_gain(sums, centre, frozen(problem.a.copy())), ANGLE_STEP * int(sums.argmax())


def _row(frame: Reals, norms: Reals, problem: Problem, label: dict[str, Any]) -> tuple[Any, ...]:
    asked = (float(label[name]) for name in ("theta_deg", "phi_deg", "p_max_dbm"))
    inputs, x = inputs_of(frame, frozen(problem.a.copy()), *asked)[:-1], _excitation(label)
    real, imag = inputs[REQUEST_INPUTS:].reshape(2, -1)
    x = x * np.exp(-1j * np.angle(np.vdot(real + 1j * imag, x)))
    most, rotation = (unlimited_optimum(problem)[1], 0) if problem.alphabet.uniform else _on_table(problem, x, label)
    pressures = label["pressures"] / (2 * x.size) if "pressures" in label else np.ones(x.size)
    return (
        inputs,
        np.linalg.norm(problem.G, axis=1) / norms / problem.headroom_near(x),
        np.angle(x),
        np.log(label["prices"] / least_price(packed(problem))),
        np.log(label["margins"] / (TYPICAL_MARGIN * problem.alphabet.step)),
        problem.gain_db(most + 1e-100) - label["gain_db"] if label["safe"] else _LOSS_WHEN_UNSAFE_DB,
        label["safe"],
        np.abs(x),
        np.log(np.maximum(pressures, _LEAST_PRESSURE)),
        rotation,
    )
