"""Read designed beams on the unit: each pair directly, or each antenna through a set of receive settings."""

from collections.abc import Sequence
from os import PathLike

import numpy as np
from scipy.optimize import least_squares

from fdbf.array import PhasedArray
from fdbf.design import Design
from fdbf.request import Request
from fdbf.support.arraytypes import Complexes, Integers, Reals
from fdbf.support.checks import checked_integer
from fdbf.support.input_errors import InputError, warn
from fdbf.unit import survey
from fdbf.unit.log import ReadingLog
from fdbf.unit.measuring import guard_for, measured
from fdbf.unit.power import errors_of
from fdbf.unit.probes import Probes, nearest_side, orthogonal_phasors, responses
from fdbf.unit.record import Unit
from fdbf.unit.session import Progress, Read, Session
from fdbf.verifier.verdicts import verify

# A reading must be under the limit by this many times the RMS of its amplitude's noise.
NOISE_ROOM = 4.0
_REPEATS = 24
# A unit has drifted if its predictions are this much worse than they were.
_DRIFTED_DB = 6.0
# Each antenna is read through this many bases of receive settings, or through more by a meter.
_BASES, _METER_BASES = 2, 8


class BeamReader:
    """A bench, and a unit that has been checked against it. If the unit had drifted, `unit` is a refreshed one."""

    def __init__(
        self,
        unit: Unit,
        read: Read | None,
        request: Request,
        seed: int,
        log: ReadingLog | str | PathLike[str] | None,
        on_progress: Progress,
    ) -> None:
        if not isinstance(unit, Unit):
            raise InputError(f"unit must be a Unit, from fdbf.measure or Unit.load, not {type(unit).__name__}.")
        self.session = session = Session(unit.array, read, unit.rx_gain_db, log, on_progress)
        self._generator = generator = np.random.default_rng([checked_integer("seed", seed, 0), 2])
        session.is_conjugated, guard = unit.is_conjugated, guard_for(unit, request)
        probes, readings = survey.raise_power(session, guard, generator, unit.model)
        session.reference = guard.powered(survey.strong_reference(unit.model, generator))
        noise_mw = survey.try_receiver(session, guard).noise_mw
        # The phase is free, but a change of level is drift.
        turned = readings * np.exp(-1j * np.angle(np.sum(readings * unit.model.readings(probes).conj(), axis=0)))
        errors = np.abs(errors_of(unit.model, session.is_meter, probes, readings if session.is_meter else turned)) ** 2
        error_db = 10 * np.log10(max(errors.mean() - 2 * noise_mw, 1e-300) / np.mean(np.abs(readings) ** 2))
        if error_db > max(unit.error_db, survey.METER_ERROR_DB if session.is_meter else -np.inf) + _DRIFTED_DB:
            warn(
                f"The unit has drifted: its model now predicts readings only to {error_db:.0f} dB. "
                "It is measured again."
            )
            unit = measured(unit, session, request, generator, on_progress)
        else:
            session.turns = np.exp(1j * np.angle(unit.model.readings(session.reference)[0]))
        self.unit, self._pair_noise = unit, -1.0

    def probes_of(self, tx_numbers: Integers, rx_numbers: Integers, p_tx_dbm: float | Reals) -> Probes:
        """From state numbers."""
        model = self.unit.model
        return Probes.of(np.divmod(tx_numbers, model.tx.shape[2]), np.divmod(rx_numbers, model.rx.shape[2]), p_tx_dbm)

    def pairs(
        self, tx_beams: Sequence[Design], rx_numbers: Integers, wanted: Integers, limit_dbm: float
    ) -> tuple[Complexes, float]:
        """(K, F) for the pairs `wanted`, (K, 2) of receive and transmit beam, and the room that their noise needs."""
        powers, scales = self._safe_powers(tx_beams)
        heard, sent = wanted.T
        probes = self.probes_of(
            np.array([beam.state_numbers for beam in tx_beams])[sent], rx_numbers[heard], powers[sent]
        )
        readings = self.session.take(probes, "Reading the pairs") * scales[sent, None]
        if self._pair_noise < 0:
            # A meter's jitter grows with the level, so the noise is read near the limit.
            limit = 10 ** (limit_dbm / 20)
            row, f = np.unravel_index(np.abs(np.abs(readings) - limit).argmin(), readings.shape)
            repeats = np.abs(self.session.take(probes[[row] * _REPEATS], "Reading the noise"))
            self._pair_noise = float(
                repeats.std(axis=0, ddof=1).max()
                * (limit / repeats[:, f].mean() if self.session.is_meter and repeats[:, f].mean() > limit else 1)
            )
        return readings, NOISE_ROOM * self._pair_noise * float(scales.max())

    def phases(self, probes: Probes, guesses: Complexes, size: float) -> Complexes:
        """(K, F), the waves whose amplitudes a meter has read, with their phases. `guesses` have those amplitudes.

        Each probe is read twice more, with one receive element turned a quarter turn each way. That adds two known
        waves of about `size`, and three amplitudes fix the phase. The antennas get just what they got before.
        """
        model, rows = self.unit.model, np.arange(len(probes))
        waves = model.arriving(probes) * responses(model.rx, probes.rx_gain_codes, probes.rx_codes)
        elements = np.abs(np.log(np.abs(waves).mean(axis=0) * np.sqrt(2 / len(model.rx)) / size + 1e-30)).argmin(axis=1)
        turned, count = [probes[:], probes[:]], model.rx.shape[2]
        for each, way in zip(turned, (1, -1), strict=True):
            each.rx_codes[rows, elements] = (each.rx_codes[rows, elements] + way * max(count // 4, 1)) % count
        both = Probes.joined(*turned)
        added = (model.readings(both).reshape(2, *guesses.shape) - model.readings(probes)).transpose(1, 2, 0)
        squares = (
            np.abs(self.session.take(both, "Finding the phases")).reshape(2, *guesses.shape).transpose(1, 2, 0) ** 2
        )
        # 2·Re(added* · wave) is what each reading gained, and the guess fills in what that leaves open.
        gained = (
            squares
            - np.abs(added) ** 2
            - np.abs(guesses[..., None]) ** 2
            - 2 * (added.conj() * guesses[..., None]).real
        )
        steps = np.linalg.pinv(2 * np.stack([added.real, added.imag], axis=-1), 0.1) @ gained[..., None]
        return np.asarray(np.abs(guesses) * np.exp(1j * np.angle(guesses + steps[..., 0] @ [1, 1j])))

    def antennas(self, tx_beams: Sequence[Design]) -> tuple[Complexes, Reals]:
        """(F, N, B), the wave at each antenna as `unit.array` counts it, and the room that its error needs.

        An antenna whose channel is dead cannot be read, and gets the model's wave with the model's room.
        """
        model, is_meter, (powers, scales) = self.unit.model, self.session.is_meter, self._safe_powers(tx_beams)
        rx_count, bases = len(model.rx), _METER_BASES if is_meter else _BASES
        heard = nearest_side(model.rx, orthogonal_phasors(self._generator, rx_count, bases + 8 // rx_count))
        weights = responses(model.rx, *heard) / np.sqrt(rx_count)
        each = [
            Probes.of(np.divmod(beam.state_numbers, model.tx.shape[2]), heard, power)
            for beam, power in zip(tx_beams, powers, strict=True)
        ]
        readings = np.split(self.session.take(Probes.joined(*each), "Reading the antennas"), len(each))
        spreads = np.sqrt(np.diag(np.linalg.inv(weights.conj().T @ weights)).real / (1 if is_meter else 2))
        waves, rooms = (np.empty((len(each), len(model.H), rx_count), kind) for kind in (complex, float))
        for beam, f in np.ndindex(waves.shape[:2]):
            start = model.arriving(each[beam][0])[f, 0]
            rest = model.readings(each[beam])[:, f] - weights @ start
            waves[beam, f], misfit = _arriving(weights, readings[beam][:, f], rest, start if is_meter else None)
            rooms[beam, f] = NOISE_ROOM * misfit * spreads * (1 + is_meter)
        gains = self.unit.array.rx_calibration / np.where(
            self.unit.believed.rx_calibration == 0, 1, self.unit.believed.rx_calibration
        )
        for beam, design in enumerate(tx_beams):
            told = self.unit.array.calibrated_matrices @ design.weights * 1000**0.5
            factors = scales[beam] / np.where(gains == 0, 1, gains)
            rooms[beam] = np.where(
                gains == 0,
                10 ** (self._judged(design).si_dbm / 20) - np.abs(told).max(axis=0),
                rooms[beam] * np.abs(factors),
            )
            waves[beam] = np.where(gains == 0, told, waves[beam] * factors)
        return np.moveaxis(waves, 0, -1), np.moveaxis(rooms, 0, -1)

    def _safe_powers(self, tx_beams: Sequence[Design]) -> tuple[Reals, Reals]:
        """Each beam's own power, or a lower one at which the verifier passes it, and the ratio of amplitudes."""
        lowered_db = np.array(
            [0.0 if (each := self._judged(beam)).safe else np.ceil(-2 * each.margin_db) / 2 for beam in tx_beams]
        )
        return np.array([beam.request.p_tx_dbm for beam in tx_beams]) - lowered_db, 10 ** (lowered_db / 20)

    def _judged(self, beam: Design) -> Design:
        return on_array(beam, self.unit.array)


def on_array(beam: Design, array: PhasedArray) -> Design:
    """The same codes, verified on another array."""
    asked = beam.request
    request = Request.checked(array, asked.theta_deg, asked.phi_deg, asked.p_max_dbm, None, asked.p_tx_dbm)
    return verify(request, beam.codes, beam.gain_codes, source=beam.source)


def _arriving(
    weights: Complexes, readings: Complexes, rest: Complexes, start: Complexes | None
) -> tuple[Complexes, float]:
    """The a for which weights·a + rest is what was read, and the RMS misfit. A meter's is found from a `start`."""
    if start is None:
        waves = np.linalg.lstsq(weights, readings - rest)[0]
        misfits = np.abs(weights @ waves + rest - readings)
    else:
        unit = np.abs(readings).mean() + 1e-300

        def slopes(parts: Reals) -> Reals:
            turns = np.exp(-1j * np.angle(weights @ parts.view(complex) + rest / unit))
            return np.ascontiguousarray((turns[:, None] * weights).conj()).view(float)

        found = least_squares(
            lambda parts: np.abs(weights @ parts.view(complex) + rest / unit) - readings.real / unit,
            (start / unit).view(float),
            slopes,
        )
        waves, misfits = found.x.view(complex) * unit, found.fun * unit
    return waves, float(np.sqrt(np.sum(misfits**2) / (len(readings) - len(waves) * (1 if start is None else 2))))
