"""The measures of accuracy and of self-intersection. Section 4.1 of the CLOAF paper names the main ones.

Each error has one value for each row, in the unit of its input. A residual is an estimated joint minus the true one,
after each has had its own pelvis subtracted. A joint that is not labelled has a residual of NaN.
"""

import numpy as np
import roma
from jaxtyping import Bool, Float, Int
from numpy.lib.stride_tricks import sliding_window_view
from numpy.typing import NDArray
from torch import Tensor

from cloaf.body.skeleton import LIMB_KEYPOINTS
from cloaf.datasets.boxes import BOX_MARGIN

COLLISION_THRESHOLDS = (0, 100)
"""The values of C in Col.Rate@C, as in table 1 of the CLOAF paper."""
PCK_RADIUS = 0.1
"""The radius is this share of the longer side of the person's labelled box."""
FEWEST_PROCRUSTES_JOINTS = 3
"""A similarity transform maps any two points onto any other two, so P-MPJPE needs this many joints."""


def mpjpe(residuals: Float[NDArray, "N J 3"]) -> Float[NDArray, " N"]:
    """Return the mean per-joint position error (MPJPE), over the joints that are labelled."""
    distances = np.linalg.norm(residuals, axis=-1)
    return mean_of_known(distances, axis=1)


def pa_mpjpe(joints: Float[Tensor, "N J 3"], true_joints: Float[Tensor, "N J 3"]) -> Float[NDArray, " N"]:
    """Return the MPJPE after Procrustes alignment, which the CLOAF paper calls P-MPJPE."""
    residuals = procrustes_align(joints, true_joints) - true_joints
    return mpjpe(residuals.numpy())


def procrustes_align(points: Float[Tensor, "N K 3"], target: Float[Tensor, "N K 3"]) -> Float[Tensor, "N K 3"]:
    """Return each set of points under the rotation, translation and scale that bring it nearest to its target.

    Nearest means in the sum of squares. The rotation is proper, so a mirror image is not undone.
    """
    rotation, translation, scale = roma.rigid_points_registration(points, target, compute_scaling=True)
    return scale[:, None, None] * points @ rotation.mT + translation[:, None]


def pve(vertices: Float[Tensor, "N V 3"], true_vertices: Float[Tensor, "N V 3"]) -> Float[NDArray, " N"]:
    """Return the per-vertex error (PVE), the mean distance between the vertices of two meshes."""
    distances = (vertices - true_vertices).norm(dim=-1)
    return distances.mean(dim=1).numpy()


def acceleration_error(
    residuals: Float[NDArray, "N J 3"], is_consecutive: Bool[NDArray, " M"], neighbours: int = 1
) -> Float[NDArray, " N"]:
    """Return the mean error of the joints' accelerations, per frame squared. It is NaN where a neighbour is lacking.

    Args:
        is_consecutive: (N - 1,) whether each row is followed by the next frame of the same motion.
        neighbours: how many a frame needs on each side.
    """
    # Differencing is linear, so the error of the acceleration is the second difference of the residuals.
    acceleration_residuals = np.diff(residuals, n=2, axis=0)
    errors = np.full(len(residuals), np.nan)
    errors[1:-1] = mpjpe(acceleration_residuals)

    links = np.pad(is_consecutive, neighbours)  # Nothing leads to the first row, or on from the last.
    has_neighbours = sliding_window_view(links, 2 * neighbours).all(axis=1)
    return np.where(has_neighbours, errors, np.nan)


def pck_hits(
    keypoints2d: Float[NDArray, "*M 17 2"], labels: Float[NDArray, "N 17 3"], boxes: Float[NDArray, "N 3"]
) -> Int[NDArray, " N"]:
    """Return how many of each person's labelled limb keypoints are correct, for the percentage of those (PCK).

    Args:
        keypoints2d: in pixels, for each person or one set for all of them.
        labels: x and y in pixels, and a confidence.
        boxes: the crops' boxes, which are `BOX_MARGIN` times as large as the labelled ones.
    """
    distances = np.linalg.norm(keypoints2d - labels[..., :2], axis=-1)
    radii = PCK_RADIUS * boxes[:, 2:] / BOX_MARGIN
    is_hit = (distances <= radii) & (labels[..., 2] > 0)
    return is_hit[:, LIMB_KEYPOINTS].sum(axis=1)


def pck_labelled(labels: Float[NDArray, "N 17 3"]) -> Int[NDArray, " N"]:
    """Return how many keypoints of each person count in PCK, which are the labelled ones of the limbs."""
    return (labels[:, LIMB_KEYPOINTS, 2] > 0).sum(axis=1)


def collision_rates(inside: Int[NDArray, " N"]) -> dict[str, float]:
    """Return Col.Rate@C by its threshold C: the percentage of poses that have more than C vertices `inside`."""
    return {str(threshold): float(100 * (inside > threshold).mean()) for threshold in COLLISION_THRESHOLDS}


def mean_of_known(values: NDArray, axis: int = 0) -> NDArray:
    """Return the mean along an axis of the values that are not NaN, or NaN where there are none.

    This is `np.nanmean` without its warning, since an unknown error is nothing unusual.
    """
    counts = (~np.isnan(values)).sum(axis)
    return np.nansum(values, axis) / np.where(counts > 0, counts, np.nan)
