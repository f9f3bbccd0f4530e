"""The inside test, for any mesh. On a closed surface the winding number is a signed count of a ray's hits."""

import numpy as np
from numpy.typing import NDArray

from cloaf.body.vectors import Vec, row, sub
from cloaf.collision.triangles import corners
from cloaf.native import helper, kernel

BURIAL_M = 0.0005


def encloses(vertices: NDArray, faces: NDArray, points: NDArray, closed: bool = False) -> NDArray[np.bool_]:
    """Whether each point (P, 3) is inside. Layers that overlap count as inside.

    Unless the mesh is `closed`, rays along three axes vote, so that one that leaves by a hole is outvoted.
    """
    votes, faces = np.zeros(len(points), int), np.ascontiguousarray(faces, np.uint32)
    for axes in (rays := ([0, 1, 2], [1, 2, 0], [2, 0, 1])[: 1 if closed else 3]):
        mesh, probes = (np.ascontiguousarray(array[:, axes], np.float64) for array in (vertices, points))
        votes += _windings(mesh, faces, probes) > 0
    return 2 * votes > len(rays)


def buried(vertices: NDArray, faces: NDArray, points: NDArray, normals: NDArray) -> NDArray[np.bool_]:
    """Which points on the mesh lie within another layer of it, where no scanner would see them."""
    return encloses(vertices, faces, points + BURIAL_M * normals)


@kernel
def _windings(vertices: NDArray, faces: NDArray, points: NDArray) -> NDArray:
    # The points are sorted into a grid across the ray, and each face visits the cells under it.
    side = int(np.sqrt(len(points))) + 1
    left, bottom = vertices[:, 0].min(), vertices[:, 1].min()
    across = side / max(vertices[:, 0].max() - left, 1e-9) * (1 - 1e-9)
    up = side / max(vertices[:, 1].max() - bottom, 1e-9) * (1 - 1e-9)
    first, following = np.full(side * side, -1), np.empty(len(points), np.int64)
    for i in range(len(points)):
        x, y = (points[i, 0] - left) * across, (points[i, 1] - bottom) * up
        if 0 <= x < side and 0 <= y < side:
            cell = int(x) * side + int(y)
            following[i], first[cell] = first[cell], i
    numbers = np.zeros(len(points), np.int64)
    for face in range(len(faces)):
        a, b, c = row(vertices, faces[face, 0]), row(vertices, faces[face, 1]), row(vertices, faces[face, 2])
        x0, x1 = int((min(a[0], b[0], c[0]) - left) * across), int((max(a[0], b[0], c[0]) - left) * across)
        y0, y1 = int((min(a[1], b[1], c[1]) - bottom) * up), int((max(a[1], b[1], c[1]) - bottom) * up)
        for column in range(x0, x1 + 1):
            for line in range(y0, y1 + 1):
                i = first[column * side + line]
                while i >= 0:
                    numbers[i] += ray_hit(vertices, faces, face, row(points, i))
                    i = following[i]
    return numbers


@helper
def _passes(a: Vec, b: Vec) -> tuple[float, bool]:
    """Twice the area that the edge ab sweeps about the z axis, and whether it passes counter-clockwise.

    Both flip exactly when the edge is reversed, even if it meets the axis, so no ray slips between two triangles.
    """
    area = a[0] * b[1] - a[1] * b[0]
    if area != 0:
        return area, area > 0
    return area, a[1] > b[1] if a[1] != b[1] else b[0] > a[0]


@helper
def ray_hit(vertices: NDArray, faces: NDArray, face: int, point: Vec) -> int:
    """1 if a ray along +z from a point leaves through a face, -1 if it enters, and 0 if it misses."""
    a, b, c = corners(vertices, faces, face)
    a, b, c = sub(a, point), sub(b, point), sub(c, point)
    (u, left_u), (v, left_v), (w, left_w) = _passes(b, c), _passes(c, a), _passes(a, b)
    sign = 1 if left_u else -1
    return sign if (left_u == left_v) & (left_v == left_w) & (sign * (u * a[2] + v * b[2] + w * c[2]) > 0) else 0
