"""Keeping any implicit body out of a scene, as the COAP paper does."""

import numpy as np
import torch
from jaxtyping import Float
from torch import Tensor

from cloaf.body.skeleton import BODY_COLUMNS
from cloaf.errors import InputError
from cloaf.occupancy.interface import ImplicitBody

PATIENCE = 30
LEFT_OVER = 0.02
"""With at most this share of the scene points still inside, a body has left the scene."""


def scene_loss(
    model: ImplicitBody,
    points: Float[Tensor, "*N P 3"],
    poses: Float[Tensor, "N D"],
    betas: Float[Tensor, "*N B"] | None = None,
    trans: Float[Tensor, "N 3"] | None = None,
) -> Float[Tensor, " N"]:
    """COAP's equation 10: the occupancy of the scene's points that are inside the body, averaged over all points.

    `points` are in metres, in the frame of the translated body: one cloud (P, 3) for all poses, or one for each.
    """
    if points.ndim < 2 or not points.numel():
        raise InputError(f"the scene has shape {tuple(points.shape)}, and so no points; give a point cloud (P, 3)")
    if (reach := float(points.detach().abs().median())) > 200 and (trans is None or trans.abs().max() < 50):
        raise InputError(
            f"the scene lies about {reach:.0f} units from the body, so it is probably in millimetres; give metres"
        )
    points = points.expand(len(poses), -1, -1) if points.ndim == 2 else points
    occupied = model.occupancy(points if trans is None else points - trans.reshape(-1, 1, 3), poses, betas)
    return (occupied * (occupied > 0.5)).mean(1)


def solid_points(vertices: np.ndarray, faces: np.ndarray, near: np.ndarray, spacing: float = 0.012) -> np.ndarray:
    """Points (P, 3) on a scene mesh within the box `near` (2, 3), and as many behind its surface, as the paper has."""
    corners, rng = vertices[faces], np.random.default_rng(0)
    corners = corners[((corners.max(1) >= near[0]) & (corners.min(1) <= near[1])).all(1)]
    found = [np.zeros((0, 3))]
    while len(corners):  # long faces are halved, so that a floor costs only its part near the body
        lengths = np.linalg.norm(corners - np.roll(corners, -1, 1), axis=2)
        small = lengths.max(1) < 20 * spacing
        a, b, c = corners[small].swapaxes(0, 1)
        normals = np.cross(b - a, c - a)
        areas = np.linalg.norm(normals, axis=1)
        chosen = np.repeat(np.arange(len(a)), np.floor(areas / 2 / spacing**2 + rng.random(len(a))).astype(int))
        points = (corners[small][chosen] * rng.dirichlet(np.ones(3), len(chosen))[..., None]).sum(1)
        found += [points, points - (normals[chosen] / areas[chosen, None]) * rng.uniform(0, 0.03, (len(chosen), 1))]
        order = (lengths[~small].argmax(1)[:, None] + np.arange(3)) % 3
        a, b, c = np.take_along_axis(corners[~small], order[..., None], 1).swapaxes(0, 1)
        corners = np.r_[np.stack([a, (a + b) / 2, c], 1), np.stack([(a + b) / 2, b, c], 1)]
        corners = corners[((corners.max(1) >= near[0]) & (corners.min(1) <= near[1])).all(1)]
    return np.concatenate(found)


def leave_scene(
    model: ImplicitBody,
    points: Float[Tensor, "P 3"],
    pose: Float[Tensor, " D"],
    betas: Float[Tensor, " B"],
    trans: Float[Tensor, " 3"],
    *,
    steps: int = 150,
) -> tuple[Float[Tensor, " D"], Float[Tensor, " 3"]]:
    """Move one body, by its translation and its joints, until the scene's points are outside it or the steps run out.

    It descends equation 10 with a softer sigmoid, since points deep inside would otherwise give no gradient. For
    COAP the mesh, not the network, says which points are inside. The iterate with the fewest is returned.
    """
    pose = model.follow(pose)
    points, turn, shift = (points - trans).to(pose), torch.zeros_like(pose[BODY_COLUMNS]), pose.new_zeros(3)
    optimiser = torch.optim.Adam(
        [{"params": [turn.requires_grad_()], "lr": 1.5e-3}, {"params": [shift.requires_grad_()], "lr": 1.5e-3}],
        betas=(0.8, 0.99),
    )
    best = pose, shift.detach().clone()
    counts: list[int] = []
    with torch.enable_grad():
        for _ in range(steps):
            current = torch.cat([pose[:3], pose[BODY_COLUMNS] + turn, pose[BODY_COLUMNS.stop :]])
            logits = model.query((points - shift)[None], model.posed(current[None], betas)).logits[0]
            with torch.no_grad():
                buried = model.contains((points - shift)[None], current[None], betas)[0]
            counts.append(int(buried.sum()))
            if counts[-1] == min(counts):
                best = current.detach(), shift.detach().clone()
            if not counts[-1] or len(counts) - counts.index(min(counts)) > PATIENCE:
                break
            optimiser.zero_grad()
            (torch.sigmoid(logits[buried] / 8).sum() + 10 * turn.square().sum()).backward()
            optimiser.step()
    if counts and min(counts) > (most := LEFT_OVER * counts[0]):
        way = _way_out(model, pose, betas, points, most)
        best = best if way is None else (pose, way)
    return best[0], trans + best[1].to(trans)


def _way_out(model: ImplicitBody, pose: Tensor, betas: Tensor, points: Tensor, most: float) -> Tensor | None:
    """The shortest of some translations (3,) that leaves at most so many points inside, if any does.

    A thin surface through the middle of a foot or a hand pushes it both ways, and descent can take the wrong one.
    """
    ways = torch.cartesian_prod(*[points.new_tensor([0, 1, -1])] * 3)[1:]
    for distance in (0.005, 0.01, 0.02, 0.03, 0.045, 0.06, 0.09, 0.12):
        shifts = distance * ways / ways.norm(dim=1, keepdim=True)
        inside = model.contains(points - shifts[:, None], pose.expand(len(shifts), -1), betas).sum(1)
        if inside.min() <= most:
            return shifts[inside.argmin()]
    return None
