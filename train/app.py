"""`fdbf-train`: label if need be, train, and export one model file."""

import hashlib
import logging
import math
import os
import warnings
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from typing import Any

import hydra
import lightning
import numpy as np
import torch
from hydra.core.hydra_config import HydraConfig
from hydra.types import RunMode
from lightning.pytorch.loggers import CSVLogger, Logger, WandbLogger
from lightning.pytorch.utilities import rank_zero_only
from omegaconf import DictConfig

from fdbf import InputError
from fdbf.cli.console import notes, reporting, results
from fdbf.student.model_file import Student
from fdbf.student.network import Network
from fdbf.student.transfer import transfer_of
from fdbf.support.checks import checked_array, checked_integer, checked_number
from teacher.app import CONFIG_FOLDER, label, plain, running_hydra
from teacher.job import Job, digest
from teacher.rows import requests_of
from train.callbacks import AtomicCheckpointIO, EpochProgress, LastCheckpoint
from train.data import loader, tensors_of
from train.module import StudentModule
from train.stopping import CleanStop, leave_signals_to_first_rank

# Labels and rows to train on, at first and when adapting a model, for an array of the usual size.
_USUAL_ELEMENTS, _FIRST_LABELS, _FIRST_ROWS, _ADAPTING_LABELS, _ADAPTING_ROWS = 36, 2000, 10_000, 200, 2600
_NEIGHBOURS = (4, 16)
# Labels are doubled until validation is this good, or its loss falls by less than this.
_GOOD_LOSS_DB, _GOOD_SHARE, _STALLED_DB = 0.045, 0.99, 0.005
_LEAST_WHOLE = {
    "width": 1,
    "direct_width": 0,
    "depth": 0,
    "heads": 1,
    "modes": 0,
    "batch_size": 1,
    "validation_count": 1,
}
# For a config that was written without them.
_ADDED_SETTINGS: dict[str, Any] = {"direct_width": 0, "candidate_prices": [0.3]}
_NOT_NEGATIVE = ("learning_rate", "weight_decay", "label_weight", "physics_weight", "validation_share")
_WANDB_MODES = ("offline", "online", "disabled")
# Any other option of the trainer may change the weights. Even validation does, since it draws random numbers.
_ONLY_REPORTING = (
    "default_root_dir",
    "detect_anomaly",
    "enable_autolog_hparams",
    "enable_model_summary",
    "enable_progress_bar",
    "log_every_n_steps",
    "logger",
    "profiler",
)


def train(config: Mapping[str, Any], output: Path) -> dict[str, float]:
    """Train as a plain config says, write the model to `output`, and return its validation scores."""
    settings, seed = _checked_settings(config), checked_integer("seed", config["seed"], 0, 2**32 - 1)
    old, scores = Student.load(str(config["init"])) if config.get("init") else None, dict[str, float]()
    job = Job.from_config(config, old)
    start = None if old is None else transfer_of(old, job.array).network
    if start is not None:
        settings |= _sizes_of(start, job, settings)
    counts = [job.count] if config["data"]["count"] is not None else _label_counts(job, bool(old))
    for count in counts:
        round_job, before = replace(job, count=count), scores.get("gain_lost_db", math.inf)
        module, trainer = _fit(
            config, round_job, settings | {"neighbours": _neighbours(round_job, settings, bool(old))}, seed, start
        )
        scores = module.score()
        lost_db = scores.get("gain_lost_db", math.inf)
        if (
            count == counts[-1]
            or (lost_db <= _GOOD_LOSS_DB and scores["safe_share"] >= _GOOD_SHARE)
            or before - lost_db < _STALLED_DB
        ):
            break
        notes.print(
            f"With {count} labels it loses {lost_db:.3f} dB, and {scores['safe_share']:.1%} are safe. "
            "Trying twice as many."
        )
    if trainer.is_global_zero:
        record = {
            "labels": count,
            "teacher": job.teacher,
            "model": dict(module.settings),
            "epochs": trainer.current_epoch,
        }
        module.student(record | {"validation": scores}).save(output)
        results.print(
            f"Wrote {output}. Of {len(module.held_out)} held-out requests, "
            f"{scores['safe_share']:.1%} were safe without "
            f"the solver, a mean of {scores.get('gain_lost_db', float('nan')):.3f} dB under the teacher."
        )
    return scores


