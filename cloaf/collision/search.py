"""Finding the far-apart triangles of a posed mesh that come close or cross."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from cloaf.body.rig import EVERY_JOINT, Rig, correct, frames_of, skin
from cloaf.body.vectors import row
from cloaf.collision.surface import GROUP_LEAVES, LEAF_FACES, Surface, has_bit, touches
from cloaf.collision.triangles import corners, triangles_meet
from cloaf.native import int64, kernel, tight

Box = tuple[float, float, float, float, float, float]


class Mesh(NamedTuple):
    """Posed vertices and the boxes around their clusters: three lower bounds, then three upper bounds."""

    vertices: NDArray  # (V, 3)
    leaves: NDArray  # (L, 6)
    groups: NDArray  # (G, 6)


class Anchor(NamedTuple):
    """A posed body from which nearby poses are reached cheaply.

    SMPL's pose correctives are a dense 34 MB table. From an anchor only those of the joints that differ are read.
    """

    bends: NDArray  # (J, 9)
    corrected: NDArray  # (V + J, 3) the rest shape with this pose's correctives
    mesh: Mesh


@kernel
def anchor_at(rig: Rig, surface: Surface, rest: NDArray, local: NDArray) -> Anchor:
    frames, bent = frames_of(rig, rest, local), rest.copy()
    correct(rig, frames, bent)
    leaves, groups = len(surface.leaf_movers), len(surface.group_movers)
    mesh = Mesh(np.empty((len(rig.movers), 3)), np.empty((leaves, 6)), np.empty((groups, 6)))
    skin(rig, bent, frames, int64(EVERY_JOINT), int64(0), mesh.vertices)
    refit(surface, int64(EVERY_JOINT), mesh)
    return Anchor(frames.bends, bent, mesh)


@kernel
def copy_of(mesh: Mesh) -> Mesh:
    return Mesh(mesh.vertices.copy(), mesh.leaves.copy(), mesh.groups.copy())


@kernel
def repose(rig: Rig, surface: Surface, anchor: Anchor, local: NDArray, stale: int, mesh: Mesh) -> None:
    """Bring `mesh` to a pose. It is the anchor's but for the set of joints `stale`, or for those that `local` turns."""
    frames, changed = frames_of(rig, anchor.corrected, local), int64(0)
    for joint in range(len(local)):
        for k in range(9):
            frames.bends[joint, k] -= anchor.bends[joint, k]
            changed |= int64(frames.bends[joint, k] != 0) << joint
    skin(rig, anchor.corrected, frames, changed | stale, changed, mesh.vertices)
    refit(surface, changed | stale, mesh)


@kernel
def mesh_near(rig: Rig, surface: Surface, anchor: Anchor, local: NDArray) -> Mesh:
    mesh = copy_of(anchor.mesh)
    repose(rig, surface, anchor, local, int64(0), mesh)
    return mesh


@tight
def box_at(boxes: NDArray, i: int) -> Box:
    return boxes[i, 0], boxes[i, 1], boxes[i, 2], boxes[i, 3], boxes[i, 4], boxes[i, 5]


@tight
def _around(vertices: NDArray, vertex: int) -> Box:
    x, y, z = row(vertices, vertex)
    return x, y, z, x, y, z


@tight
def _union(a: Box, b: Box) -> Box:
    x, y, z = a[0] if a[0] < b[0] else b[0], a[1] if a[1] < b[1] else b[1], a[2] if a[2] < b[2] else b[2]
    return x, y, z, a[3] if a[3] > b[3] else b[3], a[4] if a[4] > b[4] else b[4], a[5] if a[5] > b[5] else b[5]


@tight
def _overlap(a: Box, b: Box, pad: float) -> bool:
    x = (a[0] <= b[3] + pad) & (b[0] <= a[3] + pad)
    return x & (a[1] <= b[4] + pad) & (b[1] <= a[4] + pad) & (a[2] <= b[5] + pad) & (b[2] <= a[5] + pad)


@tight
def _face_box(vertices: NDArray, faces: NDArray, face: int) -> Box:
    pair = _union(_around(vertices, faces[face, 0]), _around(vertices, faces[face, 1]))
    return _union(pair, _around(vertices, faces[face, 2]))


