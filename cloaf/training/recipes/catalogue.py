"""From a config to its recipe, and from a recipe to its task and its run."""

import ctypes
import platform
from collections.abc import Mapping, Sequence
from importlib import import_module
from pathlib import Path
from typing import Any

import torch

from cloaf.errors import InputError
from cloaf.hps.checkpoints import SHIPPED_REGRESSORS, ModelSettings, build_model
from cloaf.hps.models.photo import PhotoRegressor
from cloaf.io.configs import flag_pairs, read_config, validate
from cloaf.training.devices import lightning_arguments
from cloaf.training.flags import with_text_quoted
from cloaf.training.folder import CONFIGS_VERSION, read_run
from cloaf.training.recipes.photo import PhotoTask
from cloaf.training.recipes.regressor import RegressorRecipe, RegressorTask
from cloaf.training.run import fit
from cloaf.training.settings import Recipe
from cloaf.training.task import Task

RECIPES = {
    "regressor": ("RegressorRecipe", "RegressorTask"),
    "field": ("FieldRecipe", "FieldTask"),
    "coap": ("CoapRecipe", "CoapTask"),
    "hipnet": ("HipNetRecipe", "HipNetTask"),
    "xavatar": ("XAvatarRecipe", "XAvatarTask"),
    "prior": ("PriorRecipe", "PriorTask"),
}
"""The two classes in each kind's module. They are named and not imported, so that a run loads only what it needs."""

# These are glibc's numbers for the options of `mallopt`.
M_TRIM_THRESHOLD = -1
M_MMAP_MAX = -4


def recipe_class(kind: str) -> type:
    """Return the class of the settings of one of `RECIPES`."""
    recipe_name, _ = RECIPES[kind]
    return getattr(import_module(f"cloaf.training.recipes.{kind}"), recipe_name)


def _task_class(kind: str) -> type:
    _, task_name = RECIPES[kind]
    return getattr(import_module(f"cloaf.training.recipes.{kind}"), task_name)


def load_recipe(config: str | Path | Mapping[str, Any], overrides: Sequence[str] | Mapping[str, Any] = ()) -> Recipe:
    """Return the validated settings of a config under some overrides. Both are as for `read_config`."""
    source = "the config" if isinstance(config, Mapping) else config
    settings_class = _settings_class(config, overrides, source)
    if not isinstance(overrides, Mapping):
        overrides = with_text_quoted(overrides, settings_class)
    values = read_config(config, overrides)
    recipe: Recipe = validate(settings_class, values, source)
    lightning_arguments(recipe.hardware)  # This refuses an absent device before any data is prepared.
    recipe = recipe.with_user_keys(values.own_keys)
    if isinstance(recipe, RegressorRecipe):
        return recipe.without_conflicting_defaults()
    return recipe


def _settings_class(
    config: str | Path | Mapping[str, Any], overrides: Sequence[str] | Mapping[str, Any], source: object
) -> type[Recipe]:
    """Return the class of a config's recipe. It is needed first, since its types say how the other flags are read."""
    if not isinstance(overrides, Mapping):
        overrides = [f"{flag}={text}" for flag, text in flag_pairs(overrides) if flag == "--recipe" and text]
    values = read_config(config, overrides)
    kind = str(values.get("recipe", "regressor"))
    if kind not in RECIPES:
        origin = values.origin_of(("recipe",), source)
        raise InputError(f"{origin}: the recipe {kind!r} is unknown; choose one of {', '.join(RECIPES)}")
    return recipe_class(kind)


def build_task(recipe: Recipe) -> Task:
    """Return the task that holds a recipe's network, data and losses."""
    body = recipe.chosen_body()
    if not isinstance(recipe, RegressorRecipe):
        return _task_class(recipe.recipe)(recipe, body)

    # Only its checkpoint may say what kind of regressor it is, so the network comes before the task.
    model = build_model(_model_settings(recipe), body)
    if isinstance(model.network, PhotoRegressor):
        return PhotoTask(recipe, body, model)
    if recipe.model.cache_features or recipe.data.projected:
        raise InputError("`model.cache_features` and `data.projected` need a photo regressor; leave them out")
    return RegressorTask(recipe, body, model)


def _model_settings(recipe: RegressorRecipe) -> ModelSettings:
    """Return what a run's network is built from.

    That is its starting checkpoint, unless an earlier release began it from a shipped regressor. The regressor of that
    name may have other layers now, so the run's own checkpoint stands in.
    """
    if str(recipe.model.checkpoint) not in SHIPPED_REGRESSORS:
        return recipe.model
    run = read_run(recipe)
    if run is None or run.configs_version == CONFIGS_VERSION:
        return recipe.model
    return recipe.model.model_copy(update={"checkpoint": recipe.last_checkpoint})


def train_recipe(recipe: Recipe) -> Path:
    """Train with the settings that `plan_resumption` has returned, and return the path of the weights."""
    _keep_freed_memory()
    torch.manual_seed(recipe.seed)  # This decides the initial weights. The task then seeds each batch.
    return fit(build_task(recipe))


def _keep_freed_memory() -> None:
    """Stop glibc from handing each large tensor back to the kernel. Faulting it in takes a third of a CPU step."""
    if platform.libc_ver()[0] != "glibc" or torch.cuda.is_available():
        return
    libc = ctypes.CDLL(None)
    libc.mallopt(M_TRIM_THRESHOLD, 1 << 30)
    libc.mallopt(M_MMAP_MAX, 0)