def _label_counts(job: Job, is_adapting: bool) -> list[int]:
    """The counts to try in turn, in whole shards. A label takes longer on a larger array, so that starts with fewer."""
    first = (_ADAPTING_LABELS if is_adapting else _FIRST_LABELS) * min(_USUAL_ELEMENTS / job.array.tx_count, 1) ** 1.25
    first = job.shard_size * max(round(first / job.shard_size), 2)
    return [first] if is_adapting else [first, 2 * first, 4 * first]


def _neighbours(job: Job, settings: Mapping[str, Any], is_adapting: bool) -> int:
    """Unless the user says, as many as make up for having few labels."""
    rows = (_ADAPTING_ROWS if is_adapting else _FIRST_ROWS) * min(_USUAL_ELEMENTS / job.array.tx_count, 1) ** 0.4
    given = settings["neighbours"]
    return int(np.clip(round(rows / job.count) - 1, *_NEIGHBOURS)) if given is None else int(given)


def _sizes_of(network: Network, job: Job, settings: Mapping[str, Any]) -> dict[str, Any]:
    """The settings that a network to go on from fixes."""
    if job.alphabet.has_depth != bool(network.pressures.size):
        raise InputError("init needs a model of the same chip, but only one of the two has gain control. Train afresh.")
    sizes = {"width": network.entry.shape[1], "depth": len(network.hidden), "heads": len(network.heads)}
    if not network.direct.size:
        return sizes
    prices = np.resize(settings["candidate_prices"], len(network.direct)).tolist()
    return sizes | {"direct_width": network.direct_hidden.shape[1], "candidate_prices": prices}


def _fit(
    config: Mapping[str, Any], job: Job, settings: dict[str, Any], seed: int, start: Network | None
) -> tuple[StudentModule, lightning.Trainer]:
    labels = label(config, job)[1].read_all()
    split = job.count - max(1, min(int(settings["validation_share"] * job.count), settings["validation_count"]))
    if split < 1 or not labels["safe"][:split].any():
        raise InputError("There is no safe label to train on. Raise data.count or the limits in data.p_max_dbm.")
    seen, held_out = (
        {name: column[rows] for name, column in labels.items()} for rows in (np.s_[:split], np.s_[split:])
    )

    lightning.seed_everything(seed, verbose=False)
    teacher_gains_db = np.where(held_out["safe"], held_out["gain_db"], np.nan)
    module = StudentModule(job, settings, requests_of(job, held_out), teacher_gains_db, start)
    training_set = tensors_of(job, seen, settings["neighbours"], seed, config["workers"])
    module.network.fit_inputs(module.coupling, training_set.inputs)

    identity = {
        "labels": job.settings,
        "count": job.count,
        # Labels that are made again can differ: under a time limit, or by another version of the solver.
        "codes": hashlib.sha256(labels["codes"].tobytes()).hexdigest()[:10],
        "model": settings,
        "trainer": {name: value for name, value in config["trainer"].items() if name not in _ONLY_REPORTING},
        "seed": seed,
        **({} if start is None else {"init": hashlib.sha256(start.heads.tobytes()).hexdigest()[:10]}),
    }
    folder = Path(str(config["folder"])) / f"training-{digest(identity)}"
    checkpoint, options = folder / "last.ckpt", dict(config["trainer"])
    resumed = config["resume"] and checkpoint.exists()
    if resumed:
        notes.print(f"Resuming from {checkpoint}.")
    callbacks = [
        CleanStop(),
        LastCheckpoint(checkpoint),
        *([EpochProgress()] if options.pop("enable_progress_bar") else []),
    ]
    with _quiet_and_single_threaded(), _loggers(config["logger"], folder) as loggers:
        trainer = _trainer(options, callbacks, loggers)
        leave_signals_to_first_rank(trainer)
        for logger in loggers:
            logger.log_hyperparams(identity)
        batches = loader(training_set, settings["batch_size"], True)
        validation = loader(tensors_of(job, held_out), settings["batch_size"], False)
        trainer.fit(module, batches, validation, ckpt_path=checkpoint if resumed else None, weights_only=True)
    return module, trainer


