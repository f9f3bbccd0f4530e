"""The neural velocity field of the CLOAF paper."""

from typing import NamedTuple

import numpy as np
import torch
from jaxtyping import Float, Int
from numpy.typing import NDArray
from pydantic import Field
from torch import Tensor, nn
from torch.nn.functional import pad, silu

from cloaf.body.model import Body
from cloaf.body.per_device import without_autocast
from cloaf.body.skeleton import SHARED_JOINTS, descendants
from cloaf.body.skinning import chain, identity, rodrigues, skin, turning_rates
from cloaf.flow.kinematics import TURNED, Offsets
from cloaf.settings import Settings

TIME_FLOOR = 0.005
"""Added to the time left, since the expected speed would be infinite at the end."""
HIGHEST_FREQUENCY = 24.0
HINT_RADIUS_M = 0.04
RIDGE = 1e-6


class Skeleton(NamedTuple):
    axes: Float[Tensor, "N J 3 3"]
    joints: Float[Tensor, "N J 3"]


class Scene(NamedTuple):
    """What stays fixed while the field is followed. Offsets are rotation vectors here: R = R_target exp(c)."""

    parents: NDArray[np.int64]
    joints: Float[Tensor, "N J 3"]
    """At rest."""
    target: Float[Tensor, "N J 3 3"]
    free: Float[Tensor, "N 21"]
    """One for the body joints that may turn."""

    def skeleton(self, offsets: Offsets) -> Skeleton:
        """Return the skeletons at some offsets from the target."""
        all_offsets = pad(offsets, (0, 0, 1, len(self.parents) - SHARED_JOINTS))
        return Skeleton(*chain(self.parents, self.target @ rodrigues(all_offsets), self.joints))


class FieldSizes(Settings):
    layers: int = Field(default=6, ge=2, le=64)
    width: int = Field(default=64, ge=1, le=4096)
    frequencies: int = Field(default=20, ge=1, le=128)
    points: int = Field(default=1000, ge=30, le=30_000)
    skeleton_hint: bool = True
    """Also give the network the velocity of the bones near x. The paper does not, and trains on 40 hours of motion."""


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


class VelocityField(nn.Module):
    def __init__(self, body: Body, sizes: FieldSizes) -> None:
        super().__init__()
        self.sizes, self.parents, self.vertex_ids = sizes, body.parents, sample_points(body, sizes.points)
        self.skin = body.weights[self.vertex_ids]
        self.below = nn.Buffer(torch.tensor(descendants(body.parents)[TURNED]).float(), persistent=False)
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

    def _hint(self, now: Skeleton, points: Tensor, offsets: Tensor) -> Tensor:
        """A smooth blend, over space, of the bones' velocities on the geodesic to the target."""
        spins = -(now.axes[:, TURNED] @ offsets[..., None])[..., 0]
        motions = torch.cat([spins, torch.linalg.cross(now.joints[:, TURNED], spins)], -1)
        starts = now.joints[:, :SHARED_JOINTS]
        bones = self.bone_ends @ now.joints - starts
        lengths = bones.square().sum(-1)[:, None]
        along = points @ bones.mT - (starts * bones).sum(-1)[:, None]
        to_start = points.square().sum(-1, keepdim=True) - 2 * points @ starts.mT + starts.square().sum(-1)[:, None]
        share = torch.sigmoid(5 * (along / lengths - 0.5))  # a clamp to the bone's ends that has no corners
        distances = to_start - 2 * share * along + share.square() * lengths
        blend = torch.softmax(-(distances + 1e-4).sqrt() / (HINT_RADIUS_M / 4), -1) @ (
            self.below[:, :SHARED_JOINTS].T @ motions
        )
        return torch.linalg.cross(blend[..., :3], points) + blend[..., 3:]

    def forward(
        self, scene: Scene, now: Skeleton, points: Tensor, goal: Tensor, offsets: Tensor, left: Tensor
    ) -> Tensor:
        """f(x | pose, target, time left) at the sample points (N, S, 3), in metres per unit of s."""
        distance = ((goal - points).square().sum(-1).mean(1) + 1e-12).sqrt()[:, None, None]
        target = scene.target[:, TURNED]
        axis = (target - target.mT)[..., [2, 0, 1], [1, 2, 0]] / 2  # the sine-scaled axis, smooth at every angle
        shared = self.fourier(torch.cat([axis.flatten(1), offsets.flatten(1), left[:, None]], 1))
        inputs = self.fourier(points)
        if self.sizes.skeleton_hint:
            inputs = torch.cat([self._hint(now, points, offsets) / distance, inputs], -1)
        # A layer on the input concatenated to the last layer's output is the sum of a layer on each.
        first, *fed = (self.from_point(inputs) + self.from_shared(self.shared(shared / 8))[:, None]).split(
            self.sizes.width, -1
        )
        for layer, direct in zip(self.hidden, fed, strict=True):
            first = layer(silu(first)) + direct
        return first * distance


