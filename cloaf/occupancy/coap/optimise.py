"""COAP's optimiser, which moves a body out of itself."""

from collections.abc import Callable

import torch
from jaxtyping import Float
from torch import Tensor

from cloaf.body.skeleton import BODY_COLUMNS
from cloaf.collision.rows import Progress
from cloaf.occupancy.coap.losses import self_intersection_loss
from cloaf.occupancy.interface import ImplicitBody

LEARNING_RATE = 0.007
LOSS_WEIGHT = 0.1
LONGEST_STEP_RAD = 0.03
"""The loss is a sum over points, so a deep collision would otherwise fling the limb away."""
PRIOR_WEIGHT = 0.5
CHUNK = 64


def resolve_self_intersections(
    model: ImplicitBody,
    poses: Float[Tensor, "N D"],
    betas: Float[Tensor, "N B"],
    *,
    steps: int = 200,
    prior: Callable[[Tensor], Tensor] | None = None,
    progress: Progress | None = None,
) -> Float[Tensor, "N D"]:
    """The paper's optimiser: gradient descent on the body's joints until the loss is zero. It guarantees nothing."""
    result = poses.detach().clone()
    for chunk in torch.arange(len(poses), device=poses.device).split(CHUNK):
        rows = chunk
        for _ in range(steps if len(chunk) else 0):
            with torch.enable_grad():
                current = result[rows].requires_grad_()
                loss = self_intersection_loss(model, current, betas[rows].detach())
                total = LOSS_WEIGHT * loss + (0 if prior is None else PRIOR_WEIGHT * prior(current).square())
                (slope,) = torch.autograd.grad(total.sum(), current)
            rows, step = rows[loss > 0], LEARNING_RATE * slope[loss > 0, BODY_COLUMNS]
            if not len(rows):
                break
            result[rows, BODY_COLUMNS] -= step * (LONGEST_STEP_RAD / step.norm(dim=1, keepdim=True)).clamp_max(1)
        if progress:
            progress(len(chunk))
    return result
