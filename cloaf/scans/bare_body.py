"""Samples of the bare body, on which X-Avatar's networks are pre-trained (its supplement, section 2.2)."""

import numpy as np
import torch
from numpy.typing import NDArray
from scipy.spatial import KDTree
from torch import Tensor

from cloaf.body.regions import BODY, regions_of_vertices
from cloaf.body.skeleton import star_pose
from cloaf.body.surfaces import Geometry, mesh_geometry, sample_surface, unit_vectors
from cloaf.collision.inside import encloses
from cloaf.scans.people import Person

NUM_SKIN_POINTS = 200_000
"""Distances to the mesh are taken to this many points on it."""
NOISE_SIGMAS_M = (0.004, 0.01, 0.06)
BOX_MARGIN_M = 0.35
COARSE_STRIDE = 60
FINE_SEARCH_M = 0.03
PLANE_DISTANCE_M = 0.01


class BareBody:
    """A subject's body model in the canonical pose, with `count` points about it. All lengths are in metres.

    Attributes:
        vertices: (V, 3).
        weights: (V, J) the skinning weights.
        hands_and_face: the ids of those vertices.
        points: (P, 3) near the skin, and all around it.
        distances: (P,) their signed distances to the skin, negative inside.
        nearest: (P,) the id of a vertex by each point's nearest place on the skin.
    """

    def __init__(self, person: Person, count: int) -> None:
        body = person.body
        rng = np.random.default_rng(0)
        canonical_pose = torch.from_numpy(star_pose(body.num_joints))
        mesh = mesh_geometry(body.pose(canonical_pose, person.shape).vertices[0].numpy(), body.faces)
        self.vertices = torch.from_numpy(mesh.vertices).float()
        self.weights = torch.from_numpy(body.weights).float()
        self.hands_and_face = torch.from_numpy(np.flatnonzero(regions_of_vertices(body) != BODY))

        spots = sample_surface(mesh.vertices, mesh.faces, NUM_SKIN_POINTS, rng)
        skin = spots.of(mesh.vertices)
        skin_normals = unit_vectors(spots.of(np.asarray(mesh.normals)))
        points = _draw_points(mesh, skin, count, rng)
        distances, nearest = _distances_to_skin(points, skin, skin_normals)
        signs = np.where(encloses(mesh.vertices, mesh.faces, points), -1, 1)
        self.points = torch.from_numpy(points).float()
        self.distances = torch.from_numpy(signs * distances).float()
        self.nearest = torch.from_numpy(spots.nearest_corners()[nearest])

    def points_beyond(self, clothing: NDArray, margin: float) -> Tensor:
        """Return the ids of the points that lie over `margin` outside clothes of a thickness (V,), in metres."""
        point_ids = np.flatnonzero(self.distances.numpy() > margin)
        return torch.from_numpy(point_ids[~self._is_within(point_ids, clothing + margin)])

    def points_in_loose_clothes(self, clothing: NDArray, gap: float) -> Tensor:
        """Return the ids of the points within clothes of a thickness (V,) that are over `gap` metres from the skin."""
        point_ids = np.flatnonzero(self.distances.numpy() > gap)
        return torch.from_numpy(point_ids[self._is_within(point_ids, clothing)])

    def _is_within(self, point_ids: NDArray, radii: NDArray) -> NDArray[np.bool_]:
        """Return which of some points lie in any of the balls about the vertices, whose radii (V,) are in metres."""
        # Lifted into a fourth dimension by sqrt(R^2 - r^2), a vertex is within the largest radius R of just the points
        # that are within its own radius r. So one search serves all radii.
        lifted_vertices = np.c_[self.vertices.numpy(), np.sqrt(radii.max() ** 2 - radii**2)]
        lifted_points = np.pad(self.points.numpy()[point_ids], ((0, 0), (0, 1)))
        distances, _ = KDTree(lifted_vertices).query(lifted_points, distance_upper_bound=radii.max())
        return np.isfinite(distances)


def _draw_points(mesh: Geometry, skin: NDArray, count: int, rng: np.random.Generator) -> NDArray:
    """Return points (count, 3): three quarters near the skin, and the rest anywhere in a box around it."""
    # Some are drawn by face and not by area, since fingers have many faces and little area.
    faces = mesh.faces[rng.integers(len(mesh.faces), size=count // 4)]
    by_face = mesh.vertices[faces].mean(axis=1)
    by_area = skin[rng.integers(len(skin), size=count // 2)]
    near = np.concatenate([by_area, by_face])
    near += rng.normal(size=near.shape) * rng.choice(NOISE_SIGMAS_M, (len(near), 1))

    low = skin.min(axis=0) - BOX_MARGIN_M
    high = skin.max(axis=0) + BOX_MARGIN_M
    uniform = rng.uniform(low, high, (count - len(near), 3))
    return np.concatenate([near, uniform])


def _distances_to_skin(points: NDArray, skin: NDArray, skin_normals: NDArray) -> tuple[NDArray, NDArray]:
    """Return each point's unsigned distance (P,) to the skin, and the row (P,) of its nearest point of the skin."""
    # A dense tree is slow for distant points, so a coarse one answers first.
    distances, coarse_rows = KDTree(skin[::COARSE_STRIDE]).query(points)
    nearest = COARSE_STRIDE * coarse_rows
    is_close = distances < FINE_SEARCH_M
    distances[is_close], nearest[is_close] = KDTree(skin).query(points[is_close])
    # Very near the skin, the gaps between its points would dominate. The distance to the tangent plane has none.
    to_plane = np.abs(((points - skin[nearest]) * skin_normals[nearest]).sum(axis=1))
    return np.where(distances < PLANE_DISTANCE_M, to_plane, distances), nearest
