"""Fitting bodies to landmarks, by Pose-NDF's equation 10.

The objective adds five terms to the paper's: 3D landmarks, a Gaussian pose prior, the distance from the starting
pose, the rest of what is out of view, and accelerations in a video. As in `hps.fitting_terms`, residuals are in
sigmas. The translation is no parameter: each step solves for it in closed form.
"""

from typing import NamedTuple

import roma
import torch
from jaxtyping import Float
from torch import Tensor
from torch.nn.functional import pad

from cloaf.body.model import Body
from cloaf.hps.camera import estimate_translation, look_at_rotations
from cloaf.hps.fitting_terms import bending_loss, geman_mcclure, irls_weights, pose_prior_loss, reprojection_errors
from cloaf.inference.adam import Adam
from cloaf.inference.bodies import NUM_BETAS, POSE_WIDTH, EstimatedBodies
from cloaf.inference.initialisation import starting_poses
from cloaf.inference.landmarks import pose_landmarks
from cloaf.inference.observations import LANDMARK_WEIGHTS, Observations, centre
from cloaf.inference.resting import Resting
from cloaf.prior.network import PoseNDF

KEYPOINT_SIGMA = 0.012
"""In sides of the person's box, because a detector's error grows with it."""
ACCELERATION_SIGMA_M = 0.04
"""Of a landmark's second difference between frames at `REFERENCE_FPS`."""
REFERENCE_FPS = 15
MIN_INTERVAL = 0.2
"""In frames at `REFERENCE_FPS`. Over less time than this, noise would pass for a large acceleration."""

GAUSSIAN_PRIOR_WEIGHT = 0.5
GAUSSIAN_PRIOR_SIGMA_RAD = 0.1
"""Added to the deviation on every axis, so that a joint which was still in the training poses can move."""
SHAPE_WEIGHT = 1.0
FRAMES_PER_SHAPE_TERM = 3
"""A shape that frames share is penalised once for this many of them."""

SHAPE_LEARNING_RATE = 0.08
LEARNING_RATE_DECAY = 0.98
"""The learning rates fall linearly, by this share over the whole fit."""
MIN_DEPTH_M = 0.3
MIN_BOX_SIDE_M = 0.3
"""A box holds at least a head, which limits how near the person can be."""
WEIGHT_FLOOR = 1e-4
"""Keeps the translation defined for a person with no confident landmark."""


class Schedule(NamedTuple):
    """How long to fit, and how far to trust the starting pose and the 3D keypoints."""

    steps: int
    learning_rate: float
    """Of the rotations, in radians."""
    start_weight: float
    """Of the squared distance from the starting pose, in radians."""
    keypoint3d_sigma_m: float


FROM_KEYPOSES = Schedule(steps=80, learning_rate=0.05, start_weight=1.0, keypoint3d_sigma_m=0.07)
FROM_REGRESSOR = Schedule(steps=14, learning_rate=0.025, start_weight=3.0, keypoint3d_sigma_m=0.04)


def fit_people(
    body: Body, prior: PoseNDF, observed: Observations, start: Float[Tensor, "N 22 3 3"] | None = None
) -> EstimatedBodies:
    """Return the bodies of unrelated people, fitted from a regressor's rotations `start`, or else from keyposes."""
    if start is None:
        return fit(body, prior, observed, starting_poses(body, observed), FROM_KEYPOSES)
    return fit(body, prior, observed, start, FROM_REGRESSOR)


