"""A body's triangles in fixed clusters, with the pairs that are far enough apart to count as crossings.

Triangles are sorted into *leaves* of up to 8, and leaves into *groups* of 16, some of them empty. Both stay compact
under skinning because a group never spans two joints, so posing only has to refit their boxes. G counts the groups.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from cloaf.body.arrays import BodyArrays
from cloaf.body.clustering import cluster_by_joint, split_cluster
from cloaf.body.rig import starts_of
from cloaf.body.skeleton import WRISTS, descendants
from cloaf.collision import CREASE_M, HAND_SCALE
from cloaf.errors import InputError
from cloaf.native import source_hash

LEAF_FACES = 8
GROUP_LEAVES = 16
GROUP_FACES = GROUP_LEAVES * LEAF_FACES
ALL_FAR = 0
"""The entry of `FarPairs.table` for two groups in which every pair of faces counts. All such pairs share it."""
NONE_FAR = -1
"""The entry for two groups in which no pair counts."""
RIGID_WEIGHT = 0.9
"""A vertex with more than this weight on one joint moves rigidly with it, or very nearly."""


class Clusters(NamedTuple):
    """The faces and vertices of leaves and groups. Item i owns entries `start[i]` to `start[i + 1]` of a list."""

    faces: NDArray  # (F, 3) leaf after leaf
    leaf_start: NDArray  # (16 G + 1,) into `faces`
    corner_start: NDArray  # (16 G + 1,) into `corners`
    corners: NDArray  # each leaf's distinct vertices
    member_start: NDArray  # (G + 1,) into `members`
    members: NDArray  # each group's distinct vertices


class FarPairs(NamedTuple):
    """Which pairs count, as bit masks. Each pair is there once, with the earlier group or face first."""

    groups: NDArray  # (G, G / 8) for each group, the groups that have a face which counts against it
    table: NDArray  # (G, G) the row of a pair of groups in the next two arrays, or `NONE_FAR`
    leaves: NDArray  # (P, 16) for each leaf of the first group, 16 bits for the leaves of the second
    faces: NDArray  # (P, 16, 16, 8) for two leaves and each face of the first, 8 bits for the faces of the second


class Fans(NamedTuple):
    """The faces around each vertex."""

    start: NDArray  # (V + 1,) into `faces`
    faces: NDArray  # (3 F,) rows of `Clusters.faces`
    caps: NDArray  # (C, 3) extra triangles that close the mesh's holes


class Surface(NamedTuple):
    """All that follows from a body's template, weights and crease distance."""

    clusters: Clusters
    far: FarPairs
    fans: Fans
    group_joint: NDArray  # (G,) the joint with most weight on each group's faces


def surface_of(body: BodyArrays, crease: float = CREASE_M) -> Surface:
    """Return a body's surface for a crease distance in metres. It is built once, and may be kept on disk."""
    if not 0 <= crease < np.inf:
        raise InputError(f"the crease distance is {crease}; give a distance in metres, such as {CREASE_M}")

    def build_arrays() -> list[NDArray]:
        surface = build_surface(body, near_vertices(body, crease))
        return [*surface.clusters, *surface.far, *surface.fans, surface.group_joint]

    def load() -> Surface:
        """Return the surface from its stored arrays, which come in the order of its fields."""
        arrays = iter(body.stored([source_hash(__name__), crease, HAND_SCALE], build_arrays))
        clusters = Clusters._make(next(arrays) for _ in Clusters._fields)
        far = FarPairs._make(next(arrays) for _ in FarPairs._fields)
        fans = Fans._make(next(arrays) for _ in Fans._fields)
        return Surface(clusters, far, fans, group_joint=next(arrays))

    return body.derived(("surface", crease), load)


def near_vertices(body: BodyArrays, crease: float) -> NDArray[np.uint8]:
    """Return packed bits (V, V / 8) that say which vertices lie within `crease` metres along the template's edges.

    On a body without finger joints, the fingers of one hand are all near each other, unless the distance is zero.
    """
    from cloaf.collision.topology import connected_graph, within_distance  # SciPy is slow to import.

    def build() -> NDArray[np.uint8]:
        """Stretch the edges by up to `HAND_SCALE`, as far as the skinning weights make them a hand's."""
        graph = connected_graph(body.template, body.faces).tocoo()
        is_hand_joint = descendants(body.parents)[list(WRISTS)].sum(axis=0)
        stretch = 1 + (HAND_SCALE - 1) * body.weights @ is_hand_joint
        graph.data *= (stretch[graph.row] + stretch[graph.col]) / 2
        near = within_distance(graph.tocsr(), crease)
        if crease > 0:
            for is_in_hand in _rigid_hands(body):
                near[is_in_hand] |= pack_bits(is_in_hand)
        return near

    return body.derived(("near", crease), build)


def _rigid_hands(body: BodyArrays) -> list[NDArray[np.bool_]]:
    """Return a mask (V,) for each hand whose fingers follow one joint, as SMPL's do.

    No rotation parts such fingers. If a shape made two of them cross, every pose would collide for ever.
    """
    hand_joints = [joint for joint, name in enumerate(body.joint_names) if name in ("left_hand", "right_hand")]
    return [body.weights[:, joint] > RIGID_WEIGHT for joint in hand_joints]


