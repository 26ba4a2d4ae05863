"""Recognise the variables of a MATLAB, NumPy or JSON file by name, and pass over none that could change a weight."""

import re
from typing import Any

import numpy as np

from fdbf.codebook.reading.quantities import PHASE_KEYS, Fields, quantity_of
from fdbf.codebook.record import BEAM_FIGURES, ELEMENT_COLUMNS, NUMBER_SETTINGS, READ_FIGURES, TEXT_SETTINGS
from fdbf.errors import InputError
from fdbf.readers.text.account import record, refuse_unheard_variables
from fdbf.readers.text.vocabulary import ELEMENT_TITLE, plain_name
from fdbf.support.input_errors import warn

_OWN_NAMES = {*NUMBER_SETTINGS, *TEXT_SETTINGS, *BEAM_FIGURES, *ELEMENT_COLUMNS}
_OWN_NAMES |= {"tx_ports", "rx_ports", "p_max_dbm", "unit"}
_OWN_NAMES |= {"eirp_dbm", "si_dbm", "design_bits", "no_safe_design", "safe_p_tx_dbm", "readings_dbm", *READ_FIGURES}
_ALIASES = {"code": "codes", "phase_code": "codes", "phase_codes": "codes", "gain_code": "gain_codes"}
_ABOUT_THE_BEAM = re.compile(r"(?:theta|phi|az|azimuth|el|elevation)(?:_deg)?|beam_?(?:id|index|number)?|id|index|name")
_FILLER = re.compile(r"(?:_?(?:tx|beams?|ch|channels?|elements?|table|complex|codebook|part))*")
_SIDE = r"(?i)(?<![a-z]){}x(?![a-z])"
_PORTS = re.compile(r"(?:tx_)?port(?:s|_names?)?")


def recognised(variables: Fields, receive: bool = False, path: object = "The table") -> Fields:
    """The variables under the keys that `polar_fields` and fdbf's own files use."""
    is_ours = "format_version" in variables
    if "is_receive" in variables or (receive and not is_ours):
        variables = _receive_variables(variables)
    fields = {}
    others = {}
    for name, value in variables.items():
        key = _key_of(name, is_ours)
        if key in fields:
            raise InputError(f"'{name}' gives what another of its variables gives too. Keep the one that you load.")
        record(path, name, (key or "no part of the weights").replace("_", " "))
        if key is not None:
            fields[key] = value
        elif is_ours and name in ("chips", "channels"):
            fields[name] = value
        else:
            others[name] = value
    if not fields.keys() & {"codes", "phases_deg", *PHASE_KEYS}:
        weights = [name for name, value in others.items() if np.iscomplexobj(value)]
        if len(weights) != 1:
            raise InputError(
                f"it holds no table of phases or of complex weights, among {', '.join(variables) or 'nothing'}. "
                "Name it phases_deg or weights."
            )
        fields["weights"] = others.pop(weights[0])
    table = next(np.asarray(fields[key]) for key in ("codes", "phases_deg", *PHASE_KEYS) if key in fields)
    shape = np.atleast_2d(table).shape[:2]
    refuse_unheard_variables(path, [name for name in others if not _ABOUT_THE_BEAM.fullmatch(plain_name(name))])
    _refuse_unread(others, shape)
    return _with_labels(_with_strengths_for_each_beam(fields, shape))


def _receive_variables(variables: Fields) -> Fields:
    """Without the transmit side's, and with the receive side's named as a transmit table's are."""
    kept = {name: value for name, value in variables.items() if not re.search(_SIDE.format("t"), name)}
    if not kept:
        raise InputError(f"it holds only the transmit side's {', '.join(variables)}.")
    return {re.sub(_SIDE.format("r"), "tx", name): value for name, value in kept.items()}


def _key_of(name: str, is_ours: bool) -> str | None:
    last = name.rpartition(".")[2]
    plain = plain_name(last)
    if plain == "gain_db" and not is_ours:
        return "beam_or_channel_gains_db"
    if plain in _OWN_NAMES or plain in _ALIASES:
        return _ALIASES.get(plain, plain)
    if _ABOUT_THE_BEAM.fullmatch(plain):
        return None
    if not is_ours and (_PORTS.fullmatch(plain) or ELEMENT_TITLE.fullmatch(plain)):
        return "port_labels" if _PORTS.fullmatch(plain) else "element_labels"
    key, label = quantity_of(last)
    return key if key != "unknown" and _FILLER.fullmatch(plain_name(label)) else None


def _with_strengths_for_each_beam(fields: Fields, shape: tuple[int, ...]) -> Fields:
    """Spread one taper over all the beams. One gain_db for each beam is a figure, as in fdbf's own files."""
    beam_count, element_count = shape
    if (gains := fields.pop("beam_or_channel_gains_db", None)) is not None:
        is_one_for_each_beam = np.size(gains) == beam_count
        is_square = beam_count == element_count and beam_count > 1
        if is_one_for_each_beam and is_square and np.ptp(gains) and "fingerprint" not in fields:
            raise InputError("its gain_db may be each beam's or each element's. Name it eirp_dbm or taper_db.")
        is_figure = np.size(gains) == 1 or (is_one_for_each_beam and element_count != 1)
        if not is_figure:
            if "channel_gains_db" in fields:
                raise InputError("it gives its gains in two ways. Keep the one that you load.")
            fields["channel_gains_db"] = gains
    has_phases = bool(fields.keys() & {"codes", "phases_deg", "phases", "phases_in_deg", "phases_in_rad"})
    strengths = {"amplitudes", "amplitudes_db", "channel_gains_db", "losses_db"}
    if has_phases:
        strengths.add("weights")
    for key in fields.keys() & strengths:
        if np.size(fields[key]) in (1, element_count):
            fields[key] = np.broadcast_to(np.ravel(fields[key]), shape)
    return fields


def _with_labels(fields: Fields) -> Fields:
    for key in ("element_labels", "port_labels"):
        # A single value counts the elements, or is a remark.
        if np.size(given := fields.pop(key, ())) > 1 and "tx_ports" not in fields:
            listed = np.atleast_2d(np.squeeze(given))
            if np.any(listed != listed[0]):
                raise InputError("its beams do not all list their channels in one order.")
            labels = [f"{label:g}" if isinstance(label, float) else str(label) for label in listed[0].tolist()]
            fields |= {"tx_labels": labels, "labels_are_ports": key == "port_labels"}
    return fields


def _refuse_unread(others: Fields, shape: tuple[int, ...]) -> None:
    for name, value in others.items():
        size = _count_numbers(value)
        if size < 2 or size not in (shape[1], np.prod(shape)) or _ABOUT_THE_BEAM.fullmatch(plain_name(name)):
            continue
        if size == np.prod(shape) or quantity_of(name).key:
            raise InputError(
                f"'{name}' has a value for each element, and is not understood. Name it amplitudes or gain_db if it "
                "sets their strength, and otherwise set columns to call it a note."
            )
        warn(f"The table's '{name}' was passed over. If it is a taper, name it amplitudes.")


def _count_numbers(value: Any) -> int:
    """How many numbers a value holds."""
    if isinstance(value, list):
        return sum(map(_count_numbers, value))
    is_numeric = np.asarray(value).dtype.kind in "biufc"
    return np.size(value) if is_numeric else 0
