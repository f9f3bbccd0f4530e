"""The *lifter*: from a person's keypoints and appearance to a body's pose, shape and camera.

A first network gives the *guess*, an initial pose. Each later *stage* sees the residuals of that pose against the
keypoints. It corrects the pose and the residuals, and predicts how uncertain each keypoint and each joint is. One step
of inverse kinematics follows, weighted by those uncertainties as the update of a Kalman filter is.
"""

from typing import NamedTuple

import roma
import torch
from jaxtyping import Float
from torch import Tensor, nn
from torch.nn.functional import pad

from cloaf.body.model import Body
from cloaf.body.per_device import without_autocast
from cloaf.body.skeleton import HIP_KEYPOINTS, NUM_KEYPOINTS, SHARED_JOINTS, descendants
from cloaf.body.skinning import identity, rotation_jacobian
from cloaf.hps.camera import CropContext, estimate_translation
from cloaf.hps.models.facing import NUM_CAMERA_FEATURES, FacingCamera
from cloaf.hps.models.layers import NUM_BETAS, NUM_JOINTS, constant, rot6d_to_rotmat, standing_rot6d
from cloaf.hps.models.upright import NUM_FEATURES, UprightFeatures, centre_confidence, confidence_weights
from cloaf.hps.regressor import Prediction

FOCAL_LENGTH = 3.0
"""In crop sides, for a crop whose camera is not given. A standing person is then about six metres away."""
MIN_CROP_SIDE_M = 0.5
MAX_CROP_SIDE_M = 10
"""What a crop may span at the person's distance."""
MIN_KEYPOINT_DEPTH_M = 0.2

_JOINT_OF_KEYPOINT = [15] * 5 + [13, 14, 16, 17, 18, 19, 0, 0, 1, 2, 4, 5]
"""The last joint that moves each keypoint: the head for the face, a collar for a shoulder, and so on."""
_IK_JOINTS = [0, 1, 2, 3, 4, 5, 6, 12, 13, 14, 15, 16, 17, 18, 19]
"""The joints that inverse kinematics turns. It leaves out the ankles, the feet, the wrists and the upper spine."""
LEFT_HIP = slice(11, 12)

APPEARANCE_DROPOUT = 0.25
"""The share of the people in a training step whose cues the lifter goes without."""
CUE_SCALE = 0.4
CUE_TRUST = 0.5
"""The cues tell less of a new photo than of one that they were learned on, so outside training they count for less."""

MAX_RESIDUAL_M = 0.4
"""Longer residuals saturate at this length, since the Jacobian holds only nearby."""

# These are the standard deviations that a stage starts from. It may scale each by up to exp(3), or down by as much.
JOINT_SIGMA_RAD = 0.2
XY_SIGMA_M = 0.03
DEPTH_SIGMA_M = 0.12
MAX_LOG_SIGMA_FACTOR = 3
# These are the camera's, which may follow freely in each step.
ZOOM_SIGMA = 0.2
SHIFT_SIGMA_M = 0.3

_GUESS_SIZES = [6 * SHARED_JOINTS, NUM_BETAS]
_STAGE_SIZES = [3 * SHARED_JOINTS, NUM_BETAS, 3 * NUM_KEYPOINTS, 2 * NUM_KEYPOINTS, 3 * len(_IK_JOINTS)]
"""A stage gives changes to the pose, the shape and the residuals, and the sigmas of the keypoints and of the joints."""
_STAGE_INPUTS = 7 * NUM_KEYPOINTS
"""For each keypoint, a stage sees its residual, its place on the body and its confidence."""


class Lifted(NamedTuple):
    """The lifter's bodies for a batch of keypoints."""

    prediction: Prediction
    guess: Float[Tensor, "N 24 3 3"]
    """The rotations before any correction. Training supervises them too, since a step only works from nearby."""


class _Estimate(NamedTuple):
    """What each stage hands to the next."""

    hidden: Float[Tensor, "N W"]
    rotations: Float[Tensor, "N 22 3 3"]
    betas: Float[Tensor, "N 10"]
    keypoint_weights: Float[Tensor, "N 17"]
    """How much each keypoint counts in placing the camera."""


