"""The designs that the figures need, and how each is measured."""

import math
import time
from typing import NamedTuple

import numpy as np

from fdbf import baselines
from fdbf.array import PhasedArray
from fdbf.design import Design
from fdbf.errors import NoSafeDesign
from fdbf.solver.solve import solve
from fdbf.student.beamformer import Beamformer

MAP_BITS = 4
CONE_DEG = 40.0
SWEEP_BITS = (3, 4, 5, 6)
# The paper sweeps 12 dB of limits, and draws its maps 4 dB above the tightest.
SWEEP_SPAN_DB = 12.0
MAP_ABOVE_TIGHTEST_DB = 4.0


class Preset(NamedTuple):
    """How many limits the sweep has, and how many rings the maps have. Ring k holds 6k directions."""

    limit_count: int
    ring_count: int


PRESETS = {"quick": Preset(5, 3), "full": Preset(13, 8)}


class Point(NamedTuple):
    """One design. `figure` is "sweep" or "map". Methods with no phase grid have 0 bits."""

    figure: str
    method: str
    bits: int
    theta_deg: float
    phi_deg: float
    p_max_dbm: float


class Figures(NamedTuple):
    """What was measured. Gain and SI are NaN where the solver or the student found no safe design."""

    gain_db: float
    peak_si_dbm: float
    safe: bool
    rank_one_ratio: float
    time_s: float


def plan(preset: Preset, tightest_dbm: float, map_limit_dbm: float, student_bits: int | None) -> list[Point]:
    """Every point of both figures. The student is drawn only at the bits that it was trained for."""

    def methods(bits: int) -> list[str]:
        return ["paper", "sequential", "solver", *(["student"] if bits == student_bits else [])]

    points = []
    for limit in np.linspace(tightest_dbm, tightest_dbm + SWEEP_SPAN_DB, preset.limit_count).round(6).tolist():
        points += [Point("sweep", method, 0, 0.0, 0.0, limit) for method in ("conjugate", "digital")]
        points += [Point("sweep", method, bits, 0.0, 0.0, limit) for bits in SWEEP_BITS for method in methods(bits)]
    for ring in range(preset.ring_count + 1):
        theta = round(CONE_DEG * ring / preset.ring_count, 6)
        for phi in np.linspace(0, 360, max(6 * ring, 1), endpoint=False).round(6).tolist():
            points += [Point("map", method, MAP_BITS, theta, phi, map_limit_dbm) for method in methods(MAP_BITS)]
    return points


def measure(point: Point, array: PhasedArray, p_tx_dbm: float, beamformer: Beamformer | None) -> Figures:
    """Make and verify one design."""
    started = time.perf_counter()
    try:
        design = _design(point, array, p_tx_dbm, beamformer)
    except NoSafeDesign:
        return Figures(math.nan, math.nan, False, math.nan, time.perf_counter() - started)
    ratio = design.rank_one_ratio if isinstance(design, baselines.PaperDesign) else math.nan
    return Figures(design.gain_db, design.peak_si_dbm, design.safe, ratio, time.perf_counter() - started)


def _design(point: Point, array: PhasedArray, p_tx_dbm: float, beamformer: Beamformer | None) -> Design:
    request = (point.theta_deg, point.phi_deg, point.p_max_dbm)
    if point.method == "student" and beamformer:
        return beamformer.design(*request, fallback=False)
    if point.method == "paper":
        return baselines.paper(array, *request, point.bits, p_tx_dbm, formulation="fast")
    if point.bits == 0:
        return (baselines.digital if point.method == "digital" else baselines.conjugate)(
            array, *request, None, p_tx_dbm
        )
    return (solve if point.method == "solver" else baselines.sequential)(array, *request, point.bits, p_tx_dbm)
