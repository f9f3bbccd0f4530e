"""A body's triangles in fixed clusters, with the pairs that are far enough apart to count.

Triangles are sorted into leaves of up to 8, and leaves into groups of 16, some of them empty. Both stay compact under
skinning because a group never spans two joints, so posing only has to refit their boxes.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from cloaf.body.arrays import BodyArrays
from cloaf.body.rig import starts_of
from cloaf.body.skeleton import WRISTS, descendants
from cloaf.collision import CREASE_M, HAND_SCALE
from cloaf.errors import InputError
from cloaf.native import stamp_of

LEAF_FACES = 8
GROUP_LEAVES = 16
ALL_FAR = 0


class Clusters(NamedTuple):
    """Lists are delimited by `*_start`: item i owns entries `start[i]` to `start[i + 1]`."""

    faces: NDArray  # (F, 3), leaf after leaf
    leaf_start: NDArray  # into faces
    corner_start: NDArray  # into corners
    corners: NDArray  # each leaf's distinct vertices
    member_start: NDArray  # into members
    members: NDArray  # each group's distinct vertices


class FarPairs(NamedTuple):
    """Which pairs count, as bits. Each pair is there once, with the earlier group or face first."""

    groups: NDArray  # (G, G / 8) the groups that have a face which counts against each group
    table: NDArray  # (G, G) a pair of groups' place in the next two; `ALL_FAR` is shared
    leaves: NDArray  # (P, 16) for each leaf of the first group, 16 bits for the second's
    faces: NDArray  # (P, 16, 16, 8) for two leaves, and each face of the first, 8 bits for the second's


class Fans(NamedTuple):
    start: NDArray  # into faces
    faces: NDArray  # around each vertex
    caps: NDArray  # (C, 3) triangles that close holes


class Surface(NamedTuple):
    clusters: Clusters
    far: FarPairs
    fans: Fans
    group_joint: NDArray  # (G,) the joint with most weight on each group's faces


def surface_of(body: BodyArrays, crease: float = CREASE_M) -> Surface:
    if not 0 <= crease < np.inf:
        raise InputError(f"the crease distance is {crease}; give a distance in metres, such as {CREASE_M}")

    def build() -> list[NDArray]:
        clusters, far, fans, joints = build_surface(body, near_vertices(body, crease))
        return [*clusters, *far, *fans, joints]

    def load() -> Surface:
        arrays = body.stored([stamp_of(__name__), crease, HAND_SCALE], build)
        return Surface(Clusters(*arrays[:6]), FarPairs(*arrays[6:10]), Fans(*arrays[10:13]), arrays[13])

    return body.derived(("surface", crease), load)


def near_vertices(body: BodyArrays, crease: float) -> NDArray[np.uint8]:
    """Packed bits (V, V / 8): which vertices lie within the crease distance of each other."""
    from cloaf.collision.topology import joined_graph, within  # SciPy is slow to import

    def build() -> NDArray[np.uint8]:
        graph = joined_graph(body.template, body.faces).tocoo()
        scale = 1 + (HAND_SCALE - 1) * body.weights @ descendants(body.parents)[list(WRISTS)].sum(0)
        graph.data *= (scale[graph.row] + scale[graph.col]) / 2
        return within(graph.tocsr(), crease)

    return body.derived(("near", crease), build)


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


def build_surface(body: BodyArrays, near: NDArray[np.uint8]) -> Surface:
    from cloaf.collision.topology import hole_caps

    centres, joint = body.template[body.faces].mean(1), body.weights[body.faces].sum(1).argmax(1)
    size, count = LEAF_FACES * GROUP_LEAVES, len(body.template)
    groups = [group for part in np.unique(joint) for group in _halve(np.flatnonzero(joint == part), centres, size)]
    slots = np.full((len(groups), GROUP_LEAVES, LEAF_FACES), -1)
    for own, group in zip(slots, groups, strict=True):
        for leaf, members in zip(own, _halve(group, centres, LEAF_FACES), strict=False):
            leaf[: len(members)] = members
    faces, places = body.faces[slots[slots >= 0]], np.flatnonzero(slots >= 0)

    def distinct(per: int) -> tuple[NDArray, NDArray]:
        owners, vertices = np.divmod(np.unique(places[:, None] // per * count + faces), count)
        order = np.lexsort((np.count_nonzero(body.weights, axis=1)[vertices], owners))  # so that branches are foreseen
        return starts_of(np.bincount(owners, minlength=slots.size // per)), vertices[order].astype(np.uint32)

    leaf_start = starts_of((slots >= 0).sum(2))
    clusters = Clusters(faces.astype(np.uint32), leaf_start, *distinct(LEAF_FACES), *distinct(size))
    around = (np.argsort(faces.ravel(), kind="stable") // 3).astype(np.uint32)
    fans = Fans(
        starts_of(np.bincount(faces.ravel(), minlength=count)),
        around,
        np.ascontiguousarray(hole_caps(body.faces), np.uint32),
    )
    return Surface(clusters, _far_pairs(body.faces[slots], slots >= 0, near), fans, joint[slots[:, 0, 0]])


def _far_pairs(corners: NDArray, used: NDArray[np.bool_], near: NDArray[np.uint8]) -> FarPairs:
    """`corners` (G, 16, 8, 3) are those of the face in each slot, if it is `used`."""
    count, size = len(used), LEAF_FACES * GROUP_LEAVES
    table = np.full((count, count), -1, np.int32)
    blocks = [np.full((1, GROUP_LEAVES, LEAF_FACES, GROUP_LEAVES), 255, np.uint8)]
    earlier = np.packbits(np.triu(np.ones((size, size), bool), 1), 1, bitorder="little").reshape(blocks[0].shape[1:])
    for second in range(count):
        rows = np.bitwise_or.reduce(near[corners[second].reshape(size, 3)], 1)
        columns = np.packbits(np.unpackbits(rows, 1, len(near), "little").T.copy(), 1, bitorder="little")
        close = np.bitwise_or.reduce(columns[np.moveaxis(corners[: second + 1], -1, 0)], 0)
        real = np.packbits(used[second].ravel(), bitorder="little") * used[: second + 1, ..., None]
        far = ~close & real
        far[second] &= earlier
        some, every = far.any((1, 2, 3)), (far == real).all((1, 2, 3))
        table[np.flatnonzero(every), second] = ALL_FAR
        mixed = np.flatnonzero(some & ~every)
        table[mixed, second] = sum(map(len, blocks)) + np.arange(len(mixed))
        blocks.append(far[mixed])
    faces = np.ascontiguousarray(np.concatenate(blocks).swapaxes(2, 3))
    leaves = (faces.any(3) @ (1 << np.arange(GROUP_LEAVES))).astype(np.uint16)
    return FarPairs(np.packbits(table >= 0, 1, bitorder="little"), table, leaves, faces)
