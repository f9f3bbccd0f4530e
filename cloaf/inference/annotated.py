"""People whom the user has located, in any layout of labels that a dataset may have."""

import logging
from dataclasses import replace
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from cloaf.body.landmarks import EXTRA_KEYPOINTS
from cloaf.datasets.labelled import LabelledImages
from cloaf.datasets.records import Records
from cloaf.datasets.skeletons import KeypointNames
from cloaf.inference.detections import DetectedPerson
from cloaf.io.video import Frame

log = logging.getLogger(__name__)
BIG_TOES = [EXTRA_KEYPOINTS.index("left_big_toe"), EXTRA_KEYPOINTS.index("right_big_toe")]
UNKNOWN_SIZE = (0, 0)


class AnnotatedPeople:
    """The people of each image, by their keypoints or by their boxes alone."""

    def __init__(self, path: Path, with_keypoints: bool, keypoint_names: KeypointNames | None = None) -> None:
        self.labels = LabelledImages(path, with_keypoints, keypoint_names)
        self.with_keypoints = with_keypoints

    def in_image(self, name: str, picture: Path | tuple[int, int] = UNKNOWN_SIZE) -> list[DetectedPerson]:
        """Return the people in an image, with their labels checked against its file, or its width and height."""
        records = self.labels.in_image(name, picture)
        people = [
            DetectedPerson(box.astype(float), annotation=int(annotation), aspect=float(aspect))
            for box, annotation, aspect in zip(records.box, records.annotation, records.aspect, strict=True)
        ]
        for person, intrinsics in zip(people, records.intrinsics, strict=True):
            person.intrinsics = intrinsics.astype(float) if intrinsics.any() else None
        if not self.with_keypoints:
            return people
        pairs = zip(people, _landmarks_of(records), strict=True)
        return [replace(person, keypoints=landmarks) for person, landmarks in pairs]

    def in_frame(self, video: Path, number: int, frame: Frame) -> list[DetectedPerson]:
        """Return the people in a video's frame, by their keypoints, in the pixels of `frame.image()`."""
        # Detectors read a video's stored pixels, however oblong those are.
        records = self.labels.in_frame(video, number, frame.stored_size)
        stretched = _landmarks_of(records) * [*frame.stretch, 1]
        return [DetectedPerson.of_keypoints(landmarks) for landmarks in stretched]

    def report(self) -> None:
        """Warn of what was doubtful or changed in the labels so far, and count everyone who was left out."""
        self.labels.report()
        reasons = [f"{reason} ({count})" for reason, count in self.labels.skipped.items() if count]
        if reasons:
            log.warning("%s: people left out: %s", self.labels.path, ", ".join(reasons))


def _landmarks_of(records: Records) -> NDArray:
    """Return the landmarks (N, 19, 3) of a table's people, in pixels and with their confidences."""
    return np.concatenate([records.keypoints2d, records.extra_keypoints2d[:, BIG_TOES]], axis=1, dtype=float)
