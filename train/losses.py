"""What the network is trained on: the teacher's labels, and the gain and limits themselves."""

import math
from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn import functional

from fdbf.problem.alphabet import Alphabet
from fdbf.search.model import LARGEST_MARGIN
from fdbf.search.rim import ANGLE_STEP, rim_of
from fdbf.student.network import REQUEST_INPUTS, TYPICAL_MARGIN
from fdbf.support.arraytypes import Complexes
from train.data import Batch
from train.network import Proposals, modulus
from train.quantiser import quantise, snap

# Every head learns a little from every label, so that none is left untrained.
_LOSING_SHARE = 0.02
# The weights of a head's errors in log price and log margin, beside its distance from the teacher's phases.
_PRICE_WEIGHT = 0.15
_MARGIN_WEIGHT = 0.1
# In the disc, those of its errors in the waves and in log pressure.
_WAVE_WEIGHT = 0.3
_PRESSURE_WEIGHT = 0.1
# The share of the gain that a unit of overload costs.
_OVERLOAD_PRICE = 0.3
_TRIED_ROTATIONS = 6
# The weights of the smaller outputs, which must not take the hidden layers over from the heads.
_DIRECT_WEIGHT = 0.3
_CHOICE_WEIGHT = 0.03
_EXPECTATION_WEIGHT = 0.3


