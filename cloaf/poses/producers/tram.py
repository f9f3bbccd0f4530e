"""TRAM: a file for each person."""

from typing import Any

from cloaf.poses.options import Reading
from cloaf.poses.reading.keys import has
from cloaf.poses.reading.mappings import from_mapping
from cloaf.poses.record import PoseFile


def read(content: Any, reading: Reading) -> PoseFile | None:
    if not has(content, "pred_rotmat", "pred_trans", "frame"):
        return None
    found = from_mapping(content, reading, poses="pred_rotmat", trans="pred_trans", frames="frame")
    return found.by("TRAM", "it has `pred_rotmat`, `pred_trans` and `frame`", ["pred_pose"], up="-y")
