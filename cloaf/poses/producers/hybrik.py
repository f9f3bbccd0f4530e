"""HybrIK's demo: one person, with the pelvis for a translation."""

from pathlib import Path
from typing import Any

import numpy as np

from cloaf.io.arrays import bounded_array
from cloaf.io.containers import as_text
from cloaf.io.folders import number_in
from cloaf.poses.options import Reading
from cloaf.poses.reading.keys import has
from cloaf.poses.reading.mappings import from_mapping
from cloaf.poses.record import PoseFile


def read(content: Any, reading: Reading) -> PoseFile | None:
    if not has(content, "pred_thetas"):
        return None
    found = from_mapping(
        content, reading, poses="pred_thetas", trans="transl" if "transl" in content else "pred_cam_root"
    )
    paths = bounded_array(content.get("img_path", ())).ravel().tolist()
    frames = [number_in(Path(as_text(path))) for path in paths]
    if len(frames) == len(found.poses) and None not in frames and (np.diff(np.array(frames)) > 0).all():
        found.frames = np.array(frames) - np.array(frames)[0]
    return found.by("HybrIK", "it has `pred_thetas`", ["pred_phi", "pred_uvd"], up="-y", anchoring="pelvis")
