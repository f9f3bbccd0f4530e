"""EDGE: dances whose translation is the pelvis, with joint positions under `full_pose`."""

from typing import Any

import numpy as np

from cloaf.io.arrays import numbers
from cloaf.poses.options import Reading
from cloaf.poses.reading.keys import has
from cloaf.poses.reading.mappings import from_mapping
from cloaf.poses.record import PoseFile


def read(content: Any, reading: Reading) -> PoseFile | None:
    if not has(content, "smpl_poses", "smpl_trans") or "smpl_scaling" in content:
        return None
    joints, trans = numbers(content.get("full_pose", ()), "full_pose"), numbers(content["smpl_trans"], "smpl_trans")
    if joints.size != 24 * trans.size or not np.allclose(
        joints.reshape(-1, 24, 3)[:, 0], trans.reshape(-1, 3), atol=1e-3, equal_nan=True
    ):
        plain = from_mapping(content, reading)
        plain.notes.append(
            "`smpl_trans` is taken as SMPL's translation in metres; "
            "in EDGE's files, which have `full_pose`, it is the pelvis, and in AIST++'s it has a `smpl_scaling`"
        )
        return plain
    found = from_mapping(content, reading, poses="smpl_poses", trans="smpl_trans")
    return found.by("EDGE", "`full_pose` starts at `smpl_trans`", ["full_pose"], up="z", fps=30.0, anchoring="pelvis")
