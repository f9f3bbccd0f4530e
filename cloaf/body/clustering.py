"""Sorting the points of a rest shape into small clusters that stay compact in any pose."""

from collections.abc import Iterator

import numpy as np
from numpy.typing import NDArray


def cluster_by_joint(points: NDArray, joints: NDArray, capacity: int) -> Iterator[NDArray]:
    """Yield the indices of at most `capacity` points (N, 3) that lie close together and share one of `joints` (N,)."""
    for joint in np.unique(joints):
        yield from split_cluster(np.flatnonzero(joints == joint), points, capacity)


def split_cluster(ids: NDArray, points: NDArray, capacity: int) -> Iterator[NDArray]:
    """Yield parts of at most `capacity` of some indices into points (N, 3), by halving along the longest axis."""
    if len(ids) <= capacity:
        yield ids
        return
    own_points = points[ids]
    longest_axis = np.ptp(own_points, axis=0).argmax()
    ids = ids[np.argsort(own_points[:, longest_axis], kind="stable")]
    # Cutting at a multiple of the capacity leaves every cluster full but the last.
    num_clusters = (len(ids) + capacity - 1) // capacity
    cut = capacity * (num_clusters // 2)
    yield from split_cluster(ids[:cut], points, capacity)
    yield from split_cluster(ids[cut:], points, capacity)
