"""From keypoints with rough depths to a body's pose, shape and camera.

A network guesses the pose. Each later stage sees how that pose misses the keypoints, and says how deep each one lies
and how far to trust it and each joint. One step of inverse kinematics follows, weighted as in a Kalman filter.
"""

from typing import NamedTuple

import roma
import torch
from jaxtyping import Float
from torch import Tensor, nn
from torch.nn.functional import normalize, pad

from cloaf.body.model import Body
from cloaf.body.per_device import without_autocast
from cloaf.body.skeleton import SHARED_JOINTS, descendants
from cloaf.body.skinning import identity, turning_rates
from cloaf.hps.camera import pinhole, placed
from cloaf.hps.regressor import Prediction, constant, rotations_from_columns, standing_columns

FOCAL_LENGTH = 3.0
"""In crop sides: a standing person is about six metres away."""
_CARRIERS = [15] * 5 + [13, 14, 16, 17, 18, 19, 0, 0, 1, 2, 4, 5]
"""The last joint that moves each keypoint."""
_TURNED = [0, 1, 2, 3, 4, 5, 6, 12, 13, 14, 15, 16, 17, 18, 19]
"""The joints that inverse kinematics turns."""
_LONGEST_STEP_M = 0.4
_JOINT_SPREAD_RAD, _FLAT_SPREAD_M, _DEPTH_SPREAD_M = 0.2, 0.03, 0.12
_FROM = [5, 6, 11, 12, 7, 8, 13, 14, 5, 11, 5, 6, 3, 3, 4]
_TO = [7, 8, 13, 14, 9, 10, 15, 16, 6, 12, 11, 12, 4, 0, 0]
"""The ends of the bones that the guess sees."""
_LOWER, _UPPER = [11, 12, 5, 6], [5, 6, 0, 0]


class Lifted(NamedTuple):
    prediction: Prediction
    guess: Float[Tensor, "N 24 3 3"]
    """The rotations before any correction. Training supervises them too, since a step only works from nearby."""


class _State(NamedTuple):
    hidden: Float[Tensor, "N W"]
    rotations: Float[Tensor, "N 22 3 3"]
    betas: Float[Tensor, "N 10"]
    weights: Float[Tensor, "N 17"]
    """How much each keypoint counts in placing the camera."""


class _Linearised(NamedTuple):
    points: Float[Tensor, "N 17 3"]
    """The body's keypoints, shifted across the view as the camera has them."""
    metres: Float[Tensor, "N 17 1"]
    """What one unit of crop coordinates spans at each."""
    jacobian: Float[Tensor, "N 66 51"]


class _Residual(nn.Module):
    def __init__(self, width: int) -> None:
        super().__init__()
        self.layers = nn.Sequential(nn.LayerNorm(width), nn.Linear(width, width), nn.GELU(), nn.Linear(width, width))

    def forward(self, x: Tensor) -> Tensor:
        return x + self.layers(x)


class _Stage(nn.Module):
    def __init__(self, inputs: int, width: int, depth: int, outputs: int) -> None:
        super().__init__()
        self.read, self.blocks = nn.Linear(inputs, width), nn.Sequential(*(_Residual(width) for _ in range(depth)))
        self.norm, self.write = nn.LayerNorm(width), nn.Linear(width, outputs)
        nn.init.zeros_(self.write.weight)
        nn.init.zeros_(self.write.bias)

    def forward(self, hidden: Tensor | float, inputs: Tensor) -> tuple[Tensor, Tensor]:
        hidden = self.blocks(hidden + self.read(inputs))
        return hidden, self.write(self.norm(hidden)).float() / 4


