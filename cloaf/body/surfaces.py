"""Points and normals on meshes and point clouds."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from cloaf.native import kernel


class SurfacePoints(NamedTuple):
    """Points on a mesh, which follow it when it is posed."""

    corners: NDArray[np.int64]  # (..., 3) vertex ids
    shares: NDArray[np.float64]  # (..., 3) barycentric

    def of(self, values: NDArray) -> NDArray:
        """Return per-vertex values (V, C) at these points."""
        return (values[self.corners] * self.shares[..., None]).sum(-2)

    def nearest_corners(self) -> NDArray[np.int64]:
        """Return the id of the vertex that each point is nearest to, among its three."""
        return np.take_along_axis(self.corners, self.shares.argmax(-1)[..., None], -1)[..., 0]


class Geometry(NamedTuple):
    """A mesh or a point cloud."""

    vertices: NDArray[np.float64]
    faces: NDArray[np.int64]
    """(F, 3); empty for a point cloud."""
    normals: NDArray | None = None
    """(V, 3) of unit length, pointing out."""
    colors: NDArray | None = None
    """(V, 3) RGB in [0, 1]."""

    def sample_points(
        self, count: int, rng: np.random.Generator, among: NDArray[np.bool_] | None = None
    ) -> SurfacePoints | None:
        """Return points spread over the vertices `among`, by area on a mesh, or None if there are no such vertices."""
        faces = self.faces if among is None else self.faces[among[self.faces[:, 0]]]
        if len(faces):
            return sample_surface(self.vertices, faces, count, rng)
        ids = np.arange(len(self.vertices)) if among is None else np.flatnonzero(among)
        if not len(ids):
            return None
        chosen = rng.choice(ids, count, replace=count > len(ids))
        return SurfacePoints(chosen[:, None].repeat(3, 1), np.full((count, 3), 1 / 3))


def unit_vectors(vectors: NDArray) -> NDArray:
    """Return vectors (..., 3) at unit length. Zero stays zero."""
    return vectors / np.maximum(np.linalg.norm(vectors, axis=-1, keepdims=True), 1e-30)


def face_normals(vertices: NDArray, faces: NDArray) -> NDArray:
    """Return normals (F, 3), each as long as twice its face's area."""
    first_corners = vertices[faces[:, 0]]
    return np.cross(vertices[faces[:, 1]] - first_corners, vertices[faces[:, 2]] - first_corners)


def sample_surface(vertices: NDArray, faces: NDArray, count: int, rng: np.random.Generator) -> SurfacePoints:
    """Return points spread evenly by area, by stratified sampling."""
    cumulative_areas = np.linalg.norm(face_normals(vertices, faces), axis=1).cumsum()
    quantiles = (np.arange(count) + rng.random(count)) / count
    chosen = np.searchsorted(cumulative_areas, quantiles * cumulative_areas[-1]).clip(max=len(faces) - 1)
    barycentric = rng.dirichlet(np.ones(3), count)
    return SurfacePoints(faces[chosen], barycentric)


def mesh_geometry(vertices: NDArray, faces: NDArray, colors: NDArray | None = None) -> Geometry:
    """Return a mesh with the normals that its faces give."""
    vertices = np.ascontiguousarray(vertices, np.float64)
    faces = np.ascontiguousarray(faces, np.int64)
    return Geometry(vertices, faces, vertex_normals(vertices, faces), colors)


@kernel
def vertex_normals(vertices: NDArray, faces: NDArray) -> NDArray:
    """Return unit normals (V, 3), to which each face adds by its area."""
    normals = np.zeros_like(vertices)
    for face in range(len(faces)):
        a = faces[face, 0]
        b = faces[face, 1]
        c = faces[face, 2]
        for axis in range(3):
            # This is one component of the cross product (b - a) x (c - a).
            i = (axis + 1) % 3
            j = (axis + 2) % 3
            component = (vertices[b, i] - vertices[a, i]) * (vertices[c, j] - vertices[a, j])
            component -= (vertices[b, j] - vertices[a, j]) * (vertices[c, i] - vertices[a, i])
            normals[a, axis] += component
            normals[b, axis] += component
            normals[c, axis] += component
    for vertex in range(len(normals)):
        length = np.sqrt(normals[vertex, 0] ** 2 + normals[vertex, 1] ** 2 + normals[vertex, 2] ** 2)
        for axis in range(3):
            normals[vertex, axis] /= max(length, 1e-30)
    return normals
