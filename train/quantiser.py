"""The straight-through quantisers: to uniform phases, and to the nearest state of a table."""

import math

import numpy as np
import torch
from torch import Tensor

from fdbf.problem.alphabet import Alphabet, cells_of


def quantise(phases: Tensor, phase_count: int) -> Tensor:
    """Round phases to multiples of 2π / K going forward, and pass gradients back as if nothing had happened."""
    step = 2 * math.pi / phase_count
    return phases + (step * torch.round(phases / step) - phases).detach()


def snap(x: Tensor, alphabet: Alphabet) -> Tensor:
    """Move x, (..., 2, M), to each element's nearest state going forward, and pass gradients straight back."""
    targets, tables = torch.complex(*x.detach().unbind(-2)).cpu().numpy(), np.arange(len(alphabet.points))
    listed = alphabet.nearby[(tables, *cells_of(targets, alphabet.reach, alphabet.nearby.shape[1]))]
    states = alphabet.points[tables[:, None], listed]
    nearest = np.take_along_axis(states, np.abs(states - targets[..., None]).argmin(-1)[..., None], -1)[..., 0]
    return x + (x.new_tensor(np.stack([nearest.real, nearest.imag], -2)) - x).detach()
