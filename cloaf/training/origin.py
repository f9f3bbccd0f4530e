"""What weights record of where they came from, under the key `origin` of their header.

A *stage* is a run of steps under the same settings. The record names files without their folders, so that weights can
be published as they are.
"""

import json
from pathlib import Path
from typing import Any, Literal, Self

import torch
from pydantic import BaseModel, ConfigDict, ValidationError
from safetensors import safe_open

from cloaf.datasets.dataset import ImageDataset
from cloaf.datasets.kinds.base import UsageSettings
from cloaf.hps.checkpoints import SHIPPED_REGRESSORS
from cloaf.io.checksums import sha256_of
from cloaf.training.inputs import FINGERPRINT_DIGITS, image_fingerprints

CMU_TERMS = "CMU Graphics Lab Motion Capture Database: free to use, not to resell"
_PHOTO_TERMS = [
    CMU_TERMS,
    "MoveNet and BlazePose: Apache-2.0",
    "The extended Leeds Sports Pose dataset: research use, with citation",
    "COCO val2017: labels CC BY 4.0; each photo has its own Flickr licence, and some are non-commercial",
]
SHIPPED_TERMS = {
    "base": [CMU_TERMS, "EfficientNet-Lite0's ImageNet weights: Apache-2.0"],
    "photo": _PHOTO_TERMS,
    "photo-plain": _PHOTO_TERMS,
}
"""The terms of the shipped regressors, as CREDITS.md gives them."""


class _Record(BaseModel):
    """Plain data that cannot be changed. Keys that a later release adds are passed over."""

    model_config = ConfigDict(frozen=True)


class Stage(_Record):
    """The settings that held for some steps. All others are those of config.yaml, which a run cannot change."""

    first_step: int
    last_step: int
    cloaf: str | None
    """The release that took the steps, or None for one that kept no record."""
    processes: int
    precision: str
    trainer: dict[str, Any]
    labels: dict[str, str]
    """A digest of each input's files, by its key in the config."""

    def has_settings_of(self, other: Self) -> bool:
        """Return whether two stages differ in nothing but their steps."""
        steps = {"first_step", "last_step"}
        return self.model_dump(exclude=steps) == other.model_dump(exclude=steps)


class TrainingSet(_Record):
    """One of the inputs that weights were trained on."""

    key: str
    kind: str | None
    name: str | None
    """The name of its file or folder."""
    sha256: str | None = None
    """The checksum of its labels, if they are one file."""


class Parent(_Record):
    """The checkpoint that a run began from."""

    name: str
    sha256: str | None
    """None if the run was begun by a release that kept no record."""
    origin: "Origin | None" = None
    """Its own record, without the images, which the child's holds."""


class Origin(_Record):
    """How some weights were made."""

    version: Literal[1] = 1
    cloaf: str
    """The release that wrote the file."""
    step: int = 0
    role: Literal["last", "best"] = "last"
    best_by: str | None = None
    validation: dict[str, float] = {}
    """For the best weights, their validation metrics."""
    parent: Parent | None = None
    datasets: list[TrainingSet] = []
    terms: list[str] = []
    """The terms of all that the weights and their ancestors were made from."""
    stages: list[Stage] = []
    images: str = ""
    """The joined fingerprints of the images that the weights and their ancestors were trained on."""

    def image_fingerprints(self) -> set[str]:
        """Return the fingerprints that `images` joins."""
        starts = range(0, len(self.images), FINGERPRINT_DIGITS)
        return {self.images[start : start + FINGERPRINT_DIGITS] for start in starts}

    def continued(self, stage: Stage, step: int) -> Self:
        """Return the origin after training on to a step, under a stage's settings."""
        if step <= self.step:
            return self
        stages = list(self.stages)
        first_step = self.step + 1
        if stages and stages[-1].has_settings_of(stage):
            first_step = stages.pop().first_step
        stages.append(stage.model_copy(update={"first_step": first_step, "last_step": step}))
        return self.model_copy(update={"step": step, "stages": stages})

    def passed_through(self, earlier: Self) -> bool:
        """Return whether these weights are those of `earlier`, or were trained on from them."""
        stages = [stage for stage in self.stages if stage.first_step <= earlier.step]
        clipped = [stage.model_copy(update={"last_step": min(stage.last_step, earlier.step)}) for stage in stages]
        return self.parent == earlier.parent and clipped == earlier.stages


def origin_in(header: Any) -> Origin | None:
    """Return the origin in a header, or None if it has none that this release can read."""
    try:
        return Origin.model_validate(header["origin"])
    except (KeyError, TypeError, ValidationError):
        return None


def read_origin(weights: str | Path) -> Origin | None:
    """Return what a file or a shipped regressor records of its origin, if anything. Its tensors are not read."""
    path = weights_file(weights)
    try:
        with path.open("rb") as stream:
            is_zip = stream.read(4) == b"PK\x03\x04"
        if is_zip:
            return origin_in(torch.load(path, map_location="cpu", weights_only=True, mmap=True)["cloaf"])
        with safe_open(path, "pt") as file:
            return origin_in(json.loads(file.metadata()["cloaf"]))
    except Exception:  # It is another program's file, or a damaged one, which loading it will report.
        return None


def weights_file(weights: str | Path) -> Path:
    """Return the path itself, or the file of the shipped regressor of that name if there is no such file."""
    path = Path(weights)
    return path if path.is_file() else SHIPPED_REGRESSORS.get(str(weights), path)


def terms_of(weights: str | Path) -> list[str]:
    """Return the terms that some weights are known to be under."""
    path = weights_file(weights).resolve()
    for name, file in SHIPPED_REGRESSORS.items():
        if file.resolve() == path:  # Their runs could not tell the terms of their data from its files, but we know.
            return list(SHIPPED_TERMS[name])
    origin = read_origin(weights)
    return list(origin.terms) if origin else []


def describe_weights(weights: str | Path) -> dict[str, Any]:
    """Return a file's `sha256`, and those of `step`, `role`, `best_by`, `cloaf` and `terms` that are known."""
    description: dict[str, Any] = {"sha256": sha256_of(weights_file(weights))}
    origin = read_origin(weights)
    if origin is not None:
        description |= origin.model_dump(include={"step", "role", "best_by", "cloaf"}, exclude_none=True)
    terms = terms_of(weights)
    if terms:
        description["terms"] = terms
    return description


def count_trained_on(weights: str | Path, settings: UsageSettings, dataset: ImageDataset) -> tuple[int, int]:
    """Return how many of a dataset's images some weights or their ancestors were trained on, and how many it has.

    For renders it counts motions. Both numbers are zero for weights that record no images.
    """
    origin = read_origin(weights)
    if origin is None or not origin.images:
        return 0, 0
    fingerprints = image_fingerprints(settings, dataset)
    return len(fingerprints & origin.image_fingerprints()), len(fingerprints)
