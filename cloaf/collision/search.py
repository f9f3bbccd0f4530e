"""The exact test: finding the far-apart triangles of a posed mesh that cross or come close.

It descends three levels of boxes, from pairs of groups to pairs of leaves to pairs of faces. At each level, a bit mask
of the boxes that overlap is cut down by the mask of the pairs that count, from `FarPairs`. The loops visit the set bits
of a mask in turn: `lowest_bit` finds one, and `mask &= mask - 1` clears it.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from cloaf.collision.boxes import GROUP_BLOCKS, overlapping_leaves, padded_box
from cloaf.collision.contacts import Contact, closest_contact, required_gap
from cloaf.collision.posing import CollisionModel, PosedMesh, ReferencePose, pose_leaf, pose_mesh
from cloaf.collision.surface import GROUP_LEAVES, LEAF_FACES
from cloaf.collision.triangles import beyond_plane, triangle_of, triangles_meet
from cloaf.native import inlined, noalloc_kernel
from cloaf.simd import BLOCK_BOXES, lowest_bit, overlap_mask

ROUNDING_M = 1e-5
"""Boxes are padded by this much more, to cover their rounding to float32."""


class Hits(NamedTuple):
    """The buffers for what a search finds: the pairs of faces that cross or, if none do, the contacts within reach."""

    pairs: NDArray  # (P, 5) two faces and three zeros, or a contact
    keys: NDArray  # (P,) each contact's `contact_key`, which is its distance in metres
    parts: NDArray  # (G,) the part that each group belongs to, as the caller numbers them
    touched: NDArray  # (parts, parts) the pairs of parts that cross or are within reach
    latest_group: NDArray  # (1,) where the latest hit was, which the next search reads


@noalloc_kernel
def first_without_hits(
    model: CollisionModel, reference: ReferencePose, poses: NDArray, mesh: PosedMesh, reach: float, hits: Hits
) -> int:
    """Return the index of the first of some poses (K, J, 3, 3) near a reference that has no hit, or else K.

    `hits.touched` is left with the parts of the last pose that was tested.
    """
    for index in range(len(poses)):
        for part in range(len(hits.touched)):
            for other_part in range(len(hits.touched)):
                hits.touched[part, other_part] = False
        pose_mesh(model, reference, poses[index], mesh)
        num_hits, _ = search(model, reference.corrected, mesh, reach, np.bool_(True), hits)
        if num_hits == 0:
            return index
    return len(poses)


@noalloc_kernel
def search(
    model: CollisionModel, base_shape: NDArray, mesh: PosedMesh, reach: float, parts_only: bool | np.bool_, hits: Hits
) -> tuple[int, bool]:
    """Return the number of hits and whether they are crossings, and write as many as fit into `hits`.

    Args:
        base_shape: the corrected shape of the mesh's reference pose.
        reach: contacts count up to this many metres beyond the model's gap.
        parts_only: only `hits.touched` is wanted, so one hit between two parts is enough.
    """
    num_groups = len(mesh.slack)
    max_slack = 0.0
    for group in range(num_groups):
        max_slack = max(max_slack, mesh.slack[group])

    tally = (0, False)  # The number of hits so far, and whether they are crossings.
    # If one hit is enough, the order does not matter, and the likeliest place is where the last pose had one.
    first_group = hits.latest_group[0] if parts_only else 0
    for position in range(first_group, first_group + num_groups):
        group = position if position < num_groups else position - num_groups
        padding = reach + model.spacing.gap + mesh.slack[group] + max_slack + ROUNDING_M
        box = padded_box(mesh.boxes, GROUP_LEAVES * num_groups + group, padding)
        for block in range(group // BLOCK_BOXES, model.far.groups.shape[1]):
            mask = overlap_mask(mesh.boxes, GROUP_BLOCKS * num_groups + block, box) & model.far.groups[group, block]
            while mask:
                other_group = BLOCK_BOXES * block + lowest_bit(mask)
                mask &= mask - 1
                tally = _search_groups(model, base_shape, mesh, reach, parts_only, hits, group, other_group, tally)
    return tally


@inlined
def _search_groups(
    model: CollisionModel,
    base_shape: NDArray,
    mesh: PosedMesh,
    reach: float,
    parts_only: bool | np.bool_,
    hits: Hits,
    group: int,
    other_group: int,
    tally: tuple[int, bool],
) -> tuple[int, bool]:
    """Search the overlapping leaves of two groups, and return the new tally."""
    part = hits.parts[group]
    other_part = hits.parts[other_group]
    if parts_only and hits.touched[part, other_part]:
        return tally
    group_pair = model.far.table[group, other_group]
    distance = reach + required_gap(model.spacing.gap, model.spacing.group_zones, group, other_group)
    padding = distance + mesh.slack[group] + mesh.slack[other_group] + ROUNDING_M
    other_box = padded_box(mesh.boxes, GROUP_LEAVES * len(mesh.slack) + other_group, padding)

    mask = overlapping_leaves(mesh.boxes, group, other_box)
    while mask and not (parts_only and hits.touched[part, other_part]):
        i = lowest_bit(mask)
        mask &= mask - 1
        leaf = GROUP_LEAVES * group + i
        other_mask = overlapping_leaves(mesh.boxes, other_group, padded_box(mesh.boxes, leaf, padding))
        other_mask &= model.far.leaves[group_pair, i]
        while other_mask:
            j = lowest_bit(other_mask)
            other_mask &= other_mask - 1
            leaves = leaf, GROUP_LEAVES * other_group + j
            far_faces = model.far.faces[group_pair, i, j]
            tally = _search_leaves(model, base_shape, mesh, reach, parts_only, hits, leaves, far_faces, distance, tally)
    return tally


@inlined
def _search_leaves(
    model: CollisionModel,
    base_shape: NDArray,
    mesh: PosedMesh,
    reach: float,
    parts_only: bool | np.bool_,
    hits: Hits,
    leaves: tuple[int, int],
    far_faces: NDArray,
    distance: float,
    tally: tuple[int, bool],
) -> tuple[int, bool]:
    """Test the faces of two leaves whose boxes are within `distance` metres, and return the new tally."""
    leaf, other_leaf = leaves
    count, has_crossing = tally
    faces = model.clusters.faces
    group = leaf // GROUP_LEAVES
    other_group = other_leaf // GROUP_LEAVES
    if has_crossing and not parts_only:
        distance = 0.0  # After the first crossing, contacts are of no use.

    # The other leaf is posed only if its box reaches a face of this one.
    other_box = padded_box(mesh.boxes, other_leaf, distance + mesh.slack[other_group] + ROUNDING_M)
    pose_leaf(model, base_shape, mesh, leaf)
    mask = overlap_mask(mesh.face_boxes, leaf, other_box)
    if mask:
        pose_leaf(model, base_shape, mesh, other_leaf)
    while mask:
        slot = lowest_bit(mask)
        mask &= mask - 1
        face = model.clusters.leaf_start[leaf] + slot
        face_box = padded_box(mesh.face_boxes, LEAF_FACES * leaf + slot, distance + ROUNDING_M)
        other_mask = overlap_mask(mesh.face_boxes, other_leaf, face_box) & far_faces[slot]
        while other_mask:
            other_face = model.clusters.leaf_start[other_leaf] + lowest_bit(other_mask)
            other_mask &= other_mask - 1
            triangle = triangle_of(mesh.vertices, faces, face)
            other_triangle = triangle_of(mesh.vertices, faces, other_face)
            if beyond_plane(triangle, other_triangle, distance) or beyond_plane(other_triangle, triangle, distance):
                continue
            if triangles_meet(triangle, other_triangle):
                count = count if has_crossing else 0  # The first crossing discards the contacts before it.
                has_crossing = True
                pair = (face, other_face, 0, 0, 0)
                key = 0.0
            elif distance > 0 and (parts_only or not has_crossing):
                pair, key = closest_contact(mesh.vertices, faces, face, other_face, distance + ROUNDING_M)
                if key >= reach + required_gap(model.spacing.gap, model.spacing.zones, pair[1], pair[4]):
                    continue
            else:
                continue
            _record_hit(hits, count, pair, key, group, other_group)
            count += 1
    return count, has_crossing


@inlined
def _record_hit(hits: Hits, index: int, pair: Contact, key: float, group: int, other_group: int) -> None:
    """Mark the parts of two groups as touching, and write their hit if the buffers have room for it."""
    hits.touched[hits.parts[group], hits.parts[other_group]] = True
    hits.latest_group[0] = group
    if index < len(hits.keys):
        hits.keys[index] = key
        for k in range(5):
            hits.pairs[index, k] = pair[k]