@torch.enable_grad()
def fit(
    body: Body,
    prior: PoseNDF,
    observed: Observations,
    start: Float[Tensor, "N 22 3 3"],
    schedule: Schedule,
    *,
    betas: Float[Tensor, " B"] | None = None,
    share_shape: bool = False,
    times: Float[Tensor, " N"] | None = None,
) -> EstimatedBodies:
    """Return the bodies that minimise the objective, from the joint rotations `start`.

    Adam treats each coordinate alone, so the rows are independent unless they share a shape or have times.

    Args:
        betas: a known shape for all the rows, which is then not fitted.
        share_shape: fit one shape to all the rows.
        times: seconds, if the rows are one person's frames. Accelerations are then penalised.
    """
    resting = Resting.of(observed)
    parameters = _Parameters(body, resting.apply(body, start), observed.betas, betas, share_shape)
    regulariser = _Regulariser(prior, parameters, schedule.start_weight, share_shape)
    optimiser = parameters.optimiser(schedule.learning_rate)
    inlier_weights = observed.weights + WEIGHT_FLOOR
    sigma_pixels = KEYPOINT_SIGMA * observed.boxes[:, 2:]

    for step in range(schedule.steps):
        landmarks = pose_landmarks(body, parameters.rotations(), parameters.betas)
        trans = _solve_translation(landmarks, observed, inlier_weights)
        in_camera = landmarks + trans[:, None]
        errors2d = reprojection_errors(in_camera, observed.intrinsics, observed.keypoints2d, sigma_pixels)
        # The translation and the centring must ignore outliers too. Early on, every landmark would look like one.
        if step > schedule.steps // 3:
            inlier_weights = irls_weights(observed.weights, errors2d.detach()) + WEIGHT_FLOOR
        centred = centre(landmarks, inlier_weights)
        errors3d = _errors3d(centred, observed, inlier_weights) / schedule.keypoint3d_sigma_m**2

        data_loss = (observed.weights * (geman_mcclure(errors2d) + geman_mcclure(errors3d))).sum()
        loss = data_loss + regulariser.loss() + resting.loss(parameters.rotvecs, landmarks)
        if times is not None and len(times) > 2:
            loss = loss + _acceleration_loss(centred, times)
        optimiser.step(loss, rate_factor=1 - LEARNING_RATE_DECAY * step / schedule.steps)

    return _final_bodies(body, parameters, observed, inlier_weights)


class _Parameters:
    """The unknowns of a fit: the root's rotation, the other joints' rotations, and the shape."""

    def __init__(
        self, body: Body, start: Float[Tensor, "N 22 3 3"], seen_betas: Tensor, betas: Tensor | None, share_shape: bool
    ) -> None:
        self.start_root = start[:, 0]
        self.start_rotvecs = roma.rotmat_to_rotvec(start[:, 1:])
        # In camera axes the root is near a half turn, where axis-angle is poorly conditioned. Its offset is not.
        self.root_offset = start.new_zeros(len(start), 3).requires_grad_()
        self.rotvecs = self.start_rotvecs.clone().requires_grad_()
        self.fits_shape = betas is None
        if betas is None:
            seen_betas = seen_betas[:, : body.num_betas]
            self.start_betas = seen_betas.mean(dim=0, keepdim=True) if share_shape else seen_betas
        else:
            self.start_betas = betas[None]
        self.betas = self.start_betas.clone().requires_grad_(self.fits_shape)

    def rotations(self) -> Float[Tensor, "N 22 3 3"]:
        """Return the joints' rotation matrices, with the root's first."""
        root = self.start_root @ roma.rotvec_to_rotmat(self.root_offset)
        return torch.cat([root[:, None], roma.rotvec_to_rotmat(self.rotvecs)], dim=1)

    def optimiser(self, learning_rate: float) -> Adam:
        """Return an optimiser of the rotations, and of the shape unless it is known."""
        parameters = [self.root_offset, self.rotvecs]
        learning_rates = [learning_rate, learning_rate]
        if self.fits_shape:
            parameters.append(self.betas)
            learning_rates.append(SHAPE_LEARNING_RATE)
        return Adam(parameters, learning_rates)


