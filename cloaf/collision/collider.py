"""The exact test on one body: its tables, and a workspace for each thread to pose it in.

A descent may use *approximate* tests, which take two short cuts. They underestimate how far the correctives have moved,
and they skip the pairs of groups that the free joints can hardly move against each other. What they find is always a
crossing, but they may miss one, so the end of such a descent needs the full test.
"""

import logging
import threading
from collections.abc import Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from cloaf.body.arrays import BodyArrays
from cloaf.body.blocks import add_correctives
from cloaf.body.rig import Rig, rest_shape, rig_of
from cloaf.body.rotations import identities
from cloaf.body.skeleton import WRISTS, descendants
from cloaf.collision import CREASE_M
from cloaf.collision.contacts import Spacing
from cloaf.collision.posing import CollisionModel, PosedMesh, ReferencePose, fit_all_boxes, pose_mesh
from cloaf.collision.search import Hits, first_without_hits, search
from cloaf.collision.surface import Surface, pack_bits, surface_of
from cloaf.simd import LANES

log = logging.getLogger(__name__)
HIT_CAPACITY = 4096
"""A thread's buffers hold so many hits."""
NEGLIGIBLE_WEIGHT = 0.005
"""Approximate tests take a skinning weight below this for zero."""
APPROXIMATE_SLACK = 0.1
"""Approximate tests allow for this share of the bound on the correctives' move. The bound is some ten times the usual
move, and boxes are loose, so they seldom miss a crossing."""
BOUND_SAFETY = 1.0001
"""The bound on the correctives is grown by this factor, because it is summed in float32."""
UNUSED_SHAPE = np.zeros((0, 3, LANES))
"""A search never reads the base shape of a mesh whose vertices are all exact."""


class CollisionWorkspace(NamedTuple):
    """One thread's buffers. Each use overwrites the last."""

    mesh: PosedMesh  # the one that `Collider`'s methods return
    spare_mesh: PosedMesh  # for a descent, which holds two poses at once
    hit_pairs: NDArray  # (`HIT_CAPACITY`, 5)
    hit_keys: NDArray  # (`HIT_CAPACITY`,)
    latest_group: NDArray  # (1,) as in `Hits`


