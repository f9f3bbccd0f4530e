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
from cloaf.body.skeleton import SHARED_JOINTS, descendants
from cloaf.body.skinning import turning_rates
from cloaf.hps.camera import pinhole, placed
from cloaf.hps.regressor import Prediction, rotations_from_columns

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


def _upright(keypoints: Tensor) -> tuple[Float[Tensor, "N F"], Float[Tensor, "N 3 3"]]:
    """Features of the keypoints once centred, scaled and turned head up, and the rotation that undoes that turn."""
    flat, depth, sure = keypoints.split([2, 1, 1], 2)
    shares = normalize(sure.square() + 1e-3, p=1, dim=1)
    centred = flat - (shares * flat).sum(1, keepdim=True)
    size = ((shares * centred.square()).sum((1, 2), keepdim=True) + 1e-3).sqrt()
    spine = (sure[:, _LOWER] * sure[:, _UPPER] * (flat[:, _LOWER] - flat[:, _UPPER])).sum(1).detach()
    sine, cosine = normalize(spine + spine.new_tensor([0, 0.03]), dim=1).unbind(1)
    roll = roma.rotvec_to_rotmat(pad(-torch.atan2(sine, cosine)[:, None], (2, 0)))
    points, seen = torch.cat([centred, depth], 2) / size @ roll, (sure / 0.4).clamp_max(1)
    bones = 2 * (points[:, _TO] - points[:, _FROM]) * seen[:, _TO] * seen[:, _FROM]
    parts = points * seen, bones, 3 * sure - 2, flat.abs().amax(2) - 0.5, roll[:, 0, :2], size.log()
    return torch.cat([part.flatten(1) for part in parts], 1), roll


class Lifter(nn.Module):
    def __init__(self, body: Body, width: int, depth: int, corrections: int) -> None:
        super().__init__()
        self.body, self.sizes = body, [3 * SHARED_JOINTS, 10, 3 * 17, 2 * 17, 3 * len(_TURNED)]
        self.guess = _Stage(5 * 17 + 3 * len(_TO) + 3, width, depth, 6 * SHARED_JOINTS + 10)
        self.corrections = nn.ModuleList(_Stage(7 * 17, width, 1, sum(self.sizes)) for _ in range(corrections))
        standing = torch.eye(3)[:, :2].repeat(SHARED_JOINTS, 1, 1)
        standing[0, 1, 1] = -1  # the camera's y points down
        self.standing = nn.Buffer(standing, persistent=False)
        moves = descendants(body.parents)[:SHARED_JOINTS, _CARRIERS]
        self.moves = nn.Buffer(torch.from_numpy(moves).float(), persistent=False)

    @torch.no_grad()
    def _linearised(self, rotations: Tensor, betas: Tensor, keypoints: Tensor, weights: Tensor) -> _Linearised:
        points, posed = self.body.keypoints_and_skeleton(rotations, betas)
        shift = _shift(points, keypoints, weights)
        metres = (points[..., 2:] + shift[:, None, 2:]) / (2 * FOCAL_LENGTH)
        levers = (points[:, None] - posed.joints[:, :SHARED_JOINTS, None]) * self.moves[..., None]
        jacobian = turning_rates(posed.orientations[:, :SHARED_JOINTS], levers)
        return _Linearised(points + pad(shift[:, None, :2], (0, 1)), metres, jacobian)

    def _corrected(self, stage: nn.Module, state: _State, keypoints: Tensor, roll: Tensor) -> _State:
        exact, sure = torch.autocast(keypoints.device.type, enabled=False), keypoints[..., 3:]
        with exact:
            points, metres, jacobian = self._linearised(state.rotations, state.betas, keypoints, state.weights)
            wanted, depths = keypoints[..., :3] * metres, points[..., 2:] - points[:, 11:13, 2:].mean(1, keepdim=True)
            misses = wanted - torch.cat([points[..., :2], depths], 2)
            seen = (misses.detach() * sure @ roll).mul(8).asinh()
            features = torch.cat([seen, 3 * (points - points[:, 11:12]) @ roll, 3 * sure - 2], 2)
        hidden, output = stage(state.hidden, features.flatten(1))
        with exact:
            turns, change, moved, spreads, give = output.split(self.sizes, 1)
            moved = moved.view_as(misses) * misses.new_tensor([0.1, 0.1, 0.5]) @ roll.mT
            flat_spread, depth_spread = (3 * spreads.tanh()).exp().unflatten(1, (17, 2)).split(1, 2)
            flat_spread = _FLAT_SPREAD_M * flat_spread * (1.2 / (sure + 0.02) - 1).sqrt()
            noise = torch.cat([flat_spread, flat_spread, _DEPTH_SPREAD_M * depth_spread], 2).flatten(1).square()
            # Zero in value. Through it the Jacobian stands in for the gradient of the forward kinematics.
            so_far = (state.rotations.detach().mT @ state.rotations).flatten(2)
            so_far = ((so_far[..., [7, 2, 3]] - so_far[..., [5, 6, 1]]) / 2).flatten(1)
            misses = misses * misses.new_tensor([1, 1, 0.3]) + moved
            misses = misses / (1 + misses.square().sum(2, keepdim=True) / _LONGEST_STEP_M**2).sqrt()
            misses = misses.flatten(1) - ((turns / 2 + so_far)[:, None] @ jacobian)[:, 0]
            step = _kalman_step(jacobian, points, misses, noise, (_JOINT_SPREAD_RAD * (3 * give.tanh()).exp()).square())
            rotations = state.rotations @ roma.rotvec_to_rotmat((turns / 2 + step).unflatten(1, (-1, 3)))
        return _State(hidden, rotations, state.betas + change, flat_spread[..., 0] ** -2)

    def forward(self, keypoints: Float[Tensor, "N 17 4"]) -> Lifted:
        """`keypoints` are those of a `Detection`."""
        keypoints = torch.cat([keypoints[..., :3], keypoints[..., 3:].detach()], 2).float()
        exact = torch.autocast(keypoints.device.type, enabled=False)
        with exact:
            features, roll = _upright(keypoints)
        hidden, output = self.guess(0.0, features)
        with exact:
            columns, betas = output.split([6 * SHARED_JOINTS, 10], 1)
            rotations = rotations_from_columns(self.standing + columns.unflatten(1, (-1, 3, 2)))
            rotations = torch.cat([(roll @ rotations[:, 0])[:, None], rotations[:, 1:]], 1)
        state = _State(hidden, rotations, betas, keypoints[..., 3].square() + 1e-3)
        for stage in self.corrections:
            state = self._corrected(stage, state, keypoints, roll)
        with exact:
            shift = _shift(self.body.keypoints(state.rotations, state.betas), keypoints, state.weights)
        camera = torch.cat([2 * FOCAL_LENGTH / shift[:, 2:], shift[:, :2]], 1)
        return Lifted(Prediction(_with_hands(state.rotations), state.betas, camera), _with_hands(rotations))


