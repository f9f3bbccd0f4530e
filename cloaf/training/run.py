"""Running a task: progress, logs, checkpoints and the final weights."""

import csv
import logging
import warnings
from pathlib import Path
from typing import Any

import torch
from pytorch_lightning import Callback, LightningModule, Trainer
from pytorch_lightning.loggers import TensorBoardLogger

from cloaf.io.atomic import atomic_path
from cloaf.io.configs import write_config
from cloaf.io.weights import write_weights
from cloaf.progress import progress_bar
from cloaf.training.devices import lightning_arguments, share_cores
from cloaf.training.resuming import read_run
from cloaf.training.settings import Recipe
from cloaf.training.task import Task

log = logging.getLogger(__name__)


class _LogAndSave(Callback):
    """Acts between optimiser steps, when the weights, the optimiser and the sample stream agree."""

    def __init__(self, task: Task) -> None:
        self.task, self.folder, self.plan = task, task.recipe.output, task.recipe.trainer
        self.table = self.folder / "metrics.csv"

    def on_train_start(self, trainer: Trainer, module: LightningModule) -> None:
        self.step = trainer.global_step
        quiet = not trainer.is_global_zero
        self.bar = progress_bar(self.plan.steps, "train", "step", done=self.step, quiet=quiet)
        for optimizer, scheduler in zip(trainer.optimizers, trainer.lr_scheduler_configs, strict=True):
            schedule: Any = scheduler.scheduler  # a resumed run follows the settings that it has now
            schedule.base_lrs = [self.plan.learning_rate]
            optimizer.param_groups[0]["lr"] = self.plan.learning_rate * schedule.lr_lambdas[0](self.step)
        if trainer.is_global_zero:
            lines = self.table.read_text().splitlines()[1:] if self.table.exists() else []
            kept = [line for line in lines if line.count(",") == 2 and int(line.partition(",")[0]) <= self.step]
            with atomic_path(self.table) as scratch:
                scratch.write_text("".join(f"{line}\n" for line in ["step,name,value", *kept]))

    def on_train_batch_end(self, trainer: Trainer, module: LightningModule, *_: Any) -> None:
        if trainer.global_step == self.step:
            return
        self.step = trainer.global_step
        last = self.step == self.plan.steps
        figures = self.task.figures
        self.bar.set_postfix(loss=f"{figures['loss']:.4g}", refresh=False)
        self.bar.update()
        if self.step % self.plan.log_every == 0 or last:
            self._record(trainer, figures)
        if self.step % self.plan.checkpoint_every == 0 or last:
            self._save(trainer)
        if self.step % self.plan.validate_every == 0 or last:
            held_out = self.task.validation()
            self._record(trainer, {f"val/{name}": value for name, value in held_out.items()})
            if held_out and trainer.is_global_zero:
                self.bar.clear()
                log.info("step %d: %s", self.step, ", ".join(f"{k} {v:.4g}" for k, v in held_out.items()))

    def on_train_end(self, trainer: Trainer, module: LightningModule) -> None:
        self.bar.close()

    def _record(self, trainer: Trainer, figures: dict[str, float]) -> None:
        if trainer.is_global_zero:
            with self.table.open("a", newline="") as stream:
                csv.writer(stream, lineterminator="\n").writerows((self.step, *item) for item in figures.items())
            trainer.loggers[0].log_metrics(figures, self.step)

    def _save(self, trainer: Trainer) -> None:
        is_finite = [tensor.isfinite().all() for tensor in self.task.network.state_dict().values()]
        if not torch.stack(is_finite).all():
            self.task.diverged("the weights are not finite")
        scratch = self.folder / ".next.ckpt"
        trainer.save_checkpoint(scratch)
        if trainer.is_global_zero:
            scratch.replace(self.task.recipe.last_checkpoint)


def latest_weights(recipe: Recipe) -> Path | None:
    """What a run has trained so far: its final weights, or the checkpoint of a run that was interrupted."""
    final, last = recipe.output / "model.safetensors", recipe.last_checkpoint
    if last.exists() and (not final.exists() or last.stat().st_mtime_ns > final.stat().st_mtime_ns):
        stored = read_run(last)
        if (step := stored["global_step"]) < (steps := stored["cloaf_recipe"].get("trainer", {}).get("steps", 0)):
            log.warning("%s: this run stopped at step %d of %d; train again to finish it", last, step, steps)
        return last
    return final if final.exists() else None


def fit(task: Task) -> Path:
    """Train, or go on training, and return the path of the final weights. The recipe has passed `resumed`."""
    recipe, plan = task.recipe, task.recipe.trainer
    logging.getLogger("pytorch_lightning").setLevel(logging.ERROR)
    checkpoint = last if (last := recipe.last_checkpoint).exists() else None
    share_cores(recipe.hardware)
    trainer = Trainer(
        **lightning_arguments(recipe.hardware),
        max_steps=plan.steps,
        accumulate_grad_batches=plan.accumulate,
        gradient_clip_val=plan.clip_gradients,
        logger=TensorBoardLogger(recipe.output, "tensorboard", version="", default_hp_metric=False),
        log_every_n_steps=plan.steps + 1,  # the callback logs
        callbacks=[_LogAndSave(task)],
        enable_checkpointing=False,
        enable_progress_bar=False,
        enable_model_summary=False,
        use_distributed_sampler=False,
        default_root_dir=recipe.output,
    )
    if trainer.is_global_zero:
        write_config(recipe.output / "config.yaml", recipe)
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", module="pytorch_lightning")  # tips that do not apply to a numbered stream
        try:
            trainer.fit(task.train(), ckpt_path=checkpoint, weights_only=True)
        except SystemExit:
            if not trainer.interrupted:
                raise
            log.info("run the same command again to resume from the last checkpoint in %s", recipe.output)
            raise KeyboardInterrupt from None
    path = recipe.output / "model.safetensors"
    if trainer.is_global_zero:
        write_weights(path, task.network.state_dict(), task.header)
        task.save_extras()
    trainer.strategy.barrier()
    return path
