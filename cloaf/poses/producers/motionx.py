"""Motion-X: bare rows for SMPL-X, with the hands before the jaw."""

from typing import Any

import numpy as np

from cloaf.poses.options import Reading
from cloaf.poses.reading.mappings import from_mapping
from cloaf.poses.record import PoseFile


def read(content: Any, reading: Reading) -> PoseFile | None:
    if not (isinstance(content, np.ndarray) and content.shape[-1:] == (322,) and content.dtype.kind == "f"):
        return None
    columns = {
        "global_orient": (0, 3), "body_pose": (3, 66), "pose_hand": (66, 156), "jaw_pose": (156, 159),
        "expression": (159, 209), "face_shape": (209, 309), "trans": (309, 312), "betas": (312, 322),
    }  # fmt: skip
    found = from_mapping({key: content[..., slice(*span)] for key, span in columns.items()}, reading)
    return found.by("Motion-X", "its rows are 322 wide", up="y", fps=30.0)
