"""Check every pair of a stored transmit table and a stored receive table, with the one verifier."""

from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from fdbf.array import PhasedArray
from fdbf.codebook.checking.antennas import BeamCheck, Loaded, readings_of, worst_checks
from fdbf.codebook.reading.stored import StoredCodebook
from fdbf.errors import InputError
from fdbf.request import MAX_POWER_DBM
from fdbf.support.input_errors import on_receive_side
from fdbf.verifier.verdicts import Pairs, verify_pairs


class PairCheck(NamedTuple):
    """The verdict on two tables. The receive beams are on the array's `receive_side`, with no limit of their own."""

    tx: list[BeamCheck]
    rx: list[BeamCheck]
    pairs: Pairs

    @property
    def safe(self) -> bool:
        """Whether every antenna and every pair is at or under its limit."""
        return self.pairs.safe and all(check.design.safe for check in self.tx)


def check_pairs(
    tx_table: StoredCodebook,
    rx_table: StoredCodebook,
    array: PhasedArray,
    p_max_dbm: ArrayLike | None = None,
    p_combined_max_dbm: float | None = None,
    p_tx_dbm: float | None = None,
    *,
    reverse_phase: bool | None = None,
    unit: str | None = None,
    weight_scale: str | None = None,
    rx_reverse_phase: bool | None = None,
    rx_unit: str | None = None,
    rx_weight_scale: str | None = None,
) -> PairCheck:
    """`check_codebook`, and the level after the combiner for every pair. Read `rx_table` with `receive=True`.

    The combined limit defaults to the lower of those that the tables record. The antennas have no limit unless one is
    given or recorded. The options that start with rx are the receive table's, and the others the transmit table's.
    """
    recorded = [table.p_combined_max_dbm for table in (tx_table, rx_table) if table.p_combined_max_dbm is not None]
    if p_combined_max_dbm is None and not recorded:
        raise InputError("The tables record no combined limit. Give one with p_combined_max_dbm.")
    combined_dbm = min(recorded) if p_combined_max_dbm is None else p_combined_max_dbm
    if not rx_table.is_receive and rx_table.fingerprint is not None:
        raise InputError("The table given for the receive side is a transmit table.")
    if rx_weight_scale not in (None, "total", "peak"):
        raise InputError("rx_weight_scale must be total or peak. Receive weights carry no power.")
    limits = MAX_POWER_DBM if p_max_dbm is None and tx_table.p_max_dbm is None else p_max_dbm
    tx, tx_rivals = readings_of(tx_table, array, limits, p_tx_dbm, reverse_phase, unit, weight_scale)
    rx_side, rx_options = array.receive_side, (rx_reverse_phase, rx_unit, rx_weight_scale)
    with on_receive_side():
        rx, rx_rivals = readings_of(rx_table, rx_side, MAX_POWER_DBM, 0, *rx_options, receive=True)
    check = _judged(tx, rx, combined_dbm)
    if check.safe:
        for refusal, read in tx_rivals:
            if not _judged(read(), rx, combined_dbm).safe:
                raise InputError(refusal)
        with on_receive_side():
            for refusal, read in rx_rivals:
                if not _judged(tx, read(), combined_dbm).safe:
                    raise InputError(refusal)
    return check


def _judged(tx: Loaded, rx: Loaded, combined_dbm: float) -> PairCheck:
    """Each pair at the worst of the ways in which the two tables could be loaded."""
    tx_ways, rx_ways = ([[check.design for check in checks] for checks in side] for side in (tx, rx))
    verdicts = [verify_pairs(sent, heard, combined_dbm) for sent in tx_ways for heard in rx_ways]
    pairs = verdicts[0]._replace(si_dbm=np.max([verdict.si_dbm for verdict in verdicts], axis=0))
    return PairCheck(worst_checks(tx), rx[0], pairs)
