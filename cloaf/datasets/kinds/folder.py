"""`kind: folder`: the user's own images, with OpenPose's keypoints or with no labels at all."""

from pathlib import Path
from typing import Literal

import numpy as np

from cloaf.datasets.boxes import image_centre
from cloaf.datasets.headers import read_header
from cloaf.datasets.kinds.base import SkeletonSettings
from cloaf.datasets.kinds.yolo import parallel_folder
from cloaf.datasets.openpose import OPENPOSE_SUFFIX, add_openpose_people
from cloaf.datasets.people import TOO_FEW_KEYPOINTS, LabelOptions, PeopleTable, lacks_keypoints
from cloaf.datasets.records import Records
from cloaf.io.images import images_in

NUM_PROBED_IMAGES = 20
"""How many images are looked at for labels of another kind."""


class FolderSettings(SkeletonSettings):
    """`path` holds images. Each has an OpenPose file `<name>_keypoints.json`, or else is filled by one person."""

    kind: Literal["folder"] = "folder"

    def image_folder(self) -> Path:
        return self.path

    def input_files(self) -> list[Path]:
        return [*images_in(self.path), *sorted(self.path.rglob(f"*{OPENPOSE_SUFFIX}"))]

    def read(self) -> Records:
        return read_folder(self.path, self.label_options())


def read_folder(folder: Path, options: LabelOptions) -> Records:
    """Return a row for each person whom OpenPose detected, and one for each image that it was not run on."""
    keypoint_files = {file.name: file for file in folder.rglob(f"*{OPENPOSE_SUFFIX}")}
    people = PeopleTable(folder, options)
    unlabelled_images = {}
    for image in images_in(folder):
        name = image.relative_to(folder).as_posix()
        keypoint_file = _keypoint_file_for(image, keypoint_files)
        if keypoint_file is None:
            unlabelled_images[len(people)] = image
            people.add(name)
        else:
            num_detected = add_openpose_people(people, keypoint_file, name)
            if not num_detected:
                people.skipped["nobody was detected"] += 1
    _warn_of_yolo_labels(list(unlabelled_images.values()), people)

    records = people.records()
    is_unusable = lacks_keypoints(records)
    for row, image in unlabelled_images.items():
        # An image that cannot be read is counted with the corrupt ones when it is decoded.
        size = np.maximum(read_header(image)[:2], 1)
        records.box[row] = np.r_[image_centre(size), size.max()]
        records.aspect[row] = size[0] / size[1]
        is_unusable[row] = False
    return records.without(is_unusable, TOO_FEW_KEYPOINTS)


def _keypoint_file_for(image: Path, keypoint_files: dict[str, Path]) -> Path | None:
    """Return an image's OpenPose file, which lies beside it or, as OpenPose writes them, in a folder of their own."""
    beside = image.with_name(image.stem + OPENPOSE_SUFFIX)
    if beside.exists():
        return beside
    elsewhere = keypoint_files.get(beside.name)
    # A file that lies among other images belongs to one of those.
    if elsewhere is not None and not images_in(elsewhere.parent):
        return elsewhere
    return None


def _warn_of_yolo_labels(images: list[Path], people: PeopleTable) -> None:
    """Warn if images that have no labels here have text files where YOLO keeps its own."""
    for image in images[:NUM_PROBED_IMAGES]:
        folder = parallel_folder(image.parent, "images", "labels") or image.parent
        text_file = folder / f"{image.stem}.txt"
        if text_file.is_file():
            people.warnings["yolo"] = f"{text_file} is not read; if it holds YOLO's labels, use `kind: yolo`"
            return
