"""The labelled values that every reader of coupling yields. Choosing among them and checking them is done elsewhere."""

from pathlib import Path
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from fdbf.support.arraytypes import Complexes, Integers, Reals


class Contents(NamedTuple):
    """What a file holds.

    Attributes:
        matrices: (F, rows, columns). A wave goes into a column's port and comes out of a row's.
        frequencies_ghz: (F,), if the file gives them.
        port_names: if the file is known to hold a network, one for each port from 1 up, with "" for an unnamed
            port. Otherwise none.
        reference_ohms: (F, ports), the impedance that each port's waves refer to, if the file gives it. It is
            NaN where the file's word on it makes no sense.
        sweep_ghz: every frequency in the file, if only those that were asked for were read into `matrices`.
        wave_definition: scikit-rf's name for the kind of waves, which matters only at a complex reference.
        row_ports: (rows,), the number of each row's port, counted from 1, if the file labels its entries by port.
            A file of S(5..7, 1..4) has rows 5 to 7, and a port may be both a row and a column.
        column_ports: (columns,), likewise. It is set together with `row_ports`.
        given: (rows, columns), false where the file has no value, and `matrices` holds 0. None if it has them all.
    """

    path: Path
    matrices: Complexes
    frequencies_ghz: Reals | None
    port_names: list[str]
    reference_ohms: Complexes | None = None
    sweep_ghz: Reals | None = None
    wave_definition: str = "traveling"
    row_ports: Integers | None = None
    column_ports: Integers | None = None
    given: NDArray[np.bool_] | None = None

    @property
    def all_frequencies_ghz(self) -> Reals | None:
        """Every frequency in the file, read or not."""
        return self.frequencies_ghz if self.sweep_ghz is None else self.sweep_ghz

    def at(self, points: Integers) -> "Contents":
        """Only these of the matrices."""
        return self._replace(
            matrices=self.matrices[points],
            frequencies_ghz=None if self.frequencies_ghz is None else self.frequencies_ghz[points],
            reference_ohms=None if self.reference_ohms is None else self.reference_ohms[points],
            sweep_ghz=self.all_frequencies_ghz,
        )

    def transposed(self) -> "Contents":
        """The same values with rows and columns exchanged."""
        return self._replace(
            matrices=self.matrices.transpose(0, 2, 1),
            row_ports=self.column_ports,
            column_ports=self.row_ports,
            given=None if self.given is None else self.given.T,
        )
