"""Finding the row of a file of predictions that belongs to each row of a file of true poses."""

from collections import defaultdict

import numpy as np
from numpy.typing import NDArray
from scipy.stats import rankdata

from cloaf.errors import InputError
from cloaf.evaluation.image_names import as_labelled, normalise_name
from cloaf.poses.subjects import Subject


def pair_rows(predicted: Subject, labelled: Subject, true_rows: NDArray[np.int64]) -> NDArray[np.int64]:
    """Return the predictions' row for each of some rows of the truth: by image if both name them, or else in order."""
    names = predicted.file.image_names()
    true_names = labelled.file.image_names()
    if names is not None and true_names is not None:
        true_images = [normalise_name(name) for name in true_names]
        assert predicted.path is not None
        images = as_labelled([normalise_name(name) for name in names], true_images, predicted.path)
        if not _differ_only_in_root(images, true_images):
            return _pair_by_image(predicted, images, labelled, true_images, true_rows)

    count = len(predicted.file)
    if count == len(labelled.file):
        _check_same_order(predicted, labelled, slice(None))
        return true_rows
    if count == len(true_rows):
        _check_same_order(predicted, labelled, true_rows)
        return np.arange(count)
    raise InputError(
        f"{predicted.path} has {count} rows and {labelled.path} has {len(labelled.file)}; give one for each"
    )


def _differ_only_in_root(images: list[str], true_images: list[str]) -> bool:
    """Return whether two files share no image's name, but list the same file names in the same order."""
    file_names = [name.rpartition("/")[2] for name in images]
    true_file_names = [name.rpartition("/")[2] for name in true_images]
    return set(images).isdisjoint(true_images) and file_names == true_file_names


def _pair_by_image(
    predicted: Subject, images: list[str], labelled: Subject, true_images: list[str], true_rows: NDArray
) -> NDArray[np.int64]:
    """Return the predictions' row for each of some true rows. The people of an image come in the order of tracks."""
    rows_by_image = _rows_by_image(predicted, images)
    true_rows_by_image = _rows_by_image(labelled, true_images)
    rows = []
    for true_row in true_rows:
        image = true_images[true_row]
        candidates = rows_by_image[image]
        people = true_rows_by_image[image]
        if len(candidates) != len(people):
            raise InputError(
                f"{predicted.path}: has {len(candidates)} rows for the image {image}, and {labelled.path} has "
                f"{len(people)}; give one for each, and name the images alike"
            )
        rows.append(candidates[people.index(true_row)])
    return np.array(rows, np.int64)


def _rows_by_image(subject: Subject, images: list[str]) -> defaultdict[str, list[int]]:
    """Return the rows of each image, in the order of their tracks. Any other image has none."""
    tracks, _ = subject.file.tracks_and_frames()
    rows_by_image = defaultdict(list)
    for row in np.argsort(tracks, kind="stable").tolist():
        rows_by_image[images[row]].append(row)
    return rows_by_image


def _check_same_order(predicted: Subject, labelled: Subject, true_rows: NDArray | slice) -> None:
    """Refuse predictions whose tracks or frames are not in the order of some rows of the truth."""
    for column in ("tracks", "frames"):
        predicted_ids = getattr(predicted.file, column)
        true_ids = getattr(labelled.file, column)
        if predicted_ids is None or true_ids is None:
            continue
        # The files may number differently, as from 0 and from 1, so only the order is compared.
        if (rankdata(predicted_ids) != rankdata(true_ids[true_rows])).any():
            raise InputError(
                f"{predicted.path} and {labelled.path} list their {column} in different orders; sort them alike"
            )
