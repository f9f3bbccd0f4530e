"""The neural velocity field of the CLOAF paper, and its least-squares projection onto joint rotations, in torch.

A state is each body joint's offset c from the target, R = R_target exp(c), so the target is at zero.
"""

from typing import NamedTuple

import numpy as np
import roma
import torch
from jaxtyping import Float
from numpy.typing import NDArray
from pydantic import Field
from torch import Tensor, nn
from torch.nn.functional import pad, silu

from cloaf.body.model import Body, chain
from cloaf.body.skeleton import SHARED_JOINTS
from cloaf.settings import Settings

TIME_FLOOR = 0.005
"""Added to the time left, since the expected speed would be infinite at the end."""
HIGHEST_FREQUENCY = 24.0
HINT_RADIUS_M = 0.04
RIDGE = 1e-6


class FieldSizes(Settings):
    layers: int = Field(default=6, ge=2, le=64)
    width: int = Field(default=64, ge=1, le=4096)
    frequencies: int = Field(default=20, ge=1, le=128)
    points: int = Field(default=1000, ge=30, le=30_000)
    skeleton_hint: bool = True
    """Also give the network the velocity of the bones near x. The paper does not, and trains on 40 hours of motion."""


class Scene(NamedTuple):
    """What stays fixed during a flow."""

    points: Float[Tensor, "N S 3"]
    """The sample points at rest."""
    weights: Float[Tensor, "S J"]
    joints: Float[Tensor, "N J 3"]
    target: Float[Tensor, "N J 3 3"]
    free: Float[Tensor, "N 21"]
    """One for the body joints that may turn."""


class Placed(NamedTuple):
    points: Float[Tensor, "N S 3"]
    axes: Float[Tensor, "N J 3 3"]
    joints: Float[Tensor, "N J 3"]
    carried: Float[Tensor, "N S J 3"]
    """Where each joint alone would carry each point, times its weight."""


def sample_points(body: Body, count: int) -> NDArray[np.int64]:
    """Vertices spread evenly by area, away from the armpits and the crotch, where skinning folds the surface."""
    a, b, c = body.template[body.faces].swapaxes(0, 1)
    area = np.bincount(
        body.faces.ravel(), np.repeat(np.linalg.norm(np.cross(b - a, c - a), axis=1), 3), len(body.template)
    )
    joints = body.joint_regressor @ body.template
    for fold in np.array([joints[16], joints[17], joints[1:3].mean(0)]) - [0, 0.08, 0]:
        area[np.linalg.norm(body.template - fold, axis=1) < 0.09] = 0
    return np.random.default_rng(0).choice(
        len(area), min(count, int(np.count_nonzero(area))), replace=False, p=area / area.sum()
    )


def _skew(vectors: Tensor) -> Tensor:
    return torch.linalg.cross(torch.eye(3).to(vectors).expand(*vectors.shape[:-1], 3, 3), vectors[..., None, :])


