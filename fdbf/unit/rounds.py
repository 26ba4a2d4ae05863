"""The rounds of one measurement: read, fit, and judge the fit on readings that were held out."""

import numpy as np

from fdbf.array import PhasedArray
from fdbf.support.arraytypes import Complexes
from fdbf.unit import survey
from fdbf.unit.channels import fit_factors
from fdbf.unit.departures import Departures
from fdbf.unit.fitting import Errors, Fit
from fdbf.unit.power import Guard, errors_of
from fdbf.unit.prediction import Predictor
from fdbf.unit.probes import Probes, orthogonal_block, random_probes
from fdbf.unit.record import Unit
from fdbf.unit.session import Progress, Session

_HELD_OUT = 300
# A meter needs this many readings for each entry of H, since it loses their phases.
_METER_FIRST, _METER_REFRESH = 5.0, 3.0
# The first round has this many readings for each entry of H and for each element. Later ones add a share.
_FIRST_SHARE = 0.3
_FIRST_ROUND, _LEAST_GROWTH, _MOST_GROWTH = 10, 0.2, 0.4
# Measuring also stops once doubling the readings would gain less than this.
_LEAST_GAIN_DB = 2.0
# A large fit, by readings times entries of H, makes fewer passes of fewer steps.
_STEPS, _LARGE_STEPS, _LARGE_FIT = 60, 45, 2e8
_POOR_DB = -25.0
# The variances are themselves estimates, from one set of held-out readings.
_DOUBT = 1.3


