"""A few hundred spheres that cover a body, to tell the way out for a limb that is deep inside another.

They are found from the template's geometry alone, so any body has them at once. Each follows some vertices, and so
takes its place and size from the person's shape.
"""

from typing import NamedTuple

import numpy as np
import torch
from jaxtyping import Float
from numpy.typing import NDArray
from scipy.sparse.csgraph import dijkstra
from scipy.spatial import KDTree
from scipy.spatial.distance import cdist
from torch import Tensor

from cloaf.body.model import Body
from cloaf.collision.topology import connected_graph
from cloaf.flow.contacts.segments import exposed_vertices, segments_of_joints

TOLERANCE_M = 0.01
"""How far a sphere may stand out of the surface."""
PROBE_M = 0.012
HEAD_PROBE_M = 0.06
"""Where a ball of this radius cannot reach, as in the mouth or between fingers, the surface is ignored."""
CANDIDATES = 2500
FOLLOWED_VERTICES = 8


class Spheres(NamedTuple):
    """M spheres, each as the four numbers x, y, z and radius, in metres at rest."""

    template: Float[Tensor, " M_times_4"]
    shapedirs: Float[Tensor, "B M_times_4"]
    weights: Float[Tensor, "M J"]

    def shaped(self, betas: Float[Tensor, "N B"]) -> tuple[Float[Tensor, "N 3 M"], Float[Tensor, "N 1 M"]]:
        """Return the centres at rest and the radii, for some shapes."""
        values = torch.addmm(self.template, betas, self.shapedirs[: betas.shape[1]])
        centres, radii = values.unflatten(1, (4, -1)).split([3, 1], dim=1)
        return centres, radii


class Cover(NamedTuple):
    """A body's spheres, and where they lie on it."""

    spheres: Spheres
    segments: NDArray[np.int64]
    """(M,) the segment of each."""
    geodesics: NDArray
    """(M, M) the shortest way between what two cover, in metres along the template's edges."""


def cover_with_spheres(body: Body, crease: float) -> Cover:
    """Return spheres that between them come within the tolerance of all the skin that can be touched."""
    vertex_ids, normals = exposed_vertices(body, PROBE_M, HEAD_PROBE_M)
    points = body.template[vertex_ids]
    centres, radii = _inscribed(points, normals)
    gaps = (cdist(centres, points) - radii[:, None]).astype(np.float32)
    chosen = _cover(gaps)
    chosen = chosen[np.unique(gaps[chosen].argmin(axis=0))]  # Each must be the nearest to some vertex.
    gaps = gaps[chosen]
    is_covered = gaps <= np.maximum(TOLERANCE_M, gaps.min(axis=0))
    weights = is_covered @ body.weights[vertex_ids] / is_covered.sum(axis=1, keepdims=True)

    followed = []
    for covered, own_gaps in zip(is_covered, gaps, strict=True):
        spread = _spread(points[covered], FOLLOWED_VERTICES, first=int(own_gaps[covered].argmax()))
        followed.append(vertex_ids[covered][spread])
    spheres = _following(body, centres[chosen], np.stack(followed), weights)

    graph = connected_graph(body.template, body.faces)
    owners = gaps.argmin(axis=0)
    owned = [vertex_ids[owners == sphere] for sphere in range(len(chosen))]
    to_vertices = np.stack([dijkstra(graph, indices=own, min_only=True, limit=2 * crease) for own in owned])
    geodesics = np.stack([to_vertices[:, own].min(axis=1) for own in owned])
    return Cover(spheres, segments_of_joints(body.parents)[weights.argmax(axis=1)], geodesics)


def _following(body: Body, centres: NDArray, followed: NDArray[np.int64], weights: NDArray) -> Spheres:
    """Return spheres that reach some vertices (M, P), and that move and grow with them as the shape changes."""
    spokes = body.template[followed] - centres[:, None]
    lengths = np.linalg.norm(spokes, axis=2, keepdims=True)
    centre_dirs = body.shapedirs[followed].mean(axis=1)
    spoke_dirs = body.shapedirs[followed] - centre_dirs[:, None]
    radius_dirs = np.einsum("mpk,mpkb->mb", spokes / lengths, spoke_dirs) / followed.shape[1]
    template = np.concatenate([centres, lengths.max(axis=1)], axis=1)
    shapedirs = np.concatenate([centre_dirs, radius_dirs[:, None]], axis=1)
    arrays = template.T.ravel(), shapedirs.T.reshape(body.num_betas, -1), weights
    return Spheres(*map(torch.from_numpy, arrays))


def _spread(points: NDArray, count: int, first: int = 0) -> NDArray[np.int64]:
    """Return the indices of some points by farthest-point sampling."""
    chosen = [first]
    distances = np.full(len(points), np.inf)
    for _ in range(count - 1):
        distances = np.minimum(distances, cdist(points[chosen[-1], None], points)[0])
        chosen.append(int(distances.argmax()))
    return np.array(chosen)


def _inscribed(points: NDArray, normals: NDArray) -> tuple[NDArray, NDArray]:
    """Return the centres and radii of the largest balls inside a surface that touch it at some of its points."""
    seeds = _spread(points, min(CANDIDATES, len(points)))
    tree = KDTree(points)
    low = np.zeros(len(seeds))
    high = np.full(len(seeds), 0.2)
    for _ in range(8):
        depths = (low + high) / 2
        distances, _ = tree.query(points[seeds] - depths[:, None] * normals[seeds])
        # A ball may lose a little of its radius to a bump, or every crease would stop it.
        fits = distances > depths - 0.6 * TOLERANCE_M
        low = np.where(fits, depths, low)
        high = np.where(fits, high, depths)
    centres = points[seeds] - low[:, None] * normals[seeds]
    radii, nearest = tree.query(centres)
    is_outside = ((centres - points[nearest]) * normals[nearest]).sum(axis=1) > 0
    return centres, np.where(is_outside, -radii, radii)


def _cover(gaps: NDArray) -> NDArray[np.int64]:
    """Return, by greedy set cover, rows of (C, V) gaps that come within the tolerance of every vertex that any can."""
    covers = gaps <= np.maximum(TOLERANCE_M, gaps.min(axis=0))
    gains = covers.sum(axis=1)
    is_uncovered = np.ones(gaps.shape[1], bool)
    chosen = []
    while gains.max() > 0:
        best = int(gains.argmax())
        chosen.append(best)
        gains = gains - covers[:, covers[best] & is_uncovered].sum(axis=1)
        is_uncovered &= ~covers[best]
    return np.array(chosen)
