"""Keypoints by name: the one table of spellings, and the order of each well-known skeleton.

Every reader of 2D labels asks for a `Skeleton`, which picks `KEYPOINTS` out of its file's own points.
"""

import re
from collections.abc import Mapping, Sequence
from functools import cache
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from cloaf.body.landmarks import EXTRA_KEYPOINTS
from cloaf.body.skeleton import COCO_KEYPOINTS, JOINT_NAMES, NUM_KEYPOINTS
from cloaf.datasets.records import FEWEST_KEYPOINTS
from cloaf.errors import InputError

KEYPOINTS = (*COCO_KEYPOINTS, *EXTRA_KEYPOINTS)
"""The 25 keypoints that are used."""
KeypointNames = str | Sequence[str]
"""One of `SKELETONS`, or the names of a file's points in their order: as a list, or joined by commas."""

# Names are compared in lower case, and without anything but their letters and digits.
SIDE_SPELLINGS = {"left": ("left", "l"), "right": ("right", "r")}
"""A side may stand before its part or after it."""
PAIRED_SPELLINGS = {
    "eye": ("eye",),
    "ear": ("ear",),
    "shoulder": ("shoulder", "sho", "shldr"),
    "elbow": ("elbow", "elb"),
    "wrist": ("wrist", "wri"),
    "hip": ("hip",),
    "knee": ("knee", "kne"),
    "ankle": ("ankle", "ank"),
    "big_toe": ("bigtoe", "toe", "footindex"),
    "small_toe": ("smalltoe", "littletoe"),
    "heel": ("heel",),
    "foot": ("foot",),
    "hand": ("hand",),
}
CENTRAL_SPELLINGS = {
    "nose": ("nose",),
    "neck": ("neck", "upperneck", "headbottom", "bottomhead"),
    "head_top": ("headtop", "tophead", "topofhead", "crown"),
    "head": ("head",),
}
STAND_INS = {"ankle": "foot", "wrist": "hand", "head_top": "head"}
"""What a skeleton that lacks one of these calls it instead. Human3.6M's feet are ankles."""
UNUSED_NAME = re.compile(
    "pelv|root|hip|spine|thorax|thrx|chest|torso|collar|clavicle|neck|head|face|eye|mouth|lip|jaw|chin|nose"
    "|hand|finger|thumb|index|middle|ring|pinky|foot|background"
)
"""Points that are known, and that the body has no keypoint for. Any other name may be misspelt, and is warned of."""


def _limb(side: str, *parts: str) -> list[str]:
    return [f"{side}_{part}" for part in parts]


_RIGHT_ARM = _limb("right", "shoulder", "elbow", "wrist")
_LEFT_ARM = _limb("left", "shoulder", "elbow", "wrist")
_RIGHT_LEG = _limb("right", "hip", "knee", "ankle")
_LEFT_LEG = _limb("left", "hip", "knee", "ankle")
_FEET = EXTRA_KEYPOINTS[:6]
_HALPE_FEET = [f"{side}_{part}" for part in ("big_toe", "small_toe", "heel") for side in ("left", "right")]
_FACE_AND_HANDS = ["face"] * 68 + ["finger"] * 42
_OPENPOSE_FACE = ["right_eye", "left_eye", "right_ear", "left_ear"]
_LSP = [*_RIGHT_LEG[::-1], *_LEFT_LEG, *_RIGHT_ARM[::-1], *_LEFT_ARM, "neck", "head_top"]

