"""Several bodies, and a floor, as one mesh, so that one exact test and one descent serve them all.

Each body hangs from a sliding joint of its own, which comes just before its pelvis. The floor is the last joint.
"""

from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from cloaf.body.rig import Rig, build_rig, starts_of
from cloaf.collision.collider import Collider
from cloaf.collision.surface import (
    ALL_FAR,
    GROUP_LEAVES,
    LEAF_FACES,
    NONE_FAR,
    Clusters,
    Fans,
    FarPairs,
    Surface,
    pack_bits,
)
from cloaf.simd import LANES


def join_colliders(people: Sequence[Collider], floor: bool = False, own: bool = True) -> Collider:
    """Return one collider in which every pair of triangles between two people, or a person and the floor, counts.

    With `own`, each person's self-intersections count as well.
    """
    colliders = [*people, _floor_collider()] if floor else list(people)
    rigs = [collider.rig for collider in colliders]
    has_slider = np.arange(len(colliders)) < len(people)
    joint_offsets = _offsets([len(rig.parents) + 1 for rig in rigs]) + has_slider
    vertex_offsets = _offsets([rig.num_vertices for rig in rigs])

    rig = _join_rigs(rigs, joint_offsets, vertex_offsets, has_slider)
    surfaces = [collider.surface for collider in colliders]
    surface = Surface(
        clusters=_join_clusters([surface.clusters for surface in surfaces], vertex_offsets),
        far=_join_far_pairs([surface.far for surface in surfaces], own),
        fans=_join_fans(surfaces, vertex_offsets),
        group_joint=_join_indices([surface.group_joint for surface in surfaces], joint_offsets),
    )
    return Collider(rig, surface, people[0].spacing.gap, _join_zones([each.spacing.zones for each in colliders]))


def _floor_collider() -> Collider:
    """Return the collider of one triangle on one joint. Its corners come with the rest shape."""
    corners = np.arange(3)
    empty = np.zeros(0, int)
    one_block = np.resize(corners, (1, LANES))
    rig = build_rig(np.array([-1]), weights=np.ones((3, 1)), posedirs=np.zeros((3, 3, 0)), block_vertices=one_block)
    leaf_start = np.r_[0, np.ones(GROUP_LEAVES, int)]  # The first leaf has the face, and the others are empty.
    clusters = Clusters(
        faces=corners[None],
        leaf_start=leaf_start,
        corner_start=3 * leaf_start,
        corners=corners,
        member_start=np.array([0, 3]),
        members=corners,
    )
    far = FarPairs(
        groups=empty,
        table=np.array([[NONE_FAR]]),
        leaves=np.zeros((1, GROUP_LEAVES)),
        faces=np.zeros((1, GROUP_LEAVES, GROUP_LEAVES, LEAF_FACES)),
    )
    fans = Fans(start=np.arange(4), faces=np.zeros(3, int), caps=empty.reshape(0, 3))
    return Collider(rig, Surface(clusters, far, fans, group_joint=np.array([0])))


def _join_rigs(
    rigs: Sequence[Rig], joint_offsets: NDArray, vertex_offsets: NDArray, has_slider: NDArray[np.bool_]
) -> Rig:
    """Return one rig in which each rig's joints start at its offset, right after its slider if it has one."""
    parents: list[int] = []
    for rig, offset, slides in zip(rigs, joint_offsets, has_slider, strict=True):
        # A pelvis has the parent -1, which the offset turns into the slider before it.
        parents += [-1, *(rig.parents + offset)] if slides else [-1]
    slot_offsets = _offsets([rig.block_vertices.size for rig in rigs])
    return Rig(
        parents=np.array(parents, np.int64),
        slides=np.isin(np.arange(len(parents)), joint_offsets[has_slider] - 1),
        block_vertices=_join_indices([rig.block_vertices for rig in rigs], vertex_offsets),
        vertex_slots=_join_indices([rig.vertex_slots for rig in rigs], slot_offsets),
        skin_start=_join_starts([rig.skin_start for rig in rigs]),
        skin_joint=_join_indices([rig.skin_joint for rig in rigs], joint_offsets),
        skin_weight=_concatenate([rig.skin_weight for rig in rigs]),
        corrective_start=_join_starts([rig.corrective_start for rig in rigs]),
        corrective_joint=_join_indices([rig.corrective_joint for rig in rigs], joint_offsets),
        corrective=_concatenate([rig.corrective for rig in rigs]),
    )


