"""The terms of Pose-NDF's equation 10, which fitting to an image and registration to a capture share.

Each residual is divided by its expected error, its *sigma*, so that the data terms need no weights of their own.
Losses are summed over the rows, so that a row's gradient does not depend on the size of its batch.
"""

import roma
import torch
from jaxtyping import Float
from torch import Tensor

from cloaf.hps.camera import project
from cloaf.prior.network import PoseNDF

OUTLIER_SIGMAS = 6.0
"""The scale of the robust error. A residual of this size has a quarter of its least-squares influence."""
PRIOR_WEIGHT = 25.0
BENDING_WEIGHT = 0.3
BENDING_STEEPNESS = 8
"""Per radian. The paper's is 1, which also pushes on a joint that is bent the right way."""

# These are rows of a pose without its root, so each is one less than SMPL's number for the joint.
LEFT_KNEE = 3
RIGHT_KNEE = 4
LEFT_ELBOW = 17
RIGHT_ELBOW = 18


def geman_mcclure(squared_residuals: Tensor) -> Tensor:
    """Return rho of equation 11, for residuals in sigmas. It is their square when small, and bounded when large."""
    return squared_residuals * OUTLIER_SIGMAS**2 / (squared_residuals + OUTLIER_SIGMAS**2)


def irls_weights(weights: Tensor, squared_residuals: Tensor) -> Tensor:
    """Return the weights with which a least-squares problem has the gradient of `geman_mcclure` at these residuals."""
    return weights / (1 + squared_residuals / OUTLIER_SIGMAS**2).square()


def reprojection_errors(
    points: Float[Tensor, "N P 3"],
    intrinsics: Float[Tensor, "N 3 3"],
    keypoints2d: Float[Tensor, "N P 2"],
    sigma_pixels: Float[Tensor, "N 1"],
) -> Float[Tensor, "N P"]:
    """Return the squared residuals of L_J (equation 11) in sigmas, for points in camera space in metres."""
    squared_pixels = (project(points, intrinsics) - keypoints2d).square().sum(dim=-1)
    return squared_pixels / sigma_pixels.square()


def pose_prior_loss(prior: PoseNDF, rotvecs: Float[Tensor, "N 21 3"]) -> Float[Tensor, ""]:
    """Return lambda_theta L_theta, from the distance of each pose to the manifold of plausible ones."""
    # The paper's weight is proportional to the distance too, so the product is its square.
    return PRIOR_WEIGHT * prior.squared(roma.rotvec_to_unitquat(rotvecs)).sum()


def bending_loss(rotvecs: Float[Tensor, "N 21 3"]) -> Float[Tensor, ""]:
    """Return lambda_alpha L_alpha (equation 11), which penalises elbows and knees that bend backwards."""
    # Elbows hinge about y and knees about x. With these signs, a positive angle is backwards.
    elbows = [rotvecs[:, LEFT_ELBOW, 1], -rotvecs[:, RIGHT_ELBOW, 1]]
    knees = [-rotvecs[:, LEFT_KNEE, 0], -rotvecs[:, RIGHT_KNEE, 0]]
    angles = torch.stack(elbows + knees, dim=1).clamp_max(1)  # A wild trial step must not overflow the exponential.
    per_row = BENDING_WEIGHT * torch.exp(BENDING_STEEPNESS * angles).sum(dim=1)
    return per_row.sum()