SKELETONS = {
    "coco": [*COCO_KEYPOINTS],
    "coco-wholebody": [*COCO_KEYPOINTS, *_FEET, *_FACE_AND_HANDS],
    "crowdpose": [*COCO_KEYPOINTS[5:], "head_top", "neck"],
    "aic": [*_RIGHT_ARM, *_LEFT_ARM, *_RIGHT_LEG, *_LEFT_LEG, "head_top", "neck"],
    "halpe26": [*COCO_KEYPOINTS, "head_top", "neck", "pelvis", *_HALPE_FEET],
    "halpe136": [*COCO_KEYPOINTS, "head_top", "neck", "pelvis", *_HALPE_FEET, *_FACE_AND_HANDS],
    "lsp": _LSP,
    "mpii": [*_LSP[:6], "pelvis", "thorax", "neck", "head_top", *_LSP[6:12]],
    "h36m": ["pelvis", *_RIGHT_LEG, *_LEFT_LEG, "spine", "thorax", "neck_base", "head", *_LEFT_ARM, *_RIGHT_ARM],
    "openpose15": ["head_top", "neck", *_RIGHT_ARM, *_LEFT_ARM, *_RIGHT_LEG, *_LEFT_LEG, "chest"],
    "openpose18": ["nose", "neck", *_RIGHT_ARM, *_LEFT_ARM, *_RIGHT_LEG, *_LEFT_LEG, *_OPENPOSE_FACE],
    "openpose25": [
        *("nose", "neck", *_RIGHT_ARM, *_LEFT_ARM, "pelvis", *_RIGHT_LEG, *_LEFT_LEG),
        *(*_OPENPOSE_FACE, *_FEET),
    ],
    "spin24": [*_LSP, "pelvis", "thorax", "chest", "jaw", "head", *COCO_KEYPOINTS[:5]],
}
"""The names of each skeleton's points, in the order of its files."""
BY_COUNT = {17: "coco", 26: "halpe26", 133: "coco-wholebody", 136: "halpe136"}
"""The skeletons that their number of points tells, in a file that names none."""
REMEDY = (
    "name the points in their order with the dataset's key `keypoint_names` (for `infer`, `--keypoint-names`), "
    f"or give it one of {', '.join(SKELETONS)}"
)


class Skeleton(NamedTuple):
    """Where `KEYPOINTS` are among a file's points."""

    sources: NDArray
    """(M,) the file's points that are used."""
    targets: NDArray
    """(M,) which of `KEYPOINTS` each of those is, in ascending order."""
    unknown_names: tuple[str, ...]

    def pick(self, points: NDArray) -> NDArray[np.float32]:
        """Return `KEYPOINTS` (..., 25, C) from the file's points (..., K, C). Those that it lacks are zeros."""
        keypoints = np.zeros((*points.shape[:-2], len(KEYPOINTS), points.shape[-1]), np.float32)
        keypoints[..., self.targets, :] = points[..., self.sources, :]
        return keypoints

    @property
    def coco_rows(self) -> list[int]:
        """Where each of COCO's keypoints is, in a skeleton that has all 17."""
        return self.sources[:NUM_KEYPOINTS].tolist()


@cache
def known_skeleton(name: str) -> Skeleton:
    """Return one of `SKELETONS`."""
    return _match_names(SKELETONS[name], name)


def model_skeleton(num_points: int, num_joints: int = 24) -> Skeleton:
    """Return the skeleton of the `smplx` package's output: a model's joints, and then points on its face and feet."""
    # Labellers place the hips further out than the joints lie. The eye joints are inside the head.
    joints = ["" if name.endswith(("_hip", "_eye")) else name for name in JOINT_NAMES[num_joints]]
    names = [*joints, "nose", *_OPENPOSE_FACE, *_FEET]
    return _match_names(names[:num_points], "a body model")


def keypoint_columns(keypoints: NDArray) -> dict[str, Any]:
    """Return `KEYPOINTS` (N, 25, 3) as the two columns of `Records` that hold them."""
    return {"keypoints2d": keypoints[:, :NUM_KEYPOINTS], "extra_keypoints2d": keypoints[:, NUM_KEYPOINTS:]}


def listed_names(names: KeypointNames) -> list[str]:
    """Return the name of each point, from any form of `KeypointNames`."""
    if not isinstance(names, str):
        return [str(name) for name in names]
    if "," in names:
        return names.split(",")
    for skeleton, points in SKELETONS.items():
        if _plain(skeleton) == _plain(names):
            return points
    raise InputError(f"`{names}` is not a skeleton that cloaf knows; {REMEDY}")