def _with_hands(rotations: Float[Tensor, "N 22 3 3"]) -> Float[Tensor, "N 24 3 3"]:
    return torch.cat([rotations, torch.eye(3).to(rotations).expand(len(rotations), 2, 3, 3)], 1)


def _shift(points: Tensor, keypoints: Tensor, weights: Tensor) -> Float[Tensor, "N 3"]:
    """The translation that puts a body's keypoints on the detected ones, at a sensible distance."""
    crop = pinhole(torch.full_like(points[:, 0, 0], 2 * FOCAL_LENGTH), torch.zeros_like(points[:, 0, :2]))
    shift = placed(points, keypoints[..., :2], weights, crop)
    return torch.cat([shift[:, :2], shift[:, 2:].clamp(1.5, 30)], 1)


def _kalman_step(
    jacobian: Tensor, points: Tensor, misses: Tensor, noise: Tensor, give: Tensor
) -> Float[Tensor, "N 66"]:
    """The likeliest turns, given the variance of each miss and of each turned axis. The camera may follow freely."""
    axes = [3 * joint + axis for joint in _TURNED for axis in range(3)]
    zoom = 0.2 * pad((points - points.mean(1, keepdim=True))[..., :2], (0, 1)).flatten(1)[:, None]
    shifts = 0.3 * torch.eye(3).to(points).repeat(len(points), 1, 17)
    rates, give = torch.cat([jacobian[:, axes], zoom, shifts], 1), pad(give, (0, 4), value=1.0)
    covariance = rates.mT @ (give[..., None] * rates) + torch.diag_embed(noise)
    step = give * (rates @ torch.linalg.solve_ex(covariance, misses[..., None])[0])[..., 0]
    turns = step.new_zeros(jacobian.shape[:2])
    turns[:, axes] = step[:, :-4]
    return turns
