"""The neural velocity field f of the CLOAF paper (its equation 8), which carries points towards a target pose.

A body's state is an offset c from the target for each joint, as a rotation vector: R = R_target exp(c).
"""

from typing import NamedTuple

import numpy as np
import torch
from jaxtyping import Float
from numpy.typing import NDArray
from pydantic import Field
from torch import Tensor, nn
from torch.nn.functional import pad, silu

from cloaf.body.model import Body
from cloaf.body.skeleton import SHARED_JOINTS, descendants
from cloaf.body.skinning import forward_kinematics, rodrigues
from cloaf.body.surfaces import face_normals
from cloaf.flow.kinematics import TURNED, Offsets
from cloaf.settings import Settings

LOWEST_FREQUENCY = 0.5
HIGHEST_FREQUENCY = 24.0
HINT_SOFTNESS_M = 0.01
"""A bone's share of the hint falls by a factor of e for each such distance further that it is from the point."""
FOLD_DROP_M = 0.08
FOLD_RADIUS_M = 0.09
"""The armpits and the crotch are balls of this radius, `FOLD_DROP_M` below the shoulders and the middle of the hips."""
SHOULDERS = [16, 17]
HIPS = [1, 2]


class Skeleton(NamedTuple):
    """A batch of posed skeletons, with joints in metres."""

    orientations: Float[Tensor, "N J 3 3"]
    joints: Float[Tensor, "N J 3"]


class FieldTarget(NamedTuple):
    """The bodies that the field leads to. They stay fixed while it is followed."""

    parents: NDArray[np.int64]
    rest_joints: Float[Tensor, "N J 3"]
    rotations: Float[Tensor, "N J 3 3"]
    """The target pose, as local rotations."""
    free: Float[Tensor, "N 21"]
    """One for the body joints that may turn, and zero for the others."""

    def skeleton(self, offsets: Offsets) -> Skeleton:
        """Return the skeletons at some offsets from the target."""
        all_offsets = pad(offsets, (0, 0, 1, len(self.parents) - SHARED_JOINTS))
        local_rotations = self.rotations @ rodrigues(all_offsets)
        orientations, joints = forward_kinematics(self.parents, local_rotations, self.rest_joints)
        return Skeleton(orientations, joints)


class FieldSizes(Settings):
    """The velocity field's architecture."""

    layers: int = Field(default=6, ge=2, le=64)
    width: int = Field(default=64, ge=1, le=4096)
    frequencies: int = Field(default=20, ge=1, le=128)
    points: int = Field(default=1000, ge=30, le=30_000)
    skeleton_hint: bool = True
    """Also give the network the velocity of the bones near x. The paper does not, and trains on 40 hours of motion."""


def sample_points(body: Body, count: int) -> NDArray[np.int64]:
    """Return the ids of vertices spread evenly by area, away from the armpits and the crotch, where the skin folds."""
    face_areas = np.linalg.norm(face_normals(body.template, body.faces), axis=1)
    vertex_areas = np.bincount(body.faces.ravel(), np.repeat(face_areas, 3), len(body.template))
    joints = body.joint_regressor @ body.template
    folds = np.array([*joints[SHOULDERS], joints[HIPS].mean(axis=0)]) - [0, FOLD_DROP_M, 0]
    for fold in folds:
        vertex_areas[np.linalg.norm(body.template - fold, axis=1) < FOLD_RADIUS_M] = 0
    count = min(count, int(np.count_nonzero(vertex_areas)))
    rng = np.random.default_rng(0)
    return rng.choice(len(vertex_areas), count, replace=False, p=vertex_areas / vertex_areas.sum())


def _bone_end_weights(parents: NDArray) -> Float[NDArray, "22 J"]:
    """Return the far end of each body joint's bone, as a mix of the joints: the mean of its children."""
    weights = (parents[None] == np.arange(SHARED_JOINTS)[:, None]).astype(float)
    for joint in np.flatnonzero(~weights.any(axis=1)).tolist():
        # The bone of a joint without children carries on from its parent.
        weights[joint, joint] = 2
        weights[joint, parents[joint]] = -1
    return weights / weights.sum(axis=1, keepdims=True)


