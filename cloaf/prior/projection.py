"""Moving poses onto the prior's manifold: projection, sampling and interpolation (Pose-NDF, 3.4, 4.4 and 4.5)."""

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
from cloaf.prior.network import JOINTS, PoseNDF, body_quaternions

TOLERANCE = 0.05
"""By default, a pose at this distance counts as being on the manifold."""
STEP_GROWTH = 1.2
STEP_SHRINKAGE = 0.5
"""A pose's step size is multiplied by the first after a step that helped, and by the second after one that did not."""
MAX_STEP_SIZE = 2
MIN_STEP_SIZE = 1e-3
"""A pose whose step size has shrunk to this has stalled."""


@dataclass(frozen=True)
class Projected:
    """Poses on or near the manifold. Plausible is not clean: pass the poses through `cloaf.untangle` for that."""

    poses: Float[Tensor, "N D"]
    distance: Float[Tensor, " N"]
    status: NDArray[np.str_]
    """(N,) `converged`; `stalled` in a local minimum; `budget` if the steps ran out; `failed` for a row of NaN."""


@torch.no_grad()
def project(
    prior: PoseNDF, poses: Float[Tensor, "N D"], *, steps: int = 100, tolerance: float = TOLERANCE
) -> Projected:
    """Return poses moved down the distance until it is under `tolerance`. The root and the hands stay."""
    quaternions = body_quaternions(poses)
    distances, gradients = value_and_gradient(prior, quaternions)
    step_sizes = torch.ones_like(distances)
    has_moved = torch.zeros_like(distances, dtype=torch.bool)
    for _ in range(steps):
        active = ((distances > tolerance) & (step_sizes > MIN_STEP_SIZE)).nonzero()[:, 0]
        if not len(active):
            break
        # Equation 6, with an alpha for each pose. Normalising takes the step back onto the 3-spheres.
        step_lengths = (step_sizes * distances)[active, None, None]
        trials = normalize(quaternions[active] - step_lengths * gradients[active], dim=-1)
        trial_distances, trial_gradients = value_and_gradient(prior, trials)

        # A learned field is no true distance, so a step may overshoot. It is then not taken.
        is_better = trial_distances < distances[active]
        improved = active[is_better]
        quaternions[improved] = trials[is_better]
        distances[improved] = trial_distances[is_better]
        gradients[improved] = trial_gradients[is_better]
        has_moved[improved] = True
        factors = torch.where(is_better, STEP_GROWTH, STEP_SHRINKAGE)
        step_sizes[active] = (step_sizes[active] * factors).clamp_max(MAX_STEP_SIZE)

    # A pose that has not moved comes back bit for bit.
    projected = poses.detach().clone()
    projected[has_moved, BODY_COLUMNS] = roma.unitquat_to_rotvec(quaternions[has_moved]).flatten(1)
    outcomes = {
        "failed": distances.isnan(),
        "converged": distances <= tolerance,
        "stalled": step_sizes <= MIN_STEP_SIZE,
    }
    status = np.select([mask.cpu().numpy() for mask in outcomes.values()], list(outcomes), default="budget")
    return Projected(projected, distances, status)


def sample(prior: PoseNDF, count: int, *, spread: float = 0.6, seed: int = 0, steps: int = 200) -> Projected:
    """Return poses (count, 72) from projecting random ones, whose axes have a deviation of `spread` radians."""
    # They are drawn on the CPU, so that a seed gives the same poses on every device.
    generator = torch.Generator().manual_seed(seed)
    poses = torch.zeros(count, 72)
    poses[:, BODY_COLUMNS] = spread * torch.randn(count, 3 * JOINTS, generator=generator)
    return project(prior, poses.to(next(prior.parameters())), steps=steps)


def interpolate(prior: PoseNDF, start: Float[Tensor, " D"], end: Float[Tensor, " D"], frames: int) -> Projected:
    """Return `frames` poses from `start` to `end`, both kept: the geodesic between them, pulled onto the manifold.

    Each frame is pulled only until it is as plausible as the ends are, so the motion leaves them smoothly.
    """
    if start.shape != end.shape or start.ndim != 1 or frames < 2:
        raise InputError(
            f"cannot make {frames} frames from {start.shape} and {end.shape}; give two poses (72,) and 2 or more"
        )
    times = torch.linspace(0, 1, frames).to(start)
    path = roma.rotvec_slerp(start.view(-1, 3), end.view(-1, 3), times).flatten(1)
    path[0] = start
    path[-1] = end
    # The tolerance is a little above the ends' distance, so that no rounding error sets them moving.
    end_distance = float(prior.distance(path[[0, -1]]).max())
    return project(prior, path, tolerance=max(TOLERANCE, 1.001 * end_distance))


def value_and_gradient(
    distance: Callable[[Tensor], Tensor], quaternions: Float[Tensor, "N 21 4"]
) -> tuple[Float[Tensor, " N"], Float[Tensor, "N 21 4"]]:
    """Return a prior's distances and their gradients, which are tangent to the 3-spheres. Both are detached."""
    with torch.enable_grad():
        quaternions = quaternions.detach().requires_grad_()
        distances = distance(quaternions)
        (gradients,) = torch.autograd.grad(distances.sum(), quaternions)
    return distances.detach(), gradients
