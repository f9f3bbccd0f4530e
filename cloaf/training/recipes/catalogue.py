"""Which settings and which task each kind of recipe has."""

import ctypes
import platform
from collections.abc import Sequence
from importlib import import_module
from pathlib import Path

import torch

from cloaf.errors import InputError
from cloaf.hps.checkpoints import build_model
from cloaf.hps.models.photo import PhotoRegressor
from cloaf.io.configs import read_config, validate
from cloaf.training.devices import lightning_arguments
from cloaf.training.recipes.photo import PhotoTask
from cloaf.training.recipes.regressor import RegressorRecipe, RegressorTask
from cloaf.training.run import fit
from cloaf.training.settings import Recipe
from cloaf.training.task import Task

RECIPES = {name.lower(): name for name in ("Regressor", "Field", "Coap", "HipNet", "XAvatar", "Prior")}
"""By module, the prefix of its `...Recipe` and `...Task` classes."""


def recipe_class(kind: str, role: str = "Recipe") -> type:
    return getattr(import_module(f"cloaf.training.recipes.{kind}"), RECIPES[kind] + role)


def load_recipe(path: str | Path, overrides: Sequence[str] = ()) -> Recipe:
    values = read_config(path, overrides)
    if (kind := str(values.get("recipe", "regressor"))) not in RECIPES:
        raise InputError(f"{path}: the recipe {kind!r} is unknown; choose one of {', '.join(RECIPES)}")
    recipe: Recipe = validate(recipe_class(kind), values, path)
    lightning_arguments(recipe.hardware)  # refuse an absent device before any data is prepared
    recipe = recipe.with_own_keys(values.own_keys)
    return recipe.yielding_to_own_weights() if isinstance(recipe, RegressorRecipe) else recipe


def _keep_freed_memory() -> None:
    """glibc hands each large tensor back to the kernel, and faulting it in again takes a third of a CPU step."""
    if platform.libc_ver()[0] == "glibc" and not torch.cuda.is_available():
        set_option, trim_threshold, most_mappings = ctypes.CDLL(None).mallopt, -1, -4
        set_option(trim_threshold, 1 << 30)
        set_option(most_mappings, 0)


def task_for(recipe: Recipe) -> Task:
    """Build a recipe's network, data and losses."""
    body = recipe.chosen_body()
    if not isinstance(recipe, RegressorRecipe):
        return recipe_class(recipe.recipe, "Task")(recipe, body)
    model = build_model(recipe.model, body)
    if isinstance(model.network, PhotoRegressor):
        return PhotoTask(recipe, body, model)
    if recipe.model.cache_features or recipe.data.projected:
        raise InputError("`model.cache_features` and `data.projected` need a photo regressor; leave them out")
    return RegressorTask(recipe, body, model)


def run_settled(recipe: Recipe) -> Path:
    """Train with the settings that `resumed` has returned, and return the path of the weights."""
    _keep_freed_memory()
    torch.manual_seed(recipe.seed)
    return fit(task_for(recipe))
