"""Keeping any implicit body out of a scene, as the COAP paper does."""

import numpy as np
import torch
from jaxtyping import Float
from numpy.typing import NDArray
from torch import Tensor

from cloaf.body.skeleton import BODY_COLUMNS
from cloaf.errors import InputError
from cloaf.occupancy.interface import ImplicitBody

FARTHEST_SCENE = 200
NEAR_ORIGIN_M = 50
"""A scene further than `FARTHEST_SCENE` from a body this near the origin is taken to be in millimetres."""
POINT_SPACING_M = 0.012
LONGEST_EDGE_M = 20 * POINT_SPACING_M
THICKNESS_M = 0.03
"""How far behind a scene's surface points are placed."""

LEARNING_RATE = 1.5e-3
"""For rotations in radians, and for the translation in metres."""
SIGMOID_TEMPERATURE = 8
POSE_CHANGE_WEIGHT = 10
PATIENCE = 30
"""The descent stops after so many steps without a new best."""
LEFT_OVER = 0.02
"""With at most this share of the scene points still inside, a body has left the scene."""
ESCAPE_DISTANCES_M = (0.005, 0.01, 0.02, 0.03, 0.045, 0.06, 0.09, 0.12)


def scene_loss(
    model: ImplicitBody,
    points: Float[Tensor, "*N P 3"],
    poses: Float[Tensor, "N D"],
    betas: Float[Tensor, "*N B"] | None = None,
    trans: Float[Tensor, "N 3"] | None = None,
) -> Float[Tensor, " N"]:
    """Return COAP's equation 10: the occupancy of the scene's points that are inside the body, over all points.

    `points` are in metres, in the frame of the translated body: one cloud (P, 3) for all poses, or one for each.
    """
    if points.ndim < 2 or not points.numel():
        raise InputError(f"the scene has shape {tuple(points.shape)}, and so no points; give a point cloud (P, 3)")
    distance = float(points.detach().abs().median())
    if distance > FARTHEST_SCENE and (trans is None or trans.abs().max() < NEAR_ORIGIN_M):
        raise InputError(
            f"the scene lies about {distance:.0f} units from the body, so it is probably in millimetres; give metres"
        )
    if points.ndim == 2:
        points = points.expand(len(poses), -1, -1)
    if trans is not None:
        points = points - trans.reshape(-1, 1, 3)
    occupancy = model.occupancy(points, poses, betas)
    is_inside = occupancy > 0.5
    return (occupancy * is_inside).mean(dim=1)


def sample_scene_points(vertices: NDArray, faces: NDArray, box: NDArray) -> NDArray:
    """Return points (P, 3) on a scene mesh within a box (2, 3), and as many behind its surface, as the paper has."""
    rng = np.random.default_rng(0)
    triangles = _meeting_box(vertices[faces], box)
    points = [np.zeros((0, 3))]
    # Long triangles are halved again and again, so that a floor costs only its part near the body.
    while len(triangles):
        edge_lengths = np.linalg.norm(triangles - np.roll(triangles, -1, axis=1), axis=2)
        is_small = edge_lengths.max(axis=1) < LONGEST_EDGE_M
        points += _points_on_and_behind(triangles[is_small], rng)
        halves = _halve(triangles[~is_small], edge_lengths[~is_small].argmax(axis=1))
        triangles = _meeting_box(halves, box)
    return np.concatenate(points)


def _meeting_box(triangles: NDArray, box: NDArray) -> NDArray:
    """Return the triangles (F, 3, 3) whose bounding boxes overlap a box (2, 3)."""
    overlaps = (triangles.max(axis=1) >= box[0]) & (triangles.min(axis=1) <= box[1])
    return triangles[overlaps.all(axis=1)]


def _points_on_and_behind(triangles: NDArray, rng: np.random.Generator) -> list[NDArray]:
    """Return points (P, 3) spread evenly over triangles (F, 3, 3), and a point at a random depth behind each."""
    a, b, c = triangles.swapaxes(0, 1)
    normals = np.cross(b - a, c - a)
    twice_areas = np.linalg.norm(normals, axis=1)
    # Rounding at random gives even the smallest triangles their share of the points.
    counts = np.floor(twice_areas / 2 / POINT_SPACING_M**2 + rng.random(len(triangles))).astype(int)
    chosen = np.repeat(np.arange(len(triangles)), counts)
    barycentric = rng.dirichlet(np.ones(3), len(chosen))
    on_surface = (triangles[chosen] * barycentric[..., None]).sum(axis=1)
    depths = rng.uniform(0, THICKNESS_M, (len(chosen), 1))
    unit_normals = normals[chosen] / twice_areas[chosen, None]
    return [on_surface, on_surface - unit_normals * depths]


