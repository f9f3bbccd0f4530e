"""The exact test with no exemption: triangles that meet, however near they are along the surface.

Neighbours may touch along what they share, and pairs that cross in the template, as SMPL-X's eyes do, may stay so.
Faces with no common vertex go through the usual search, with a crease distance of zero. The others lie in the fan
around their common vertex, its *hub*, and are tested fan by fan.
"""

from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from cloaf.body.arrays import BodyArrays
from cloaf.body.vectors import ZERO, Vec, add, cross, dot, norm, row, sub
from cloaf.collision.collider import Collider, collider_of
from cloaf.collision.posing import PosedMesh
from cloaf.collision.surface import GROUP_LEAVES, NONE_FAR, Fans, Surface
from cloaf.collision.triangles import segment_meets
from cloaf.native import helper, inlined, int64, noalloc_kernel, source_hash

FOLDED_SHUT_COSINE = 1e-12 - 1
"""Two faces on one edge meet if their normals are opposite to within about a microradian."""
MIN_FAN_SHARE = 1e-4
"""A face with less than this share of its fan's projected area is too nearly edge-on to be passed without a test."""


class Creases:
    """The test on one body. Faces are numbered as in its clusters, which do not depend on the crease distance."""

    def __init__(self, body: BodyArrays) -> None:
        self._body = body
        self.collider = collider_of(body, crease=0.0)
        clusters = self.collider.surface.clusters
        self.faces = clusters.faces
        face_leaves = np.repeat(np.arange(len(clusters.leaf_start) - 1), np.diff(clusters.leaf_start))
        self._group_of, self._leaf_of = np.divmod(face_leaves, GROUP_LEAVES)
        self._slot_of = np.arange(len(face_leaves)) - clusters.leaf_start[face_leaves]
        self._likely_groups = np.zeros(len(self.collider.surface.group_joint), bool)

    def crossing_pairs(self, mesh: PosedMesh, groups: NDArray | None = None) -> NDArray:
        """Return the faces (P, 2) that meet in a fully skinned mesh; with a mask of `groups` (G,), at least theirs."""
        return self._without_template_pairs(self._all_pairs(mesh, groups))

    def any_in(self, mesh: PosedMesh, surface: Surface) -> bool:
        """Return whether any faces of a mesh meet that are too near each other to count as a crossing on `surface`."""
        # A crease usually lasts from one pose to the next, so look first where the last one was.
        if len(self._disjoint_creases(mesh, surface, self._likely_groups)):
            return True
        pairs = self._disjoint_creases(mesh, surface, None)
        if len(pairs):
            # The group with most pairs will have some for longest.
            busiest_group = np.bincount(self._group_of[pairs].ravel()).argmax()
            self._likely_groups = np.arange(len(self._likely_groups)) == busiest_group
            return True
        return len(self._without_template_pairs(self._adjacent_pairs(mesh, None))) > 0

    def _all_pairs(self, mesh: PosedMesh, groups: NDArray | None) -> NDArray:
        return np.r_[self._disjoint_pairs(mesh, groups), self._adjacent_pairs(mesh, groups)]

    def _disjoint_pairs(self, mesh: PosedMesh, groups: NDArray | None) -> NDArray:
        """Return the faces (P, 2) that meet and have no vertex in common."""
        hits, _ = self.collider.find_hits(mesh, groups=groups)
        return hits.pairs[:, :2].copy()

    def _disjoint_creases(self, mesh: PosedMesh, surface: Surface, groups: NDArray | None) -> NDArray:
        """Return those of the disjoint pairs (P, 2) that are neither the template's nor far apart on `surface`."""
        pairs = self._without_template_pairs(self._disjoint_pairs(mesh, groups))
        first, second = pairs.T
        group_pairs = surface.far.table[self._group_of[first], self._group_of[second]]
        masks = surface.far.faces[group_pairs, self._leaf_of[first], self._leaf_of[second], self._slot_of[first]]
        has_far_bit = (masks >> self._slot_of[second]) & 1 == 1
        return pairs[(group_pairs == NONE_FAR) | ~has_far_bit]

    def _adjacent_pairs(self, mesh: PosedMesh, groups: NDArray | None) -> NDArray:
        """Return the faces (P, 2) that have a vertex in common and meet elsewhere too."""
        surface = self.collider.surface
        hubs = surface.clusters.members
        if groups is not None:
            hubs = hubs[np.repeat(groups, np.diff(surface.clusters.member_start))]
        is_hub = np.zeros(len(mesh.vertices), bool)
        is_hub[hubs] = True
        pairs = np.empty((len(self.faces), 2), np.int64)
        count = _find_folds(surface.fans, self.faces, mesh.vertices, is_hub, pairs)
        return pairs[:count]

    def _without_template_pairs(self, pairs: NDArray) -> NDArray:
        if not len(self._template_codes):
            return pairs
        return pairs[~np.isin(self._codes(pairs), self._template_codes)]

    def _codes(self, pairs: NDArray) -> NDArray:
        """Return one integer for each pair of faces (P, 2)."""
        return pairs[:, 0] * len(self.faces) + pairs[:, 1]

    @cached_property
    def _template_codes(self) -> NDArray:
        """The codes of the pairs that meet in the template."""

        def build() -> list[NDArray]:
            # The caller's mesh is this thread's mesh of `self.collider`, so the template needs another collider.
            mesh = Collider(self.collider.rig, self.collider.surface).set_vertices(self._body.template)
            return [self._codes(self._all_pairs(mesh, None))]

        return self._body.stored([source_hash(__name__)], build)[0]


