"""The exact test with no exemption: triangles that meet, however near they are along the surface.

Neighbours may touch along what they share, and pairs that cross in the template, as SMPL-X's eyes do, may stay so.
"""

from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from cloaf.body.arrays import BodyArrays
from cloaf.body.vectors import Vec, add, cross, dot, norm, row, sub
from cloaf.collision.collider import Collider, collider_of
from cloaf.collision.search import Mesh
from cloaf.collision.surface import GROUP_LEAVES, Fans, Surface
from cloaf.collision.triangles import segment_meets
from cloaf.native import helper, int64, stamp_of, tight


class Creases:
    """Faces are numbered as in the surface's clusters, which do not depend on the crease distance."""

    def __init__(self, body: BodyArrays) -> None:
        self.collider, self._body = collider_of(body, 0.0), body
        self.faces, starts = self.collider.surface.clusters.faces, self.collider.surface.clusters.leaf_start
        leaves = np.repeat(np.arange(len(starts) - 1), np.diff(starts))
        self.group_of, self._leaf_of = np.divmod(leaves, GROUP_LEAVES)
        self._slot_of = np.arange(len(leaves)) - starts[leaves]
        self._likely = np.zeros(len(self.collider.surface.group_joint), bool)

    def _apart(self, mesh: Mesh, groups: NDArray | None) -> NDArray:
        return self.collider.hits(mesh, groups=groups)[0].found[:, :2].copy()

    def _neighbours(self, mesh: Mesh, groups: NDArray | None) -> NDArray:
        clusters, fans = self.collider.surface.clusters, self.collider.surface.fans
        wanted = np.zeros(len(mesh.vertices), bool)
        wanted[
            clusters.members if groups is None else clusters.members[np.repeat(groups, np.diff(clusters.member_start))]
        ] = True
        pairs = np.empty((len(self.faces), 2), np.int64)
        return pairs[: _fold_pairs(fans, self.faces, mesh.vertices, wanted, pairs)]

    @cached_property
    def _given(self) -> NDArray:
        """The codes of the pairs that meet in the template."""

        def build() -> list[NDArray]:
            mesh = Collider(self.collider.rig, self.collider.surface).placed(self._body.template)
            return [np.r_[self._apart(mesh, None), self._neighbours(mesh, None)] @ [len(self.faces), 1]]

        return self._body.stored([stamp_of(__name__)], build)[0]

    def meeting(self, mesh: Mesh, groups: NDArray | None = None) -> NDArray:
        """The pairs of faces (P, 2) that meet in a whole mesh; given `groups` (G,), at least those in these."""
        return np.r_[self._new(self._apart(mesh, groups)), self._new(self._neighbours(mesh, groups))]

    def _new(self, pairs: NDArray) -> NDArray:
        return pairs[~np.isin(pairs @ [len(self.faces), 1], self._given)] if len(self._given) else pairs

    def any_in(self, mesh: Mesh, surface: Surface) -> bool:
        """Whether triangles meet that are too near to count on a surface. It looks first where it last found some."""
        for groups in (self._likely, None):
            pairs = self._new(self._apart(mesh, groups))
            if len(pairs := pairs[~self._far(pairs, surface)]):
                if groups is None:  # the group with most, since it will have some for longest
                    self._likely = np.arange(len(self._likely)) == np.bincount(self.group_of[pairs].ravel()).argmax()
                return True
        return bool(len(self._new(self._neighbours(mesh, None))))

    def _far(self, pairs: NDArray, surface: Surface) -> NDArray[np.bool_]:
        one, other = pairs.T
        block = surface.far.table[self.group_of[one], self.group_of[other]]
        bits = surface.far.faces[block, self._leaf_of[one], self._leaf_of[other], self._slot_of[one]]
        return (block >= 0) & (bits >> self._slot_of[other] & 1 > 0)


def creases_of(body: BodyArrays) -> Creases:
    return body.derived("creases", lambda: Creases(body))


@helper
def _rim(faces: NDArray, face: int, hub: int) -> tuple[int, int]:
    """A face's two other corners, in order."""
    at = 0 if faces[face, 0] == hub else 1 if faces[face, 1] == hub else 2
    return int64(faces[face, (at + 1) % 3]), int64(faces[face, (at + 2) % 3])


@helper
def _lies_flat(fans: Fans, faces: NDArray, vertices: NDArray, hub: int) -> bool:
    """Whether a closed fan of faces, seen along its normal, all faces one way and goes round once. Nearly all do."""
    centre, normal, unclosed = row(vertices, hub), (0.0, 0.0, 0.0), 0
    across: Vec = normal
    for entry in range(fans.start[hub], fans.start[hub + 1]):
        a, b = _rim(faces, int64(fans.faces[entry]), hub)
        one, other = sub(row(vertices, a), centre), sub(row(vertices, b), centre)
        normal, across, unclosed = add(normal, cross(one, other)), add(one, other), unclosed + a - b
    across, rounds = cross(normal, across), 0
    for entry in range(fans.start[hub], fans.start[hub + 1]):
        a, b = _rim(faces, int64(fans.faces[entry]), hub)
        one, other = sub(row(vertices, a), centre), sub(row(vertices, b), centre)
        if not dot(cross(one, other), normal) > 1e-4 * dot(normal, normal):
            return False
        rounds += dot(one, across) < 0 <= dot(other, across)
    return rounds == 1 and unclosed == 0


@tight
def _fold_pairs(fans: Fans, faces: NDArray, vertices: NDArray, wanted: NDArray, pairs: NDArray) -> int:
    """Write the faces around the wanted vertices that meet beyond what they share; give how many fitted."""
    count = 0
    for hub in range(len(wanted)):
        if not wanted[hub] or _lies_flat(fans, faces, vertices, hub):
            continue
        first, last, o = int64(fans.start[hub]), int64(fans.start[hub + 1]), row(vertices, hub)
        for i in range(first, last):
            for j in range(i + 1, last):
                (a, b), (c, d) = _rim(faces, int64(fans.faces[i]), hub), _rim(faces, int64(fans.faces[j]), hub)
                p, q, r, s = row(vertices, a), row(vertices, b), row(vertices, c), row(vertices, d)
                if a == d or b == c:  # folded shut about their edge, to within a microradian
                    one, other = cross(sub(p, o), sub(q, o)), cross(sub(r, o), sub(s, o))
                    meet = dot(one, other) <= (1e-12 - 1) * norm(one) * norm(other)
                else:
                    meet = segment_meets(p, q, (o, r, s)) or segment_meets(r, s, (o, p, q))
                if meet and count < len(pairs):
                    pairs[count, 0], pairs[count, 1] = fans.faces[i], fans.faces[j]
                    count += 1
    return count
