"""Fit H, both sides' tables, a fixed path and the receiver's compression to readings.

    minimise  Σ |reading − prediction|² / variance  +  Σ |coefficient|² / prior

A meter's readings are compared by amplitude. One pass has three steps:

1. Weigh each reading by its variance. Hold at 0 each coefficient of which the readings can say next to nothing.
2. Minimise by L-BFGS. Random probes make the normal equations nearly diagonal, so it converges fast once each unknown
   is scaled by that diagonal, its curvature.
3. The curvatures also tell how well each unknown is known. From that and the residuals, learn the priors and the
   readings' variances for the next pass.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy import optimize, sparse

from fdbf.support.arraytypes import Complexes, Flags, Reals
from fdbf.support.threads import map_on_threads, thread_count
from fdbf.unit.departures import Departures
from fdbf.unit.prediction import DISTORTIONS, Predictor
from fdbf.unit.probes import RX, TX, Probes, responses

# A coefficient whose prior is under this share of its error is left at 0, which keeps the problem small.
_LEAST_EVIDENCE = 0.03
_FIRST_ROUGHNESS = 2e-3
_COMPRESSION_PRIOR = 0.01
_MOST_LEVERAGE = 0.85
_CHUNK = 1024
_WORTH_THREADS = 10**7
# The places of the three terms in `Fit.noise`.
NOISE_FLOOR = 0
ROUGHNESS = 1
JITTER = 2


class Errors(NamedTuple):
    """What a fit leaves unknown, as variances: of an entry of H, of each element's table, and of each single state."""

    coupling: float
    tx: Reals
    rx: Reals
    roughness: float

    def scaled(self, factor: float) -> "Errors":
        """With every variance multiplied."""
        return Errors(
            coupling=factor * self.coupling,
            tx=factor * self.tx,
            rx=factor * self.rx,
            roughness=factor * self.roughness,
        )

    def variances(self, model: Predictor, probes: Probes) -> Reals:
        """(K, F), the variance of each prediction."""
        x = responses(model.tx, probes.tx_gain_codes, probes.tx_codes)
        w = responses(model.rx, probes.rx_gain_codes, probes.rx_codes)
        from_tx = np.abs(w @ model.H * x) ** 2 @ (self.tx + self.roughness)
        from_rx = np.abs(x @ model.H.swapaxes(1, 2) * w) ** 2 @ (self.rx + self.roughness)
        from_H = self.coupling * np.sum(np.abs(x) ** 2, axis=1) * np.sum(np.abs(w) ** 2, axis=1)
        variances = (from_tx + from_rx + from_H) * 10 ** (probes.p_tx_dbm / 10) / model.H[0].size
        return np.asarray(variances.T)


