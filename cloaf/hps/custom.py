"""Networks of the user's own. Importing runs code, so only the user may name a class, and a checkpoint never."""

import json
import sys
from importlib import import_module, invalidate_caches
from pathlib import Path
from typing import Any, Literal

from pydantic import Field, JsonValue
from torch import nn

from cloaf.errors import InputError
from cloaf.hps.regressor import Regressor
from cloaf.io.weights import Weights
from cloaf.settings import Settings


class CustomSettings(Settings):
    """A network of the user's own."""

    kind: Literal["custom"]
    class_path: str
    """`package.module.Class`, a subclass of `cloaf.hps.Regressor`."""
    arguments: dict[str, JsonValue] = Field(default_factory=dict)
    """The keyword arguments of its constructor."""


def import_class(class_path: str) -> Any:
    """Return what `package.module.Class` names. The working folder is searched after Python's own path."""
    working_folder = str(Path.cwd())
    if working_folder not in sys.path:
        sys.path.append(working_folder)
    invalidate_caches()
    module_name, _, class_name = class_path.rpartition(".")
    try:
        return getattr(import_module(module_name), class_name)
    except (ImportError, AttributeError, ValueError, TypeError) as error:
        raise InputError(f"cannot import {class_path} ({error}); put its folder on PYTHONPATH") from error


def construct_custom(class_path: str | type, arguments: dict[str, Any]) -> Regressor:
    """Return an instance of the user's class, which is given by its name or as itself."""
    network_class = import_class(class_path) if isinstance(class_path, str) else class_path
    name = getattr(class_path, "__name__", class_path)
    if not (isinstance(network_class, type) and issubclass(network_class, Regressor)):
        raise InputError(f"{name} is no regressor; wrap it in a subclass of cloaf.hps.Regressor")
    try:
        return network_class(**arguments)
    except TypeError as error:
        raise InputError(f"{name} refuses its `arguments` ({error}); correct them") from error


def stored_arguments(stored: CustomSettings, path: Path) -> dict[str, Any]:
    """Return the constructor's arguments that a checkpoint states, if all are numbers or flags.

    Text could name a module or a file for the user's class to load, so the user has to repeat it.
    """
    if _holds_text(list(stored.arguments.values())):
        raise InputError(
            f"{path}: its network was built with the arguments {json.dumps(stored.arguments)}, and cloaf passes on "
            "no text from a weights file; if you trust them, give them as `--class-arguments` (`class_arguments=`)"
        )
    return stored.arguments


def wrapped_module(network: nn.Module, weights: Weights) -> str | None:
    """Return the name of the wrapper's child that a foreign checkpoint is for, or None if it is for the whole."""
    if weights.tensors.keys() & network.state_dict().keys():
        return None
    for name, child in network.named_children():
        if weights.tensors.keys() & child.state_dict().keys():
            return name
    return None


def _holds_text(value: JsonValue) -> bool:
    if isinstance(value, list):
        return any(_holds_text(item) for item in value)
    return isinstance(value, str | dict)  # A mapping's keys are text.