def pack_bits(masks: NDArray) -> NDArray[np.uint8]:
    """Return booleans (..., N) as bytes (..., N / 8), with the first in the lowest bit."""
    return np.packbits(masks, axis=-1, bitorder="little")


def build_surface(body: BodyArrays, near: NDArray[np.uint8]) -> Surface:
    """Return a body's surface, on which two faces count unless two of their corners are `near` (V, V / 8)."""
    from cloaf.collision.topology import hole_caps  # SciPy is slow to import.

    face_joints = body.weights[body.faces].sum(axis=1).argmax(axis=1)
    slots = _assign_slots(body.template[body.faces].mean(axis=1), face_joints)
    is_used = slots >= 0
    faces = body.faces[slots[is_used]]

    used_slots = np.flatnonzero(is_used)
    corner_start, corners = _distinct_vertices(body, faces, used_slots // LEAF_FACES, GROUP_LEAVES * len(slots))
    member_start, members = _distinct_vertices(body, faces, used_slots // GROUP_FACES, len(slots))
    leaf_start = starts_of(is_used.sum(axis=2).ravel())
    clusters = Clusters(faces.astype(np.uint32), leaf_start, corner_start, corners, member_start, members)

    fans = Fans(
        start=starts_of(np.bincount(faces.ravel(), minlength=len(body.template))),
        faces=(np.argsort(faces.ravel(), kind="stable") // 3).astype(np.uint32),
        caps=np.ascontiguousarray(hole_caps(body.faces), np.uint32),
    )
    far = _far_pairs(body.faces[slots], is_used, near)
    return Surface(clusters, far, fans, group_joint=face_joints[slots[:, 0, 0]])


def _assign_slots(centres: NDArray, face_joints: NDArray) -> NDArray:
    """Return the face in each slot of each leaf of each group, (G, 16, 8), or -1, from the faces' centres (F, 3)."""
    groups = list(cluster_by_joint(centres, face_joints, GROUP_FACES))
    slots = np.full((len(groups), GROUP_LEAVES, LEAF_FACES), -1)
    for group, group_faces in enumerate(groups):
        for leaf, leaf_faces in enumerate(split_cluster(group_faces, centres, LEAF_FACES)):
            slots[group, leaf, : len(leaf_faces)] = leaf_faces
    return slots


def _distinct_vertices(
    body: BodyArrays, faces: NDArray, face_clusters: NDArray, num_clusters: int
) -> tuple[NDArray, NDArray]:
    """Return the starts (num_clusters + 1,) and the list of each cluster's vertices, given each face's cluster (F,)."""
    num_vertices = len(body.template)
    codes = np.unique(face_clusters[:, None] * num_vertices + faces)
    clusters, vertices = np.divmod(codes, num_vertices)
    # Vertices with equally many joints come together, so that the processor predicts the skinning loop's length.
    num_weights = np.count_nonzero(body.weights, axis=1)[vertices]
    order = np.lexsort((num_weights, clusters))
    return starts_of(np.bincount(clusters, minlength=num_clusters)), vertices[order].astype(np.uint32)


def _far_pairs(corners: NDArray, is_used: NDArray[np.bool_], near: NDArray[np.uint8]) -> FarPairs:
    """Return the pairs that count, from the corners (G, 16, 8, 3) of the face in each slot that `is_used` (G, 16, 8).

    The masks for two groups are (16, 8, 16) here: for each slot of the first, a byte for each leaf of the second.
    """
    num_groups = len(is_used)
    mask_shape = (GROUP_LEAVES, LEAF_FACES, GROUP_LEAVES)
    is_later_slot = pack_bits(np.triu(np.ones((GROUP_FACES, GROUP_FACES), bool), 1)).reshape(mask_shape)
    table = np.full((num_groups, num_groups), NONE_FAR, np.int32)
    masks = [np.full(mask_shape, 0xFF, np.uint8)]  # This first one is `ALL_FAR`.

    for second in range(num_groups):
        # Find the vertices that are near each face of this group, and transpose that into a mask for each vertex.
        vertices_by_face = np.bitwise_or.reduce(near[corners[second].reshape(GROUP_FACES, 3)], axis=1)
        is_near = np.unpackbits(vertices_by_face, axis=1, count=len(near), bitorder="little")
        faces_by_vertex = pack_bits(is_near.T.copy())

        # Set every group up to this one against it. Two faces are near if any corner of the first is near the second.
        first_corners = np.moveaxis(corners[: second + 1], -1, 0)
        near_pairs = np.bitwise_or.reduce(faces_by_vertex[first_corners], axis=0)
        used_pairs = pack_bits(is_used[second].ravel()) * is_used[: second + 1, ..., None]
        far_pairs = used_pairs & ~near_pairs
        far_pairs[second] &= is_later_slot

        all_far = (far_pairs == used_pairs).all(axis=(1, 2, 3))
        partly_far = np.flatnonzero(far_pairs.any(axis=(1, 2, 3)) & ~all_far)
        table[np.flatnonzero(all_far), second] = ALL_FAR
        table[partly_far, second] = len(masks) + np.arange(len(partly_far))
        masks.extend(far_pairs[partly_far])

    faces = np.ascontiguousarray(np.stack(masks).swapaxes(2, 3))
    leaves = (faces.any(axis=3) @ (1 << np.arange(GROUP_LEAVES))).astype(np.uint16)
    return FarPairs(pack_bits(table != NONE_FAR), table, leaves, faces)