def creases_of(body: BodyArrays) -> Creases:
    """Return a body's test for creases, which is built once."""
    return body.derived("creases", lambda: Creases(body))


@noalloc_kernel
def _find_folds(fans: Fans, faces: NDArray, vertices: NDArray, is_hub: NDArray, pairs: NDArray) -> int:
    """Write into `pairs` the faces around each hub that meet beyond what they share, and return how many fitted."""
    count = 0
    for hub in range(len(is_hub)):
        if not is_hub[hub] or _is_unfolded(fans, faces, vertices, hub):
            continue
        end = int64(fans.start[hub + 1])
        for i in range(int64(fans.start[hub]), end):
            for j in range(i + 1, end):
                face = int64(fans.faces[i])
                other_face = int64(fans.faces[j])
                if _neighbours_meet(faces, vertices, hub, face, other_face) and count < len(pairs):
                    pairs[count, 0] = face
                    pairs[count, 1] = other_face
                    count += 1
    return count


@inlined
def _neighbours_meet(faces: NDArray, vertices: NDArray, hub: int, face: int, other_face: int) -> bool:
    """Return whether two faces around a hub, the triangles opq and ors, meet beyond what they share."""
    rim = _rim(faces, face, hub)
    other_rim = _rim(faces, other_face, hub)
    o = row(vertices, hub)
    p = row(vertices, rim[0])
    q = row(vertices, rim[1])
    r = row(vertices, other_rim[0])
    s = row(vertices, other_rim[1])
    if rim[0] == other_rim[1] or rim[1] == other_rim[0]:  # They share an edge.
        normal = cross(sub(p, o), sub(q, o))
        other_normal = cross(sub(r, o), sub(s, o))
        return dot(normal, other_normal) <= FOLDED_SHUT_COSINE * norm(normal) * norm(other_normal)
    # Whatever else they share is a segment from the hub, which ends on the rim of one of them.
    return segment_meets(p, q, (o, r, s)) or segment_meets(r, s, (o, p, q))


@helper
def _is_unfolded(fans: Fans, faces: NDArray, vertices: NDArray, hub: int) -> bool:
    """Return whether a fan is closed and, seen along its normal, faces one way and goes round once. Nearly all do."""
    centre = row(vertices, hub)
    normal: Vec = ZERO
    direction: Vec = ZERO  # This ends up pointing through the middle of the last face.
    rim_balance = 0  # In a closed fan, each vertex starts one rim edge and ends another, so their indices cancel.
    for entry in range(fans.start[hub], fans.start[hub + 1]):
        a, b = _rim(faces, int64(fans.faces[entry]), hub)
        spoke = sub(row(vertices, a), centre)
        next_spoke = sub(row(vertices, b), centre)
        normal = add(normal, cross(spoke, next_spoke))
        direction = add(spoke, next_spoke)
        rim_balance += a - b

    # The rim passes that direction once for each time that it goes round.
    sideways = cross(normal, direction)
    num_rounds = 0
    for entry in range(fans.start[hub], fans.start[hub + 1]):
        a, b = _rim(faces, int64(fans.faces[entry]), hub)
        spoke = sub(row(vertices, a), centre)
        next_spoke = sub(row(vertices, b), centre)
        if not dot(cross(spoke, next_spoke), normal) > MIN_FAN_SHARE * dot(normal, normal):
            return False
        num_rounds += dot(spoke, sideways) < 0 <= dot(next_spoke, sideways)
    return num_rounds == 1 and rim_balance == 0


@helper
def _rim(faces: NDArray, face: int, hub: int) -> tuple[int, int]:
    """Return the two vertices of a face that follow the hub, in order."""
    corner = 0 if faces[face, 0] == hub else 1 if faces[face, 1] == hub else 2
    return int64(faces[face, (corner + 1) % 3]), int64(faces[face, (corner + 2) % 3])
