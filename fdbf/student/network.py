"""The student's network as kernels. `train.network` is the same network in PyTorch.

A few residual layers turn a request into *features*, and every output is computed from those. Weights are given as a
correction to the steering vector a, so a network of zeros proposes the conjugate beam.

inputs:  u, v, the limit scaled to ±1 over the envelope, Re a, Im a
summary: a correction to a for rounding directly, λ for the bound, the teacher's expected loss, a score per head
head:    a correction to a, and each row's log price and log margin, which together make a centre
direct:  further corrections for rounding directly, the boldest first, from a layer that no other output depends on

With gain control a centre lies in a disc, so the corrected a keeps its modulus, and each element has a log pressure.

a is the steering vector with its phase taken from the middle of the array and a root-mean-square entry of 1.
"""

import math
from typing import NamedTuple

import numpy as np

from fdbf.moved import moved_names
from fdbf.physics.geometry import unit_vector
from fdbf.search.dense import phases_of, power
from fdbf.search.lanes import LANES, larger, load, smaller, splat, store
from fdbf.search.model import LARGEST_MARGIN, Centre, circle_centre, least_price
from fdbf.search.packed import Packed
from fdbf.support.arraytypes import Complexes, Reals, single
from fdbf.support.compiled import helper, inlined, kernel
from fdbf.support.records import borrowed

REQUEST_INPUTS = 3
# A head's margin is this many phase steps where its output is 0.
TYPICAL_MARGIN = 0.3
# Log prices and log margins are clipped to this, so that even a ruined network proposes finite ones.
LARGEST_LOG = 16.0
_LARGEST_OUTPUT = 1e6
# A null's price, over M / ‖g‖², for each unit of its wave. It leaves a wave of about a third of the limit.
NULL_PRICE = 12.0
# The entries of `Network.frame`.
MIDDLE_X, MIDDLE_Y, MIDDLE_Z, MIDDLE_LIMIT, HALF_RANGE = range(5)


@borrowed
class Network(NamedTuple):
    """float32 weights. The last row of each matrix is its bias, and its columns are padded to whole registers.

    Attributes:
        entry: (3 + 2M + 1, width).
        hidden: (depth, width + 1, width), residual layers.
        summary: (width + 1, outputs), and heads: (heads, width + 1, outputs). `layout_of` places the outputs.
        frame: (5,), the middle of the array in wavelengths, and the middle and half-width of the envelope's limits.
        direct_hidden: (width + 1, D), and direct: (candidates, D + 1, 2M). An older model has no candidates.
        pressures: (width + 1, M), or (0, M) where centres lie on the circle.
    """

    entry: Reals
    hidden: Reals
    summary: Reals
    heads: Reals
    frame: Reals
    direct_hidden: Reals
    direct: Reals
    pressures: Reals


class Layout(NamedTuple):
    """Where each output starts, and how many there are. Complex outputs hold their real parts and then their imaginary.

    The summary and every head start with a correction to a.
    """

    multipliers: int
    expected_loss: int
    head_costs: int
    summary_size: int
    log_prices: int
    log_margins: int
    head_size: int


@inlined
def layout_of(tx_count: int, row_count: int, head_count: int) -> Layout:
    """The one definition of the outputs, for kernels, for training and for checking a file."""
    corrections = 2 * tx_count
    with_rows = corrections + 2 * row_count
    return Layout(
        multipliers=corrections,
        expected_loss=with_rows,
        head_costs=with_rows + 1,
        summary_size=with_rows + 1 + head_count,
        log_prices=corrections,
        log_margins=corrections + row_count,
        head_size=with_rows,
    )


@helper
def turn_to_middle(frame: Reals, theta_deg: float, phi_deg: float) -> complex:
    """The factor that takes a steering vector's phase from the middle of the array."""
    u, v, w = unit_vector(theta_deg, phi_deg)
    delay = 2 * math.pi * (frame[MIDDLE_X] * u + frame[MIDDLE_Y] * v + frame[MIDDLE_Z] * w)
    return complex(math.cos(delay), math.sin(delay))


@kernel
def inputs_of(frame: Reals, steering: Complexes, theta_deg: float, phi_deg: float, limit_dbm: float) -> Reals:
    """The network's inputs, followed by a 1 for the bias."""
    tx_count = steering.size
    u, v, _ = unit_vector(theta_deg, phi_deg)
    scaled_limit = (limit_dbm - frame[MIDDLE_LIMIT]) / frame[HALF_RANGE]
    inputs = np.empty(REQUEST_INPUTS + 2 * tx_count + 1, np.float32)
    inputs[0] = u
    inputs[1] = v
    inputs[2] = min(max(scaled_limit, -1.0), 1.0)
    inputs[-1] = 1
    mean_power = 1e-300
    for m in range(tx_count):
        mean_power += power(steering[m]) / tx_count
    turn = turn_to_middle(frame, theta_deg, phi_deg) * (1 / math.sqrt(mean_power))
    for m in range(tx_count):
        inputs[REQUEST_INPUTS + m] = (steering[m] * turn).real
        inputs[REQUEST_INPUTS + tx_count + m] = (steering[m] * turn).imag
    return inputs


