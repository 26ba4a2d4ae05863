"""Tell a matrix of couplings from a list or sweep whose ports, frequencies or times stand among its values."""

import numpy as np

from fdbf.support.arraytypes import Complexes
from fdbf.support.input_errors import InputError

# A real column this much stronger than every complex value is not one of them.
_STANDS_OUT = 10.0


def refuse_hidden_labels(source: str, matrix: Complexes, remedy: str) -> None:
    """Refuse a purely real row or column that holds whole numbers, even steps, or values far above the rest."""
    if not np.isfinite(matrix).all() or not matrix.imag.any():
        return
    strongest = np.abs(matrix[matrix.imag != 0]).max()
    for kind, lines in (("column", matrix.T), ("row", matrix)):
        for index in np.flatnonzero(~lines.imag.any(axis=1)):
            values = lines[index].real
            steps = np.diff(lines[index].real)
            are_ports = (values == values.round()).all() and values.min() >= 0 and values.max() > strongest
            is_sweep = steps.size > 1 and steps[0] > 0 and np.allclose(steps, steps[0], rtol=1e-3, atol=0)
            if are_ports or is_sweep or values.min() > max(1, _STANDS_OUT * strongest):
                shown = ", ".join(f"{value:g}" for value in values[:4])
                raise InputError(
                    f"{source} has a {kind} of real numbers ({shown}) among its complex ones. They look like ports, "
                    f"frequencies or times, and not like coupling. {remedy}"
                )
