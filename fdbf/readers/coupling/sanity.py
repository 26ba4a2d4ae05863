"""Signs that an array was, or was not, read as its owner meant."""

import numpy as np

from fdbf.readers.coupling.selection import Coupling
from fdbf.support.arraytypes import Complexes, Reals
from fdbf.support.input_errors import warn

# With the right order, simulated and modelled arrays give a correlation of −0.8 or lower between log coupling
# and log distance. A wrong order gives one above this.
_WEAKEST_FALL = -0.6
# With fewer pairs than this, the correlation is mostly chance.
_FEWEST_PAIRS = 12


def warn_of_port_order(coupling: Coupling, tx: Reals, rx: Reals | None) -> None:
    """Warn if coupling does not fall with distance. A whole S-matrix also offers the pairs within each side.

    `tx` and `rx` are the two sides' positions.
    """
    if coupling.is_network:
        ports = coupling.tx_ports if rx is None else np.concatenate([coupling.tx_ports, coupling.rx_ports])
        points = tx if rx is None else np.vstack([tx, rx])
        correlation = _fall(np.abs(coupling.contents.matrices[:, ports[:, None] - 1, ports - 1]), points, points)
    else:
        correlation = None if rx is None else _fall(np.abs(coupling.matrices), rx, tx)
    if correlation is not None and correlation > _WEAKEST_FALL:
        warn(
            f"Coupling does not fall with distance (correlation {correlation:+.2f}), which suggests a wrong port "
            "order. Check port_order, the grid's columns and rows, the positions, and transpose."
        )


def _fall(magnitudes: Reals | Complexes, row_points: Reals, column_points: Reals) -> float | None:
    distances = np.linalg.norm(row_points[:, None] - column_points, axis=2)
    strengths = np.median(magnitudes, axis=0)
    pairs = (distances > 0) & (strengths > 0)
    logs = np.log([distances[pairs], strengths[pairs]])
    if pairs.sum() < _FEWEST_PAIRS or logs.std(axis=1).min() < 1e-6:
        return None
    return float(np.corrcoef(logs)[0, 1])
