"""The neural velocity field projected onto the joints, by CLOAF's equations 3 to 6."""

from typing import NamedTuple

import torch
from jaxtyping import Float, Int
from torch import Tensor

from cloaf.body.per_device import without_autocast
from cloaf.body.skeleton import SHARED_JOINTS
from cloaf.body.skinning import identity, rotation_jacobian, skin
from cloaf.flow.kinematics import TURNED, Offsets
from cloaf.flow.network import FieldTarget, Skeleton, VelocityField

TIME_FLOOR = 0.005
"""Added to the time left, since the expected speed would be infinite at the end."""
RIDGE = 1e-6


def time_at(time_left: Tensor) -> Tensor:
    """Return the ODE's time s = -log(time left), for the share of the paper's time that is left.

    In that time, the approach to the target is an even decay, and is not stiff.
    """
    return -torch.log((time_left + TIME_FLOOR) / (1 + TIME_FLOOR))


class ProjectedField(NamedTuple):
    """The field at S sample points on each of a batch of bodies."""

    network: VelocityField
    target: FieldTarget
    rest_points: Float[Tensor, "N S 3"]
    weights: Float[Tensor, "S J"]
    """The points' skinning weights."""
    target_points: Float[Tensor, "N S 3"]
    nonzero_weights: Int[Tensor, "2 E"]
    """Each point with each joint that carries it."""

    @staticmethod
    def of(network: VelocityField, target: FieldTarget, rest_points: Tensor, weights: Tensor) -> "ProjectedField":
        """Return the field at points that are given at rest, in metres."""
        no_offsets = rest_points.new_zeros(len(rest_points), SHARED_JOINTS - 1, 3)
        target_points = skin(rest_points, weights, target.rest_joints, *target.skeleton(no_offsets))
        return ProjectedField(network, target, rest_points, weights, target_points, weights.nonzero().T)

    def points(self, offsets: Offsets) -> Float[Tensor, "N S 3"]:
        """Return the points at some offsets from the target, in metres."""
        return skin(self.rest_points, self.weights, self.target.rest_joints, *self.target.skeleton(offsets))

    def points_and_jacobian(self, skeleton: Skeleton) -> tuple[Float[Tensor, "N S 3"], Float[Tensor, "N 63 3*S"]]:
        """Return the points and their Jacobian J (equation 3), transposed, without the pose correctives."""
        # Skinning is linear, so each joint's share of a point moves alone.
        point_ids, joints = self.nonzero_weights
        one_joint_weights = identity(self.weights.shape[1], self.weights)[joints] * self.weights[point_ids]
        shares = skin(self.rest_points[:, point_ids], one_joint_weights, self.target.rest_joints, *skeleton)
        by_joint = shares.new_zeros(len(shares), *self.weights.T.shape, 3)
        by_joint[:, joints, point_ids] = shares

        # A joint turns the shares of all the joints below it, about its own position.
        descendants = self.network.descendants
        carried_points = (descendants @ by_joint.flatten(2)).unflatten(2, (-1, 3))
        carried_weights = descendants @ self.weights.T
        levers = carried_points - carried_weights[..., None] * skeleton.joints[:, TURNED, None]
        return by_joint.sum(dim=1), rotation_jacobian(skeleton.orientations[:, TURNED], levers)

    def velocity(self, time: float | Tensor, offsets: Offsets) -> Offsets:
        """Return the right-hand side of equation 6, in radians per unit of the time of `time_at`."""
        with without_autocast(offsets):
            skeleton = self.target.skeleton(offsets)
            points, jacobian = self.points_and_jacobian(skeleton)
            times = offsets.new_zeros(len(offsets)) + time
            time_left = ((1 + TIME_FLOOR) * torch.exp(-times) - TIME_FLOOR).clamp_min(0)
            field = self.network(self.target, skeleton, points, self.target_points, offsets, time_left).flatten(1)

            # Equation 5 applies the pseudo-inverse of J to the field f. Its normal equations are J^T J w = J^T f.
            # A locked joint keeps only the ridge in its rows, so its velocity is zero.
            jacobian = jacobian * self.target.free.repeat_interleave(3, dim=1)[..., None]
            num_points = self.network.sizes.points
            jtj = jacobian @ jacobian.mT / num_points + RIDGE * identity(jacobian.shape[1], jacobian)
            jtf = jacobian @ field[..., None] / num_points
            omega = torch.linalg.solve_ex(jtj, jtf).result.view_as(offsets)
            # The inverse right Jacobian of SO(3), to second order, turns angular velocities into rates of the offsets.
            cross = torch.linalg.cross(offsets, omega)
            return omega + cross / 2 + torch.linalg.cross(offsets, cross) / 12
