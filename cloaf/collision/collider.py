"""The exact test on one body: its tables, and room for each thread to pose it in."""

import threading
from collections.abc import Sequence
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from cloaf.body.arrays import BodyArrays
from cloaf.body.rig import Rig, rig_of, with_correctives
from cloaf.body.skeleton import WRISTS, descendants
from cloaf.collision.contacts import Spacing
from cloaf.collision.search import Anchor, Hits, Mesh, Shell, refit_all, repose, search
from cloaf.collision.surface import GROUP_LEAVES, Surface, surface_of

MOST_HITS = 4096
SLIGHT = 0.005
"""A skinning weight that hasty tests take for none."""
HASTE = 0.1
"""A hasty test allows for this share of the most that the correctives can have moved since the anchor. The bound is
some ten times the usual move, and boxes are loose, so it seldom misses a crossing. What it finds is always one."""


class Collider:
    def __init__(self, rig: Rig, surface: Surface, gap: float = 0.0, zones: NDArray | None = None) -> None:
        """Surfaces nearer than `gap` metres count as hits, unless they share one of the vertices' `zones` (V,)."""
        self.rig, self.surface, self._rooms = rig, surface, threading.local()
        zones = np.zeros(len(rig.skin_start) - 1, np.int64) if zones is None else zones
        least, most = self._by_group(np.minimum, zones), self._by_group(np.maximum, zones)
        self.spacing = Spacing(float(gap), zones, least * (least == most))
        self._whole = Shell(
            rig, surface.clusters, surface.far, self.spacing, np.zeros((len(rig.parents), 2, len(least)))
        )

    def _by_group(self, pick: np.ufunc, values: NDArray) -> NDArray:
        clusters = self.surface.clusters
        return pick.reduceat(values[clusters.members], clusters.member_start[:-1].astype(np.intp))

    @cached_property
    def shell(self) -> Shell:
        """With the joints' influence, which only poses near an anchor need."""
        rig = self.rig
        count, joints = len(rig.skin_start) - 1, len(rig.parents)

        sizes = np.zeros((count, joints))
        owners = np.repeat(np.arange(count), np.diff(rig.corrective_start))
        sizes[owners, rig.corrective_joint] = np.sqrt(np.einsum("ek,ek->e", rig.corrective, rig.corrective)[:-1])
        weights = np.abs(self._weights)
        both = np.stack([weights @ descendants(rig.parents).T > 0, 1.0001 * sizes * weights.sum(1, keepdims=True)], 2)
        influence = self._by_group(np.maximum, both)
        return self._whole._replace(influence=np.ascontiguousarray(influence.transpose(1, 2, 0)))

    @property
    def _weights(self) -> NDArray:
        rig = self.rig
        weights = np.zeros((len(rig.skin_start) - 1, len(rig.parents)))
        weights[np.repeat(np.arange(len(weights)), np.diff(rig.skin_start)), rig.skin_joint] = rig.skin_weight
        return weights

    @cached_property
    def _carried(self) -> NDArray:
        """(J, G) 1 where a joint carries all of a group, 0 where it carries none, and NaN in between."""
        shares = self._weights @ descendants(self.rig.parents).T
        least, most = self._by_group(np.minimum, shares).T, self._by_group(np.maximum, shares).T
        return np.where(least > 1 - SLIGHT, 1, np.where(most < SLIGHT, 0, np.nan))

    def hasty(self, free: NDArray[np.bool_]) -> Shell:
        """For hasty tests. They leave out the groups that the free joints (J,) cannot move against each other."""
        carried = self._carried[free]
        shell = _watching(self.shell, (carried[:, None] != carried[..., None]).any(0))
        return shell._replace(influence=shell.influence * [[1], [HASTE]])

    @property
    def room(self) -> tuple[Mesh, Mesh, NDArray, NDArray]:
        """This thread's two meshes, and its `found` and `ranks` for `Hits`. Each use overwrites the last."""
        if not hasattr(self._rooms, "own"):
            self._rooms.own = self._mesh(), self._mesh(), np.empty((MOST_HITS, 5), np.int64), np.empty(MOST_HITS)
        return self._rooms.own

    def _mesh(self) -> Mesh:
        count, joints, groups = len(self.rig.skin_start) - 1, len(self.rig.parents), len(self.surface.group_joint)
        return Mesh(
            local=np.zeros((joints, 3, 3)),
            frames=np.zeros((5 * joints, 4)),
            bends=np.zeros((joints, 10)),
            sway=np.zeros((2, groups)),
            vertices=np.zeros((count, 4)),
            exact=np.zeros(count, bool),
            boxes=np.full((2 * groups + (groups + 7) // 8, 6, 8), np.nan, np.float32),
            face_boxes=np.zeros((GROUP_LEAVES * groups, 6, 8), np.float32),
            boxed=np.zeros(GROUP_LEAVES * groups, bool),
        )

    def anchors(self, rests: Sequence[NDArray], poses: NDArray) -> list[Anchor]:
        """For poses (N, J, 3, 3). `WIDE` cost what one does."""
        return [Anchor(*pair) for pair in zip(poses, with_correctives(self.rig, rests, poses), strict=True)]

    def mesh_for(self, anchor: Anchor | None) -> Mesh:
        """This thread's first mesh, ready to be reposed near an anchor."""
        mesh = self.room[0]
        if anchor is None or anchor is not getattr(self._rooms, "anchor", None):
            self._rooms.anchor, mesh.local[0, 0, 0] = anchor, np.nan
        return mesh

    def posed(self, anchor: Anchor) -> Mesh:
        """This thread's first mesh, skinned in full."""
        repose(self._whole, anchor, anchor.local, mesh := self.mesh_for(None))
        return mesh

    def reposed(self, anchor: Anchor, shell: Shell, local: NDArray) -> Mesh:
        """This thread's first mesh, in a pose near an anchor."""
        repose(shell, anchor, local, mesh := self.mesh_for(anchor))
        return mesh

    def placed(self, vertices: NDArray) -> Mesh:
        """This thread's first mesh, with any vertices (V, 3)."""
        mesh = self.mesh_for(None)
        mesh.vertices[:, :3], mesh.exact[:], mesh.boxed[:], mesh.sway[:] = vertices, True, False, 0
        refit_all(self.surface.clusters, mesh)
        return mesh

    def touching(
        self, anchor: Anchor, parts: NDArray, count: int, reach: float = 0.0, near: tuple[Shell, NDArray] | None = None
    ) -> NDArray[np.bool_]:
        """(count, count) which parts cross or come within `reach` metres, given each group's part (G,).

        The pose is the anchor's own, or one `near` it that is tested with a given shell.
        """
        shell, mesh = (near[0], self.reposed(anchor, *near)) if near else (self._whole, self.posed(anchor))
        hits = Hits(*self.room[2:], parts, np.zeros((count, count), bool))
        search(shell, anchor.corrected, mesh, reach, True, hits)
        return hits.touched

    def hits(self, mesh: Mesh, reach: float = 0.0, groups: NDArray | None = None) -> tuple[Hits, bool]:
        """Every hit in a whole mesh, with the joints for parts, and whether they are crossings.

        Given some `groups` (G,), pairs of the others are left out.
        """
        found, ranks, joints = *self.room[2:], len(self.rig.parents)
        shell = self._whole if groups is None else _watching(self._whole, groups | groups[:, None])
        while True:
            hits = Hits(found, ranks, self.surface.group_joint, np.zeros((joints, joints), bool))
            count, crossed = search(shell, mesh.vertices, mesh, reach, False, hits)
            if count <= len(ranks):
                return hits._replace(found=found[:count], ranks=ranks[:count]), crossed
            found, ranks = np.empty((count, 5), np.int64), np.empty(count)


def _watching(shell: Shell, pairs: NDArray[np.bool_]) -> Shell:
    return shell._replace(far=shell.far._replace(groups=shell.far.groups & np.packbits(pairs, 1, bitorder="little")))


def collider_of(body: BodyArrays, crease: float, gap: float = 0.0) -> Collider:
    """No gap is asked within a hand, whose fingers lie close in any pose."""

    def build() -> Collider:
        hands = descendants(body.parents)[list(WRISTS)][:, body.weights.argmax(1)]
        return Collider(rig_of(body), surface_of(body, crease), gap, ([1, 2] @ hands).astype(np.int64))

    return body.derived(("collider", crease, gap), build)
