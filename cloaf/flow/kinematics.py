"""A batch of bodies whose joints turn away from a target pose, in as few kernels as we could manage.

Each body joint has an offset c from the target: R = R_target cayley(c), where c is the axis times 2 tan(angle / 2).
For the small turns of a repair that is nearly a rotation vector, and it takes three kernels in place of twenty.
The root stays at the identity, since it cannot change what collides.
"""

from typing import NamedTuple

import numpy as np
import torch
from jaxtyping import Float, Int
from torch import Tensor

from cloaf.body.model import Body
from cloaf.body.skeleton import SHARED_JOINTS, TOES, descendants
from cloaf.body.skinning import ancestors_by_doubling, compose, identity, rigid_transforms

TURNED = slice(1, SHARED_JOINTS)
"""The 21 joints that have an offset."""
Offsets = Float[Tensor, "N 21 3"]


class Tree(NamedTuple):
    """The tables of a body's skeleton."""

    parents: Int[Tensor, " J"]
    ancestors: Int[Tensor, "R J"]
    generators: Float[Tensor, "63 J_times_16"]
    """It takes the offsets to each joint's skew-symmetric matrix, padded to 4 x 4."""
    identities: Float[Tensor, " J_times_16"]
    carried: Float[Tensor, "J 63"]
    """One where the row's joint moves with the column's axis. The toes carry nothing, and so never turn."""

    @staticmethod
    def of(body: Body) -> "Tree":
        """Return a body's tables, on the CPU and in float64."""
        generators = np.zeros((SHARED_JOINTS - 1, 3, body.num_joints, 4, 4))
        for joint in range(1, SHARED_JOINTS):
            generators[joint - 1, :, joint, :3, :3] = np.cross(np.eye(3), np.eye(3)[:, None])
        carried = descendants(body.parents)
        carried[list(TOES)] = 0
        return Tree(
            parents=torch.from_numpy(np.maximum(body.parents, 0)),
            ancestors=ancestors_by_doubling(body.parents),
            generators=torch.from_numpy(generators).flatten(2).flatten(0, 1),
            identities=torch.eye(4, dtype=torch.float64).flatten().repeat(body.num_joints),
            carried=torch.from_numpy(carried[TURNED].T.repeat(3, axis=1)),
        )

    def turn(self, transforms: Float[Tensor, "N J 4 4"], offsets: Offsets) -> Float[Tensor, "N J 4 4"]:
        """Return each joint's transform times cayley(c) = 2 (I - K / 2)^-1 - I, where K is the skew matrix of c."""
        denominators = torch.addmm(self.identities, offsets.flatten(1), self.generators, alpha=-0.5)
        inverses = torch.linalg.inv_ex(denominators.view(-1, 4, 4)).inverse
        rows = transforms.flatten(0, 1)
        return torch.baddbmm(rows, rows, inverses, beta=-1, alpha=2).view_as(transforms)


class PosedSkeletons(NamedTuple):
    """A batch of skeletons at some offsets, relative to the pelvis at rest."""

    rotations: Float[Tensor, "N J 3 3"]
    """Each joint's, relative to its parent."""
    frames: Float[Tensor, "N J 4 4"]
    """Each joint's axes and position."""
    skinning: Float[Tensor, "N J 3 4"]
    """What each joint does to a point of the rest pose."""

    def screws(self) -> Float[Tensor, "N 6 63"]:
        """Return each axis a of each turned joint j as the line (a, j x a), about which it turns what it carries."""
        axes, joints = self.frames[:, TURNED, :3].transpose(1, 2).split([3, 1], dim=3)
        moments = torch.linalg.cross(joints, axes, dim=1)
        return torch.cat([axes, moments], dim=1).flatten(2)


class Skeletons(NamedTuple):
    """What stays fixed of a batch of skeletons while their offsets change."""

    target: Float[Tensor, "N J 4 4"]
    """Each joint's transform to its parent."""
    from_rest: Float[Tensor, "N J 4 4"]
    """The transforms from the rest pose into each joint's frame."""

    @staticmethod
    def of(tree: Tree, rotations: Float[Tensor, "N J 3 3"], rest_joints: Float[Tensor, "N J 3"]) -> "Skeletons":
        """Return the skeletons that have some local rotations, of which the root's must be the identity."""
        bones = rest_joints - rest_joints.index_select(1, tree.parents)
        unturned = identity(3, rotations).expand_as(rotations)
        return Skeletons(rigid_transforms(rotations, bones), rigid_transforms(unturned, -rest_joints))

    def pose(self, tree: Tree, offsets: Offsets | None = None) -> PosedSkeletons:
        """Return the skeletons at some offsets, or else at the target."""
        local = self.target if offsets is None else tree.turn(self.target, offsets)
        frames = compose(local, tree.ancestors)
        skinning = torch.bmm(frames.flatten(0, 1), self.from_rest.flatten(0, 1)).view_as(frames)
        return PosedSkeletons(local[..., :3, :3], frames, skinning[:, :, :3])


def without_root(rotations: Float[Tensor, "N J 3 3"]) -> Float[Tensor, "N J 3 3"]:
    """Return local rotations with the identity in the root's place."""
    return torch.cat([identity(3, rotations).expand(len(rotations), 1, 3, 3), rotations[:, 1:]], dim=1)


def directional_jacobian(
    screws: Float[Tensor, "N 6 63"],
    points: Float[Tensor, "N 3 C"],
    directions: Float[Tensor, "N 3 C"],
    shares: Float[Tensor, "*M C 63"],
) -> Float[Tensor, "N C 63"]:
    """Return how fast each point moves along its direction as each axis turns, in metres per radian.

    `shares` say how much of each point each axis carries. The correctives' own change is left out.
    """
    # The velocity a x (p - j), along n, is a . (p x n) + (j x a) . n.
    lines = torch.cat([torch.linalg.cross(points, directions, dim=1), directions], dim=1)
    return torch.bmm(lines.mT, screws) * shares


def pick(values: Float[Tensor, "N C S"], ids: Int[Tensor, "N ..."]) -> Float[Tensor, "N C ..."]:
    """Return some columns of each body's values."""
    columns = ids.flatten(1)[:, None].expand(-1, values.shape[1], -1)
    return values.gather(2, columns).unflatten(2, ids.shape[1:])
