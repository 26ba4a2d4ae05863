"""`fdbf-label`: fill a folder with labels, going on from whatever it already holds."""

import sys
from collections.abc import Iterator, Mapping
from contextlib import closing, contextmanager
from pathlib import Path
from typing import Any, cast

import hydra
from omegaconf import DictConfig, OmegaConf

from fdbf.cli.console import EXIT_BAD_INPUT, interruptible, notes, progress_bar, reporting, results
from teacher.job import Job, digest
from teacher.store import LabelStore
from teacher.workers import label_locally, label_on_cluster

# By path, because a user's own `conf` package on PYTHONPATH would shadow ours.
CONFIG_FOLDER = str(Path(__file__).resolve().parents[1] / "conf")


def plain(config: DictConfig) -> dict[str, Any]:
    """A config as dicts, lists and numbers."""
    return cast(dict[str, Any], OmegaConf.to_container(config, resolve=True))


def label(config: Mapping[str, Any], job: Job | None = None) -> tuple[Job, LabelStore]:
    """Make whichever of the config's labels are missing, or of the job's if there is one."""
    job = job or Job.from_config(config)
    folder = Path(str(config["labels"] or Path(str(config["folder"])) / f"labels-{digest(job.settings)}"))
    store = LabelStore(folder, job)
    if store.missing:
        low, high = job.envelope.p_max_dbm
        notes.print(f"Labelling {job.array} at {job.envelope.bits} bits, for limits of {low:g} to {high:g} dBm.")
        if config["scheduler"]:
            shards = label_on_cluster(job, store.missing, config["scheduler"])
        else:
            shards = label_locally(job, store.missing, config["workers"])
        with progress_bar() as progress, closing(shards):
            done = job.count - sum(job.size_of(shard) for shard in store.missing)
            bar = progress.add_task("Labelling", total=job.count, completed=done)
            for shard, labels in shards:
                store.write(shard, labels)
                progress.advance(bar, job.size_of(shard))
    return job, store


@hydra.main(version_base="1.3", config_path=CONFIG_FOLDER, config_name="label")
def _run_job(config: DictConfig) -> None:
    """Label, and say what the folder holds."""
    with reporting():
        job, store = label(plain(config))
        labels = store.read_all()
        safe, proven = labels["safe"], labels["proven"]
        results.print(
            f"{job.count} labels in {store.folder}: {safe.sum()} safe, of which {(safe & proven).sum()} proved "
            f"optimal; {(~safe).sum()} with no safe design, of which {(~safe & proven).sum()} proved impossible."
        )


def run(config: DictConfig | None = None) -> None:
    """Run the command line's jobs."""
    with running_hydra():
        _run_job(config)


@contextmanager
def running_hydra() -> Iterator[None]:
    """Signals can also come while Hydra starts, and between jobs."""
    with interruptible():
        try:
            yield
        except SystemExit as stop:
            # Hydra says what is wrong with an override and exits with 1, which from fdbf means "over the limit".
            sys.exit(EXIT_BAD_INPUT if stop.code == 1 else stop.code)