class Rounds:
    """The readings of one measurement, and their fit. Each round holds its last readings out, to judge the fit."""

    fit: Fit
    error_db: float

    def __init__(self, session: Session, guard: Guard, generator: np.random.Generator, on_progress: Progress) -> None:
        self._session, self._guard, self._generator, self._on_progress = session, guard, generator, on_progress
        self._taken, self.findings = list[tuple[Probes, Complexes]](), list[str]()

    def start(self, believed: PhasedArray, last: Unit | None) -> None:
        """Try the bench, and find a first H with the tables held."""
        session, guard, generator = self._session, self._guard, self._generator
        survey.raise_power(session, guard, generator, guard.model)
        self._receiver, model = survey.try_receiver(session, guard), guard.model
        if last is None:
            (tx, rx), self.findings = survey.try_chips(session, guard, generator)
            if self.findings:
                survey.raise_power(session, guard, generator, model._replace(H=believed.matrices, tx=tx, rx=rx))
                model = guard.model
        if session.is_meter:
            block = self._random(
                int(model.H[0].size * (_METER_REFRESH if last else _METER_FIRST)) + 100, any_gain=False
            )
        else:
            block = guard.powered(orthogonal_block(generator, model.tx, model.rx))
        self._take("Measuring the coupling", block, _HELD_OUT if last else _HELD_OUT // 3)
        self.fit = self._first_fit(model)
        if last:
            self.fit.errors = last.errors
        else:
            self._put_conjugate_right(believed)
            self.fit.departures = Departures(self.fit.model.tx, self.fit.model.rx)
        self._judge()
        session.change_reference(guard.powered(survey.strong_reference(self.fit.model, generator)))
        self._receiver = max(self._receiver, survey.try_receiver(session, guard), key=lambda each: each.compression_db)

    def go_on(self, target_db: float, budget: float) -> None:
        """Add random probes of every state until the error is low enough."""
        fit, history = self.fit, list[tuple[int, float]]()
        size = (
            fit.model.H[0].size * _FIRST_SHARE + _FIRST_ROUND * (len(fit.model.tx) + len(fit.model.rx))
            if fit.departures
            else fit.model.H[0].size / 8
        )
        while not history or (self.error_db > target_db and not _has_stalled(history)):
            size = min(size, budget - self._session.count - 2 * _HELD_OUT) if history else size
            if history and size < _HELD_OUT:
                break
            self._take(
                "Measuring the states" if fit.departures else "Measuring the coupling",
                self._random(int(size)),
                _HELD_OUT,
            )
            probes, readings = self._fitted()
            is_large = len(probes) * fit.model.H.size > _LARGE_FIT
            passes = ((3 if history else 5) if fit.departures else 2) - (is_large and bool(history))
            for done in range(passes):
                self._on_progress("Fitting", done, passes)
                fit.refine(probes, readings, _LARGE_STEPS if is_large else _STEPS)
            self._on_progress("Fitting", passes, passes)
            self._judge()
            history.append((len(probes), self.error_db))
            size = (
                max(len(probes) * np.clip((self.error_db - target_db) / 12, _LEAST_GROWTH, _MOST_GROWTH), 2 * _HELD_OUT)
                - _HELD_OUT / 2
            )
        self._name_what_limits(target_db)

    def honest_errors(self) -> Errors:
        """The fit's own errors, raised if the readings that were held out show more."""
        (probes, readings), fit = self._taken[-1], self.fit
        seen = (
            np.abs(errors_of(fit.model, fit.is_meter, probes, readings)) ** 2
            - fit.noise[0]
            - fit.noise[2] * np.abs(readings) ** 2 * fit.is_meter
        )
        told = fit.errors.variances(fit.model, probes) / (1 + fit.is_meter) + 1e-300
        ratio, errors = float(np.mean(seen / told)), fit.errors
        if not fit.departures and ratio < 1:
            # The fit's own account is for random probes, and an orthogonal block does better than those.
            share = np.mean(errors._replace(coupling=0.0).variances(fit.model, probes) / told) / (1 + fit.is_meter)
            errors = errors._replace(coupling=errors.coupling * max((ratio - share) / (1 - share), 0.25))
        return errors.scaled(max(ratio, 1) * _DOUBT)

    def _first_fit(self, model: Predictor) -> Fit:
        """A meter cannot show a reversed sign by a sweep, so a poor fit is tried again with one."""
        tries, (probes, readings) = list[tuple[float, int, Fit]](), self._fitted()
        level = np.sqrt(np.mean(np.abs(readings) ** 2) / np.mean(np.abs(model.readings(probes)) ** 2 + 1e-300))
        noise = (
            self._generator.standard_normal((*model.H.shape, 2)) @ [1, 1j] * np.sqrt(np.mean(np.abs(model.H) ** 2) / 2)
        )
        starts = [
            model._replace(H=level * H, tx=tx)
            for H in (model.H, noise)
            for tx in (model.tx, survey.with_reversed_phases(model.tx))
        ]
        for start in starts if self._session.is_meter else starts[:1]:
            fit = Fit(start, self._session.is_meter, self._receiver.noise_mw)
            tries.append((fit.refine(probes, readings, 5 * _STEPS if fit.is_meter else _STEPS), len(tries), fit))
            if tries[-1][0] < 0.03:
                break
        _, number, fit = min(tries)
        self._is_tx_reversed = bool(number % 2)
        return fit

    def _put_conjugate_right(self, believed: PhasedArray) -> None:
        """Readings fit the conjugate of everything just as well, which only the believed H can tell apart."""
        model, middle, is_meter = self.fit.model, len(believed.matrices) // 2, self._session.is_meter
        live = (believed.calibration != 0, believed.rx_calibration != 0)
        plain, conjugate = (
            fit_factors(H, believed.matrices[middle], *live) for H in (model.H[middle], model.H[middle].conj())
        )
        is_conjugate = conjugate.are_known and conjugate.misfit < plain.misfit / 2
        flipped = [self._is_tx_reversed != is_conjugate, is_conjugate] if is_meter else [False, False]
        self.findings += [
            survey.reversed_sign(side) for side, each in zip(("transmit", "receive"), flipped, strict=True) if each
        ]
        if not is_conjugate:
            return
        tx, rx = map(survey.with_reversed_phases, (model.tx, model.rx))
        turns = [np.sum(each.conj() * new.conj(), axis=(1, 2)) for each, new in ((model.tx, tx), (model.rx, rx))]
        H = model.H.conj() * np.exp(1j * np.angle(np.outer(turns[1], turns[0])))
        self.fit.model = model._replace(H=H, tx=tx, rx=rx, strengths=model.strengths.conj())
        if not is_meter:
            self._session.is_conjugated, self._taken = True, [(probes, each.conj()) for probes, each in self._taken]
            sides = [survey.reversed_sign(side) for side in ("transmit", "receive")]
            self.findings = [
                *(each for each in self.findings if each not in sides),
                *(each for each in sides if each not in self.findings),
            ]
            self.findings.append("The receiver counts a delay as a positive phase, so its readings are conjugated.")

    def _random(self, count: int, any_gain: bool = True) -> Probes:
        model = self._guard.model
        return self._guard.powered(random_probes(self._generator, model.tx, model.rx, count, any_gain=any_gain))

    def _take(self, stage: str, probes: Probes, held_out: int) -> None:
        readings = self._session.take(both := Probes.joined(probes, self._random(held_out)), stage)
        self._taken += [(both[rows], readings[rows]) for rows in (np.s_[: len(probes)], np.s_[len(probes) :])]

    def _fitted(self) -> tuple[Probes, Complexes]:
        probes, readings = zip(*self._taken[:-1], strict=True)
        return Probes.joined(*probes), np.vstack(readings)

    def _judge(self) -> None:
        (probes, readings), fit = self._taken[-1], self.fit
        self._weights = 10 ** (-probes.p_tx_dbm / 10)
        errors = errors_of(fit.model, fit.is_meter, probes, readings)
        self.error_db = float(
            10
            * np.log10(
                np.sum(self._weights @ np.abs(errors) ** 2) / np.sum(self._weights @ np.abs(readings) ** 2) + 1e-30
            )
        )
        self._guard.learn(fit.model, fit.is_meter, probes, readings)
        assert self._session.reference is not None
        self._session.reference = self._guard.powered(self._session.reference)

    def _name_what_limits(self, target_db: float) -> None:
        receiver, readings = self._receiver, self._taken[-1][1]
        noise_db = 10 * np.log10(
            receiver.noise_mw * self._weights.sum() / (self._weights @ np.abs(readings) ** 2).mean() + 1e-30
        )
        if receiver.compression_db:
            self.findings.append(
                f"The receiver is compressed, by at least {receiver.compression_db:.1f} dB with the antennas "
                "under their limit, so "
                f"probes were held to {self._guard.ceiling_dbm:g} dBm. Pad the instrument's input, or lower p_max_dbm."
            )
        if self.error_db > target_db + 3 and noise_db > self.error_db - 5:
            self.findings.append(
                f"The receiver is too noisy for an error under {self.error_db:.0f} dB: its noise is "
                f"{10 * np.log10(receiver.noise_mw):.0f} dBm. "
                "Narrow its bandwidth, or average."
            )
        elif self.error_db > target_db + 3 and (scatter := self.fit.noise[2]) > 10 ** (self.error_db / 10) / 2:
            self.findings.append(
                f"Readings scatter by {100 * np.sqrt(scatter):.1f}% of their level, from the "
                "receiver's jitter or wander, "
                f"which holds the error at {self.error_db:.0f} dB. Average more, or lock the receiver to the source."
            )
        elif self.error_db > max(_POOR_DB, target_db):
            self.findings.append(
                f"The model predicts readings only to {self.error_db:.0f} dB. Check that the unit is steady, that the "
                "codes are set before each reading, and that their number and order are as believed."
            )


def _has_stalled(history: list[tuple[int, float]]) -> bool:
    """Judged over two rounds, since each error is itself uncertain by about 0.4 dB."""
    if len(history) < 3:
        return False
    (first_count, first_db), (count, error_db) = history[-3], history[-1]
    return bool((first_db - error_db) / np.log2(count / first_count) < _LEAST_GAIN_DB)
