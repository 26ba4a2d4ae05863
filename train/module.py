"""The Lightning module: one training step, and validation through the product's own inference path."""

from collections.abc import Mapping
from typing import Any

import lightning
import numpy as np
import torch
from lightning.pytorch.utilities.types import OptimizerLRSchedulerConfig
from torch import Tensor

from fdbf import Beamformer, Request
from fdbf.student.model_file import Student
from fdbf.student.network import Network
from fdbf.student.tiers import TIERS
from fdbf.support.arraytypes import Reals
from teacher.job import Job
from teacher.rows import coupling_of
from train.data import Batch
from train.losses import Losses, winner_takes_all
from train.network import StudentNetwork
from train.optimiser import Muon

_WARM_UP_SHARE = 0.05


class StudentModule(lightning.LightningModule):
    """`settings` is the `model` config group. `teacher_gains_db` is NaN where the teacher found nothing safe.

    `start` is a network to go on from, whose sizes the settings must have.
    """

    def __init__(
        self,
        job: Job,
        settings: Mapping[str, Any],
        held_out: list[Request],
        teacher_gains_db: Reals,
        start: Network | None = None,
    ) -> None:
        super().__init__()
        self.job, self.settings, self.held_out, self.teacher_gains_db = job, settings, held_out, teacher_gains_db
        self.coupling, alphabet = coupling_of(job), job.alphabet
        self.network = StudentNetwork(
            job.array.tx_count,
            len(self.coupling),
            settings["width"],
            settings["depth"],
            # The optimum in the disc is unique, so it never jumps.
            1 if alphabet.has_depth else settings["heads"],
            settings["modes"],
            direct_width=settings["direct_width"],
            candidates=len(settings["candidate_prices"]),
            in_disc=alphabet.has_depth,
            start=start,
        )
        table = None if alphabet.uniform else alphabet
        self.losses = Losses(
            self.coupling,
            alphabet.turns,
            settings["straight_through"],
            table=table,
            candidate_prices=settings["candidate_prices"],
        )

    def training_step(self, batch: Batch, batch_index: int) -> Tensor:
        loss = self._loss(batch)
        if batch_index == 0:
            self.log("train/loss", loss, prog_bar=True, on_step=False, on_epoch=True, batch_size=1, sync_dist=True)
        return loss

    def validation_step(self, batch: Batch) -> None:
        self.log("validation/loss", self._loss(batch), batch_size=len(batch.inputs), sync_dist=True)

    def on_validation_epoch_end(self) -> None:
        for name, value in self.score().items():
            self.log(f"validation/{name}", value, prog_bar=not name.startswith("network"), sync_dist=True)

    def score(self) -> dict[str, float]:
        """The share that the verifier passes and the gain lost to the teacher, with repair and without."""
        beamformer, scores = Beamformer(self.student({})), {}
        for prefix, tiers in (("", None), ("network_", TIERS[:0])):
            designs = [beamformer.propose(request, tiers) for request in self.held_out]
            safe = np.array([design.safe for design in designs])
            lost_db = (self.teacher_gains_db - [design.gain_db for design in designs])[safe]
            lost_db = lost_db[~np.isnan(lost_db)]
            scores[f"{prefix}safe_share"] = float(safe.mean())
            if lost_db.size:
                scores[f"{prefix}gain_lost_db"] = float(lost_db.mean())
        return scores

    def student(self, training: dict[str, Any]) -> Student:
        """The network as it stands, in the form that runs without torch."""
        return Student.checked(self.network.export(), self.job.array, self.job.envelope, training)

    def configure_optimizers(self) -> OptimizerLRSchedulerConfig:
        rate, steps = self.settings["learning_rate"], max(int(self.trainer.estimated_stepping_batches), 1)
        optimiser = Muon(self.parameters(), rate, self.settings["weight_decay"])

        def factor(step: int) -> float:
            return max(min((step + 1) / (_WARM_UP_SHARE * steps + 1), 1 - step / steps), 0)

        schedule = torch.optim.lr_scheduler.LambdaLR(optimiser, factor)
        return {"optimizer": optimiser, "lr_scheduler": {"scheduler": schedule, "interval": "step"}}

    def _loss(self, batch: Batch) -> Tensor:
        proposals = self.network(batch.inputs)
        label_errors, label_rest = self.losses.from_labels(proposals, batch)
        physics_errors, physics_rest = self.losses.from_physics(proposals, batch)
        labels, physics = self.settings["label_weight"], self.settings["physics_weight"]
        heads = winner_takes_all(labels * label_errors + physics * physics_errors, proposals.head_costs)
        return heads + labels * label_rest + physics * physics_rest
