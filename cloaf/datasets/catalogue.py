"""The kinds of dataset that a config can name, and opening one.

To add a kind, write a module in `kinds` with a subclass of `FileDatasetSettings`, and list it in `DatasetSettings`.
"""

import logging
from collections.abc import Mapping
from typing import Annotated

from pydantic import Field

from cloaf.body.model import Body
from cloaf.datasets.dataset import ImageDataset
from cloaf.datasets.indexing import index_dataset
from cloaf.datasets.kinds.base import LabelFileSettings
from cloaf.datasets.kinds.bedlam import BedlamSettings
from cloaf.datasets.kinds.coco import CocoSettings
from cloaf.datasets.kinds.eft import EftSettings
from cloaf.datasets.kinds.emdb import EmdbSettings
from cloaf.datasets.kinds.folder import FolderSettings
from cloaf.datasets.kinds.rendered import RenderedSettings, render_dataset
from cloaf.datasets.kinds.spin import SpinSettings
from cloaf.datasets.kinds.threedpw import ThreeDPWSettings
from cloaf.datasets.kinds.yolo import YoloSettings
from cloaf.errors import InputError

log = logging.getLogger(__name__)

DatasetSettings = Annotated[
    RenderedSettings
    | ThreeDPWSettings
    | CocoSettings
    | EftSettings
    | SpinSettings
    | FolderSettings
    | EmdbSettings
    | BedlamSettings
    | YoloSettings,
    Field(discriminator="kind"),
]
"""One dataset's entry in a config."""
DatasetsByRole = Mapping[str, DatasetSettings | Mapping[str, DatasetSettings | None] | None]
"""For each role, such as `val` or `test`, one dataset or several by name. None stands for one that was dropped."""


def open_dataset(settings: DatasetSettings, body: Body) -> ImageDataset:
    """Return a dataset's usable rows. It is indexed, or rendered on the body, unless the cache already holds it."""
    dataset = render_dataset(settings, body) if isinstance(settings, RenderedSettings) else index_dataset(settings)
    if not len(dataset):
        reasons = ", ".join(f"{count} {reason}" for reason, count in dataset.records.skipped.items())
        raise InputError(
            f"{dataset.name}: holds no usable person ({reasons or 'it is empty'}); "
            f"check that `kind: {settings.kind}` is right"
        )
    return dataset.take(slice(None, None, settings.every))


def is_present(settings: DatasetSettings) -> bool:
    """Return False, with a warning, for an optional dataset whose file does not exist."""
    if isinstance(settings, LabelFileSettings) and settings.optional and not settings.path.exists():
        log.warning("%s: no such file; it is optional, so it is left out", settings.path)
        return False
    return True


def datasets_by_key(roles: DatasetsByRole) -> dict[str, DatasetSettings]:
    """Return the datasets of some roles by their keys: `role` for a single one, and `role.name` for named ones."""
    datasets: dict[str, DatasetSettings | None] = {}
    for role, entry in roles.items():
        if isinstance(entry, Mapping):
            datasets |= {f"{role}.{name}": settings for name, settings in entry.items()}
        else:
            datasets[role] = entry
    return {key: settings for key, settings in datasets.items() if settings is not None}
