"""An assembled unit: measure it through its own beams, and tune beams until its readings are under the limits."""

from fdbf.unit.log import ReadingLog
from fdbf.unit.measuring import measure
from fdbf.unit.probes import Probes
from fdbf.unit.reading_again import read_again
from fdbf.unit.record import Unit
from fdbf.unit.session import BenchError, ReadingsNeeded
from fdbf.unit.simulated import Flaws, SimulatedBench
from fdbf.unit.tuned import NotTuned, TunedCodebook
from fdbf.unit.tuning import tune

__all__ = [
    "BenchError",
    "Flaws",
    "NotTuned",
    "Probes",
    "ReadingLog",
    "ReadingsNeeded",
    "SimulatedBench",
    "TunedCodebook",
    "Unit",
    "measure",
    "read_again",
    "tune",
]
