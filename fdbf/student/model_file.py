"""A trained student with all that it needs, and its file."""

from __future__ import annotations

from dataclasses import dataclass
from os import PathLike
from typing import Any

import numpy as np

from fdbf.array import PhasedArray
from fdbf.errors import InputError
from fdbf.physics.geometry import sample_cone
from fdbf.request import MAX_POWER_DBM, MAX_THETA_DEG, checked_bits
from fdbf.search.lanes import padded
from fdbf.student.network import REQUEST_INPUTS, Network, layout_of
from fdbf.support.arraytypes import Reals
from fdbf.support.checks import checked_array, checked_number, checked_per_antenna, frozen
from fdbf.support.storage import read_archive, write_archive

FORMAT_VERSION = 3
_LAYERS = ("entry", "hidden", "summary", "heads")
_OPTIONAL_LAYERS = ("direct_hidden", "direct", "pressures")


def format_version(array: PhasedArray) -> int:
    """The version of a model's or a label's file: the lowest that can hold the array."""
    if any(states and states.is_partial for states in (array.states, array.rx_states)):
        return FORMAT_VERSION
    has_receive_side = array.rx_states or np.any(array.rx_calibration != 1)
    return 2 if array.states or array.has_random_errors or has_receive_side else 1


@dataclass(frozen=True, eq=False)
class Envelope:
    """The requests that a student is trained for.

    Attributes:
        p_max_dbm: the lowest and the highest limit.
        limit_offsets_db: (N,), added to the limit at each receive antenna.
    """

    bits: int
    p_tx_dbm: float
    theta_max_deg: float
    p_max_dbm: tuple[float, float]
    limit_offsets_db: Reals

    @staticmethod
    def checked(
        array: PhasedArray, bits: Any, p_tx_dbm: Any, theta_max_deg: Any, p_max_dbm: Any, limit_offsets_db: Any = 0.0
    ) -> Envelope:
        """An envelope from a user's or a file's values."""
        limits = checked_array("p_max_dbm", p_max_dbm)
        if limits.shape != (2,) or limits[0] > limits[1] or np.abs(limits).max() > MAX_POWER_DBM:
            raise InputError("p_max_dbm must be the lowest and then the highest limit, such as [-16,-4].")
        return Envelope(
            bits=checked_bits(array, bits),
            p_tx_dbm=checked_number("p_tx_dbm", p_tx_dbm, -MAX_POWER_DBM, MAX_POWER_DBM),
            theta_max_deg=checked_number("theta_max_deg", theta_max_deg, 0, MAX_THETA_DEG),
            p_max_dbm=(float(limits[0]), float(limits[1])),
            limit_offsets_db=checked_per_antenna("limit_offsets_db", limit_offsets_db, array.rx_count, "receive"),
        )

    def sample(self, generator: np.random.Generator, count: int) -> tuple[Reals, Reals, Reals]:
        """θ, φ and the limit before its offsets, uniform over the cone and over the range of limits."""
        theta_deg, phi_deg = sample_cone(generator, count, self.theta_max_deg)
        return theta_deg, phi_deg, generator.uniform(*self.p_max_dbm, count)

    def frame(self, array: PhasedArray) -> Reals:
        """`Network.frame` for this envelope on an array."""
        low, high = self.p_max_dbm
        middle_limit_dbm = (low + high) / 2
        half_range_db = max((high - low) / 2, 0.5)
        return frozen(np.array([*array.tx_positions.mean(axis=0), middle_limit_dbm, half_range_db]))

    def to_dict(self) -> dict[str, Any]:
        """Plain values that `checked` takes back."""
        return vars(self) | {"p_max_dbm": list(self.p_max_dbm), "limit_offsets_db": self.limit_offsets_db.tolist()}


@dataclass(frozen=True, eq=False)
class Student:
    """A network, the array and envelope that it was trained on, and plain notes on its training."""

    network: Network
    array: PhasedArray
    envelope: Envelope
    training: dict[str, Any]

    @staticmethod
    def checked(layers: dict[str, Any], array: PhasedArray, envelope: Envelope, training: dict[str, Any]) -> Student:
        """Kernels do not check bounds, so every layer's shape is checked here."""
        weights = {name: checked_array(name, layers[name], np.float32) for name in _LAYERS}
        width = weights["entry"].shape[-1]
        # What a model has in place of a layer that it lacks.
        absent = {
            "direct_hidden": np.empty((width + 1, 0)),
            "direct": np.empty((0, 1, padded(2 * array.tx_count))),
            "pressures": np.empty((0, padded(array.tx_count))),
        }
        for name in _OPTIONAL_LAYERS:
            weights[name] = checked_array(name, layers.get(name, absent[name]), np.float32)
        network = Network(frame=envelope.frame(array), **weights)
        shapes = {name: values.shape for name, values in weights.items()}
        if shapes != _fitting_shapes(network, array):
            raise InputError("The network's layers do not fit its array.")
        return Student(network=network, array=array, envelope=envelope, training=training)

    def save(self, path: str | PathLike[str]) -> None:
        """Write one self-contained file, in the lowest version that can hold its array."""
        header = {"fingerprint": self.array.fingerprint, "envelope": self.envelope.to_dict(), "training": self.training}
        arrays = {f"array.{name}": values for name, values in self.array.to_arrays().items()}
        arrays |= {name: getattr(self.network, name) for name in (*_LAYERS, *_OPTIONAL_LAYERS)}
        write_archive(path, "model", format_version(self.array), header, arrays)

    @staticmethod
    def load(path: str | PathLike[str]) -> Student:
        """Read a file from `save`."""
        header, arrays = read_archive(path, "model", FORMAT_VERSION)
        try:
            parts = {
                name.removeprefix("array."): values for name, values in arrays.items() if name.startswith("array.")
            }
            array = PhasedArray.from_arrays(parts)
            if array.fingerprint != header["fingerprint"]:
                raise InputError("Its array does not match its fingerprint.")
            envelope = Envelope.checked(array, **header["envelope"])
            return Student.checked(arrays, array, envelope, dict(header["training"]))
        except (ValueError, LookupError, TypeError) as error:
            raise InputError(f"{path} is a damaged model file. {error} Copy or train it again.") from error


def _fitting_shapes(network: Network, array: PhasedArray) -> dict[str, tuple[int, ...]]:
    """The shape that each layer must have on this array, given the network's widths and its counts of layers."""
    row_count = len(array.matrices) * array.rx_count
    layout = layout_of(array.tx_count, row_count, len(network.heads))
    width = network.entry.shape[-1]
    direct_width = network.direct_hidden.shape[-1]
    pressure_rows = width + 1 if len(network.pressures) else 0
    return {
        "entry": (REQUEST_INPUTS + 2 * array.tx_count + 1, padded(width)),
        "hidden": (len(network.hidden), width + 1, width),
        "summary": (width + 1, padded(layout.summary_size)),
        "heads": (max(len(network.heads), 1), width + 1, padded(layout.head_size)),
        "direct_hidden": (width + 1, padded(direct_width)),
        "direct": (len(network.direct), direct_width + 1, padded(2 * array.tx_count)),
        "pressures": (pressure_rows, padded(array.tx_count)),
    }
