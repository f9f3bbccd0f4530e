"""AMASS, for SMPL-H and SMPL-X."""

from typing import Any

from cloaf.poses.options import Reading
from cloaf.poses.reading.keys import holds_poses, keys_of
from cloaf.poses.reading.mappings import from_mapping
from cloaf.poses.record import PoseFile


def read(content: Any, reading: Reading) -> PoseFile | None:
    if not holds_poses(content) or "mocap" not in str(key := keys_of(content).get("fps")).lower():
        return None
    if (
        {"expressions", "model"} & content.keys()
        and not reading.up
        and not {"dmpls", "surface_model_type", "up_axis"} & content.keys()
    ):
        return None  # half of BEAT2's marks, so up may be either
    return from_mapping(content, reading).by("AMASS", f"it has `{key}`", up="z")
