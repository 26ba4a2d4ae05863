"""The student's network in PyTorch. `fdbf.student.network` says what it takes and gives, and runs it."""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn import functional

from fdbf.search.lanes import LANES
from fdbf.student.network import REQUEST_INPUTS, Network, layout_of
from fdbf.support.arraytypes import Complexes, Reals

# Outputs start this small, so that training starts from the conjugate beam, with heads that differ a little.
_FIRST_OUTPUT_SCALE = 0.1


class Proposals(NamedTuple):
    """The outputs for B requests and H heads. Corrections are already added to a, and complex numbers are paired.

    Attributes:
        direct: (B, 2, M), which the candidates correct further.
        multipliers: (B, 2, N), λ.
        loss_db: (B,), and head_costs: (B, H).
        centres: (B, H, 2, M), with log_prices and log_margins: (B, H, N).
        candidates: (B, C, 2, M), which are rounded to give the network's own codes.
        log_pressures: (B, M), or (B, 0) where centres lie on the circle.
    """

    direct: Tensor
    multipliers: Tensor
    loss_db: Tensor
    head_costs: Tensor
    centres: Tensor
    log_prices: Tensor
    log_margins: Tensor
    candidates: Tensor
    log_pressures: Tensor


class StudentNetwork(nn.Module):
    """A residual perceptron behind a fixed linear map that is fitted to the array.

    The direct outputs read the last hidden layer but do not train it, so they take nothing from the others.
    """

    projection: Tensor
    offset: Tensor

    def __init__(
        self,
        tx_count: int,
        row_count: int,
        width: int,
        depth: int,
        heads: int,
        modes: int,
        *,
        direct_width: int = 0,
        candidates: int = 1,
        in_disc: bool = False,
        start: Network | None = None,
    ) -> None:
        super().__init__()
        self.layout, self.head_count = layout_of(tx_count, row_count, heads), heads
        self.mode_count, width = min(modes, tx_count, row_count), width + -width % LANES
        # A network to go on from keeps the directions of a that it saw, beside those of this coupling.
        self._start, self._seen = (
            start,
            np.empty((REQUEST_INPUTS + 2 * tx_count, 0)) if start is None else _seen_by(start),
        )
        feature_count = REQUEST_INPUTS + 2 * self.mode_count + self._seen.shape[1]
        self.register_buffer("projection", torch.zeros(REQUEST_INPUTS + 2 * tx_count, feature_count))
        self.register_buffer("offset", torch.zeros(feature_count))
        self.entry = nn.Linear(feature_count, width)
        self.hidden = nn.ModuleList(nn.Linear(width, width) for _ in range(depth))
        self.summary = nn.Linear(width, self.layout.summary_size - 2 * tx_count)
        self.heads = nn.Linear(width, heads * self.layout.head_size)
        self.pressures = nn.Linear(width, tx_count) if in_disc else None
        self.direct, self.candidate_count = nn.Linear(width, 2 * tx_count), candidates
        direct_width += -direct_width % LANES
        self.direct_hidden = nn.Linear(width, direct_width) if direct_width else None
        self.candidates = nn.Linear(direct_width, candidates * 2 * tx_count) if direct_width else None
        with torch.no_grad():
            for layer in filter(None, (self.summary, self.heads, self.pressures, self.direct, self.candidates)):
                for parameter in layer.parameters():
                    parameter.mul_(_FIRST_OUTPUT_SCALE)

    def fit_inputs(self, coupling: Complexes, inputs: Tensor) -> None:
        """See a along the coupling's strongest singular vectors, with every feature standardised over `inputs`."""
        modes = np.linalg.svd(coupling, full_matrices=False)[2][: self.mode_count].T
        projection = np.zeros((len(self.projection), REQUEST_INPUTS + 2 * self.mode_count))
        projection[:REQUEST_INPUTS, :REQUEST_INPUTS] = np.eye(REQUEST_INPUTS)
        projection[REQUEST_INPUTS:, REQUEST_INPUTS:] = np.block([[modes.real, modes.imag], [-modes.imag, modes.real]])
        projection = np.hstack([projection, self._seen])
        features = inputs.numpy() @ projection
        # Features that hardly vary are not blown up into noise.
        spread = np.maximum(features.std(axis=0), 0.02)
        self.projection.copy_(torch.from_numpy(projection / spread))
        self.offset.copy_(torch.from_numpy(features.mean(axis=0) / spread))
        if self._start is not None:
            entry = np.zeros((len(spread) + 1, self.entry.out_features))
            kept = np.s_[len(spread) - self._seen.shape[1] : len(spread)]
            entry[kept] = spread[kept, None] * (self._seen.T @ self._start.entry[:-1])
            entry[-1] = self._start.entry[-1] + self.offset.numpy() @ entry[:-1]
            self._take_over(self._start, entry)

    def _take_over(self, start: Network, entry: Reals) -> None:
        """The inverse of `export`. A layer that the old network lacks stays as it was made."""
        at, corrections = self.layout, self.layout.multipliers
        layers = [(self.entry, entry), *zip(self.hidden, start.hidden, strict=True)]
        layers += [
            (self.direct, start.summary[:, :corrections]),
            (self.summary, start.summary[:, corrections : at.summary_size]),
        ]
        layers.append((self.heads, np.hstack(list(start.heads[..., : at.head_size]))))
        if self.candidates and self.direct_hidden and start.direct.size:
            layers += [
                (self.direct_hidden, start.direct_hidden),
                (self.candidates, np.hstack(list(start.direct[..., :corrections]))),
            ]
        if self.pressures and start.pressures.size:
            layers.append((self.pressures, start.pressures[:, : corrections // 2]))
        for layer, weights in layers:
            layer.load_state_dict({"weight": torch.tensor(weights[:-1].T), "bias": torch.tensor(weights[-1])})

    def forward(self, inputs: Tensor) -> Proposals:
        """Propose for inputs of shape (B, 3 + 2M)."""
        state = functional.hardswish(self.entry(inputs @ self.projection - self.offset))
        for layer in self.hidden:
            state = state + functional.hardswish(layer(state))
        at, a = self.layout, inputs[:, REQUEST_INPUTS:]
        summary = torch.cat([self.direct(state.detach()), self.summary(state)], 1)
        direct, raw, loss_db, costs = summary.tensor_split([at.multipliers, at.expected_loss, at.head_costs], 1)
        candidates = (a + direct).unsqueeze(1)
        if self.candidates and self.direct_hidden:
            own = functional.hardswish(self.direct_hidden(state.detach()))
            candidates = candidates + self.candidates(own).unflatten(1, (self.candidate_count, -1))
        heads = self.heads(state).unflatten(1, (self.head_count, -1))
        corrections, log_prices, log_margins = heads.tensor_split([at.log_prices, at.log_margins], 2)
        raw = raw.unflatten(1, (2, -1))
        return Proposals(
            (a + direct).unflatten(1, (2, -1)),
            raw * modulus(raw).unsqueeze(1),
            loss_db[:, 0],
            costs,
            (a.unsqueeze(1) + corrections).unflatten(2, (2, -1)),
            log_prices,
            log_margins,
            candidates.unflatten(2, (2, -1)),
            self.pressures(state) if self.pressures else state[:, :0],
        )

    def export(self) -> dict[str, Reals]:
        """The layers of `fdbf.student.network.Network`, with the fixed map folded into the first."""
        entry, heads = _with_bias(self.entry), _with_bias(self.heads)
        projection, offset = self.projection.cpu().numpy(), self.offset.cpu().numpy()
        width = entry.shape[1]
        layers = {
            "entry": np.vstack([projection @ entry[:-1], entry[-1] - offset @ entry[:-1]]),
            "hidden": np.array([_with_bias(layer) for layer in self.hidden]).reshape(-1, width + 1, width),
            "summary": _pad(np.hstack([_with_bias(self.direct), _with_bias(self.summary)])),
            "heads": np.array([_pad(head) for head in np.split(heads, self.head_count, axis=1)]),
        }
        if self.candidates and self.direct_hidden:
            candidates = np.split(_with_bias(self.candidates), self.candidate_count, axis=1)
            layers |= {"direct_hidden": _with_bias(self.direct_hidden), "direct": np.array(list(map(_pad, candidates)))}
        return layers | ({"pressures": _pad(_with_bias(self.pressures))} if self.pressures else {})


def modulus(paired: Tensor) -> Tensor:
    """|z| for real and imaginary parts on the last axis but one, with a finite gradient at zero."""
    return (paired.square().sum(-2) + 1e-10).sqrt()


def _seen_by(network: Network) -> Reals:
    """Orthonormal columns that span the inputs to which its first layer answers."""
    directions, sizes, _ = np.linalg.svd(network.entry[:-1].astype(float), full_matrices=False)
    return np.asarray(directions[:, sizes > 1e-5 * sizes[0]])


def _with_bias(layer: nn.Module) -> Reals:
    parameters = layer.state_dict()
    return torch.vstack([parameters["weight"].T, parameters["bias"]]).cpu().double().numpy()


def _pad(matrix: Reals) -> Reals:
    return np.pad(matrix, ((0, 0), (0, -matrix.shape[1] % LANES)))