class Fit:
    """The estimate so far. Until it is given `departures`, the tables are held and only the rest is fitted.

    Attributes:
        noise: three terms. A reading's variance is the receiver's `NOISE_FLOOR`, plus the states' `ROUGHNESS` times its
            sensitivity to the elements' errors, plus the receiver's `JITTER` times its own power.
        full_power_variances: (M,), what is unknown of each transmit amplifier's compression.
    """

    def __init__(self, start: Predictor, is_meter: bool, noise_mw: float) -> None:
        self.model = start
        self.is_meter = is_meter
        self.departures: Departures | None = None
        # A meter gives one real number, which holds half of a complex error.
        self._share = 0.5 if is_meter else 1.0
        self.full_power_variances: Reals = np.zeros(len(start.tx))
        self.noise = np.array([noise_mw * self._share, _FIRST_ROUGHNESS, 0.0])
        self.errors = Errors(coupling=0.0, tx=np.zeros(len(start.tx)), rx=np.zeros(len(start.rx)), roughness=0.0)

    def refine(self, probes: Probes, readings: Complexes, steps: int) -> float:
        """Make one pass of at most so many steps. Returns the residual's power over the readings'."""
        share = self._share
        entry_count = self.model.H.size
        batch = _Batch(probes, readings, self.model, self.departures, self.is_meter)

        # 1. Weigh the readings, and choose the unknowns.
        sensitivity = batch.sensitivities()
        noise_factors = np.stack([np.ones_like(sensitivity), sensitivity, np.abs(readings) ** 2], axis=-1)
        variances = noise_factors @ self.noise + 1e-8 * (sensitivity + sensitivity.mean())
        batch.weights = (1 / variances).astype(np.float32)
        curvatures = share**2 * batch.curvatures()
        values, priors = self._unknowns()
        active = priors * curvatures > _LEAST_EVIDENCE
        active[:entry_count] = True
        values[~active] = 0

        # 2. Minimise.
        values[active] = self._minimised(batch, values, active, priors, curvatures, steps)
        _, slopes, residuals = batch.evaluate(values)
        self.model = batch.model_of(values)

        # 3. Learn the variances. A residual is smaller than its reading's error, by that reading's leverage.
        evidence = np.where(active, priors * curvatures, 0)
        leverages, information_share = _leverages(evidence, sensitivity / variances, share)
        squares = np.abs(residuals) ** 2 / (1 - leverages)
        informations = curvatures * information_share + 1e-30
        # The variance of each unknown from the readings alone, and then with its prior.
        estimate_variances = np.minimum(np.mean(squares / variances) / informations, 1e3)
        posteriors = priors * estimate_variances / (priors + estimate_variances)
        # With as many unknowns as readings, the residuals say nothing of the noise.
        if np.mean(leverages) < _MOST_LEVERAGE:
            self.noise[[ROUGHNESS, JITTER]] = _variance_law(
                noise_factors.reshape(-1, 3), squares.ravel(), variances.ravel(), self.noise[NOISE_FLOOR]
            )
        self.errors = self.errors._replace(coupling=float(posteriors[:entry_count].mean()))
        if self.departures:
            of_tables = np.s_[batch.bounds[1] :]
            without_priors = values - share * slopes / informations
            self.departures.values = values[of_tables]
            self.departures.learn(without_priors[of_tables], estimate_variances[of_tables])
            tx, rx = self.departures.element_variances(posteriors[of_tables])
            self.errors = self.errors._replace(tx=tx, rx=rx, roughness=float(self.noise[ROUGHNESS] / share))
        return float(np.sum(np.abs(residuals) ** 2) / np.sum(np.abs(readings) ** 2))

    def variances(self, probes: Probes) -> Reals:
        """(K, F), how far each reading may be from its prediction, as a variance: the model's and the bench's."""
        from_model = self._share * self.errors.variances(self.model, probes)
        from_jitter = self.noise[JITTER] * np.abs(self.model.readings(probes)) ** 2
        return np.asarray(from_model + self.noise[NOISE_FLOOR] + from_jitter + 1e-300)

    def _unknowns(self) -> tuple[Complexes, Reals]:
        """H, the distortions' strengths and the tables' departures as one vector, and their priors' variances."""
        model = self.model
        entry_power = np.mean(np.abs(model.H) ** 2)
        fixed_path_prior = entry_power / 10
        strength_priors = [fixed_path_prior] + [_COMPRESSION_PRIOR] * (DISTORTIONS - 1)
        values = [model.H.ravel(), model.strengths.ravel()]
        priors = [np.full(model.H.size, 100 * entry_power), np.tile(strength_priors, len(model.H))]
        if self.departures:
            values.append(self.departures.values)
            priors.append(self.departures.variances)
        return np.concatenate(values), np.concatenate(priors)

    def _minimised(
        self, batch: "_Batch", start: Complexes, active: Flags, priors: Reals, curvatures: Reals, steps: int
    ) -> Complexes:
        """The best values of the active unknowns."""
        values = start.copy()
        precisions = 1 / priors[active]
        scales = 1 / np.sqrt(curvatures[active] + precisions)

        def cost(scaled: Reals) -> tuple[float, Reals]:
            trial = scaled.view(complex) * scales
            values[active] = trial
            misfit, slopes, _ = batch.evaluate(values)
            total = self._share * misfit + float(precisions @ np.abs(trial) ** 2)
            slopes = (self._share * slopes[active] + precisions * trial) * scales
            return total, 2 * slopes.view(float)

        options = {"maxiter": steps, "maxfun": 2 * steps, "ftol": 2e-6, "gtol": 0, "maxcor": 8}
        scaled_start = (start[active] / scales).view(float)
        found = optimize.minimize(cost, scaled_start, jac=True, method="L-BFGS-B", options=options)
        return np.asarray(found.x.view(complex) * scales)


