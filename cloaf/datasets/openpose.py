"""OpenPose's JSON files, and the order of its keypoints."""

from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from cloaf.body import landmarks
from cloaf.datasets.kinds.base import expect_layout
from cloaf.datasets.records import FEWEST_KEYPOINTS
from cloaf.errors import InputError
from cloaf.io.text import read_json

COCO_IN_OPENPOSE = {
    18: [0, 15, 14, 17, 16, 5, 2, 6, 3, 7, 4, 11, 8, 12, 9, 13, 10],
    25: [0, 16, 15, 18, 17, 5, 2, 6, 3, 7, 4, 12, 9, 13, 10, 14, 11],
}
"""Where each COCO keypoint is among OpenPose's, for its model with 18 body points and its model with 25."""
FEET_IN_BODY_25 = slice(19, 25)
INNER_FACE = slice(17, 68)
"""Of the 68-point face. The points before these are the jawline, and OpenPose adds two pupils after them."""


def read_openpose(path: Path) -> list[NDArray]:
    """Return each person's COCO keypoints (17, 3): x and y in pixels, and a confidence."""
    return [person[landmarks.TRUNK_AND_LIMBS] for person in read_openpose_landmarks(path)]


def read_openpose_landmarks(path: Path) -> list[NDArray]:
    """Return each person's whole-body landmarks (116, 3): x and y in pixels, and a confidence.

    People with too few of COCO's keypoints are left out.
    """
    content = read_json(path)
    with expect_layout("OpenPose's output, with 18 or 25 points", path):
        people = [_landmarks_of(entry) for entry in content["people"]]
    if any(0 < person[:, :2].max() <= 1 for person in people):
        raise InputError(f"{path}: its keypoints are scaled to [0, 1]; run OpenPose with `--keypoint_scale 0`")
    return [person for person in people if (person[landmarks.TRUNK_AND_LIMBS, 2] > 0).sum() >= FEWEST_KEYPOINTS]


def _landmarks_of(entry: dict[str, Any]) -> NDArray:
    """Return the landmarks (116, 3) of one entry of `people`. Those that it lacks are zeros."""
    person = np.zeros((landmarks.COUNT, 3))
    body = _points_of(entry, "pose")
    person[landmarks.TRUNK_AND_LIMBS] = body[COCO_IN_OPENPOSE[len(body)]]
    if len(body) == 25:
        person[landmarks.FEET] = body[FEET_IN_BODY_25]

    for part, rows in zip(("hand_left", "hand_right"), landmarks.HANDS, strict=True):
        hand = _points_of(entry, part)
        if len(hand):
            person[rows] = hand.reshape(21, 3)

    face = _points_of(entry, "face")
    if len(face) in (68, 70):
        face = face[INNER_FACE]
    if len(face):
        person[landmarks.FACE] = face.reshape(51, 3)
    return person


def _points_of(entry: dict[str, Any], part: str) -> NDArray:
    """Return the points (K, 3) of one part of a person. Early versions of OpenPose wrote the keys without `_2d`."""
    values = entry.get(f"{part}_keypoints_2d") or entry.get(f"{part}_keypoints") or []
    return np.nan_to_num(np.array(values, np.float64).reshape(-1, 3))
