"""Whether points lie inside any mesh. On a closed surface, the winding number is a signed count of a ray's hits."""

import numpy as np
from numpy.typing import NDArray

from cloaf.body.vectors import Vec, row, sub
from cloaf.collision.triangles import triangle_of
from cloaf.native import helper, kernel

SURFACE_OFFSET_M = 0.0005
"""A point on the surface is tested this far outside it."""
AXIS_ORDERS = ([0, 1, 2], [1, 2, 0], [2, 0, 1])
"""Rays go along +z, so each of these permutations casts them along another axis, and keeps the handedness."""


def encloses(vertices: NDArray, faces: NDArray, points: NDArray, closed: bool = False) -> NDArray[np.bool_]:
    """Return whether each point (P, 3) is inside a mesh, (P,). Where layers overlap, it counts as inside.

    Unless the mesh is `closed`, rays along three axes vote, so that one that leaves by a hole is outvoted.
    """
    faces = np.ascontiguousarray(faces, np.uint32)
    axis_orders = AXIS_ORDERS[:1] if closed else AXIS_ORDERS
    votes = np.zeros(len(points), int)
    for axes in axis_orders:
        permuted_vertices = np.ascontiguousarray(vertices[:, axes], np.float64)
        permuted_points = np.ascontiguousarray(points[:, axes], np.float64)
        votes += _winding_numbers(permuted_vertices, faces, permuted_points) > 0
    return 2 * votes > len(axis_orders)


def inside_other_layer(vertices: NDArray, faces: NDArray, points: NDArray, normals: NDArray) -> NDArray[np.bool_]:
    """Return which points (P, 3) on a mesh lie inside another layer of it, where no scanner would see them, (P,)."""
    return encloses(vertices, faces, points + SURFACE_OFFSET_M * normals)


@kernel
def _winding_numbers(vertices: NDArray, faces: NDArray, points: NDArray) -> NDArray:
    """Return the winding number of each point (P, 3), by rays along +z.

    The points are sorted into a grid over x and y, with about one in a cell, and each face visits the cells under it.
    """
    grid_size = int(np.sqrt(len(points))) + 1
    min_x = vertices[:, 0].min()
    min_y = vertices[:, 1].min()
    # These are cells per metre, a little too few, so that the furthest vertex still falls in the last cell.
    x_scale = grid_size / max(vertices[:, 0].max() - min_x, 1e-9) * (1 - 1e-9)
    y_scale = grid_size / max(vertices[:, 1].max() - min_y, 1e-9) * (1 - 1e-9)

    # Each cell's points are a linked list that ends in -1. A point beside the grid is in none, and keeps its zero.
    first_in_cell = np.full(grid_size * grid_size, -1)
    next_in_cell = np.empty(len(points), np.int64)
    for i in range(len(points)):
        x = (points[i, 0] - min_x) * x_scale
        y = (points[i, 1] - min_y) * y_scale
        if 0 <= x < grid_size and 0 <= y < grid_size:
            cell = int(x) * grid_size + int(y)
            next_in_cell[i] = first_in_cell[cell]
            first_in_cell[cell] = i

    winding_numbers = np.zeros(len(points), np.int64)
    for face in range(len(faces)):
        a, b, c = triangle_of(vertices, faces, face)
        first_x = int((min(a[0], b[0], c[0]) - min_x) * x_scale)
        last_x = int((max(a[0], b[0], c[0]) - min_x) * x_scale)
        first_y = int((min(a[1], b[1], c[1]) - min_y) * y_scale)
        last_y = int((max(a[1], b[1], c[1]) - min_y) * y_scale)
        for cell_x in range(first_x, last_x + 1):
            for cell_y in range(first_y, last_y + 1):
                i = first_in_cell[cell_x * grid_size + cell_y]
                while i >= 0:
                    winding_numbers[i] += ray_hit(vertices, faces, face, row(points, i))
                    i = next_in_cell[i]
    return winding_numbers


@helper
def ray_hit(vertices: NDArray, faces: NDArray, face: int, origin: Vec) -> int:
    """Return 1 if a ray along +z from `origin` leaves the mesh through a face, -1 if it enters, and 0 if it misses."""
    a, b, c = triangle_of(vertices, faces, face)
    a = sub(a, origin)
    b = sub(b, origin)
    c = sub(c, origin)
    # The z axis pierces the face if all three edges go round it the same way. Their areas are then barycentric weights.
    weight_a, bc_is_ccw = _sweep(b, c)
    weight_b, ca_is_ccw = _sweep(c, a)
    weight_c, ab_is_ccw = _sweep(a, b)
    is_pierced = (bc_is_ccw == ca_is_ccw) & (ca_is_ccw == ab_is_ccw)
    sign = 1 if bc_is_ccw else -1
    is_ahead = sign * (weight_a * a[2] + weight_b * b[2] + weight_c * c[2]) > 0
    return sign if is_pierced & is_ahead else 0


@helper
def _sweep(a: Vec, b: Vec) -> tuple[float, bool]:
    """Return twice the signed area that the edge ab sweeps about the z axis, and whether it goes counter-clockwise.

    Both flip exactly when the edge is reversed, even if it meets the axis, so no ray slips between two triangles.
    """
    area = a[0] * b[1] - a[1] * b[0]
    if area != 0:
        return area, area > 0
    # The edge's line meets the axis. Decide as if the axis were moved a little along x, and far less along y.
    if a[1] != b[1]:
        return area, a[1] > b[1]
    return area, b[0] > a[0]