class _Linearisation(NamedTuple):
    """A body's keypoints at an estimate, with no gradient, and how they move with its joints."""

    keypoints3d: Float[Tensor, "N 17 3"]
    """In metres, shifted across the view as the camera has them."""
    metres_per_unit: Float[Tensor, "N 17 1"]
    """What one unit of crop coordinates spans at each keypoint's depth."""
    jacobian: Float[Tensor, "N 66 51"]
    """A row for each axis of each joint, in metres per radian."""


class _ResidualBlock(nn.Module):
    def __init__(self, width: int) -> None:
        super().__init__()
        self.layers = nn.Sequential(nn.LayerNorm(width), nn.Linear(width, width), nn.GELU(), nn.Linear(width, width))

    def forward(self, x: Tensor) -> Tensor:
        return x + self.layers(x)


class _Stage(nn.Module):
    """A residual MLP that carries a hidden state on from the stage before it."""

    def __init__(self, inputs: int, width: int, depth: int, outputs: int) -> None:
        super().__init__()
        self.read = nn.Linear(inputs, width)
        self.blocks = nn.Sequential(*(_ResidualBlock(width) for _ in range(depth)))
        self.norm = nn.LayerNorm(width)
        self.write = nn.Linear(width, outputs)
        # An untrained lifter then guesses the rest pose, and corrects it by plain inverse kinematics.
        nn.init.zeros_(self.write.weight)
        nn.init.zeros_(self.write.bias)

    def forward(self, features: Tensor, hidden: Tensor | float = 0.0) -> tuple[Tensor, Tensor]:
        """Return the next hidden state (N, W), and the outputs (N, O) in float32."""
        hidden = self.blocks(hidden + self.read(features))
        outputs = self.write(self.norm(hidden)).float() / 4  # Most are changes that are well under one.
        return hidden, outputs


class _AppearanceReader(nn.Module):
    """Turns a `Detection`'s appearance into a start for the hidden state, and into the betas to start from."""

    def __init__(self, size: int, width: int) -> None:
        super().__init__()
        self.size = size
        self.dropout = nn.Dropout1d(APPEARANCE_DROPOUT)
        self.read = nn.Linear(size - NUM_BETAS, width, bias=False)

    def forward(self, appearance: Float[Tensor, "N A"]) -> tuple[Float[Tensor, "N W"], Float[Tensor, "N 10"]]:
        """Return what the cues add to the hidden state, and the betas that the refiner saw."""
        betas, cues = appearance.split([NUM_BETAS, self.size - NUM_BETAS], dim=1)
        cues = self.dropout(cues) if self.training else CUE_TRUST * cues
        # The betas have a loss of their own, and the pose's losses must not bend them.
        return CUE_SCALE * self.read(cues), betas.detach().float()


