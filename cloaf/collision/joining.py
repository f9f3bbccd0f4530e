"""Several bodies, and a floor, as one mesh, so that one exact test and one descent serve them all.

Each body hangs from a sliding joint of its own, which comes just before its pelvis. The floor is the last joint.
"""

from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from cloaf.body.rig import Rig, starts_of
from cloaf.collision.collider import Collider
from cloaf.collision.surface import ALL_FAR, GROUP_LEAVES, Clusters, Fans, FarPairs, Surface


def _floor() -> Collider:
    """One triangle."""
    corners, none, one = np.arange(3), np.zeros(0, int), np.arange(GROUP_LEAVES + 1).clip(0, 1)
    rig = Rig(
        np.array([-1]),
        np.array([False]),
        np.arange(4),
        0 * corners,
        np.ones(3),
        np.zeros(4, int),
        none,
        np.zeros((1, 27)),
    )
    clusters = Clusters(corners[None], one, 3 * one, corners, np.array([0, 3]), corners)
    far = FarPairs(none, np.array([[-1]]), np.zeros((1, GROUP_LEAVES)), np.zeros((1, GROUP_LEAVES, GROUP_LEAVES, 8)))
    return Collider(rig, Surface(clusters, far, Fans(np.arange(4), 0 * corners, none.reshape(0, 3)), np.array([0])))


def _offsets(counts: Sequence[int]) -> NDArray:
    return np.cumsum([0, *counts[:-1]])


def _ids(lists: Sequence[NDArray], offsets: NDArray) -> NDArray:
    return np.concatenate([ids + offset for ids, offset in zip(lists, offsets, strict=True)]).astype(lists[0].dtype)


def _starts(lists: Sequence[NDArray]) -> NDArray:
    return starts_of(np.concatenate([np.diff(starts) for starts in lists]))


def _stacked(lists: Sequence[NDArray]) -> NDArray:
    return np.concatenate(lists).astype(lists[0].dtype)


def joined(people: Sequence[Collider], floor: bool = False, own: bool = True) -> Collider:
    """Every pair of triangles between two of them counts; without `own`, no other pair does."""
    things = [*people, *([_floor()] if floor else [])]
    rigs, surfaces = [thing.rig for thing in things], [thing.surface for thing in things]
    sliders = np.arange(len(things)) < len(people)
    joints = _offsets([len(rig.parents) + 1 for rig in rigs]) + sliders
    vertices = _offsets([len(rig.skin_start) - 1 for rig in rigs])
    parents = np.concatenate(
        [*(np.r_[-1, rig.parents + at] for rig, at in zip(rigs[: len(people)], joints, strict=False)), [-1] * floor]
    )
    rig = Rig(
        parents=parents.astype(np.int64),
        slides=np.isin(np.arange(len(parents)), joints[sliders] - 1),
        skin_start=_starts([rig.skin_start for rig in rigs]),
        skin_joint=_ids([rig.skin_joint for rig in rigs], joints),
        skin_weight=_stacked([rig.skin_weight for rig in rigs]),
        corrective_start=_starts([rig.corrective_start for rig in rigs]),
        corrective_joint=_ids([rig.corrective_joint for rig in rigs], joints),
        corrective=_stacked([*(rig.corrective[:-1] for rig in rigs), rigs[0].corrective[-1:]]),
    )
    faces, leaf_start, corner_start, corners, member_start, members = zip(*(s.clusters for s in surfaces), strict=True)
    clusters = Clusters(
        _ids(faces, vertices),
        _starts(leaf_start),
        _starts(corner_start),
        _ids(corners, vertices),
        _starts(member_start),
        _ids(members, vertices),
    )
    start, around, caps = zip(*(surface.fans for surface in surfaces), strict=True)
    fans = Fans(_starts(start), _ids(around, _offsets(list(map(len, faces)))), _ids(caps, vertices))
    surface = Surface(
        clusters, _far([s.far for s in surfaces], own), fans, _ids([s.group_joint for s in surfaces], joints)
    )
    zones = [thing.spacing.zones for thing in things]
    zones = _ids(zones, _offsets([int(own.max()) for own in zones])) * (np.concatenate(zones) > 0)
    return Collider(rig, surface, people[0].spacing.gap, zones)


def _far(tables: Sequence[FarPairs], own: bool) -> FarPairs:
    sizes = [len(far.table) for far in tables]
    table = np.where(np.tri(sum(sizes), dtype=bool), -1, ALL_FAR).astype(np.int32)
    for far, at, block in zip(tables, _offsets(sizes), _offsets([len(far.leaves) for far in tables]), strict=True):
        inner = slice(at, at + len(far.table))
        table[inner, inner] = far.table + block * (far.table > ALL_FAR) if own else -1
    leaves, faces = _stacked([far.leaves for far in tables]), _stacked([far.faces for far in tables])
    return FarPairs(np.packbits(table >= 0, 1, bitorder="little"), table, leaves, faces)