class Losses(nn.Module):
    """The terms of the loss for one array. Complex numbers are pairs of reals, which is faster on a CPU.

    `table` is the alphabet, unless the phases are uniform.
    """

    coupling: Tensor

    def __init__(
        self,
        coupling: Complexes,
        phase_count: int,
        straight_through: bool,
        *,
        table: Alphabet | None = None,
        candidate_prices: Sequence[float] = (_OVERLOAD_PRICE,),
    ) -> None:
        super().__init__()
        self.phase_count, self.straight_through, self.table = phase_count, straight_through, table
        self.step, self.radius = (table.step, rim_of(table).radius) if table else (2 * math.pi / phase_count, 1.0)
        self.in_disc, self.candidate_prices = bool(table and table.has_depth), candidate_prices
        blocks = np.block([[coupling.real.T, coupling.imag.T], [-coupling.imag.T, coupling.real.T]])
        self.register_buffer("coupling", torch.from_numpy(blocks.astype(np.float32)), persistent=False)

    def from_labels(self, proposals: Proposals, batch: Batch) -> tuple[Tensor, Tensor]:
        """Each head's error, (B, H), and the error in the teacher's gain.

        On the circle the error is sqrt(1 − |x̂ᴴx| / M), which ignores a common rotation. In the disc it is the RMS
        error of x and of the waves.
        """
        target = torch.stack([batch.phases.cos(), batch.phases.sin()], 1).unsqueeze(1)
        if self.in_disc:
            error = proposals.centres - target * batch.radii[:, None, None]
            waves = self._amplitudes(error, batch.row_scales.unsqueeze(1))
            errors = _rms(modulus(error)) + _WAVE_WEIGHT * _rms(waves)
            errors = errors + _PRESSURE_WEIGHT * _distance(proposals.log_pressures.unsqueeze(1), batch.log_pressures)
        else:
            errors = (1 - _inner_modulus(_unit(proposals.centres), target) / batch.phases.shape[1] + 1e-4).sqrt()
        errors = errors + _PRICE_WEIGHT * _distance(proposals.log_prices, batch.log_prices)
        errors = errors + _MARGIN_WEIGHT * _distance(proposals.log_margins, batch.log_margins)
        expectation = functional.smooth_l1_loss(proposals.loss_db, batch.loss_db, beta=0.05)
        return errors * batch.safe.unsqueeze(1), _EXPECTATION_WEIGHT * expectation

    def from_physics(self, proposals: Proposals, batch: Batch) -> tuple[Tensor, Tensor]:
        """Each head's penalised loss of gain, (B, H), and that of the network's own codes plus its bound."""
        a = batch.inputs[:, REQUEST_INPUTS:].unflatten(1, (2, -1))
        margins = (TYPICAL_MARGIN * self.step * proposals.log_margins.detach().exp()).clamp(max=LARGEST_MARGIN)
        each_a, each_scales = a.unsqueeze(1), batch.row_scales.unsqueeze(1)
        heads = self._penalised(self._reachable(proposals.centres), each_a, each_scales, 1 - margins)
        x = proposals.candidates
        prices = x.new_tensor(self.candidate_prices[: x.shape[1]])
        if self.table:
            direct = self._penalised(self._snapped(x, batch.rotations), each_a, each_scales, 1.0, prices)
        else:
            direct = self.direct_loss(torch.atan2(x[:, :, 1], x[:, :, 0]), each_a, each_scales, prices)
        return heads, _DIRECT_WEIGHT * direct.mean() + self.bound(proposals.multipliers, a, batch.row_scales).mean()

    def direct_loss(
        self, phases: Tensor, a: Tensor, row_scales: Tensor, price: Tensor | float = _OVERLOAD_PRICE
    ) -> Tensor:
        """The penalised loss of gain after rounding, at the best of several rotations, since the student tries all."""

        def loss_of(rounded: Tensor) -> Tensor:
            return self._penalised(torch.stack([rounded.cos(), rounded.sin()], -2), a, row_scales, 1.0, price)

        if not self.straight_through:
            return loss_of(phases)
        with torch.no_grad():
            shares = torch.arange(_TRIED_ROTATIONS).to(phases).view(-1, *[1] * phases.ndim) + torch.rand_like(
                phases[..., :1]
            )
            rotations = shares * (self.step / _TRIED_ROTATIONS)
            best = loss_of(quantise(phases + rotations, self.phase_count)).argmin(0)
        return loss_of(quantise(phases + rotations.gather(0, best[None, ..., None])[0], self.phase_count))

    def bound(self, multipliers: Tensor, a: Tensor, row_scales: Tensor) -> Tensor:
        """((radius·‖a − Gᴴλ‖₁ + ‖λ‖₁) / M)², which bounds the gain in the disc as a share of the conjugate beam's."""
        pulled = ((multipliers * row_scales.unsqueeze(1)).flatten(1) @ self.coupling.T).unflatten(1, (2, -1))
        return ((self.radius * modulus(a - pulled).sum(1) + modulus(multipliers).sum(1)) / a.shape[2]).square()

    def _reachable(self, x: Tensor) -> Tensor:
        return x * (self.radius / modulus(x).clamp(min=self.radius)).unsqueeze(-2) if self.in_disc else _unit(x)

    def _snapped(self, x: Tensor, rotations: Tensor) -> Tensor:
        """The states nearest to x, (B, C, 2, M), at about the rotation that the student will choose."""
        assert self.table is not None
        if not self.straight_through:
            return self._reachable(x)
        angles = (rotations + 2 * ANGLE_STEP * torch.randn_like(rotations))[:, None, None]
        real, imag = x.unbind(-2)
        turned = torch.stack([real * angles.cos() - imag * angles.sin(), real * angles.sin() + imag * angles.cos()], -2)
        # Past the table's reach the nearest state hardly changes, and the gradient must not say that it does.
        inside = self.table.reach / modulus(turned).clamp(min=self.table.reach)
        return snap(turned * inside.unsqueeze(-2) if self.in_disc else self.table.reach * _unit(turned), self.table)

    def _amplitudes(self, x: Tensor, row_scales: Tensor) -> Tensor:
        return modulus((x.flatten(-2) @ self.coupling).unflatten(-1, (2, -1))) * row_scales

    def _penalised(
        self, x: Tensor, a: Tensor, row_scales: Tensor, allowed: Tensor | float, price: Tensor | float = _OVERLOAD_PRICE
    ) -> Tensor:
        """1 − |aᴴx|² / M², plus a price on each antenna's amplitude over what is allowed."""
        overload = functional.relu(self._amplitudes(x, row_scales) - allowed**0.5).sum(-1)
        return 1 - (_inner_modulus(x, a) / x.shape[-1]).square() + price * torch.log1p(overload)


def winner_takes_all(errors: Tensor, head_costs: Tensor) -> Tensor:
    """Train the best head on each request, and teach the scores to pick it.

    The best local optimum jumps as the request moves. One output would average the two sides of a jump.
    """
    least, winners = errors.min(1)
    choice = functional.cross_entropy(-head_costs, winners)
    return (1 - _LOSING_SHARE) * least.mean() + _LOSING_SHARE * errors.mean() + _CHOICE_WEIGHT * choice


def _rms(values: Tensor) -> Tensor:
    return (values.square().mean(-1) + 1e-6).sqrt()


def _unit(paired: Tensor) -> Tensor:
    return paired / modulus(paired).unsqueeze(-2)


def _inner_modulus(left: Tensor, right: Tensor) -> Tensor:
    turned = torch.stack([right[..., 1, :], -right[..., 0, :]], -2)
    return ((left * right).sum((-2, -1)).square() + (left * turned).sum((-2, -1)).square() + 1e-10).sqrt()


def _distance(heads: Tensor, target: Tensor) -> Tensor:
    return functional.smooth_l1_loss(heads, target.unsqueeze(1).expand_as(heads), reduction="none", beta=0.2).mean(2)
