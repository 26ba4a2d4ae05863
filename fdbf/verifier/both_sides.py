"""What every method that designs both sides starts from and ends with."""

from collections.abc import Iterable
from dataclasses import dataclass

from numpy.typing import ArrayLike

from fdbf.array import PhasedArray
from fdbf.design import Design
from fdbf.request import MAX_POWER_DBM, Request
from fdbf.support.arraytypes import Reals
from fdbf.support.checks import checked_directions
from fdbf.verifier.verdicts import Pairs


@dataclass(frozen=True, eq=False)
class PairedBeams:
    """Beams in the order asked for, and the verifier's verdict on every pair of them.

    A receive beam is a `Design` on the array's `receive_side`. Its codes, gain codes and gain mean what they say, and
    it has no limit of its own.
    """

    tx_beams: list[Design]
    rx_beams: list[Design]
    pairs: Pairs

    @property
    def combined_si_dbm(self) -> Reals:
        """(receive beams, transmit beams), the self-interference after the combiner."""
        return self.pairs.si_dbm

    @property
    def safe(self) -> bool:
        """Whether every antenna and every pair is at or under its limit. With no limits given it says nothing."""
        return self.pairs.safe and all(beam.safe for beam in self.tx_beams)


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
