"""Verifying a config's datasets before training on them: `cloaf data check`."""

import logging
from collections.abc import Callable, Mapping
from functools import cache
from pathlib import Path
from types import MappingProxyType
from typing import NamedTuple

import numpy as np
import torch
from numpy.typing import NDArray

from cloaf.body.model import Body
from cloaf.datasets.agreement import FEWEST_PEOPLE, LABELLING_NOISE, LabelAgreement, has_limbs
from cloaf.datasets.catalogue import DatasetSettings, datasets_by_key, is_present, open_dataset
from cloaf.datasets.dataset import ImageDataset
from cloaf.datasets.inspection import label_sheet, without_corrupt
from cloaf.errors import InputError
from cloaf.inference.detections import DetectedPerson
from cloaf.inference.finder import MIN_CONFIDENCE, PhotoFinder
from cloaf.io.images import write_image
from cloaf.training.recipes.regressor import RegressorRecipe
from cloaf.workflows.recipes import Config, Overrides, config_name, load_recipe

log = logging.getLogger(__name__)

NUM_COMPARED_PEOPLE = 24
"""How many people's labels are compared with what the shipped keypoint network sees."""


class DatasetReport(NamedTuple):
    """What one of a config's datasets holds. The counts are of the people who are used, and of their images."""

    source: str
    """The dataset's name."""
    picture: Path
    """A sheet of a few of its images, with their labels drawn over them."""
    people: int
    images: int
    with_keypoints: int
    with_pose: int
    skipped: dict[str, int]
    """How many people were left out, by the reason."""
    with_keypoints3d: int = 0
    amended: Mapping[str, int] = MappingProxyType({})
    """How many people or keypoints were changed to fit their pictures, by what was done."""
    warning: str | None = None
    """What looks wrong with the labels as a whole, such as that they are mirrored."""


def check_data(config: Config, overrides: Overrides = (), *, pictures: Path | None = None) -> dict[str, DatasetReport]:
    """Decode every image of a config's datasets, and return a report for each, by its key under `data`.

    Args:
        config, overrides: as in `train`.
        pictures: the folder for the sheets of labels; by default `data` in the run's.
    """
    recipe = load_recipe(config, overrides)
    if not isinstance(recipe, RegressorRecipe):
        raise InputError(f"{config_name(config)}: trains no regressor, so it has no images; give a config that does")
    body = recipe.chosen_body()
    folder = Path(pictures or recipe.output / "data")
    sources = datasets_by_key({"train": recipe.data.train}) | recipe.data.held_out(validation=True)

    # The network is loaded only if some dataset has labels to compare.
    finder = cache(lambda: PhotoFinder(torch.device("cpu")))
    reports = {}
    for key, source in sources.items():
        if is_present(source):
            file_name = key.replace("/", "_")  # The user names the datasets, and a slash would leave the folder.
            reports[key] = _inspect(source, body, folder / f"{file_name}.png", finder)
    return reports


def _inspect(source: DatasetSettings, body: Body, picture: Path, finder: Callable[[], PhotoFinder]) -> DatasetReport:
    """Draw a dataset's sheet of labels, and return its counts."""
    dataset = without_corrupt(open_dataset(source, body))
    dataset = dataset.without(~dataset.records.valid, dataset.records.invalid_reason)
    write_image(picture, label_sheet(dataset, body))
    warning = _diagnose_labels(dataset, finder)
    if warning:
        log.warning("%s: %s", dataset.name, warning)

    records = dataset.records
    # A keypoint's last value is its confidence, which is zero where it has no label.
    has_keypoints2d = records.keypoints2d[..., 2].any(axis=1)
    has_keypoints3d = records.keypoints3d[..., 3].any(axis=1)
    return DatasetReport(
        source=dataset.name,
        picture=picture,
        people=len(records),
        images=len(set(records.image)),
        with_keypoints=int(has_keypoints2d.sum()),
        with_pose=int(records.has_pose.sum()),
        skipped=records.skipped,
        with_keypoints3d=int(has_keypoints3d.sum()),
        amended=records.amended,
        warning=warning,
    )


def _diagnose_labels(dataset: ImageDataset, finder: Callable[[], PhotoFinder]) -> str | None:
    """Return what looks wrong with the labels of some evenly spread people, or None. A render's labels are exact."""
    rows = np.flatnonzero(has_limbs(dataset.records))
    if dataset.folder is None or len(rows) < FEWEST_PEOPLE:
        return None
    sides = dataset.records.box[rows, 2]
    if len(rows) > 2 * NUM_COMPARED_PEOPLE:
        rows = rows[sides >= np.median(sides)]  # The network sees the larger people best.
    evenly_spread = np.linspace(0, len(rows) - 1, min(len(rows), NUM_COMPARED_PEOPLE)).astype(int)
    sample = dataset.take(rows[evenly_spread])
    found = [[finder().in_box(sample.image(row), box)] for row, box in enumerate(sample.records.box)]
    agreement = LabelAgreement(sample.records, [_confident_keypoints(people) for people in found])
    most_were_found = 2 * len(agreement) > len(sample)
    if most_were_found and agreement.error(agreement.labels) <= LABELLING_NOISE:
        return None

    # Wrong labels may have their boxes beside the people, so the whole pictures are searched too.
    for row, people in enumerate(found):
        image = sample.image(row)
        mirrored_box = sample.records.box[row] * [-1, 1, 1] + [image.shape[1] - 1, 0, 0]
        people += [finder().in_box(image, mirrored_box), *finder().find(image, thorough=False)]
    return LabelAgreement(sample.records, [_confident_keypoints(people) for people in found]).diagnose()


def _confident_keypoints(people: list[DetectedPerson]) -> NDArray:
    """Return the pixels (C, 17, 2) of those people whom the network is sure of."""
    pixels = [person.coco_keypoints[:, :2] for person in people if person.confidence > MIN_CONFIDENCE]
    return np.reshape(pixels, (-1, 17, 2))
