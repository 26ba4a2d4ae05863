"""The readings of one measurement, in the order in which they were taken."""

from dataclasses import dataclass

import numpy as np

from fdbf.support.arraytypes import Complexes, Flags, Reals
from fdbf.unit.probes import Probes


@dataclass
class Taken:
    """Probes with their readings. The last `held_out` are not fitted, so that they can judge the fit.

    Attributes:
        times: about how many readings the run had taken before each.
        is_confirmed: which were suspects, and have been read again.
    """

    probes: Probes
    readings: Complexes
    times: Reals
    is_confirmed: Flags
    held_out: int = 0

    @staticmethod
    def of(probes: Probes, readings: Complexes, start: int, stop: int) -> "Taken":
        """Readings that were taken between two times."""
        times = np.linspace(start, stop, len(probes))
        return Taken(probes=probes, readings=readings, times=times, is_confirmed=np.zeros(len(probes), bool))

    def __len__(self) -> int:
        return len(self.probes)

    def __getitem__(self, rows: slice) -> "Taken":
        return Taken(
            probes=self.probes[rows],
            readings=self.readings[rows],
            times=self.times[rows],
            is_confirmed=self.is_confirmed[rows],
        )

    def then(self, later: "Taken", held_out: int) -> "Taken":
        """These and then the later ones."""
        return Taken(
            probes=Probes.joined(self.probes, later.probes),
            readings=np.vstack([self.readings, later.readings]),
            times=np.append(self.times, later.times),
            is_confirmed=np.append(self.is_confirmed, later.is_confirmed),
            held_out=held_out,
        )

    @property
    def fitted(self) -> tuple[Probes, Complexes]:
        """All that is not held out."""
        count = len(self) - self.held_out
        return self.probes[:count], self.readings[:count]

    @property
    def judging(self) -> tuple[Probes, Complexes]:
        """What is held out."""
        count = len(self) - self.held_out
        return self.probes[count:], self.readings[count:]
