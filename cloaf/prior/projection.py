"""Moving poses onto the prior's manifold: projection, sampling and interpolation."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import roma
import torch
from jaxtyping import Float
from numpy.typing import NDArray
from torch import Tensor
from torch.nn.functional import normalize

from cloaf.body.skeleton import BODY_COLUMNS
from cloaf.errors import InputError
from cloaf.prior.network import JOINTS, PoseNDF, quaternions_of


@dataclass(frozen=True)
class Projected:
    """Plausible is not clean: pass the poses through `cloaf.untangle` for that."""

    poses: Float[Tensor, "N D"]
    distance: Float[Tensor, " N"]
    status: NDArray[np.str_]
    """(N,) `converged`; `stalled` in a local minimum; `budget` if the steps ran out; `failed` for a row of NaN."""


def slope_of(prior: Callable[[Tensor], Tensor], quaternions: Tensor) -> tuple[Tensor, Tensor]:
    """The distance (N,) and its gradient (N, 21, 4), which lies along the spheres."""
    with torch.enable_grad():
        quaternions = quaternions.detach().requires_grad_()
        distance = prior(quaternions)
        return distance.detach(), torch.autograd.grad(distance.sum(), quaternions)[0]


@torch.no_grad()
def project(prior: PoseNDF, poses: Float[Tensor, "N D"], *, steps: int = 100, tolerance: float = 0.05) -> Projected:
    """Descend the distance until it is under `tolerance` (the paper's equation 6). The root and hands stay."""
    current = quaternions_of(poses)
    distance, slope = slope_of(prior, current)
    rate, moved = torch.ones_like(distance), torch.zeros_like(distance, dtype=torch.bool)
    for _ in range(steps):
        rows = ((distance > tolerance) & (rate > 1e-3)).nonzero()[:, 0]
        if not len(rows):
            break
        trial = normalize(current[rows] - (rate * distance)[rows, None, None] * slope[rows], dim=-1)
        new_distance, new_slope = slope_of(prior, trial)
        better = new_distance < distance[rows]
        kept = rows[better]
        current[kept] = trial[better]
        distance[kept] = new_distance[better]
        slope[kept] = new_slope[better]
        moved[kept] = True
        rate[rows] = (rate[rows] * torch.where(better, 1.2, 0.5)).clamp_max(2)
    result = poses.detach().clone()
    result[moved, BODY_COLUMNS] = roma.unitquat_to_rotvec(current[moved]).flatten(1)
    cases = [case.cpu().numpy() for case in (distance.isnan(), distance <= tolerance, rate <= 1e-3)]
    return Projected(result, distance, np.select(cases, ["failed", "converged", "stalled"], "budget"))


def sample(prior: PoseNDF, count: int, *, spread: float = 0.6, seed: int = 0, steps: int = 200) -> Projected:
    """Poses (count, 72) from projecting random ones, whose axes deviate by `spread` radians."""
    own = next(prior.parameters())
    poses = torch.zeros(count, 72)
    poses[:, BODY_COLUMNS] = spread * torch.randn(count, 3 * JOINTS, generator=torch.Generator().manual_seed(seed))
    return project(prior, poses.to(own), steps=steps)


def interpolate(prior: PoseNDF, start: Float[Tensor, " D"], end: Float[Tensor, " D"], frames: int) -> Projected:
    """`frames` poses from `start` to `end`, both kept: the geodesic between them, pulled onto the manifold.

    Each frame is pulled only until it is as plausible as the ends are, so the motion leaves them smoothly.
    """
    if start.shape != end.shape or start.ndim != 1 or frames < 2:
        raise InputError(
            f"cannot make {frames} frames from {start.shape} and {end.shape}; give two poses (72,) and 2 or more"
        )
    times = torch.linspace(0, 1, frames).to(start)
    path = roma.rotvec_slerp(start.view(-1, 3), end.view(-1, 3), times).flatten(1)
    path[0], path[-1] = start, end
    return project(prior, path, tolerance=max(0.05, 1.001 * float(prior.distance(path[[0, -1]]).max())))
