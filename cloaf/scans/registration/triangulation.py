"""3D landmarks from the keypoints of calibrated views (X-Avatar's supplement, section 1.2)."""

import numpy as np
from numpy.typing import NDArray

from cloaf.body.landmarks import HANDS
from cloaf.scans.cameras import Cameras

MAX_HANDS_IOU = 0.1
"""If the two hands' boxes overlap by more than this, a detector mixes the hands up."""
MIN_CONFIDENCE = 0.1
MAX_RAY_DISTANCE_M = 0.03
MIN_PARALLAX = 0.005
"""The weakest direction's share of the evidence. Two views that are about 8 degrees apart give this much."""


def without_overlapping_hands(keypoints: NDArray) -> NDArray:
    """Return keypoints (C, 116, 3) with no confidence in either hand, in the views where the two overlap."""
    keypoints = keypoints.copy()
    for view in keypoints:
        left, right = (view[hand][view[hand, 2] >= MIN_CONFIDENCE, :2] for hand in HANDS)
        if len(left) and len(right) and _boxes_overlap(left, right):
            for hand in HANDS:
                view[hand, 2] = 0
    return keypoints


def _boxes_overlap(pixels: NDArray, others: NDArray) -> bool:
    """Return whether the IoU of the boxes around two sets of pixels (P, 2) exceeds `MAX_HANDS_IOU`."""
    low = np.maximum(pixels.min(axis=0), others.min(axis=0))
    high = np.minimum(pixels.max(axis=0), others.max(axis=0))
    intersection = (high - low).clip(0).prod()
    union = np.ptp(pixels, axis=0).prod() + np.ptp(others, axis=0).prod() - intersection
    return bool(intersection > MAX_HANDS_IOU * union)


def triangulate(keypoints: NDArray, cameras: Cameras) -> NDArray:
    """Return landmarks (K, 4), in metres and with a confidence, from keypoints (C, K, 3) in pixels.

    Each is the point nearest to its rays, by weighted least squares. A ray that passes too far from it is dropped,
    worst first. A landmark that its rays do not fix is all zeros.
    """
    origins = cameras.centres()[:, None]
    directions = _ray_directions(keypoints[..., :2], cameras)
    # I - d d^T keeps the part of an offset that is across the ray, whose length is the distance to the ray.
    projectors = np.eye(3) - directions[..., None] * directions[..., None, :]
    confidences = keypoints[..., 2]
    weights = np.where(confidences >= MIN_CONFIDENCE, confidences.clip(max=1), 0)

    # Each round drops at most one ray of each landmark, so the last has none left to drop.
    for _ in range(len(keypoints) + 1):
        weighted = weights[..., None, None] * projectors
        normal_matrices = weighted.sum(axis=0)
        rhs = (weighted @ origins[..., None]).sum(axis=0)
        # The ridge keeps the system solvable for a landmark with under two rays.
        points = np.linalg.solve(normal_matrices + 1e-12 * np.eye(3), rhs)[..., 0]
        offsets = (projectors @ (points - origins)[..., None])[..., 0]
        distances = np.linalg.norm(offsets, axis=-1) * (weights > 0)
        with_outliers = np.flatnonzero(distances.max(axis=0) > MAX_RAY_DISTANCE_M)
        if not with_outliers.size:
            break
        worst_views = distances.argmax(axis=0)[with_outliers]
        weights[worst_views, with_outliers] = 0

    num_views = (weights > 0).sum(axis=0)
    total_weight = weights.sum(axis=0)
    depths = ((points - origins) * directions).sum(axis=-1)
    is_in_front = (depths * weights).sum(axis=0) > 0
    # Rays that are nearly parallel leave the depth free, which shows as a small eigenvalue.
    has_parallax = np.linalg.eigvalsh(normal_matrices)[:, 0] > MIN_PARALLAX * total_weight
    is_fixed = (num_views >= 2) & is_in_front & has_parallax
    mean_confidence = total_weight / num_views.clip(1)
    return np.c_[points, mean_confidence] * is_fixed[:, None]


def _ray_directions(pixels: NDArray, cameras: Cameras) -> NDArray:
    """Return the unit directions (C, K, 3), in the world, of the rays through each camera's pixels (C, K, 2)."""
    homogeneous = np.concatenate([pixels, np.ones_like(pixels[..., :1])], axis=-1)
    in_camera = homogeneous @ np.linalg.inv(cameras.intrinsics).swapaxes(1, 2)
    in_world = in_camera @ cameras.rotations
    return in_world / np.linalg.norm(in_world, axis=-1, keepdims=True)
