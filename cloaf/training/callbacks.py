"""What a run does between its steps: the progress bar, the logs, checkpoints and validation."""

import csv
import logging
from pathlib import Path
from typing import Any

import torch
from pytorch_lightning import Callback, LightningModule, Trainer

from cloaf.io.atomic import atomic_path
from cloaf.progress import progress_bar
from cloaf.training.task import Task

log = logging.getLogger(__name__)

METRICS_HEADER = "step,name,value"


class LogAndSave(Callback):
    """Acts between optimiser steps, when the weights, the optimiser and the stream of samples agree."""

    def __init__(self, task: Task) -> None:
        self.task = task
        self.schedule = task.recipe.trainer
        self.metrics_file = task.recipe.output / "metrics.csv"

    def on_train_start(self, trainer: Trainer, module: LightningModule) -> None:
        """Open the progress bar and the table of metrics, both at the step that the run goes on from."""
        self.step = trainer.global_step
        self.bar = progress_bar(self.schedule.steps, "train", "step", done=self.step, quiet=not trainer.is_global_zero)
        if trainer.is_global_zero:
            _truncate_metrics(self.metrics_file, last_step=self.step)

    def on_train_batch_end(self, trainer: Trainer, module: LightningModule, *_: Any) -> None:
        """Do whatever is due after a step."""
        if trainer.global_step == self.step:  # This batch's gradient was only accumulated.
            return
        self.step = trainer.global_step
        losses = self.task.latest_losses
        self.bar.set_postfix(loss=f"{losses['loss']:.4g}", refresh=False)
        self.bar.update()

        if self._is_due(self.schedule.log_every):
            self._log_metrics(trainer, losses)
        if self._is_due(self.schedule.checkpoint_every):
            self._save_checkpoint(trainer)
        if self._is_due(self.schedule.validate_every):
            self._validate(trainer)

    def on_train_end(self, trainer: Trainer, module: LightningModule) -> None:
        self.bar.close()

    def _is_due(self, interval: int) -> bool:
        """Return whether this step ends an interval. The last step ends them all."""
        return self.step % interval == 0 or self.step == self.schedule.steps

    def _log_metrics(self, trainer: Trainer, metrics: dict[str, float]) -> None:
        """Write metrics to the table and to TensorBoard, from the first process only."""
        if not trainer.is_global_zero:
            return
        with self.metrics_file.open("a", newline="") as stream:
            rows = [(self.step, name, value) for name, value in metrics.items()]
            csv.writer(stream, lineterminator="\n").writerows(rows)
        trainer.loggers[0].log_metrics(metrics, self.step)

    def _save_checkpoint(self, trainer: Trainer) -> None:
        """Replace the last checkpoint, unless the weights have diverged."""
        is_finite = [tensor.isfinite().all() for tensor in self.task.network.state_dict().values()]
        if not torch.stack(is_finite).all():  # Stacking them makes this one transfer from the device.
            raise self.task.divergence_error("the weights are not finite")
        # Every process must take part in saving. The renaming keeps a whole checkpoint if the run is killed.
        scratch = self.task.recipe.output / ".next.ckpt"
        trainer.save_checkpoint(scratch)
        if trainer.is_global_zero:
            scratch.replace(self.task.recipe.last_checkpoint)

    def _validate(self, trainer: Trainer) -> None:
        """Log and print the task's metrics on its held-out data, if it has any."""
        metrics = self.task.validation_metrics()
        self._log_metrics(trainer, {f"val/{name}": value for name, value in metrics.items()})
        if metrics and trainer.is_global_zero:
            self.bar.clear()
            summary = ", ".join(f"{name} {value:.4g}" for name, value in metrics.items())
            log.info("step %d: %s", self.step, summary)


def _truncate_metrics(path: Path, last_step: int) -> None:
    """Write a table of metrics anew, with its header and whatever rows it had up to a step."""
    rows = path.read_text().splitlines()[1:] if path.exists() else []
    # A run that was killed may have logged past its last checkpoint, or stopped in the middle of a row.
    whole_rows = [row for row in rows if row.count(",") == METRICS_HEADER.count(",")]
    kept_rows = [row for row in whole_rows if int(row.partition(",")[0]) <= last_step]
    with atomic_path(path) as scratch:
        scratch.write_text("".join(f"{line}\n" for line in [METRICS_HEADER, *kept_rows]))
