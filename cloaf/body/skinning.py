"""Forward kinematics, skinning and its Jacobian in torch. `cloaf.body.rig` is the compiled twin.

Nothing here reads from a device or sends it a constant, so a GPU never waits for it.
"""

from functools import cache
from typing import NamedTuple

import numpy as np
import torch
from jaxtyping import Float, Int
from numpy.typing import NDArray
from torch import Tensor
from torch.nn.functional import pad


class SkinnedPoints(NamedTuple):
    """A body model's tables for S of its points. Coordinates come before points, which is faster on a CPU."""

    template: Float[Tensor, " S_times_3"]
    shapedirs: Float[Tensor, "B S_times_3"]
    posedirs: Float[Tensor, "P S_times_3"]
    weights: Float[Tensor, "S J"]
    joint_template: Float[Tensor, " J_times_3"]
    joint_dirs: Float[Tensor, "B J_times_3"]

    def rest_joints(self, betas: Float[Tensor, "N B"]) -> Float[Tensor, "N J 3"]:
        """Return the joints of some shapes at rest, in metres."""
        return torch.addmm(self.joint_template, betas, self.joint_dirs[: betas.shape[1]]).unflatten(1, (-1, 3))

    def shaped(self, betas: Float[Tensor, "N B"]) -> Float[Tensor, "N 3 S"]:
        """Return the points of some shapes at rest, in metres."""
        return torch.addmm(self.template, betas, self.shapedirs[: betas.shape[1]]).unflatten(1, (3, -1))

    def corrected(self, shaped: Float[Tensor, "N 3 S"], rotations: Float[Tensor, "N J 3 3"]) -> Float[Tensor, "N 3 S"]:
        """Return shaped points with the pose correctives of some local rotations, ready for skinning."""
        pose_features = (rotations[:, 1:] - identity(3, rotations)).flatten(1)
        return torch.addmm(shaped.flatten(1), pose_features, self.posedirs).view_as(shaped)


def identity(size: int, like: Tensor) -> Float[Tensor, "S S"]:
    """Return an identity matrix that is made on a tensor's device, and not sent to it."""
    return torch.eye(size, device=like.device, dtype=like.dtype)


def rodrigues(rotvecs: Float[Tensor, "*N 3"]) -> Float[Tensor, "*N 3 3"]:
    """Return the matrices of rotation vectors. RoMa's function gives the same in four times as many kernels."""
    # The tiny constant keeps the gradient right at an angle of zero.
    angles = (rotvecs.square().sum(dim=-1, keepdim=True) + 1e-24).sqrt()
    axes = rotvecs / angles
    eye = identity(3, rotvecs).expand(*rotvecs.shape, 3)
    skews = torch.linalg.cross(eye, axes[..., None, :])
    angles = angles[..., None]
    return eye + angles.sin() * skews + (1 - angles.cos()) * (skews @ skews)


def blend(
    points: Float[Tensor, "N 3 S"], weights: Float[Tensor, "*M S J"], transforms: Float[Tensor, "N J 3 4"]
) -> Float[Tensor, "N 3 S"]:
    """Return points under linear blend skinning, given what each joint does to the rest pose."""
    weights = weights.mT.expand(len(points), -1, -1)
    blended = torch.bmm(transforms.flatten(2).mT, weights).unflatten(1, (3, 4))
    homogeneous = pad(points, (0, 0, 0, 1), value=1.0)
    return (blended * homogeneous[:, None]).sum(dim=2)


def skin(
    rest: Float[Tensor, "N S 3"],
    weights: Float[Tensor, "S J"],
    rest_joints: Float[Tensor, "N J 3"],
    orientations: Float[Tensor, "N J 3 3"],
    joints: Float[Tensor, "N J 3"],
) -> Float[Tensor, "N S 3"]:
    """Return points under linear blend skinning, given the posed skeleton."""
    shifts = joints[..., None] - orientations @ rest_joints[..., None]
    return blend(rest.mT, weights, torch.cat([orientations, shifts], dim=-1)).mT.contiguous()


def rotation_jacobian(axes: Float[Tensor, "N J 3 3"], levers: Float[Tensor, "N J S 3"]) -> Float[Tensor, "N 3*J 3*S"]:
    """Return the transposed Jacobian of points in each joint's own axes, given their levers from the joints."""
    skews = torch.linalg.cross(axes.mT[..., None, :], identity(3, axes).expand(*axes.shape, 3))
    return (levers[:, :, None] @ skews).flatten(1, 2).flatten(2)


def ancestors_by_doubling(parents: NDArray[np.int64]) -> Int[Tensor, "R J"]:
    """Return each joint's ancestors 1, 2, 4, ... levels up. Joint 0 must be the root, and is its own parent here."""
    rounds = [np.maximum(parents, 0)]
    while True:
        twice_as_far = rounds[-1][rounds[-1]]
        if not twice_as_far.any():
            break
        rounds.append(twice_as_far)
    return torch.from_numpy(np.stack(rounds))


def compose(local: Float[Tensor, "N J 4 4"], ancestors: Int[Tensor, "R J"]) -> Float[Tensor, "N J 4 4"]:
    """Return each joint's transform to the root, from its transform to its parent. The root's must be the identity.

    Every round composes each transform with the one twice as far up the tree, so four products do for any skeleton.
    """
    transforms = local
    for above in ancestors:
        outer = transforms.index_select(1, above)
        transforms = torch.bmm(outer.flatten(0, 1), transforms.flatten(0, 1)).view_as(local)
    return transforms


@cache
def _tree_tables(parents: tuple[int, ...], device: torch.device) -> tuple[Tensor, Tensor]:
    """Return the parents and the ancestors in a tree whose node 0 is the world, and whose node j + 1 is joint j."""
    node_parents = np.r_[0, np.array(parents) + 1]
    with torch.inference_mode(False):  # A table that is made during validation must serve training too.
        return torch.from_numpy(node_parents).to(device), ancestors_by_doubling(node_parents).to(device)


def forward_kinematics(
    parents: NDArray[np.int64], local_rotations: Float[Tensor, "N J 3 3"], rest_joints: Float[Tensor, "N J 3"]
) -> tuple[Float[Tensor, "N J 3 3"], Float[Tensor, "N J 3"]]:
    """Return each joint's orientation, and its position in metres."""
    # The world is put above the root as one more node, so that the root's own transform is composed like any other.
    node_parents, ancestors = _tree_tables(tuple(parents.tolist()), local_rotations.device)
    nodes = pad(rest_joints, (0, 0, 1, 0))
    bones = nodes - nodes.index_select(1, node_parents)
    world = identity(3, local_rotations).expand(len(local_rotations), 1, 3, 3)
    local_transforms = rigid_transforms(torch.cat([world, local_rotations], dim=1), bones)
    transforms = compose(local_transforms, ancestors)
    return transforms[:, 1:, :3, :3], transforms[:, 1:, :3, 3]


def rigid_transforms(rotations: Float[Tensor, "N J 3 3"], shifts: Float[Tensor, "N J 3"]) -> Float[Tensor, "N J 4 4"]:
    """Return the homogeneous matrices that rotate and then shift."""
    last_column = pad(shifts, (0, 1), value=1.0)[..., None]
    return torch.cat([pad(rotations, (0, 0, 0, 1)), last_column], dim=-1)
