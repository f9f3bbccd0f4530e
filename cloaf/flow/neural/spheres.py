"""A few hundred spheres that cover a body.

They are found from the template's geometry alone, so any body has them at once. Each follows a patch of vertices, and
so takes its place and size from the person's shape and the pose correctives.
"""

from typing import NamedTuple

import numpy as np
import torch
from numpy.typing import NDArray
from scipy.sparse.csgraph import dijkstra
from scipy.spatial import KDTree
from scipy.spatial.distance import cdist
from torch import Tensor

from cloaf.body.model import Body
from cloaf.collision import CREASE_M
from cloaf.collision.topology import joined_graph

TOLERANCE_M = 0.01
"""How far a sphere may stand out of the surface."""
PROBE_M, HEAD_PROBE_M = 0.012, 0.06
"""Where a ball of this radius cannot reach, as in the mouth or between fingers, the surface is ignored."""
CANDIDATES = 2500
PATCH = 8
SEGMENTS = ((20,), (21,), (18,), (19,), (16,), (17,), (12, 15), (4, 7), (5, 8), (1,), (2,))
"""The joints that start each piece of the body. What no piece claims is the trunk, which comes last."""
_HEAD = SEGMENTS.index((12, 15))


class Spheres(NamedTuple):
    patches: NDArray[np.int64]
    """(M, P) vertices spread over what each sphere covers."""
    offsets: NDArray
    """(M, 3) from the mean of its patch to its centre, at rest."""
    weights: NDArray
    """(M, J) skinning weights."""
    mass: NDArray
    """(M,) the share of the vertices that it stands for."""
    along: NDArray
    """(M, M) the shortest way between what two cover, in metres along the template's edges."""
    starts: tuple[int, ...]
    """Where the spheres of each of `SEGMENTS` begin, and then the trunk's."""

    def unposed(self, body: Body, local: Tensor, betas: Tensor | None) -> tuple[Tensor, Tensor, Tensor]:
        """Centres (N, M, 3), radii (N, M) and joints (N, J, 3) before skinning, with the correctives of a pose."""
        points, joints = body.unposed(local, betas, self.patches.ravel())
        points = points.unflatten(1, self.patches.shape)
        centres = points.mean(2) + torch.from_numpy(self.offsets).to(points)
        return centres, (points - centres[:, :, None]).square().sum(3).amax(2).sqrt(), joints


def spheres_of(body: Body, crease: float = CREASE_M) -> Spheres:
    return body.derived(("spheres", crease), lambda: _build(body, crease))


def _spread(points: NDArray, count: int, first: int = 0) -> NDArray[np.int64]:
    """Each next point is the one furthest from those before it."""
    chosen, distance = [first], np.full(len(points), np.inf)
    for _ in range(count - 1):
        distance = np.minimum(distance, cdist(points[chosen[-1], None], points)[0])
        chosen.append(int(distance.argmax()))
    return np.array(chosen)


def _outside(body: Body) -> tuple[NDArray[np.int64], NDArray]:
    """The vertices that something else could touch, and their normals."""
    points, (a, b, c) = body.template, body.template[body.faces].swapaxes(0, 1)
    normals = np.zeros_like(points)
    np.add.at(normals, body.faces, np.cross(b - a, c - a)[:, None])
    normals /= np.linalg.norm(normals, axis=1, keepdims=True).clip(1e-12)
    probes = np.where(_segments(body.parents)[body.weights.argmax(1)] == _HEAD, HEAD_PROBE_M, PROBE_M)
    ids = np.flatnonzero(KDTree(points).query(points + probes[:, None] * normals)[0] > 0.8 * probes)
    return ids, normals[ids]


def _inscribed(points: NDArray, normals: NDArray) -> tuple[NDArray, NDArray]:
    """The centres and radii of the largest balls inside a surface that touch it at each of some of its points."""
    seeds, tree = _spread(points, min(CANDIDATES, len(points))), KDTree(points)
    low, high = np.zeros(len(seeds)), np.full(len(seeds), 0.2)
    for _ in range(8):  # a ball may lose a little of its radius to a bump, or every crease would stop it
        depth = (low + high) / 2
        fits = tree.query(points[seeds] - depth[:, None] * normals[seeds])[0] > depth - 0.6 * TOLERANCE_M
        low, high = np.where(fits, depth, low), np.where(fits, high, depth)
    centres = points[seeds] - low[:, None] * normals[seeds]
    radii, nearest = tree.query(centres)
    heights = ((centres - points[nearest]) * normals[nearest]).sum(1)
    return centres, np.where(heights > 0, -radii, radii)


def _cover(gaps: NDArray) -> NDArray[np.int64]:
    """Greedily, rows of (C, V) gaps that between them come within the tolerance of every vertex that any can."""
    covers = gaps <= np.maximum(TOLERANCE_M, gaps.min(0))
    gain, left, chosen = covers.sum(1), np.ones(gaps.shape[1], bool), []
    while gain.max() > 0:
        chosen.append(best := int(gain.argmax()))
        gain = gain - covers[:, covers[best] & left].sum(1)
        left &= ~covers[best]
    return np.array(chosen)


def _segments(parents: NDArray[np.int64]) -> NDArray[np.int64]:
    own = {joint: segment for segment, joints in enumerate(SEGMENTS) for joint in joints}
    segments = np.full(len(parents), len(SEGMENTS))
    for joint in range(1, len(parents)):
        segments[joint] = own.get(joint, segments[parents[joint]])
    return segments


def _build(body: Body, crease: float) -> Spheres:
    ids, normals = _outside(body)
    points = body.template[ids]
    centres, radii = _inscribed(points, normals)
    gaps = (cdist(centres, points) - radii[:, None]).astype(np.float32)
    chosen = _cover(gaps)
    chosen = chosen[np.unique(gaps[chosen].argmin(0))]
    covered = gaps[chosen] <= np.maximum(TOLERANCE_M, gaps[chosen].min(0))
    weights = covered @ body.weights[ids] / covered.sum(1, keepdims=True)
    segments = _segments(body.parents)[weights.argmax(1)]
    order = np.argsort(segments, kind="stable")
    centres, gaps, covered = centres[chosen[order]], gaps[chosen[order]], covered[order]
    patches = ids[
        [
            np.flatnonzero(own)[_spread(points[own], PATCH, int(row[own].argmax()))]
            for own, row in zip(covered, gaps, strict=True)
        ]
    ]
    graph, owner = joined_graph(body.template, body.faces), gaps.argmin(0)
    owned = [ids[owner == sphere] for sphere in range(len(order))]
    along = np.stack([dijkstra(graph, indices=own, min_only=True, limit=2 * crease) for own in owned])
    return Spheres(
        patches=patches,
        offsets=centres - body.template[patches].mean(1),
        weights=weights[order],
        mass=np.bincount(owner) / len(points),
        along=np.stack([along[:, own].min(1) for own in owned]).clip(max=2 * crease),
        starts=tuple(np.searchsorted(segments[order], np.arange(len(SEGMENTS) + 1)).tolist()),
    )
