"""How one side's tables may depart from what is believed: a part that all elements share, and a part for each.

    table[m] = believed[m]·(1 + Q·shared·Pᵀ + Q·own[m]·Pᵀ)

The columns of Q are functions of the gain code: polynomials, ever finer ripples, and the code's bits. Those of P are
functions of the phase code: harmonics and bits. Each coefficient has a Gaussian prior, whose variance is learnt from
the readings, so a smooth chip and a switched one each come to use the few shapes that suit them.
"""

from itertools import pairwise
from typing import Any

import numpy as np
from numpy.typing import NDArray

from fdbf.support.arraytypes import Complexes, Integers, Reals
from fdbf.unit.probes import strongest_gain

# The most shapes of each kind that the shared part has.
_SHARED_SHAPES = 256
# The most that an element's own part has.
_OWN_GAIN_SHAPES = 6
_OWN_HARMONICS = 41
_POLYNOMIALS = 4
# The prior's variance for the simplest shapes, before any is learnt. It falls with each shape's order.
_SHARED_PRIOR = 1e-2
_OWN_PRIOR = 5e-5
# A state that is believed to be off may still leak this much.
_WEAKEST = 0.01


class Departures:
    """The coefficients of both sides, as one vector, with their priors.

    Where both sides have the same codes they may well have the same chip. Their shared parts are then held as a sum and
    a difference, so that a difference that is learnt to be small halves the unknowns.

    Attributes:
        values, variances: the coefficients, and their priors.
    """

    def __init__(self, tx: Complexes, rx: Complexes) -> None:
        self._are_alike = tx.shape[1:] == rx.shape[1:]
        self._sides = [_Side(tx, tx), _Side(rx, tx if self._are_alike else rx)]
        first, second = self._sides
        self._groups = np.concatenate([first.groups, first.groups.max() + 1 + second.groups])
        self._priors = np.concatenate([first.priors, second.priors])
        self.variances = self._priors.copy()
        self.values = np.zeros(self._priors.size, complex)

    def tables(self, values: Complexes) -> list[Complexes]:
        """Each side's, (elements, gains, phases)."""
        return [side.tables(part) for side, part in zip(self._sides, self._apart(self._mixed(values)), strict=True)]

    def pulled(self, slopes: list[Complexes]) -> Complexes:
        """The adjoint of `tables`, from each side's slopes by state."""
        return self._mixed(np.concatenate([side.pulled(each) for side, each in zip(self._sides, slopes, strict=True)]))

    def curvatures(self, weights: list[Reals]) -> Reals:
        """For each coefficient, Σ weight·|∂table|² over all states."""
        each = [side.curvatures(part) for side, part in zip(self._sides, weights, strict=True)]
        return self._mixed(np.concatenate(each), are_squares=True)

    def element_variances(self, variances: Reals) -> list[Reals]:
        """For each side, the mean square relative error of each element's table, given that of each coefficient."""
        parts = self._apart(self._mixed(variances, are_squares=True))
        return [side.element_variances(part) for side, part in zip(self._sides, parts, strict=True)]

    def learn(self, estimates: Complexes, error_variances: Reals) -> None:
        """Refit each group's variance to estimates of its coefficients, whose errors are independent."""
        groups = self._groups
        group_sizes = np.bincount(groups)[groups]
        is_free = self._priors > 0
        beyond_errors = np.abs(estimates) ** 2 - error_variances
        for _ in range(4):
            weights = np.where(is_free, 1 / (self.variances + error_variances) ** 2, 0)
            # The last variance counts as half a sample, so that a group with no evidence keeps it.
            last_weights = 1 / (self.variances + self._priors / 10 + 1e-30) ** 2 / (2 * group_sizes)
            last_weights = np.where(is_free, last_weights, 0)
            sums = np.bincount(groups, weights * beyond_errors + last_weights * self.variances)
            learnt = sums / (np.bincount(groups, weights + last_weights) + 1e-300)
            # A variance falls by at most half in one step.
            self.variances = np.where(is_free, np.maximum(learnt[groups], self.variances / 2), 0)

    def _apart(self, values: NDArray[Any]) -> list[NDArray[Any]]:
        return np.split(values, [self._sides[0].priors.size])

    def _mixed(self, values: NDArray[Any], are_squares: bool = False) -> NDArray[Any]:
        """Between each side's shared part and their sum and difference. It is its own inverse."""
        if not self._are_alike:
            return values
        mixed = values.copy()
        one, other = (part[: self._sides[0].shared_count] for part in self._apart(mixed))
        total = one + other
        difference = one - other
        one[:] = total / 2 if are_squares else total / 2**0.5
        other[:] = total / 2 if are_squares else difference / 2**0.5
        return mixed


