"""The term that pulls a body's skin onto a scan, as in point-to-plane ICP.

It is L_S of X-Avatar's supplement (table 5), where it is point-to-point, and also that table's L_reg.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float
from numpy.typing import NDArray
from scipy.spatial import KDTree
from torch import Tensor

from cloaf.body.surfaces import Geometry, unit_vectors
from cloaf.collision.inside import encloses
from cloaf.hps.fitting_terms import geman_mcclure

SCAN_SIGMA_M = 0.01
SCAN_WEIGHT = 300.0
"""How many independent measurements a whole scan counts as."""
OUTSIDE_WEIGHT = 3.0
"""The further weight of skin that shows through the scan. Clothes leave it inside, never outside."""
NUM_SCAN_POINTS = 40_000
MAX_MATCH_DISTANCE_M = 0.08
MIN_MATCH_COSINE = 0.3
LOOSE_NARROWING = 16.0
"""Under loose clothes, skin stops being drawn to the scan at a squared depth this many times smaller: about 15 mm."""
MIN_DIRECTION_M = 0.01
"""Nearer than this, the gaps between the scan's points spoil the direction to the nearest of them."""


class ScanMatches(NamedTuple):
    """For each frame, the scan's nearest point to each point of the skin."""

    points: Float[Tensor, "N P 3"]
    normals: Float[Tensor, "N P 3"]
    """They are zero for a match that was rejected, which makes its residual zero."""


class ScanSurface:
    """A scan as dense points with normals, ready for nearest-neighbour queries."""

    def __init__(self, scan: Geometry) -> None:
        spots = scan.sample_points(NUM_SCAN_POINTS, np.random.default_rng(0))
        assert spots is not None and scan.normals is not None
        self.scan = scan
        self.points = spots.of(scan.vertices)
        self.normals = unit_vectors(spots.of(scan.normals))
        self.tree = KDTree(self.points, balanced_tree=False, compact_nodes=False)

    def match(self, points: NDArray, normals: NDArray, loose: bool) -> tuple[NDArray, NDArray]:
        """Return the nearest points (P, 3) and their normals (P, 3), for points of the skin with their own normals.

        With `loose`, a point that is well outside the scan is always matched, and is drawn straight towards it.
        """
        distances, nearest = self.tree.query(points)
        # A match that is far away, or that faces the other way, is on another part of the body.
        cosines = (self.normals[nearest] * normals).sum(axis=1)
        is_inlier = (distances < MAX_MATCH_DISTANCE_M) & (cosines > MIN_MATCH_COSINE)
        directions = self.normals[nearest] * is_inlier[:, None]
        if loose:
            is_well_outside = (distances > MIN_DIRECTION_M) & ~self._contains(points, nearest)
            directions[is_well_outside] = unit_vectors(points - self.points[nearest])[is_well_outside]
        return self.points[nearest], directions

    def signed_distances(self, points: NDArray) -> NDArray:
        """Return the distances (P,) in metres of points (P, 3) from the scan's own points, negative inside."""
        distances, nearest = self.tree.query(points)
        return np.where(self._contains(points, nearest), -distances, distances)

    def _contains(self, points: NDArray, nearest: NDArray) -> NDArray[np.bool_]:
        """Return which points (P, 3) are inside. A cloud has only the normal at each one's nearest point to go by."""
        if len(self.scan.faces):
            return encloses(self.scan.vertices, self.scan.faces, points)
        return ((points - self.points[nearest]) * self.normals[nearest]).sum(axis=1) < 0


def scan_loss(skin: Float[Tensor, "N P 3"], matches: ScanMatches, keep_inside: bool, loose: bool) -> Float[Tensor, ""]:
    """Return the robust error of the skin's heights above the scan's tangent planes, summed over the frames."""
    heights = ((skin - matches.points) * matches.normals).sum(dim=-1)
    squared_residuals = (heights / SCAN_SIGMA_M).square()
    errors = geman_mcclure(squared_residuals)
    if loose:
        # A skirt says nothing of the thighs within it, and would otherwise fatten them and pull them apart.
        errors = errors.where(heights > 0, geman_mcclure(LOOSE_NARROWING * squared_residuals) / LOOSE_NARROWING)
    if keep_inside:
        errors = errors * (1 + OUTSIDE_WEIGHT * (heights > 0))
    return SCAN_WEIGHT * errors.mean(dim=1).sum()
