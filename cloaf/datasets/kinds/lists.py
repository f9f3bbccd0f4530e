"""JSON files that are one list: COCO's results, AlphaPose's, and the labels of MPII and of AI Challenger.

An entry of results is laid out as an annotation is, so `coco.py` reads keypoints and boxes with the functions here.
"""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from cloaf.body.skeleton import NUM_KEYPOINTS
from cloaf.datasets.kinds.base import expect_layout
from cloaf.datasets.kinds.spin import SPIN_BOX_PIXELS
from cloaf.datasets.people import (
    LOW_SCORE,
    MIN_CONFIDENCE,
    NO_KEYPOINTS,
    NO_RECTANGLE,
    NOT_A_PERSON,
    PeopleTable,
    numbers_in,
)
from cloaf.datasets.pictures import NUMBER_MARK
from cloaf.datasets.records import Records
from cloaf.datasets.skeletons import BY_COUNT, SKELETONS, listed_names
from cloaf.errors import InputError

KEYPOINTS_REMEDY = "give x, y and a flag for each keypoint, and 0, 0, 0 for one that is not labelled"
BOX_REMEDY = "give x, y, width and height in pixels, or leave it out"
FEET = slice(NUM_KEYPOINTS, NUM_KEYPOINTS + 6)
RESULTS_BY_COUNT = {**BY_COUNT, 16: "mpii"}
COCO_PERSON_CATEGORY = "1"
AIC_LABELLED_FLAGS = (1, 2)
"""Visible and hidden. AI Challenger's 3 marks a point that is not in the picture."""


def read_list(entries: list[Any], people: PeopleTable) -> Records:
    """Return the people of a list. The keys of each entry tell its layout."""
    for position, entry in enumerate(entries):
        record = f"entry {position}"
        with expect_layout("COCO's or AlphaPose's results, or MPII's or AI Challenger's labels", people.path, record):
            if "joints" in entry or "center" in entry:
                _add_mpii_person(entry, record, people)
            elif "keypoint_annotations" in entry:
                _add_aic_people(entry, record, people)
            else:
                _add_result(entry, record, people)
    return people.usable_records()


def read_keypoints(
    entry: dict[str, Any],
    record: str,
    people: PeopleTable,
    names: tuple[str, ...] = (),
    by_count: Mapping[int, str] = BY_COUNT,
) -> NDArray:
    """Return our keypoints (25, 3) from an entry's `keypoints`, and from COCO-WholeBody's `foot_kpts`."""
    where = f"{people.path}: `keypoints` of {record}"
    stated = entry.pop("keypoints", None)
    values = numbers_in([] if stated is None else stated, where, KEYPOINTS_REMEDY)
    if not values.any():
        return NO_KEYPOINTS

    user_names = people.options.keypoint_names
    num_named = len(names if user_names is None else listed_names(user_names))
    if len(values) == 2 * num_named:  # There are no flags.
        points = np.c_[values.reshape(-1, 2), np.ones(num_named)]
    elif len(values) % 3:
        raise InputError(f"{where} has {len(values)} numbers, which is not three for each; {KEYPOINTS_REMEDY}")
    else:
        points = values.reshape(-1, 3)
    keypoints = people.pick(points, f"{people.path}: {record}", names, by_count)

    if entry.get("foot_kpts") and keypoints is not NO_KEYPOINTS:
        where = f"{people.path}: `foot_kpts` of {record}"
        keypoints[FEET] = _numbers(entry["foot_kpts"], 18, where, KEYPOINTS_REMEDY).reshape(6, 3)
    return keypoints


def read_rectangle(entry: dict[str, Any], key: str, record: str, path: Path) -> Any:
    """Return the four numbers of an entry's box, or `NO_RECTANGLE` if it has none."""
    stated = entry.pop(key, None)
    return _numbers(stated, 4, f"{path}: `{key}` of {record}", BOX_REMEDY) if stated else NO_RECTANGLE


def _numbers(value: Any, count: int, where: str, remedy: str) -> NDArray:
    """Return a JSON value as exactly so many numbers."""
    values = numbers_in(value, where, remedy)
    if len(values) != count:
        raise InputError(f"{where} has {len(values)} numbers, and not {count}; {remedy}")
    return values


def _add_result(entry: dict[str, Any], record: str, people: PeopleTable) -> None:
    """Add one of COCO's results, whose `image_id` is a number, or of AlphaPose's, where it is the file's name."""
    image = str(entry["image_id"])
    if image.isdecimal():
        image = f"{NUMBER_MARK}{int(image)}"
    category = str(entry.get("category_id", COCO_PERSON_CATEGORY))
    if people.options.categories is None:
        is_person = category == COCO_PERSON_CATEGORY or "keypoints" in entry
    else:
        is_person = people.options.is_person(category)
    score = _numbers(entry.get("score", 1), 1, f"{people.path}: `score` of {record}", "give one number")[0]

    if not is_person:
        people.skipped[NOT_A_PERSON] += 1
    elif score < MIN_CONFIDENCE:
        people.skipped[LOW_SCORE] += 1
    else:
        keypoints = read_keypoints(entry, record, people, by_count=RESULTS_BY_COUNT)
        people.add(image, keypoints, read_rectangle(entry, "box" if "box" in entry else "bbox", record, people.path))


def _add_mpii_person(entry: dict[str, Any], record: str, people: PeopleTable) -> None:
    """Add one of MPII's people. Their pixels are counted from 1, and those of the test split have no joints."""
    keypoints = NO_KEYPOINTS
    if "joints" in entry:
        pixels = numbers_in(entry["joints"], f"{people.path}: `joints` of {record}", "give x and y for each joint")
        points = np.c_[pixels.reshape(-1, 2) - 1, np.ravel(entry["joints_vis"]).astype(float)]
        keypoints = people.pick(points, f"{people.path}: {record}", by_count={16: "mpii"})

    centre = np.array(entry["center"], float).reshape(2) - 1
    side = SPIN_BOX_PIXELS * float(entry["scale"])
    has_box = (centre >= 0).all()  # A centre that is unknown is (-1, -1).
    people.add(str(entry["image"]), keypoints, np.r_[centre - side / 2, side, side] if has_box else NO_RECTANGLE)


def _add_aic_people(entry: dict[str, Any], record: str, people: PeopleTable) -> None:
    """Add everyone in one of AI Challenger's images, whose id is its name without the extension."""
    for person, values in entry["keypoint_annotations"].items():
        where = f"{people.path}: {person} of {record}"
        points = _numbers(values, 3 * len(SKELETONS["aic"]), where, KEYPOINTS_REMEDY).reshape(-1, 3)
        points[:, 2] = np.isin(points[:, 2], AIC_LABELLED_FLAGS)
        corners = np.array(entry.get("human_annotations", {}).get(person, NO_RECTANGLE), float).reshape(2, 2)
        keypoints = people.pick(points, where, by_count={len(points): "aic"})
        people.add(str(entry["image_id"]), keypoints, np.r_[corners[0], corners[1] - corners[0]])