class VelocityField(nn.Module):
    """An MLP on Fourier features of the point, the two poses and the time. Its input enters every layer."""

    def __init__(self, body: Body, sizes: FieldSizes) -> None:
        super().__init__()
        self.sizes = sizes
        self.vertex_ids = sample_points(body, sizes.points)
        self.skinning_weights = body.weights[self.vertex_ids]
        frequencies = np.geomspace(LOWEST_FREQUENCY, HIGHEST_FREQUENCY, sizes.frequencies)
        self.frequencies = nn.Buffer(torch.tensor(frequencies).float(), persistent=False)
        self.descendants = nn.Buffer(torch.tensor(descendants(body.parents)[TURNED]).float(), persistent=False)
        self.bone_ends = nn.Buffer(torch.tensor(_bone_end_weights(body.parents)).float(), persistent=False)

        features_per_input = 1 + 2 * sizes.frequencies
        num_hint_inputs = 3 if sizes.skeleton_hint else 0
        # The poses and the time are the same for all points, so their features are narrowed once and not per point.
        num_shared_inputs = 2 * 3 * (SHARED_JOINTS - 1) + 1
        self.shared = nn.Linear(num_shared_inputs * features_per_input, sizes.width)
        # A layer on the input joined to the last layer's output is the sum of a layer on each. So the input's part in
        # all of the layers is one product.
        widths = [sizes.width] * (sizes.layers - 1) + [3]
        self.from_point = nn.Linear(num_hint_inputs + 3 * features_per_input, sum(widths))
        self.from_shared = nn.Linear(sizes.width, sum(widths), bias=False)
        self.hidden = nn.ModuleList(nn.Linear(sizes.width, width, bias=False) for width in widths[1:])
        with torch.no_grad():  # The hint starts as the strongest input.
            self.from_point.weight[:, num_hint_inputs:] *= 0.3
            self.from_shared.weight *= 0.1

    def forward(
        self,
        target: FieldTarget,
        skeleton: Skeleton,
        points: Float[Tensor, "N S 3"],
        target_points: Float[Tensor, "N S 3"],
        offsets: Offsets,
        time_left: Float[Tensor, " N"],
    ) -> Float[Tensor, "N S 3"]:
        """Return f(x | pose, target, time left) at the sample points, in metres per unit of the ODE's time."""
        # The field is scaled by the distance that is left, so that it vanishes at the target.
        squared_distances = (target_points - points).square().sum(dim=-1)
        distance = (squared_distances.mean(dim=1) + 1e-12).sqrt()[:, None, None]

        # A rotation's skew part is its axis times the sine of its angle, which is smooth at every angle.
        rotations = target.rotations[:, TURNED]
        sine_axes = (rotations - rotations.mT)[..., [2, 0, 1], [1, 2, 0]] / 2
        pose_and_time = torch.cat([sine_axes.flatten(1), offsets.flatten(1), time_left[:, None]], dim=1)
        shared_features = self.shared(self.fourier_features(pose_and_time) / 8)
        point_features = self.fourier_features(points)
        if self.sizes.skeleton_hint:
            hint = self._bone_velocities(skeleton, points, offsets) / distance
            point_features = torch.cat([hint, point_features], dim=-1)

        input_terms = self.from_point(point_features) + self.from_shared(shared_features)[:, None]
        x, *later_terms = input_terms.split(self.sizes.width, dim=-1)
        for layer, input_term in zip(self.hidden, later_terms, strict=True):
            x = layer(silu(x)) + input_term
        return x * distance

    def fourier_features(self, values: Tensor) -> Tensor:
        """Return values (..., C) with their sines and cosines. High frequencies are damped, to keep f smooth."""
        angles = values[..., None] * self.frequencies
        damping = self.frequencies.clamp_min(1).rsqrt()
        sines = (angles.sin() * damping).flatten(-2)
        cosines = (angles.cos() * damping).flatten(-2)
        return torch.cat([values, sines, cosines], dim=-1)

    def _bone_velocities(
        self, skeleton: Skeleton, points: Float[Tensor, "N S 3"], offsets: Offsets
    ) -> Float[Tensor, "N S 3"]:
        """Return a smooth blend, over space, of the bones' velocities on the geodesic to the target."""
        # A joint j that turns at w moves a point x at w x (x - j). As the twist (w, j x w), these add up along a chain.
        omegas = -(skeleton.orientations[:, TURNED] @ offsets[..., None])[..., 0]
        joint_twists = torch.cat([omegas, torch.linalg.cross(skeleton.joints[:, TURNED], omegas)], dim=-1)
        bone_twists = self.descendants[:, :SHARED_JOINTS].T @ joint_twists
        shares = torch.softmax(-self._distances_to_bones(skeleton, points) / HINT_SOFTNESS_M, dim=-1)
        twists = shares @ bone_twists
        return torch.linalg.cross(twists[..., :3], points) + twists[..., 3:]

    def _distances_to_bones(self, skeleton: Skeleton, points: Float[Tensor, "N S 3"]) -> Float[Tensor, "N S 22"]:
        """Return each point's smoothed distance to each bone, in metres."""
        starts = skeleton.joints[:, :SHARED_JOINTS]
        bones = self.bone_ends @ skeleton.joints - starts
        squared_lengths = bones.square().sum(dim=-1)[:, None]
        # The products of x - start are expanded, so that no tensor holds a vector for each point and bone.
        along_bones = points @ bones.mT - (starts * bones).sum(dim=-1)[:, None]
        squared_norms = points.square().sum(dim=-1, keepdim=True)
        squared_to_starts = squared_norms - 2 * points @ starts.mT + starts.square().sum(dim=-1)[:, None]
        # The sigmoid clamps the nearest point to the bone's ends, without corners.
        nearest = torch.sigmoid(5 * (along_bones / squared_lengths - 0.5))
        squared_distances = squared_to_starts - 2 * nearest * along_bones + nearest.square() * squared_lengths
        return (squared_distances + 1e-4).sqrt()
