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
from cloaf.hps.fitting_terms import geman_mcclure

SCAN_SIGMA_M = 0.01
SCAN_WEIGHT = 300.0
"""How many independent measurements a whole scan counts as."""
OUTSIDE_WEIGHT = 3.0
"""The further weight of skin that shows through the scan. Clothes leave it inside, never outside."""
NUM_SCAN_POINTS = 40_000
MAX_MATCH_DISTANCE_M = 0.08
MIN_MATCH_COSINE = 0.3


class Correspondences(NamedTuple):
    """For each frame, the scan's nearest point to each point of the skin."""

    points: Float[Tensor, "N P 3"]
    normals: Float[Tensor, "N P 3"]
    """Zero where there is no sound match, which makes its residual zero."""


class ScanSurface:
    """A scan as dense points with normals, ready for nearest-neighbour queries."""

    def __init__(self, scan: Geometry) -> None:
        spots = scan.sample_points(NUM_SCAN_POINTS, np.random.default_rng(0))
        assert spots is not None and scan.normals is not None
        self.points = spots.of(scan.vertices)
        self.normals = unit_vectors(spots.of(scan.normals))
        self.tree = KDTree(self.points)

    def match(self, points: NDArray, normals: NDArray) -> tuple[NDArray, NDArray]:
        """Return the nearest points (P, 3) and their normals (P, 3), for points of the skin with their own normals."""
        distances, nearest = self.tree.query(points)
        # A match that is far away, or that faces the other way, is on another part of the body.
        cosines = (self.normals[nearest] * normals).sum(axis=1)
        is_sound = (distances < MAX_MATCH_DISTANCE_M) & (cosines > MIN_MATCH_COSINE)
        return self.points[nearest], self.normals[nearest] * is_sound[:, None]


def scan_loss(skin: Float[Tensor, "N P 3"], matches: Correspondences, keep_inside: bool) -> Float[Tensor, ""]:
    """Return the robust error of the skin's heights above the scan's tangent planes, summed over the frames."""
    heights = ((skin - matches.points) * matches.normals).sum(dim=-1)
    errors = geman_mcclure((heights / SCAN_SIGMA_M).square())
    if keep_inside:
        errors = errors * (1 + OUTSIDE_WEIGHT * (heights > 0))
    return SCAN_WEIGHT * errors.mean(dim=1).sum()