class VelocityField(nn.Module):
    def __init__(self, body: Body, sizes: FieldSizes) -> None:
        super().__init__()
        self.sizes, self.parents, self.vertex_ids = sizes, body.parents, sample_points(body, sizes.points)
        self.skin = body.weights[self.vertex_ids]
        below = np.eye(body.num_joints)
        for joint in range(body.num_joints - 1, 0, -1):
            below[body.parents[joint]] += below[joint]
        self.below = nn.Buffer(torch.tensor(below[1:SHARED_JOINTS]).float(), persistent=False)
        self.bands = nn.Buffer(
            torch.tensor(np.geomspace(0.5, HIGHEST_FREQUENCY, sizes.frequencies)).float(), persistent=False
        )
        # A bone runs from its joint to the mean of its children; an end joint's carries on from its parent.
        ends = (body.parents[None] == np.arange(body.num_joints)[:, None]).astype(float)[:SHARED_JOINTS]
        for joint in np.flatnonzero(~ends.any(1)).tolist():
            ends[joint, [joint, body.parents[joint]]] = 2, -1
        self.bone_ends = nn.Buffer(torch.tensor(ends / ends.sum(1, keepdims=True)).float(), persistent=False)

        # The poses and the time are the same for all points, so their features are narrowed once and not per point.
        spread, width = 1 + 2 * sizes.frequencies, sizes.width
        self.shared = nn.Linear((6 * (SHARED_JOINTS - 1) + 1) * spread, width)
        inputs = 3 * spread + 3 * sizes.skeleton_hint
        widths = [width] * (sizes.layers - 1) + [3]
        self.from_point, self.from_shared = nn.Linear(inputs, sum(widths)), nn.Linear(width, sum(widths), bias=False)
        self.hidden = nn.ModuleList(nn.Linear(width, size, bias=False) for size in widths[1:])
        with torch.no_grad():
            self.from_point.weight[:, 3 * sizes.skeleton_hint :] *= 0.3
            self.from_shared.weight *= 0.1

    def fourier(self, values: Tensor) -> Tensor:
        angles, damping = values[..., None] * self.bands, self.bands.clamp_min(1).rsqrt()
        return torch.cat([values, (angles.sin() * damping).flatten(-2), (angles.cos() * damping).flatten(-2)], -1)

    def place(self, scene: Scene, offsets: Float[Tensor, "N 21 3"]) -> Placed:
        turns = roma.rotvec_to_rotmat(pad(offsets, (0, 0, 1, len(self.parents) - SHARED_JOINTS)))
        axes, joints = chain(self.parents, scene.target @ turns, scene.joints)
        shifts = joints - (axes @ scene.joints[..., None])[..., 0]
        carried = (scene.points @ axes.flatten(1, 2).mT).unflatten(2, (-1, 3)) + shifts[:, None]
        carried = carried * scene.weights[..., None]
        return Placed(carried.sum(2), axes, joints, carried)

    def _hint(self, now: Placed, offsets: Tensor) -> Tensor:
        """A smooth blend, over space, of the bones' velocities on the geodesic to the target."""
        spins = -(now.axes[:, 1:SHARED_JOINTS] @ offsets[..., None])[..., 0]
        motions = torch.cat([spins, torch.linalg.cross(now.joints[:, 1:SHARED_JOINTS], spins)], -1)
        starts = now.joints[:, :SHARED_JOINTS]
        bones = self.bone_ends @ now.joints - starts
        lengths = bones.square().sum(-1)[:, None]
        along = now.points @ bones.mT - (starts * bones).sum(-1)[:, None]
        to_start = (
            now.points.square().sum(-1, keepdim=True) - 2 * now.points @ starts.mT + starts.square().sum(-1)[:, None]
        )
        share = torch.sigmoid(5 * (along / lengths - 0.5))  # a clamp to the bone's ends that has no corners
        distances = to_start - 2 * share * along + share.square() * lengths
        blend = torch.softmax(-(distances + 1e-4).sqrt() / (HINT_RADIUS_M / 4), -1) @ (
            self.below[:, :SHARED_JOINTS].T @ motions
        )
        return torch.linalg.cross(blend[..., :3], now.points) + blend[..., 3:]

    def velocity(self, scene: Scene, now: Placed, goal: Tensor, offsets: Tensor, left: Tensor) -> Tensor:
        """f(x | pose, target, time left) at the sample points (N, S, 3), in metres per unit of time."""
        distance = ((goal - now.points).square().sum(-1).mean(1) + 1e-12).sqrt()[:, None, None]
        target = scene.target[:, 1:SHARED_JOINTS]
        axis = (target - target.mT)[..., [2, 0, 1], [1, 2, 0]] / 2  # the sine-scaled axis, smooth at every angle
        shared = self.fourier(torch.cat([axis.flatten(1), offsets.flatten(1), left[:, None]], 1))
        inputs = self.fourier(now.points)
        if self.sizes.skeleton_hint:
            inputs = torch.cat([self._hint(now, offsets) / distance, inputs], -1)
        # A layer on the input concatenated to the last layer's output is the sum of a layer on each.
        first, *fed = (self.from_point(inputs) + self.from_shared(self.shared(shared / 8))[:, None]).split(
            self.sizes.width, -1
        )
        for layer, direct in zip(self.hidden, fed, strict=True):
            first = layer(silu(first)) + direct
        return first * distance / (left + TIME_FLOOR)[:, None, None]

    def jacobian(self, scene: Scene, now: Placed) -> Float[Tensor, "N 63 3S"]:
        """The closed form of `cloaf.body.rig.differentiate`, for autograd and without the pose correctives."""
        share = (scene.weights @ self.below.T).T[None, :, :, None]
        levers = (self.below @ now.carried.transpose(1, 2).flatten(2)).unflatten(2, (-1, 3))
        levers = (levers - share * now.joints[:, 1:SHARED_JOINTS, None]) * scene.free[..., None, None]
        return (levers[:, :, None] @ _skew(now.axes[:, 1:SHARED_JOINTS].mT).mT).flatten(1, 2).flatten(2)

    def forward(self, scene: Scene, goal: Tensor, offsets: Tensor, left: Tensor) -> Float[Tensor, "N 21 3"]:
        """The paper's equation 6: how fast the offsets change. `goal` (N, S, 3) holds the points of the target."""
        now = self.place(scene, offsets)
        jacobian, count = self.jacobian(scene, now), self.sizes.points
        pull = jacobian @ self.velocity(scene, now, goal, offsets, left).flatten(1)[..., None] / count
        metric = jacobian @ jacobian.mT / count + RIDGE * torch.eye(jacobian.shape[1]).to(jacobian)
        spins = torch.linalg.solve(metric, pull).view_as(offsets)
        once = torch.linalg.cross(offsets, spins)
        return spins + once / 2 + torch.linalg.cross(offsets, once) / 12  # the inverse right Jacobian, to second order
