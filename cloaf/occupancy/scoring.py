"""How well an implicit body matches a mesh: intersection over union, Chamfer distance and normal consistency."""

from collections.abc import Callable

import numpy as np
import torch
from jaxtyping import Float
from numpy.typing import NDArray
from torch import Tensor

from cloaf.body.surfaces import Geometry, face_normals, sample_surface, unit_vectors
from cloaf.collision.check import contains
from cloaf.collision.inside import inside_other_layer
from cloaf.occupancy.interface import ImplicitBody

SURFACE_SIGMA_M = 0.01
BOX_MARGIN_M = 0.05
SURFACE_SAMPLES = 60_000
MOST_CHAMFER_POINTS = 10_000
CANDIDATES = 8
"""A point's distance is measured exactly to the triangles of so many nearest samples."""
Inside = Callable[[NDArray], NDArray[np.bool_]]
"""Returns a mask (P,) of the points (P, 3) that lie in some region."""


def sample_iou_points(vertices: NDArray, faces: NDArray, count: int, rng: np.random.Generator) -> dict[str, NDArray]:
    """Return points (count, 3) uniform in the mesh's box grown by 5 cm, and as many near its surface, by metric."""
    on_surface = sample_surface(vertices, faces, count, rng).of(vertices)
    near_surface = on_surface + rng.normal(0, SURFACE_SIGMA_M, (count, 3))
    low = vertices.min(axis=0) - BOX_MARGIN_M
    high = vertices.max(axis=0) + BOX_MARGIN_M
    return {"iou_uniform": rng.uniform(low, high, (count, 3)), "iou_surface": near_surface}


def iou_percent(truth: NDArray[np.bool_], prediction: NDArray[np.bool_]) -> float:
    """Return the intersection over union of two masks, in percent."""
    intersection = (truth & prediction).sum()
    union = (truth | prediction).sum()
    return 100 * float(intersection / max(union, 1))


def mean_scores(scores: list[dict[str, float]]) -> dict[str, float]:
    """Return each metric's mean over the samples that have it."""
    names = dict.fromkeys(name for score in scores for name in score)
    return {name: float(np.mean([score[name] for score in scores if name in score])) for name in names}


@torch.no_grad()
def iou(
    model: ImplicitBody, poses: Float[Tensor, "N D"], betas: Float[Tensor, "N B"], points: int = 10_000
) -> dict[str, float]:
    """Return a model's mean IoU with its own body's mesh, in percent, on uniform points and near the surface."""
    rng = np.random.default_rng(0)
    body = model.body
    scores = []
    for pose, shape in zip(poses.split(1), betas.split(1), strict=True):
        vertices = body.pose(pose, shape).vertices
        score = {}
        for metric, samples in sample_iou_points(vertices[0].cpu().numpy(), body.faces, points, rng).items():
            queries = torch.from_numpy(samples)[None].to(vertices)
            truth = contains(body, vertices, queries)
            prediction = model.occupancy(queries, pose, shape) > 0.5
            score[metric] = iou_percent(truth.cpu().numpy(), prediction.cpu().numpy())
        scores.append(score)
    return mean_scores(scores)


class OuterSurface:
    """Points spread over what can be seen of a mesh from outside, each with its triangle; or a cloud's own points."""

    def __init__(self, shape: Geometry, rng: np.random.Generator) -> None:
        from scipy.spatial import KDTree

        samples = shape.sample_points(SURFACE_SAMPLES, rng)
        assert samples is not None
        points = samples.of(shape.vertices)
        corners = samples.corners
        is_mesh = len(shape.faces) > 0
        if is_mesh:
            # The search also gets every face's centre, or small faces would be passed over.
            points = np.concatenate([points, shape.vertices[shape.faces].mean(axis=1)])
            corners = np.concatenate([corners, shape.faces])
            normals = unit_vectors(face_normals(shape.vertices, corners))
            is_visible = ~inside_other_layer(shape.vertices, shape.faces, points, normals)
        else:
            normals = np.asarray(shape.normals)[corners[:, 0]]
            is_visible = np.ones(SURFACE_SAMPLES, bool)

        # The faces' centres are not spread by area, so they are searched, but not measured from.
        num_visible_samples = is_visible[:SURFACE_SAMPLES].sum()
        self.points = points[is_visible][:num_visible_samples]
        self.normals = normals[is_visible]
        self.triangles = shape.vertices[corners[is_visible]] if is_mesh else None
        self.tree = KDTree(points[is_visible])

    def distances_from(self, points: NDArray, normals: NDArray) -> tuple[NDArray, NDArray]:
        """Return each point's distance (P,) to this surface in metres, and the cosine (P,) between their normals."""
        from trimesh.triangles import closest_point

        distances, candidates = self.tree.query(points, CANDIDATES)
        if self.triangles is not None:
            queries = points.repeat(CANDIDATES, axis=0)
            with np.errstate(all="ignore"):  # A triangle without area gives NaN, which `fmin` passes over.
                closest = closest_point(self.triangles[candidates.ravel()], queries)
                exact_distances = np.linalg.norm(closest - queries, axis=1)
            distances = np.fmin(exact_distances.reshape(-1, CANDIDATES), distances)
        nearest = candidates[np.arange(len(points)), distances.argmin(axis=1)]
        cosines = (normals * self.normals[nearest]).sum(axis=1)
        return distances.min(axis=1), cosines


def surface_scores(one: OuterSurface, other: OuterSurface, where: Inside | None = None) -> tuple[float, float]:
    """Return the Chamfer distance in millimetres and the normal consistency, each the mean of both directions."""
    chamfers_mm = []
    consistencies = []
    for source, target in ((one, other), (other, one)):
        rows = np.arange(len(source.points)) if where is None else np.flatnonzero(where(source.points))
        rows = rows[:: 1 + len(rows) // MOST_CHAMFER_POINTS]
        if len(rows):
            distances, cosines = target.distances_from(source.points[rows], source.normals[rows])
            chamfers_mm.append(1000 * distances.mean())
            consistencies.append(np.abs(cosines).mean())
    if not chamfers_mm:
        return np.nan, np.nan
    return float(np.mean(chamfers_mm)), float(np.mean(consistencies))
