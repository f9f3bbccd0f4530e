"""Forward kinematics, skinning and its rates in torch. `cloaf.body.rig` is the compiled twin."""

import numpy as np
import torch
from jaxtyping import Float
from numpy.typing import NDArray
from torch import Tensor
from torch.nn.functional import pad


def skin(
    rest: Float[Tensor, "N S 3"],
    weights: Float[Tensor, "S J"],
    rest_joints: Float[Tensor, "N J 3"],
    orientations: Float[Tensor, "N J 3 3"],
    joints: Float[Tensor, "N J 3"],
) -> Float[Tensor, "N S 3"]:
    """Linear blend skinning."""
    shifts = joints - (orientations @ rest_joints[..., None])[..., 0]
    blended = weights @ torch.cat([orientations.flatten(2), shifts], -1)
    return (blended[..., :9].unflatten(-1, (3, 3)) * rest[..., None, :]).sum(-1) + blended[..., 9:]


def turning_rates(axes: Float[Tensor, "N J 3 3"], levers: Float[Tensor, "N J S 3"]) -> Float[Tensor, "N 3*J 3*S"]:
    """How fast points move as each joint turns about its own axes, given their levers from the joints."""
    skews = torch.linalg.cross(axes.mT[..., None, :], torch.eye(3).to(axes).expand(*axes.shape, 3))
    return (levers[:, :, None] @ skews).flatten(1, 2).flatten(2)


def chain(
    parents: NDArray[np.int64], local: Float[Tensor, "N J 3 3"], rest_joints: Float[Tensor, "N J 3"]
) -> tuple[Float[Tensor, "N J 3 3"], Float[Tensor, "N J 3"]]:
    """Forward kinematics: each joint's orientation and position.

    Every round composes each transform with the one twice as far up the tree, so four products do for any skeleton.
    """
    bones = rest_joints - pad(rest_joints, (0, 0, 0, 1))[:, parents]
    transforms = pad(torch.cat([local, bones[..., None]], -1), (0, 0, 0, 1))
    transforms[..., 3, 3] = 1
    transforms = torch.cat([transforms, torch.eye(4).to(local).expand(len(local), 1, 4, 4)], 1)  # the world, at -1
    above = np.r_[parents, -1]
    while (above >= 0).any():
        transforms, above = transforms[:, above] @ transforms, above[above]
    return transforms[:, :-1, :3, :3], transforms[:, :-1, :3, 3]
