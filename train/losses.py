"""What the network is trained on: the teacher's labels, and the gain and limits themselves."""

import math

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn import functional

from fdbf.arraytypes import Complexes
from fdbf.student.network import REQUEST_INPUTS, TYPICAL_MARGIN
from train.data import Batch
from train.network import Proposals, modulus
from train.quantiser import quantise

# Every head learns a little from every label, so that none is left untrained.
_LOSING_SHARE = 0.02
# The weights of a head's errors in log price and log margin, beside its distance from the teacher's phases.
_PRICE_WEIGHT = 0.15
_MARGIN_WEIGHT = 0.1
# The share of the gain that a unit of overload costs.
_OVERLOAD_PRICE = 0.3
# The weights of the smaller outputs, which must not take the hidden layers over from the heads.
_DIRECT_WEIGHT = 0.3
_CHOICE_WEIGHT = 0.03
_EXPECTATION_WEIGHT = 0.3


class Losses(nn.Module):
    """The terms of the loss for one array. Complex numbers are pairs of reals, which is faster on a CPU."""

    coupling: Tensor

    def __init__(self, coupling: Complexes, phase_count: int, straight_through: bool) -> None:
        super().__init__()
        self.phase_count, self.straight_through = phase_count, straight_through
        blocks = np.block([[coupling.real.T, coupling.imag.T], [-coupling.imag.T, coupling.real.T]])
        self.register_buffer("coupling", torch.from_numpy(blocks.astype(np.float32)), persistent=False)

    def from_labels(self, proposals: Proposals, batch: Batch) -> tuple[Tensor, Tensor]:
        """Each head's error, (B, H), and the error in the teacher's gain.

        The phase error is sqrt(1 − |x̂ᴴx| / M), which ignores a common rotation.
        """
        target = torch.stack([batch.phases.cos(), batch.phases.sin()], 1).unsqueeze(1)
        likeness = _inner_modulus(_unit(proposals.centres), target) / batch.phases.shape[1]
        errors = (1 - likeness + 1e-4).sqrt()
        errors = errors + _PRICE_WEIGHT * _distance(proposals.log_prices, batch.log_prices)
        errors = errors + _MARGIN_WEIGHT * _distance(proposals.log_margins, batch.log_margins)
        expectation = functional.smooth_l1_loss(proposals.loss_db, batch.loss_db, beta=0.05)
        return errors * batch.safe.unsqueeze(1), _EXPECTATION_WEIGHT * expectation

    def from_physics(self, proposals: Proposals, batch: Batch) -> tuple[Tensor, Tensor]:
        """Each head's penalised loss of gain, (B, H), and that of the network's own codes plus its bound."""
        a = batch.inputs[:, REQUEST_INPUTS:].unflatten(1, (2, -1))
        margins = (TYPICAL_MARGIN * 2 * math.pi / self.phase_count * proposals.log_margins.detach().exp()).clamp(
            max=0.8
        )
        heads = self._penalised(_unit(proposals.centres), a.unsqueeze(1), batch.row_scales.unsqueeze(1), 1 - margins)
        direct = self.direct_loss(torch.atan2(proposals.direct[:, 1], proposals.direct[:, 0]), a, batch.row_scales)
        return heads, _DIRECT_WEIGHT * direct.mean() + self.bound(proposals.multipliers, a, batch.row_scales).mean()

    def direct_loss(self, phases: Tensor, a: Tensor, row_scales: Tensor) -> Tensor:
        """The penalised loss of gain after rounding. The rotation is random, since the student tries them all."""
        if self.straight_through:
            phases = quantise(phases + 2 * math.pi * torch.rand_like(phases[:, :1]), self.phase_count)
        return self._penalised(torch.stack([phases.cos(), phases.sin()], 1), a, row_scales, 1.0)

    def bound(self, multipliers: Tensor, a: Tensor, row_scales: Tensor) -> Tensor:
        """((‖a − Gᴴλ‖₁ + ‖λ‖₁) / M)², which bounds the gain as a share of the conjugate beam's."""
        pulled = ((multipliers * row_scales.unsqueeze(1)).flatten(1) @ self.coupling.T).unflatten(1, (2, -1))
        return ((modulus(a - pulled).sum(1) + modulus(multipliers).sum(1)) / a.shape[2]).square()

    def _penalised(self, x: Tensor, a: Tensor, row_scales: Tensor, allowed: Tensor | float) -> Tensor:
        """1 − |aᴴx|² / M², plus a price on each antenna's amplitude over what is allowed."""
        amplitudes = modulus((x.flatten(-2) @ self.coupling).unflatten(-1, (2, -1))) * row_scales
        overload = functional.relu(amplitudes - allowed**0.5).sum(-1)
        return 1 - (_inner_modulus(x, a) / x.shape[-1]).square() + _OVERLOAD_PRICE * torch.log1p(overload)


def winner_takes_all(errors: Tensor, head_costs: Tensor) -> Tensor:
    """Train the best head on each request, and teach the scores to pick it.

    The best local optimum jumps as the request moves. One output would average the two sides of a jump.
    """
    least, winners = errors.min(1)
    choice = functional.cross_entropy(-head_costs, winners)
    return (1 - _LOSING_SHARE) * least.mean() + _LOSING_SHARE * errors.mean() + _CHOICE_WEIGHT * choice


def _unit(paired: Tensor) -> Tensor:
    return paired / modulus(paired).unsqueeze(-2)


def _inner_modulus(left: Tensor, right: Tensor) -> Tensor:
    turned = torch.stack([right[..., 1, :], -right[..., 0, :]], -2)
    return ((left * right).sum((-2, -1)).square() + (left * turned).sum((-2, -1)).square() + 1e-10).sqrt()


def _distance(heads: Tensor, target: Tensor) -> Tensor:
    return functional.smooth_l1_loss(heads, target.unsqueeze(1).expand_as(heads), reduction="none", beta=0.2).mean(2)
