"""A folder of labels: one file that says how they were made, and shards that are each written atomically."""

from pathlib import Path
from typing import Any

import numpy as np

from fdbf import InputError
from fdbf.student.model_file import FORMAT_VERSION, format_version
from fdbf.support.storage import read_archive, write_archive
from teacher.job import Job
from teacher.labelling import Labels

_SETTINGS_FILE = "settings.npz"


class LabelStore:
    """The shards of one job in one folder. A folder made with another array or setting is refused."""

    def __init__(self, folder: Path, job: Job) -> None:
        self.folder, self._job = folder, job
        settings_file = folder / _SETTINGS_FILE
        if settings_file.exists():
            self._check(read_archive(settings_file, "label settings", FORMAT_VERSION)[0])
        self.missing = [shard for shard in range(job.shard_count) if not self._is_complete(shard)]
        if not settings_file.exists():
            header = {"settings": job.settings}
            write_archive(settings_file, "label settings", format_version(job.array), header, job.array.to_arrays())

    def write(self, shard: int, labels: Labels) -> None:
        """Store one shard."""
        header = {"settings": self._job.settings, "shard": shard}
        write_archive(self._path(shard), "label", format_version(self._job.array), header, labels)

    def read_all(self) -> Labels:
        """The job's labels, in order."""
        shards = [self._read(shard) for shard in range(self._job.shard_count)]
        return {name: np.concatenate([labels[name] for labels in shards])[: self._job.count] for name in shards[0]}

    def _path(self, shard: int) -> Path:
        return self.folder / f"shard-{shard:06d}.npz"

    def _read(self, shard: int) -> Labels:
        header, labels = read_archive(self._path(shard), "label", FORMAT_VERSION)
        self._check(header)
        if header["shard"] != shard:
            raise InputError(f"{self._path(shard)} is really shard {header['shard']}. Delete it and label again.")
        return labels

    def _is_complete(self, shard: int) -> bool:
        return self._path(shard).exists() and len(self._read(shard)["safe"]) >= self._job.size_of(shard)

    def _check(self, header: dict[str, Any]) -> None:
        stored, wanted = header["settings"], self._job.settings
        differences = [
            "another array" if name == "fingerprint" else f"{name} = {stored.get(name)}, not {value}"
            for name, value in wanted.items()
            if stored.get(name) != value
        ]
        if differences:
            raise InputError(
                f"The labels in {self.folder} were made with {'; '.join(differences)}. "
                "They are left as they are: choose another folder with labels=FOLDER."
            )
