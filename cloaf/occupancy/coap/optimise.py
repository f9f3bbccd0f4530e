"""COAP's optimiser, which moves a body out of itself."""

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
SLACK = 3.5
"""The loss looks only at some points, so the parts are grown, or they would still cross between those."""
DAMPING = 1e-4
PRIOR_WEIGHT = 5.0
CHUNK = 64


def _inertia(body: Body) -> Tensor:
    """(63,) about the mean squared move of the vertices, in square metres, for a radian about each joint's axes."""
    carried = descendants(body.parents) @ body.weights.T
    levers = np.square(body.template - (body.joint_regressor @ body.template)[:, None]).sum(2)
    return torch.from_numpy((carried * levers).mean(1).repeat(3)[BODY_COLUMNS] * 2 / 3 + DAMPING)


def resolve_self_intersections(
    model: ImplicitBody,
    poses: Float[Tensor, "N D"],
    betas: Float[Tensor, "N B"],
    *,
    steps: int = 200,
    prior: Callable[[Tensor], Tensor] | None = None,
    progress: Progress | None = None,
) -> Float[Tensor, "N D"]:
    """The paper's optimiser: descent on the body's joints until the loss is zero. It guarantees nothing.

    Steps are measured by how far they move the vertices, so an arm gives way before the spine does.
    """
    result, inertia = poses.detach().clone(), _inertia(model.body).to(poses)
    for chunk in torch.arange(len(poses), device=poses.device).split(CHUNK):
        rows, heading = chunk, poses.new_zeros(len(chunk), len(inertia))
        for _ in range(steps if len(chunk) else 0):
            with torch.enable_grad():
                current = result[rows].requires_grad_()
                loss = self_intersection_loss(model, current, betas[rows].detach(), slack=SLACK)
                total = loss + (0 if prior is None else PRIOR_WEIGHT * prior(current).square())
                (slope,) = torch.autograd.grad(total.sum(), current)
            rows, heading, slope = rows[loss > 0], heading[loss > 0], slope[loss > 0, BODY_COLUMNS]
            if not len(rows):
                break
            size = (slope.square() / inertia).sum(1, keepdim=True).sqrt().clamp_min(1e-12)
            heading = heading.lerp(slope / inertia / size, 0.4)
            result[rows, BODY_COLUMNS] -= STEP_M * heading
        if progress:
            progress(len(chunk))
    return result
