"""When codes are good enough for the repair to stop.

The *target* is the gain, |aᴴx|², that the solver is predicted to reach. Codes are near it if they are under every limit
and fall short of it by no more than a tier's tolerance. Tolerances are counted in a unit that grows with the phase
step, since coarser phases lose more to chance. A target is never above the bound. When the repair settles a centre, it
scales the target by the gain that the centre won or lost, for which the two amplitudes at the end of this file serve.
"""

import math

from fdbf.search.dense import power
from fdbf.search.packed import Packed, is_uniform
from fdbf.student.network import REQUEST_INPUTS
from fdbf.support.arraytypes import Complexes, Reals, single
from fdbf.support.compiled import inlined

_TOLERANCE_PER_STEP = 0.03
# However fine a table is, the gain that the network predicts for it is no surer than at this step.
_LEAST_TABLE_STEP = 0.1


@inlined
def tolerance_unit(problem: Packed) -> float:
    """The share of the gain that counts as a small loss. At 4 bits it is 0.05 dB, about what rounding costs."""
    step = problem.step if is_uniform(problem) else max(problem.step, _LEAST_TABLE_STEP)
    return _TOLERANCE_PER_STEP * step


@inlined
def least_accepted_gain(problem: Packed, target: float, tolerance: float) -> float:
    """The target, less so many `tolerance_unit`s of it."""
    return target * (1 - tolerance * tolerance_unit(problem))


@inlined
def is_near_target(problem: Packed, merit: float, target: float, tolerance: float) -> bool:
    """Whether codes of this merit are under every limit, and have enough gain."""
    return merit >= 0 and merit >= least_accepted_gain(problem, target, tolerance)


@inlined
def capped(target: float, bound: float) -> float:
    """The lesser of the two. A target of NaN, from a ruined network, gives the bound."""
    return target if target < bound else bound


@inlined
def conjugate_amplitude(problem: Packed, a: Complexes) -> float:
    """The conjugate beam's |aᴴx|, in the packed problem's scale."""
    amplitude = 1e-30
    for entry in a:
        amplitude += math.sqrt(power(entry) / problem.scale)
    return amplitude


@inlined
def amplitude_share_as_trained(inputs: Reals, phases: Reals) -> float:
    """The share of the conjugate beam's amplitude that these phases have, on the array that the network knows."""
    beam = 0j
    conjugate_beam = 1e-30
    for m, phase in enumerate(phases):
        steering = complex(inputs[REQUEST_INPUTS + m], inputs[REQUEST_INPUTS + phases.size + m])
        beam += steering.conjugate() * complex(math.cos(single(phase)), math.sin(single(phase)))
        conjugate_beam += math.sqrt(power(steering))
    return math.sqrt(power(beam)) / conjugate_beam + 1e-9
