"""CLIFF: a row for each detection, with no tracks."""

from typing import Any

import numpy as np

from cloaf.io.arrays import numbers
from cloaf.poses.options import Reading
from cloaf.poses.reading.keys import has, holds_poses
from cloaf.poses.reading.mappings import from_mapping
from cloaf.poses.record import PoseFile, places_among


def read(content: Any, reading: Reading) -> PoseFile | None:
    if not has(content, "global_t", "detection_all") or not holds_poses(content):
        return None
    found = from_mapping(content, reading, trans="global_t")
    detections = numbers(content["detection_all"], "detection_all")
    if detections.ndim != 2 or len(detections) != len(found.poses) or not np.isfinite(detections[:, 0]).all():
        raise ValueError(f"`detection_all` has shape {detections.shape}, which does not match {len(found.poses)} poses")
    frames = detections[:, 0].astype(np.int64)
    return found.by(
        "CLIFF", "it has `global_t` and `detection_all`", up="-y", frames=frames, tracks=places_among(frames)
    )
