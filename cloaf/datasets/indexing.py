"""Opening a dataset that lies in files.

The cached index holds the labels as their files give them. Each opening looks for the pictures anew and checks the
labels against them, so no index can stand in for a check, and pictures may change without their labels.
"""

from dataclasses import replace
from pathlib import Path

import numpy as np

from cloaf.datasets.cache import IndexContent, cached_index
from cloaf.datasets.checks import checked_against_pictures, log_warnings, refuse_mismatched
from cloaf.datasets.dataset import ImageDataset, check_bad_images
from cloaf.datasets.kinds.base import FileDatasetSettings
from cloaf.datasets.pictures import find_pictures
from cloaf.datasets.records import Records, encode_texts, text_of
from cloaf.errors import InputError
from cloaf.io.cache import file_stamps

INDEX_VERSION = 5
"""Raised whenever a reader learns more from the same files, so that older indexes are built again."""


def index_dataset(settings: FileDatasetSettings) -> ImageDataset:
    """Return the rows of a dataset that have finite labels, and a picture that those fit."""
    files = settings.input_files()
    folder = settings.image_folder()
    if not folder.is_dir():
        raise InputError(f"{folder}: no such folder; give the folder that holds the dataset's images")

    def build() -> IndexContent:
        with np.errstate(invalid="ignore", over="ignore"):  # Rows that are not finite are counted later.
            return settings.read(), []

    # A file's stamp has only its own name, and the rows name its subfolders too.
    places = [str(file).removeprefix(str(settings.path)) for file in files]
    stamp = [INDEX_VERSION, file_stamps(files), places, settings.reading_keys()]
    records, _ = cached_index(settings.identity(), stamp, build)

    name = str(settings.path)
    records = _with_pictures(records, folder, name)
    refuse_mismatched(records, name)
    log_warnings(records, name)
    return ImageDataset(name, records, folder)


def _with_pictures(records: Records, folder: Path, dataset_name: str) -> Records:
    """Return the checked table, with each image's real path under the folder and without those that are absent."""
    names, image_of_row = np.unique(records.image, return_inverse=True)
    pictures = find_pictures(folder, [text_of(name) for name in names])
    is_missing = np.array([not path for path in pictures.paths], bool)
    # Shares of a picture mean nothing without its size. Other labels wait until their picture fails to decode.
    is_corrupt = ~is_missing & (pictures.headers[:, 0] == 0) & (records.coordinates == "shares")
    is_bad = is_missing | is_corrupt
    if is_bad.any():
        example = folder / text_of(names[is_bad][0])
        check_bad_images(dataset_name, int(is_bad.sum()), len(names), str(example))

    records = replace(records, image=encode_texts(pictures.paths)[image_of_row])
    for is_unwanted, reason in ((is_missing, "image is missing"), (is_corrupt, "image is corrupt")):
        records = records.without(is_unwanted[image_of_row], reason)
        image_of_row = image_of_row[~is_unwanted[image_of_row]]
    return checked_against_pictures(records, pictures.headers[image_of_row])
