"""What to label: an array, an envelope, a teacher and a seed. A job is all that a worker needs."""

import hashlib
import json
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

import fdbf
from fdbf.array import EXAMPLE_ARRAY_FILE
from fdbf.baselines.polygon import check_array
from fdbf.problem.alphabet import Alphabet, alphabet_of
from fdbf.readers.options import with_bits
from fdbf.remeasured import load_measurement
from fdbf.request import states_of
from fdbf.solver.solve import check_size, checked_settings
from fdbf.student.model_file import Envelope, Student
from fdbf.support.arraytypes import Reals
from fdbf.support.checks import checked_integer

_USUAL_COUNT = 8000
_TEACHERS = ("solver", "proof", "paper")


@dataclass(frozen=True, eq=False)
class Job:
    """Shard k holds requests k·shard_size onwards. They depend on neither `count` nor the other shards."""

    array: fdbf.PhasedArray
    envelope: Envelope
    teacher: dict[str, Any]
    seed: int
    shard_size: int
    count: int

    @staticmethod
    def from_config(config: Mapping[str, Any], old: Student | None = None) -> "Job":
        """The job that the `array`, `teacher` and `data` groups describe, as plain values.

        With an `old` model, the array is a new measurement of that model's, and the envelope is the model's.
        """
        options, data, teacher = dict(config["array"]), config["data"], dict(config["teacher"])
        path = options.pop("file")
        if old is None:
            array = fdbf.PhasedArray.load(path := path or EXAMPLE_ARRAY_FILE, **with_bits(path, options, data["bits"]))
        elif path is None:
            raise fdbf.InputError("init adapts a model to a new measurement. Give that as array.file.")
        else:
            array = fdbf.Beamformer(old).with_coupling(load_measurement(old.array, path, **options)).array
            data = data | old.envelope.to_dict() | {"p_max_dbm": data["p_max_dbm"] or old.envelope.p_max_dbm}
        data = data | {"count": _USUAL_COUNT if data["count"] is None else data["count"]}
        if teacher["name"] == "paper":
            check_array(array)
        check_size(array)
        if teacher["name"] not in _TEACHERS:
            raise fdbf.InputError(f"teacher must be one of {', '.join(_TEACHERS)}, not '{teacher['name']}'.")
        checked_settings(teacher.get("effort", 1.0), 0, time_limit_s=teacher.get("time_limit_s"))
        counts = [checked_integer(f"data.{name}", data[name], 1, 10**8) for name in ("shard_size", "count")]
        seed, setting = (
            checked_integer("data.seed", data["seed"], 0),
            (data["bits"], data["p_tx_dbm"], data["theta_max_deg"]),
        )
        limits = data["p_max_dbm"]
        if limits is None:
            Envelope.checked(array, *setting, (0, 0))
            limits = fdbf.useful_limits(array, *setting)
        return Job(array, Envelope.checked(array, *setting, limits, data["limit_offsets_db"]), teacher, seed, *counts)

    @property
    def settings(self) -> dict[str, Any]:
        """Everything that decides what a shard holds, as plain values."""
        sampling = {"seed": self.seed, "shard_size": self.shard_size}
        return {"fingerprint": self.array.fingerprint, **self.envelope.to_dict(), "teacher": self.teacher, **sampling}

    @property
    def alphabet(self) -> Alphabet:
        """The states that each element chooses from, as the searches see them."""
        return alphabet_of(states_of(self.array, self.envelope.bits))

    @property
    def shard_count(self) -> int:
        """How many shards hold `count` requests."""
        return -(-self.count // self.shard_size)

    def size_of(self, shard: int) -> int:
        """How many of a shard's requests are wanted. Only the last may be short."""
        return min(self.shard_size, self.count - shard * self.shard_size)

    def sample(self, shard: int) -> list[Reals]:
        """θ, φ and the limit of a shard's requests."""
        generator = np.random.default_rng([self.seed, shard])
        return [values[: self.size_of(shard)] for values in self.envelope.sample(generator, self.shard_size)]


def digest(settings: Mapping[str, Any]) -> str:
    """A short name for a set of plain settings."""
    return hashlib.sha256(json.dumps(settings, sort_keys=True).encode()).hexdigest()[:10]
