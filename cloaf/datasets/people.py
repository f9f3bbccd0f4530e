"""From the people in a file of 2D labels to `Records`, whatever the file's layout.

A reader adds each person's keypoints and rectangle as the file gives them. What can be judged without the pictures is
judged here: confidences, boxes that are missing or given by corners, and the sides of the body.
"""

from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from cloaf.datasets.boxes import boxes_of, rectangles_around
from cloaf.datasets.conventions import boxes_are_corners, eyes_are_reversed, faces_are_stretched
from cloaf.datasets.records import FEWEST_KEYPOINTS, Records
from cloaf.datasets.skeletons import (
    BY_COUNT,
    KEYPOINTS,
    REMEDY,
    KeypointNames,
    Skeleton,
    find_skeleton,
    keypoint_columns,
)
from cloaf.errors import InputError

MIN_CONFIDENCE = 0.1
"""A detector's keypoint, or person, with less confidence than this is absent. COCO's own flags are 0, 1 and 2."""
FAINT = f"keypoints with a confidence under {MIN_CONFIDENCE} were dropped"
TOO_FEW_KEYPOINTS = f"has under {FEWEST_KEYPOINTS} keypoints"
NOT_A_PERSON = "is not of a category of people"
LOW_SCORE = f"has a score under {MIN_CONFIDENCE}"
VISIBLE_FLAG = 2
PERSON_WORDS = frozenset({"person", "persons", "people", "human", "humans", "pedestrian", "player", "athlete"})
"""The names of categories that are people."""
NO_KEYPOINTS = np.zeros((len(KEYPOINTS), 3), np.float32)
NO_RECTANGLE = (0.0, 0.0, 0.0, 0.0)


@dataclass(frozen=True)
class LabelOptions:
    """What the user says about a file of 2D labels."""

    keypoint_names: KeypointNames | None = None
    categories: Sequence[str | int] | None = None
    """The names or numbers of the categories that are people, in place of `PERSON_WORDS`."""
    boxes_only: bool = False
    """Whether people with no keypoints, or with those of an unknown skeleton, are wanted too."""

    def is_person(self, number: Any, *names: Any) -> bool:
        """Return whether the category with this number and these names is one of people."""
        words = {str(name).strip().casefold() for name in names}
        if self.categories is None:
            return not PERSON_WORDS.isdisjoint(words)
        return any(str(category).casefold() in {*words, str(number)} for category in self.categories)


