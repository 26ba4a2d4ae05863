"""From a checked request to a verified design, through the solver's stages."""

import math

import numpy as np

from fdbf.array import PhasedArray
from fdbf.design import Design
from fdbf.errors import InputError, NoSafeDesign, SolveInterrupted
from fdbf.problem.alphabet import turned_to_zero
from fdbf.problem.normalised import Problem
from fdbf.proof.prover import Progress
from fdbf.request import Request
from fdbf.solver.blas import single_threaded_blas
from fdbf.solver.stages import Settings, run_stages
from fdbf.support.arraytypes import Integers
from fdbf.verifier.verdicts import verify_found

MAX_TX_COUNT = 1024
MAX_ROW_COUNT = 8192


def check_size(array: PhasedArray) -> None:
    """Refuse an array whose relaxation would take many minutes and gigabytes."""
    row_count = len(array.matrices) * array.rx_count
    if array.tx_count > MAX_TX_COUNT or row_count > MAX_ROW_COUNT:
        raise InputError(
            f"The array is too large: it has {array.tx_count} transmit elements and {row_count} limits (receive "
            f"antennas × matrices), and the solver takes at most {MAX_TX_COUNT} and {MAX_ROW_COUNT}. "
            "Design it in sub-arrays, or use fewer frequencies."
        )


def solve_request(request: Request, settings: Settings, start: Integers | None = None) -> Design:
    """`solve` for a checked request. If `start`, in state numbers, is a safe design, the result is no worse."""
    array = request.array
    check_size(array)
    whole = Problem.of(request)
    # Every code of a dead element is as good as any other, which would multiply a proof's work by K.
    live = array.calibration * whole.alphabet.rims != 0
    problem = whole.part(np.ones(len(whole.G), bool), live)

    def judged(live_codes: Integers, bound: float = math.inf, proved: bool = False) -> Design:
        codes = np.zeros(array.tx_count, np.int64)
        codes[live] = turned_to_zero(live_codes, whole.alphabet.turns)
        return verify_found(request, codes, "solver", whole.gain_db(bound), proved)

    progress = Progress(np.zeros(live.sum(), np.int64) if start is None else start[live], -1.0, math.inf)
    try:
        with single_threaded_blas():
            run_stages(problem, lambda codes: judged(codes).safe, settings, progress)
    except KeyboardInterrupt:
        if progress.objective < 0:
            raise
        raise SolveInterrupted(judged(progress.codes, progress.bound, progress.proved)) from None
    design = judged(progress.codes, progress.bound, progress.proved)
    if not design.safe:
        raise NoSafeDesign(design, progress.proved)
    return design
