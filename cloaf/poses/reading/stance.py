"""Which way a file's bodies point, for files that do not say which way is up."""

import numpy as np

from cloaf.body.rotations import to_matrices
from cloaf.collision.rows import MAX_ANGLE
from cloaf.collision.scenes import UP_AXES
from cloaf.poses.record import PoseFile

MIN_UPRIGHTNESS = 0.8
"""Someone stands along an axis if their spine's mean direction has this much along it."""


def spine_axis(file: PoseFile) -> tuple[str, float]:
    """Return which of `y`, `z` and `-y` the spine mostly points along, and its mean direction's component there."""
    roots = file.poses[:, :3]
    roots = roots[np.isfinite(roots).all(axis=1)].clip(-MAX_ANGLE, MAX_ANGLE)
    # At rest the spine points along y, so the root's second column is its direction.
    mean_direction = to_matrices(roots)[:, :, 1].mean(axis=0) if len(roots) else np.zeros(3)
    components = {name: float(mean_direction @ axis) for name, axis in UP_AXES.items()}
    name = max(components, key=lambda name: components[name])
    return name, components[name]


def standing_axis(file: PoseFile) -> str | None:
    """Return the axis along which the body stands, or None if it lies, crawls or tumbles too much to tell."""
    axis, uprightness = spine_axis(file)
    return axis if uprightness >= MIN_UPRIGHTNESS else None
