"""Which settings a run goes on with, when its folder already holds a checkpoint."""

import logging
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import torch

from cloaf.errors import InputError
from cloaf.io.configs import Key, validate
from cloaf.training.settings import Recipe

log = logging.getLogger(__name__)
CONFIGS_VERSION = 2
"""Raised by each release that changes a shipped config. A checkpoint holds the version that its run began under."""
_PLACEMENT = ("output", "hardware")
"""These say where a run is, and always follow the config."""
_MAY_CHANGE = {
    ("trainer", "steps"),
    ("trainer", "learning_rate"),
    ("trainer", "log_every"),
    ("trainer", "checkpoint_every"),
    ("trainer", "validate_every"),
}
_ALWAYS_KEPT = {("loss", "cloaf", "flow"), ("loss", "supervised", "averaging")}


def _differences(then: Any, now: Any, key: Key = ()) -> Iterator[tuple[Key, Any, Any]]:
    if isinstance(then, dict) and isinstance(now, dict):
        for name in now | then:
            yield from _differences(then.get(name), now.get(name), (*key, name))
    elif then != now:
        yield key, then, now


def _described(key: Key, value: Any) -> str:
    name = ".".join(key)
    if value is None:
        return f"no {name}"
    return name if isinstance(value, dict) else f"{name} `{value}`"


def read_run(path: Path) -> dict[str, Any]:
    """Return a checkpoint's `cloaf_recipe`, `global_step` and `cloaf_configs_version`, without reading its weights."""
    try:
        stored = torch.load(path, "cpu", weights_only=True, mmap=True)
        facts = {key: stored[key] for key in ("cloaf_recipe", "global_step")}
        return facts | {"cloaf_configs_version": configs_version_of(stored)}
    except Exception as error:
        raise InputError(f"{path}: is damaged or not cloaf's; delete it to start afresh, or change `output`") from error


def configs_version_of(checkpoint: dict[str, Any]) -> int:
    return checkpoint.get("cloaf_configs_version", 1)


def resumed(recipe: Recipe) -> Recipe:
    """Return the settings that a run goes on with, or refuse a change that would make it another run.

    The shipped configs may have changed since a run that an earlier release began. Such a run keeps its own settings
    wherever the user's files and flags do not set them. A run does not store `eval.report`, so read that from `recipe`.
    """
    path = recipe.last_checkpoint
    if not path.exists():
        return recipe
    stored = read_run(path)
    if stored["cloaf_recipe"].get("recipe") != recipe.recipe:
        raise InputError(f"{path}: belongs to a run with other `recipe` settings; choose another `--output`")
    is_from_earlier_release = stored["cloaf_configs_version"] < CONFIGS_VERSION

    now = recipe.model_dump(mode="json")
    settings = validate(type(recipe), stored["cloaf_recipe"], path).model_dump(mode="json")
    settings |= {name: now[name] for name in _PLACEMENT}
    kept = []
    for key, old, new in list(_differences(settings, now)):
        if key in _ALWAYS_KEPT or (is_from_earlier_release and not recipe.is_set_by_user(key)):
            kept.append(_described(key, old))
        elif key in _MAY_CHANGE:
            section, name = key
            settings[section][name] = new
        else:
            raise InputError(
                f"{path}: belongs to a run with other `{key[0]}` settings, as it began with {_described(key, old)}; "
                "choose another `--output`"
            )
    if kept:
        remedy = "to train with the settings that the config has now, choose another `--output`"
        log.warning("%s: began with %s, and keeps that; %s", path, ", ".join(kept), remedy)
    log.info("resuming from step %d of %s", stored["global_step"], path)
    return validate(type(recipe), settings, path)