class Lifter(nn.Module):
    """The guess and its corrections. Only their MLPs follow autocast, and all geometry is in float32."""

    def __init__(
        self, body: Body, width: int, depth: int, corrections: int, full_frame: bool, appearance_size: int
    ) -> None:
        super().__init__()
        self.body = body
        self.read_camera = nn.Linear(NUM_CAMERA_FEATURES, width, bias=False) if full_frame else None
        self.read_appearance = _AppearanceReader(appearance_size, width) if appearance_size else None
        self.guess = _Stage(NUM_FEATURES, width, depth, outputs=sum(_GUESS_SIZES))
        stages = [_Stage(_STAGE_INPUTS, width, depth=1, outputs=sum(_STAGE_SIZES)) for _ in range(corrections)]
        self.corrections = nn.ModuleList(stages)
        self.upright = UprightFeatures()

        self.standing = nn.Buffer(standing_rot6d(SHARED_JOINTS), persistent=False)
        joint_moves_keypoint = descendants(body.parents)[:SHARED_JOINTS, _JOINT_OF_KEYPOINT]
        self.joint_moves_keypoint = nn.Buffer(torch.from_numpy(joint_moves_keypoint).float(), persistent=False)
        self.ik_axes = constant([3 * joint + axis for joint in _IK_JOINTS for axis in range(3)])
        # In x, y and depth: how far a stage moves a keypoint, and how much of a detector's residual is believed.
        self.adjustment_scales = constant([0.1, 0.1, 0.5])
        self.residual_scales = constant([1.0, 1.0, 0.3])

    def forward(
        self,
        keypoints: Float[Tensor, "N 17 4"],
        context: CropContext | None = None,
        appearance: Float[Tensor, "N A"] | None = None,
    ) -> Lifted:
        """Return the bodies for a `Detection`, in the context's cameras or else in distant ones."""
        positions, depths, confidence = keypoints.float().split([2, 1, 1], dim=2)
        if self.read_appearance is not None:
            # The cues take the place of the depths, which did more harm than good against measured joints.
            depths = torch.zeros_like(depths)
        # The confidence has a loss of its own, and the pose's losses must not bend it.
        keypoints = torch.cat([positions, depths, confidence.detach()], dim=2)
        if context is None:
            context = CropContext.facing(keypoints.new_full((keypoints.shape[0],), FOCAL_LENGTH))
        with without_autocast(keypoints):
            camera = FacingCamera.of(context)
            facing_keypoints = camera.view(keypoints, context)
            features, roll = self.upright(facing_keypoints)

        guess = self._initial_estimate(features, roll, camera, appearance, confidence=keypoints[..., 3])
        estimate = guess
        for stage in self.corrections:
            estimate = self._correct(stage, estimate, facing_keypoints, roll, camera)

        with without_autocast(keypoints):
            rotations = _with_root_turned(estimate.rotations, camera.to_real)
            keypoints3d = self.body.keypoints(rotations, estimate.betas)
            translation = _fit_translation(keypoints3d, keypoints, estimate.keypoint_weights, context)
            prediction = Prediction(self._with_hands(rotations), estimate.betas, context.camera(translation))
            return Lifted(prediction, self._with_hands(_with_root_turned(guess.rotations, camera.to_real)))

    def _initial_estimate(
        self, features: Tensor, roll: Tensor, camera: FacingCamera, appearance: Tensor | None, confidence: Tensor
    ) -> _Estimate:
        """Return the guess."""
        hidden: Tensor | float = 0.0
        seen_betas: Tensor | float = 0.0
        if self.read_appearance is not None and appearance is not None:
            hidden, seen_betas = self.read_appearance(appearance)
        if self.read_camera is not None:
            hidden = hidden + self.read_camera(camera.features(roll))

        hidden, outputs = self.guess(features, hidden)
        with without_autocast(features):
            pose_6d, betas = outputs.split(_GUESS_SIZES, dim=1)
            rotations = rot6d_to_rotmat(self.standing + pose_6d.unflatten(1, (SHARED_JOINTS, 3, 2)))
            # The network saw the person upright, so the root gets the roll back.
            rotations = _with_root_turned(rotations, roll)
        return _Estimate(hidden, rotations, seen_betas + betas, confidence_weights(confidence))

    def _correct(
        self, stage: nn.Module, estimate: _Estimate, keypoints: Tensor, roll: Tensor, camera: FacingCamera
    ) -> _Estimate:
        """Return the estimate after one stage of the network and its step of inverse kinematics."""
        confidence = keypoints[..., 3:]
        with without_autocast(keypoints):
            linear = self._linearise(estimate, keypoints, camera)
            residuals = _residuals(linear, keypoints)
            features = _stage_features(linear.keypoints3d, residuals.detach(), confidence, roll)

        hidden, outputs = stage(features, estimate.hidden)

        with without_autocast(keypoints):
            rotvecs, betas_change, adjustments, keypoint_logits, joint_logits = outputs.split(_STAGE_SIZES, dim=1)
            rotvecs = rotvecs / 2
            xy_sigmas, depth_sigmas = _keypoint_sigmas(keypoint_logits, confidence)
            keypoint_sigmas = torch.cat([xy_sigmas, xy_sigmas, depth_sigmas], dim=2)
            joint_sigmas = JOINT_SIGMA_RAD * _sigma_factors(joint_logits)

            residuals = self._adjust_residuals(residuals, adjustments, roll)
            residuals = _residuals_after(rotvecs, residuals, estimate.rotations, linear.jacobian)
            ik_jacobian = linear.jacobian[:, self.ik_axes]
            ik_step = _kalman_update(ik_jacobian, linear.keypoints3d, residuals, keypoint_sigmas, joint_sigmas)

            rotvecs = rotvecs.index_add(1, self.ik_axes, ik_step)
            rotations = estimate.rotations @ roma.rotvec_to_rotmat(rotvecs.unflatten(1, (SHARED_JOINTS, 3)))
        inverse_variances = xy_sigmas[..., 0] ** -2
        return _Estimate(hidden, rotations, estimate.betas + betas_change, inverse_variances)

    @torch.no_grad()
    def _linearise(self, estimate: _Estimate, keypoints: Tensor, camera: FacingCamera) -> _Linearisation:
        """Return an estimate's keypoints before the camera that fits it best, and their Jacobian."""
        keypoints3d, skeleton = self.body.keypoints_and_skeleton(estimate.rotations, estimate.betas)
        translation = _fit_translation(keypoints3d, keypoints, estimate.keypoint_weights, camera.context)
        shift, distance = translation[:, None].split([2, 1], dim=2)
        depths = (keypoints3d[..., 2:] + distance).clamp_min(MIN_KEYPOINT_DEPTH_M)
        metres_per_unit = depths / (2 * camera.focal_lengths[:, None, None])

        # Each keypoint is taken to move rigidly with one bone, and so with every joint above that.
        levers = keypoints3d[:, None] - skeleton.joints[:, :SHARED_JOINTS, None]
        levers = levers * self.joint_moves_keypoint[..., None]
        jacobian = rotation_jacobian(skeleton.orientations[:, :SHARED_JOINTS], levers)
        if self.read_camera is not None:
            # From close by, a move in depth also shows in the picture. Only one along the keypoint's ray does not.
            rays = (keypoints3d[..., :2] + shift) / depths
            moves = jacobian.unflatten(2, (NUM_KEYPOINTS, 3))
            jacobian = (moves - moves[..., 2:] * pad(rays, (0, 1))[:, None]).flatten(2)
        return _Linearisation(keypoints3d + pad(shift, (0, 1)), metres_per_unit, jacobian)

    def _adjust_residuals(self, residuals: Tensor, adjustments: Tensor, roll: Tensor) -> Float[Tensor, "N 17 3"]:
        """Return the residuals in metres, with a stage's adjustments (N, 51), which are in upright axes."""
        adjustments = (adjustments.view_as(residuals) * self.adjustment_scales) @ roll.mT
        residuals = residuals * self.residual_scales + adjustments
        squared_lengths = residuals.square().sum(dim=2, keepdim=True)
        return residuals / (1 + squared_lengths / MAX_RESIDUAL_M**2).sqrt()

    def _with_hands(self, rotations: Float[Tensor, "N 22 3 3"]) -> Float[Tensor, "N 24 3 3"]:
        """Return the rotations with the identity for SMPL's two hands, which no keypoint shows."""
        return self.body.joint_rotations(rotations)[:, :NUM_JOINTS]


