"""What a run's folder holds, and which of its weights are the newest. The step decides that, and never a file's time.

The checkpoint is the run's one source of truth. config.yaml and history.json are written from it, for people to read.
"""

import json
import logging
from pathlib import Path
from typing import Any, NamedTuple

import torch

from cloaf.errors import InputError, raise_if_out_of_memory
from cloaf.io.configs import validate, write_config
from cloaf.io.outputs import set_aside
from cloaf.io.text import write_json
from cloaf.io.weights import read_weights
from cloaf.training.origin import Origin, origin_in, read_origin
from cloaf.training.settings import Recipe

log = logging.getLogger(__name__)

CONFIGS_VERSION = 4
"""Raised by each release that changes a shipped config. A checkpoint holds the version that its run began under."""
REPORT_FILES = ("comparison.json", "report.html", "before", "after", "metrics.json", "collisions.png")
"""What the end of `train` and of `demo` writes about the final weights."""
_RECORD_FILES = ("config.yaml", "history.json", "metrics.csv", "tensorboard")


class StoredRun(NamedTuple):
    """What a checkpoint says of its run."""

    settings: dict[str, Any]
    """The recipe as plain values. One from an earlier release lacks the newer keys."""
    step: int
    configs_version: int
    origin: Origin | None
    """None if an earlier release wrote it, and likewise below."""
    inputs: dict[str, dict[str, str]] | None
    """The fingerprints of each input's files."""

    @property
    def planned_steps(self) -> int:
        """The step at which the run was to end."""
        return self.settings.get("trainer", {}).get("steps", 0)


def read_run(recipe: Recipe) -> StoredRun | None:
    """Return what a run's checkpoint says, without reading its weights, or None if there is no checkpoint."""
    path = recipe.last_checkpoint
    if not path.exists():
        return None
    try:
        checkpoint = torch.load(path, map_location="cpu", weights_only=True, mmap=True)
        return StoredRun(
            settings=checkpoint["cloaf_recipe"],
            step=checkpoint["global_step"],
            configs_version=configs_version_of(checkpoint),
            origin=origin_in(checkpoint.get("cloaf")),
            inputs=json.loads(checkpoint.get("cloaf_inputs", "null")),
        )
    except PermissionError:  # It is no reason to advise deleting the checkpoint.
        raise
    except Exception as error:
        raise_if_out_of_memory(error, path)
        raise InputError(f"{path}: is damaged or not cloaf's; delete it to start afresh, or change `output`") from error


def configs_version_of(checkpoint: dict[str, Any]) -> int:
    """Return the `CONFIGS_VERSION` that a checkpoint's run began under. Before the second, none was stored."""
    return checkpoint.get("cloaf_configs_version", 1)


def latest_weights(recipe: Recipe) -> Path | None:
    """Return whichever of a run's final weights and its checkpoint has the later step, or None if it has neither."""
    final = recipe.final_weights
    try:
        run = read_run(recipe)
    except InputError:
        if not final.exists():
            raise
        log.warning("%s: cannot be read, so %s is used, which may be older", recipe.last_checkpoint, final)
        return final
    if run is None:
        return final if final.exists() else None
    if has_final_weights(recipe, run):
        return final

    if run.step < run.planned_steps:
        message = "%s: this run stopped at step %d of %d; train again to finish it"
        log.warning(message, recipe.last_checkpoint, run.step, run.planned_steps)
    return recipe.last_checkpoint


def best_weights(recipe: Recipe) -> Path:
    """Return the file of the weights that did best in a run's validation."""
    if not recipe.best_weights.exists():
        raise InputError(f"{recipe.output}: holds no best weights; train with `data.val`, or use the last ones")
    return recipe.best_weights


def has_final_weights(recipe: Recipe, run: StoredRun) -> bool:
    """Return whether a run's final weights are there, and no older than its checkpoint, as after an extension."""
    origin = read_origin(recipe.final_weights)
    if run.origin is not None:
        return origin is not None and origin.passed_through(run.origin)
    if origin is not None:
        return origin.step >= run.step

    # Earlier releases did not record the step, so the tensors must tell.
    try:
        final = read_weights(recipe.final_weights).tensors
    except InputError:
        return False
    latest = read_weights(recipe.last_checkpoint).tensors
    return all(name in latest and torch.equal(tensor, latest[name]) for name, tensor in final.items())


def is_own_weights(recipe: Recipe) -> bool:
    """Return whether the checkpoint that a run starts from is one of the files that the run itself writes."""
    own_files = (recipe.final_weights, recipe.best_weights, recipe.last_checkpoint)
    checkpoint = recipe.starting_checkpoint
    return checkpoint is not None and checkpoint.resolve() in [path.resolve() for path in own_files]


def write_records(recipe: Recipe, origin: Origin | None) -> None:
    """Write config.yaml and history.json, for weights that were made under a recipe and have this origin."""
    write_config(recipe.output / "config.yaml", recipe)
    history = recipe.output / "history.json"
    if origin is None:
        history.unlink(missing_ok=True)
    else:
        write_json(history, origin.model_dump(mode="json", exclude={"images", "role", "best_by", "validation"}))


def restore_records(recipe: Recipe, run: StoredRun | None) -> None:
    """Write the records of a run's checkpoint. With no checkpoint, they hold the settings that it begins with."""
    if run is None:
        write_records(recipe, origin=None)
        return
    settings = run.settings | {"output": str(recipe.output)}  # The folder may have been copied or moved.
    write_records(validate(type(recipe), settings, recipe.last_checkpoint), run.origin)


def clear_for_training(recipe: Recipe, run: StoredRun | None) -> None:
    """Remove what a killed run left half written, and set aside the results of an earlier run with no checkpoint."""
    for suffix in (".ckpt", ".safetensors"):
        for path in recipe.output.glob(f".*.partial{suffix}"):
            path.unlink()
    weights = [path for path in (recipe.final_weights, recipe.best_weights) if path.exists()]
    if run is not None or not weights:
        return
    # Resuming builds the network from its starting checkpoint, so that file must stay where it is.
    needed = recipe.starting_checkpoint.resolve() if recipe.starting_checkpoint else None
    names = [path.name for path in weights if path.resolve() != needed]
    target = set_aside(recipe.output, [*names, *_RECORD_FILES, *_report_files(recipe)])
    if target is not None:
        log.warning("%s: has no checkpoint, so the run starts anew; the earlier one is in %s", recipe.output, target)


def set_report_aside(recipe: Recipe) -> None:
    """Move the report of a run's final weights out of the way, before those are replaced."""
    set_aside(recipe.output, _report_files(recipe))


def _report_files(recipe: Recipe) -> tuple[str, ...]:
    """Return the names of a report's files. They are common names, so they count as cloaf's only beside a report."""
    is_demo = (recipe.output / "metrics.json").exists() and (recipe.output / "collisions.png").exists()
    return REPORT_FILES if is_demo or (recipe.output / "comparison.json").exists() else ()