def _halve(triangles: NDArray, edges: NDArray) -> NDArray:
    """Return the halves (2 F, 3, 3) of triangles (F, 3, 3), each cut through the middle of one edge (F,)."""
    corner_order = (edges[:, None] + np.arange(3)) % 3
    a, b, c = np.take_along_axis(triangles, corner_order[..., None], axis=1).swapaxes(0, 1)
    middle = (a + b) / 2
    return np.concatenate([np.stack([a, middle, c], axis=1), np.stack([middle, b, c], axis=1)])


@torch.enable_grad()
def leave_scene(
    model: ImplicitBody,
    points: Float[Tensor, "P 3"],
    pose: Float[Tensor, " D"],
    betas: Float[Tensor, " B"],
    trans: Float[Tensor, " 3"],
    *,
    steps: int = 150,
) -> tuple[Float[Tensor, " D"], Float[Tensor, " 3"]]:
    """Return one body's pose and translation, moved until the scene's points are outside it or the steps run out.

    It descends equation 10 with a softer sigmoid, since points deep inside would otherwise give no gradient. For
    COAP the mesh, not the network, says which points are inside. The iterate with the fewest is returned.
    """
    pose = model.follow(pose)
    points = (points - trans).to(pose)
    pose_change = torch.zeros_like(pose[BODY_COLUMNS]).requires_grad_()
    shift = pose.new_zeros(3).requires_grad_()
    optimiser = torch.optim.Adam([pose_change, shift], lr=LEARNING_RATE, betas=(0.8, 0.99))

    best_pose = pose
    best_shift = shift.detach().clone()
    inside_counts: list[int] = []
    for _ in range(steps):
        body_pose = pose[BODY_COLUMNS] + pose_change
        poses = torch.cat([pose[:3], body_pose, pose[BODY_COLUMNS.stop :]])[None]
        shifted_points = (points - shift)[None]
        logits = model.query(shifted_points, model.posed(poses, betas)).logits[0]
        with torch.no_grad():
            is_inside = model.contains(shifted_points, poses, betas)[0]

        inside_counts.append(int(is_inside.sum()))
        fewest = min(inside_counts)
        if inside_counts[-1] == fewest:
            best_pose = poses[0].detach()
            best_shift = shift.detach().clone()
        steps_since_best = len(inside_counts) - inside_counts.index(fewest)
        if fewest == 0 or steps_since_best > PATIENCE:
            break

        collision = torch.sigmoid(logits[is_inside] / SIGMOID_TEMPERATURE).sum()
        loss = collision + POSE_CHANGE_WEIGHT * pose_change.square().sum()
        optimiser.zero_grad()
        loss.backward()
        optimiser.step()

    if inside_counts and min(inside_counts) > LEFT_OVER * inside_counts[0]:
        escape = _shortest_escape(model, pose, betas, points, LEFT_OVER * inside_counts[0])
        if escape is not None:
            return pose, trans + escape.to(trans)
    return best_pose, trans + best_shift.to(trans)


def _shortest_escape(
    model: ImplicitBody, pose: Tensor, betas: Tensor, points: Tensor, most_inside: float
) -> Float[Tensor, " 3"] | None:
    """Return the shortest of some translations that leaves at most so many points inside, or None if none does.

    A thin surface through the middle of a foot or a hand pushes it both ways, and descent can take the wrong one.
    """
    steps = points.new_tensor([0, 1, -1])
    directions = torch.cartesian_prod(steps, steps, steps)[1:]  # These point to the 26 neighbours of a grid cell.
    poses = pose.expand(len(directions), -1)
    for distance in ESCAPE_DISTANCES_M:
        shifts = distance * directions / directions.norm(dim=1, keepdim=True)
        inside_counts = model.contains(points - shifts[:, None], poses, betas).sum(dim=1)
        if inside_counts.min() <= most_inside:
            return shifts[inside_counts.argmin()]
    return None
