"""3D landmarks from calibrated views."""

import numpy as np
from numpy.typing import NDArray

from cloaf.body.landmarks import HANDS
from cloaf.scans.cameras import Cameras

HANDS_OVERLAP = 0.1
"""The IoU of the two hands' boxes past which a detector mixes them up."""
LEAST_CONFIDENCE = 0.1
OUTLIER_M = 0.03
LEAST_PARALLAX = 0.005
"""The weakest direction's share of the evidence; two views about 8 degrees apart."""


def without_overlapping_hands(keypoints: NDArray) -> NDArray:
    """Keypoints (C, 116, 3), with no confidence in either hand in the views where the two overlap."""
    keypoints = keypoints.copy()
    for view in keypoints:
        hands = [view[hand][view[hand, 2] >= LEAST_CONFIDENCE, :2] for hand in HANDS]
        if all(map(len, hands)):
            low, high = np.array([hand.min(0) for hand in hands]), np.array([hand.max(0) for hand in hands])
            shared = (high.min(0) - low.max(0)).clip(0).prod()
            if shared > HANDS_OVERLAP * ((high - low).prod(1).sum() - shared):
                view[HANDS[0], 2] = view[HANDS[1], 2] = 0
    return keypoints


def triangulate(keypoints: NDArray, cameras: Cameras) -> NDArray:
    """Landmarks (K, 4) from keypoints (C, K, 3): the point nearest to its rays, and a confidence.

    A ray that misses by over `OUTLIER_M` is dropped, worst first. A point that ends with under two has no confidence.
    """
    turns, centres = cameras.extrinsics[..., :3], cameras.centres()[:, None]
    pixels = np.concatenate([keypoints[..., :2], np.ones_like(keypoints[..., :1])], -1)
    rays = pixels @ np.linalg.inv(cameras.intrinsics).swapaxes(1, 2) @ turns
    rays /= np.linalg.norm(rays, axis=-1, keepdims=True)
    across = np.eye(3) - rays[..., None] * rays[..., None, :]
    weights = np.where(keypoints[..., 2] >= LEAST_CONFIDENCE, keypoints[..., 2].clip(max=1), 0)
    for _ in range(len(keypoints) + 1):
        weighted = weights[..., None, None] * across
        system = weighted.sum(0)
        points = np.linalg.solve(system + 1e-12 * np.eye(3), (weighted @ centres[..., None]).sum(0))[..., 0]
        misses = np.linalg.norm((across @ (points - centres)[..., None])[..., 0], axis=-1) * (weights > 0)
        if not (bad := np.flatnonzero(misses.max(0) > OUTLIER_M)).size:
            break
        weights[misses.argmax(0)[bad], bad] = 0
    views, total = (weights > 0).sum(0), weights.sum(0)
    in_front = (((points - centres) * rays).sum(-1) * weights).sum(0) > 0
    fixed = (views > 1) & in_front & (np.linalg.eigvalsh(system)[:, 0] > LEAST_PARALLAX * total)
    return np.c_[points, total / views.clip(1)] * fixed[:, None]
