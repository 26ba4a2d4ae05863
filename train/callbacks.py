"""Checkpoints that survive being killed, and one progress bar for a whole run."""

from pathlib import Path
from typing import Any

import lightning
import torch
from lightning.pytorch.plugins import TorchCheckpointIO

from fdbf import InputError
from fdbf.cli.console import progress_bar
from fdbf.support.storage import atomic_write

_EPOCHS_PER_CHECKPOINT = 10


class AtomicCheckpointIO(TorchCheckpointIO):
    """Writes atomically, and loads tensors and plain values only."""

    def save_checkpoint(self, checkpoint: dict[str, Any], path: Any, storage_options: Any = None) -> None:
        with atomic_write(path) as file:
            torch.save(checkpoint, file)

    def load_checkpoint(self, path: Any, map_location: Any = None, weights_only: bool | None = None) -> dict[str, Any]:
        try:
            return dict(torch.load(path, map_location="cpu", weights_only=True))
        except Exception as error:
            raise InputError(
                f"The checkpoint {path} is damaged. Delete it, or start again with resume=false."
            ) from error


class LastCheckpoint(lightning.Callback):
    """Keeps one checkpoint, from the end of a recent epoch."""

    def __init__(self, path: Path) -> None:
        self._path = path

    def on_train_epoch_end(self, trainer: lightning.Trainer, pl_module: lightning.LightningModule) -> None:
        done = trainer.current_epoch + 1
        if done % _EPOCHS_PER_CHECKPOINT == 0 or done == trainer.max_epochs:
            trainer.save_checkpoint(self._path, weights_only=False)


class EpochProgress(lightning.Callback):
    """Counts epochs, beside the latest validation scores. Epochs are too short to deserve a bar each."""

    def on_train_start(self, trainer: lightning.Trainer, pl_module: lightning.LightningModule) -> None:
        self._progress = progress_bar()
        self._bar = self._progress.add_task("Training", total=trainer.max_epochs, completed=trainer.current_epoch)
        if trainer.is_global_zero:
            self._progress.start()

    def on_train_epoch_end(self, trainer: lightning.Trainer, pl_module: lightning.LightningModule) -> None:
        metrics, description = trainer.callback_metrics, "Training"
        if "validation/gain_lost_db" in metrics:
            safe, lost_db = metrics["validation/safe_share"], metrics["validation/gain_lost_db"]
            description = f"Training ({safe:.1%} safe, {lost_db:.3f} dB lost)"
        self._progress.update(self._bar, completed=trainer.current_epoch + 1, description=description)

    def on_train_end(self, trainer: lightning.Trainer, pl_module: lightning.LightningModule) -> None:
        self._progress.stop()

    def on_exception(self, trainer: lightning.Trainer, pl_module: Any, exception: BaseException) -> None:
        if hasattr(self, "_progress"):
            self._progress.stop()
