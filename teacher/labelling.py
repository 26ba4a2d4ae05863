"""Solve the requests of one shard."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

import fdbf
from fdbf.problem.normalised import Problem
from fdbf.search.rim import rim_of
from fdbf.solver.blas import single_threaded_blas
from fdbf.solver.centres import disc_centre, packed, settled_centre
from fdbf.support.arraytypes import Complexes, Reals
from teacher.job import Job

Labels = dict[str, NDArray[Any]]


def label_shard(job: Job, shard: int) -> tuple[int, Labels]:
    """The shard's number and its labels, one row for each request.

    theta_deg, phi_deg, p_max_dbm: the request, before any limit offsets.
    codes, gain_codes, gain_db, bound_db: the teacher's design, or the closest one where `safe` is false. Codes count
        the columns and rows of the states, and only a table of states has gain codes.
    proven: the design is optimal or, if it is not safe, none exists.
    phases, prices, margins: the continuous optimum nearest to the codes.
    radii, pressures: with gain control that optimum lies in a disc. Each modulus, and the force on the disc's edge.
    """
    with single_threaded_blas():
        rows = [
            _label(job, *request) for request in zip(*(values.tolist() for values in job.sample(shard)), strict=True)
        ]
    return shard, {name: np.array([row[name] for row in rows]) for name in rows[0]}


def _label(job: Job, theta_deg: float, phi_deg: float, p_max_dbm: float) -> dict[str, Any]:
    try:
        design = _teach(job, theta_deg, phi_deg, p_max_dbm)
        proven = design.optimal
    except fdbf.NoSafeDesign as error:
        design, proven = error.closest, error.proven
    problem, states = Problem.of(design.request), design.request.states
    rows, columns = states.places(design.gain_codes, design.codes)
    gain_codes = rows.astype(np.min_scalar_type(states.gain_count - 1))
    return {
        "theta_deg": theta_deg,
        "phi_deg": phi_deg,
        "p_max_dbm": p_max_dbm,
        "codes": columns.astype(np.min_scalar_type(design.request.phase_count - 1)),
        "gain_db": design.gain_db,
        "bound_db": design.bound_db,
        "safe": design.safe,
        "proven": proven,
        **centre_columns(problem, problem.alphabet.excitation(design.state_numbers)),
        **({} if states.is_uniform else {"gain_codes": gain_codes}),
    }


def centre_columns(problem: Problem, x: Complexes, prices: Reals | None = None, margins: Reals | None = None) -> Labels:
    """The continuous optimum near an excitation. Codes jump between requests, but this is smooth enough to learn."""
    if problem.alphabet.has_depth:
        centre = disc_centre(problem, rim_of(problem.alphabet).radius, x, margins)
        in_disc = {"radii": centre.places.real, "pressures": centre.pressures}
    else:
        centre, in_disc = settled_centre(packed(problem, x), np.angle(x), prices), {}
    columns = {"phases": centre.phases, "prices": centre.prices, "margins": centre.margins, **in_disc}
    return {name: values.astype(np.float32) for name, values in columns.items()}


def _teach(job: Job, theta_deg: float, phi_deg: float, p_max_dbm: float) -> fdbf.Design:
    envelope, options = job.envelope, dict(job.teacher)
    request = (job.array, theta_deg, phi_deg, p_max_dbm + envelope.limit_offsets_db, envelope.bits, envelope.p_tx_dbm)
    name = options.pop("name")
    if name == "paper":
        return fdbf.baselines.paper(*request, **options)
    # Shards already run side by side, so each proof takes one thread.
    return fdbf.solve(*request, prove=name == "proof", threads=1, **options)
