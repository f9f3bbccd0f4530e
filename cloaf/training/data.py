"""The `data` section of a regressor's config."""

import re
from typing import Any

from pydantic import Field, TypeAdapter, ValidatorFunctionWrapHandler, field_validator

from cloaf.datasets.catalogue import DatasetSettings, datasets_by_key
from cloaf.datasets.crops import Augmentation
from cloaf.datasets.projected import ProjectionSettings
from cloaf.io.configs import has_named_entries
from cloaf.settings import Settings

_ONE_SOURCE: TypeAdapter[DatasetSettings | None] = TypeAdapter(DatasetSettings | None)
_NAMED_SOURCES = TypeAdapter(dict[str, DatasetSettings | None])
_SET_NAME = re.compile(r"\w[\w-]*")
"""A test set's name becomes that of a folder, and part of an override's key."""


class Data(Settings):
    """The datasets that a regressor is trained, validated and tested on."""

    train: dict[str, DatasetSettings | None] = Field(default_factory=dict)
    """The datasets to mix, by any names. Setting one to null drops it from a config that is extended."""
    val: DatasetSettings | None = None
    test: DatasetSettings | dict[str, DatasetSettings | None] | None = None
    """One dataset, or several by name. Either form replaces the other in a config that is extended."""
    augment: Augmentation = Augmentation()
    projected: ProjectionSettings | None = None
    """For a photo regressor: poses that reach its lifter as keypoints, with no image."""

    @field_validator("train", mode="before")
    @classmethod
    def _default_to_training_split(cls, sources: Any) -> Any:
        if not isinstance(sources, dict):
            return sources  # Pydantic then reports the wrong type.
        return {name: _with_default_split(source, "train") for name, source in sources.items()}

    @field_validator("val", mode="before")
    @classmethod
    def _default_to_validation_split(cls, source: Any) -> Any:
        return _with_default_split(source, "validation")

    @field_validator("test", mode="wrap")
    @classmethod
    def _validate_one_or_several(cls, test: Any, _: ValidatorFunctionWrapHandler) -> Any:
        """Return the test set or sets. The form is chosen here, so that an error is about it and not about both."""
        if not isinstance(test, dict):
            return _ONE_SOURCE.validate_python(test)
        # A named set is a mapping or null, and no setting of a single dataset is a mapping.
        setting_keys = [key for key, value in test.items() if not isinstance(value, dict | None)]
        if setting_keys and not has_named_entries(test):
            return _ONE_SOURCE.validate_python(test)
        if setting_keys:
            raise ValueError(f"it names its sets, and `{setting_keys[0]}` is no set; move that under a set's name")

        for name in test:
            if not _SET_NAME.fullmatch(str(name)):
                raise ValueError(f"the name {name!r} will not do for a folder; use letters, digits, `_` and `-`")
        # YAML reads a name such as 2024 as a number.
        return _NAMED_SOURCES.validate_python({str(name): source for name, source in test.items()})

    def held_out(self, validation: bool) -> dict[str, DatasetSettings]:
        """Return the test sets by their keys under `data`, as `test` or `test.NAME`. `validation` puts `val` first."""
        return datasets_by_key({"val": self.val if validation else None, "test": self.test})


def _with_default_split(source: Any, split: str) -> Any:
    """Return a dataset's unvalidated settings. 3DPW gets the split of its role, unless the config names one."""
    is_3dpw = isinstance(source, dict) and source.get("kind") == "3dpw"
    return {"split": split, **source} if is_3dpw else source
