"""Compile every kernel now, so that no later request waits for one."""

from joblib import Parallel, delayed

from fdbf.solver.solve import solve, warm_up
from fdbf.student.beamformer import Beamformer
from fdbf.support.threads import thread_count
from fdbf.synthetic import side_by_side
from fdbf.verifier.pairs import pair_levels
from fdbf.verifier.verdicts import verify_weights


def compile_kernels(processes: int | None = None) -> None:
    """Fill the disk cache, on two cores if there are two, and load every kernel into this process."""
    if thread_count(processes) > 1:
        # The student comes to the search's kernels last, and by then finds them in the cache.
        Parallel(2)(delayed(part)() for part in (_student, _solver))
    _student()
    _solver()


def _student() -> None:
    Beamformer.example(fallback=False).design_many([0, 20], 40, 0)


def _solver() -> None:
    warm_up(for_tables=True)
    design = solve(side_by_side(2, 2).replace(phase_error_deg=1), 20, 180, -12, effort=0.01, back_off=True)
    verify_weights(design.request, design.excitation)
    pair_levels(design.request.array, design.excitation[None], design.excitation[None])
