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

# The most shapes of each kind that the shared part has, and that an element's own has.
_SHARED_SHAPES, _OWN_GAIN_SHAPES, _OWN_HARMONICS = 256, 6, 41
_POLYNOMIALS = 4
# The prior's variance for the simplest shapes, before any is learnt. It falls with each shape's order.
_SHARED_PRIOR, _OWN_PRIOR = 1e-2, 5e-5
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
        self.variances, self.values = self._priors.copy(), np.zeros(self._priors.size, complex)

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

    def learn(self, estimates: Complexes, noises: Reals) -> None:
        """Refit each group's variance to estimates of its coefficients that have these independent errors."""
        evidence, is_free, groups = np.abs(estimates) ** 2 - noises, self._priors > 0, self._groups
        for _ in range(4):
            weights = is_free / (self.variances + noises) ** 2
            # The last variance counts as half a sample, so that a group with no evidence keeps it.
            habits = is_free / (self.variances + self._priors / 10 + 1e-30) ** 2 / (2 * np.bincount(groups)[groups])
            sums = np.bincount(groups, weights * evidence + habits * self.variances)
            learnt = sums / (np.bincount(groups, weights + habits) + 1e-300)
            self.variances = is_free * np.maximum(learnt[groups], self.variances / 2)

    def _apart(self, values: NDArray[Any]) -> list[NDArray[Any]]:
        return np.split(values, [self._sides[0].priors.size])

    def _mixed(self, values: NDArray[Any], are_squares: bool = False) -> NDArray[Any]:
        """Between each side's shared part and their sum and difference. It is its own inverse."""
        if not self._are_alike:
            return values
        mixed = values.copy()
        one, other = (part[: self._sides[0].shared_count] for part in self._apart(mixed))
        one[:], other[:] = [(one + other) / 2] * 2 if are_squares else [(one + other) / 2**0.5, (one - other) / 2**0.5]
        return mixed


class _Side:
    """One side's coefficients: the shared ones, and then each element's. Those of one group share a variance."""

    def __init__(self, believed: Complexes, pattern: Complexes) -> None:
        count = len(believed)
        self.believed = believed.astype(np.complex64)
        floor = _WEAKEST * np.abs(believed).max(axis=(1, 2), keepdims=True)
        self._carrier = (np.maximum(np.abs(believed), floor) * np.exp(1j * np.angle(believed))).astype(np.complex64)
        strengths, top = np.sqrt(np.mean(np.abs(pattern) ** 2, axis=(0, 2))), pattern[:, strongest_gain(pattern)]
        gains, gain_orders = _gain_shapes(strengths / strengths.max())
        phases, phase_orders = _phase_shapes(np.angle(np.sum(top * top[:, :1].conj(), axis=0)))
        # Bits have an order under 0 here.
        own = (gain_orders < _OWN_GAIN_SHAPES, 2 * phase_orders < _OWN_HARMONICS)
        self._shapes = [(gains, phases), (gains[:, own[0]], phases[:, own[1]])]
        orders = np.meshgrid(gain_orders, phase_orders, indexing="ij")
        priors = 1 / (1 + np.abs(orders[0])) ** 3 / (1 + (np.abs(orders[1]) / 2) ** 3)
        # A constant factor belongs to H.
        priors[0, 0] = 0
        # The shared part has one sample of each shape, so neighbouring orders pool their evidence.
        pools = [np.where(each < 0, each, np.ceil(1.5 * np.log2(1 + np.abs(each)))).astype(int) + 3 for each in orders]
        shared_groups, own_priors = 64 * pools[0] + pools[1], priors[np.ix_(*own)]
        own_groups = shared_groups.max() + 1 + np.arange(own_priors.size)
        self.shared_count, self._count = priors.size, count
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


def _gain_shapes(strengths: Reals) -> tuple[Complexes, Integers]:
    """(gains, shapes) and their orders. The smooth ones are orthonormal when each gain counts by its power."""
    count = strengths.size
    places, orders = (np.argsort(np.argsort(-strengths)) + 0.5) / count, np.arange(min(count, _SHARED_SHAPES))
    smooth = np.where(
        orders < _POLYNOMIALS,
        places[:, None] ** np.minimum(orders, _POLYNOMIALS),
        np.cos(np.pi * np.outer(places, orders)),
    )
    roots = np.sqrt((strengths**2 + 1e-3) / np.sum(strengths**2 + 1e-3))[:, None]
    return _with_bits(np.linalg.qr(smooth * roots)[0] / roots, orders, roots)


def _phase_shapes(angles: Reals) -> tuple[Complexes, Integers]:
    """(phases, shapes) and their orders: harmonics of the phase's place round the circle."""
    count = angles.size
    places, steps = (
        np.argsort(np.argsort((angles + np.pi / count) % (2 * np.pi))),
        np.arange(min(count, _SHARED_SHAPES)),
    )
    turns = (steps + 1) // 2 * (-1) ** steps
    return _with_bits(
        np.exp(2j * np.pi * np.outer(places, turns) / count), np.abs(turns), np.full((count, 1), count**-0.5)
    )


def _with_bits(shapes: Complexes | Reals, orders: Integers, roots: Reals) -> tuple[Complexes, Integers]:
    """With each bit of the code, of order −1, and each product of two neighbouring bits, of order −2."""
    codes = np.arange(len(shapes))
    # With few codes the smooth shapes are few enough to say everything.
    signs = [1.0 - 2 * (codes >> bit & 1) for bit in range(int(codes[-1]).bit_length() if codes.size > 4 else 0)]
    bits = np.array([*signs, *(one * other for one, other in pairwise(signs))]).reshape(-1, codes.size).T
    bits = bits - np.sum(bits * roots**2, axis=0)
    bits /= np.linalg.norm(bits * roots, axis=0) + 1e-9
    bit_orders = np.where(np.arange(bits.shape[1]) < len(signs), -1, -2)
    return np.hstack([shapes, bits]).astype(np.complex64), np.concatenate([orders, bit_orders])
