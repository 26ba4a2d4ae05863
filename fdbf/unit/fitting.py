"""Fit H, both sides' tables, a fixed path and the receiver's compression to readings.

    minimise  Σ |reading − prediction|² / variance  +  Σ |coefficient|² / prior

A meter's readings are compared by amplitude. Random probes make the normal equations nearly diagonal, so L-BFGS on
scaled variables converges fast, and the same diagonal tells how well each coefficient is known. From that, the priors
and the readings' variances are learnt between passes.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy import optimize, sparse

from fdbf.support.arraytypes import Complexes, Reals
from fdbf.support.threads import map_on_threads, thread_count
from fdbf.unit.departures import Departures
from fdbf.unit.prediction import DISTORTIONS, Predictor
from fdbf.unit.probes import Probes, responses

# A coefficient whose prior is under this share of its error is left at 0, which keeps the problem small.
_LEAST_EVIDENCE = 0.03
_FIRST_MISFIT, _COMPRESSION_PRIOR = 2e-3, 0.01
_MOST_LEVERAGE = 0.85
_CHUNK, _WORTH_THREADS = 1024, 10**7


class Errors(NamedTuple):
    """What a fit leaves unknown, as variances: of an entry of H, of each element's table, and of each single state."""

    coupling: float
    tx: Reals
    rx: Reals
    roughness: float

    def scaled(self, factor: float) -> "Errors":
        """With every variance multiplied."""
        return Errors(factor * self.coupling, factor * self.tx, factor * self.rx, factor * self.roughness)

    def variances(self, model: Predictor, probes: Probes) -> Reals:
        """(K, F), the variance of each prediction."""
        x, w = (
            responses(model.tx, probes.tx_gain_codes, probes.tx_codes),
            responses(model.rx, probes.rx_gain_codes, probes.rx_codes),
        )
        sent = np.abs(w @ model.H * x) ** 2 @ (self.tx + self.roughness)
        heard = np.abs(x @ model.H.swapaxes(1, 2) * w) ** 2 @ (self.rx + self.roughness)
        through_H = self.coupling * np.sum(np.abs(x) ** 2, axis=1) * np.sum(np.abs(w) ** 2, axis=1)
        return np.asarray(((sent + heard + through_H) * 10 ** (probes.p_tx_dbm / 10) / model.H[0].size).T)


class Fit:
    """The estimate so far. Until it is given `departures`, the tables are held and only the rest is fitted.

    Attributes:
        noise: a reading's variance is the first, plus the second times its sensitivity to the elements' errors, plus
            the third times its own power.
    """

    def __init__(self, start: Predictor, is_meter: bool, noise_mw: float) -> None:
        self.model, self.is_meter = start, is_meter
        self.departures: Departures | None = None
        # A meter gives one real number, which holds half of a complex error.
        self._share = 0.5 if is_meter else 1.0
        self.noise = np.array([noise_mw * self._share, _FIRST_MISFIT, 0.0])
        self.errors = Errors(0.0, np.zeros(len(start.tx)), np.zeros(len(start.rx)), 0.0)

    def refine(self, probes: Probes, readings: Complexes, steps: int) -> float:
        """Make one pass of at most so many steps. Returns the residual's power over the readings'."""
        model, departures, share = self.model, self.departures, self._share
        batch = _Batch(probes, readings, model, departures, self.is_meter)
        sensitivity = batch.sensitivities()
        scales = np.stack([np.ones_like(sensitivity), sensitivity, np.abs(readings) ** 2], axis=-1)
        variances = scales @ self.noise + 1e-8 * (sensitivity + sensitivity.mean())
        batch.weights = (1 / variances).astype(np.float32)
        curvatures, size = share**2 * batch.curvatures(), np.mean(np.abs(model.H) ** 2)
        strengths = np.tile([size / 10, *[_COMPRESSION_PRIOR] * (DISTORTIONS - 1)], len(model.H))
        priors = np.concatenate(
            [np.full(model.H.size, 100 * size), strengths, departures.variances if departures else []]
        )
        values = np.concatenate([model.H.ravel(), model.strengths.ravel(), departures.values if departures else []])
        active = (priors * curvatures > _LEAST_EVIDENCE) | (np.arange(priors.size) < model.H.size)
        values[~active] = 0
        stiffness = 1 / priors[active]
        units = 1 / np.sqrt(curvatures[active] + stiffness)

        def cost(scaled: Reals) -> tuple[float, Reals]:
            values[active] = chosen = scaled.view(complex) * units
            misfit, slopes, _ = batch.evaluate(values)
            slopes = (share * slopes[active] + stiffness * chosen) * units
            return share * misfit + float(stiffness @ np.abs(chosen) ** 2), 2 * slopes.view(float)

        options = {"maxiter": steps, "maxfun": 2 * steps, "ftol": 2e-6, "gtol": 0, "maxcor": 8}
        found = optimize.minimize(
            cost, (values[active] / units).view(float), jac=True, method="L-BFGS-B", options=options
        )
        values[active] = found.x.view(complex) * units
        _, slopes, residuals = batch.evaluate(values)
        self.model = batch.model_of(values)

        leverages, spared = _leverages(priors * curvatures * active, sensitivity / variances, share)
        squares, informations = np.abs(residuals) ** 2 / (1 - leverages), curvatures * spared + 1e-30
        noises = np.minimum(np.mean(squares / variances) / informations, 1e3)
        # With as many unknowns as readings, the residuals say nothing of the noise.
        if np.mean(leverages) < _MOST_LEVERAGE:
            self.noise[1:] = _variance_law(scales.reshape(-1, 3), squares.ravel(), variances.ravel(), self.noise[0])
        left, own = priors * noises / (priors + noises), np.s_[batch.bounds[1] :]
        self.errors = self.errors._replace(coupling=float(left[: model.H.size].mean()))
        if departures:
            departures.values = values[own]
            departures.learn((values - share * slopes / informations)[own], noises[own])
            tx, rx = departures.element_variances(left[own])
            self.errors = Errors(self.errors.coupling, tx, rx, float(self.noise[1] / share))
        return float(np.sum(np.abs(residuals) ** 2) / np.sum(np.abs(readings) ** 2))


