"""Holds every call in the tests to its shape annotations.

A call is checked once it has returned, so that bad input still meets the product's own error first.
"""

import functools
import importlib
import inspect
import pkgutil
import sys
import types
import typing

from jaxtyping import AbstractArray, jaxtyped

import cloaf


def _options(hint):
    return typing.get_args(hint) if typing.get_origin(hint) in (typing.Union, types.UnionType) else (hint,)


def _shapes(hint):
    return [option for option in _options(hint) if isinstance(option, type) and issubclass(option, AbstractArray)]


def _check(where, value, hint):
    shapes = _shapes(hint)
    if shapes and isinstance(value, shapes[0].array_type) and not any(isinstance(value, s) for s in shapes):
        raise AssertionError(f"{where} is {value.dtype} {tuple(value.shape)}, not {hint}")
    if typing.get_origin(hint) is tuple and isinstance(value, tuple):
        for part, part_hint in zip(value, typing.get_args(hint), strict=False):
            _check(where, part, part_hint)
    elif isinstance(hint, type) and hint is not typing.Any and isinstance(value, hint):
        for name, field_hint in inspect.get_annotations(hint).items():
            if _shapes(field_hint):
                with jaxtyped("context"):
                    _check(f"{where}.{name}", getattr(value, name), field_hint)


def checked(function):
    hints, signature = function.__annotations__, inspect.signature(function)

    @functools.wraps(function)
    def call(*args, **kwargs):
        result = function(*args, **kwargs)
        with jaxtyped("context"):
            for name, value in [*signature.bind(*args, **kwargs).arguments.items(), ("return", result)]:
                _check(f"{function.__qualname__}: {name}", value, hints.get(name))
        return result

    return call


def enforce():
    names = [found.name for found in pkgutil.walk_packages(cloaf.__path__, "cloaf.")]
    modules = [importlib.import_module(name) for name in names if name != "cloaf.__main__"]
    classes = [c for m in modules for c in vars(m).values() if isinstance(c, type) and c.__module__ == m.__name__]
    wrapped = {}
    for owner in [*modules, *classes, sys.modules["cloaf"]]:
        for name, value in list(vars(owner).items()):
            if inspect.isfunction(value) and value.__module__.startswith("cloaf.") and not name.startswith("__"):
                hints = [part for hint in value.__annotations__.values() for part in (hint, *typing.get_args(hint))]
                if any(map(_shapes, hints)):
                    setattr(owner, name, wrapped.setdefault(value, checked(value)))
