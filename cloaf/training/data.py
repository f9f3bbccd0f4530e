"""The `data` section of a regressor's config."""

from typing import Any

from pydantic import Field, model_validator

from cloaf.datasets.crops import Augmentation
from cloaf.datasets.projected import Projection
from cloaf.datasets.sources import Source
from cloaf.settings import Settings

_SPLITS = {"train": "train", "val": "validation", "test": "test"}


class Data(Settings):
    train: dict[str, Source | None] = Field(default_factory=dict)
    """By any names. Setting one to null drops it from a config that is extended."""
    val: Source | None = None
    test: Source | None = None
    augment: Augmentation = Augmentation()
    projected: Projection | None = None
    """For a photo regressor: poses that reach its lifter as keypoints, with no image."""

    @model_validator(mode="before")
    @classmethod
    def _split_by_role(cls, values: Any) -> Any:
        def filled(source: Any, role: str) -> Any:
            is_3dpw = isinstance(source, dict) and source.get("kind") == "3dpw"
            return {"split": _SPLITS[role], **source} if is_3dpw else source

        if not isinstance(values, dict):
            return values
        values = {key: filled(value, key) if key in ("val", "test") else value for key, value in values.items()}
        if isinstance(values.get("train"), dict):
            values["train"] = {name: filled(source, "train") for name, source in values["train"].items()}
        return values
