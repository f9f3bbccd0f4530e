"""Mesh untangling: moving the few vertices in one mesh's creases until no two triangles meet.

Where skinning has pressed two sheets of skin into each other, both *sink* towards their bones, as flesh does. Where it
has folded one sheet over itself, Laplacian smoothing takes the fold towards the shape that it has at rest. Both fade
out over a few rings of vertices, and stop as soon as nothing crosses there.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.sparse import csr_matrix, diags

from cloaf.body.arrays import BodyArrays
from cloaf.body.surfaces import unit_vectors, vertex_normals
from cloaf.collision.collider import Collider, collider_of
from cloaf.collision.creases import creases_of
from cloaf.collision.inside_vertices import inside_vertices
from cloaf.collision.posing import PosedMesh
from cloaf.collision.search import Hits
from cloaf.collision.topology import edge_graph
from cloaf.repair.batch import Rounding

MAX_ROUNDS = 400
MAX_GAP_ROUNDS = 40
"""So many of the rounds may go into widening the gap, in a mesh that is strict already."""
GAP_CREASE = 6.0
"""No gap is asked of skin that is nearer than this many gaps along the surface: every valley closes at its bottom."""

SINK_RATE = 0.04
"""How far a vertex sinks in one round, as a share of its edges' length."""
CROSSING_SMOOTHING = 0.25
GAP_SMOOTHING = 0.1
STUBBORN_SMOOTHING = 0.8
"""The rates of Laplacian smoothing: at a crossing, where only the gap is lacking, and where sinking has not helped."""
PATIENCE = 25
"""A vertex's age is 1 once it has moved for so many rounds.

Sinking then gives way to plain smoothing, over ever more rings, which undoes any fold.
"""
SINKING_AGES = (0, 0.5, 1, 2)
SINKING_SHARES = (1, 0.85, 0.3, 0)
"""How much of `SINK_RATE` is left at each of those ages."""
MIN_RINGS = 2
RING_GAIN = 1.2
"""A vertex next to a crossing takes part by this many times the mean share of its neighbours."""


class SkinnedMesh(NamedTuple):
    """A posed body, as linear blend skinning gives it."""

    vertices: NDArray
    """(V, 3) in metres."""
    rotations: NDArray
    """(V, 3, 3) the blend of each vertex's joints' rotations."""

    def rotate(self, vectors: NDArray, vertex_ids: NDArray | slice = slice(None)) -> NDArray:
        """Return some of the vectors (V, 3) that the vertices have at rest, as they point in this pose."""
        return np.einsum("vij,vj->vi", self.rotations[vertex_ids], vectors[vertex_ids])


class UntangledMesh(NamedTuple):
    """The outcome for one mesh."""

    vertices: NDArray
    """(V, 3) in metres, as they will be stored."""
    strict: bool
    narrow: NDArray
    """(J,) a mask of the joints at whose skin the gap was not reached."""


