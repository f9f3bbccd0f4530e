"""People whom the user has located, in a COCO file or in OpenPose's files."""

import logging
from collections import defaultdict
from dataclasses import replace
from pathlib import Path, PurePosixPath

import numpy as np

from cloaf.datasets.kinds.coco import read_annotations
from cloaf.datasets.openpose import read_openpose
from cloaf.datasets.records import FEWEST_KEYPOINTS
from cloaf.errors import InputError
from cloaf.inference.detections import DetectedPerson

log = logging.getLogger(__name__)
OPENPOSE_SUFFIX = "_keypoints.json"
ANY_IMAGE = ""
"""The key of an OpenPose file that was given alone, and so applies whatever the image is called."""
MAX_NORMALISED_SIDE = 1.2
"""If no box is larger than this, margin included, the boxes are in shares of the image and not in pixels."""


class AnnotatedPeople:
    """The people of each image, by their keypoints or, from a COCO file, by their boxes alone."""

    def __init__(self, path: Path, with_keypoints: bool) -> None:
        self.path = path
        self._openpose_files = _find_openpose_files(path) if with_keypoints else {}
        self._coco_people = {} if self._openpose_files else _read_coco(path, with_keypoints)
        self._names_by_base_name = defaultdict(list)
        for name in self._coco_people:
            self._names_by_base_name[PurePosixPath(name).name].append(name)

    @property
    def is_coco(self) -> bool:
        """Whether the people come from a COCO file."""
        return not self._openpose_files

    def in_image(self, name: str) -> list[DetectedPerson]:
        """Return the people in the image of that name. There are none if the annotations do not mention it."""
        return self._from_coco(name) if self.is_coco else self._from_openpose(name)

    def in_frame(self, video: Path, frame: int, stretch: tuple[float, float]) -> list[DetectedPerson]:
        """Return the people in a video's frame. OpenPose numbers its files with twelve digits."""
        people = self.in_image(f"{video.stem}_{frame:012d}.png")
        return [DetectedPerson.of_keypoints(person.coco_keypoints * [*stretch, 1]) for person in people]

    def _from_openpose(self, name: str) -> list[DetectedPerson]:
        """Return the people in the OpenPose file that is named after an image."""
        file = self._openpose_files.get(PurePosixPath(name).stem) or self._openpose_files.get(ANY_IMAGE)
        if file is None:
            return []
        return [DetectedPerson.of_keypoints(keypoints) for keypoints in read_openpose(file)]

    def _from_coco(self, name: str) -> list[DetectedPerson]:
        """Return the people of the COCO image that has this name, or else this name without its folders."""
        if name in self._coco_people:
            return self._coco_people[name]
        matches = self._names_by_base_name[PurePosixPath(name).name]
        if len(matches) > 1:
            raise InputError(
                f"{self.path}: lists {' and '.join(matches[:2])}, and either could be {name}; give their common folder"
            )
        return self._coco_people[matches[0]] if matches else []


def _find_openpose_files(path: Path) -> dict[str, Path]:
    """Return OpenPose's files by the stems of their images. There are none if the path is another kind of file."""
    if not path.is_dir():
        return {ANY_IMAGE: path} if path.is_file() and _is_openpose_file(path) else {}
    files = {file.name.removesuffix(OPENPOSE_SUFFIX): file for file in path.rglob(f"*{OPENPOSE_SUFFIX}")}
    if not files:
        raise InputError(f"{path}: holds no <image>_keypoints.json files; give the folder that OpenPose wrote")
    return files


def _is_openpose_file(path: Path) -> bool:
    """Return whether a JSON file has OpenPose's key near its start. A COCO file is too large to parse twice."""
    with path.open("rb") as stream:
        start = stream.read(4096)
    return b'"people"' in start.replace(b"\0", b"")  # Without its zero bytes, UTF-16 reads as ASCII.


def _read_coco(path: Path, with_keypoints: bool) -> dict[str, list[DetectedPerson]]:
    """Return the usable people of a COCO file by the names of their images."""
    people: dict[str, list[DetectedPerson]] = {}
    for annotation in read_annotations(path):
        in_image = people.setdefault(annotation.image, [])
        if annotation.crowd:
            continue
        is_finite = np.isfinite(annotation.bbox).all() and np.isfinite(annotation.keypoints).all()
        if not is_finite or annotation.bbox[2:].min() <= 0:
            log.warning("%s: left out annotation %d, which holds NaN or has an empty box", path, annotation.id)
        elif not with_keypoints:
            in_image.append(DetectedPerson(annotation.box, annotation=annotation.id, aspect=annotation.aspect))
        elif annotation.keypoints[:, 2].sum() >= FEWEST_KEYPOINTS:
            person = DetectedPerson.of_keypoints(annotation.keypoints, annotation.id)
            in_image.append(replace(person, box=annotation.box, aspect=annotation.aspect))

    sides = [person.box[2] for in_image in people.values() for person in in_image]
    if sides and max(sides) <= MAX_NORMALISED_SIDE:
        raise InputError(f"{path}: its boxes are scaled to [0, 1]; give x, y, width and height in pixels")
    return people
