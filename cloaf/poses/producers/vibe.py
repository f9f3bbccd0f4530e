"""VIBE, PARE and WHAM: one track in the camera's axes. `layouts` finds the tracks."""

from typing import Any

from cloaf.poses.options import Reading
from cloaf.poses.reading.keys import has, holds_poses
from cloaf.poses.reading.mappings import from_mapping
from cloaf.poses.record import PoseFile


def read(content: Any, reading: Reading) -> PoseFile | None:
    mark = next((key for key in ("pose_world", "orig_cam", "pred_cam") if has(content, key)), None)
    if mark is None or not holds_poses(content):
        return None
    found = from_mapping(content, reading)
    return found.by("WHAM" if mark == "pose_world" else "VIBE, PARE or the like", f"it has `{mark}`", up="-y")
