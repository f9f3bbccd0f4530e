"""From the `config` and `overrides` of a workflow to a recipe, which is a config as a validated settings object."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from cloaf.errors import InputError
from cloaf.training.recipes import catalogue
from cloaf.training.settings import Recipe

Config = str | Path | Mapping[str, Any] | Recipe
Overrides = Sequence[str] | Mapping[str, Any]


def load_recipe(config: Config, overrides: Overrides = ()) -> Recipe:
    """Return the frozen settings object of a config, which `train`, `evaluate`, `compare` and `check_data` all take.

    Args:
        config: a YAML file, the name of a shipped one, or a mapping with such a file's content, as in
            `{"extends": "finetune", "output": "runs/mine"}`. A settings object is returned as it is.
        overrides: a mapping, as in `{"trainer": {"steps": 500}}` or `{"trainer.steps": 500}`, or the words of the
            command line, as in `["--trainer.steps", "500"]`.
    """
    if not isinstance(config, Recipe):
        return catalogue.load_recipe(config, overrides)
    if overrides:
        # Loading has settled the keys that depend on who set them, and an override would skip those rules.
        raise InputError("a settings object takes no overrides; give them to the `load_recipe` that makes it")
    return config


def config_name(config: Config) -> str:
    """Return what to call a config in a message."""
    return str(config) if isinstance(config, str | Path) else "the config"
