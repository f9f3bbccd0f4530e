"""Which settings a run goes on with, when its folder already holds a checkpoint."""

import logging
from collections.abc import Iterator
from typing import Any, NamedTuple

from cloaf.errors import InputError
from cloaf.io.configs import Key, validate
from cloaf.training.folder import CONFIGS_VERSION, StoredRun, has_final_weights, read_run
from cloaf.training.history import warn_of_changed_inputs
from cloaf.training.inputs import inputs_of
from cloaf.training.settings import Recipe

log = logging.getLogger(__name__)

_PLACEMENT_SECTIONS = ("output", "hardware")
"""These say where a run is, and always follow the config."""
_CHANGEABLE_KEYS = {
    ("trainer", "steps"),
    ("trainer", "learning_rate"),
    ("trainer", "log_every"),
    ("trainer", "checkpoint_every"),
    ("trainer", "validate_every"),
    ("trainer", "best_by"),
    ("model", "activation_checkpointing"),
}
_KEPT_KEYS = {("loss", "cloaf", "flow"), ("loss", "supervised", "averaging")}
"""Early runs stored neither key. Whatever a config says of them now, a run keeps what it began with."""
_START_ANEW = "to start anew, choose another `--output`"


class Resumption(NamedTuple):
    """What is to become of a run's folder."""

    recipe: Recipe
    """The settings to go on with. For a finished run, those that it was trained with."""
    is_finished: bool = False
    """Whether the final weights are there, and no more steps are asked for."""
    has_unused_changes: bool = False
    """Whether the config differs from a run that has taken all its steps."""


def plan_resumption(recipe: Recipe) -> Resumption:
    """Return the settings that a run goes on with, or refuse a change that would make it another run.

    The shipped configs may have changed since a run that an earlier release began. Such a run keeps its own settings
    wherever the user's files and flags do not set them. A run does not store `eval.report`, so read that from `recipe`.
    """
    path = recipe.last_checkpoint
    run = read_run(recipe)
    if run is None:
        return Resumption(recipe)
    if run.settings.get("recipe") != recipe.recipe:
        change = _describe_change(("recipe",), run.settings.get("recipe"), recipe.recipe)
        problem = f"belongs to a run with other `recipe` settings, as it began with {change}"
        raise InputError(f"{path}: {problem}; {_START_ANEW}")

    # Validation gives the keys that an earlier release lacked their defaults.
    stored = validate(type(recipe), run.settings, path)
    stored = stored.model_copy(update={section: getattr(recipe, section) for section in _PLACEMENT_SECTIONS})
    settings = stored.model_dump(mode="json")
    changes = _allowed_changes(settings, recipe, run)
    steps = changes.get(("trainer", "steps"), stored.trainer.steps)
    if steps <= run.step:
        return _without_more_steps(stored, run, changes, steps)

    for (section, name), value in changes.items():
        settings[section][name] = value
    log.info("resuming from step %d of %s", run.step, path)
    return Resumption(validate(type(recipe), settings, path))


def _allowed_changes(settings: dict[str, Any], recipe: Recipe, run: StoredRun) -> dict[Key, Any]:
    """Return the values that a recipe changes in a run's settings. A change that no run may make is refused."""
    path = recipe.last_checkpoint
    is_from_earlier_release = run.configs_version < CONFIGS_VERSION
    changes: dict[Key, Any] = {}
    kept = []
    for key, stored_value, requested_value in _differences(settings, recipe.model_dump(mode="json")):
        shipped_config_changed = is_from_earlier_release and not recipe.is_set_by_user(key)
        if key in _KEPT_KEYS or shipped_config_changed:
            kept.append(_describe(key, stored_value))
        elif key in _CHANGEABLE_KEYS:
            changes[key] = requested_value
        else:
            state = "finished run" if run.step >= run.planned_steps else "run"
            raise InputError(
                f"{path}: belongs to a {state} with other `{key[0]}` settings, "
                f"as it began with {_describe_change(key, stored_value, requested_value)}; {_START_ANEW}"
            )

    if kept:
        remedy = "to train with the settings that the config has now, choose another `--output`"
        log.warning("%s: began with %s, and keeps that; %s", path, ", ".join(kept), remedy)
    return changes


def _without_more_steps(stored: Recipe, run: StoredRun, changes: dict[Key, Any], steps: int) -> Resumption:
    """Return the plan for a run that has taken as many steps as are asked for. It keeps all its settings."""
    is_finished = has_final_weights(stored, run)
    if steps < run.step < run.planned_steps and not is_finished:
        raise InputError(
            f"{stored.last_checkpoint}: is at step {run.step} of {run.planned_steps}, and trainer.steps is now "
            f"{steps}; ask for {run.step} or more, or {_START_ANEW}"
        )

    settings = stored.model_dump(mode="json")
    unused = []
    for key, value in changes.items():
        section, name = key
        if key != ("trainer", "steps") or value != run.step:
            unused.append(_describe_change(key, settings[section][name], value))
    if unused:
        log.warning("no step is left to take with other settings: the run had %s", "; ".join(unused))

    if is_finished:
        warn_of_changed_inputs(run, inputs_of(stored), "its weights were trained on the earlier ones")
        message = "%s: this run is finished, at step %d; to extend it, raise `trainer.steps`, and %s"
        log.warning(message, stored.output, run.step, _START_ANEW)
    else:
        log.info("resuming from step %d of %s, which is the last", run.step, stored.last_checkpoint)
    schedule = stored.trainer.model_copy(update={"steps": run.step})
    return Resumption(stored.model_copy(update={"trainer": schedule}), is_finished, bool(unused))


def _differences(stored: Any, requested: Any, key: Key = ()) -> Iterator[tuple[Key, Any, Any]]:
    """Yield each key at which two nested mappings differ, with both values. One that is absent is None."""
    if isinstance(stored, dict) and isinstance(requested, dict):
        for name in requested | stored:
            yield from _differences(stored.get(name), requested.get(name), (*key, name))
    elif stored != requested:
        yield key, stored, requested


def _describe(key: Key, value: Any) -> str:
    """Return a setting in the words of a message, where it follows "began with"."""
    name = ".".join(key)
    if value is None:
        return f"no {name}"
    if isinstance(value, dict):
        return name
    return f"{name} `{value}`"


def _describe_change(key: Key, stored: Any, requested: Any) -> str:
    """Return a setting with both its values, in the words of a message."""
    if requested is None:
        now = "none"
    elif isinstance(requested, dict):
        now = "one"
    else:
        now = f"`{requested}`"
    return f"{_describe(key, stored)}, where the config now has {now}"