class PeopleTable:
    """The people of one file or folder, to which a reader adds one at a time."""

    def __init__(self, path: Path, options: LabelOptions) -> None:
        self.path = path
        self.options = options
        self.skipped: Counter[str] = Counter()
        self.warnings: dict[str, str] = {}
        self._images: list[str] = []
        self._keypoints: list[NDArray] = []
        self._rectangles: list[Any] = []
        self._skeletons: dict[tuple[int, tuple[str, ...]], Skeleton | None] = {}

    def __len__(self) -> int:
        return len(self._images)

    def add(self, image: str, keypoints: NDArray = NO_KEYPOINTS, rectangle: Any = NO_RECTANGLE) -> None:
        """Add a person, with keypoints (25, 3) from `pick`, and left, top, width and height in pixels."""
        self._images.append(image.replace("\\", "/"))
        self._keypoints.append(keypoints)
        self._rectangles.append(rectangle)

    def skip_category(self, name: Any) -> None:
        """Count someone who has keypoints, but whose category is not known to be one of people."""
        reason = f"is of the category `{name}`"
        self.skipped[reason] += 1
        self.warnings[reason] = (
            f"the category `{name}` has keypoints; if it is one of people, list it under `categories`"
        )

    def pick(
        self, points: NDArray, where: str, names: tuple[str, ...] = (), by_count: Mapping[int, str] = BY_COUNT
    ) -> NDArray:
        """Return our keypoints (25, 3) from the file's (K, 3). The other arguments are `find_skeleton`'s."""
        key = (len(points), names)
        if key not in self._skeletons:
            self._skeletons[key] = self._find_skeleton(len(points), where, names, by_count)
        skeleton = self._skeletons[key]
        return NO_KEYPOINTS if skeleton is None else skeleton.pick(points)

    def _find_skeleton(
        self, num_points: int, where: str, names: tuple[str, ...], by_count: Mapping[int, str]
    ) -> Skeleton | None:
        """Return the skeleton, and warn of its unknown names. There may be none if only boxes are wanted."""
        try:
            skeleton = find_skeleton(num_points, where, self.options.keypoint_names, names, by_count)
        except InputError:
            if self.options.boxes_only:
                return None
            raise
        if skeleton.unknown_names and not self.options.boxes_only:
            listed = ", ".join(f"`{name}`" for name in skeleton.unknown_names[:5])
            self.warnings["names"] = f"the keypoints {listed} are not used, as their names are unknown; {REMEDY}"
        return skeleton

    def records(self, **columns: Any) -> Records:
        """Return a row for everyone who was added, with further columns of `Records`."""
        keypoints = np.array(self._keypoints, np.float32).reshape(-1, len(KEYPOINTS), 3)
        rectangles = np.array(self._rectangles, np.float64).reshape(-1, 4)
        has_visible_face = (keypoints[:, :3, 2] == VISIBLE_FLAG).all(axis=1)
        num_faint = drop_faint_keypoints(keypoints)
        keypoints[..., 2] = keypoints[..., 2].clip(max=1)
        # Several tools write a point that they did not find as (0, 0), and have no flag or leave it set.
        is_labelled = (keypoints[..., 2] > 0) & keypoints[..., :2].any(axis=2)
        keypoints[~is_labelled] = 0

        self._require_pixels(keypoints, rectangles)
        if not self.options.boxes_only:
            self._warn_of_order(keypoints, has_visible_face)
        bounds = rectangles_around(keypoints)
        has_rectangle = rectangles.any(axis=1)
        stated_sizes = np.reshape(columns.get("image_size", [0, 0]), (-1, 2))  # There may be one for all.
        sizes = np.broadcast_to(stated_sizes, (len(rectangles), 2))
        if boxes_are_corners(rectangles[has_rectangle], bounds[has_rectangle], sizes[has_rectangle]):
            rectangles[:, 2:] -= rectangles[:, :2]
            self.warnings["corners"] = (
                "its boxes are two corners (x1, y1, x2, y2), and were read so; write them as x, y, width and height"
            )
        rectangles[~has_rectangle] = bounds[~has_rectangle]

        boxes, aspects = boxes_of(rectangles)
        records = Records.of(
            image=self._images,
            box=boxes,
            skipped=+self.skipped,  # The plus drops a count of zero.
            **keypoint_columns(keypoints),
            aspect=aspects,
            **columns,
        )
        records.count_amended(FAINT, num_faint)
        records.warnings = self.warnings
        return records

    def usable_records(self, **columns: Any) -> Records:
        """Return `records` without the people who have too few keypoints, unless only boxes are wanted."""
        records = self.records(**columns)
        return records if self.options.boxes_only else records.without(lacks_keypoints(records), TOO_FEW_KEYPOINTS)

    def _require_pixels(self, keypoints: NDArray, rectangles: NDArray) -> None:
        """Refuse boxes or keypoints that are shares of the picture."""
        if 0 < rectangles[:, 2:].max(initial=0) <= 1:
            raise InputError(f"{self.path}: its boxes are scaled to [0, 1]; give x, y, width and height in pixels")
        coordinates = keypoints[..., :2]
        are_shares = coordinates.max(initial=0) <= 1 and (coordinates % 1).any()
        if are_shares and not self.options.boxes_only:
            raise InputError(f"{self.path}: its keypoints are scaled to [0, 1]; give x and y in pixels")

    def _warn_of_order(self, keypoints: NDArray, has_visible_face: NDArray) -> None:
        """Warn if the people's shapes show that their points are not what they are taken for."""
        if faces_are_stretched(keypoints):
            self.warnings["order"] = f"its faces are as large as its bodies, so the order is not COCO's; {REMEDY}"
        elif eyes_are_reversed(keypoints[has_visible_face]):
            self.warnings["sides"] = (
                "left and right look exchanged, or mirrored: on faces that are visible, the left eye is on the "
                "viewer's left; label the sides as the person's own, or exchange them in `keypoint_names`"
            )


def drop_faint_keypoints(keypoints: NDArray) -> int:
    """Unlabel in place the keypoints (..., 3) under `MIN_CONFIDENCE`, and return how many they were."""
    confidences = keypoints[..., 2]
    is_faint = (confidences > 0) & (confidences < MIN_CONFIDENCE)
    keypoints[is_faint] = 0
    return int(is_faint.sum())


def lacks_keypoints(records: Records) -> NDArray[np.bool_]:
    """Return a mask (N,) of the people who have too few of COCO's keypoints, both in 2D and in 3D."""
    num_2d = (records.keypoints2d[..., 2] > 0).sum(axis=1)
    num_3d = (records.keypoints3d[..., 3] > 0).sum(axis=1)
    return np.maximum(num_2d, num_3d) < FEWEST_KEYPOINTS


def numbers_in(value: Any, where: str, remedy: str) -> NDArray[np.float64]:
    """Return a JSON value as a flat array. Text may spell a number, and null is NaN."""
    try:
        return np.asarray(value, np.float64).ravel()
    except (TypeError, ValueError, OverflowError) as error:
        raise InputError(f"{where} holds {_first_non_number(value)}, which is not a number; {remedy}") from error


def _first_non_number(value: Any) -> str:
    """Return the start of the first item that cannot be a float, in quotes."""
    for item in value if isinstance(value, list) else [value]:
        try:
            np.asarray(item, np.float64)
        except (TypeError, ValueError, OverflowError):
            return repr(str(item)[:40])
    return "lists of unequal lengths"
