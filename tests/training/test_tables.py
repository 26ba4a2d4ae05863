import shutil
from pathlib import Path

import numpy as np
import pytest
import torch

import fdbf
from fdbf.problem.alphabet import alphabet_of
from teacher.app import label
from train.app import train
from train.network import StudentNetwork
from train.quantiser import snap

DATA = Path(__file__).parents[1] / "data"
QUIET = ("logger.wandb=disabled", "trainer.enable_progress_bar=false")


def test_the_quantiser_snaps_to_the_nearest_state_and_passes_the_gradient_back():
    torch.manual_seed(0)
    alphabet = alphabet_of(fdbf.States(fdbf.States.example().response[::4, ::4]))
    x = (0.6 * torch.randn(50, 3, 2, 7)).requires_grad_()
    snapped = snap(x, alphabet)
    snapped.sum().backward()
    targets, found = (torch.complex(*values.detach().unbind(-2)).numpy() for values in (x, snapped))
    nearest = alphabet.points[0, np.abs(targets[..., None] - alphabet.points[0]).argmin(-1)]
    assert found == pytest.approx(nearest, abs=1e-5)
    assert torch.all(x.grad == 1)


def test_the_direct_outputs_train_nothing_that_the_others_use():
    network = StudentNetwork(4, 3, 16, 1, 2, 3, direct_width=8, candidates=2)
    network(torch.randn(5, 11)).candidates.square().sum().backward()
    trained = {
        name.split(".")[0]
        for name, values in network.named_parameters()
        if values.grad is not None and values.grad.any()
    }
    assert trained == {"direct", "direct_hidden", "candidates"}


@pytest.mark.parametrize("gains", [slice(None, None, 2), 0], ids=["gain control", "phases only"])
def test_a_student_learns_a_chips_table(configure, tmp_path, gains):
    np.save(tmp_path / "chip.npy", fdbf.States.example().response[gains, ::2])
    settings = (
        f"array.states='{tmp_path / 'chip.npy'}'",
        "data.count=100",
        "data.p_max_dbm=[-11,-6]",
        "model.batch_size=32",
    )
    config = configure("train", *settings, "teacher.effort=0.1", "trainer.max_epochs=20", *QUIET)
    train(config, tmp_path / "m.fdbf")
    job, store = label(config)
    labels = store.read_all()
    request = fdbf.Request.checked(job.array, *(labels[name][0] for name in ("theta_deg", "phi_deg", "p_max_dbm")))
    assert fdbf.verify(request, labels["codes"][0], labels["gain_codes"][0]).gain_db == labels["gain_db"][0]
    (tmp_path / "chip.npy").unlink()
    figures = fdbf.evaluate(fdbf.Beamformer.load(tmp_path / "m.fdbf"), 30, effort=0.1).summary()[-1]
    assert figures["over_limit"] == 0
    assert figures["fallback_share"] <= 0.1
    assert figures["mean_gain_lost_db"] < 0.1


@pytest.mark.parametrize(("version", "bits"), [("version_1", "3"), ("version_2", "null"), ("version_3", "null")])
def test_stored_labels_of_each_version_still_train(configure, tmp_path, version, bits):
    folder = shutil.copytree(DATA / version / "labels", tmp_path / "labels")
    before = {path.name: path.read_bytes() for path in folder.iterdir()}
    settings = (
        f"array.file='{DATA / version / 'array.yaml'}'",
        f"data.bits={bits}",
        "data.p_max_dbm=[0,8]",
        "data.count=10",
    )
    train(configure("train", f"labels='{folder}'", *settings, "trainer.max_epochs=1", *QUIET), tmp_path / "m.fdbf")
    assert fdbf.Beamformer.load(tmp_path / "m.fdbf").design(0, 0, 8).safe
    assert {path.name: path.read_bytes() for path in folder.iterdir()} == before
