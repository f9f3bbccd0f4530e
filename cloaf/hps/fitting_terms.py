"""The terms of Pose-NDF's equation 10, which fitting to an image and registration to a capture share.

Each residual is divided by its expected error, its sigma, so that the data terms need no weights of their own.
"""

import roma
import torch
from jaxtyping import Float
from torch import Tensor

from cloaf.hps.camera import project
from cloaf.prior.network import PoseNDF

OUTLIER_SIGMAS = 6.0
PRIOR_WEIGHT = 25.0


def geman_mcclure(squared: Tensor) -> Tensor:
    """Return the robust error of squared residuals in sigmas."""
    return squared * OUTLIER_SIGMAS**2 / (squared + OUTLIER_SIGMAS**2)


def reprojection_errors(points: Tensor, intrinsics: Tensor, keypoints2d: Tensor, sigma: Tensor) -> Tensor:
    """Return the squared residuals (N, P) of L_J in sigmas, for points in camera space and keypoints in pixels."""
    return (project(points, intrinsics) - keypoints2d).square().sum(-1) / sigma.square()


def pose_prior_loss(prior: PoseNDF, rotvecs: Float[Tensor, "N 21 3"]) -> Tensor:
    """Return the weighted L_theta, summed over the rows."""
    return PRIOR_WEIGHT * prior.squared(roma.rotvec_to_unitquat(rotvecs)).sum()


def bending_loss(rotvecs: Float[Tensor, "N 21 3"]) -> Tensor:
    """Return the weighted L_alpha, for elbows and knees that bend backwards, summed over the rows."""
    backwards = torch.stack([rotvecs[:, 17, 1], -rotvecs[:, 18, 1], -rotvecs[:, 3, 0], -rotvecs[:, 4, 0]], 1)
    return (0.3 * torch.exp(8 * backwards.clamp_max(1)).sum(1)).sum()
