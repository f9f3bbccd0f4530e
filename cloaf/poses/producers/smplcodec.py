"""Meshcapade's .smpl files, in which every array is optional."""

from typing import Any

import numpy as np

from cloaf.poses.options import Reading
from cloaf.poses.reading.keys import has, holds_poses
from cloaf.poses.reading.mappings import from_mapping
from cloaf.poses.record import PoseFile


def read(content: Any, reading: Reading) -> PoseFile | None:
    if not has(content, "smplVersion"):
        return None
    family = {0: "smpl", 1: "smplh", 2: "smplx"}.get(int(content["smplVersion"]))
    if family is None:
        raise ValueError(f"its smplVersion is {content['smplVersion']}, which is not SMPL, SMPL-H or SMPL-X")
    arrays = content if holds_poses(content) else {**content, "bodyPose": np.zeros((1, 22, 3), np.float32)}
    return from_mapping(arrays, reading).by(".smpl", "it has `smplVersion`", family=family, up="y")
