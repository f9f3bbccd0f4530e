"""Noticing that a run trains on what it is to be judged by."""

import logging
from pathlib import Path

from cloaf.body.model import Body
from cloaf.datasets.catalogue import DatasetsByRole, DatasetSettings, datasets_by_key, open_dataset
from cloaf.datasets.dataset import ImageDataset
from cloaf.datasets.kinds.rendered import RenderedSettings
from cloaf.datasets.records import text_of
from cloaf.errors import InputError
from cloaf.poses.motions import motion_files

log = logging.getLogger(__name__)


def warn_of_overlap(training: list[tuple[DatasetSettings, ImageDataset]], held_out: DatasetsByRole, body: Body) -> None:
    """Warn of each held-out set that shares images or motions with the training data."""
    training_origins: set[object] = set()
    for settings, dataset in training:
        training_origins |= _origins(settings, body, dataset)

    for key, settings in datasets_by_key(held_out).items():
        try:
            origins = _origins(settings, body)
        except InputError:  # A held-out set that cannot be opened is no obstacle to training.
            continue
        shared = origins & training_origins
        if shared:
            log.warning(
                "data.train and data.%s overlap: %d of its %d %s are trained on, so its figures will flatter the "
                "model; choose separate splits",
                key,
                len(shared),
                len(origins),
                "motions" if isinstance(settings, RenderedSettings) else "images",
            )


def _origins(settings: DatasetSettings, body: Body, dataset: ImageDataset | None = None) -> set[object]:
    """Return a dataset's image files, or what its renders are made from. It is opened only if need be."""
    if isinstance(settings, RenderedSettings):
        if settings.path is None:
            return {settings.seed}  # One seed gives the same sampled poses.
        return {file.resolve() for file in motion_files(settings.path)}

    if dataset is None:
        dataset = open_dataset(settings, body)
    folder = Path(dataset.folder or "").resolve()
    return {folder / text_of(name) for name in dataset.records.image}
