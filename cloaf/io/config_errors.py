"""Putting pydantic's errors about a config into plain words, each with its remedy."""

import difflib
import unicodedata
from collections.abc import Mapping
from typing import Any, get_args

from pydantic import BaseModel

REMEDIES = {
    "int": "write a whole number in plain digits, such as 2000",
    "float": "write it in plain digits with a decimal point, such as 0.25 or 2.5e-4",
    "bool": "write `true` or `false`",
}
"""What to do about a value, by the first word of the type of pydantic's error."""


def explain_fault(fault: Mapping[str, Any], kind: type[BaseModel]) -> str:
    """Return the cause of one of pydantic's errors, and its remedy."""
    key = ".".join(map(str, fault["loc"]))
    if fault["type"] == "extra_forbidden":
        name = str(fault["loc"][-1])
        known_names = (_field_names(kind) | {"extends", "version"}) - {name}
        similar = difflib.get_close_matches(unicodedata.normalize("NFKC", name).lower(), known_names, n=1)
        remedy = f"did you mean `{similar[0]}`?" if similar else "remove it, or see docs/configuration.md"
        return f"unknown key `{key if key.isprintable() else ascii(key)}`; {remedy}"
    if fault["type"] == "missing":
        return f"the key `{key}` is missing; add it or pass `--{key} VALUE`"
    if fault["type"] == "invalid_key":
        return f"{fault['input']!r} is no key; write a decimal point in place of a comma, or put the key in quotes"
    if key and fault["input"] is None and fault["type"] != "value_error":
        return f"`{key}` has no value; give it one, or delete the line to keep the default"

    culprit = f"`{key}` is {str(fault['input'])[:60]!r}: " if key else ""
    cause = fault["msg"].removeprefix("Value error, ")
    if fault["type"] == "value_error":
        return f"{culprit}{cause}"  # The settings' own checks say what to do.
    remedy = REMEDIES.get(fault["type"].partition("_")[0], "correct it, or see docs/configuration.md")
    return f"{culprit}{cause}; {remedy}"


def _field_names(annotation: Any) -> set[str]:
    """Return the names of the fields of all settings classes that an annotation mentions, at any depth."""
    if isinstance(annotation, type) and issubclass(annotation, BaseModel):
        fields = annotation.model_fields
        return set(fields).union(*(_field_names(field.annotation) for field in fields.values()))
    return set().union(*map(_field_names, get_args(annotation)))
