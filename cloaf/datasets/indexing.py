"""Opening a dataset that lies in files: its labels come from the cached index, and its images are looked for anew."""

import re
from contextlib import suppress
from dataclasses import replace
from pathlib import Path

import numpy as np

from cloaf.datasets.boxes import image_centre
from cloaf.datasets.cache import cached_index
from cloaf.datasets.dataset import ImageDataset, check_bad_images
from cloaf.datasets.kinds.base import FileDatasetSettings
from cloaf.datasets.records import Records, encode_texts, text_of
from cloaf.errors import InputError
from cloaf.io.cache import file_stamps
from cloaf.io.images import image_size

INDEX_VERSION = 4
"""Raised whenever a reader learns more from the same files, so that older indexes are built again."""
COCO_2014_NAME = re.compile(r"COCO_(?P<split>[a-z]+\d{4})_")
"""Such as `COCO_train2014_000000000009.jpg`. The names of 2017 are bare numbers, which do not tell the split."""
COCO_2017_SPLITS = ("train2017", "val2017")


def index_dataset(settings: FileDatasetSettings) -> ImageDataset:
    """Return the rows of a dataset that have finite labels and an image file."""
    files = settings.input_files()
    folder = settings.image_folder()
    if not folder.is_dir():
        raise InputError(f"{folder}: no such folder; give the folder that holds the dataset's images")

    stamp = [INDEX_VERSION, file_stamps(files)]
    records, _ = cached_index(settings.identity(), stamp, lambda: (settings.read(), []))

    name = str(settings.path)
    records = records.without_broken_rows()
    records = _locate_images(records, folder, name)
    _fill_in_image_sizes(records, folder)
    return ImageDataset(name, records, folder)


def _locate_images(records: Records, folder: Path, dataset_name: str) -> Records:
    """Return the table with each image's real path under the folder, and without the rows whose image is absent."""
    names, image_of_row = np.unique(records.image, return_inverse=True)
    paths = [_find_image(folder, text_of(name)) for name in names]
    is_missing = np.array([path is None for path in paths], bool)
    if is_missing.any():
        example = folder / text_of(names[is_missing][0])
        check_bad_images(dataset_name, int(is_missing.sum()), len(names), str(example))

    images = encode_texts(path or "" for path in paths)
    records = replace(records, image=images[image_of_row])
    return records.without(is_missing[image_of_row], "image is missing")


def _find_image(folder: Path, name: str) -> str | None:
    """Return an image's path under a folder, or None if it is absent.

    COCO, and the labels that others made for it, name bare files. Those may lie in the subfolder of their split.
    """
    match = COCO_2014_NAME.match(name)
    splits = (match["split"],) if match else COCO_2017_SPLITS
    for path in (name, *(f"{split}/{name}" for split in splits)):
        if (folder / path).is_file():
            return path
    return None


def _fill_in_image_sizes(records: Records, folder: Path) -> None:
    """Measure each image that states no size, and put at its centre a principal point that is not stated."""
    lacks_size = ~records.image_size.any(axis=1)
    for row in np.flatnonzero(lacks_size):
        with suppress(InputError):  # A corrupt image is counted when its pixels are read.
            records.image_size[row] = image_size(folder / text_of(records.image[row]))
    lacks_centre = (records.focal_length > 0) & ~records.intrinsics[:, :2, 2].any(axis=1)
    records.intrinsics[lacks_centre, :2, 2] = image_centre(records.image_size[lacks_centre])
