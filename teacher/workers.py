"""Label shards on local processes or on a Dask cluster. Workers return their labels and write nothing."""

from collections.abc import Generator
from functools import partial

from fdbf.baselines.processes import map_on_processes
from fdbf.errors import needs_extra
from fdbf.support.threads import thread_count
from teacher.job import Job
from teacher.labelling import Labels, label_shard

Results = Generator[tuple[int, Labels], None, None]


def label_locally(job: Job, shards: list[int], workers: int | None) -> Results:
    """Shards in the order that they finish."""
    count, runs_scs = min(thread_count(workers), len(shards)), job.teacher["name"] == "paper"
    yield from map_on_processes(partial(label_shard, job), shards, count, runs_scs=runs_scs)


def label_on_cluster(job: Job, shards: list[int], scheduler: str) -> Results:
    """Shards in the order that they finish. Dask gives a lost worker's shards to the others."""
    with needs_extra("cluster"):
        from teacher.cluster import labelled_shards
    yield from labelled_shards(job, shards, scheduler)