class _Regulariser:
    """The terms that do not depend on the observations."""

    def __init__(self, prior: PoseNDF, parameters: _Parameters, start_weight: float, share_shape: bool) -> None:
        self.prior = prior
        self.parameters = parameters
        self.start_weight = start_weight
        rotvecs = parameters.start_rotvecs
        self.shape_weight = SHAPE_WEIGHT * (len(rotvecs) / FRAMES_PER_SHAPE_TERM if share_shape else 1)
        # Only a prior that was trained here knows the mean and the covariance of its poses.
        self.gaussian = None
        if prior.moments is not None:
            whitening = prior.moments.whitening(GAUSSIAN_PRIOR_SIGMA_RAD**2)
            self.gaussian = (prior.moments.mean.to(rotvecs), whitening.to(rotvecs))

    def loss(self) -> Float[Tensor, ""]:
        """Return the sum of the terms at the parameters' present values."""
        rotvecs = self.parameters.rotvecs
        loss = bending_loss(rotvecs) + pose_prior_loss(self.prior, rotvecs)
        if self.gaussian is not None:
            # Pose-NDF is flat on its manifold. The Mahalanobis distance prefers the usual poses on it.
            mean, whitening = self.gaussian
            loss = loss + GAUSSIAN_PRIOR_WEIGHT * ((rotvecs.flatten(1) - mean) @ whitening).square().sum()
        loss = loss + self.start_weight * (rotvecs - self.parameters.start_rotvecs).square().sum()
        shape_changes = self.parameters.betas - self.parameters.start_betas
        return loss + self.shape_weight * shape_changes.square().sum()  # L_beta


def _solve_translation(landmarks: Tensor, observed: Observations, weights: Tensor) -> Float[Tensor, "N 3"]:
    """Return the translation in metres that best puts landmarks on their keypoints' rays, in front of the camera."""
    trans = estimate_translation(landmarks, observed.keypoints2d, weights, observed.intrinsics)
    # Keypoints that contradict the pose give a depth near zero or below it, and a body that would fill the picture.
    focal_lengths = observed.intrinsics[:, 0, :1]
    min_depths = (MIN_BOX_SIDE_M * focal_lengths / observed.boxes[:, 2:]).clamp_min(MIN_DEPTH_M)
    rays = look_at_rotations(observed.boxes[:, :2], observed.intrinsics)[:, :, 2]
    return trans + (min_depths - trans[:, 2:]).clamp_min(0) * rays / rays[:, 2:]


def _errors3d(centred: Float[Tensor, "N 19 3"], observed: Observations, weights: Tensor) -> Float[Tensor, "N 19"]:
    """Return the squared distances in metres between centred landmarks and the 3D keypoints, or 0 without any."""
    target = centre(observed.keypoints3d, weights)
    # A network cannot tell a person's size from a crop, so the target takes the body's.
    squared_size = centred.detach().square().sum(dim=(1, 2))
    squared_target_size = target.square().sum(dim=(1, 2)).clamp_min(1e-6)
    scale = (squared_size / squared_target_size).sqrt()
    squared_metres = (centred - scale[:, None, None] * target).square().sum(dim=-1)
    has_keypoints3d = observed.keypoints3d.flatten(1).any(dim=1)
    return squared_metres * has_keypoints3d[:, None]


def _acceleration_loss(landmarks: Float[Tensor, "N 19 3"], times: Float[Tensor, " N"]) -> Float[Tensor, ""]:
    """Return the robust sum of the landmarks' squared accelerations in sigmas, for frames at any intervals."""
    intervals = (REFERENCE_FPS * times.diff()).clamp_min(MIN_INTERVAL)
    velocities = landmarks.diff(dim=0) / intervals[:, None, None]
    squared_changes = velocities.diff(dim=0).square().sum(dim=-1)
    sigmas = (intervals[1:] + intervals[:-1]) / 2 * ACCELERATION_SIGMA_M
    errors = squared_changes / sigmas[:, None] ** 2
    return (LANDMARK_WEIGHTS.to(errors) * geman_mcclure(errors)).sum()


@torch.no_grad()
def _final_bodies(body: Body, parameters: _Parameters, observed: Observations, weights: Tensor) -> EstimatedBodies:
    """Return the parameters as bodies. SMPL's two hand joints, and any betas that the body lacks, are zero."""
    rotations = parameters.rotations()
    betas = parameters.betas.detach()
    poses = roma.rotmat_to_rotvec(rotations).flatten(1)
    return EstimatedBodies(
        poses=pad(poses, (0, POSE_WIDTH - poses.shape[1])),
        betas=pad(betas, (0, NUM_BETAS - betas.shape[1])).expand(len(poses), -1),
        trans=_solve_translation(pose_landmarks(body, rotations, betas), observed, weights),
        intrinsics=observed.intrinsics,
    )
