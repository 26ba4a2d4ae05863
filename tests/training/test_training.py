import csv
import math
import os
import signal
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import psutil
import pytest
import torch
from hydra import compose, initialize_config_module

import conf
import fdbf
from fdbf.problem.normalised import Problem
from fdbf.search.model import least_price
from fdbf.solver.centres import packed
from fdbf.student.model_file import Envelope, Student
from fdbf.student.network import inputs_of, propose_centre, summarise
from fdbf.verifier.builds import simulated_risks
from tests.helpers import is_under
from train.app import train
from train.callbacks import LastCheckpoint
from train.losses import Losses
from train.network import StudentNetwork
from train.quantiser import quantise

QUIET = ("logger.wandb=disabled", "trainer.enable_progress_bar=false")


def test_the_quantiser_rounds_forward_and_passes_the_gradient_back():
    phases = torch.tensor([0.1, 0.5, -2.0], requires_grad=True)
    rounded = quantise(phases, 8)
    rounded.sin().sum().backward()
    assert rounded.tolist() == pytest.approx([0, math.pi / 4, -3 * math.pi / 4])
    assert phases.grad.tolist() == pytest.approx(rounded.cos().tolist())


def test_descent_through_the_quantiser_lowers_the_loss_of_the_rounded_codes(example):
    torch.manual_seed(0)
    losses, phases = Losses(example.H, 16, straight_through=True), torch.randn(8, 36, requires_grad=True)
    a, scales = torch.stack([torch.ones(8, 36), torch.zeros(8, 36)], 1), torch.ones(8, 36)
    optimiser, history = torch.optim.Adam([phases], 0.1), []
    for _ in range(60):
        optimiser.zero_grad()
        loss = losses.direct_loss(phases, a, scales).mean()
        loss.backward()
        optimiser.step()
        history.append(loss.item())
    assert history[-1] < 0.05 < 0.5 < history[0]


def test_the_kernels_compute_what_the_torch_network_does(example):
    torch.manual_seed(0)
    envelope, network = Envelope.checked(example, 4, 30, 40, (-16, -4)), StudentNetwork(36, 36, 37, 2, 3, 10)
    requests = [
        fdbf.Request.checked(example, *r) for r in zip(*envelope.sample(np.random.default_rng(0), 20), strict=True)
    ]
    inputs = [inputs_of(envelope.frame(example), r.steering, r.theta_deg, r.phi_deg, r.p_max_dbm[0]) for r in requests]
    batch = torch.from_numpy(np.array(inputs)[:, :-1])
    network.fit_inputs(example.H, batch)
    compiled = Student.checked(network.export(), example, envelope, {}).network
    with torch.no_grad():
        expected = network(batch)
    for i, request in enumerate(requests):
        problem, (state, summary) = packed(Problem.of(request)), summarise(compiled, inputs[i])
        assert summary[:72] + inputs[i][3:-1] == pytest.approx(expected.direct[i].flatten().numpy(), abs=1e-4)
        assert summary[144:148] == pytest.approx(
            np.r_[expected.loss_db[i].item(), expected.head_costs[i].numpy()], abs=1e-4
        )
        centre, (real, imaginary) = (
            propose_centre(compiled, problem, inputs[i], state, 2),
            expected.centres[i, 2].numpy(),
        )
        assert np.exp(1j * centre.phases) == pytest.approx(np.exp(1j * np.arctan2(imaginary, real)), abs=1e-4)
        assert centre.prices / least_price(problem) == pytest.approx(
            expected.log_prices[i, 2].relu().exp().numpy(), rel=1e-4
        )


