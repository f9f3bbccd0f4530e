"""Finding the far-apart triangles of a posed mesh that cross or come close.

Boxes are held in float32, eight to a block, and tested eight at a time. Rounding keeps the order of numbers, so it
never parts two boxes that meet.

Near an anchor, a pose is not skinned in full. Only the groups whose joints have turned since the last pose get new
boxes, and without the change in the correctives, which is bounded and widens every test. A vertex is posed exactly
once a test reaches it.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from cloaf.body.rig import Rig, bend, blended, chain, corrected
from cloaf.body.vectors import row
from cloaf.collision.contacts import Spacing, clearance, closest
from cloaf.collision.surface import GROUP_LEAVES, Clusters, FarPairs
from cloaf.collision.triangles import beyond_plane, corners, triangles_meet
from cloaf.native import helper, int64, tight
from cloaf.simd import first_three, greater, lesser, load_four, lowest_bit, overlapping, store_vector

Box = tuple[float, float, float, float, float, float]
"""Three lower bounds, then three upper bounds."""
EMPTY = np.inf, np.inf, np.inf, -np.inf, -np.inf, -np.inf
ROUNDING_M = 1e-5


class Shell(NamedTuple):
    """What the search needs of a body."""

    rig: Rig
    clusters: Clusters
    far: FarPairs
    spacing: Spacing
    influence: NDArray  # (J, 2, G) whether a joint carries a group, and the most that its correctives move it per bend


class Anchor(NamedTuple):
    """A pose from which nearby poses are reached cheaply."""

    local: NDArray  # (J, 3, 3)
    corrected: NDArray  # (V + J, 3) the rest shape with this pose's correctives


class Mesh(NamedTuple):
    """Room for a posed body."""

    local: NDArray  # (J, 3, 3) the pose that has been boxed; NaN after a change of anchor
    frames: NDArray
    bends: NDArray  # from the anchor
    sway: NDArray  # (2, G) whether a group has just moved, and how far the correctives may have moved it
    vertices: NDArray  # (V, 4), padded
    exact: NDArray  # (V,) which of those are posed in full
    boxes: NDArray  # (2 G + G / 8, 6, 8) of the leaves, then of the groups
    face_boxes: NDArray  # (16 G, 6, 8)
    boxed: NDArray  # (16 G,) which leaves have those, and exact vertices


class Hits(NamedTuple):
    """Room for what a search finds: the pairs of faces that cross or, if none does, the contacts within reach."""

    found: NDArray  # (P, 5) two faces, or a contact
    ranks: NDArray  # (P,) of the contacts
    parts: NDArray  # (G,) the part that each group belongs to
    touched: NDArray  # (parts, parts) the pairs that cross or are within reach


@helper
def box_at(blocks: NDArray, index: int, pad: float) -> Box:
    block, k = index >> 3, index & 7
    x, y, z = blocks[block, 0, k] - pad, blocks[block, 1, k] - pad, blocks[block, 2, k] - pad
    return x, y, z, blocks[block, 3, k] + pad, blocks[block, 4, k] + pad, blocks[block, 5, k] + pad


@helper
def _set_box(blocks: NDArray, index: int, box: Box) -> None:
    for k in range(6):
        blocks[index >> 3, k, index & 7] = box[k]


@helper
def leaves_in(blocks: NDArray, group: int, box: Box) -> int:
    return overlapping(blocks, 2 * group, box) | overlapping(blocks, 2 * group + 1, box) << 8


@helper
def refit(clusters: Clusters, vertices: NDArray, boxes: NDArray, group: int) -> None:
    start, corners = clusters.corner_start, clusters.corners
    lowest = highest = load_four(vertices, 4 * corners[start[GROUP_LEAVES * group]])
    for leaf in range(GROUP_LEAVES * group, GROUP_LEAVES * (group + 1)):
        box = EMPTY
        if start[leaf] < start[leaf + 1]:
            low = high = load_four(vertices, 4 * corners[start[leaf]])
            for entry in range(start[leaf], start[leaf + 1]):
                point = load_four(vertices, 4 * corners[entry])
                low, high = lesser(low, point), greater(high, point)
            box, lowest, highest = first_three(low) + first_three(high), lesser(lowest, low), greater(highest, high)
        _set_box(boxes, leaf, box)
    _set_box(boxes, len(start) - 1 + group, first_three(lowest) + first_three(highest))


@helper
def box_faces(clusters: Clusters, vertices: NDArray, face_boxes: NDArray, leaf: int) -> None:
    faces, first, last = clusters.faces, int64(clusters.leaf_start[leaf]), int64(clusters.leaf_start[leaf + 1])
    for face in range(first, first + 8):
        box = EMPTY
        if face < last:
            a, b = load_four(vertices, 4 * faces[face, 0]), load_four(vertices, 4 * faces[face, 1])
            c = load_four(vertices, 4 * faces[face, 2])
            box = first_three(lesser(lesser(a, b), c)) + first_three(greater(greater(a, b), c))
        _set_box(face_boxes, 8 * leaf + face - first, box)


@helper
def make_exact(rig: Rig, base: NDArray, mesh: Mesh, vertex: int) -> None:
    if not mesh.exact[vertex]:
        mesh.exact[vertex] = True
        store_vector(
            mesh.vertices, 4 * vertex, blended(rig, mesh.frames, vertex, corrected(rig, base, mesh.bends, vertex))
        )


@helper
def articulate(rig: Rig, anchor: Anchor, local: NDArray, mesh: Mesh) -> None:
    """Pose the skeleton alone. That is enough for `make_exact`."""
    chain(rig.parents, rig.slides, anchor.corrected, local, mesh.frames)
    bend(anchor.local, local, mesh.bends)
    for vertex in range(len(mesh.exact)):
        mesh.exact[vertex] = False


@tight
def repose(shell: Shell, anchor: Anchor, local: NDArray, mesh: Mesh) -> None:
    rig, clusters, influence, sway = shell.rig, shell.clusters, shell.influence, mesh.sway
    articulate(rig, anchor, local, mesh)
    for group in range(sway.shape[1]):
        sway[0, group], sway[1, group] = np.isnan(mesh.local[0, 0, 0]), 0.0
    for joint in range(len(local)):
        turned = False
        for k in range(9):
            turned |= mesh.local[joint, k // 3, k % 3] != local[joint, k // 3, k % 3]
            mesh.local[joint, k // 3, k % 3] = local[joint, k // 3, k % 3]
        for group in range(sway.shape[1]):
            sway[0, group] += influence[joint, 0, group] * turned
            sway[1, group] += influence[joint, 1, group] * mesh.bends[joint, 9]
    for leaf in range(len(mesh.boxed)):
        mesh.boxed[leaf] = False
    for group in range(sway.shape[1]):
        if sway[0, group] > 0:
            for entry in range(clusters.member_start[group], clusters.member_start[group + 1]):
                vertex = int64(clusters.members[entry])
                store_vector(
                    mesh.vertices, 4 * vertex, blended(rig, mesh.frames, vertex, row(anchor.corrected, vertex))
                )
                mesh.exact[vertex] = sway[1, group] == 0
            refit(clusters, mesh.vertices, mesh.boxes, group)


@tight
def refit_all(clusters: Clusters, mesh: Mesh) -> None:
    """Box a mesh whose vertices have been given, and not posed."""
    for group in range(mesh.sway.shape[1]):
        refit(clusters, mesh.vertices, mesh.boxes, group)


@helper
def _open(shell: Shell, base: NDArray, mesh: Mesh, leaf: int) -> None:
    clusters, mesh.boxed[leaf] = shell.clusters, True
    for entry in range(clusters.corner_start[leaf], clusters.corner_start[leaf + 1]):
        make_exact(shell.rig, base, mesh, int64(clusters.corners[entry]))
    box_faces(clusters, mesh.vertices, mesh.face_boxes, leaf)


@tight
def search(
    shell: Shell, base: NDArray, mesh: Mesh, reach: float, once: bool | np.bool_, hits: Hits
) -> tuple[int, bool]:
    """The exact test: how many hits there are, of which as many as fit are written, and whether they are crossings.

    The reach is counted from the gap. `base` is the anchor's corrected shape. With `once`, the first hit
    between two parts is enough.
    """
    far, faces, leaf_start = shell.far, shell.clusters.faces, shell.clusters.leaf_start
    boxes, face_boxes, vertices, slack = mesh.boxes, mesh.face_boxes, mesh.vertices, mesh.sway[1]
    gap, zones, group_zones = shell.spacing
    groups, count, crossed, widest = len(slack), 0, False, 0.0
    for one in range(groups):
        widest = slack[one] if slack[one] > widest else widest
    for one in range(groups):
        around = box_at(boxes, GROUP_LEAVES * groups + one, reach + gap + slack[one] + widest + ROUNDING_M)
        for block in range(one >> 3, far.groups.shape[1]):
            others = overlapping(boxes, 2 * groups + block, around) & far.groups[one, block]
            while others:
                other, others = 8 * block + lowest_bit(others), others & (others - 1)
                apart = reach + clearance(gap, group_zones, one, other)
                pad, pair = apart + slack[one] + slack[other] + ROUNDING_M, far.table[one, other]
                part, other_part = hits.parts[one], hits.parts[other]
                firsts = leaves_in(boxes, one, box_at(boxes, GROUP_LEAVES * groups + other, pad))
                while firsts and not (once and hits.touched[part, other_part]):
                    i, firsts = lowest_bit(firsts), firsts & (firsts - 1)
                    a = GROUP_LEAVES * one + i
                    seconds = leaves_in(boxes, other, box_at(boxes, a, pad)) & far.leaves[pair, i]
                    while seconds:
                        j, seconds = lowest_bit(seconds), seconds & (seconds - 1)
                        b = GROUP_LEAVES * other + j
                        for leaf in (a, b):
                            if not mesh.boxed[leaf]:
                                _open(shell, base, mesh, leaf)
                        near = 0.0 if crossed and not once else apart
                        slots = overlapping(face_boxes, a, box_at(boxes, b, near + slack[other] + ROUNDING_M))
                        while slots:
                            slot, slots = lowest_bit(slots), slots & (slots - 1)
                            met = overlapping(face_boxes, b, box_at(face_boxes, 8 * a + slot, near + ROUNDING_M))
                            met &= far.faces[pair, i, j, slot]
                            while met:
                                f, g, met = leaf_start[a] + slot, leaf_start[b] + lowest_bit(met), met & (met - 1)
                                first, second = corners(vertices, faces, f), corners(vertices, faces, g)
                                if beyond_plane(first, second, near) or beyond_plane(second, first, near):
                                    continue
                                hit, rank = (f, g, 0, 0, 0), 0.0
                                if triangles_meet(first, second):
                                    count, crossed = count if crossed else 0, True
                                elif near > 0 and (once or not crossed):
                                    hit, rank = closest(vertices, faces, f, g)
                                    if rank >= reach + clearance(gap, zones, hit[1], hit[4]):
                                        continue
                                else:
                                    continue
                                hits.touched[part, other_part] = True
                                if count < len(hits.ranks):
                                    hits.ranks[count] = rank
                                    for k in range(5):
                                        hits.found[count, k] = hit[k]
                                count += 1
    return count, crossed
