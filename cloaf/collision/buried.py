"""Which vertices of a posed body are buried in it. Their rays go through the boxes that the exact test has fitted."""

import numpy as np
from numpy.typing import NDArray

from cloaf.body.vectors import Vec, add, cross, norm, row, scale, sub
from cloaf.collision.inside import ray_hits
from cloaf.collision.search import Mesh
from cloaf.collision.surface import Surface
from cloaf.collision.triangles import corners
from cloaf.native import int64, kernel, tight

LIFT_M = 1e-5
"""A vertex is probed this far outside its own surface."""


@tight
def _in_the_way(boxes: NDArray, i: int, point: Vec) -> bool:
    x, y, z = point
    return (boxes[i, 0] <= x) & (x <= boxes[i, 3]) & (boxes[i, 1] <= y) & (y <= boxes[i, 4]) & (z <= boxes[i, 5])


@tight
def winding_number(surface: Surface, mesh: Mesh, point: Vec) -> int:
    """How many layers of the body enclose a point, by a ray along +z."""
    total = ray_hits(mesh.vertices, surface.caps, int64(0), len(surface.caps), point)
    for group in range(len(mesh.groups)):
        if _in_the_way(mesh.groups, group, point):
            for leaf in range(surface.group_start[group], surface.group_start[group + 1]):
                if _in_the_way(mesh.leaves, leaf, point):
                    first, last = int64(surface.leaf_start[leaf]), int64(surface.leaf_start[leaf + 1])
                    total += ray_hits(mesh.vertices, surface.faces, first, last, point)
    return total


@tight
def _is_buried(surface: Surface, mesh: Mesh, vertex: int) -> bool:
    normal = (0.0, 0.0, 0.0)
    for entry in range(surface.fan_start[vertex], surface.fan_start[vertex + 1]):
        a, b, c = corners(mesh.vertices, surface.faces, surface.fans[entry])
        normal = add(normal, cross(sub(b, a), sub(c, a)))
    return winding_number(surface, mesh, add(row(mesh.vertices, vertex), scale(normal, LIFT_M / norm(normal)))) > 0


@tight
def _enqueue(faces: NDArray, face: int, seen: NDArray, stack: NDArray, size: int) -> int:
    for k in range(3):
        if not seen[faces[face, k]]:
            seen[faces[face, k]], stack[size] = True, faces[face, k]
            size += 1
    return size


@kernel
def buried_vertices(surface: Surface, mesh: Mesh, crossing: NDArray) -> NDArray:
    """Mask (V,) of the vertices inside the body whose connected patch of such vertices touches a crossing."""
    count = len(mesh.vertices)
    buried, seen, stack = np.zeros(count, np.bool_), np.zeros(count, np.bool_), np.empty(count, np.uint32)
    size = int64(0)
    for face in crossing.reshape(-1):
        size = _enqueue(surface.faces, face, seen, stack, size)
    while size:
        size -= 1
        vertex = stack[size]
        if _is_buried(surface, mesh, vertex):
            buried[vertex] = True
            for entry in range(surface.fan_start[vertex], surface.fan_start[vertex + 1]):
                size = _enqueue(surface.faces, surface.fans[entry], seen, stack, size)
    return buried