class _Batch:
    """The readings, and the misfit with its slope. Compression is a small term, so its shape is held for a pass."""

    weights: Reals

    def __init__(
        self, probes: Probes, readings: Complexes, model: Predictor, departures: Departures | None, is_meter: bool
    ) -> None:
        self._departures, self._is_meter, self._model = departures, is_meter, model
        self._threads = thread_count() if len(probes) * model.H.size > _WORTH_THREADS else 1
        self._readings = readings.astype(np.complex64)
        self._features = np.concatenate(
            [model.distortions(probes[start : start + _CHUNK]) for start in range(0, len(probes), _CHUNK)]
        ).astype(np.complex64)
        self._scale = np.sqrt(10 ** (probes.p_tx_dbm / 10) / model.H[0].size).astype(np.float32)[:, None]
        self.bounds = np.cumsum([model.H.size, model.strengths.size])
        codes = ((probes.tx_gain_codes, probes.tx_codes), (probes.rx_gain_codes, probes.rx_codes))
        self._places = [
            np.ravel_multi_index((np.arange(len(tables)), *each), tables.shape)
            for tables, each in zip((model.tx, model.rx), codes, strict=True)
        ]
        self._adders = [
            sparse.csc_matrix(
                (np.ones(places.size, np.float32), places.ravel(), np.arange(places.size + 1)),
                (tables.size, places.size),
            )
            for tables, places in zip((model.tx, model.rx), self._places, strict=True)
        ]
        self._slopes = [np.empty(places.shape, np.complex64) for places in self._places]

    def model_of(self, values: Complexes) -> Predictor:
        """The predictor with these unknowns."""
        H, strengths, rest = np.split(values, self.bounds)
        model = self._model
        tx, rx = self._departures.tables(rest) if self._departures else (model.tx, model.rx)
        return model._replace(
            H=H.reshape(model.H.shape).copy(), strengths=strengths.reshape(len(model.H), -1).copy(), tx=tx, rx=rx
        )

    def evaluate(self, values: Complexes) -> tuple[float, Complexes, Complexes]:
        """The weighted misfit, its slope in the conjugate of each unknown, and the residuals."""
        model = self.model_of(values)
        H, tx, rx = (each.astype(np.complex64, copy=False) for each in (model.H, model.tx, model.rx))
        residuals = np.einsum("kfd,fd->kf", self._features, model.strengths.astype(np.complex64))
        pulls = np.empty_like(residuals)

        def chunk(start: int) -> Complexes:
            """Slopes are gathered as their conjugates, which saves conjugating every large array."""
            rows, H_slopes = slice(start, start + _CHUNK), np.empty_like(H)
            x, w, scale = tx.take(self._places[0][rows]), rx.take(self._places[1][rows]), self._scale[rows]
            for f, matrix in enumerate(H):
                arriving, read = x @ matrix.T, self._readings[rows, f]
                predicted = residuals[rows, f] + scale[:, 0] * (w[:, None] @ arriving[..., None])[:, 0, 0]
                residuals[rows, f] = predicted - (
                    read * predicted / (np.abs(predicted) + 1e-30) if self._is_meter else read
                )
                pulls[rows, f] = residuals[rows, f] * self.weights[rows, f]
                heard = w * (pull := pulls[rows, f, None].conj() * scale)
                H_slopes[f] = heard.T @ x
                if self._departures and f:
                    self._slopes[0][rows] += heard @ matrix
                    self._slopes[1][rows] += arriving * pull
                elif self._departures:
                    np.matmul(heard, matrix, out=self._slopes[0][rows])
                    np.multiply(arriving, pull, out=self._slopes[1][rows])
            return H_slopes

        H_slopes = np.sum(
            list(map_on_threads(chunk, range(0, len(residuals), _CHUNK), self._threads)), axis=0, dtype=complex
        )
        parts = [H_slopes.conj().ravel(), np.einsum("kfd,kf->fd", self._features.conj(), pulls).ravel()]
        if self._departures:
            sums = self._by_state([slopes.view(np.float32).reshape(-1, 2) for slopes in self._slopes])
            parts.append(self._departures.pulled([each.view(np.complex64)[..., 0].conj() for each in sums]))
        return float(np.sum((pulls * residuals.conj()).real, dtype=float)), np.concatenate(parts), residuals

    def sensitivities(self) -> Reals:
        """(K, F), the variance that relative errors of 1 in every element would give each reading."""
        x, w = (np.abs(each) ** 2 for each in self._excitations())
        return np.array(
            [np.sum(x * to_tx, axis=1) + np.sum(w * to_rx, axis=1) for to_tx, to_rx in self._gains()], float
        ).T

    def curvatures(self) -> Reals:
        """The diagonal of the weighted normal equations."""
        x, w = (np.abs(each) ** 2 for each in self._excitations())
        parts = [np.array([(w * weights[:, None] * self._scale**2).T @ x for weights in self.weights.T], float).ravel()]
        parts.append(np.einsum("kfd,kf->fd", np.abs(self._features) ** 2, self.weights, dtype=float).ravel())
        if self._departures:
            totals = [np.zeros(places.shape, np.float32) for places in self._places]
            for weights, gains in zip(self.weights.T, self._gains(), strict=True):
                totals = [total + weights[:, None] * gain for total, gain in zip(totals, gains, strict=True)]
            sums = self._by_state([total.reshape(-1, 1) for total in totals])
            parts.append(self._departures.curvatures([each[..., 0] for each in sums]))
        return np.concatenate(parts)

    def _by_state(self, columns: list[Reals]) -> list[Reals]:
        """For each side, (elements, gains, phases, columns): the sums of the rows that are for each state."""
        shapes = (self._model.tx.shape, self._model.rx.shape)
        return list(
            map_on_threads(
                lambda side: (self._adders[side] @ columns[side]).reshape(*shapes[side], -1), (0, 1), self._threads
            )
        )

    def _excitations(self) -> list[Complexes]:
        sides = zip((self._model.tx, self._model.rx), self._places, strict=True)
        return [tables.astype(np.complex64).take(places) for tables, places in sides]

    def _gains(self) -> Iterator[tuple[Reals, Reals]]:
        """At each frequency, the power that a unit change in each element of each side adds to each reading."""
        x, w = self._excitations()
        for matrix in self._model.H.astype(np.complex64):
            yield np.abs(w @ matrix * self._scale) ** 2, np.abs(x @ matrix.T * self._scale) ** 2


