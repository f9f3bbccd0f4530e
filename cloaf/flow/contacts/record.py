"""The projection of the flow's field onto joint velocities, under contacts.

CLOAF's equation 5 finds the angular velocities w that minimise |J w - f|^2. Each contact adds a one-sided row to
that least-squares problem: it must open at least as fast as it is deep, and may not close faster than its gap.
"""

from typing import NamedTuple

import torch
from jaxtyping import Bool, Float
from torch import Tensor

from cloaf.flow.kinematics import directional_jacobian

ACTIVE_SET_ROUNDS = 3
NEAR_M = 0.0007
"""The first round takes contacts within this gap to be pressed."""


class Contacts(NamedTuple):
    """C pairs of points in each body, which are to be moved apart."""

    points: Float[Tensor, "N 3 C"]
    normals: Float[Tensor, "N 3 C"]
    """The way in which the first of each pair must move."""
    shares: Float[Tensor, "N C 63"]
    """How much of the first each axis carries, less how much of the second."""
    speeds: Float[Tensor, "N C"]
    """The least speed at which each must open, in metres per unit of time. It is negative where there is a gap."""
    weights: Float[Tensor, "N C"]
    """How much each one counts, from 0 to 1."""


def joint_velocities(
    screws: Float[Tensor, "N 6 63"],
    jtj: Float[Tensor, "N 63 63"],
    jtf: Float[Tensor, "N 63 1"],
    contacts: Contacts,
    stiffness: float,
) -> Float[Tensor, "N 21 3"]:
    """Return the angular velocities that follow the field best while they open the contacts."""
    jacobian = directional_jacobian(screws, contacts.points, contacts.normals, contacts.shares)
    speeds = contacts.speeds[..., None]
    weighted = jacobian * contacts.weights[..., None]

    def solve(is_pressed: Bool[Tensor, "N C 1"]) -> Float[Tensor, "N 63 1"]:
        """Return the solution of equation 5's normal equations, with a penalty row for each pressed contact."""
        pressed = (weighted * is_pressed).mT
        matrix = jtj.baddbmm(pressed, jacobian, alpha=stiffness)
        right_hand_side = jtf.baddbmm(pressed, speeds, alpha=stiffness)
        return torch.linalg.solve_ex(matrix, right_hand_side).result

    # Which contacts are pressed is a choice, and so has no gradient.
    with torch.no_grad():
        is_pressed = speeds > -NEAR_M
        for _ in range(ACTIVE_SET_ROUNDS - 1):
            is_pressed = torch.bmm(jacobian, solve(is_pressed)) < speeds
    return solve(is_pressed).view(len(jtj), -1, 3)
