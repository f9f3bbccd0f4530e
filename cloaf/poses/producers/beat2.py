"""BEAT2, EMAGE and SynTalker: AMASS's keys, but with y up."""

from typing import Any

from cloaf.poses.options import Reading
from cloaf.poses.reading.keys import has, holds_poses
from cloaf.poses.reading.mappings import from_mapping
from cloaf.poses.record import PoseFile


def read(content: Any, reading: Reading) -> PoseFile | None:
    if not has(content, "model", "expressions") or not holds_poses(content):
        return None
    return from_mapping(content, reading).by("BEAT2", "it has `model` and `expressions`", up="y", fps=30.0)
