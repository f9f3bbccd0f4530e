"""`kind: folder`: the user's own images, with OpenPose's keypoints or with no labels at all."""

from collections import Counter
from pathlib import Path
from typing import Literal, NamedTuple

import numpy as np
from numpy.typing import NDArray

from cloaf.datasets.boxes import aspect_of, box_around, image_centre
from cloaf.datasets.kinds.base import FileDatasetSettings
from cloaf.datasets.openpose import read_openpose
from cloaf.datasets.records import Records
from cloaf.errors import InputError
from cloaf.io.images import image_size, images_in

KEYPOINTS_SUFFIX = "_keypoints.json"
"""OpenPose names its file after the image, with this in place of the extension."""


class FolderSettings(FileDatasetSettings):
    """`path` holds images. Each has an OpenPose file `<name>_keypoints.json`, or else is filled by one person."""

    kind: Literal["folder"] = "folder"

    def image_folder(self) -> Path:
        return self.path

    def input_files(self) -> list[Path]:
        return [*images_in(self.path), *sorted(self.path.rglob(f"*{KEYPOINTS_SUFFIX}"))]

    def read(self) -> Records:
        return read_folder(self.path)


class _Person(NamedTuple):
    """One row of `Records`."""

    image: str
    box: NDArray
    aspect: float
    keypoints2d: NDArray


def read_folder(folder: Path) -> Records:
    """Return a row for each person whom OpenPose detected, and one for each image that it was not run on."""
    keypoint_files = {file.name: file for file in folder.rglob(f"*{KEYPOINTS_SUFFIX}")}
    skipped: Counter[str] = Counter()
    people = []
    for image in images_in(folder):
        name = image.relative_to(folder).as_posix()
        keypoint_file = _keypoint_file_for(image, keypoint_files)
        if keypoint_file is None:
            people.append(_person_filling(image, name))
            continue
        detections = read_openpose(keypoint_file)
        if not detections:
            skipped["nobody was detected"] += 1
        for keypoints in detections:
            points = keypoints[keypoints[:, 2] > 0, :2]
            people.append(_Person(name, box_around(points), aspect_of(points), keypoints))

    return Records.of(
        image=[person.image for person in people],
        box=[person.box for person in people],
        skipped=skipped,
        keypoints2d=[person.keypoints2d for person in people],
        aspect=[person.aspect for person in people],
    )


def _keypoint_file_for(image: Path, keypoint_files: dict[str, Path]) -> Path | None:
    """Return an image's OpenPose file, which lies beside it or, as OpenPose writes them, in a folder of their own."""
    beside = image.with_name(image.stem + KEYPOINTS_SUFFIX)
    if beside.exists():
        return beside
    elsewhere = keypoint_files.get(beside.name)
    # A file that lies among other images belongs to one of those.
    if elsewhere is not None and not images_in(elsewhere.parent):
        return elsewhere
    return None


def _person_filling(image: Path, name: str) -> _Person:
    """Return an unlabelled person whose box is the whole image."""
    try:
        size = np.array(image_size(image))
    except InputError:  # The image is counted with the corrupt ones when its pixels are read.
        size = np.ones(2)
    width, height = size
    box = np.r_[image_centre(size), size.max()]
    return _Person(name, box, width / height, keypoints2d=np.zeros((17, 3)))
