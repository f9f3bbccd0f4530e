"""Saving a run's checkpoint and its best weights, so that diverged weights never replace good ones."""

import io
import logging
import math
import os
from contextlib import suppress
from pathlib import Path
from typing import Any

import torch
from pytorch_lightning import Trainer
from pytorch_lightning.plugins.io import TorchCheckpointIO

from cloaf.errors import InputError
from cloaf.io.atomic import atomic_path
from cloaf.io.weights import write_weights
from cloaf.training.folder import read_run, restore_records, write_records
from cloaf.training.history import History
from cloaf.training.origin import Origin, read_origin
from cloaf.training.task import Task

log = logging.getLogger(__name__)

HIGHER_IS_BETTER = ("pck", "auc", "iou", "consistency")
"""A validation metric whose name holds one of these is a score. Every other is an error."""


class AtomicCheckpointIO(TorchCheckpointIO):
    """Writes a checkpoint beside its place. Lightning's own way goes through TMPDIR, which on a cluster is small."""

    def save_checkpoint(self, checkpoint: dict[str, Any], path: Any, storage_options: Any = None) -> None:
        """Replace the file at `path` with a whole checkpoint, or leave it as it is."""
        # Written straight to a full disk, torch would raise an error that names neither the file nor the cause.
        buffer = io.BytesIO()
        torch.save(checkpoint, buffer)
        with atomic_path(path) as scratch:
            scratch.write_bytes(buffer.getbuffer())


class Checkpoints:
    """The files that hold a run's weights. Every process calls `save`, and only the first one writes.

    New weights are tried on a batch before they are saved. Only the next step shows that they also train, so until
    that has passed, the checkpoint before them is kept too.
    """

    def __init__(self, task: Task, history: History | None, step: int) -> None:
        """`history` is None in all processes but the first, and `step` is that of the checkpoint, or 0."""
        self.task = task
        self.recipe = task.recipe
        self.history = history
        self.saved_step = step
        self._previous = self.recipe.output / ".previous.ckpt"
        self._can_go_back = False

    def save(self, trainer: Trainer, batch: Any) -> None:
        """Replace the last checkpoint, unless the weights have diverged. `batch` is the one to try them on."""
        self.task.check_weights(batch)
        if self.history is not None:
            self._keep_previous()
        trainer.save_checkpoint(self.recipe.last_checkpoint)
        self.saved_step = trainer.global_step
        if self.history is not None:
            write_records(self.recipe, self.history.at(self.saved_step))

    def confirm(self) -> None:
        """Let go of the checkpoint before the last."""
        if self._can_go_back:
            self._previous.unlink(missing_ok=True)
            self._can_go_back = False

    def after_divergence(self, failed_weights_step: int) -> str:
        """Leave only a good checkpoint in place, and return the end of the error's message, which names it.

        Args:
            failed_weights_step: the step that made the weights with which the run failed.
        """
        last = self.recipe.last_checkpoint
        if failed_weights_step == self.saved_step and last.exists():
            if not self._can_go_back:
                return (
                    f"the weights in {last} give this, so a lower rate cannot help. "
                    "Check the labels, or start anew in another `--output`"
                )
            self._go_back()

        run = read_run(self.recipe)
        kept = f"the last good checkpoint is {last}, of step {run.step}" if run else "there is no checkpoint yet"
        return f"{kept}. Lower trainer.learning_rate, or check the labels"

    def write_final(self) -> None:
        """Write the weights of the last checkpoint as the run's result."""
        assert self.history is not None
        self._write_weights(self.recipe.final_weights, self.history.at(self.saved_step))

    def keep_if_best(self, metrics: dict[str, float]) -> None:
        """Write the weights of the last checkpoint as the best, if their validation metrics are the best so far."""
        name = metric_to_choose_by(self.recipe.trainer.best_by, metrics)
        if self.history is None or name is None or not math.isfinite(metrics[name]):
            return
        origin = self.history.at(self.saved_step)
        best = read_origin(self.recipe.best_weights)
        # The file may be the checkpoint that this run began from, and so another run's best.
        if best is not None and best.parent == origin.parent and name in best.validation:
            sign = 1 if any(word in name.lower() for word in HIGHER_IS_BETTER) else -1
            if sign * metrics[name] <= sign * best.validation[name]:
                return
        finite = {key: float(value) for key, value in metrics.items() if math.isfinite(value)}
        origin = origin.model_copy(update={"role": "best", "best_by": name, "validation": finite})
        self._write_weights(self.recipe.best_weights, origin)

    def _keep_previous(self) -> None:
        """Give the present checkpoint a second name, so that there is no moment without a `last.ckpt`."""
        self._previous.unlink(missing_ok=True)
        with suppress(OSError):  # On a file system without hard links there is no going back.
            if self.recipe.last_checkpoint.exists():
                os.link(self.recipe.last_checkpoint, self._previous)
            self._can_go_back = True

    def _go_back(self) -> None:
        """Put the previous checkpoint in the place of the last one, which stays as diverged.ckpt."""
        last = self.recipe.last_checkpoint
        last.replace(last.with_name("diverged.ckpt"))
        if self._previous.exists():
            self._previous.replace(last)
        best = read_origin(self.recipe.best_weights)
        if best is not None and best.step == self.saved_step:
            self.recipe.best_weights.unlink()
        restore_records(self.recipe, read_run(self.recipe))

    def _write_weights(self, path: Path, origin: Origin) -> None:
        header = self.task.header | {"origin": origin.model_dump(mode="json")}
        write_weights(path, self.task.network.state_dict(), header)


def metric_to_choose_by(best_by: str | None, metrics: dict[str, float]) -> str | None:
    """Return the name of the validation metric that decides which weights are best, or None if there are none."""
    if best_by is None:
        return next(iter(metrics), None)
    name = best_by.removeprefix("val/")  # That is how the logs spell it.
    if name not in metrics:
        remedy = f"choose one of {', '.join(metrics)}" if metrics else "give the run data to validate on"
        raise InputError(f"trainer.best_by is `{best_by}`, which is none of this run's validation metrics; {remedy}")
    return name
