"""The straight-through phase quantiser."""

import math

import torch
from torch import Tensor


def quantise(phases: Tensor, phase_count: int) -> Tensor:
    """Round phases to multiples of 2π / K going forward, and pass gradients back as if nothing had happened."""
    step = 2 * math.pi / phase_count
    return phases + (step * torch.round(phases / step) - phases).detach()