def _leverages(evidence: Reals, signals: Reals, share: float) -> tuple[Reals, float]:
    """How far each reading pulls its own prediction, and the share of the information that other unknowns leave.

    Each unknown is as if read alone, in noise that includes the errors of all the others. Both counts of the degrees of
    freedom, by readings and by unknowns, must then agree.
    """
    signals = signals / signals.mean()

    def at(log_error: float) -> tuple[Reals, float]:
        leverages = 1 - 1 / (1 + np.exp(log_error) * signals)
        return leverages, float(np.mean(signals * (1 - leverages)))

    def excess(log_error: float) -> float:
        leverages, spared = at(log_error)
        return float(share * leverages.sum() - np.sum(1 - 1 / (1 + evidence * spared)))

    return at(
        optimize.brentq(excess, -20, 4, xtol=0.01) if excess(-20) < 0 < excess(4) else 4 if excess(4) <= 0 else -20
    )


def _variance_law(scales: Reals, squares: Reals, variances: Reals, noise: float) -> Reals:
    """The weights of the second and third scales that best explain what the noise leaves of the squared residuals."""
    norms = scales[:, 1:].mean(axis=0) + 1e-300
    for _ in range(4):
        law = optimize.nnls(scales[:, 1:] / norms / variances[:, None], (squares - noise) / variances)[0] / norms
        variances = noise + scales[:, 1:] @ law + 0.05 * variances * np.mean(squares / variances) + 1e-300
    return np.asarray(law)
