"""Which settings and which task each kind of recipe has."""

import ctypes
import platform
from collections.abc import Sequence
from importlib import import_module
from pathlib import Path

import torch

from cloaf.errors import InputError
from cloaf.io.configs import read_config, validate
from cloaf.training.devices import lightning_arguments
from cloaf.training.settings import Recipe

RECIPES = {
    "regressor": ("cloaf.training.recipes.regressor", "Regressor"),
    "field": ("cloaf.training.recipes.field", "Field"),
    "coap": ("cloaf.occupancy.coap_training", "Coap"),
    "hipnet": ("cloaf.occupancy.hipnet_training", "HipNet"),
    "xavatar": ("cloaf.occupancy.xavatar_training", "XAvatar"),
    "prior": ("cloaf.prior.training", "Prior"),
}
"""The module, and the prefix of its `...Recipe` and `...Task` classes."""


def _class(kind: str, role: str) -> type:
    module, prefix = RECIPES[kind]
    return getattr(import_module(module), prefix + role)


def load_recipe(path: Path, overrides: Sequence[str]) -> Recipe:
    values = read_config(path, overrides)
    if (kind := str(values.get("recipe", "regressor"))) not in RECIPES:
        raise InputError(f"{path}: the recipe {kind!r} is unknown; choose one of {', '.join(RECIPES)}")
    recipe: Recipe = validate(_class(kind, "Recipe"), values, path)
    lightning_arguments(recipe.hardware)  # refuse an absent device before any data is prepared
    return recipe


def _keep_freed_memory() -> None:
    """glibc hands each large tensor back to the kernel, and faulting it in again takes a third of a CPU step."""
    if platform.libc_ver()[0] == "glibc" and not torch.cuda.is_available():
        set_option, trim_threshold, most_mappings = ctypes.CDLL(None).mallopt, -1, -4
        set_option(trim_threshold, 1 << 30)
        set_option(most_mappings, 0)


def train(recipe: Recipe) -> Path:
    """Run a recipe, and return the path of its weights."""
    from cloaf.training.run import fit, resumed

    recipe = resumed(recipe)
    _keep_freed_memory()
    torch.manual_seed(recipe.seed)
    return fit(_class(recipe.recipe, "Task")(recipe, recipe.chosen_body()))