class Sampled(NamedTuple):
    """The field at some points of a batch of bodies."""

    network: VelocityField
    scene: Scene
    rest: Float[Tensor, "N S 3"]
    weights: Float[Tensor, "S J"]
    goal: Float[Tensor, "N S 3"]
    """The points of the target."""
    pairs: Int[Tensor, "2 E"]
    """Each point with each joint that carries it."""

    @staticmethod
    def of(network: VelocityField, scene: Scene, rest: Tensor, weights: Tensor) -> "Sampled":
        sampled = Sampled(network, scene, rest, weights, rest, weights.nonzero().T)
        return sampled._replace(goal=sampled.points(rest.new_zeros(len(rest), SHARED_JOINTS - 1, 3)))

    def points(self, offsets: Offsets) -> Float[Tensor, "N S 3"]:
        """Return the points at some offsets from the target, in metres."""
        return skin(self.rest, self.weights, self.scene.joints, *self.scene.skeleton(offsets))

    def linearised(self, skeleton: Skeleton) -> tuple[Float[Tensor, "N S 3"], Float[Tensor, "N 63 3*S"]]:
        """Return the points and their Jacobian J (CLOAF's equation 3), without the pose correctives."""
        below = self.network.below
        point_ids, joints = self.pairs
        # Skinning is linear, so each joint's part of a point moves alone.
        one_joint_weights = identity(self.weights.shape[1], self.weights)[joints] * self.weights[point_ids]
        parts = skin(self.rest[:, point_ids], one_joint_weights, self.scene.joints, *skeleton)
        carried = parts.new_zeros(len(parts), *self.weights.T.shape, 3)
        carried[:, joints, point_ids] = parts
        levers = (below @ carried.flatten(2)).unflatten(2, (-1, 3))
        levers = levers - (below @ self.weights.T)[..., None] * skeleton.joints[:, TURNED, None]
        return carried.sum(1), turning_rates(skeleton.axes[:, TURNED], levers)

    def velocity(self, time: float | Tensor, offsets: Offsets) -> Offsets:
        """Return the right-hand side of CLOAF's equation 6, in radians per unit of the time s = -log(time left).

        In that time, the approach to the target is an even decay, and is not stiff.
        """
        with without_autocast(offsets):
            skeleton = self.scene.skeleton(offsets)
            points, jacobian = self.linearised(skeleton)
            times = offsets.new_zeros(len(offsets)) + time
            time_left = ((1 + TIME_FLOOR) * torch.exp(-times) - TIME_FLOOR).clamp_min(0)
            field = self.network(self.scene, skeleton, points, self.goal, offsets, time_left).flatten(1)

            # Equation 5 applies the pseudo-inverse of J to the field f. Its normal equations are J^T J w = J^T f.
            # A locked joint keeps only the ridge in its rows, so its velocity is zero.
            jacobian = jacobian * self.scene.free.repeat_interleave(3, dim=1)[..., None]
            num_points = self.network.sizes.points
            jtj = jacobian @ jacobian.mT / num_points + RIDGE * identity(jacobian.shape[1], jacobian)
            jtf = jacobian @ field[..., None] / num_points
            omega = torch.linalg.solve_ex(jtj, jtf).result.view_as(offsets)
            # The inverse right Jacobian of SO(3), to second order, turns angular velocities into rates of the offsets.
            cross = torch.linalg.cross(offsets, omega)
            return omega + cross / 2 + torch.linalg.cross(offsets, cross) / 12


def time_at(left: Tensor) -> Tensor:
    """The ODE's time s, from the share of the paper's time that is left."""
    return -torch.log((left + TIME_FLOOR) / (1 + TIME_FLOOR))