def find_skeleton(
    num_points: int,
    where: str,
    user_names: KeypointNames | None = None,
    file_names: Sequence[str] = (),
    by_count: Mapping[int, str] = BY_COUNT,
) -> Skeleton:
    """Return the skeleton of some points: by the user's names, or else by the file's, or else by their number.

    Args:
        where: the file and the record, for messages.
        by_count: the skeletons that this layout of file may hold without naming them.
    """
    if user_names is not None:
        names = listed_names(user_names)
        if len(names) != num_points:
            raise InputError(f"{where} has {num_points} keypoints, and you named {len(names)}; {REMEDY}")
        return _match_names(names, where)

    if _are_mere_numbers(file_names):
        file_names = ()
    if len(file_names) == num_points:
        return _match_names(file_names, where)
    if num_points not in by_count:
        named = f"names {len(file_names)}" if file_names else "does not name them"
        raise InputError(f"{where} has {num_points} keypoints, and the file {named}; {REMEDY}")

    # Whole-body files often keep the names of COCO's 17, with which their points begin.
    usual_names = SKELETONS[by_count[num_points]]
    if _keypoints_named(file_names) != _keypoints_named(usual_names[: len(file_names)]):
        raise InputError(f"{where} has {num_points} keypoints, and the file names {len(file_names)}; {REMEDY}")
    return known_skeleton(by_count[num_points])


def _plain(name: str) -> str:
    """Return a name as it is compared."""
    return re.sub(r"[\W_]", "", name.casefold())


def _are_mere_numbers(names: Sequence[str]) -> bool:
    """Return whether names only count the points, as `0`, `1`, ... and `kp1`, `kp2`, ... do."""
    numbers = [re.sub("^(keypoint|point|joint|kpt|kp|p)", "", _plain(name)) for name in names]
    return any(numbers == [str(first + row) for row in range(len(names))] for first in (0, 1))


@cache
def _name_by_spelling() -> dict[str, str]:
    """Return our name for every spelling in the table."""
    names = {spelling: name for name, spellings in CENTRAL_SPELLINGS.items() for spelling in spellings}
    for side, side_spellings in SIDE_SPELLINGS.items():
        for part, part_spellings in PAIRED_SPELLINGS.items():
            for side_spelling in side_spellings:
                for part_spelling in part_spellings:
                    names[side_spelling + part_spelling] = f"{side}_{part}"
                    names[part_spelling + side_spelling] = f"{side}_{part}"
    return names


def _keypoints_named(names: Sequence[str]) -> list[str]:
    """Return our name for each of a file's, or an empty one."""
    return [_name_by_spelling().get(_plain(name), "") for name in names]


def _misleading_names(names: Sequence[str]) -> set[str]:
    """Return those of our names that mean another point in this skeleton."""
    if any("spine" in _plain(name) for name in names):
        return {"neck", "head"}  # A skeleton from motion capture has joints there, which lie inside the head.
    if _keypoints_named(names[:2]) == ["nose", "neck"]:
        return {"neck"}  # OpenPose's is the middle of the shoulders.
    return set()


def _match_names(names: Sequence[str], where: str) -> Skeleton:
    """Return the skeleton whose points have these names."""
    misleading = _misleading_names(names)
    rows: dict[str, int] = {}
    unknown_names = []
    for row, keypoint in enumerate(_keypoints_named(names)):
        if keypoint in rows:
            raise InputError(f"{where} has both `{names[rows[keypoint]]}` and `{names[row]}` as {keypoint}; {REMEDY}")
        if keypoint and keypoint not in misleading:
            rows[keypoint] = row
        elif not keypoint and _plain(names[row]) and not UNUSED_NAME.search(_plain(names[row])):
            unknown_names.append(names[row])

    for part, stand_in in STAND_INS.items():
        for side in ("left_", "right_", ""):
            if side + stand_in in rows:
                rows.setdefault(side + part, rows[side + stand_in])

    targets = [target for target, keypoint in enumerate(KEYPOINTS) if keypoint in rows]
    if len(targets) < FEWEST_KEYPOINTS:
        examples = ", ".join(f"`{name}`" for name in (unknown_names or names)[:3])
        raise InputError(f"{where} has keypoints whose names cloaf does not know, such as {examples}; {REMEDY}")
    sources = [rows[KEYPOINTS[target]] for target in targets]
    return Skeleton(np.array(sources), np.array(targets), tuple(dict.fromkeys(unknown_names)))
