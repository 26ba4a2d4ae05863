"""What a column or a variable from elsewhere holds, by its name, and the phases and gains that these amount to."""

from typing import Any, NamedTuple

import numpy as np

from fdbf.errors import InputError
from fdbf.readers.text.parts import gains_of_losses, to_complex
from fdbf.readers.text.vocabulary import WEIGHT_WORDS, parse_value_name
from fdbf.support.arraytypes import Reals
from fdbf.support.checks import checked_array

Fields = dict[str, Any]

# The key of each part. Whether a strength is a weight's modulus or a chip's setting is told by its words.
_KEYS = {"phase": "phases", "deg": "phases_in_deg", "rad": "phases_in_rad", "real": "real", "imag": "imag"}
_KEYS |= {"magnitude": "amplitudes", "linear": "amplitudes", "db": "channel_gains_db", "loss": "losses_db"}
_KEYS |= {"gain": "unitless_gains", "attenuation": "unitless_gains"}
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
    name = parse_value_name(title)
    is_weight = bool(WEIGHT_WORDS.intersection(name.rest))
    if name.is_mixed or len(name.quantities) > 1:
        return Quantity(key="unknown", label=name.label)
    if name.part == "db" and (name.quantities == {"magnitude"} or (is_weight and not name.quantities)):
        return Quantity(key="amplitudes_db", label=name.label)
    if name.part:
        return Quantity(key=_KEYS.get(name.part, "unknown"), label=name.label)
    return Quantity(key="weights" if is_weight else None, label=name.label)


def polar_fields(fields: Fields, path: object = "The table") -> Fields:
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
        fields["weights"] = to_complex(path, {"real": real, "imag": imag})
    phases = [name for name in ("phases_deg", *_PHASE_UNITS) if name in fields]
    if "weights" in fields:
        _split_weights(fields, has_phases=bool(phases) or "codes" in fields)
    if len(phases) > 1:
        raise InputError("it gives its phases in two ways, or in two units. Keep the ones that you load.")
    if phases and phases[0] in _PHASE_UNITS:
        fields["phases_deg"] = fields.pop(phases[0])
        fields["unit"] = _PHASE_UNITS[phases[0]] or fields.get("unit")
    strengths = [name for name in _STRENGTHS if name in fields]
    if len(strengths) > 1:
        raise InputError("it gives its gains in two ways, and nothing says whether they agree. Keep the one you load.")
    if strengths == ["losses_db"]:
        losses_db = checked_array("losses_db", fields.pop("losses_db"))
        fields["channel_gains_db"] = gains_of_losses(path, fields.get("loss_title", "attenuation_db"), losses_db)
    elif strengths and strengths != ["channel_gains_db"]:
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
    if name == "amplitudes_db":
        return {"channel_gains_db": values, "are_weights": True}
    if values.min() < 0 or not np.atleast_2d(values).any(axis=-1).all():
        fault = "negative" if values.min() < 0 else "all 0 in one beam"
        raise InputError(
            f"its amplitudes are {fault}, so they are no beam's moduli. If they are dB, name them gain_db."
        )
    gains_db = np.round(20 * np.log10(np.where(values > 0, values, values.max())), _DECIMALS_DB)
    return {"channel_gains_db": gains_db, "zero_weights": values == 0, "are_weights": True}