class MeshUntangler:
    """One body's tables for untangling, with a `gap` in metres to keep between sheets of skin."""

    def __init__(self, body: BodyArrays, gap: float = 0.0) -> None:
        self.creases = creases_of(body)
        self._num_joints = body.num_joints
        edge_lengths = edge_graph(body.template, body.faces)
        degrees = np.maximum(edge_lengths.getnnz(axis=1), 1)
        self._neighbour_mean = csr_matrix(diags(1 / degrees) @ (edge_lengths > 0))
        """(V, V) averages over each vertex's neighbours."""
        normals = vertex_normals(body.template, body.faces)
        smooth_normals = unit_vectors(normals + self._neighbour_mean @ normals)
        self._inward = -smooth_normals * np.asarray(edge_lengths.sum(axis=1)) / degrees[:, None]
        """(V, 3) points into the body at rest, and is as long as the vertex's mean edge."""
        self._rest_laplacian = body.template - self._neighbour_mean @ body.template
        """(V, 3) the template's Laplacian coordinates, which are the detail that smoothing should keep."""
        clusters = self.creases.collider.surface.clusters
        self._group_members = csr_matrix((np.ones(len(clusters.members)), clusters.members, clusters.member_start))
        """(G, V) which vertices each of the collider's groups of triangles has."""
        self._gap_collider = self._build_gap_collider(body, gap) if gap else None

    def untangle(
        self, skinned: SkinnedMesh, start: NDArray, rounding: Rounding, pressed: NDArray | None = None
    ) -> UntangledMesh:
        """Return a strict mesh near the vertices `start` (V, 3), or one that says that it is not strict.

        The vertices whose numbers are in `pressed` touch something else, and first sink a little.
        """
        vertices = rounding(start)
        rounds_moved = np.zeros(len(vertices))
        if pressed is not None:
            is_pressed = np.isin(np.arange(len(vertices)), pressed)
            self._relax(skinned, vertices, is_pressed, rounds_moved, rounding, smoothing=0.0)

        best = UntangledMesh(vertices, strict=False, narrow=np.zeros(self._num_joints, bool))
        moved_groups = None
        gap_rounds = 0
        for _ in range(MAX_ROUNDS):
            mesh = self.creases.collider.set_vertices(vertices)
            crossings = self._find_crossings(mesh, moved_groups)
            must_move = inside_vertices(self.creases.collider.surface, mesh, crossings)
            if len(crossings):
                must_move[self.creases.faces[crossings]] = True
                smoothing = CROSSING_SMOOTHING
            else:
                # The mesh is strict. It is kept, because widening the gap may make it cross again.
                narrow, too_near = self._test_gap(mesh)
                best = UntangledMesh(vertices.copy(), strict=True, narrow=narrow)
                gap_rounds += 1
                if not len(too_near) or gap_rounds > MAX_GAP_ROUNDS:
                    break
                must_move[too_near] = True
                rounds_moved[:] = 0  # A gap is made by sinking, so no vertex may grow too old for that.
                smoothing = GAP_SMOOTHING
            shares = self._relax(skinned, vertices, must_move, rounds_moved, rounding, smoothing)
            moved_groups = self._group_members @ shares > 0
        return best

    def _find_crossings(self, mesh: PosedMesh, moved_groups: NDArray | None) -> NDArray:
        """Return pairs of faces (P, 2) that meet. It looks first in the groups (G,) that have just moved."""
        crossings = self.creases.crossing_pairs(mesh, moved_groups)
        if not len(crossings) and moved_groups is not None:
            crossings = self.creases.crossing_pairs(mesh)  # The verdict must be that of the whole mesh.
        return crossings

    def _test_gap(self, mesh: PosedMesh) -> tuple[NDArray, NDArray]:
        """Return a mask (J,) of the joints whose skin lacks the gap, and the vertices that should move to make it."""
        no_vertices = np.zeros(0, int)
        if self._gap_collider is None:
            return np.zeros(self._num_joints, bool), no_vertices
        hits, are_crossings = self._gap_collider.find_hits(mesh)
        # A strict mesh may still have the template's own crossings. They hide the near contacts, so nothing can move.
        return _joints_in(hits), no_vertices if are_crossings else _contact_vertices(hits)

    def _relax(
        self,
        skinned: SkinnedMesh,
        vertices: NDArray,
        must_move: NDArray[np.bool_],
        rounds_moved: NDArray,
        rounding: Rounding,
        smoothing: float,
    ) -> NDArray:
        """Sink and smooth the skin around some vertices once, and return the share (V,) by which each took part.

        `vertices` (V, 3) and `rounds_moved` (V,) are updated in place.
        """
        oldest_age = rounds_moved[must_move].max() / PATIENCE
        num_rings = MIN_RINGS + int(max(oldest_age - 1, 0))
        shares = must_move.astype(float)
        for _ in range(num_rings):
            spread = np.minimum(1, RING_GAIN * (self._neighbour_mean @ shares))
            shares = np.maximum(shares, spread)
        rounds_moved += shares

        moving = np.flatnonzero(shares)
        ages = rounds_moved[moving, None] / PATIENCE
        stubbornness = np.minimum(ages, 1) ** 2
        # A stubborn place gives up the detail that it has at rest, and is smoothed harder.
        kept_detail = (1 - stubbornness) * skinned.rotate(self._rest_laplacian, moving)
        to_smooth_surface = (self._neighbour_mean @ vertices)[moving] + kept_detail - vertices[moving]
        smoothing_rates = smoothing + (STUBBORN_SMOOTHING - smoothing) * stubbornness
        sinking_rates = SINK_RATE * np.interp(ages, SINKING_AGES, SINKING_SHARES)
        steps = smoothing_rates * to_smooth_surface + sinking_rates * skinned.rotate(self._inward, moving)
        # The test must see the very numbers that will be stored.
        vertices[moving] = rounding(vertices[moving] + shares[moving, None] * steps)
        return shares

    def _build_gap_collider(self, body: BodyArrays, gap: float) -> Collider:
        """Return a collider that finds skin nearer than the gap, apart from what is so at rest, like lips and toes."""
        collider = collider_of(body, GAP_CREASE * gap, gap)
        hits, are_crossings = collider.find_hits(collider.set_vertices(body.template))
        lacks_gap = np.zeros(len(body.template))
        if are_crossings:  # Only crossings are listed then, so all the skin of their joints is left out.
            lacks_gap[_joints_in(hits)[body.weights.argmax(axis=1)]] = 1
        else:
            lacks_gap[_contact_vertices(hits)] = 1
        # No gap is asked within a zone, so those vertices and their neighbours become a new one.
        zones = collider.spacing.zones
        is_exempt = lacks_gap + self._neighbour_mean @ lacks_gap > 0
        zones = np.where(is_exempt & (zones == 0), zones.max() + 1, zones)
        return Collider(collider.rig, collider.surface, gap, zones)


def _joints_in(hits: Hits) -> NDArray[np.bool_]:
    """Return a mask (J,) of the joints whose skin is in any of the hits."""
    return np.asarray((hits.touched | hits.touched.T).any(axis=0))


def _contact_vertices(hits: Hits) -> NDArray:
    """Return the vertex numbers (P, 4) of hits that are near contacts. Their first column is the kind of contact."""
    return hits.pairs[:, 1:]