def _join_clusters(tables: Sequence[Clusters], vertex_offsets: NDArray) -> Clusters:
    """Return the clusters of several meshes, one mesh after another."""
    return Clusters(
        faces=_join_indices([clusters.faces for clusters in tables], vertex_offsets),
        leaf_start=_join_starts([clusters.leaf_start for clusters in tables]),
        corner_start=_join_starts([clusters.corner_start for clusters in tables]),
        corners=_join_indices([clusters.corners for clusters in tables], vertex_offsets),
        member_start=_join_starts([clusters.member_start for clusters in tables]),
        members=_join_indices([clusters.members for clusters in tables], vertex_offsets),
    )


def _join_fans(surfaces: Sequence[Surface], vertex_offsets: NDArray) -> Fans:
    """Return the fans of several meshes, one mesh after another."""
    face_offsets = _offsets([len(surface.clusters.faces) for surface in surfaces])
    return Fans(
        start=_join_starts([surface.fans.start for surface in surfaces]),
        faces=_join_indices([surface.fans.faces for surface in surfaces], face_offsets),
        caps=_join_indices([surface.fans.caps for surface in surfaces], vertex_offsets),
    )


def _join_far_pairs(tables: Sequence[FarPairs], own: bool) -> FarPairs:
    """Return the pairs that count: all those between two meshes and, with `own`, those that count within each."""
    sizes = [len(far.table) for far in tables]
    mask_offsets = _offsets([len(far.leaves) for far in tables])
    table = np.where(np.tri(sum(sizes), dtype=bool), NONE_FAR, ALL_FAR).astype(np.int32)
    for far, first, mask_offset in zip(tables, _offsets(sizes), mask_offsets, strict=True):
        groups = slice(first, first + len(far.table))
        has_own_masks = far.table > ALL_FAR
        table[groups, groups] = far.table + mask_offset * has_own_masks if own else NONE_FAR
    leaves = _concatenate([far.leaves for far in tables])
    faces = _concatenate([far.faces for far in tables])
    return FarPairs(pack_bits(table != NONE_FAR), table, leaves, faces)


def _join_zones(zones: Sequence[NDArray]) -> NDArray:
    """Return the zones of all vertices, renumbered so that no two meshes share one. Zone 0 stays no zone."""
    offsets = _offsets([int(mesh_zones.max()) for mesh_zones in zones])
    return _join_indices(zones, offsets) * (np.concatenate(zones) > 0)


def _offsets(counts: Sequence[int]) -> NDArray:
    """Return the sum of the counts before each."""
    return np.cumsum([0, *counts[:-1]])


def _concatenate(arrays: Sequence[NDArray]) -> NDArray:
    """Return arrays end to end in the first one's type, so that the kernels need not be compiled for another."""
    return np.concatenate(arrays).astype(arrays[0].dtype)


def _join_indices(arrays: Sequence[NDArray], offsets: NDArray) -> NDArray:
    """Return arrays of indices end to end in the first one's type, each moved by its offset."""
    moved = [indices + offset for indices, offset in zip(arrays, offsets, strict=True)]
    return np.concatenate(moved).astype(arrays[0].dtype)


def _join_starts(arrays: Sequence[NDArray]) -> NDArray:
    """Return the starts of the lists of several tables, once those tables lie end to end."""
    return starts_of(np.concatenate([np.diff(starts) for starts in arrays]))