def _checked_settings(config: Mapping[str, Any]) -> dict[str, Any]:
    """The `model` group, checked before minutes are spent on labels."""
    model = _ADDED_SETTINGS | dict(config["model"])
    prices = checked_array("model.candidate_prices", model["candidate_prices"])
    if prices.ndim != 1 or not prices.size or prices.min() < 0:
        raise InputError("model.candidate_prices must be a list of one or more prices, such as [0.1,0.5].")
    model |= {name: checked_integer(f"model.{name}", model[name], least, 10**6) for name, least in _LEAST_WHOLE.items()}
    model |= {name: checked_number(f"model.{name}", model[name], 0) for name in _NOT_NEGATIVE}
    if model["neighbours"] is not None:
        checked_integer("model.neighbours", model["neighbours"], 0, 10**6)
    checked_integer("trainer.max_epochs", config["trainer"]["max_epochs"], 1)
    if config["logger"]["wandb"] not in _WANDB_MODES:
        raise InputError(f"logger.wandb must be one of {', '.join(_WANDB_MODES)}, not '{config['logger']['wandb']}'.")
    return model


def _trainer(options: dict[str, Any], callbacks: list[lightning.Callback], loggers: list[Logger]) -> lightning.Trainer:
    off: dict[str, Any] = {"enable_checkpointing": False, "enable_progress_bar": False, "enable_model_summary": False}
    try:
        fixed: dict[str, Any] = {
            "callbacks": callbacks,
            "logger": loggers,
            "plugins": [AtomicCheckpointIO()],
            "num_sanity_val_steps": 0,
        }
        return lightning.Trainer(**(off | fixed | options))
    except Exception as error:
        raise InputError(f"The trainer's settings cannot be used: {error}") from error


@contextmanager
def _loggers(config: Mapping[str, Any], folder: Path) -> Iterator[list[Logger]]:
    folder.mkdir(parents=True, exist_ok=True)
    loggers: list[Logger] = [CSVLogger(folder, name="csv")]
    # Importing wandb makes temporary folders, which ddp's other processes are not left time to remove.
    if config["wandb"] == "disabled" or getattr(rank_zero_only, "rank", 0):
        yield loggers
        return
    if config["wandb"] == "offline":
        # An offline run should make no connection at all.
        os.environ.setdefault("WANDB_ERROR_REPORTING", "false")
        os.environ.setdefault("WANDB_SILENT", "true")
    import wandb

    logger = WandbLogger(save_dir=folder, project=config["project"], mode=config["wandb"])
    # Lightning always passes this setting, and wandb warns that it is retired.
    getattr(logger, "_wandb_init", {}).pop("anonymous", None)
    try:
        yield [*loggers, logger]
    finally:
        # Or the next job of a sweep would write into this one's run.
        wandb.finish()


@contextmanager
def _quiet_and_single_threaded() -> Iterator[None]:
    """The network is too small to gain from threads or loader processes, whatever Lightning advises."""
    threads = torch.get_num_threads()
    for name in ("lightning.pytorch", "lightning.fabric"):
        logging.getLogger(name).setLevel(logging.WARNING)
    torch.set_num_threads(1)
    try:
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", module="lightning")
            yield
    finally:
        torch.set_num_threads(threads)


@hydra.main(version_base="1.3", config_path=CONFIG_FOLDER, config_name="train")
def _run_job(config: DictConfig) -> None:
    """Train one model, or one of a sweep."""
    with reporting():
        values, job = plain(config), HydraConfig.get()
        folder = job.runtime.output_dir if job.mode == RunMode.MULTIRUN else values["folder"]
        train(values, Path(str(values["output"] or Path(str(folder)) / "model.fdbf")))


def run(config: DictConfig | None = None) -> None:
    """Run the command line's jobs."""
    with running_hydra():
        _run_job(config)
