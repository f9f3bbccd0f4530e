"""One person in one image, and the interface of the networks that find people."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Protocol

import numpy as np
from numpy.typing import NDArray

from cloaf.body.skeleton import LIMB_KEYPOINTS, MIRRORED_KEYPOINTS, NUM_KEYPOINTS
from cloaf.datasets.boxes import aspect_of, box_around
from cloaf.inference.landmarks import pad_landmarks
from cloaf.inference.windows import Window

# Two detections are one person if either share of their keypoints, by confidence, lies within its radius.
# The radii are in sides of the smaller box.
MATCH_RADIUS = 0.07
MATCH_SHARE = 0.45
OVERLAP_RADIUS = 0.06
OVERLAP_SHARE = 0.85
WEIGHT_FLOOR = 1e-3
"""Added to confidences that weigh an average, so that their sum is never zero."""


@dataclass
class DetectedPerson:
    """A person whom a network has found, or whom the user has annotated."""

    box: NDArray
    """(3,) the centre's x and y, and the side of the square crop, in pixels."""
    keypoints: NDArray | None = None
    """(19, 3) each landmark's x and y in pixels, and its confidence."""
    keypoints3d: NDArray | None = None
    """(19, 3) metres from the hips, in the axes of a camera that looks straight at the person."""
    confidence: float = 1.0
    annotation: int = -1
    """The id in a COCO file, or -1."""
    track: int = -1
    frame: int = 0
    aspect: float = 1.0
    """Width over height of the tight box around the person."""
    appearance: NDArray | None = None
    """(A,) what the shipped keypoint network tells its lifter of the pixels. No other source of people has it."""
    next_window: Window | None = None
    """Where to look for the person in the next frame."""
    intrinsics: NDArray | None = None
    """(3, 3) the image's camera in pixels, if the person's labels state it."""

    @staticmethod
    def of_keypoints(keypoints: NDArray, annotation: int = -1) -> "DetectedPerson":
        """Return a person whose box surrounds the labelled ones of 17 or 19 landmarks (K, 3)."""
        labelled = keypoints[keypoints[:, 2] > 0, :2]
        box = box_around(labelled)
        return DetectedPerson(box, pad_landmarks(keypoints), annotation=annotation, aspect=aspect_of(labelled))

    @property
    def coco_keypoints(self) -> NDArray:
        """The keypoints (17, 3) without the toes, for a person who has keypoints."""
        assert self.keypoints is not None
        return self.keypoints[:NUM_KEYPOINTS]

    def is_duplicate_of(self, other: "DetectedPerson") -> bool:
        """Return whether this is a second detection of the other person."""
        side = min(self.box[2], other.box[2])
        keypoints = self.coco_keypoints
        # A network may see one person twice, with left and right exchanged.
        for other_keypoints in (other.coco_keypoints, other.coco_keypoints[MIRRORED_KEYPOINTS]):
            if _matching_share(keypoints, other_keypoints, MATCH_RADIUS * side) > MATCH_SHARE:
                return True
        # It may also make a false person out of another's parts, as when an arm is taken for two legs.
        overlap = _overlapping_share(keypoints[LIMB_KEYPOINTS], other.coco_keypoints, OVERLAP_RADIUS * side)
        return overlap > OVERLAP_SHARE

    def is_among(self, people: Sequence["DetectedPerson"]) -> bool:
        """Return whether this is a second detection of any of these people."""
        return any(self.is_duplicate_of(other) for other in people)


def _matching_share(keypoints: NDArray, others: NDArray, radius: float) -> float:
    """Return the share of keypoints (K, 3) that lie near their own counterparts, among those that both sets have."""
    weights = np.minimum(keypoints[:, 2], others[:, 2]) + WEIGHT_FLOOR
    distances = np.linalg.norm(keypoints[:, :2] - others[:, :2], axis=1)
    return float(np.average(distances < radius, weights=weights))


def _overlapping_share(keypoints: NDArray, others: NDArray, radius: float) -> float:
    """Return the share of keypoints (K, 3) that lie near any of the others, whichever it is."""
    distances = np.linalg.norm(keypoints[:, None, :2] - others[:, :2], axis=2).min(axis=1)
    return float(np.average(distances < radius, weights=keypoints[:, 2] + WEIGHT_FLOOR))


def largest_first(people: Sequence[DetectedPerson]) -> list[DetectedPerson]:
    """Return the people in descending order of their boxes' sides."""
    return sorted(people, key=lambda person: -person.box[2])


class Finder(Protocol):
    """Finds people and their keypoints in RGB images."""

    def find(self, image: NDArray, known: Sequence[DetectedPerson] = (), thorough: bool = True) -> list[DetectedPerson]:
        """Return everyone but those `known`, largest first. A search that is not `thorough` may be quicker."""

    def in_box(self, image: NDArray, box: NDArray) -> DetectedPerson:
        """Return the person in a box, however low the confidence."""

    def follow(self, image: NDArray, windows: Sequence[Window]) -> list[DetectedPerson | None]:
        """Return the person in each window where someone is expected, or None, from one pass of the network."""
