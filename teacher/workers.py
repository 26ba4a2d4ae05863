"""Label shards on local processes or on a Dask cluster. Workers return their labels and write nothing."""

from collections.abc import Generator

from joblib import Parallel, delayed

from fdbf.errors import InputError, needs_extra
from fdbf.threads import thread_count
from teacher.job import Job
from teacher.labelling import Labels, label_shard

Results = Generator[tuple[int, Labels], None, None]
_CONNECT_TIMEOUT_S = 15


def label_locally(job: Job, shards: list[int], workers: int | None) -> Results:
    """Shards in the order that they finish."""
    count = min(thread_count(workers), len(shards))
    # The first shard runs here, so that kernels compile once and the workers find them in the cache.
    yield label_shard(job, shards[0])
    yield from Parallel(count, return_as="generator_unordered")(delayed(label_shard)(job, k) for k in shards[1:])


def label_on_cluster(job: Job, shards: list[int], scheduler: str) -> Results:
    """Shards in the order that they finish. Dask gives a lost worker's shards to the others."""
    with needs_extra("cluster"):
        from distributed import Client, as_completed
    try:
        client = Client(scheduler, timeout=_CONNECT_TIMEOUT_S, set_as_default=False)
    except (OSError, ValueError) as error:
        raise InputError(f"Cannot reach a Dask scheduler at {scheduler}: {error}") from error
    with client:
        # One task holds the job, so that it travels to each worker once and can be remade if that worker is lost.
        shared = client.submit(_identity, job, pure=False)
        futures = as_completed(
            [client.submit(label_shard, shared, shard, pure=False) for shard in shards], loop=client.loop
        )
        for future in futures:
            yield future.result()


def _identity(job: Job) -> Job:
    return job
