"""Which vertices of a posed body are inside it. These are what Col.Rate counts.

A vertex is *inside* if the winding number just outside it is positive, and its connected patch of such vertices touches
a crossing. So the search spreads from the crossings, and its rays go through the boxes that the exact test has fitted.
"""

import numpy as np
from numpy.typing import NDArray

from cloaf.body.vectors import ZERO, Vec, add, cross, norm, row, scale, sub
from cloaf.collision.boxes import GROUP_BLOCKS, fit_face_boxes, overlapping_leaves
from cloaf.collision.inside import ray_hit
from cloaf.collision.posing import PosedMesh
from cloaf.collision.surface import GROUP_LEAVES, Clusters, Fans, Surface
from cloaf.collision.triangles import triangle_of
from cloaf.native import helper, int64, noalloc_kernel
from cloaf.simd import BLOCK_BOXES, lowest_bit, overlap_mask

PROBE_OFFSET_M = 1e-5
"""A vertex is tested this far outside its own surface."""
RAY_END_M = 1e30
"""This is as good as infinite, and fits a float32."""


def inside_vertices(surface: Surface, mesh: PosedMesh, crossings: NDArray) -> NDArray[np.bool_]:
    """Return the mask (V,) of a fully skinned mesh's inside vertices, given its crossing faces (P, 2 or more)."""
    num_vertices = len(mesh.vertices)
    is_inside = np.zeros(num_vertices, bool)
    if len(crossings):
        is_visited = np.zeros(num_vertices, bool)
        stack = np.empty(num_vertices, np.int64)
        _flood_fill(surface.clusters, surface.fans, mesh, crossings, is_visited, stack, is_inside)
    return is_inside


@noalloc_kernel
def _flood_fill(
    clusters: Clusters,
    fans: Fans,
    mesh: PosedMesh,
    crossings: NDArray,
    is_visited: NDArray,
    stack: NDArray,
    is_inside: NDArray,
) -> None:
    """Test the corners of the crossing faces, and then the neighbours of every vertex that proves to be inside."""
    depth = int64(0)
    for pair in range(len(crossings)):
        for k in range(2):
            depth = _push_corners(clusters.faces, crossings[pair, k], is_visited, stack, depth)
    while depth > 0:
        depth -= 1
        vertex = stack[depth]
        normal = ZERO
        for entry in range(fans.start[vertex], fans.start[vertex + 1]):
            a, b, c = triangle_of(mesh.vertices, clusters.faces, int64(fans.faces[entry]))
            normal = add(normal, cross(sub(b, a), sub(c, a)))
        probe = add(row(mesh.vertices, vertex), scale(normal, PROBE_OFFSET_M / norm(normal)))
        if _winding_number(clusters, fans.caps, mesh, probe) > 0:
            is_inside[vertex] = True
            for entry in range(fans.start[vertex], fans.start[vertex + 1]):
                depth = _push_corners(clusters.faces, int64(fans.faces[entry]), is_visited, stack, depth)


@helper
def _push_corners(faces: NDArray, face: int, is_visited: NDArray, stack: NDArray, depth: int) -> int:
    """Push a face's unvisited corners onto a stack, and return its new depth."""
    for k in range(3):
        vertex = faces[face, k]
        if not is_visited[vertex]:
            is_visited[vertex] = True
            stack[depth] = vertex
            depth += 1
    return depth


@helper
def _winding_number(clusters: Clusters, caps: NDArray, mesh: PosedMesh, point: Vec) -> int:
    """Return how many layers of the body enclose a point, by a ray along +z. The masks are walked as in `search`."""
    num_groups = len(mesh.slack)
    x = np.float32(point[0])
    y = np.float32(point[1])
    ray_box = x, y, np.float32(point[2]), x, y, np.float32(RAY_END_M)
    total = 0
    for cap in range(len(caps)):
        total += ray_hit(mesh.vertices, caps, cap, point)
    for block in range((num_groups + BLOCK_BOXES - 1) // BLOCK_BOXES):
        group_mask = overlap_mask(mesh.boxes, GROUP_BLOCKS * num_groups + block, ray_box)
        while group_mask:
            group = BLOCK_BOXES * block + lowest_bit(group_mask)
            group_mask &= group_mask - 1
            leaf_mask = overlapping_leaves(mesh.boxes, group, ray_box)
            while leaf_mask:
                leaf = GROUP_LEAVES * group + lowest_bit(leaf_mask)
                leaf_mask &= leaf_mask - 1
                if not mesh.has_face_boxes[leaf]:
                    mesh.has_face_boxes[leaf] = True
                    fit_face_boxes(clusters, mesh.vertices, mesh.face_boxes, leaf)
                face_mask = overlap_mask(mesh.face_boxes, leaf, ray_box)
                while face_mask:
                    face = clusters.leaf_start[leaf] + lowest_bit(face_mask)
                    face_mask &= face_mask - 1
                    total += ray_hit(mesh.vertices, clusters.faces, face, point)
    return total