def test_a_trained_student_is_close_to_its_teacher_and_better_than_an_untrained_one(configure, tmp_path):
    settings = (
        "data.count=400",
        "data.shard_size=100",
        "data.p_max_dbm=null",
        "model.batch_size=64",
        "model.validation_share=0.25",
        *QUIET,
    )
    untrained = train(
        configure("train", *settings, "trainer.max_epochs=1", "model.learning_rate=0"), tmp_path / "raw.fdbf"
    )
    trained = train(configure("train", *settings, "trainer.max_epochs=60"), tmp_path / "model.fdbf")
    assert trained["network_safe_share"] > untrained["network_safe_share"]
    figures = fdbf.evaluate(fdbf.Beamformer.load(tmp_path / "model.fdbf"), 100).summary()[-1]
    assert figures["over_limit"] == 0
    assert figures["fallback_share"] <= 0.15
    assert figures["mean_gain_lost_db"] < 0.1
    logged = [row for path in tmp_path.rglob("metrics.csv") for row in csv.DictReader(path.read_text().splitlines())]
    assert any(row.get("validation/gain_lost_db") and row.get("validation/safe_share") for row in logged)


def test_a_student_learns_real_hardware(configure, tmp_path, small_array):
    ideal, theta, phi = fdbf.PhasedArray.load(small_array), np.arange(0, 91, 15.0), np.arange(0, 360, 30.0)
    np.save(tmp_path / "warm.npy", ideal.H * np.exp(0.05j * np.arange(9)))
    np.savez(tmp_path / "p.npz", theta_deg=theta, phi_deg=phi, field=2 * ideal.steering(theta[:, None], phi).conj())
    offsets = [0, 0, -1] * 3
    hardware = [
        f"array.more_files='{tmp_path / 'warm.npy'}'",
        f"array.patterns='{tmp_path / 'p.npz'}'",
        "array.dead_ports=4",
    ]
    hardware += ["array.coupling_error_db=-30", f"data.limit_offsets_db={offsets}"]
    train(configure("train", *hardware, "trainer.max_epochs=5", *QUIET), tmp_path / "m.fdbf")
    beamformer, limits = fdbf.Beamformer.load(tmp_path / "m.fdbf"), np.add(offsets, -7)
    assert (beamformer.array.H.shape, beamformer.array.calibration[0]) == ((2, 9, 9), 0)
    with pytest.warns(fdbf.InputWarning, match="trained with a limit for each antenna"):
        assert is_under(beamformer.design(0, 0, 0), 0)
    for design in beamformer.design_many(20, np.arange(0, 360, 60), limits[None], fallback=False):
        assert is_under(design, limits)
        assert design.gain_db == pytest.approx(
            fdbf.solve(beamformer.array, 20, design.request.phi_deg, limits).gain_db, abs=0.5
        )


def test_a_model_trained_with_random_errors_keeps_their_risk(configure, tmp_path):
    errors = ("array.phase_error_deg=2", "array.gain_error_db=0.2", "array.risk=0.01", "data.p_max_dbm=null")
    train(configure("train", *errors, "trainer.max_epochs=2", *QUIET), tmp_path / "m.fdbf")
    beamformer = fdbf.Beamformer.load(tmp_path / "m.fdbf")
    assert (beamformer.array.phase_error_deg, beamformer.array.gain_error_db, beamformer.array.risk) == (2, 0.2, 0.01)
    designs = beamformer.design_many(20, np.arange(0, 360, 60), np.mean(beamformer.envelope.p_max_dbm))
    assert simulated_risks(designs, 20_000).each_beam.max() <= 0.01


def test_training_resumes_from_its_checkpoint(configure, tmp_path, monkeypatch):
    config, epochs, save = configure("train", "trainer.max_epochs=14", *QUIET), [], LastCheckpoint.on_train_epoch_end

    def crash_once(self, trainer, module):
        epochs.append(trainer.current_epoch)
        if len(epochs) == 12:
            raise OSError("power cut")
        save(self, trainer, module)

    monkeypatch.setattr(LastCheckpoint, "on_train_epoch_end", crash_once)
    with pytest.raises(OSError, match="power cut"):
        train(config, tmp_path / "m.fdbf")
    scores = train(config, tmp_path / "m.fdbf")
    assert train(config, tmp_path / "m.fdbf") == scores
    assert epochs == [*range(12), *range(10, 14)]


