"""OpenPose's JSON files, and the order of its keypoints."""

import re
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from cloaf.body import landmarks
from cloaf.datasets.kinds.base import expect_layout
from cloaf.datasets.people import NO_KEYPOINTS, PeopleTable, numbers_in
from cloaf.datasets.records import FEWEST_KEYPOINTS
from cloaf.datasets.skeletons import known_skeleton
from cloaf.errors import InputError
from cloaf.io.text import read_json

OPENPOSE_SUFFIX = "_keypoints.json"
"""OpenPose names its file after the image, with this in place of the extension."""
SKELETON_BY_COUNT = {15: "openpose15", 18: "openpose18", 25: "openpose25"}
COCO_IN_OPENPOSE = {count: known_skeleton(SKELETON_BY_COUNT[count]).coco_rows for count in (18, 25)}
"""Where each COCO keypoint is among OpenPose's, for its model with 18 body points and its model with 25."""
FEET_IN_BODY_25 = slice(19, 25)
INNER_FACE = slice(17, 68)
"""The inner points of the 68-point face. Those before are the jawline, and OpenPose adds two pupils after them."""


def is_openpose_file(path: Path) -> bool:
    """Return whether a JSON file has OpenPose's key near its start. A COCO file is too large to parse twice."""
    with path.open("rb") as stream:
        start = stream.read(4096).replace(b"\0", b"")  # Without its zero bytes, UTF-16 reads as ASCII.
    return re.search(rb'"people"\s*:', start) is not None


def add_openpose_people(people: PeopleTable, path: Path, image: str) -> int:
    """Add the people of one of OpenPose's files, and return how many they are."""
    content = read_json(path)
    with expect_layout("OpenPose's output", path):
        for number, entry in enumerate(content["people"]):
            where = f"{path}: person {number}"
            points = _points_of(entry, "pose", where)
            _require_pixels(points, path)
            people.add(image, people.pick(points, where, by_count=SKELETON_BY_COUNT) if len(points) else NO_KEYPOINTS)
        return len(content["people"])


def read_openpose_landmarks(path: Path) -> list[NDArray]:
    """Return each person's whole-body landmarks (116, 3): x and y in pixels, and a confidence.

    People with too few of COCO's keypoints are left out.
    """
    content = read_json(path)
    with expect_layout("OpenPose's output, with 18 or 25 points", path):
        people = [_landmarks_of(entry, f"{path}: person {number}") for number, entry in enumerate(content["people"])]
    for person in people:
        _require_pixels(person, path)
    return [person for person in people if (person[landmarks.TRUNK_AND_LIMBS, 2] > 0).sum() >= FEWEST_KEYPOINTS]


def _require_pixels(points: NDArray, path: Path) -> None:
    """Refuse points (K, 3) that are shares of the picture."""
    if 0 < points[:, :2].max(initial=0) <= 1:
        raise InputError(f"{path}: its keypoints are scaled to [0, 1]; run OpenPose with `--keypoint_scale 0`")


def _landmarks_of(entry: dict[str, Any], where: str) -> NDArray:
    """Return the landmarks (116, 3) of one entry of `people`. Those that it lacks are zeros."""
    person = np.zeros((landmarks.COUNT, 3))
    body = _points_of(entry, "pose", where)
    person[landmarks.TRUNK_AND_LIMBS] = body[COCO_IN_OPENPOSE[len(body)]]
    if len(body) == 25:
        person[landmarks.FEET] = body[FEET_IN_BODY_25]

    for part, rows in zip(("hand_left", "hand_right"), landmarks.HANDS, strict=True):
        hand = _points_of(entry, part, where)
        if len(hand):
            person[rows] = hand.reshape(21, 3)

    face = _points_of(entry, "face", where)
    if len(face) in (68, 70):
        face = face[INNER_FACE]
    if len(face):
        person[landmarks.FACE] = face.reshape(51, 3)
    return person


def _points_of(entry: dict[str, Any], part: str, where: str) -> NDArray:
    """Return the points (K, 3) of one part of a person. Early versions of OpenPose wrote the keys without `_2d`."""
    values = entry.get(f"{part}_keypoints_2d") or entry.get(f"{part}_keypoints") or []
    remedy = "give x, y and a confidence for each point, and 0, 0, 0 for one that was not found"
    return np.nan_to_num(numbers_in(values, where, remedy).reshape(-1, 3))
