"""Check a stored beam table against an array, with the one verifier."""

import warnings
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from fdbf.array import PhasedArray
from fdbf.arraytypes import Integers, Reals
from fdbf.codebook.beams import Direction
from fdbf.codebook.reading import StoredCodebook
from fdbf.design import Design
from fdbf.errors import InputError, InputWarning
from fdbf.readers.ports import describe_ports
from fdbf.request import DEFAULT_P_TX_DBM, MAX_BITS, Request
from fdbf.verifier import verify, verify_weights


class BeamCheck(NamedTuple):
    """The verdict on one beam. Without a direction, the design's gain is that at boresight."""

    beam: int
    direction: Direction | None
    design: Design

    @property
    def worst_port(self) -> int:
        """The receive port with the least margin."""
        request = self.design.request
        return int(request.array.rx_ports[np.argmin(request.p_max_dbm - self.design.si_dbm)])


def check_codebook(
    stored: StoredCodebook,
    array: PhasedArray,
    p_max_dbm: ArrayLike | None = None,
    p_tx_dbm: float | None = None,
    *,
    reverse_phase: bool | None = None,
    unit: str | None = None,
) -> list[BeamCheck]:
    """Measure every beam afresh. The limit, the power and the phase sign default to those that the table records.

    `unit` is for a table from elsewhere: "deg", "rad", or codes of a resolution such as "4bit".
    """
    limits = _recorded_limits(stored, array) if p_max_dbm is None else p_max_dbm
    power = next(value for value in (p_tx_dbm, stored.p_tx_dbm, DEFAULT_P_TX_DBM) if value is not None)
    sign = (stored.phase_sign or 1) if reverse_phase is None else -1 if reverse_phase else 1
    stored = _with_numeric_header(stored, array)
    columns = _columns_of(stored, array)
    degrees_per_unit = _degrees_per_unit(stored, unit or stored.unit)
    checks = []
    for index, beam in enumerate(stored.beams):
        request = Request.checked(array, *(beam.direction or (0.0, 0.0)), limits, MAX_BITS, power)
        phases_deg = sign * degrees_per_unit * beam.phases[columns] % 360
        steps = phases_deg * request.phase_count / 360
        # Phases on the grid take the road that their designs took, so a margin of exactly zero stays safe.
        if np.array_equal(steps, np.round(steps)):
            design = verify(request, steps % request.phase_count)
        else:
            design = verify_weights(request, np.exp(1j * np.radians(phases_deg)))
        checks.append(BeamCheck(index, beam.direction, design))
    return checks


def _degrees_per_unit(stored: StoredCodebook, unit: str | None) -> float:
    scales = {"deg": 1.0, "rad": 180 / np.pi} | {f"{bits}bit": 360 / 2**bits for bits in range(1, MAX_BITS + 1)}
    if unit is None:
        values = np.abs([beam.phases for beam in stored.beams])
        like_codes = values.max() < 2**MAX_BITS and not np.any(values % 1) and np.any(values % 45)
        if like_codes or 0 < values.max() <= 2 * np.pi:
            raise InputError(
                f"The table's values, up to {values.max():g}, may be codes or radians and not degrees. "
                "Set unit to deg, to rad, or to the codes' resolution, such as 4bit."
            )
    elif unit not in scales or (stored.bits and unit != "deg"):
        raise InputError(f"unit must be deg, rad or 1bit to {MAX_BITS}bit, and only for a table that gives no bits.")
    return scales[unit or "deg"]


def _with_numeric_header(stored: StoredCodebook, array: PhasedArray) -> StoredCodebook:
    """A first row that lists the transmit ports, or counts the elements, is a header and not a beam."""
    first, count = stored.beams[0].phases, array.tx_count
    numberings = (sorted(array.tx_ports), list(range(count)), list(range(1, count + 1)))
    if stored.tx_ports is None and len(stored.beams) > 1 < count and sorted(first) in numberings:
        warnings.warn("The table's first row was read as port numbers.", InputWarning, stacklevel=3)
        return replace(stored, beams=stored.beams[1:], tx_ports=first.astype(int))
    return stored


def _recorded_limits(stored: StoredCodebook, array: PhasedArray) -> Reals:
    if stored.p_max_dbm is None:
        raise InputError("The table records no limit. Give one with p_max_dbm.")
    if np.ptp(stored.p_max_dbm) == 0:
        return np.asarray(stored.p_max_dbm[0])
    if stored.rx_ports is None or sorted(stored.rx_ports) != sorted(array.rx_ports):
        raise InputError("The table's limits are for other receive ports than the array's. Give the limits anew.")
    return stored.p_max_dbm[_positions(stored.rx_ports, array.rx_ports)]


def _columns_of(stored: StoredCodebook, array: PhasedArray) -> Integers:
    """The table's column for each of the array's transmit ports."""
    width, ports, in_order = stored.beams[0].phases.size, stored.tx_ports, np.arange(array.tx_count)
    if width != array.tx_count:
        raise InputError(
            f"The table has {width} phases for each beam, but {array.tx_count} elements transmit. It needs one beam "
            "in each row, and a header if it has other columns."
        )
    if ports is not None and sorted(ports) == sorted(array.tx_ports):
        return _positions(ports, array.tx_ports)
    # A table from elsewhere may simply number its elements.
    if ports is None or (stored.fingerprint is None and np.array_equal(ports - ports[0], in_order) and ports[0] <= 1):
        return in_order
    raise InputError(
        f"The table is for ports {describe_ports(ports)}, but the array transmits on {describe_ports(array.tx_ports)}."
    )


def _positions(listed: Integers, wanted: Integers) -> Integers:
    return np.array([listed.tolist().index(port) for port in wanted.tolist()])