class _Upright(nn.Module):
    """Centres and scales keypoints, and turns them head up. It has no weights."""

    def __init__(self) -> None:
        super().__init__()
        self.lower = constant(_LOWER)
        self.upper = constant(_UPPER)
        self.bone_starts = constant(_FROM)
        self.bone_ends = constant(_TO)
        self.downwards = constant([0.0, 0.03])

    def forward(self, keypoints: Float[Tensor, "N 17 4"]) -> tuple[Float[Tensor, "N F"], Float[Tensor, "N 3 3"]]:
        """Return features of the upright keypoints, and the rotation that undoes the turn."""
        keypoints2d, depth, confidence = keypoints.split([2, 1, 1], 2)
        shares = normalize(confidence.square() + 1e-3, p=1, dim=1)
        centred = keypoints2d - (shares * keypoints2d).sum(1, keepdim=True)
        size = ((shares * centred.square()).sum((1, 2), keepdim=True) + 1e-3).sqrt()

        segments = keypoints2d[:, self.lower] - keypoints2d[:, self.upper]
        spine = (confidence[:, self.lower] * confidence[:, self.upper] * segments).sum(1).detach()
        # A person whose spine is not seen is taken to be upright.
        sine, cosine = normalize(spine + self.downwards, dim=1).unbind(1)
        roll = roma.rotvec_to_rotmat(pad(-torch.atan2(sine, cosine)[:, None], (2, 0)))

        points = torch.cat([centred, depth], 2) / size @ roll
        visible = (confidence / 0.4).clamp_max(1)
        bones = 2 * (points[:, self.bone_ends] - points[:, self.bone_starts])
        bones = bones * visible[:, self.bone_ends] * visible[:, self.bone_starts]
        nearness_to_edge = keypoints2d.abs().amax(2) - 0.5
        features = [points * visible, bones, 3 * confidence - 2, nearness_to_edge, roll[:, 0, :2], size.log()]
        return torch.cat([part.flatten(1) for part in features], 1), roll


class Lifter(nn.Module):
    def __init__(self, body: Body, width: int, depth: int, corrections: int) -> None:
        super().__init__()
        self.body, self.sizes = body, [3 * SHARED_JOINTS, 10, 3 * 17, 2 * 17, 3 * len(_TURNED)]
        self.guess = _Stage(5 * 17 + 3 * len(_TO) + 3, width, depth, 6 * SHARED_JOINTS + 10)
        self.corrections = nn.ModuleList(_Stage(7 * 17, width, 1, sum(self.sizes)) for _ in range(corrections))
        self.standing = nn.Buffer(standing_columns(SHARED_JOINTS), persistent=False)
        moves = descendants(body.parents)[:SHARED_JOINTS, _CARRIERS]
        self.moves = nn.Buffer(torch.from_numpy(moves).float(), persistent=False)
        self.upright = _Upright()
        self.turned_axes = constant([3 * joint + axis for joint in _TURNED for axis in range(3)])
        # In x, y and depth: how far a stage moves a keypoint, and how much of a detector's residual is believed.
        self.adjustment_scales = constant([0.1, 0.1, 0.5])
        self.residual_scales = constant([1.0, 1.0, 0.3])

    @torch.no_grad()
    def _linearised(self, rotations: Tensor, betas: Tensor, keypoints: Tensor, weights: Tensor) -> _Linearised:
        points, posed = self.body.keypoints_and_skeleton(rotations, betas)
        shift = _shift(points, keypoints, weights)
        metres = (points[..., 2:] + shift[:, None, 2:]) / (2 * FOCAL_LENGTH)
        levers = (points[:, None] - posed.joints[:, :SHARED_JOINTS, None]) * self.moves[..., None]
        jacobian = turning_rates(posed.orientations[:, :SHARED_JOINTS], levers)
        return _Linearised(points + pad(shift[:, None, :2], (0, 1)), metres, jacobian)

    def _corrected(self, stage: nn.Module, state: _State, keypoints: Tensor, roll: Tensor) -> _State:
        """Return the state after one stage of the network and its step of inverse kinematics."""
        confidence = keypoints[..., 3:]
        with without_autocast(keypoints):
            points, metres, jacobian = self._linearised(state.rotations, state.betas, keypoints, state.weights)
            depths = points[..., 2:] - points[:, 11:13, 2:].mean(1, keepdim=True)
            residuals = keypoints[..., :3] * metres - torch.cat([points[..., :2], depths], 2)
            residual_features = (residuals.detach() * confidence @ roll).mul(8).asinh()
            features = torch.cat([residual_features, 3 * (points - points[:, 11:12]) @ roll, 3 * confidence - 2], 2)
        hidden, output = stage(state.hidden, features.flatten(1))
        with without_autocast(keypoints):
            rotvecs, betas_change, adjustments, keypoint_spreads, joint_spreads = output.split(self.sizes, 1)
            rotvecs = rotvecs / 2

            sigma_2d, sigma_depth = (3 * keypoint_spreads.tanh()).exp().unflatten(1, (17, 2)).split(1, 2)
            sigma_2d = _FLAT_SPREAD_M * sigma_2d * (1.2 / (confidence + 0.02) - 1).sqrt()
            noise = torch.cat([sigma_2d, sigma_2d, _DEPTH_SPREAD_M * sigma_depth], 2).flatten(1).square()
            joint_variance = (_JOINT_SPREAD_RAD * (3 * joint_spreads.tanh()).exp()).square()

            adjustments = adjustments.view_as(residuals) * self.adjustment_scales @ roll.mT
            residuals = residuals * self.residual_scales + adjustments
            residuals = residuals / (1 + residuals.square().sum(2, keepdim=True) / _LONGEST_STEP_M**2).sqrt()
            # This is zero in value. Through it the Jacobian stands in for the gradient of the forward kinematics.
            so_far = _small_rotvecs(state.rotations.detach().mT @ state.rotations).flatten(1)
            residuals = residuals.flatten(1) - ((rotvecs + so_far)[:, None] @ jacobian)[:, 0]

            turned = _kalman_step(jacobian[:, self.turned_axes], points, residuals, noise, joint_variance)
            rotvecs = rotvecs.index_add(1, self.turned_axes, turned)
            rotations = state.rotations @ roma.rotvec_to_rotmat(rotvecs.unflatten(1, (-1, 3)))
        return _State(hidden, rotations, state.betas + betas_change, sigma_2d[..., 0] ** -2)

    def forward(self, keypoints: Float[Tensor, "N 17 4"]) -> Lifted:
        """`keypoints` are those of a `Detection`."""
        keypoints = torch.cat([keypoints[..., :3], keypoints[..., 3:].detach()], 2).float()
        with without_autocast(keypoints):
            features, roll = self.upright(keypoints)
        hidden, output = self.guess(0.0, features)
        with without_autocast(keypoints):
            columns, betas = output.split([6 * SHARED_JOINTS, 10], 1)
            rotations = rotations_from_columns(self.standing + columns.unflatten(1, (-1, 3, 2)))
            rotations = torch.cat([(roll @ rotations[:, 0])[:, None], rotations[:, 1:]], 1)
        state = _State(hidden, rotations, betas, keypoints[..., 3].square() + 1e-3)
        for stage in self.corrections:
            state = self._corrected(stage, state, keypoints, roll)
        with without_autocast(keypoints):
            shift = _shift(self.body.keypoints(state.rotations, state.betas), keypoints, state.weights)
        camera = torch.cat([2 * FOCAL_LENGTH / shift[:, 2:], shift[:, :2]], 1)
        prediction = Prediction(self.body.joint_rotations(state.rotations)[:, :24], state.betas, camera)
        return Lifted(prediction, self.body.joint_rotations(rotations)[:, :24])


