"""Tell what the phases of element patterns refer to, and refer them to the origin of the positions.

Once the phase due to each element's position is out, the elements' patterns are alike but for a constant factor. So the
right reading is the one under which the products field_m·conj(field_n) keep their phase over the directions.
"""

import numpy as np

from fdbf.patterns import ElementPatterns
from fdbf.physics.geometry import steering_vectors
from fdbf.support.arraytypes import Complexes, Reals
from fdbf.support.input_errors import warn

_MEANINGS = {"array": "one origin for the array", "element": "each element's own position"}
# The evidence is clear if one reading leaves this many times less disagreement than the other, plus this much.
_CLEAR_FACTOR = 1.5
_CLEAR_MARGIN = 1e-3
_LEAST_AGREEMENT = 0.5
# Interpolation loses 0.1 dB where the phase that all the elements share turns by this many radians in a step of θ.
_FAST_TURN = 0.3
_MOST_DIRECTIONS = 4000


def referred_to_array(given: ElementPatterns, positions: Reals, stated: str | None) -> tuple[Complexes, str]:
    """The fields with their phases referred to the origin of `positions`, (M, 3), and what they were taken to be."""
    advances = np.moveaxis(steering_vectors(positions, given.theta_deg[:, None], given.phi_deg), -1, 0).conj()
    own = {"array": given.field * advances.conj(), "element": given.field}
    misfits = {origin: 1 - _agreement(fields, given.theta_deg) for origin, fields in own.items()}
    likely, other = sorted(misfits, key=misfits.__getitem__)
    is_clear = misfits[other] > _CLEAR_FACTOR * misfits[likely] + _CLEAR_MARGIN
    origin = stated or (likely if is_clear else "array")
    if is_clear and origin != likely:
        warn(f"pattern_origin is {origin}, but the patterns' phases seem to refer to {_MEANINGS[likely]}.")
    elif len(positions) > 1 and 1 - _agreement(given.field * advances, given.theta_deg) < misfits[likely] / 4 - 0.01:
        warn("The patterns fit the mirror image of the positions. Check the port order, and that time is exp(+jωt).")
    elif misfits[origin] > 1 - _LEAST_AGREEMENT:
        warn(
            f"The patterns were taken to refer to {_MEANINGS[origin]}, but fit the positions poorly either way. "
            "Check the positions and the port order, and set pattern_origin."
        )
    elif stated is None and origin == "element":
        warn(f"The patterns' phases refer to {_MEANINGS[origin]}, and were read so. pattern_origin: element says so.")
    elif stated is None and not is_clear and len(positions) > 1:
        warn(f"The patterns' phases were taken to refer to {_MEANINGS[origin]}. If not, set pattern_origin: element.")
    fields = given.field * advances if origin == "element" else given.field
    return _recentred(fields, own[origin], given.theta_deg), f"phases refer to {_MEANINGS[origin]}"


def _samples(fields: Complexes, theta_deg: Reals) -> Complexes:
    """(M, directions), weighted by solid angle."""
    weighted = (fields * np.sqrt(np.sin(np.radians(theta_deg)) + 0.01)[:, None]).reshape(len(fields), -1)
    count = weighted.shape[1]
    return weighted[:, np.random.default_rng(0).permutation(count)[:_MOST_DIRECTIONS]]


def _agreement(fields: Complexes, theta_deg: Reals) -> float:
    """1 if every pair of elements keeps one phase difference in all directions, and near 0 if none does."""
    samples = _samples(fields, theta_deg)
    pairs = np.triu_indices(len(fields), 1)
    most = (np.abs(samples) @ np.abs(samples).T)[pairs].sum()
    return float(np.abs(samples @ samples.conj().T)[pairs].sum() / most) if most else 1.0


def _recentred(fields: Complexes, own: Complexes, theta_deg: Reals) -> Complexes:
    """Take out a phase that all the elements share, if it turns too fast to interpolate. It changes no gain.

    That happens when the export's origin is some wavelengths from that of the positions.
    """
    samples = _samples(own, theta_deg)
    shared = np.tensordot(np.linalg.eigh(samples @ samples.conj().T)[1][:, -1].conj(), own, 1)
    steps = shared[1:] * shared[:-1].conj()
    if np.sum(np.abs(steps) * np.angle(steps) ** 2) <= _FAST_TURN**2 * np.abs(steps).sum():
        return fields
    return np.asarray(fields * np.exp(-1j * np.angle(shared)))
