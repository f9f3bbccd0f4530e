"""ROMP: the people in one image, or tracks through a video."""

from typing import Any

import numpy as np

from cloaf.poses.options import Reading
from cloaf.poses.reading.keys import has
from cloaf.poses.reading.mappings import from_mapping
from cloaf.poses.record import PoseFile, join


def read(content: Any, reading: Reading) -> PoseFile | None:
    if has(content, "sequence_results") and (tracks := content["sequence_results"]):
        parts = [from_mapping(person, reading).labelled(int(track)) for track, person in tracks.items()]
        return join(parts).by("ROMP", "it has `sequence_results`", up="-y")
    if not has(content, "smpl_thetas"):
        return None
    found = from_mapping(content, reading)
    if found.frames is None and reading.first_axis != "frames":
        found.tracks = np.arange(len(found.poses)) if found.tracks is None else found.tracks
    return found.labelled(frame=None if reading.first_axis == "frames" else 0).by(
        "ROMP", "it has `smpl_thetas`", ["pj2d", "pj2d_org"], up="-y"
    )
