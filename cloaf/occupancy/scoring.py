"""How well an implicit body matches a mesh."""

from collections.abc import Callable

import numpy as np
import torch
from jaxtyping import Float
from numpy.typing import NDArray
from torch import Tensor

from cloaf.body.surfaces import Geometry, face_normals, scatter, unit
from cloaf.collision.check import contains
from cloaf.collision.inside import buried
from cloaf.occupancy.interface import ImplicitBody

SURFACE_SIGMA_M = 0.01
BOX_MARGIN_M = 0.05
CANDIDATES = 8
"""A point's distance is measured exactly to the triangles of so many nearest samples."""
Inside = Callable[[NDArray], NDArray[np.bool_]]


def probes_about(vertices: NDArray, faces: NDArray, count: int, rng: np.random.Generator) -> dict[str, NDArray]:
    """Points (count, 3) uniform in the mesh's box grown by 5 cm, and as many near its surface."""
    near = scatter(vertices, faces, count, rng).of(vertices) + rng.normal(0, SURFACE_SIGMA_M, (count, 3))
    uniform = rng.uniform(vertices.min(0) - BOX_MARGIN_M, vertices.max(0) + BOX_MARGIN_M, (count, 3))
    return {"iou_uniform": uniform, "iou_surface": near}


def overlap(true: NDArray[np.bool_], found: NDArray[np.bool_]) -> float:
    """Intersection over union, in percent."""
    return 100 * float((true & found).sum() / max((true | found).sum(), 1))


def averaged(scores: list[dict[str, float]]) -> dict[str, float]:
    names = dict.fromkeys(name for score in scores for name in score)
    return {name: float(np.mean([score[name] for score in scores if name in score])) for name in names}


@torch.no_grad()
def iou(
    model: ImplicitBody, poses: Float[Tensor, "N D"], betas: Float[Tensor, "N B"], points: int = 10_000
) -> dict[str, float]:
    """Mean IoU with the model's own body's mesh."""
    rng, body, scores = np.random.default_rng(0), model.body, []
    for pose, shape in zip(poses.split(1), betas.split(1), strict=True):
        vertices, score = body.pose(pose, shape).vertices, {}
        for name, probes in probes_about(vertices[0].cpu().numpy(), body.faces, points, rng).items():
            asked = torch.from_numpy(probes)[None].to(vertices)
            true, found = contains(body, vertices, asked), model.occupancy(asked, pose, shape) > 0.5
            score[name] = overlap(true.cpu().numpy(), found.cpu().numpy())
        scores.append(score)
    return averaged(scores)


class OuterSurface:
    """Points spread over what can be seen of a mesh from outside, each with its triangle; or a cloud's own points."""

    def __init__(self, shape: Geometry, rng: np.random.Generator, count: int = 60_000) -> None:
        from scipy.spatial import KDTree

        spots = shape.spots(count, rng)
        assert spots is not None
        points, corners, seen = spots.of(shape.vertices), spots.corners, np.ones(count, bool)
        if is_mesh := len(shape.faces) > 0:  # with every face's centre too, or small faces would be passed over
            points, corners = np.r_[points, shape.vertices[shape.faces].mean(1)], np.r_[corners, shape.faces]
            normals = unit(face_normals(shape.vertices, corners))
            seen = ~buried(shape.vertices, shape.faces, points, normals)
        else:
            normals = np.asarray(shape.normals)[corners[:, 0]]
        self.points, self.normals = points[seen][: seen[:count].sum()], normals[seen]
        self.triangles, self.tree = shape.vertices[corners[seen]] if is_mesh else None, KDTree(points[seen])

    def from_points(self, points: NDArray, normals: NDArray) -> tuple[NDArray, NDArray]:
        """Each point's distance to this surface, and the cosine between their normals there."""
        from trimesh.triangles import closest_point

        distances, near = self.tree.query(points, CANDIDATES)
        if self.triangles is not None:
            asked = points.repeat(CANDIDATES, 0)
            with np.errstate(all="ignore"):
                exact = np.linalg.norm(closest_point(self.triangles[near.ravel()], asked) - asked, axis=1)
            distances = np.fmin(exact.reshape(-1, CANDIDATES), distances)
        best = np.arange(len(points)), distances.argmin(1)
        return distances[best], (normals * self.normals[near[best]]).sum(1)


def surface_scores(one: OuterSurface, other: OuterSurface, where: Inside | None = None) -> tuple[float, float]:
    """The Chamfer distance in millimetres and the normal consistency, each the mean of both directions."""
    means = []
    for source, target in ((one, other), (other, one)):
        rows = np.arange(len(source.points)) if where is None else np.flatnonzero(where(source.points))
        if len(rows := rows[:: 1 + len(rows) // 10_000]):
            distances, cosines = target.from_points(source.points[rows], source.normals[rows])
            means.append((1000 * distances.mean(), np.abs(cosines).mean()))
    chamfer, consistency = np.mean(means, 0) if means else (np.nan, np.nan)
    return float(chamfer), float(consistency)
