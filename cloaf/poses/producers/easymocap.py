"""EasyMocap and ZJU-MoCap: a file for each frame, with the root apart and turned about the origin."""

from typing import Any

import numpy as np

from cloaf.io.arrays import numbers
from cloaf.poses.options import Reading
from cloaf.poses.reading.keys import has, holds_poses, keys_of
from cloaf.poses.reading.mappings import from_mapping
from cloaf.poses.record import PoseFile, join


def read(content: Any, reading: Reading) -> PoseFile | None:
    people = content["annots"] if has(content, "annots") else content
    people = [people] if has(people, "Rh", "Th") else people
    if not (
        isinstance(people, list)
        and people
        and all(has(person, "Rh", "Th") and holds_poses(person) for person in people)
    ):
        return None
    parts = [_person(person, reading, number) for number, person in enumerate(people)]
    return join(parts).by("EasyMocap", "it has `Rh` and `Th`", anchoring="origin", flat_codes=True)


def _person(person: dict, reading: Reading, number: int) -> PoseFile:
    key = keys_of(person)["poses"]
    poses = person[key] = person[key] if isinstance(person[key], np.ndarray) else numbers(person[key], key)
    first = 3 if poses.shape[-1] in (72, 78, 87, 156, 165) else 0
    if first and poses[..., :3].any():
        raise ValueError(f"it has a root both in `Rh` and in `{key}`")
    own, width = poses[..., first:], poses.shape[-1] - first
    parts = {"body_pose": own}
    if width in (75, 84):
        parts = {"body_pose": own[..., :63], "left_hand_pose": own[..., 63:69], "right_hand_pose": own[..., 69:75]}
        parts |= {"head_pose": own[..., 75:]} if width == 84 else {}
    elif width in (153, 162):
        parts = {"body_pose": own[..., :63], "pose_hand": own[..., -90:]} | (
            {"head_pose": own[..., 63:72]} if width == 162 else {}
        )
    rest = {name: value for name, value in person.items() if name != key}
    found = from_mapping(rest | parts, reading, homes=[person], body="body_pose", root="Rh", trans="Th", tracks="id")
    return found.labelled(None if "id" in person else number, 0 if len(found.poses) == 1 else None)
