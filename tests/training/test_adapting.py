import numpy as np
import pytest
import torch

import fdbf
from fdbf.student.network import summarise
from teacher.app import label
from train import app
from train.app import train
from train.data import tensors_of
from train.network import StudentNetwork

QUIET = ("logger.wandb=disabled", "trainer.enable_progress_bar=false")


@pytest.mark.parametrize("name", ["ideal", "modulator"])
def test_a_network_to_go_on_from_starts_as_it_was(name):
    student = fdbf.Beamformer.example(name).student
    old, inputs = student.network, torch.randn(50, 75, generator=torch.Generator().manual_seed(0))
    network = StudentNetwork(
        36, 36, 128, 2, len(old.heads), 20, direct_width=96, candidates=3, in_disc=name != "ideal", start=old
    )
    network.fit_inputs(student.array.H[::-1, ::-1], inputs)
    new = student.checked(network.export(), student.array, student.envelope, {}).network
    row = np.append(0.05 * inputs[0].numpy(), np.float32(1))
    assert summarise(new, row)[1] == pytest.approx(summarise(old, row)[1], abs=2e-3)
    assert all(np.array_equal(getattr(new, layer), getattr(old, layer)) for layer in ("heads", "direct", "pressures"))


def test_init_adapts_a_model_and_keeps_its_envelope(configure, small_array, tmp_path):
    train(
        configure("train", "data.theta_max_deg=25", "model.width=16", "trainer.max_epochs=2", *QUIET),
        old := tmp_path / "old.fdbf",
    )
    np.save(tmp_path / "new.npy", H := 1.1j * fdbf.PhasedArray.load(small_array).H)
    settings = (f"init='{old}'", f"array.file='{tmp_path / 'new.npy'}'", "data.p_max_dbm=null", "trainer.max_epochs=2")
    train(configure("train", *settings, *QUIET), tmp_path / "new.fdbf")
    new = fdbf.Beamformer.load(tmp_path / "new.fdbf")
    assert new.envelope.to_dict() == fdbf.Beamformer.load(old).envelope.to_dict()
    assert (np.array_equal(new.array.H, H), new.student.network.entry.shape[1]) == (True, 16)
    with pytest.raises(fdbf.InputError, match=r"array\.file"):
        train(configure("train", f"init='{old}'", "array.file=null", *QUIET), tmp_path / "none.fdbf")


@pytest.mark.parametrize(("good_db", "count"), [(9, 20), (-9, 80)])
def test_labels_are_doubled_until_validation_is_good(configure, tmp_path, monkeypatch, good_db, count):
    for name, value in {"_FIRST_LABELS": 20, "_GOOD_LOSS_DB": good_db, "_GOOD_SHARE": 0, "_STALLED_DB": -9}.items():
        monkeypatch.setattr(app, name, value)
    train(
        configure("train", "data.count=null", "model.neighbours=0", "trainer.max_epochs=1", *QUIET), tmp_path / "m.fdbf"
    )
    assert fdbf.Beamformer.load(tmp_path / "m.fdbf").student.training["labels"] == count


def test_rows_do_not_depend_on_the_workers(configure, monkeypatch):
    monkeypatch.setattr("teacher.rows._PART_SIZE", 200)
    job, store = label(configure("train"))
    one, two = (tensors_of(job, store.read_all(), 2, 0, workers) for workers in (1, 2))
    assert len(one.inputs) > job.count
    assert all(map(torch.equal, one, two))
