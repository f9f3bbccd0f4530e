"""Which vertices of a posed body are buried in it. Their rays go through the boxes that the exact test has fitted."""

import numpy as np
from numpy.typing import NDArray

from cloaf.body.vectors import Vec, add, cross, norm, row, scale, sub
from cloaf.collision.inside import ray_hit
from cloaf.collision.search import Mesh, box_faces, leaves_in
from cloaf.collision.surface import GROUP_LEAVES, Clusters, Fans, Surface
from cloaf.collision.triangles import corners
from cloaf.native import helper, int64, tight
from cloaf.simd import lowest_bit, overlapping

LIFT_M = 1e-5
"""A vertex is probed this far outside its own surface."""


def buried_vertices(surface: Surface, mesh: Mesh, crossing: NDArray) -> NDArray[np.bool_]:
    """Mask (V,) of the vertices inside a whole mesh whose connected patch of such vertices touches a crossing."""
    marks = np.zeros((2, len(mesh.vertices)), bool)
    if len(crossing):
        _spread(surface.clusters, surface.fans, mesh, crossing, marks, np.empty(len(mesh.vertices), np.int64))
    return marks[0]


@helper
def _winding_number(clusters: Clusters, caps: NDArray, mesh: Mesh, point: Vec) -> int:
    """How many layers of the body enclose a point, by a ray along +z."""
    total, groups, ray = 0, mesh.sway.shape[1], (point[0], point[1], point[2], point[0], point[1], 1e30)
    for face in range(len(caps)):
        total += ray_hit(mesh.vertices, caps, face, point)
    for block in range((groups + 7) >> 3):
        met = overlapping(mesh.boxes, 2 * groups + block, ray)
        while met:
            group, met = 8 * block + lowest_bit(met), met & (met - 1)
            leaves = leaves_in(mesh.boxes, group, ray)
            while leaves:
                leaf, leaves = GROUP_LEAVES * group + lowest_bit(leaves), leaves & (leaves - 1)
                if not mesh.boxed[leaf]:
                    mesh.boxed[leaf] = True
                    box_faces(clusters, mesh.vertices, mesh.face_boxes, leaf)
                slots = overlapping(mesh.face_boxes, leaf, ray)
                while slots:
                    total += ray_hit(
                        mesh.vertices, clusters.faces, clusters.leaf_start[leaf] + lowest_bit(slots), point
                    )
                    slots &= slots - 1
    return total


@helper
def _enqueue(faces: NDArray, face: int, seen: NDArray, stack: NDArray, size: int) -> int:
    for k in range(3):
        if not seen[faces[face, k]]:
            seen[faces[face, k]], stack[size] = True, faces[face, k]
            size += 1
    return size


@tight
def _spread(clusters: Clusters, fans: Fans, mesh: Mesh, crossing: NDArray, marks: NDArray, stack: NDArray) -> None:
    size, buried, seen = int64(0), marks[0], marks[1]
    for k in range(2 * len(crossing)):
        size = _enqueue(clusters.faces, crossing[k >> 1, k & 1], seen, stack, size)
    while size:
        size -= 1
        vertex, normal = stack[size], (0.0, 0.0, 0.0)
        for entry in range(fans.start[vertex], fans.start[vertex + 1]):
            a, b, c = corners(mesh.vertices, clusters.faces, int64(fans.faces[entry]))
            normal = add(normal, cross(sub(b, a), sub(c, a)))
        probe = add(row(mesh.vertices, vertex), scale(normal, LIFT_M / norm(normal)))
        if _winding_number(clusters, fans.caps, mesh, probe) > 0:
            buried[vertex] = True
            for entry in range(fans.start[vertex], fans.start[vertex + 1]):
                size = _enqueue(clusters.faces, int64(fans.faces[entry]), seen, stack, size)
