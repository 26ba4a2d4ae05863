"""Teacher against student, on fresh requests from a model's envelope."""

import time
from collections.abc import Callable
from dataclasses import dataclass
from itertools import pairwise
from typing import Any

import numpy as np

from fdbf.errors import NoSafeDesign
from fdbf.solver.solve import solve
from fdbf.student.beamformer import Beamformer
from fdbf.support.arraytypes import Flags, Reals
from fdbf.support.checks import checked_integer
from fdbf.verifier.builds import over_limit

# Labels are drawn from streams [seed, shard]. No shard has this number, so these requests are never among them.
_STREAM = 2**31
_LIMIT_BANDS = 4


@dataclass(frozen=True, eq=False)
class Evaluation:
    """One entry for each request. A gain is NaN where no safe design was found.

    Attributes:
        p_max_dbm: the limit before the envelope's offsets.
        fell_back: whether the student needed the solver.
        over_limit: whether a returned design breaks the limit that was asked for, as `builds.over_limit` measures it.
    """

    theta_deg: Reals
    phi_deg: Reals
    p_max_dbm: Reals
    student_gain_db: Reals
    teacher_gain_db: Reals
    student_time_s: Reals
    teacher_time_s: Reals
    fell_back: Flags
    over_limit: Flags

    @property
    def gain_lost_db(self) -> Reals:
        """The teacher's gain less the student's."""
        return self.teacher_gain_db - self.student_gain_db

    def summary(self) -> list[dict[str, Any]]:
        """Figures for each band of limits, tightest first, and then for all requests."""
        edges = np.unique(np.linspace(self.p_max_dbm.min(), self.p_max_dbm.max(), _LIMIT_BANDS + 1))
        band = np.searchsorted(edges[1:-1], self.p_max_dbm)
        groups = [(f"{low:.1f} to {high:.1f}", band == k) for k, (low, high) in enumerate(pairwise(edges))]
        return [self._figures(name, chosen) for name, chosen in (*groups, ("all", band >= 0)) if chosen.any()]

    def _figures(self, name: str, chosen: Flags) -> dict[str, Any]:
        lost_db = self.gain_lost_db[chosen & ~np.isnan(self.gain_lost_db)]
        return {
            "p_max_dbm": name,
            "requests": int(chosen.sum()),
            "over_limit": int(self.over_limit[chosen].sum()),
            "no_safe_design": int(np.isnan(self.student_gain_db[chosen]).sum()),
            "fallback_share": float(self.fell_back[chosen].mean()),
            "mean_gain_lost_db": float(lost_db.mean()) if lost_db.size else None,
            "p99_gain_lost_db": float(np.quantile(lost_db, 0.99)) if lost_db.size else None,
            "student_median_us": float(np.median(self.student_time_s[chosen]) * 1e6),
            "student_p99_us": float(np.quantile(self.student_time_s[chosen], 0.99) * 1e6),
            "teacher_median_ms": float(np.median(self.teacher_time_s[chosen]) * 1e3),
        }

    def table(self) -> list[list[str]]:
        """The summary as text, with a header row first."""
        columns = {
            "p_max_dbm": ("Limit, dBm", "{}"),
            "requests": ("Count", "{}"),
            "over_limit": ("Over limit", "{}"),
            "no_safe_design": ("None found", "{}"),
            "fallback_share": ("Needed solver", "{:.1%}"),
            "mean_gain_lost_db": ("Mean loss, dB", "{:.3f}"),
            "p99_gain_lost_db": ("99% loss, dB", "{:.3f}"),
            "student_median_us": ("Student, µs", "{:.0f}"),
            "teacher_median_ms": ("Teacher, ms", "{:.1f}"),
        }
        body = [
            ["-" if row[key] is None else form.format(row[key]) for key, (_, form) in columns.items()]
            for row in self.summary()
        ]
        return [[title for title, _ in columns.values()], *body]


def fresh_requests(beamformer: Beamformer, count: int, seed: int) -> tuple[Reals, Reals, Reals]:
    """θ, φ and the limit of requests from the envelope that no label has used."""
    generator = np.random.default_rng([checked_integer("seed", seed, 0), _STREAM])
    return beamformer.envelope.sample(generator, checked_integer("count", count, 1, 10**7))


def evaluate(
    beamformer: Beamformer,
    count: int = 300,
    *,
    seed: int = 0,
    effort: float = 1.0,
    on_request: Callable[[], None] = lambda: None,
) -> Evaluation:
    """Answer `count` fresh requests with the student and with the solver at `effort`, timed on one core.

    The result has `summary()`, and for each request `student_gain_db`, `teacher_gain_db`, `student_time_s`,
    `teacher_time_s`, `fell_back` and `over_limit`.
    """
    array, envelope = beamformer.array, beamformer.envelope
    theta, phi, limits = fresh_requests(beamformer, count, seed)
    offsets: Any = envelope.limit_offsets_db if envelope.limit_offsets_db.any() else 0.0
    requests = [(*direction, limit + offsets) for *direction, limit in np.stack([theta, phi, limits], 1).tolist()]

    def teacher(*request: Any) -> Any:
        return solve(array, request[0], request[1], request[2], envelope.bits, envelope.p_tx_dbm, effort=effort)

    # Kernels load on their first call, which must not be timed. The tightest request calls most of them.
    for designer in (beamformer.design, teacher):
        _timed(designer, requests[limits.argmin()])
    students, student_times = zip(*(_timed(beamformer.design, request) for request in requests), strict=True)
    teachers = []
    for request in requests:
        teachers.append(_timed(teacher, request))
        on_request()
    answered, is_over = np.flatnonzero([design is not None for design in students]), np.zeros(len(students), bool)
    is_over[answered] = over_limit([students[k] for k in answered], limits[answered, None] + offsets, seed=seed)
    return Evaluation(
        theta,
        phi,
        limits,
        np.array([design.gain_db if design else np.nan for design in students]),
        np.array([design.gain_db if design else np.nan for design, _ in teachers]),
        np.array(student_times),
        np.array([seconds for _, seconds in teachers]),
        np.array([design is None or design.source == "solver" for design in students]),
        is_over,
    )


def _timed(designer: Callable[..., Any], request: tuple[Any, ...]) -> tuple[Any, float]:
    started = time.perf_counter()
    try:
        design = designer(*request)
    except NoSafeDesign:
        design = None
    return design, time.perf_counter() - started
