"""Moving the few vertices in one mesh's creases until no two triangles meet.

Where skinning has pressed two sheets of skin into each other, both sink towards their bones, as flesh does. Where it
has folded one sheet over itself, the fold is smoothed towards the shape that it has at rest. Both fade out over a few
rings of vertices, and stop as soon as nothing crosses there.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.sparse import csr_matrix, diags

from cloaf.body.arrays import BodyArrays
from cloaf.body.surfaces import unit, vertex_normals
from cloaf.collision.buried import buried_vertices
from cloaf.collision.collider import Collider, collider_of
from cloaf.collision.creases import creases_of
from cloaf.collision.search import Hits
from cloaf.collision.topology import edge_graph

SINK = 0.04
"""How far a vertex sinks in one round, as a share of its edges' length."""
PATIENCE = 25
"""After so many rounds in one place, sinking gives way to plain smoothing, over ever more rings, which undoes
any fold."""
ROUNDS = 400
GAP_ROUNDS = 40
GAP_CREASE = 6.0
"""No gap is asked of skin that is nearer than this many gaps along the surface: every valley closes at its bottom."""


class Skin(NamedTuple):
    """A posed body."""

    vertices: NDArray  # (V, 3)
    turns: NDArray  # (V, 3, 3) the blend of each vertex's joints' rotations


def _parts_in(hits: Hits) -> NDArray:
    return np.asarray((hits.touched | hits.touched.T).any(0))


class Unfolded(NamedTuple):
    vertices: NDArray  # (V, 3) as they will be stored
    strict: bool
    narrow: NDArray  # (J,) the joints at whose skin the gap was not reached


class Unfolder:
    def __init__(self, body: BodyArrays, gap: float = 0.0) -> None:
        """`gap` is in metres."""
        self.creases, graph = creases_of(body), edge_graph(body.template, body.faces)
        degree, normals = np.maximum(graph.getnnz(1), 1), vertex_normals(body.template, body.faces)
        self.mean = csr_matrix(diags(1 / degree) @ (graph > 0))
        """(V, V) over each vertex's neighbours."""
        self.inward = -unit(normals + self.mean @ normals) * np.asarray(graph.sum(1)) / degree[:, None]
        self.relief = body.template - self.mean @ body.template
        clusters = self.creases.collider.surface.clusters
        self.members = csr_matrix((np.ones(len(clusters.members)), clusters.members, clusters.member_start))
        self.spacer = self._spacer(body, gap) if gap else None

    def _spacer(self, body: BodyArrays, gap: float) -> Collider:
        """Nor is a gap asked of what lacks it at rest, such as lips and toes."""
        every = collider_of(body, GAP_CREASE * gap, gap)
        zones, close = every.spacing.zones, np.zeros(len(body.template))
        hits, crossed = every.hits(every.placed(body.template))
        if crossed:  # only crossings are listed, so all of their parts are left out
            close[_parts_in(hits)[body.weights.argmax(1)]] = 1
        else:
            close[hits.found[:, 1:]] = 1
        zones = np.where((zones == 0) & (close + self.mean @ close > 0), zones.max() + 1, zones)
        return Collider(every.rig, every.surface, gap, zones)

    def unfolded(
        self, skin: Skin, start: NDArray, rounded: Callable[[NDArray], NDArray], pressed: NDArray | None = None
    ) -> Unfolded:
        """From some vertices (V, 3) on. Those that are `pressed` by something else first give way a little."""
        creases, vertices, groups, tries = self.creases, rounded(start), None, np.zeros(len(start))
        joints, widened = len(creases.collider.rig.parents), 0
        best = Unfolded(vertices, False, np.zeros(joints, bool))
        if pressed is not None:
            self._give_way(skin, vertices, np.isin(np.arange(len(start)), pressed), tries, rounded, 0.0)
        for _ in range(ROUNDS):
            mesh = creases.collider.placed(vertices)
            pairs = creases.meeting(mesh, groups)
            if not len(pairs) and groups is not None:  # the verdict is that of the whole mesh
                pairs = creases.meeting(mesh)
            marked = buried_vertices(creases.collider.surface, mesh, pairs)
            marked[creases.faces[pairs]] = True
            if not len(pairs):
                hits, crossed = self.spacer.hits(mesh) if self.spacer else (None, False)
                if hits is None or crossed or not len(hits.found):
                    return Unfolded(vertices, True, np.zeros(joints, bool) if hits is None else _parts_in(hits))
                best = Unfolded(vertices.copy(), True, _parts_in(hits))
                if (widened := widened + 1) > GAP_ROUNDS:
                    break
                marked[hits.found[:, 1:]], tries[:] = True, 0
            moved = self._give_way(skin, vertices, marked, tries, rounded, 0.25 if len(pairs) else 0.1)
            groups = self.members @ moved > 0
        return best

    def _give_way(
        self,
        skin: Skin,
        vertices: NDArray,
        marked: NDArray,
        tries: NDArray,
        rounded: Callable[[NDArray], NDArray],
        smoothing: float,
    ) -> NDArray:
        """One round about the marked vertices, in place. Gives how much each took part."""
        weights = marked.astype(float)
        for _ in range(2 + int(max(tries[marked].max() / PATIENCE - 1, 0))):
            weights = np.maximum(weights, np.minimum(1, 1.2 * (self.mean @ weights)))
        tries += weights
        moved = np.flatnonzero(weights)
        inward, relief = (
            np.einsum("vij,vj->vi", skin.turns[moved], rest[moved]) for rest in (self.inward, self.relief)
        )
        age = tries[moved, None] / PATIENCE
        late, sinking = np.minimum(age, 1) ** 2, np.interp(age, [0, 0.5, 1, 2], [1, 0.85, 0.3, 0])
        flatter = (self.mean @ vertices)[moved] + (1 - late) * relief - vertices[moved]
        step = (smoothing + (0.8 - smoothing) * late) * flatter + SINK * sinking * inward
        vertices[moved] = rounded(vertices[moved] + weights[moved, None] * step)
        return weights
