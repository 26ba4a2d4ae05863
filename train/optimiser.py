"""Muon, which orthogonalises each weight matrix's momentum before stepping along it."""

from collections.abc import Callable, Iterable
from typing import Any

import torch
from torch import Tensor

_MOMENTUM = 0.95
# The coefficients of Keller Jordan's quintic iteration, which takes every singular value close to 1.
_LINEAR, _CUBIC, _QUINTIC = 3.4445, -4.7750, 2.0315
_ITERATIONS = 5
# Gives a step about the size of Adam's, so that the same learning rates suit both.
_STEP_SIZE = 0.2


class Muon(torch.optim.Optimizer):
    """torch.optim.Muon works in bfloat16, which takes 100 ms a step on a CPU without it, and it refuses biases."""

    def __init__(self, parameters: Iterable[Tensor], learning_rate: float, weight_decay: float) -> None:
        super().__init__(parameters, {"lr": learning_rate, "weight_decay": weight_decay})

    def step(self, closure: Callable[[], Any] | None = None) -> Any:
        loss = closure() if closure else None
        with torch.no_grad():
            for group in self.param_groups:
                for weights in (weights for weights in group["params"] if weights.grad is not None):
                    momentum = self.state[weights].setdefault("momentum", torch.zeros_like(weights))
                    direction = weights.grad.lerp(momentum.lerp_(weights.grad, 1 - _MOMENTUM), _MOMENTUM)
                    size = group["lr"] * _STEP_SIZE * max(weights.shape) ** 0.5
                    weights.mul_(1 - group["lr"] * group["weight_decay"]).sub_(_orthogonalised(direction), alpha=size)
        return loss


def _orthogonalised(direction: Tensor) -> Tensor:
    """The nearest matrix with singular values of about 1. A bias is scaled to unit length."""
    x = direction / (direction.norm() + 1e-12)
    if x.ndim == 1:
        return x
    tall = x.shape[0] > x.shape[1]
    x = x.T if tall else x
    for _ in range(_ITERATIONS):
        gram = x @ x.T
        x = torch.addmm(x, torch.addmm(gram, gram, gram, beta=_CUBIC, alpha=_QUINTIC), x, beta=_LINEAR)
    return x.T if tall else x