def _with_root_turned(rotations: Float[Tensor, "N J 3 3"], turn: Float[Tensor, "N 3 3"]) -> Float[Tensor, "N J 3 3"]:
    """Return the joint rotations of bodies that are turned as a whole."""
    root = turn @ rotations[:, 0]
    return torch.cat([root[:, None], rotations[:, 1:]], dim=1)


def _fit_translation(
    keypoints3d: Tensor, keypoints: Tensor, weights: Tensor, context: CropContext
) -> Float[Tensor, "N 3"]:
    """Return the translation in metres that puts a body's keypoints on the detected ones, at a sensible distance."""
    translation = estimate_translation(keypoints3d, context.pixels(keypoints[..., :2]), weights, context.intrinsics)
    # At a depth of one, the box has this centre and this side.
    centre, side = context.bbox_info.split([2, 1], dim=1)
    depth = translation[:, 2:]
    sensible_depth = (depth * side).clamp(MIN_CROP_SIDE_M, MAX_CROP_SIDE_M) / side
    return translation + (sensible_depth - depth) * pad(centre, (0, 1), value=1.0)


def _residuals(linear: _Linearisation, keypoints: Float[Tensor, "N 17 4"]) -> Float[Tensor, "N 17 3"]:
    """Return the detected keypoints less the body's, in metres. Both have their depths from the hips."""
    xy, depths = linear.keypoints3d.split([2, 1], dim=2)
    depths = depths - depths[:, HIP_KEYPOINTS].mean(dim=1, keepdim=True)
    return keypoints[..., :3] * linear.metres_per_unit - torch.cat([xy, depths], dim=2)


