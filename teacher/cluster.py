"""Label shards on a Dask cluster, whose workers may be missing, die, or run another fdbf."""

import hashlib
import time
from collections.abc import Iterator
from concurrent.futures import CancelledError
from pathlib import Path
from typing import Any

from distributed import Client, KilledWorker, as_completed

import fdbf
from fdbf.cli.console import notes
from teacher.job import Job
from teacher.labelling import Labels, label_shard

_CONNECT_TIMEOUT_S = 15
_POLL_S = 0.02
_ROLL_CALL_S = 2.0
_KEPT = "The finished shards are kept: run the command again to go on."


def _source_digest() -> str:
    """Checkouts share a version number, so the code itself is compared, whatever its line endings."""
    folders = (Path(fdbf.__file__).parent, Path(__file__).parent)
    sources = sorted(path.read_text(encoding="utf-8") for folder in folders for path in folder.rglob("[!.]*.py"))
    return hashlib.sha256("".join(sources).encode()).hexdigest()[:10]


# Taken at import, since a worker keeps running its old code after an upgrade.
_SOURCE = _source_digest()


def labelled_shards(job: Job, shards: list[int], scheduler: str) -> Iterator[tuple[int, Labels]]:
    """Shards in the order that they finish."""
    try:
        client = Client(scheduler, timeout=_CONNECT_TIMEOUT_S, set_as_default=False)
    except (OSError, ValueError) as error:
        raise fdbf.InputError(f"Cannot reach a Dask scheduler at {scheduler}: {error}") from error
    with client:
        try:
            _check_workers(client)
            # One task holds the job, so that it travels to each worker once and can be remade if that worker is lost.
            shared = client.submit(_identity, job, pure=False)
            yield from _results(client, {client.submit(_label, _SOURCE, shared, k, pure=False): k for k in shards})
        except (OSError, CancelledError) as error:
            raise fdbf.FdbfError(f"Lost the Dask scheduler at {scheduler}. {_KEPT}") from error


def _check_workers(client: Client) -> None:
    """A worker with no fdbf, or an older one, cannot even load the question, and answers with an error."""
    try:
        client.run_on_scheduler(_loaded_source)
    except ImportError as error:
        raise _other_fdbf("the Dask scheduler") from error
    answers = client.run(_loaded_source, on_error="return")
    if others := sorted(address for address, answer in answers.items() if answer != _SOURCE):
        raise _other_fdbf(f"{len(others)} of the {len(answers)} Dask workers, such as {others[0]}")


def _results(client: Client, shard_of: dict[Any, int]) -> Iterator[tuple[int, Labels]]:
    for future in _as_they_end(client, list(shard_of)):
        shard = shard_of.pop(future)
        if future.status == "error":
            yield from (other.result() for other in shard_of if other.status == "finished")
        try:
            yield future.result()
        except KilledWorker as error:
            raise fdbf.FdbfError(
                f"Every Dask worker that took shard {shard} died, the last at {error.last_worker.address}. Their "
                f"logs say why; lack of memory is the usual cause. {_KEPT}"
            ) from error
        future.release()


def _as_they_end(client: Client, futures: list[Any]) -> Iterator[Any]:
    """Waits for workers if there are none, since a batch queue or an adaptive cluster may yet bring some."""
    ending, had_workers, next_roll_call = as_completed(futures, loop=client.loop), True, 0.0
    while not ending.is_empty():
        if ending.has_ready():
            yield next(ending)
        elif time.monotonic() < next_roll_call:
            time.sleep(_POLL_S)
        else:
            if client.status != "running":
                raise ConnectionError
            has_workers = bool(client.nthreads())
            if had_workers and not has_workers:
                address = client.scheduler.address
                notes.print(f"The Dask scheduler has no workers. Waiting for one: dask worker {address} --nthreads 1")
            had_workers, next_roll_call = has_workers, time.monotonic() + _ROLL_CALL_S


def _label(source: str, job: Job, shard: int) -> tuple[int, Labels]:
    if source != _SOURCE:
        raise _other_fdbf("a Dask worker that joined during the run")
    return label_shard(job, shard)


def _other_fdbf(where: str) -> fdbf.InputError:
    return fdbf.InputError(
        f"fdbf is missing or differs from this one on {where}. Install the same fdbf, with the train and cluster "
        "extras, on every machine, and restart Dask there."
    )


def _loaded_source() -> str:
    return _SOURCE


def _identity(job: Job) -> Job:
    return job
