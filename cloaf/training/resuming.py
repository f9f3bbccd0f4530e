"""Which settings a run goes on with, when its folder already holds a checkpoint."""

import logging
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

import torch

from cloaf.errors import InputError
from cloaf.io.configs import Key, validate
from cloaf.training.settings import Recipe

log = logging.getLogger(__name__)

CONFIGS_VERSION = 2
"""Raised by each release that changes a shipped config. A checkpoint holds the version that its run began under."""
_PLACEMENT_SECTIONS = ("output", "hardware")
"""These say where a run is, and always follow the config."""
_CHANGEABLE_KEYS = {
    ("trainer", "steps"),
    ("trainer", "learning_rate"),
    ("trainer", "log_every"),
    ("trainer", "checkpoint_every"),
    ("trainer", "validate_every"),
    ("model", "activation_checkpointing"),
}
_KEPT_KEYS = {("loss", "cloaf", "flow"), ("loss", "supervised", "averaging")}
"""Early runs stored neither key. Whatever a config says of them now, a run keeps what it began with."""


class StoredRun(NamedTuple):
    """What a checkpoint says of its run."""

    settings: dict[str, Any]
    """The recipe as plain values. One from an earlier release lacks the newer keys."""
    step: int
    configs_version: int


def read_run(path: Path) -> StoredRun:
    """Return what a checkpoint says of its run, without reading its weights."""
    try:
        checkpoint = torch.load(path, map_location="cpu", weights_only=True, mmap=True)
        return StoredRun(checkpoint["cloaf_recipe"], checkpoint["global_step"], configs_version_of(checkpoint))
    except Exception as error:
        raise InputError(f"{path}: is damaged or not cloaf's; delete it to start afresh, or change `output`") from error


def configs_version_of(checkpoint: dict[str, Any]) -> int:
    """Return the `CONFIGS_VERSION` that a checkpoint's run began under. Before the second, none was stored."""
    return checkpoint.get("cloaf_configs_version", 1)


def recipe_to_resume(recipe: Recipe) -> Recipe:
    """Return the settings that a run goes on with, or refuse a change that would make it another run.

    The shipped configs may have changed since a run that an earlier release began. Such a run keeps its own settings
    wherever the user's files and flags do not set them. A run does not store `eval.report`, so read that from `recipe`.
    """
    path = recipe.last_checkpoint
    if not path.exists():
        return recipe
    run = read_run(path)
    if run.settings.get("recipe") != recipe.recipe:
        raise InputError(f"{path}: belongs to a run with other `recipe` settings; choose another `--output`")
    is_from_earlier_release = run.configs_version < CONFIGS_VERSION

    requested = recipe.model_dump(mode="json")
    # Validation gives the keys that an earlier release lacked their defaults.
    settings = validate(type(recipe), run.settings, path).model_dump(mode="json")
    settings |= {section: requested[section] for section in _PLACEMENT_SECTIONS}

    kept = []
    for key, stored_value, requested_value in list(_differences(settings, requested)):
        shipped_config_changed = is_from_earlier_release and not recipe.is_set_by_user(key)
        if key in _KEPT_KEYS or shipped_config_changed:
            kept.append(_describe(key, stored_value))
        elif key in _CHANGEABLE_KEYS:
            section, name = key
            settings[section][name] = requested_value
        else:
            raise InputError(
                f"{path}: belongs to a run with other `{key[0]}` settings, "
                f"as it began with {_describe(key, stored_value)}; choose another `--output`"
            )

    if kept:
        remedy = "to train with the settings that the config has now, choose another `--output`"
        log.warning("%s: began with %s, and keeps that; %s", path, ", ".join(kept), remedy)
    log.info("resuming from step %d of %s", run.step, path)
    return validate(type(recipe), settings, path)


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
