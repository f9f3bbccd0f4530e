"""OpenPose's JSON files."""

from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from cloaf.body import landmarks
from cloaf.datasets.coco import FEWEST_KEYPOINTS, laid_out_as
from cloaf.errors import InputError
from cloaf.io.text import read_json

COCO_IN_OPENPOSE = {
    18: [0, 15, 14, 17, 16, 5, 2, 6, 3, 7, 4, 11, 8, 12, 9, 13, 10],
    25: [0, 16, 15, 18, 17, 5, 2, 6, 3, 7, 4, 12, 9, 13, 10, 14, 11],
}


def _landmarks(person: dict) -> NDArray:
    def points(name: str) -> NDArray:
        values = person.get(f"{name}_keypoints_2d") or person.get(f"{name}_keypoints") or []
        return np.nan_to_num(np.array(values, np.float64).reshape(-1, 3))

    found, body = np.zeros((landmarks.COUNT, 3)), points("pose")
    found[landmarks.TRUNK_AND_LIMBS] = body[COCO_IN_OPENPOSE[len(body)]]
    if len(body) == 25:
        found[landmarks.FEET] = body[19:]
    for side, rows in zip(("left", "right"), landmarks.HANDS, strict=True):
        if len(hand := points(f"hand_{side}")):
            found[rows] = hand.reshape(21, 3)
    if len(face := points("face")):
        found[landmarks.FACE] = face[17:68] if len(face) in (68, 70) else face.reshape(51, 3)
    return found


def read_whole_people(path: Path) -> list[NDArray]:
    """The landmarks (116, 3) of each person who has enough of COCO's: x and y in pixels, and a confidence."""
    content = read_json(path)
    with laid_out_as("OpenPose's output, with 18 or 25 points", path):
        people = [_landmarks(person) for person in content["people"]]
    if any(0 < points[:, :2].max() <= 1 for points in people):
        raise InputError(f"{path}: its keypoints are scaled to [0, 1]; run OpenPose with `--keypoint_scale 0`")
    return [points for points in people if (points[landmarks.TRUNK_AND_LIMBS, 2] > 0).sum() >= FEWEST_KEYPOINTS]


def read_openpose(path: Path) -> list[NDArray]:
    """Each person's COCO keypoints (17, 3)."""
    return [points[landmarks.TRUNK_AND_LIMBS] for points in read_whole_people(path)]
