"""Running a task under Lightning, and finding the weights that a run has left."""

import logging
import warnings
from pathlib import Path

from pytorch_lightning import Trainer
from pytorch_lightning.loggers import TensorBoardLogger

from cloaf.io.configs import write_config
from cloaf.io.weights import write_weights
from cloaf.training.callbacks import LogAndSave
from cloaf.training.devices import lightning_arguments, share_cores
from cloaf.training.resuming import read_run
from cloaf.training.settings import Recipe
from cloaf.training.task import Task

log = logging.getLogger(__name__)


def fit(task: Task) -> Path:
    """Train, or go on training, and return the path of the final weights.

    If the run's folder may hold a checkpoint, the task's recipe must come from `recipe_to_resume`.
    """
    recipe = task.recipe
    logging.getLogger("pytorch_lightning").setLevel(logging.ERROR)
    checkpoint = recipe.last_checkpoint if recipe.last_checkpoint.exists() else None
    share_cores(recipe.hardware)
    if recipe.hardware.compile:
        task.network.compile()  # This works in place, so the tensors keep their names.
    trainer = _build_trainer(task)
    if trainer.is_global_zero:
        write_config(recipe.output / "config.yaml", recipe)

    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", module="pytorch_lightning")  # Its tips do not apply to a numbered stream.
        try:
            trainer.fit(task.train(), ckpt_path=checkpoint, weights_only=True)
        except SystemExit:
            # Lightning turns Ctrl-C into an exit, which would look like a failure to the caller.
            if not trainer.interrupted:
                raise
            log.info("run the same command again to resume from the last checkpoint in %s", recipe.output)
            raise KeyboardInterrupt from None

    if trainer.is_global_zero:
        write_weights(recipe.final_weights, task.network.state_dict(), task.header)
        task.save_extras()
    trainer.strategy.barrier()  # No process returns the path before the file is there.
    return recipe.final_weights


def _build_trainer(task: Task) -> Trainer:
    """Return a trainer that only takes the steps, and leaves logs and checkpoints to `LogAndSave`."""
    recipe = task.recipe
    schedule = recipe.trainer
    return Trainer(
        **lightning_arguments(recipe.hardware, task.may_have_idle_parameters),
        max_steps=schedule.steps,
        accumulate_grad_batches=schedule.accumulate,
        gradient_clip_val=schedule.clip_gradients,
        logger=TensorBoardLogger(recipe.output, "tensorboard", version="", default_hp_metric=False),
        log_every_n_steps=schedule.steps + 1,  # That is never.
        callbacks=[LogAndSave(task)],
        enable_checkpointing=False,
        enable_progress_bar=False,
        enable_model_summary=False,
        use_distributed_sampler=False,  # The task gives each process its own samples.
        default_root_dir=recipe.output,
    )


def latest_weights(recipe: Recipe) -> Path | None:
    """Return the newest of a run's final weights and its checkpoint, or None if it has neither."""
    final = recipe.final_weights
    checkpoint = recipe.last_checkpoint
    if not checkpoint.exists():
        return final if final.exists() else None
    # A finished run that was then given more steps has both, and its checkpoint is the newer.
    if final.exists() and final.stat().st_mtime_ns >= checkpoint.stat().st_mtime_ns:
        return final

    run = read_run(checkpoint)
    planned_steps = run.settings.get("trainer", {}).get("steps", 0)
    if run.step < planned_steps:
        message = "%s: this run stopped at step %d of %d; train again to finish it"
        log.warning(message, checkpoint, run.step, planned_steps)
    return checkpoint
