"""A table of states in words, for `fdbf inspect`."""

import numpy as np

from fdbf.readers.states.plausible import gain_strengths
from fdbf.states import States
from fdbf.support.arraytypes import Complexes, Reals

Lines = list[tuple[str, str]]
# Codes in order agree with their places round the circle to 1, and shuffled ones to about 1 / √K.
_IN_ORDER = 0.9
# Under this, a step is only rounding.
_NEGLIGIBLE_DEG = 1e-6
_WEAKEST = 1e-15


def states_lines(states: States) -> Lines:
    """Titles and sentences. Errors and phases are those of the strongest gain setting."""
    tables = states.response.reshape(-1, states.gain_count, states.phase_count)
    levels_db = _db(gain_strengths(tables))
    top = int(levels_db.argmax())
    strongest, weakest = states.gain_codes[top], states.gain_codes[levels_db.argmin()]
    owners = "shared by all elements" if states.is_shared else f"for each of {len(tables)} elements"
    size = f"{states.gain_count} x {states.phase_count} gain and phase codes ({states.bits} bits of phase)"
    lines = [("States", f"{size}: {states.tables.shape[1]:,} states, {owners}")]
    for kind, own in (("gain", states.chip_gain_codes), ("phase", states.chip_codes)):
        if own[-1] >= own.size:
            counted = ", which designs count from 0" if states.codes_are_places else ""
            lines.append(("", f"the chip's own {kind} codes run from {own[0]} to {own[-1]}{counted}"))
    if states.gain_count == 1:
        lines.append(("Gain range", "0 dB: there is one gain setting"))
    else:
        ends = f"from gain code {strongest}, the strongest, to gain code {weakest}"
        lines.append(("Gain range", f"{np.ptp(levels_db):.1f} dB, {ends}"))
    if not states.is_shared:
        spread_db = np.ptp(_db(np.linalg.norm(tables[:, top], axis=1)))
        lines.append(("", f"the elements differ in strength by {spread_db:.2f} dB"))
    if states.phase_count > 1:
        lines += _phase_lines(tables[:, top], f" at gain code {strongest}" if states.gain_count > 1 else "")
    return lines


def _phase_lines(rows: Complexes, where: str) -> Lines:
    """`rows` is (1 or M, phases)."""
    phases, count = np.angle(rows, deg=True), rows.shape[1]
    around = np.sort(phases, axis=1)
    gap = np.diff(around, append=around[:, :1] + 360).max()
    steps = _wrapped(np.diff(phases))
    way = _way(phases, steps)
    # Codes in no order are compared with equal steps once they are sorted.
    residues = (phases if way else around) - (way or 1) * np.arange(count) * 360 / count
    offsets = np.angle(np.exp(1j * np.radians(residues)).sum(axis=1, keepdims=True), deg=True)
    phase_rms, gain_rms = (np.sqrt(v.var(axis=1).mean()) for v in (_wrapped(residues - offsets), _db(np.abs(rows))))
    turning = "the codes do not turn the phase in one direction"
    if way:
        turning = f"a larger code {'advances' if way > 0 else 'delays'} the phase: {steps.mean():+.3g} deg a code"
    return [
        ("RMS errors", f"{gain_rms:.2f} dB and {phase_rms:.2f} deg from {count} equal steps round the circle{where}"),
        ("Phase span", f"{360 - gap:.1f} deg, which leaves a gap of {gap:.1f} deg"),
        ("Direction", turning),
    ]


def _way(phases_deg: Reals, steps_deg: Reals) -> int:
    """+1 if larger codes advance the phase, −1 if they delay it, and 0 if neither. Half a turn goes neither way."""
    count = phases_deg.shape[1]
    # Noise reverses some of a fine shifter's steps, but hardly moves a code's place round the circle.
    places = phases_deg.argsort(axis=1).argsort(axis=1)
    for way in (1, -1):
        agreement = np.abs(np.exp(2j * np.pi * (places - way * np.arange(count)) / count).mean(axis=1)).mean()
        every_step = np.all(np.abs(way * steps_deg - 90) < 90 - _NEGLIGIBLE_DEG)
        if every_step or (count > 2 and agreement > _IN_ORDER and way * steps_deg.sum() > _NEGLIGIBLE_DEG):
            return way
    return 0


def _wrapped(angles_deg: Reals) -> Reals:
    return (angles_deg + 180) % 360 - 180


def _db(magnitudes: Reals) -> Reals:
    return 20 * np.log10(np.maximum(magnitudes, _WEAKEST))