class _Batch:
    """The readings, and the misfit with its slope. Compression is a small term, so its shape is held for a pass."""

    weights: Reals

    def __init__(
        self, probes: Probes, readings: Complexes, model: Predictor, departures: Departures | None, is_meter: bool
    ) -> None:
        self._departures = departures
        self._is_meter = is_meter
        self._model = model
        self._threads = thread_count() if len(probes) * model.H.size > _WORTH_THREADS else 1
        self._readings = readings.astype(np.complex64)
        self._features = np.concatenate(
            [model.distortions(probes[start : start + _CHUNK]) for start in range(0, len(probes), _CHUNK)]
        ).astype(np.complex64)
        self._scale = np.sqrt(10 ** (probes.p_tx_dbm / 10) / model.H[0].size).astype(np.float32)[:, None]
        # Where H ends in the vector of unknowns, and where the strengths end.
        self.bounds = np.cumsum([model.H.size, model.strengths.size])
        codes = ((probes.tx_gain_codes, probes.tx_codes), (probes.rx_gain_codes, probes.rx_codes))
        # For each side, (K, elements): where each probe's states are in the flattened tables.
        self._places = [
            np.ravel_multi_index((np.arange(len(tables)), *each), tables.shape)
            for tables, each in zip((model.tx, model.rx), codes, strict=True)
        ]
        # For each side, a matrix that sums values by probe and element into the states that they belong to.
        self._adders = [
            sparse.csc_matrix(
                (np.ones(places.size, np.float32), places.ravel(), np.arange(places.size + 1)),
                (tables.size, places.size),
            )
            for tables, places in zip((model.tx, model.rx), self._places, strict=True)
        ]
        self._slopes = [np.empty(places.shape, np.complex64) for places in self._places]
        self._amplifier_gains = None
        if model.compresses:
            x = model.tx.take(self._places[TX])
            self._amplifier_gains = model.amplifier_gains(x, probes.p_tx_dbm).astype(np.complex64)

    def model_of(self, values: Complexes) -> Predictor:
        """The model with these unknowns."""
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
        distortions = np.einsum("kfd,fd->kf", self._features, model.strengths.astype(np.complex64))
        residuals = np.empty_like(distortions)
        weighted = np.empty_like(distortions)

        def chunk(start: int) -> Complexes:
            """Fill in some rows of the residuals and of the tables' slopes, and return their part of H's slopes.

            Slopes are gathered as their conjugates, which saves conjugating every large array.
            """
            rows = slice(start, start + _CHUNK)
            x = tx.take(self._places[TX][rows])
            if self._amplifier_gains is not None:
                x *= self._amplifier_gains[rows]
            w = rx.take(self._places[RX][rows])
            scale = self._scale[rows]
            H_slopes = np.empty_like(H)
            for f, matrix in enumerate(H):
                arriving = x @ matrix.T
                combined = (w[:, None] @ arriving[..., None])[:, 0, 0]
                predicted = distortions[rows, f] + scale[:, 0] * combined
                readings = self._readings[rows, f]
                if self._is_meter:
                    # An amplitude is given the predicted phase.
                    readings = readings * predicted / (np.abs(predicted) + 1e-30)
                residuals[rows, f] = predicted - readings
                weighted[rows, f] = residuals[rows, f] * self.weights[rows, f]

                combined_slopes = weighted[rows, f, None].conj() * scale
                arriving_slopes = w * combined_slopes
                H_slopes[f] = arriving_slopes.T @ x
                if not self._departures:
                    continue
                if f == 0:
                    np.matmul(arriving_slopes, matrix, out=self._slopes[TX][rows])
                    np.multiply(arriving, combined_slopes, out=self._slopes[RX][rows])
                else:
                    self._slopes[TX][rows] += arriving_slopes @ matrix
                    self._slopes[RX][rows] += arriving * combined_slopes
            if self._departures and self._amplifier_gains is not None:
                self._slopes[TX][rows] *= self._amplifier_gains[rows]
            return H_slopes

        by_chunk = list(map_on_threads(chunk, range(0, len(residuals), _CHUNK), self._threads))
        H_slopes = np.sum(by_chunk, axis=0, dtype=complex).conj()
        strength_slopes = np.einsum("kfd,kf->fd", self._features.conj(), weighted)
        parts = [H_slopes.ravel(), strength_slopes.ravel()]
        if self._departures:
            sums = self._by_state([slopes.view(np.float32).reshape(-1, 2) for slopes in self._slopes])
            table_slopes = [each.view(np.complex64)[..., 0].conj() for each in sums]
            parts.append(self._departures.pulled(table_slopes))
        misfit = float(np.sum((weighted * residuals.conj()).real, dtype=float))
        return misfit, np.concatenate(parts), residuals

    def sensitivities(self) -> Reals:
        """(K, F), the variance that relative errors of 1 in every element would give each reading."""
        x, w = (np.abs(each) ** 2 for each in self._excitations())
        return np.array(
            [np.sum(x * to_tx, axis=1) + np.sum(w * to_rx, axis=1) for to_tx, to_rx in self._gains()], float
        ).T

    def curvatures(self) -> Reals:
        """The diagonal of the weighted normal equations."""
        x, w = (np.abs(each) ** 2 for each in self._excitations())
        of_H = np.array([(w * weights[:, None] * self._scale**2).T @ x for weights in self.weights.T], float)
        of_strengths = np.einsum("kfd,kf->fd", np.abs(self._features) ** 2, self.weights, dtype=float)
        parts = [of_H.ravel(), of_strengths.ravel()]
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

        def summed(side: int) -> Reals:
            return np.asarray(self._adders[side] @ columns[side]).reshape(*shapes[side], -1)

        return list(map_on_threads(summed, (TX, RX), self._threads))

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
        leverages, information_share = at(log_error)
        freedom_by_readings = share * leverages.sum()
        freedom_by_unknowns = np.sum(1 - 1 / (1 + evidence * information_share))
        return float(freedom_by_readings - freedom_by_unknowns)

    lowest = -20
    highest = 4
    if excess(highest) <= 0:
        return at(highest)
    if excess(lowest) < 0:
        return at(optimize.brentq(excess, lowest, highest, xtol=0.01))
    return at(lowest)


def _variance_law(noise_factors: Reals, squares: Reals, variances: Reals, noise_floor: float) -> Reals:
    """The roughness and the jitter that best explain what the noise floor leaves of the squared residuals.

    Each square counts by its own variance, which depends on the answer, so the least squares are repeated.
    """
    factors = noise_factors[:, ROUGHNESS:]
    norms = factors.mean(axis=0) + 1e-300
    for _ in range(4):
        scaled_law, _ = optimize.nnls(factors / norms / variances[:, None], (squares - noise_floor) / variances)
        law = scaled_law / norms
        # Some of the last variance is kept, so that no reading gets all the weight.
        kept = 0.05 * variances * np.mean(squares / variances)
        variances = noise_floor + factors @ law + kept + 1e-300
    return np.asarray(law)