class _Side:
    """One side's coefficients: the shared ones, and then each element's. Those of one group share a variance."""

    def __init__(self, believed: Complexes, pattern: Complexes) -> None:
        """The shapes follow the order of gains and phases in the tables `pattern`, so that two sides can share them."""
        count = len(believed)
        self.believed = believed.astype(np.complex64)
        floor = _WEAKEST * np.abs(believed).max(axis=(1, 2), keepdims=True)
        self._carrier = (np.maximum(np.abs(believed), floor) * np.exp(1j * np.angle(believed))).astype(np.complex64)

        amplitudes = np.sqrt(np.mean(np.abs(pattern) ** 2, axis=(0, 2)))
        strongest = pattern[:, strongest_gain(pattern)]
        angles = np.angle(np.sum(strongest * strongest[:, :1].conj(), axis=0))
        gains, gain_orders = _gain_shapes(amplitudes / amplitudes.max())
        phases, phase_orders = _phase_shapes(angles)
        # An element's own part has the lowest orders. Those include the bits, whose orders are under 0.
        own_gains = gain_orders < _OWN_GAIN_SHAPES
        own_phases = 2 * phase_orders < _OWN_HARMONICS
        self._shapes = [(gains, phases), (gains[:, own_gains], phases[:, own_phases])]

        priors = 1 / (1 + np.abs(gain_orders[:, None])) ** 3 / (1 + (np.abs(phase_orders) / 2) ** 3)
        # A constant factor belongs to H.
        priors[0, 0] = 0
        own_priors = priors[np.ix_(own_gains, own_phases)]
        # The shared part has one sample of each shape, so neighbouring orders pool their evidence.
        shared_groups = 64 * _pools(gain_orders)[:, None] + _pools(phase_orders)
        own_groups = shared_groups.max() + 1 + np.arange(own_priors.size)
        self.shared_count = priors.size
        self._count = count
        self.groups = np.concatenate([shared_groups.ravel(), np.tile(own_groups, count)])
        self.priors = np.concatenate([_SHARED_PRIOR * priors.ravel(), np.tile(_OWN_PRIOR * own_priors.ravel(), count)])

    def tables(self, values: Complexes) -> Complexes:
        parts = self._parts(values.astype(np.complex64))
        shared, own = (gains @ (part @ phases.T) for part, (gains, phases) in zip(parts, self._shapes, strict=True))
        own += shared
        own *= self._carrier
        return np.asarray(own + self.believed)

    def pulled(self, slopes: Complexes) -> Complexes:
        slopes = slopes * self._carrier.conj()
        return self._gathered(slopes, [(gains.T, phases.conj()) for gains, phases in self._shapes])

    def curvatures(self, weights: Reals) -> Reals:
        squares = [(np.abs(gains.T) ** 2, np.abs(phases) ** 2) for gains, phases in self._shapes]
        return self._gathered(weights * np.abs(self._carrier) ** 2, squares).astype(float)

    def element_variances(self, variances: Reals) -> Reals:
        shared, own = self._parts(variances)
        return np.asarray(shared.sum() + own.sum(axis=(1, 2)))

    def _parts(self, values: NDArray[Any]) -> tuple[NDArray[Any], NDArray[Any]]:
        (gains, phases), (own_gains, own_phases) = self._shapes
        shared = values[: self.shared_count].reshape(gains.shape[1], phases.shape[1])
        return shared, values[self.shared_count :].reshape(self._count, own_gains.shape[1], own_phases.shape[1])

    @staticmethod
    def _gathered(by_state: Complexes | Reals, factors: list[tuple[Complexes, Complexes]]) -> Complexes:
        parts = (
            gains @ each @ phases
            for each, (gains, phases) in zip((by_state.sum(axis=0), by_state), factors, strict=True)
        )
        return np.concatenate([part.ravel() for part in parts])


def _pools(orders: Integers) -> Integers:
    """A number from 1 to 63 for each order. Higher orders share theirs with more neighbours."""
    pooled = np.ceil(1.5 * np.log2(1 + np.abs(orders)))
    return np.where(orders < 0, orders, pooled).astype(int) + 3


def _ranks(values: Reals) -> Integers:
    return np.argsort(np.argsort(values))


def _gain_shapes(amplitudes: Reals) -> tuple[Complexes, Integers]:
    """(gains, shapes) and their orders. The smooth ones are orthonormal when each gain counts by its power."""
    count = amplitudes.size
    places = (_ranks(-amplitudes) + 0.5) / count
    orders = np.arange(min(count, _SHARED_SHAPES))
    polynomials = places[:, None] ** np.minimum(orders, _POLYNOMIALS)
    ripples = np.cos(np.pi * np.outer(places, orders))
    smooth = np.where(orders < _POLYNOMIALS, polynomials, ripples)
    weights = amplitudes**2 + 1e-3
    roots = np.sqrt(weights / weights.sum())[:, None]
    orthonormal = np.linalg.qr(smooth * roots)[0] / roots
    return _with_bits(orthonormal, orders, roots)


def _phase_shapes(angles: Reals) -> tuple[Complexes, Integers]:
    """(phases, shapes) and their orders: harmonics of the phase's place round the circle."""
    count = angles.size
    places = _ranks((angles + np.pi / count) % (2 * np.pi))
    steps = np.arange(min(count, _SHARED_SHAPES))
    # 0, −1, 1, −2, 2 and so on.
    turns = (steps + 1) // 2 * (-1) ** steps
    harmonics = np.exp(2j * np.pi * np.outer(places, turns) / count)
    return _with_bits(harmonics, np.abs(turns), roots=np.full((count, 1), count**-0.5))


def _with_bits(shapes: Complexes | Reals, orders: Integers, roots: Reals) -> tuple[Complexes, Integers]:
    """With each bit of the code, of order −1, and each product of two neighbouring bits, of order −2."""
    codes = np.arange(len(shapes))
    # With few codes the smooth shapes are few enough to say everything.
    bit_count = int(codes[-1]).bit_length() if codes.size > 4 else 0
    signs = [np.where(codes >> bit & 1, -1.0, 1.0) for bit in range(bit_count)]
    products = [one * other for one, other in pairwise(signs)]
    bits = np.array(signs + products).reshape(-1, codes.size).T
    # Each gets a mean of 0 and an RMS of 1, when the codes count by `roots` squared.
    bits = bits - np.sum(bits * roots**2, axis=0)
    bits /= np.linalg.norm(bits * roots, axis=0) + 1e-9
    bit_orders = np.where(np.arange(bits.shape[1]) < len(signs), -1, -2)
    return np.hstack([shapes, bits]).astype(np.complex64), np.concatenate([orders, bit_orders])
