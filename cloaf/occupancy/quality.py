"""How well an implicit body matches a mesh."""

import numpy as np
import torch
from jaxtyping import Float
from torch import Tensor

from cloaf.collision.inside import contains
from cloaf.occupancy.interface import ImplicitBody
from cloaf.occupancy.parts import scatter

SURFACE_SIGMA_M = 0.01


@torch.no_grad()
def iou(
    model: ImplicitBody, poses: Float[Tensor, "N D"], betas: Float[Tensor, "N B"], points: int = 10_000
) -> dict[str, float]:
    """Mean IoU in percent, on points uniform in the mesh's box grown by 5 cm, and on points near its surface."""
    rng, body, scores = np.random.default_rng(0), model.body, []
    for pose, shape in zip(poses.split(1), betas.split(1), strict=True):
        vertices = body.pose(pose, shape).vertices
        mesh = vertices[0].cpu().numpy()
        corners, shares = scatter(mesh, body.faces, points, rng)
        near = (mesh[corners] * shares[..., None]).sum(1) + rng.normal(0, SURFACE_SIGMA_M, (points, 3))
        uniform = rng.uniform(mesh.min(0) - 0.05, mesh.max(0) + 0.05, (points, 3))
        probes = torch.from_numpy(np.r_[uniform, near])[None].to(vertices)
        true, found = (
            contains(body, vertices, probes).view(2, -1),
            (model.occupancy(probes, pose, shape) > 0.5).view(2, -1),
        )
        scores.append((true & found).sum(1) / (true | found).sum(1).clamp_min(1))
    return dict(zip(("iou_uniform", "iou_surface"), (100 * torch.stack(scores).mean(0)).tolist(), strict=True))
