"""A body's triangles in fixed clusters, with the cluster pairs that are far enough apart to count.

Triangles are sorted into leaves of up to eight and leaves into groups. Both stay compact under skinning because a
group never spans two joints, so posing only has to refit their boxes.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from cloaf.body.arrays import BodyArrays
from cloaf.body.rig import rig_of
from cloaf.collision import CREASE_M
from cloaf.collision.topology import hole_caps, joined_graph, within
from cloaf.errors import InputError
from cloaf.native import kernel, tight

LEAF_FACES = 8
GROUP_LEAVES = 16


class Surface(NamedTuple):
    """Lists are delimited by `*_start`: item i owns entries `start[i]` to `start[i + 1]`."""

    faces: NDArray  # (F, 3), leaf after leaf
    face_joint: NDArray  # (F,) the joint with most weight on each face
    leaf_start: NDArray  # into faces
    corner_start: NDArray  # into corners
    corners: NDArray  # each leaf's distinct vertices
    group_start: NDArray  # into leaves
    leaf_movers: NDArray  # the joints that move each leaf
    group_movers: NDArray
    near: NDArray  # (V, V / 8) packed bits: within the crease distance
    far_leaves: NDArray  # (L, L / 8) packed bits: may hold a pair of triangles that counts
    far_groups: NDArray  # (P, 2)
    fan_start: NDArray  # into fans
    fans: NDArray  # the faces around each vertex
    caps: NDArray  # (C, 3) triangles that close holes


def surface_of(body: BodyArrays, crease: float = CREASE_M) -> Surface:
    if not 0 <= crease < np.inf:
        raise InputError(f"the crease distance is {crease}; give a distance in metres, such as {CREASE_M}")
    return body.derived(("surface", crease), lambda: build_surface(body, near_vertices(body, crease)))


def near_vertices(body: BodyArrays, crease: float) -> NDArray[np.uint8]:
    return body.derived(("near", crease), lambda: within(joined_graph(body.template, body.faces), crease))


def _halve(members: NDArray, centres: NDArray, most: int) -> Iterator[NDArray]:
    """Split along the longest axis until no cluster has more than `most` members, keeping clusters full."""
    if len(members) <= most:
        yield members
        return
    points = centres[members]
    order = members[np.argsort(points[:, (points.max(0) - points.min(0)).argmax()], kind="stable")]
    cut = most * ((len(members) + most - 1) // most // 2)
    yield from _halve(order[:cut], centres, most)
    yield from _halve(order[cut:], centres, most)


def _starts(sizes: list[int] | NDArray) -> NDArray:
    return np.r_[0, np.cumsum(sizes)].astype(np.uint32)


def build_surface(body: BodyArrays, near: NDArray[np.uint8]) -> Surface:
    centres, joint = body.template[body.faces].mean(1), body.weights[body.faces].sum(1).argmax(1)
    groups = [
        list(_halve(group, centres, LEAF_FACES))
        for part in np.unique(joint)
        for group in _halve(np.flatnonzero(joint == part), centres, LEAF_FACES * GROUP_LEAVES)
    ]
    leaves = [leaf for group in groups for leaf in group]
    order, sizes = np.concatenate(leaves), [len(leaf) for leaf in leaves]
    faces = body.faces[order].astype(np.uint32)
    leaf_start, group_start = _starts(sizes), _starts([len(group) for group in groups])
    count = len(body.template)
    owner, corners = np.divmod(np.unique(np.repeat(np.arange(len(leaves)), sizes)[:, None] * count + faces), count)
    corner_start = _starts(np.bincount(owner))
    leaf_movers = np.bitwise_or.reduceat(rig_of(body).movers[corners], corner_start[:-1])

    rows = near[faces[:, 0]] | near[faces[:, 1]] | near[faces[:, 2]]
    far = _far_leaves(np.bitwise_and.reduceat(rows, leaf_start[:-1]), faces, leaf_start)
    far &= far.T
    far_groups = np.logical_or.reduceat(np.logical_or.reduceat(far, group_start[:-1], 0), group_start[:-1], 1)
    return Surface(
        faces=faces,
        face_joint=joint[order],
        leaf_start=leaf_start,
        corner_start=corner_start,
        corners=corners.astype(np.uint32),
        group_start=group_start,
        leaf_movers=leaf_movers,
        group_movers=np.bitwise_or.reduceat(leaf_movers, group_start[:-1]),
        near=near,
        far_leaves=np.packbits(far, 1, bitorder="little"),
        far_groups=np.ascontiguousarray(np.argwhere(np.triu(far_groups)), np.uint32),
        fan_start=_starts(np.bincount(faces.ravel(), minlength=count)),
        fans=(np.argsort(faces.ravel(), kind="stable") // 3).astype(np.uint32),
        caps=np.ascontiguousarray(hole_caps(body.faces), np.uint32),
    )


@tight
def has_bit(bits: NDArray, a: int, b: int) -> int:
    return bits[a, b >> 3] >> (b & 7) & 1


@tight
def touches(bits: NDArray, a: int, faces: NDArray, face: int) -> int:
    """Whether row `a` of packed bits holds a corner of a face."""
    return has_bit(bits, a, faces[face, 0]) | has_bit(bits, a, faces[face, 1]) | has_bit(bits, a, faces[face, 2])


@kernel
def _far_leaves(near_whole_leaf: NDArray, faces: NDArray, leaf_start: NDArray) -> NDArray:
    count = len(near_whole_leaf)
    far = np.zeros((count, count), np.bool_)
    for a in range(count):
        for b in range(count):
            for face in range(leaf_start[b], leaf_start[b + 1]):
                if not touches(near_whole_leaf, a, faces, face):
                    far[a, b] = True
                    break
    return far
