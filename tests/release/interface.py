"""The public interface of whichever cloaf is imported, as plain data.

Each JSON file beside this one is the record of a released commit. To record another, run this file with that
commit's checkout as the only entry of PYTHONPATH, and keep what it prints.
"""

import argparse
import dataclasses
import inspect
import json
import pkgutil
import typing
from importlib import import_module

from pydantic import BaseModel

from cloaf.io.configs import read_config
from cloaf.paths import CONFIGS
from cloaf.training.recipes.catalogue import RECIPES, recipe_class

PACKAGES = ("cloaf", "cloaf.workflows", "cloaf.flow", "cloaf.occupancy", "cloaf.prior", "cloaf.hps")


def _described(value):
    if repr(value) == "<factory>":
        return "a factory"
    # Settings may gain fields, which would change their repr. Each field's default is recorded with the class.
    if dataclasses.is_dataclass(value) and value == type(value)():
        return f"{type(value).__name__}()"
    return str(value)


def plain(value):
    return json.loads(json.dumps(value, default=_described))


def arguments(function):
    """By name: its place if it can be given by position, and its default if it has one."""
    return {
        name: {"position": None if p.kind is p.KEYWORD_ONLY else place}
        | ({} if p.default is p.empty else {"default": plain(p.default)})
        for place, (name, p) in enumerate(inspect.signature(function).parameters.items())
        if p.kind not in (p.VAR_KEYWORD, p.VAR_POSITIONAL)
    }


def members(kind):
    own = {name for base in kind.__mro__ if base.__module__.startswith("cloaf") for name in vars(base)}
    own |= {field.name for field in dataclasses.fields(kind)} if dataclasses.is_dataclass(kind) else set()
    for name in sorted(own):
        value = getattr(kind, name, None)
        if (name[0] != "_" or name in ("__call__", "__len__")) and not (value.__doc__ or "").startswith("Internal"):
            yield name, value


def names():
    found = {}
    for package in map(import_module, PACKAGES):
        for name in package.__all__:
            value, path = getattr(package, name), f"{package.__name__}.{name}"
            found[path] = None if name == "InputError" else arguments(value)
            for member, inner in members(value) if inspect.isclass(value) else ():
                found[f"{path}.{member}"] = arguments(inner) if inspect.isfunction(inner) else None
    return found


def _flags(command, parser):
    for place, action in enumerate(a for a in parser._actions if not a.option_strings):
        yield f"{command} #{place}", action
        for name, inner in action.choices.items() if isinstance(action, argparse._SubParsersAction) else ():
            yield from _flags(f"{command} {name}", inner)
    yield from ((f"{command} {flag}", action) for action in parser._actions for flag in action.option_strings)


def flags():
    commands, found = import_module("cloaf.cli.commands"), {}
    for module in pkgutil.iter_modules(commands.__path__):
        import_module(f"cloaf.cli.commands.{module.name}").add_arguments(parser := argparse.ArgumentParser())
        for key, action in _flags(module.name, parser):
            facts = {"nargs": action.nargs, "required": action.required, "choices": list(action.choices or ())}
            found[key] = plain(facts | ({} if action.nargs == 0 else {"default": action.default}))
    return found


def _keys(prefix, kind):
    if isinstance(kind, type) and issubclass(kind, BaseModel):
        kinds = typing.get_args(getattr(kind.model_fields.get("kind"), "annotation", None))
        tag = f"[{kinds[0]}]" if kinds else ""
        for name, field in kind.model_fields.items():
            path, default = f"{prefix}{tag}.{name}", field.get_default(call_default_factory=True)
            yield path, "required" if field.is_required() else "nested" if isinstance(default, BaseModel) else default
            yield from _keys(path, field.annotation)
    elif typing.get_origin(kind) is typing.Literal:
        yield from ((f"{prefix} = {value}", None) for value in typing.get_args(kind))
    else:
        for inner in typing.get_args(kind):
            yield from _keys(prefix, inner)


def config_keys():
    """Return the default of every key of every kind of recipe."""
    return {key: plain(value) for name in RECIPES for key, value in _keys(name, recipe_class(name))}


def configs():
    """Return the kind of recipe of each shipped config."""
    paths = sorted(CONFIGS.glob("*.yaml"))
    return {path.stem: read_config(path).get("recipe", "regressor") for path in paths}


def record():
    """Return the whole interface as JSON text, with one fact on each line."""
    sections = {"names": names(), "flags": flags(), "config_keys": config_keys(), "configs": configs()}
    blocks = []
    for title, facts in sections.items():
        lines = [f"  {json.dumps(key)}: {json.dumps(value)}" for key, value in facts.items()]
        blocks.append(f' "{title}": {{\n' + ",\n".join(lines) + "\n }")
    return "{\n" + ",\n".join(blocks) + "\n}"


if __name__ == "__main__":
    print(record())
