"""The `data` section of a regressor's config."""

import re
from pathlib import Path
from typing import Any

from pydantic import Field, TypeAdapter, ValidatorFunctionWrapHandler, field_validator

from cloaf.datasets.crops import Augmentation
from cloaf.datasets.projected import Projection
from cloaf.datasets.sources import Source, sources_by_key
from cloaf.errors import InputError
from cloaf.settings import Settings

_ONE_SOURCE: TypeAdapter[Source | None] = TypeAdapter(Source | None)
_NAMED_SOURCES = TypeAdapter(dict[str, Source | None])
_SET_NAME = re.compile(r"\w[\w-]*")
"""A test set's name becomes that of a folder, and part of an override's key."""


def _with_split(source: Any, split: str) -> Any:
    """Give 3DPW the split of its role, unless the config names one."""
    is_3dpw = isinstance(source, dict) and source.get("kind") == "3dpw"
    return {"split": split, **source} if is_3dpw else source


def _single_set_keys(test: Any) -> dict[str, Any]:
    """Return the keys of a raw `data.test` that describe one set. No such key holds a mapping, as a set's name does."""
    if not isinstance(test, dict):
        return {}
    return {key: value for key, value in test.items() if value is not None and not isinstance(value, dict)}


class Data(Settings):
    train: dict[str, Source | None] = Field(default_factory=dict)
    """By any names. Setting one to null drops it from a config that is extended."""
    val: Source | None = None
    test: Source | dict[str, Source | None] | None = None
    """One dataset, or several by name. Named ones replace a single one in a config that is extended."""
    augment: Augmentation = Augmentation()
    projected: Projection | None = None
    """For a photo regressor: poses that reach its lifter as keypoints, with no image."""

    @field_validator("train", mode="before")
    @classmethod
    def _training_splits(cls, sources: Any) -> Any:
        if not isinstance(sources, dict):
            return sources
        return {name: _with_split(source, "train") for name, source in sources.items()}

    @field_validator("val", mode="before")
    @classmethod
    def _validation_split(cls, source: Any) -> Any:
        return _with_split(source, "validation")

    @field_validator("test", mode="wrap")
    @classmethod
    def _one_or_several(cls, test: Any, _: ValidatorFunctionWrapHandler) -> Any:
        """Choose the form here, so that an error is about that form and not about both."""
        if not isinstance(test, dict):
            return _ONE_SOURCE.validate_python(test)
        single = _single_set_keys(test)
        named = {name: source for name, source in test.items() if name not in single}
        if single and not any(named.values()):
            return _ONE_SOURCE.validate_python(test)
        if single and "kind" not in single:
            key = next(iter(single))
            raise ValueError(f"it names several sets, so say whose `{key}` is meant, as in `--data.test.NAME.{key}`")
        for name in named:
            if not _SET_NAME.fullmatch(str(name)):
                raise ValueError(f"the name {name!r} will not do for a folder; use letters, digits, `_` and `-`")
        return _NAMED_SOURCES.validate_python({str(name): source for name, source in named.items()})

    def held_out(self, validation: bool) -> dict[str, Source]:
        """Return the test sets by their keys under `data`, as `test` or `test.NAME`. `validation` puts `val` first."""
        return sources_by_key({"val": self.val if validation else None, "test": self.test})


def refuse_lost_override(plain: dict, overridden: dict, config: str | Path) -> None:
    """Refuse an override of a single test set that named sets have replaced, since it would change nothing.

    `plain` and `overridden` are the raw values of a config whose test sets are named, without and with the overrides.
    """
    inherited = _single_set_keys((plain.get("data") or {}).get("test"))
    for key, value in _single_set_keys(overridden["data"]["test"]).items():
        if inherited.get(key) != value:
            raise InputError(
                f"{config}: `data.test` names several sets, so say whose `{key}` is meant, as in "
                f"`--data.test.NAME.{key}`, or first drop them all with `--data.test null`"
            )