class Collider:
    """Poses one body, and tests it exactly. Any number of threads may share a collider."""

    def __init__(self, rig: Rig, surface: Surface, gap: float = 0.0, zones: NDArray | None = None) -> None:
        """Count surfaces nearer than `gap` metres as hits, unless they share one of the vertices' `zones` (V,)."""
        self.rig = rig
        self.surface = surface
        self._per_thread = threading.local()
        if zones is None:
            zones = np.zeros(rig.num_vertices, np.int64)
        lowest_zone = self._reduce_groups(np.minimum, zones)
        highest_zone = self._reduce_groups(np.maximum, zones)
        self.spacing = Spacing(float(gap), zones, group_zones=lowest_zone * (lowest_zone == highest_zone))
        # A mesh that is skinned in full has no use for the joints' influence, which takes time to work out.
        num_joints = len(rig.parents)
        self._plain_model = CollisionModel(
            rig=rig,
            clusters=surface.clusters,
            far=surface.far,
            spacing=self.spacing,
            carries=np.zeros((num_joints, len(surface.group_joint)), bool),
            carries_block=np.zeros((num_joints, len(rig.block_vertices)), bool),
            corrective_bounds=np.zeros((num_joints, len(surface.group_joint))),
        )

    def reference_poses(self, rests: Sequence[NDArray], rotations: NDArray) -> list[ReferencePose]:
        """Return poses (N, J, 3, 3) with their correctives. Ask for `POSES_PER_PASS` at once, if possible."""
        corrected = add_correctives(self.rig, rests, rotations)
        return [ReferencePose(*fields) for fields in zip(rotations, rests, corrected, strict=True)]

    def skin(self, reference: ReferencePose) -> PosedMesh:
        """Return this thread's mesh, skinned in full in a reference pose."""
        mesh = self.mesh_for(None)
        pose_mesh(self._plain_model, reference, reference.rotations, mesh)
        return mesh

    def skin_near(self, reference: ReferencePose, model: CollisionModel, rotations: NDArray) -> PosedMesh:
        """Return this thread's mesh in a pose (J, 3, 3) near a reference, with its vertices not yet exact."""
        mesh = self.mesh_for(reference)
        pose_mesh(model, reference, rotations, mesh)
        return mesh

    def set_vertices(self, vertices: NDArray) -> PosedMesh:
        """Return this thread's mesh with any vertices, (V, 3) in metres."""
        mesh = self.mesh_for(None)
        mesh.vertices[:, :3] = vertices
        mesh.is_exact[:] = True
        mesh.has_face_boxes[:] = False
        mesh.slack[:] = 0
        fit_all_boxes(self.surface.clusters, mesh)
        return mesh

    def find_hits(self, mesh: PosedMesh, reach: float = 0.0, groups: NDArray | None = None) -> tuple[Hits, bool]:
        """Return every hit in a mesh from `skin` or `set_vertices`, and whether they are crossings.

        The parts are the joints. With a mask of `groups` (G,), only the pairs with one of those in them are searched.
        """
        model = self._plain_model
        if groups is not None:
            model = _restrict(model, groups | groups[:, None])
        hits = self.empty_hits(self.surface.group_joint, num_parts=len(self.rig.parents))
        while True:
            count, has_crossing = search(model, UNUSED_SHAPE, mesh, reach, False, hits)
            if count <= len(hits.keys):
                return hits._replace(pairs=hits.pairs[:count], keys=hits.keys[:count]), has_crossing
            hits = hits._replace(pairs=np.empty((count, 5), np.int64), keys=np.empty(count))

    def touching_parts(
        self,
        reference: ReferencePose,
        parts: NDArray,
        num_parts: int,
        reach: float = 0.0,
        near: tuple[CollisionModel, NDArray] | None = None,
    ) -> NDArray[np.bool_]:
        """Return which parts cross or come within `reach` metres, (num_parts, num_parts), given each group's part (G,).

        The pose is the reference's own, unless `near` gives a model to test with and the rotations of a pose nearby.
        """
        if near is None:
            model = self._plain_model
            rotations = reference.rotations
            mesh = self.mesh_for(None)
        else:
            model, rotations = near
            mesh = self.mesh_for(reference)
        hits = self.empty_hits(parts, num_parts)
        first_without_hits(model, reference, rotations[None], mesh, reach, hits)
        return hits.touched

    def first_clean(self, reference: ReferencePose, model: CollisionModel, poses: NDArray) -> int | None:
        """Return the index of the first clean one of some poses (K, J, 3, 3) near a reference, if there is any."""
        # With the whole body as one part, each search ends at its first crossing.
        hits = self.empty_hits(np.zeros_like(self.surface.group_joint), num_parts=1)
        index = first_without_hits(model, reference, poses, self.mesh_for(reference), 0.0, hits)
        return index if index < len(poses) else None

    @property
    def workspace(self) -> CollisionWorkspace:
        """This thread's buffers."""
        if not hasattr(self._per_thread, "workspace"):
            num_groups = len(self.surface.group_joint)
            self._per_thread.workspace = CollisionWorkspace(
                mesh=PosedMesh.allocate(self.rig, num_groups),
                spare_mesh=PosedMesh.allocate(self.rig, num_groups),
                hit_pairs=np.empty((HIT_CAPACITY, 5), np.int64),
                hit_keys=np.empty(HIT_CAPACITY),
                latest_group=np.zeros(1, np.int64),
            )
        return self._per_thread.workspace

    def mesh_for(self, reference: ReferencePose | None) -> PosedMesh:
        """Return this thread's mesh, which keeps its boxes only if it was last posed near the same reference."""
        mesh = self.workspace.mesh
        if reference is None or reference is not getattr(self._per_thread, "reference", None):
            self._per_thread.reference = reference
            mesh.forget_pose()
        return mesh

    def empty_hits(self, parts: NDArray, num_parts: int) -> Hits:
        """Return this thread's buffers for a search in which group g belongs to `parts[g]`."""
        workspace = self.workspace
        touched = np.zeros((num_parts, num_parts), bool)
        return Hits(workspace.hit_pairs, workspace.hit_keys, parts, touched, workspace.latest_group)

    @cached_property
    def model(self) -> CollisionModel:
        """The model for exact tests near a reference pose, with each joint's influence on each group."""
        rig = self.rig
        weights = np.abs(self._dense_weights())
        carries_vertex = weights @ descendants(rig.parents).T > 0
        carries_group = self._reduce_groups(np.maximum, carries_vertex)
        # A box is fitted only to vertices that were just skinned, so a group that moves takes all its blocks along.
        clusters = self.surface.clusters
        carries_block = np.zeros((len(rig.block_vertices), len(rig.parents)), bool)
        for group, members in enumerate(np.split(clusters.members, clusters.member_start[1:-1])):
            carries_block[rig.vertex_slots[members] // LANES] |= carries_group[group]

        # A corrective is linear in R, so by Cauchy-Schwarz it changes by at most its Frobenius norm times |R - R_ref|.
        norms = np.sqrt(np.einsum("ekal,ekal->el", rig.corrective, rig.corrective))
        corrective_norms = self._by_vertex_and_joint(rig.corrective_start, rig.corrective_joint, norms)
        # Skinning then lengthens that change by at most the sum of the weights.
        bounds = BOUND_SAFETY * corrective_norms * weights.sum(axis=1, keepdims=True)
        return self._plain_model._replace(
            carries=np.ascontiguousarray(carries_group.T),
            carries_block=np.ascontiguousarray(carries_block.T),
            corrective_bounds=np.ascontiguousarray(self._reduce_groups(np.maximum, bounds).T),
        )

    def approximate_model(self, free: NDArray[np.bool_]) -> CollisionModel:
        """Return the model for approximate tests while only the `free` joints (J,) rotate."""
        # Two groups keep their distance if each free joint carries both wholly or neither. NaN differs from anything.
        shares = self._carried_shares[free]
        can_approach = (shares[:, None] != shares[..., None]).any(axis=0)
        model = _restrict(self.model, can_approach)
        return model._replace(corrective_bounds=APPROXIMATE_SLACK * model.corrective_bounds)

    @cached_property
    def _carried_shares(self) -> NDArray:
        """(J, G) 1 where a joint carries all of a group, 0 where it carries none of it, and NaN in between."""
        shares = self._dense_weights() @ descendants(self.rig.parents).T
        carries_all = self._reduce_groups(np.minimum, shares).T > 1 - NEGLIGIBLE_WEIGHT
        carries_none = self._reduce_groups(np.maximum, shares).T < NEGLIGIBLE_WEIGHT
        return np.where(carries_all, 1, np.where(carries_none, 0, np.nan))

    def _dense_weights(self) -> NDArray:
        """Return the skinning weights, (V, J)."""
        return self._by_vertex_and_joint(self.rig.skin_start, self.rig.skin_joint, self.rig.skin_weight)

    def _by_vertex_and_joint(self, start: NDArray, joints: NDArray, values: NDArray) -> NDArray:
        """Return a table (V, J) of the values (entries, 8) in one of the rig's sparse lists."""
        table = np.zeros((self.rig.num_vertices, len(self.rig.parents)))
        entry_vertices = self.rig.block_vertices.repeat(np.diff(start), axis=0)
        table[entry_vertices, joints[:, None]] = values
        return table

    def _reduce_groups(self, reduction: np.ufunc, values: NDArray) -> NDArray:
        """Return the reduction (G, ...) of the values (V, ...) of each group's vertices."""
        clusters = self.surface.clusters
        return reduction.reduceat(values[clusters.members], clusters.member_start[:-1].astype(np.intp))


def _restrict(model: CollisionModel, group_pairs: NDArray[np.bool_]) -> CollisionModel:
    """Return a model that searches only these pairs of groups, (G, G)."""
    return model._replace(far=model.far._replace(groups=model.far.groups & pack_bits(group_pairs)))


def collider_of(body: BodyArrays, crease: float, gap: float = 0.0) -> Collider:
    """Return a body's collider for a crease distance and a gap in metres, which is built once."""

    def build() -> Collider:
        """Make each hand a zone that needs no gap, because its fingers lie close in any pose."""
        is_in_hand = descendants(body.parents)[list(WRISTS)][:, body.weights.argmax(axis=1)]
        zones = (is_in_hand[0] + 2 * is_in_hand[1]).astype(np.int64)
        collider = Collider(rig_of(body), surface_of(body, crease), gap, zones)
        if crease >= CREASE_M and gap == 0:
            _warn_if_template_crosses(body, collider)
        return collider

    return body.derived(("collider", crease, gap), build)


def _warn_if_template_crosses(body: BodyArrays, collider: Collider) -> None:
    """Name the parts that cross in the body's own rest pose, since they would be blamed on the poses otherwise."""
    (at_rest,) = collider.reference_poses([rest_shape(body, betas=np.zeros(0))], identities(body.num_joints)[None])
    hits, has_crossing = collider.find_hits(collider.skin(at_rest))
    if has_crossing:
        names = [name.replace("_", " ") for name in body.joint_names]
        parts = ", ".join(f"{names[first]} and {names[second]}" for first, second in np.argwhere(hits.touched))
        log.warning(
            "%s: its mesh crosses itself in the rest pose with zero betas (%s), so every pose may collide there; "
            "mend the model's template, or raise the crease distance",
            body.name,
            parts,
        )
