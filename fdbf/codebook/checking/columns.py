"""Put a stored table's columns in the order of an array's transmit ports, or say why they are not its elements."""

import re
from dataclasses import replace
from pathlib import Path
from string import ascii_lowercase

import numpy as np

from fdbf.array import PhasedArray
from fdbf.codebook.reading.stored import ELEMENT_ARRAYS, StoredBeam, StoredCodebook
from fdbf.errors import InputError
from fdbf.readers.ports.matching import describe_ports, match_rows, ports_named
from fdbf.readers.text.vocabulary import ELEMENT, plain_name
from fdbf.support.arraytypes import Integers, Reals
from fdbf.support.input_errors import warn

_ELEMENT_WORD = rf"(?!r){ELEMENT}|column|col|var|no|[aemptvx]"
_NUMBERED_ELEMENT = re.compile(rf"(?:(?:{_ELEMENT_WORD})_?)*(\d{{1,7}})(?:_0+)?(?:_?(?:{_ELEMENT_WORD}))*")
_TABLE = Path("The table")


def in_port_order(stored: StoredCodebook, array: PhasedArray, unit: str | None) -> StoredCodebook:
    """The table with one column for each transmit port. `unit` is the user's, if any."""
    beam_count, width = stored.phases.shape
    has_elements_in_rows = beam_count == array.tx_count and width != array.tx_count
    if stored.are_weights and is_unlabelled(stored) and has_elements_in_rows:
        warn("The weights were read with one beam in each column.")
        stored = transposed(stored)
    stored = _with_numeric_header(stored, array)
    columns = _columns_of(stored, array)
    if stored.fingerprint is None and stored.beam_numbers is None and not stored.are_weights:
        _refuse_list_of_channels(stored.phases, array, in_degrees=(unit or stored.unit or "deg") == "deg")
    arrays = {name: values[:, columns] for name in ELEMENT_ARRAYS if (values := getattr(stored, name)) is not None}
    beams = [beam._replace(phases=beam.phases[columns]) for beam in stored.beams]
    channels = None
    if stored.channels is not None and stored.channels.size == width:
        channels = stored.channels[columns]
    return replace(stored, beams=beams, tx_ports=array.tx_ports, tx_labels=None, channels=channels, **arrays)


def is_unlabelled(stored: StoredCodebook) -> bool:
    """Whether nothing says that the rows are beams and the columns elements."""
    labels = (stored.tx_ports, stored.tx_labels, stored.beam_numbers, stored.beam_p_tx_dbm, stored.beams[0].direction)
    return all(label is None for label in labels)


def transposed(stored: StoredCodebook) -> StoredCodebook:
    """An unlabelled table, read with one beam in each column."""
    arrays = {name: values.T for name in ELEMENT_ARRAYS if (values := getattr(stored, name)) is not None}
    return replace(stored, beams=[StoredBeam(phases, None) for phases in stored.phases.T], **arrays)


def places_of(listed: Integers, wanted: Integers) -> Integers:
    """Where each wanted port is in the list."""
    return np.array([listed.tolist().index(port) for port in wanted.tolist()])


def _numberings(array: PhasedArray) -> list[list[int]]:
    return [sorted(array.tx_ports), list(range(array.tx_count)), list(range(1, array.tx_count + 1))]


def _with_numeric_header(stored: StoredCodebook, array: PhasedArray) -> StoredCodebook:
    """A first row that lists the transmit ports, or counts the elements, is a header and not a beam."""
    first = stored.beams[0].phases
    is_bare = stored.tx_ports is None and stored.tx_labels is None and stored.has_only_phases
    if is_bare and min(len(stored.beams), array.tx_count) > 1 and sorted(first) in _numberings(array):
        warn("The table's first row was read as port numbers.")
        return replace(stored, beams=stored.beams[1:], tx_ports=first.astype(int))
    return stored


def _refuse_list_of_channels(values: Reals, array: PhasedArray, in_degrees: bool) -> None:
    """Refuse a table in which one column counts the channels, once for each value of another."""
    count = array.tx_count
    if count < 2 or len(values) % count:
        return
    repeats = len(values) // count
    counting = [
        index
        for index, column in enumerate(values.T)
        if any(np.array_equal(np.sort(column), np.repeat(numbering, repeats)) for numbering in _numberings(array))
    ]
    # Codes may well count up from beam to beam, so they also need an earlier column that could number the beams.
    lists_beams = repeats > 1 and any(
        _numbers_the_beams(values[:, beam], values[:, channel], repeats)
        for channel in counting
        for beam in range(channel)
    )
    if counting and (in_degrees or lists_beams):
        raise InputError(
            f"Column {counting[-1] + 1} of the table counts the channels, so it seems to have one row for each channel "
            "and not for each beam. Save it as text, with a header such as beam,channel,gain_db,phase_deg."
        )


def _numbers_the_beams(beams: Reals, channels: Reals, beam_count: int) -> bool:
    """Whether a column has as many values as there would be beams, each of them once for each channel."""
    pairs = set(zip(beams.tolist(), channels.tolist(), strict=True))
    return len(set(beams.tolist())) == beam_count and len(pairs) == len(beams)


def _columns_of(stored: StoredCodebook, array: PhasedArray) -> Integers:
    """The table's column for each of the array's transmit ports."""
    width = stored.beams[0].phases.size
    ports = stored.tx_ports
    names = list(array.port_names)
    side = "receive" if stored.is_receive else "transmit"
    if width != array.tx_count:
        raise InputError(
            f"The table has {width} phases for each beam, but {array.tx_count} elements {side}. It needs one beam "
            "in each row and a header if it has other columns, or one row for each beam and channel."
        )
    labels = stored.tx_labels or ([] if ports is None else list(map(str, ports)))
    if labels and len(labels) != width:
        raise InputError(f"The table lists {len(labels)} ports, but has {width} phases for each beam.")
    if stored.tx_labels and not all(label.isdecimal() for label in labels):
        if any(ports_named(_TABLE, labels, names)):
            return match_rows(_TABLE, labels, array.tx_ports, names)
        ports = _element_numbers(labels, stored.is_receive)
    elif stored.tx_labels:
        ports = np.array(labels, int)
    if ports is None:
        return np.arange(width)
    if sorted(ports) == sorted(array.tx_ports):
        return places_of(ports, array.tx_ports)
    # A table from elsewhere may simply number its elements.
    counts_elements = not stored.labels_are_ports
    is_a_count = 0 in ports or (counts_elements and sorted(ports) in _numberings(array))
    if stored.fingerprint is None and is_a_count:
        return match_rows(_TABLE, list(map(str, ports)), array.tx_ports, names, may_count_elements=counts_elements)
    raise InputError(
        f"The table is for ports {describe_ports(ports)}, but the array {side}s on {describe_ports(array.tx_ports)}."
    )


def _element_numbers(labels: list[str], is_receive: bool) -> Integers | None:
    """The numbers in labels that name no port, or None if they only say that the elements are in order."""
    plain = [name.replace("rx", "tx") if is_receive else name for name in map(plain_name, labels)]
    if not any(plain) or plain == list(ascii_lowercase[: len(plain)]):
        return None
    numbers = [_NUMBERED_ELEMENT.fullmatch(name) for name in plain]
    if None in numbers:
        raise InputError(
            f"The table's '{labels[numbers.index(None)][:60]}' is neither a port's name nor an element's number, so "
            "its values were not taken for phases. Name columns phase_deg_PORT, or set columns to say what it is."
        )
    return np.array([int(found[1]) for found in numbers if found])