@kernel
def summarise(network: Network, inputs: Reals) -> tuple[Reals, Reals]:
    """The last hidden layer, followed by a 1, and the summary."""
    width = network.entry.shape[1]
    features = np.zeros(width + LANES, np.float32)
    change = np.empty(width, np.float32)
    features[width] = 1
    _apply(network.entry, inputs, change)
    _add_hardswish(change, features)
    for layer in range(network.hidden.shape[0]):
        _apply(network.hidden[layer], features, change)
        _add_hardswish(change, features)
    summary = np.empty(network.summary.shape[1], np.float32)
    _apply(network.summary, features, summary)
    return features, summary


@helper
def _apply(layer: Reals, values: Reals, outputs: Reals) -> None:
    """outputs = values @ layer. The weights have often left the cache, so they are read in the order of memory."""
    count, width = layer.shape
    for j in range(0, width, LANES):
        store(outputs, j, splat(0))
    for k in range(0, count - 3, 4):
        first = splat(values[k])
        second = splat(values[k + 1])
        third = splat(values[k + 2])
        fourth = splat(values[k + 3])
        for at in range(k * width, (k + 1) * width, LANES):
            j = at - k * width
            part = load(outputs, j) + first * load(layer, at) + second * load(layer, at + width)
            store(outputs, j, part + third * load(layer, at + 2 * width) + fourth * load(layer, at + 3 * width))
    for k in range(count - count % 4, count):
        for j in range(0, width, LANES):
            store(outputs, j, load(outputs, j) + splat(values[k]) * load(layer, k * width + j))


@inlined
def _add_hardswish(values: Reals, features: Reals) -> None:
    for j in range(0, values.size, LANES):
        gate = smaller(larger(load(values, j) * splat(1 / 6) + splat(0.5), splat(0)), splat(1))
        store(features, j, load(features, j) + load(values, j) * gate)


@helper
def direct_features_of(network: Network, features: Reals) -> Reals:
    """The direct outputs' separate hidden layer, followed by a 1."""
    width = network.direct_hidden.shape[1]
    direct_features = np.zeros(width + LANES, np.float32)
    change = np.empty(width, np.float32)
    direct_features[width] = 1
    _apply(network.direct_hidden, features, change)
    _add_hardswish(change, direct_features)
    return direct_features


@helper
def direct_correction(network: Network, direct_features: Reals, summary: Reals, candidate: int) -> Reals:
    """The summary's correction to a, plus one candidate's if the network has any."""
    correction = np.zeros(network.direct.shape[2], np.float32)
    if candidate < network.direct.shape[0]:
        _apply(network.direct[candidate], direct_features, correction)
    for j in range(correction.size):
        correction[j] += summary[j]
    return correction


@helper
def corrected(inputs: Reals, correction: Reals, tx_count: int) -> Complexes:
    """a + correction, where the correction holds real and then imaginary parts. 1 where that is absurd or NaN."""
    x = np.empty(tx_count, np.complex128)
    for m in range(tx_count):
        real = inputs[REQUEST_INPUTS + m] + correction[m]
        imag = inputs[REQUEST_INPUTS + tx_count + m] + correction[tx_count + m]
        x[m] = complex(real, imag) if abs(real) + abs(imag) < _LARGEST_OUTPUT else 1 + 0j
    return x


@inlined
def _bounded_exp(log: float, least: float) -> float:
    """exp(log), with the logarithm clipped. NaN counts as `least`."""
    clipped = min(log, LARGEST_LOG) if log > least else least
    return math.exp(single(clipped))


@kernel
def propose_centre(
    network: Network, problem: Packed, inputs: Reals, features: Reals, head: int, known_count: int = -1
) -> Centre:
    """The centre that one head proposes. Any rows past `known_count` are nulls, which the network has never seen."""
    tx_count = problem.tx_count
    row_count = problem.row_count if known_count < 0 else known_count
    outputs = np.empty(network.heads.shape[2], np.float32)
    _apply(network.heads[head], features, outputs)
    layout = layout_of(tx_count, row_count, network.heads.shape[0])
    x = corrected(inputs, outputs, tx_count)
    prices = np.empty(problem.row_count)
    margins = np.empty(row_count)
    for n in range(row_count):
        prices[n] = least_price(problem) * _bounded_exp(outputs[layout.log_prices + n], 0.0)
        margin = _bounded_exp(outputs[layout.log_margins + n], -LARGEST_LOG)
        margins[n] = min(TYPICAL_MARGIN * problem.step * margin, LARGEST_MARGIN)
    for n in range(row_count, problem.row_count):
        wave = 0j
        for m in range(tx_count):
            wave += complex(problem.real[n, m], problem.imag[n, m]) * x[m]
        prices[n] = least_price(problem) + NULL_PRICE * tx_count * math.sqrt(power(wave)) / (problem.norms[n] ** 2 + 1)
    if not network.pressures.size:
        return circle_centre(phases_of(x), prices, margins)
    _apply(network.pressures, features, outputs)
    places = np.empty(tx_count, np.complex128)
    pressures = np.empty(tx_count)
    for m in range(tx_count):
        places[m] = min(math.sqrt(power(x[m])), problem.reach)
        pressures[m] = 2 * tx_count * _bounded_exp(outputs[m], -LARGEST_LOG)
    return Centre(
        phases=phases_of(x),
        prices=prices,
        margins=margins,
        places=places,
        pressures=pressures,
        shifts=np.empty(0, np.complex128),
    )


__getattr__ = moved_names(__name__)
