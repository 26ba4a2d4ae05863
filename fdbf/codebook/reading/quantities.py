"""What a column or a variable from elsewhere holds, by its name, and the phases and gains that these amount to."""

import re
from typing import Any, NamedTuple

import numpy as np

from fdbf.errors import InputError
from fdbf.support.arraytypes import Reals
from fdbf.support.checks import checked_array

Fields = dict[str, Any]

_WORDS = {
    "phase": "phases?|phs?|pha|phi|ps|angles?|ang|arg|shifts?|shifters?",
    "amplitude": "amplitudes?|ampl?|amps|magnitudes?|mags?|abs|tapers?",
    "gain": "gains?",
    "loss": "attenuations?|atten|attn?|loss",
    "real": "real|re",
    "imag": "imaginary|imag|im",
    "weight": "weights?|wts?|w|excitations?",
    "deg": "degrees?|degs?",
    "rad": "radians?|rads?",
    "db": "db",
    "linear": "linear|lin",
}
# A word ends where its letters do, or where a small letter meets a capital.
_WORD = re.compile(
    r"(?:(?<![A-Za-z])|(?<=[a-z])(?=[A-Z]))(?i:{})(?:(?![A-Za-z])|(?<=[a-z])(?=[A-Z]))".format(
        "|".join(f"(?P<{kind}>{words})" for kind, words in _WORDS.items())
    )
)
# The key of each set of words. A weight's parts need not say that they are a weight's.
_KEYS = {
    frozenset(words.split()): key
    for key, spellings in {
        "phases": ["phase"],
        "phases_in_deg": ["phase deg", "deg"],
        "phases_in_rad": ["phase rad", "rad"],
        "amplitudes": ["amplitude", "amplitude linear", "gain linear", "linear"],
        "amplitudes_db": ["amplitude db"],
        "channel_gains_db": ["gain db", "db"],
        "losses_db": ["loss db"],
        "unitless_gains": ["gain", "loss"],
        "real": ["real"],
        "imag": ["imag"],
    }.items()
    for words in spellings
}
_PHASE_UNITS = {"phases": None, "phases_in_deg": "deg", "phases_in_rad": "rad"}
_STRENGTHS = ("amplitudes", "amplitudes_db", "channel_gains_db", "losses_db", "unitless_gains")
PHASE_KEYS = (*_PHASE_UNITS, "weights", "real", "imag")
# Moduli this close, in dB, differ only by rounding.
_DECIMALS_DB = 9


class Quantity(NamedTuple):
    """`key` is None if the name does not say, and "unknown" if it says too much. `label` is the rest of the name."""

    key: str | None
    label: str


def quantity_of(title: str) -> Quantity:
    """Split a name such as "Tx3 phase (deg)" or "w_re" into what it holds and which element it is for."""
    text = title.replace("°", " deg").replace("φ", " phi ")
    text = re.sub(r"^\s*([iq])(?=[\W_\d]|$)|(?<=[_\d])([iq])$", _spelled_part, text, flags=re.IGNORECASE)
    text = text.replace("dB", " db")
    kinds = frozenset(str(found.lastgroup) for found in _WORD.finditer(text))
    label = re.sub(r"\(\s*\)|\[\s*\]", "", _WORD.sub(" ", text)).strip(" _.-")
    key = "weights" if kinds == {"weight"} else "amplitudes_db" if kinds == {"weight", "db"} else None
    return Quantity(key or (_KEYS.get(kinds - {"weight"}, "unknown") if kinds else None), label)


def _spelled_part(letter: re.Match[str]) -> str:
    return " real " if letter[0].strip() in "iI" else " imag "


def polar_fields(fields: Fields) -> Fields:
    """The same fields, with phases as "phases_deg" and "unit", and strengths as "channel_gains_db".

    Weights and amplitudes, unlike a chip's gain settings, have a scale that is open. They set "are_weights".
    """
    fields = dict(fields)
    if "real" in fields or "imag" in fields:
        if "weights" in fields or not {"real", "imag"} <= fields.keys():
            raise InputError("it needs both the real and the imaginary parts of its weights, and no other weights.")
        real, imag = (checked_array(f"the {name} parts", fields.pop(name)) for name in ("real", "imag"))
        if real.shape != imag.shape:
            raise InputError(f"its real parts have shape {real.shape}, but its imaginary parts {imag.shape}.")
        fields["weights"] = real + 1j * imag
    phases = [name for name in ("phases_deg", *_PHASE_UNITS) if name in fields]
    if "weights" in fields:
        _split_weights(fields, has_phases=bool(phases) or "codes" in fields)
    if len(phases) > 1:
        raise InputError("it gives its phases in two ways, or in two units. Keep the ones that you load.")
    if phases and phases[0] in _PHASE_UNITS:
        fields["phases_deg"], fields["unit"] = fields.pop(phases[0]), _PHASE_UNITS[phases[0]] or fields.get("unit")
    strengths = [name for name in _STRENGTHS if name in fields]
    if len(strengths) > 1:
        raise InputError("it gives its gains in two ways, and nothing says whether they agree. Keep the one you load.")
    if strengths and strengths != ["channel_gains_db"]:
        fields |= _strength_fields(strengths[0], checked_array(strengths[0], fields.pop(strengths[0])))
    return fields


def _split_weights(fields: Fields, has_phases: bool) -> None:
    given = np.asarray(fields.pop("weights"))
    if given.ndim == 3 and given.shape[-1] == 2 and given.dtype.kind != "c":
        given = checked_array("weights", given) @ [1, 1j]
    is_complex = given.dtype.kind == "c"
    if is_complex and has_phases:
        raise InputError("it holds both complex weights and phases or codes. Keep the ones that you load.")
    if "amplitudes" in fields:
        raise InputError("it gives its gains in two ways, and nothing says whether they agree. Keep the one you load.")
    if not is_complex and not has_phases:
        raise InputError(
            "its weights are real, so they may be phases or amplitudes. Name them phase_deg, or make them complex."
        )
    weights = checked_array("weights", given, complex if is_complex else float)
    if is_complex:
        fields |= {"phases_deg": np.angle(weights, deg=True), "unit": "deg", "are_complex": True}
    fields["amplitudes"] = np.abs(weights) if is_complex else weights


def _strength_fields(name: str, values: Reals) -> Fields:
    if name == "unitless_gains":
        if np.ptp(values):
            raise InputError("its gains have no unit. Name them gain_db, attenuation_db, amplitude or gain_code.")
        return {}
    if name == "losses_db":
        # A loss of 5 dB is written as 5 or as −5.
        return {"channel_gains_db": -values if values.max() > 0 else values}
    if name == "amplitudes_db":
        return {"channel_gains_db": values, "are_weights": True}
    if values.min() < 0 or not np.atleast_2d(values).any(axis=-1).all():
        fault = "negative" if values.min() < 0 else "all 0 in one beam"
        raise InputError(
            f"its amplitudes are {fault}, so they are no beam's moduli. If they are dB, name them gain_db."
        )
    gains_db = np.round(20 * np.log10(np.where(values > 0, values, values.max())), _DECIMALS_DB)
    return {"channel_gains_db": gains_db, "zero_weights": values == 0, "are_weights": True}
