"""What every method that designs both sides starts from."""

from collections.abc import Iterable

from numpy.typing import ArrayLike

from fdbf.array import PhasedArray
from fdbf.moved import moved_names
from fdbf.request import MAX_POWER_DBM, Request
from fdbf.support.checks import checked_directions

__getattr__ = moved_names(__name__)


def paired_requests(
    array: PhasedArray,
    tx_directions: Iterable[tuple[float, float]],
    rx_directions: Iterable[tuple[float, float]],
    p_max_dbm: ArrayLike | None,
    bits: int,
    p_tx_dbm: float,
) -> tuple[list[Request], list[Request]]:
    """The checked requests of each side. A limit of None is no limit."""
    limit = MAX_POWER_DBM if p_max_dbm is None else p_max_dbm
    tx = [
        Request.checked(array, *angles, limit, bits, p_tx_dbm)
        for angles in checked_directions("tx_directions", tx_directions)
    ]
    rx_side = array.receive_side
    rx_bits = None if rx_side.states else tx[0].bits
    rx = [
        Request.checked(rx_side, *angles, MAX_POWER_DBM, rx_bits, 0)
        for angles in checked_directions("rx_directions", rx_directions)
    ]
    return tx, rx
