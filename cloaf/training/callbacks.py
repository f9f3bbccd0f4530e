"""What a run does between its steps: the progress bar, the logs, checkpoints, validation and stopping."""

import csv
import logging
from pathlib import Path
from typing import Any

from pytorch_lightning import Callback, LightningModule, Trainer

from cloaf.io.atomic import atomic_path
from cloaf.progress import progress_bar
from cloaf.training.checkpoints import Checkpoints, metric_to_choose_by
from cloaf.training.task import Task

log = logging.getLogger(__name__)

METRICS_HEADER = "step,name,value"


class LogAndSave(Callback):
    """Acts between optimiser steps, when the weights, the optimiser and the stream of samples agree."""

    def __init__(self, task: Task, checkpoints: Checkpoints) -> None:
        self.task = task
        self.checkpoints = checkpoints
        self.schedule = task.recipe.trainer
        self.metrics_file = task.recipe.output / "metrics.csv"
        self.step = checkpoints.saved_step
        self.bar = progress_bar(None, "train", quiet=True)  # A run may fail before its real one is opened.
        self.has_stopped = False
        """Whether a signal has ended the run before its last step."""

    def on_fit_start(self, trainer: Trainer, module: LightningModule) -> None:
        """Bring the table of metrics to the step that the run goes on from, with any validation that a stop cut off."""
        rows = _rows_up_to(self.metrics_file, self.step)
        was_validated = any(row.startswith(f"{self.step},val/") for row in rows)
        if trainer.is_global_zero:
            with atomic_path(self.metrics_file) as scratch:
                scratch.write_text("".join(f"{line}\n" for line in [METRICS_HEADER, *rows]))

        if self.step == 0:
            if self.schedule.best_by is not None:  # A misspelt name should not come to light only hours later.
                metric_to_choose_by(self.schedule.best_by, self.task.validation_metrics())
        elif self._is_due(self.schedule.validate_every) and not was_validated:
            self._validate(trainer)

    def on_train_start(self, trainer: Trainer, module: LightningModule) -> None:
        """Open the progress bar at the step that the run goes on from."""
        self.step = trainer.global_step
        self.bar = progress_bar(self.schedule.steps, "train", "step", done=self.step, quiet=not trainer.is_global_zero)

    def on_train_batch_end(self, trainer: Trainer, module: LightningModule, _: Any, batch: Any, index: int) -> None:
        """Do whatever is due after a step."""
        if trainer.global_step == self.step:  # This batch's gradient was only accumulated.
            return
        self.step = trainer.global_step
        self.checkpoints.confirm()
        losses = self.task.latest_losses
        self.bar.set_postfix(loss=f"{losses['loss']:.4g}", refresh=False)
        self.bar.update()

        if self._is_due(self.schedule.log_every):
            self._log_metrics(trainer, losses)
        # Validation may take longer than a scheduler waits, so the checkpoint comes first, and a stop puts it off.
        validates = self._is_due(self.schedule.validate_every)
        if validates or self._is_due(self.schedule.checkpoint_every):
            self.checkpoints.save(trainer, batch)
        if validates and not self._stops_early():
            self.bar.clear()
            self._validate(trainer)

        if self._stops_early():
            if self.checkpoints.saved_step != self.step:
                self.checkpoints.save(trainer, batch)
            self.has_stopped = True
            trainer.should_stop = True

    def on_save_checkpoint(self, trainer: Trainer, module: LightningModule, checkpoint: dict[str, Any]) -> None:
        checkpoint["cloaf"] = self.task.header
        if self.checkpoints.history is not None:
            self.checkpoints.history.add_to(checkpoint)

    def on_train_end(self, trainer: Trainer, module: LightningModule) -> None:
        self.bar.close()

    def on_exception(self, trainer: Trainer, module: LightningModule, error: BaseException) -> None:
        self.bar.close()

    def _is_due(self, interval: int) -> bool:
        """Return whether this step ends an interval. The last step ends them all."""
        return self.step % interval == 0 or self.step == self.schedule.steps

    def _stops_early(self) -> bool:
        """Return whether a signal ends the run at this step. At the last step, it might as well finish."""
        return self.task.must_stop() and self.step < self.schedule.steps

    def _log_metrics(self, trainer: Trainer, metrics: dict[str, float]) -> None:
        """Write metrics to the table and to TensorBoard, from the first process only."""
        if not trainer.is_global_zero:
            return
        with self.metrics_file.open("a", newline="") as stream:
            rows = [(self.step, name, value) for name, value in metrics.items()]
            csv.writer(stream, lineterminator="\n").writerows(rows)
        trainer.loggers[0].log_metrics(metrics, self.step)

    def _validate(self, trainer: Trainer) -> None:
        """Log and print the task's metrics on its held-out data, if it has any, and keep the best weights."""
        metrics = self.task.validation_metrics()
        self.checkpoints.keep_if_best(metrics)
        self._log_metrics(trainer, {f"val/{name}": value for name, value in metrics.items()})
        if metrics and trainer.is_global_zero:
            summary = ", ".join(f"{name} {value:.4g}" for name, value in metrics.items())
            log.info("step %d: %s", self.step, summary)


def _rows_up_to(path: Path, last_step: int) -> list[str]:
    """Return whatever rows a table of metrics has up to a step."""
    rows = path.read_text().splitlines()[1:] if path.exists() else []
    # A run that was killed may have logged past its last checkpoint, or stopped in the middle of a row.
    whole_rows = [row for row in rows if row.count(",") == METRICS_HEADER.count(",")]
    return [row for row in whole_rows if int(row.partition(",")[0]) <= last_step]
