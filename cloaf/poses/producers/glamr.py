"""GLAMR: people in one world, padded to the length of the video."""

from typing import Any

import numpy as np

from cloaf.io.arrays import bounded_array, numbers
from cloaf.poses.options import Reading
from cloaf.poses.reading.keys import has
from cloaf.poses.reading.mappings import from_mapping
from cloaf.poses.record import PoseFile, join


def read(content: Any, reading: Reading) -> PoseFile | None:
    if not has(content, "person_data"):
        return None
    parts = []
    for track, person in content["person_data"].items():
        if person.get("scale") is not None and not np.allclose(numbers(person["scale"], "scale"), 1):
            raise ValueError(f"person {track} has a `scale`, which SMPL's parameters cannot express")
        named: dict[str, Any] = {
            "body": "smpl_pose",
            "root": "smpl_orient_world",
            "trans": "root_trans_world",
            "frames": "frames",
        }
        if missing := [key for key in list(named.values())[:3] if key not in person]:
            raise ValueError(f"it is GLAMR's, but person {track} has no `{missing[0]}`")
        found = from_mapping(person, reading, **named).labelled(int(track))
        found.frames = found.numbered()[1]
        parts.append(found.kept(bounded_array(person["exist_frames"]).astype(bool).reshape(len(found.poses))))
    return join(parts).by("GLAMR", "it has `person_data`", ["smpl_pose_nofill"], up="z", anchoring="pelvis")
