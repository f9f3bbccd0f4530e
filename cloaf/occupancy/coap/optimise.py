"""COAP's optimiser, which moves a body out of itself by gradient descent."""

from collections.abc import Callable

import numpy as np
import torch
from jaxtyping import Float
from torch import Tensor

from cloaf.body.model import Body
from cloaf.body.skeleton import BODY_COLUMNS, descendants
from cloaf.collision.rows import Progress
from cloaf.occupancy.coap.losses import self_intersection_loss
from cloaf.occupancy.interface import ImplicitBody

STEP_M = 0.003
"""The root mean square of the vertices' moves in one step."""
NEW_GRADIENT_SHARE = 0.4
"""The rest of a step's direction is momentum."""
SLACK = 3.5
"""The loss looks only at some points, so the parts are grown, or they would still cross between those."""
DAMPING = 1e-4
PRIOR_WEIGHT = 5.0
POSES_PER_CHUNK = 64


def resolve_self_intersections(
    model: ImplicitBody,
    poses: Float[Tensor, "N D"],
    betas: Float[Tensor, "N B"],
    *,
    steps: int = 200,
    prior: Callable[[Tensor], Tensor] | None = None,
    progress: Progress | None = None,
) -> Float[Tensor, "N D"]:
    """Return the poses after the paper's descent on the body's joints, until the loss is zero. It guarantees nothing.

    Steps are measured by how far they move the vertices, so an arm gives way before the spine does.
    """
    result = poses.detach().clone()
    inertia = _inertia(model.body).to(poses)
    for chunk in torch.arange(len(poses), device=poses.device).split(POSES_PER_CHUNK):
        rows = chunk
        momentum = poses.new_zeros(len(chunk), len(inertia))
        for _ in range(steps):
            if not len(rows):
                break
            loss, gradient = _loss_and_gradient(model, result[rows], betas[rows], prior)
            still_collides = loss > 0
            rows = rows[still_collides]
            gradient = gradient[still_collides, BODY_COLUMNS]
            # This is the steepest direction in the metric of the vertices' moves, scaled to a unit move.
            norm = (gradient.square() / inertia).sum(dim=1, keepdim=True).sqrt().clamp_min(1e-12)
            direction = gradient / inertia / norm
            momentum = momentum[still_collides].lerp(direction, NEW_GRADIENT_SHARE)
            result[rows, BODY_COLUMNS] -= STEP_M * momentum
        if progress:
            progress(len(chunk))
    return result


@torch.enable_grad()
def _loss_and_gradient(
    model: ImplicitBody, poses: Tensor, betas: Tensor, prior: Callable[[Tensor], Tensor] | None
) -> tuple[Float[Tensor, " N"], Float[Tensor, "N D"]]:
    """Return each pose's self-intersection loss, and the gradient of that loss plus the prior's term."""
    poses = poses.requires_grad_()
    loss = self_intersection_loss(model, poses, betas.detach(), slack=SLACK)
    objective = loss if prior is None else loss + PRIOR_WEIGHT * prior(poses).square()
    (gradient,) = torch.autograd.grad(objective.sum(), poses)
    return loss, gradient


def _inertia(body: Body) -> Float[Tensor, " 63"]:
    """Return about the mean squared move of the vertices, in square metres, for a radian about each joint's axes."""
    carried_shares = descendants(body.parents) @ body.weights.T
    rest_joints = body.joint_regressor @ body.template
    squared_levers = np.square(body.template - rest_joints[:, None]).sum(axis=2)
    by_joint = (carried_shares * squared_levers).mean(axis=1)
    # On average, two thirds of a lever's square lie across the axis.
    by_axis = by_joint.repeat(3)[BODY_COLUMNS] * 2 / 3
    return torch.from_numpy(by_axis + DAMPING)
