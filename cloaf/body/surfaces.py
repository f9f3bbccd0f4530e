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
        """Per-vertex values (V, C) at these points."""
        return (values[self.corners] * self.shares[..., None]).sum(-2)

    def nearest_corners(self) -> NDArray[np.int64]:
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

    def spots(
        self, count: int, rng: np.random.Generator, among: NDArray[np.bool_] | None = None
    ) -> SurfacePoints | None:
        """Points spread over the vertices `among`, by area on a mesh; None if there are no such vertices."""
        faces = self.faces if among is None else self.faces[among[self.faces[:, 0]]]
        if len(faces):
            return scatter(self.vertices, faces, count, rng)
        ids = np.arange(len(self.vertices)) if among is None else np.flatnonzero(among)
        if not len(ids):
            return None
        chosen = rng.choice(ids, count, replace=count > len(ids))
        return SurfacePoints(chosen[:, None].repeat(3, 1), np.full((count, 3), 1 / 3))


def unit(vectors: NDArray) -> NDArray:
    return vectors / np.maximum(np.linalg.norm(vectors, axis=-1, keepdims=True), 1e-30)


def face_normals(vertices: NDArray, faces: NDArray) -> NDArray:
    """(F, 3), each as long as twice its face's area."""
    a = vertices[faces[:, 0]]
    return np.cross(vertices[faces[:, 1]] - a, vertices[faces[:, 2]] - a)


def scatter(vertices: NDArray, faces: NDArray, count: int, rng: np.random.Generator) -> SurfacePoints:
    """Points spread evenly by area."""
    area = np.linalg.norm(face_normals(vertices, faces), axis=1).cumsum()
    chosen = np.searchsorted(area, (np.arange(count) + rng.random(count)) / count * area[-1]).clip(max=len(faces) - 1)
    return SurfacePoints(faces[chosen], rng.dirichlet(np.ones(3), count))


def meshed(vertices: NDArray, faces: NDArray, colors: NDArray | None = None) -> Geometry:
    """A mesh with the normals that its faces give."""
    vertices, faces = np.ascontiguousarray(vertices, np.float64), np.ascontiguousarray(faces, np.int64)
    return Geometry(vertices, faces, vertex_normals(vertices, faces), colors)


@kernel
def vertex_normals(vertices: NDArray, faces: NDArray) -> NDArray:
    """Area-weighted unit normals (V, 3)."""
    normals = np.zeros_like(vertices)
    for f in range(len(faces)):
        a, b, c = faces[f, 0], faces[f, 1], faces[f, 2]
        for axis in range(3):
            i, j = (axis + 1) % 3, (axis + 2) % 3
            area = (vertices[b, i] - vertices[a, i]) * (vertices[c, j] - vertices[a, j])
            area -= (vertices[b, j] - vertices[a, j]) * (vertices[c, i] - vertices[a, i])
            normals[a, axis] += area
            normals[b, axis] += area
            normals[c, axis] += area
    for v in range(len(normals)):
        length = max(np.sqrt(normals[v, 0] ** 2 + normals[v, 1] ** 2 + normals[v, 2] ** 2), 1e-30)
        for axis in range(3):
            normals[v, axis] /= length
    return normals
