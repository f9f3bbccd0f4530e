"""The exact test on one body: its tables, and room for each thread to pose it in."""

import threading
from collections.abc import Sequence
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from cloaf.body.arrays import BodyArrays
from cloaf.body.rig import Rig, rig_of, with_correctives
from cloaf.body.skeleton import descendants
from cloaf.collision.search import Anchor, Hits, Mesh, Shell, repose, search
from cloaf.collision.surface import GROUP_LEAVES, Surface, surface_of

MOST_HITS = 4096
SLIGHT = 0.005
"""A skinning weight that hasty tests take for none."""
HASTE = 0.1
"""A hasty test allows for this share of the most that the correctives can have moved since the anchor. The bound is
some ten times the usual move, and boxes are loose, so it seldom misses a crossing. What it finds is always one."""


class Collider:
    def __init__(self, rig: Rig, surface: Surface) -> None:
        self.rig, self.surface, self._rooms = rig, surface, threading.local()
        self._whole = Shell(
            rig, surface.clusters, surface.far, np.zeros((len(rig.parents), 2, len(surface.group_joint)))
        )

    @cached_property
    def shell(self) -> Shell:
        """With the joints' influence, which only poses near an anchor need."""
        rig, clusters = self.rig, self.surface.clusters
        count, joints = len(rig.skin_start) - 1, len(rig.parents)

        sizes = np.zeros((count, joints))
        owners = np.repeat(np.arange(count), np.diff(rig.corrective_start))
        sizes[owners, rig.corrective_joint] = np.sqrt(np.einsum("ek,ek->e", rig.corrective, rig.corrective)[:-1])
        weights = np.abs(self._weights)
        both = np.stack([weights @ descendants(rig.parents).T > 0, 1.0001 * sizes * weights.sum(1, keepdims=True)], 2)
        influence = np.maximum.reduceat(both[clusters.members], clusters.member_start[:-1].astype(np.intp))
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
        clusters = self.surface.clusters
        shares = (self._weights @ descendants(self.rig.parents).T)[clusters.members]
        least, most = (
            pick.reduceat(shares, clusters.member_start[:-1].astype(np.intp)).T for pick in (np.minimum, np.maximum)
        )
        return np.where(least > 1 - SLIGHT, 1, np.where(most < SLIGHT, 0, np.nan))

    def hasty(self, free: NDArray[np.bool_]) -> Shell:
        """For hasty tests. They leave out the groups that the free joints (J,) cannot move against each other."""
        carried, shell = self._carried[free], self.shell
        watched = np.packbits((carried[:, None] != carried[..., None]).any(0), 1, bitorder="little")
        far = shell.far._replace(groups=shell.far.groups & watched)
        return shell._replace(far=far, influence=shell.influence * [[1], [HASTE]])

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

    def touching(
        self, anchor: Anchor, parts: NDArray, count: int, reach: float = 0.0, near: tuple[Shell, NDArray] | None = None
    ) -> NDArray[np.bool_]:
        """(count, count) which parts cross or come within `reach` metres, given each group's part (G,).

        The pose is the anchor's own, or one `near` it that is tested with a given shell.
        """
        shell, local = near or (self._whole, anchor.local)
        hits = Hits(*self.room[2:], parts, np.zeros((count, count), bool))
        repose(shell, anchor, local, mesh := self.mesh_for(anchor if near else None))
        search(shell, anchor.corrected, mesh, reach, True, hits)
        return hits.touched

    def hits(self, anchor: Anchor, mesh: Mesh, reach: float = 0.0) -> tuple[Hits, bool]:
        """Every hit, with the joints for parts, and whether they are crossings."""
        found, ranks, joints = *self.room[2:], len(self.rig.parents)
        while True:
            hits = Hits(found, ranks, self.surface.group_joint, np.zeros((joints, joints), bool))
            count, crossed = search(self._whole, anchor.corrected, mesh, reach, False, hits)
            if count <= len(ranks):
                return hits._replace(found=found[:count], ranks=ranks[:count]), crossed
            found, ranks = np.empty((count, 5), np.int64), np.empty(count)


def collider_of(body: BodyArrays, crease: float) -> Collider:
    return body.derived(("collider", crease), lambda: Collider(rig_of(body), surface_of(body, crease)))