def _shift(points: Tensor, keypoints: Tensor, weights: Tensor) -> Float[Tensor, "N 3"]:
    """The translation that puts a body's keypoints on the detected ones, at a sensible distance."""
    crop = pinhole(torch.full_like(points[:, 0, 0], 2 * FOCAL_LENGTH), torch.zeros_like(points[:, 0, :2]))
    shift = placed(points, keypoints[..., :2], weights, crop)
    return torch.cat([shift[:, :2], shift[:, 2:].clamp(1.5, 30)], 1)


def _small_rotvecs(rotations: Float[Tensor, "N J 3 3"]) -> Float[Tensor, "N J 3"]:
    """Return the rotation vectors of rotations near the identity, to first order."""
    skew = (rotations - rotations.mT) / 2
    return torch.stack([skew[..., 2, 1], skew[..., 0, 2], skew[..., 1, 0]], 2)


def _kalman_step(
    jacobian: Float[Tensor, "N A 51"], points: Tensor, residuals: Tensor, noise: Tensor, joint_variance: Tensor
) -> Float[Tensor, "N A"]:
    """Return the likeliest angles about A axes, given the variance of each residual and of each angle."""
    # The camera may follow freely: one more row zooms, and three more shift.
    zoom = 0.2 * pad((points - points.mean(1, keepdim=True))[..., :2], (0, 1)).flatten(1)[:, None]
    shifts = 0.3 * identity(3, points).repeat(len(points), 1, 17)
    jacobian = torch.cat([jacobian, zoom, shifts], 1)
    variance = pad(joint_variance, (0, 4), value=1.0)
    covariance = jacobian.mT @ (variance[..., None] * jacobian) + torch.diag_embed(noise)
    step = variance * (jacobian @ torch.linalg.solve_ex(covariance, residuals[..., None]).result)[..., 0]
    return step[:, :-4]
