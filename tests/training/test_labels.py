import itertools
import shutil
import subprocess
import sys
import time
from contextlib import ExitStack
from dataclasses import fields
from pathlib import Path

import numpy as np
import pytest

import fdbf
from fdbf.readers.options import ArrayOptions
from fdbf.support.storage import read_archive
from fdbf.verifier.verdicts import verify_weights
from teacher.app import label
from teacher.labelling import label_shard
from tests.helpers import si_dbm

VERSION_1 = Path(__file__).parents[1] / "data" / "version_1"


def assert_same(labels, others):
    assert labels.keys() == others.keys()
    for name, column in labels.items():
        assert np.array_equal(column, others[name]), name


def test_labels_are_true_and_those_with_no_safe_design_say_so(configure):
    job, store = label(configure("label", "data.p_max_dbm=[-30,-6]", "teacher=proof"))
    labels = store.read_all()
    peaks = si_dbm(job.array, np.exp(2j * np.pi * labels["codes"] / 16)).max(axis=1)
    assert np.array_equal(labels["safe"], peaks <= labels["p_max_dbm"])
    assert 0 < labels["safe"].sum() < 40
    assert labels["proven"].all()


def test_labels_leave_room_for_stated_errors_which_their_folder_keeps(configure, tmp_path):
    settings = (f"labels='{tmp_path / 'labels'}'", "teacher=proof", "data.bits=2", "data.count=12", "workers=2")
    errors = ("array.phase_error_deg=3", "array.gain_error_db=0.3", "data.p_max_dbm=[-8,2]")
    job, store = label(configure("label", *settings, *errors))
    labels = store.read_all()
    array = fdbf.PhasedArray.from_arrays(read_archive(store.folder / "settings.npz", "label settings", 2)[1])
    assert (array.phase_error_deg, array.gain_error_db, array.fingerprint) == (3, 0.3, job.array.fingerprint)
    assert labels["safe"].any()
    x = 1j ** np.array([(0, *rest) for rest in itertools.product(range(4), repeat=8)])
    nominal_peaks = si_dbm(array, x).max(axis=1)
    for row in (dict(zip(labels, values, strict=True)) for values in zip(*labels.values(), strict=True)):
        request = fdbf.Request.checked(array, row["theta_deg"], row["phi_deg"], row["p_max_dbm"], 2)
        assert fdbf.verify(request, row["codes"]).safe == row["safe"]
        gains_db = 10 * np.log10(np.abs(x @ request.steering.conj()) ** 2 / 9 + 1e-30)
        most_db = -np.inf if row["proven"] and not row["safe"] else row["bound_db"]
        rivals = x[(nominal_peaks <= row["p_max_dbm"]) & (gains_db > most_db + 1e-9)]
        assert not any(verify_weights(request, rival).safe for rival in rivals)
    with pytest.raises(fdbf.InputError, match="another array"):
        label(configure("label", *settings, *errors, "array.risk=0.01"))


def test_codes_of_more_than_a_byte_are_stored_whole(configure):
    job, store = label(configure("label", "array.bits=10", "data.bits=10", "data.count=3"))
    labels = store.read_all()
    assert labels["safe"].all()
    assert np.all(si_dbm(job.array, np.exp(2j * np.pi * labels["codes"] / 1024)).max(axis=1) <= labels["p_max_dbm"])


def test_the_papers_method_refuses_to_teach_a_table(configure):
    with pytest.raises(fdbf.InputError, match="paper's method is for ideal phases"):
        label(configure("label", "teacher=paper", "array.gain_steps=4"))


def test_the_papers_method_can_teach(configure):
    _, store = label(configure("label", "teacher=paper", "data.count=2", "data.p_max_dbm=[5,6]"))
    labels = store.read_all()
    assert labels["safe"].all()
    assert not labels["proven"].any()


def test_an_interrupted_or_extended_parallel_run_gives_the_same_labels(configure, tmp_path, monkeypatch):
    whole = label(configure("label", f"labels='{tmp_path / 'whole'}'", "workers=2"))[1].read_all()
    _, store = label(configure("label", "data.count=25"))
    (store.folder / "shard-000001.npz").unlink()
    redone = []
    monkeypatch.setattr(
        "teacher.workers.label_shard", lambda job, shard: redone.append(shard) or label_shard(job, shard)
    )
    assert_same(label(configure("label"))[1].read_all(), whole)
    assert redone == [1, 2, 3]


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ("array.scale_db=-1", "another array"),
        ("data.bits=3", "bits = 4, not 3"),
        ("teacher.effort=2", "teacher"),
        ("data.seed=1", "seed"),
    ],
)
def test_a_folder_made_otherwise_is_refused_and_left_alone(configure, tmp_path, change, cause):
    settings = (f"labels='{tmp_path / 'labels'}'", "data.count=2")
    label(configure("label", *settings))
    before = {path: path.read_bytes() for path in (tmp_path / "labels").iterdir()}
    with pytest.raises(fdbf.InputError, match=cause):
        label(configure("label", *settings, change))
    assert before == {path: path.read_bytes() for path in (tmp_path / "labels").iterdir()}


def test_the_config_offers_every_array_option(configure):
    assert list(configure("label")["array"]) == ["file", *(option.name for option in fields(ArrayOptions))]


def test_version_1_labels_still_open(configure, tmp_path):
    folder = shutil.copytree(VERSION_1 / "labels", tmp_path / "labels")
    settings = (f"array.file='{VERSION_1 / 'array.yaml'}'", "data.bits=3", "data.p_max_dbm=[0,8]", "data.count=10")
    before = (folder / "shard-000000.npz").read_bytes()
    assert label(configure("label", f"labels='{folder}'", *settings))[1].read_all()["codes"].shape == (10, 4)
    assert (folder / "shard-000000.npz").read_bytes() == before


def test_a_cluster_gives_the_same_labels_though_a_worker_and_the_driver_are_killed(configure, overrides, tmp_path):
    size, folder, address_file = (
        ("data.count=1200", "teacher.effort=0.05"),
        tmp_path / "remote",
        tmp_path / "scheduler.json",
    )
    local = label(configure("label", *size))[1].read_all()

    def wait_for_shards(count):
        deadline = time.monotonic() + 120
        while len(list(folder.glob("shard-*"))) < count:
            assert time.monotonic() < deadline
            time.sleep(0.01)

    with ExitStack() as processes:

        def start(*arguments):
            process = processes.enter_context(subprocess.Popen([sys.executable, "-m", *arguments], cwd=tmp_path))
            processes.callback(process.kill)
            return process

        loopback = (
            "--host",
            "127.0.0.1",
            "--no-dashboard",
            "--dashboard-address",
            "127.0.0.1:0",
            "--scheduler-file",
            address_file,
        )
        start("distributed.cli.dask_scheduler", *loopback, "--port", "0")
        workers = [start("distributed.cli.dask_worker", *loopback, "--no-nanny", "--nthreads", "1") for _ in range(2)]
        from distributed import Client

        with Client(scheduler_file=address_file, timeout=60) as client:
            client.wait_for_workers(2, timeout=60)
            command = ("teacher", *overrides, *size, f"labels='{folder}'", f"scheduler='{client.scheduler.address}'")
        driver = start(*command)
        wait_for_shards(10)
        driver.kill()
        driver.wait()
        done = len(list(folder.glob("shard-*")))
        driver = start(*command)
        wait_for_shards(done + 10)
        workers[0].kill()
        assert len(list(folder.glob("shard-*"))) < 120
        assert driver.wait(120) == 0
    assert_same(label(configure("label", *size, f"labels='{folder}'"))[1].read_all(), local)