@tight
def refit(surface: Surface, joints: int, mesh: Mesh) -> None:
    vertices, leaves, groups = mesh
    empty = np.inf, np.inf, np.inf, -np.inf, -np.inf, -np.inf
    for group in range(len(groups)):
        if surface.group_movers[group] & joints:
            whole = empty
            for leaf in range(surface.group_start[group], surface.group_start[group + 1]):
                box = empty
                for entry in range(surface.corner_start[leaf], surface.corner_start[leaf + 1]):
                    box = _union(box, _around(vertices, surface.corners[entry]))
                for k in range(6):
                    leaves[leaf, k] = box[k]
                whole = _union(whole, box)
            for k in range(6):
                groups[group, k] = whole[k]


@tight
def _collect(surface: Surface, mesh: Mesh, joints: int, pad: float, held: NDArray, boxes: NDArray, out: NDArray) -> int:
    """Count the pairs, and write as many as fit in `out`. `held` and `boxes` are scratch space."""
    vertices, leaves, groups = mesh
    faces, count = surface.faces, 0
    for pair in range(len(surface.far_groups)):
        one, other = surface.far_groups[pair, 0], surface.far_groups[pair, 1]
        if not _overlap(box_at(groups, one), box_at(groups, other), pad):
            continue
        if not (surface.group_movers[one] | surface.group_movers[other]) & joints:
            continue
        reached = 0
        for b in range(surface.group_start[other], surface.group_start[other + 1]):
            held[reached] = b
            reached += _overlap(box_at(leaves, b), box_at(groups, one), pad)
        for a in range(surface.group_start[one], surface.group_start[one + 1]):
            if not _overlap(box_at(leaves, a), box_at(groups, other), pad):
                continue
            first, last, boxed = surface.leaf_start[a], surface.leaf_start[a + 1], False
            for b in held[:reached]:
                if not (_overlap(box_at(leaves, a), box_at(leaves, b), pad) and has_bit(surface.far_leaves, a, b)):
                    continue
                if b < a:
                    continue
                if not boxed:
                    boxed = True
                    for f in range(first, last):
                        for k, bound in enumerate(_face_box(vertices, faces, f)):
                            boxes[f - first, k] = bound
                for g in range(surface.leaf_start[b], surface.leaf_start[b + 1]):
                    box = _face_box(vertices, faces, g)
                    if not _overlap(box, box_at(leaves, a), pad):
                        continue
                    for f in range(first, min(last, g)):
                        if _overlap(box, box_at(boxes, f - first), pad) and _far(surface, f, g):
                            if count < len(out):
                                out[count, 0], out[count, 1] = f, g
                            count += 1
    return count


@tight
def _far(surface: Surface, f: int, g: int) -> bool:
    faces, near = surface.faces, surface.near
    return not (
        touches(near, faces[f, 0], faces, g)
        or touches(near, faces[f, 1], faces, g)
        or touches(near, faces[f, 2], faces, g)
    )


@kernel
def close_pairs(surface: Surface, mesh: Mesh, joints: int, pad: float) -> NDArray:
    """Far-apart faces (P, 2) whose boxes come within `pad` metres, wherever a set of joints moves either."""
    held, boxes = np.empty(GROUP_LEAVES + 1, np.uint32), np.empty((LEAF_FACES, 6))
    pairs = np.empty((8192, 2), np.uint32)
    while True:
        count = _collect(surface, mesh, joints, pad, held, boxes, pairs)
        if count <= len(pairs):
            return pairs[:count]
        pairs = np.empty((count, 2), np.uint32)


@kernel
def only_crossing(faces: NDArray, vertices: NDArray, pairs: NDArray) -> NDArray:
    """Those of the pairs of faces (P, 2) that meet."""
    crossing, count = np.empty_like(pairs), 0
    for i in range(len(pairs)):
        if triangles_meet(corners(vertices, faces, pairs[i, 0]), corners(vertices, faces, pairs[i, 1])):
            crossing[count, 0], crossing[count, 1] = pairs[i, 0], pairs[i, 1]
            count += 1
    return crossing[:count]


@kernel
def crossings(surface: Surface, mesh: Mesh, joints: int) -> NDArray:
    """The exact test: far-apart faces (P, 2) that meet, wherever a set of joints moves either."""
    return only_crossing(surface.faces, mesh.vertices, close_pairs(surface, mesh, joints, 0.0))
