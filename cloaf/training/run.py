"""Running a task under Lightning, until its last step or until it is told to stop."""

import logging
import subprocess
import warnings
from contextlib import suppress
from pathlib import Path

from pytorch_lightning import Trainer
from pytorch_lightning.loggers import TensorBoardLogger

from cloaf.errors import InputError
from cloaf.stopping import Terminated, deferred_stop
from cloaf.training.callbacks import LogAndSave
from cloaf.training.checkpoints import AtomicCheckpointIO, Checkpoints
from cloaf.training.devices import is_first_rank, lightning_arguments, share_cores
from cloaf.training.folder import clear_for_training, read_run, restore_records, set_report_aside
from cloaf.training.history import History
from cloaf.training.task import Divergence, Task

log = logging.getLogger(__name__)

RANKS_EXIT_S = 10
"""After a stop or an error, the first process waits this long for the others that it started."""


def fit(task: Task) -> Path:
    """Train, or go on training, and return the path of the final weights.

    Ctrl-C and SIGTERM take effect after the step in hand, which is saved. They are then raised as a KeyboardInterrupt.
    If the run's folder may hold a checkpoint, the task's recipe must come from `plan_resumption`.
    """
    recipe = task.recipe
    logging.getLogger("pytorch_lightning").setLevel(logging.ERROR)
    stored = read_run(recipe)
    history = None
    if is_first_rank(recipe.hardware):
        history = History(task, stored)
        clear_for_training(recipe, stored)
        restore_records(recipe, stored)  # Changed settings are recorded only with the first weights that they make.

    share_cores(recipe.hardware)
    if recipe.hardware.compile:
        task.network.compile()  # This works in place, so the tensors keep their names.
    checkpoints = Checkpoints(task, history, step=stored.step if stored else 0)
    callback = LogAndSave(task, checkpoints)
    trainer = _build_trainer(task, callback)

    try:
        with deferred_stop() as task.stop_request:
            _take_steps(trainer, task, checkpoints)
            if trainer.is_global_zero and not callback.has_stopped:
                task.save_extras()
                set_report_aside(recipe)
                checkpoints.write_final()  # This comes last, since it marks the run as finished.
            trainer.strategy.barrier()  # No process returns the path before the file is there.
        if callback.has_stopped or task.stop_request.interrupt:
            raise task.stop_request.interrupt or Terminated  # The signal may have come to another process.
    except BaseException as error:
        _wait_for_other_ranks(trainer)
        if isinstance(error, KeyboardInterrupt) and trainer.is_global_zero:
            _say_what_is_saved(task)
        raise
    finally:
        checkpoints.confirm()
    return recipe.final_weights


def _build_trainer(task: Task, callback: LogAndSave) -> Trainer:
    """Return a trainer that only takes the steps, and leaves logs, checkpoints and stopping to the callback."""
    recipe = task.recipe
    schedule = recipe.trainer
    hardware = lightning_arguments(recipe.hardware, task.may_have_idle_parameters)
    hardware["plugins"] = [*hardware.get("plugins", []), AtomicCheckpointIO()]
    # TensorBoard is told to hide what an earlier attempt logged past the checkpoint.
    logger = TensorBoardLogger(
        recipe.output, "tensorboard", version="", default_hp_metric=False, purge_step=callback.step + 1
    )
    trainer = Trainer(
        **hardware,
        max_steps=schedule.steps,
        accumulate_grad_batches=schedule.accumulate,
        gradient_clip_val=schedule.clip_gradients,
        logger=logger,
        log_every_n_steps=schedule.steps + 1,  # That is never.
        callbacks=[callback],
        enable_checkpointing=False,
        enable_progress_bar=False,
        enable_model_summary=False,
        use_distributed_sampler=False,  # The task gives each process its own samples.
        default_root_dir=recipe.output,
    )
    # On SIGTERM Lightning would exit without saving, and broadcast from within the handler, in the middle of a step.
    trainer._signal_connector._sigterm_notifier_fn = lambda *_: None  # type: ignore[method-assign]
    return trainer


def _take_steps(trainer: Trainer, task: Task, checkpoints: Checkpoints) -> None:
    """Run Lightning's loop from the run's checkpoint, if it has one."""
    checkpoint = task.recipe.last_checkpoint if checkpoints.saved_step else None
    try:
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", module="pytorch_lightning")  # Its tips do not apply to a numbered stream.
            trainer.fit(task.train(), ckpt_path=checkpoint, weights_only=True)
    except Divergence as error:
        if not trainer.is_global_zero:
            raise
        raise InputError(f"{error}; {checkpoints.after_divergence(trainer.global_step)}") from None
    except SystemExit:
        # Lightning turns a second Ctrl-C into an exit, which would look like a failure to the caller.
        if not trainer.interrupted:
            raise
        raise KeyboardInterrupt from None


def _wait_for_other_ranks(trainer: Trainer) -> None:
    """See the processes that Lightning started from this one to their end, after a stop or an error."""
    watched = getattr(trainer.strategy.launcher, "procs", [])
    processes = list(watched)
    watched.clear()  # Lightning kills this process as soon as one on that list exits with an error.
    with suppress(subprocess.TimeoutExpired):  # They are waiting for this process, which alone has failed.
        for process in processes:
            process.wait(RANKS_EXIT_S)
    for process in processes:
        process.kill()


def _say_what_is_saved(task: Task) -> None:
    """Advise resuming only if there is a checkpoint to resume from."""
    run = read_run(task.recipe)
    if run is None:
        log.info("no step was saved, so the same command starts anew")
    else:
        log.info("step %d is saved in %s; run the same command again to resume", run.step, task.recipe.last_checkpoint)