def test_only_settings_that_leave_the_weights_alone_share_a_checkpoint(configure, tmp_path, capsys):
    def trained(*changes):
        train(configure("train", *QUIET, "data.count=10", "trainer.max_epochs=2", *changes), tmp_path / "m.fdbf")
        student = fdbf.Beamformer.load(tmp_path / "m.fdbf").student
        return student.network.heads.tobytes(), student.training["epochs"], "Resuming" in capsys.readouterr().err

    weights = trained()[0]
    assert trained("trainer.log_every_n_steps=1", "trainer.enable_progress_bar=true") == (weights, 2, True)
    assert trained("trainer.gradient_clip_val=1e-12")[0] != weights
    assert trained("trainer.max_epochs=1")[1:] == (1, False)


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ("model.width=0", "model.width"),
        ("data.bits=9", "bits"),
        ("data.p_max_dbm=[-4,-16]", "lowest and then the highest"),
        ("data.p_max_dbm=[-90,-80]", "no safe label"),
        ("logger.wandb=maybe", "logger.wandb"),
        ("trainer.accelerator=abacus", "trainer's settings"),
    ],
)
def test_bad_settings_are_refused(configure, tmp_path, change, cause):
    with pytest.raises(fdbf.InputError, match=cause):
        train(configure("train", *QUIET, "data.count=4", change), tmp_path / "m.fdbf")


@pytest.mark.parametrize(
    "path", sorted(Path(conf.__file__).parent.glob("experiment/*.yaml")), ids=lambda path: path.stem
)
def test_each_experiment_changes_only_settings_that_exist(path):
    with initialize_config_module("conf", version_base="1.3"):
        default, experiment = compose("train"), compose("train", [f"experiment={path.stem}"])
    assert default != experiment
    assert all(default[group].keys() == experiment[group].keys() for group in ("array", "data", "model", "trainer"))


def run_training(*arguments, cwd):
    finished = subprocess.run(
        [sys.executable, "-m", "train", *arguments], cwd=cwd, capture_output=True, text=True, timeout=240
    )
    assert finished.returncode == 0, finished.stderr
    assert "anonymous" not in finished.stderr


def test_a_sweep_gives_each_job_its_own_model_and_offline_wandb_run(overrides, tmp_path):
    run_training("--multirun", *overrides, "trainer.max_epochs=2", "model.width=8,16", cwd=tmp_path)
    models = [fdbf.Beamformer.load(path) for path in sorted(tmp_path.glob("sweeps/*/*/model.fdbf"))]
    assert [model.student.training["model"]["width"] for model in models] == [8, 16]
    assert len(list(tmp_path.glob("training-*/wandb/offline-run-*"))) == 2


@pytest.mark.skipif(os.name != "posix", reason="sends SIGTERM")
def test_a_sweep_runs_on_two_processes_and_sigterm_ends_them_with_no_further_model(overrides, tmp_path):
    settings = ("trainer.max_epochs=3,99999,4", "trainer.devices=2", "trainer.strategy=ddp", "--multirun")
    with psutil.Popen([sys.executable, "-m", "train", *overrides, *QUIET, *settings], cwd=tmp_path) as process:
        try:
            deadline = time.monotonic() + 240
            while len(list(tmp_path.glob("training-*/last.ckpt"))) < 2:
                assert process.poll() is None
                assert time.monotonic() < deadline
                time.sleep(0.05)
            others = process.children()
            process.terminate()
            assert process.wait(60) == 128 + signal.SIGTERM
        finally:
            if process.is_running():
                process.kill()
    assert others
    assert not any(other.is_running() for other in others)
    models = [fdbf.Beamformer.load(path) for path in tmp_path.rglob("*.fdbf")]
    assert [model.student.training["epochs"] for model in models] == [3]