def _stage_features(keypoints3d: Tensor, residuals: Tensor, confidence: Tensor, roll: Tensor) -> Float[Tensor, "N F"]:
    """Return what a stage sees of an estimate, in upright axes and scaled to a size of about one."""
    upright_residuals = (residuals * confidence) @ roll
    # The asinh resolves centimetres, and yet keeps a keypoint that is on the wrong limb in range.
    residual_features = (8 * upright_residuals).asinh()
    body_features = 3 * (keypoints3d - keypoints3d[:, LEFT_HIP]) @ roll
    return torch.cat([residual_features, body_features, centre_confidence(confidence)], dim=2).flatten(1)


def _sigma_factors(logits: Tensor) -> Tensor:
    """Return the bounded factors by which a stage's outputs scale some standard deviations."""
    return (MAX_LOG_SIGMA_FACTOR * logits.tanh()).exp()


def _keypoint_sigmas(logits: Float[Tensor, "N 34"], confidence: Float[Tensor, "N 17 1"]) -> tuple[Tensor, Tensor]:
    """Return each keypoint's standard deviations (N, 17, 1) in metres: across the view, and in depth."""
    xy_factors, depth_factors = _sigma_factors(logits).unflatten(1, (NUM_KEYPOINTS, 2)).split(1, dim=2)
    # These are the odds against the keypoint, kept from being zero or infinite. Its variance grows with them.
    odds = 1.2 / (confidence + 0.02) - 1
    xy_sigmas = XY_SIGMA_M * xy_factors * odds.sqrt()
    depth_sigmas = DEPTH_SIGMA_M * depth_factors
    return xy_sigmas, depth_sigmas


def _residuals_after(rotvecs: Tensor, residuals: Tensor, rotations: Tensor, jacobian: Tensor) -> Float[Tensor, "N 51"]:
    """Return what is left of residuals (N, 17, 3), to first order, once the joints turn by rotvecs (N, 66)."""
    # This is zero in value. Through it the Jacobian stands in for the gradient of the forward kinematics.
    gradient_carrier = _small_rotvecs(rotations.detach().mT @ rotations).flatten(1)
    keypoint_moves = (rotvecs + gradient_carrier)[:, None] @ jacobian
    return residuals.flatten(1) - keypoint_moves[:, 0]


def _small_rotvecs(rotations: Float[Tensor, "N J 3 3"]) -> Float[Tensor, "N J 3"]:
    """Return the rotation vectors of rotations near the identity, to first order."""
    skew = (rotations - rotations.mT) / 2
    return torch.stack([skew[..., 2, 1], skew[..., 0, 2], skew[..., 1, 0]], dim=2)


def _kalman_update(
    joint_jacobian: Float[Tensor, "N A 51"],
    keypoints3d: Float[Tensor, "N 17 3"],
    residuals: Float[Tensor, "N 51"],
    keypoint_sigmas: Float[Tensor, "N 17 3"],
    joint_sigmas: Float[Tensor, "N A"],
) -> Float[Tensor, "N A"]:
    """Return the likeliest angles in radians about A axes, given the uncertainty of each residual and of each angle."""
    # The camera's unknowns are solved for too and then dropped. Their sigmas are in their rows of the Jacobian.
    camera_jacobian = _camera_jacobian(keypoints3d)
    jacobian = torch.cat([joint_jacobian, camera_jacobian], dim=1)
    prior_variances = pad(joint_sigmas.square(), (0, camera_jacobian.shape[1]), value=1.0)
    noise_covariance = torch.diag_embed(keypoint_sigmas.flatten(1).square())

    # The update is P H^T (H P H^T + R)^-1 r, where `jacobian` is H^T.
    innovation_covariance = jacobian.mT @ (prior_variances[..., None] * jacobian) + noise_covariance
    weighted_residuals = torch.linalg.solve_ex(innovation_covariance, residuals[..., None]).result
    update = prior_variances * (jacobian @ weighted_residuals)[..., 0]
    return update[:, : joint_jacobian.shape[1]]


def _camera_jacobian(keypoints3d: Float[Tensor, "N 17 3"]) -> Float[Tensor, "N 4 51"]:
    """Return how far the keypoints move, in metres, for one sigma of a zoom and of a shift along each axis."""
    centred = keypoints3d - keypoints3d.mean(dim=1, keepdim=True)
    zoom = ZOOM_SIGMA * pad(centred[..., :2], (0, 1)).flatten(1)
    shifts = SHIFT_SIGMA_M * identity(3, keypoints3d).repeat(len(keypoints3d), 1, NUM_KEYPOINTS)
    return torch.cat([zoom[:, None], shifts], dim=1)
