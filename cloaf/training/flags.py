"""Keeping text on the command line as text.

An override's value is YAML, in which `exp #1` is `exp` with a comment, and `0.10` is a number. So where a key takes a
path or a string, its value is quoted before it is parsed.
"""

import math
from collections.abc import Sequence
from pathlib import Path
from types import NoneType, UnionType
from typing import Annotated, Any, Union, get_args, get_origin

import yaml
from pydantic import BaseModel

from cloaf.io.configs import flag_pairs

_NULLS = ("", "~", "null", "Null", "NULL")


def with_text_quoted(words: Sequence[str], settings: type[BaseModel]) -> list[str]:
    """Return the words of some overrides, with YAML's quotes round each value that the settings take as text."""
    quoted = []
    for flag, text in flag_pairs(words):
        quoted.append(flag)
        if text is None:
            continue
        types = _types_at(settings, flag.removeprefix("--").split("."))
        if _is_plain_text(text, types):
            text = yaml.safe_dump(text, default_style='"', width=math.inf).strip()
        quoted.append(text)
    return quoted


def _is_plain_text(text: str, types: list[Any]) -> bool:
    """Return whether a value means just what was typed, for a key that takes any of these types."""
    if str not in types and Path not in types:
        return False
    if any(kind in types for kind in (bool, int, float)):
        return False
    is_null = NoneType in types and text in _NULLS
    is_already_quoted = len(text) > 1 and text[0] == text[-1] and text[0] in "'\""
    is_list = text.startswith("[") and any(get_origin(kind) is list for kind in types)
    is_mapping = text.startswith("{") and any(get_origin(kind) is dict or _is_model(kind) for kind in types)
    return not (is_null or is_already_quoted or is_list or is_mapping)


def _is_model(kind: Any) -> bool:
    return get_origin(kind) is None and isinstance(kind, type) and issubclass(kind, BaseModel)


def _types_at(annotation: Any, key: list[str]) -> list[Any]:
    """Return every type that the setting at a key may have. A list counts as itself and as its items' type."""
    origin = get_origin(annotation)
    arguments = get_args(annotation)
    if origin is Annotated:
        return _types_at(arguments[0], key)
    if origin in (Union, UnionType):
        return [kind for option in arguments for kind in _types_at(option, key)]
    if not key:
        # Some lists, such as a run's subjects, may be given as their one item.
        return [annotation, *_types_at(arguments[0], key)] if origin is list and arguments else [annotation]

    name, *inner_key = key
    if origin is dict and arguments:
        return _types_at(arguments[1], inner_key)
    if _is_model(annotation) and name in annotation.model_fields:
        return _types_at(annotation.model_fields[name].annotation, inner_key)
    return []
