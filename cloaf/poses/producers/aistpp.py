"""AIST++: dances whose translation is scaled."""

from typing import Any

import numpy as np

from cloaf.io.arrays import numbers
from cloaf.poses.options import Reading
from cloaf.poses.reading.keys import has, holds_poses
from cloaf.poses.reading.mappings import from_mapping
from cloaf.poses.record import PoseFile


def read(content: Any, reading: Reading) -> PoseFile | None:
    if not has(content, "smpl_scaling") or not holds_poses(content):
        return None
    scaling = numbers(content["smpl_scaling"], "smpl_scaling")
    if scaling.size != 1 or not 0 < scaling.item() < np.inf:
        raise ValueError("`smpl_scaling` is not one positive number")
    found = from_mapping(content, reading, unit=1 / scaling.item())
    del found.extras["smpl_scaling"]  # it would no longer be true of our translation
    return found.by("AIST++", "it has `smpl_scaling`", up="y", fps=60.0)
