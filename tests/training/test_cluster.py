import threading

import pytest
from distributed import LocalCluster

import fdbf
from fdbf.cli.console import notes
from teacher import cluster as on_cluster
from teacher.app import label
from teacher.labelling import label_shard


@pytest.fixture
def cluster():
    """A scheduler in this process, whose workers see what a test patches."""
    options = {"processes": False, "dashboard_address": "127.0.0.1:0", "host": "127.0.0.1", "protocol": "tcp"}
    with LocalCluster(n_workers=0, threads_per_worker=1, scheduler_kwargs={"dashboard": False}, **options) as started:
        yield started


@pytest.fixture
def config(configure, cluster):
    return configure("label", f"scheduler='{cluster.scheduler_address}'", "data.count=6", "data.shard_size=2")


def add_worker(cluster):
    cluster.scale(1)
    cluster.wait_for_workers(1, timeout=60)


def test_a_cluster_with_no_workers_is_reported_and_waited_for(cluster, config, monkeypatch):
    monkeypatch.setattr(notes, "print", lambda line: "no workers" in line and cluster.scale(1))
    assert len(label(config)[1].read_all()["safe"]) == 6


def another_source():
    return "0123456789"


def test_workers_with_another_fdbf_are_refused(cluster, config, monkeypatch, tmp_path):
    add_worker(cluster)
    monkeypatch.setattr(on_cluster, "_loaded_source", another_source)
    with pytest.raises(fdbf.InputError, match="differs from this one on 1 of the 1 Dask workers"):
        label(config)
    assert not list(tmp_path.rglob("shard-*"))


def no_source():
    raise ModuleNotFoundError("No module named 'teacher'")


def test_a_scheduler_without_fdbf_is_refused(config, monkeypatch):
    monkeypatch.setattr(on_cluster, "_loaded_source", no_source)
    with pytest.raises(fdbf.InputError, match="missing or differs from this one on the Dask scheduler"):
        label(config)


def test_a_late_worker_with_another_fdbf_is_refused(cluster, config, monkeypatch):
    def join(line):
        if "no workers" in line:
            monkeypatch.setattr(on_cluster, "_SOURCE", another_source())
            cluster.scale(1)

    monkeypatch.setattr(notes, "print", join)
    with pytest.raises(fdbf.InputError, match="joined during the run"):
        label(config)


def test_a_shard_that_kills_its_workers_is_a_plain_error_and_finished_shards_stay(
    cluster, config, monkeypatch, tmp_path
):
    scheduler, started, over = cluster.scheduler, [], threading.Event()

    def die_at_the_second(job, shard):
        started.append(shard)
        if len(started) > 1:
            while not list(tmp_path.rglob("shard-*")) and not over.wait(0.01):
                pass
            address = next(iter(scheduler.workers))
            cluster.sync(scheduler.remove_worker, address, stimulus_id="killed", close=False)
            over.wait(60)
        return label_shard(job, shard)

    scheduler.allowed_failures = 0
    add_worker(cluster)
    monkeypatch.setattr(on_cluster, "label_shard", die_at_the_second)
    try:
        with pytest.raises(fdbf.FdbfError, match=r"took shard \d died.*finished shards are kept"):
            label(config)
    finally:
        over.set()
    assert [path.name for path in tmp_path.rglob("shard-*")] == [f"shard-{started[0]:06d}.npz"]
