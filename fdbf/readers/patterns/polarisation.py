"""Put far fields on a grid of θ from 0° to 180°, and take one polarisation of them."""

import numpy as np

from fdbf.readers.patterns.far_field_files import FarField
from fdbf.readers.text.delimited import parse_number
from fdbf.support.arraytypes import Complexes, Reals
from fdbf.support.input_errors import InputError, warn

# The x and y of each polarisation in Ludwig's third definition, for time dependence exp(+jωt).
_HALF = np.sqrt(0.5)
_NAMED = {"x": (1, 0), "y": (0, 1), "rhcp": (_HALF, -1j * _HALF), "lhcp": (_HALF, 1j * _HALF)}
_SPHERICAL = ("theta", "phi")
_ANGLE_DECIMALS = 6
# Elements with less than this share of their peak power at boresight are judged over all directions instead.
_NULL_SHARE = 0.01
# The default polarisation is doubtful if it takes less than this share of the power.
_MOST_OF_THE_POWER = 0.7
_WIDEST_STEP_DEG = 90


def upright(field: FarField) -> FarField:
    """The same fields over rising θ ≥ 0 and φ. (−θ, φ) is (θ, φ + 180°), with both unit vectors reversed."""
    theta, phi, parts = field
    if theta.min() >= 0 and theta.max() <= 180 and np.all(np.diff(theta) > 0) and np.all(np.diff(phi) > 0):
        return field
    signed = np.round((theta + 180) % 360 - 180, _ANGLE_DECIMALS)
    at_pole = signed % 180 == 0
    thetas, rows = np.unique(np.abs(signed), return_inverse=True)
    sides = [phi + 180, phi] if np.any(signed[~at_pole] < 0) else [phi]
    phis, columns = np.unique(np.round(np.array(sides) % 360, _ANGLE_DECIMALS) % 360, return_inverse=True)
    columns = columns.reshape(len(sides), -1)
    folded = np.full((*parts.shape[:-3], thetas.size, phis.size, parts.shape[-1]), np.nan, complex)
    if len(sides) > 1:
        behind = (signed < 0) | at_pole
        folded[..., rows[behind, None], columns[0], :] = parts[..., behind, :, :] * (-1 if parts.shape[-1] == 2 else 1)
    ahead = (signed >= 0) | at_pole
    folded[..., rows[ahead, None], columns[-1], :] = parts[..., ahead, :, :]
    is_whole = ~np.isnan(np.moveaxis(folded, -3, 0).reshape(thetas.size, -1)).any(axis=1)
    return FarField(thetas[is_whole], phis, folded[..., is_whole, :, :])


def warn_of_cuts(phi_deg: Reals) -> None:
    """A few cuts say little about the directions between them."""
    if phi_deg.size > 1 and (step := np.diff(phi_deg).max()) > _WIDEST_STEP_DEG:
        warn(f"The patterns' cuts are {step:g}° apart in φ, so gains between them are guesses. Export more of φ.")


def polarised(field: FarField, wanted: str | None) -> tuple[Complexes, str]:
    """One polarisation of the elements' fields, (M, θ, φ), and what to call it."""
    parts = field.parts
    if parts.shape[-1] == 1:
        if wanted is not None:
            raise InputError("polarisation chooses from Eθ and Eφ, but the patterns hold only one component.")
        return parts[..., 0], "the file's one polarisation"
    if wanted is None:
        return _strongest(field)
    name = wanted.strip().lower()
    if name in _SPHERICAL:
        return parts[..., _SPHERICAL.index(name)], f"polarisation {name}"
    if name in _NAMED:
        return _ludwig(parts, field.phi_deg) @ np.conj(_NAMED[name]), f"polarisation {name}"
    if not isinstance(slant := parse_number(name), float) or not np.isfinite(slant):
        choices = ", ".join([*_NAMED, *_SPHERICAL])
        raise InputError(f"polarisation must be one of {choices}, or degrees from x towards y, not '{wanted}'.")
    along = np.cos(np.radians(slant)), np.sin(np.radians(slant))
    return _ludwig(parts, field.phi_deg) @ along, f"polarisation {slant:g} deg from x"


def _ludwig(parts: Complexes, phi_deg: Reals) -> Complexes:
    """The x and y components, which unlike Eθ and Eφ are smooth through boresight."""
    cosine = np.cos(np.radians(phi_deg))
    sine = np.sin(np.radians(phi_deg))
    e_theta, e_phi = np.moveaxis(parts, -1, 0)
    return np.stack([e_theta * cosine - e_phi * sine, e_theta * sine + e_phi * cosine], axis=-1)


def _strongest(field: FarField) -> tuple[Complexes, str]:
    """Any fixed polarisation, or else Eθ or Eφ, whichever holds most of the elements' power at boresight."""
    powers = np.sum(np.abs(field.parts) ** 2, axis=(0, 2, 3))
    judged = field.parts[:, :1] if powers[0] >= _NULL_SHARE * powers.max() else field.parts
    samples = _ludwig(judged, field.phi_deg).reshape(-1, 2)
    held, vectors = np.linalg.eigh(samples.T @ samples.conj())
    vector = vectors[:, -1] * np.exp(-1j * np.angle(vectors[np.abs(vectors[:, -1]).argmax(), -1]))
    spherical = np.sum(np.abs(judged) ** 2, axis=(0, 1, 2))
    if max(held[-1], spherical.max()) < _MOST_OF_THE_POWER * held.sum():
        warn("The elements differ in polarisation, so none is clearly the strongest. Choose with polarisation.")
    if spherical.max() > held[-1] * (1 + 1e-6):
        return field.parts[..., spherical.argmax()], f"polarisation {_SPHERICAL[spherical.argmax()]}, the strongest"
    return _ludwig(field.parts, field.phi_deg) @ vector.conj(), f"polarisation {_name_of(vector)}, the strongest"


def _name_of(vector: Complexes) -> str:
    for name, named in _NAMED.items():
        if abs(np.vdot(named, vector)) ** 2 > 0.97:
            return name
    cross = vector[0].conjugate() * vector[1]
    slant = np.degrees(np.arctan2(2 * cross.real, abs(vector[0]) ** 2 - abs(vector[1]) ** 2)) / 2
    return f"{'linear' if abs(cross.imag) < 0.1 else 'elliptical'} at {slant:.0f} deg from x"
