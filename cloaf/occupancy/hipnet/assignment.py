"""HIPNet's assignment of a scan's points to joints, by distance along its surface."""

import numpy as np
from numpy.typing import NDArray
from scipy.sparse import csr_matrix
from scipy.sparse.csgraph import dijkstra
from scipy.spatial import KDTree
from scipy.spatial.distance import cdist

from cloaf.body.surfaces import Geometry
from cloaf.collision.topology import edge_graph

NEIGHBOURS = 10
FACING = 0.9
"""A point stands for a bone if its normal points away from the bone's middle with at least this cosine."""


def _surface_graph(scan: Geometry) -> tuple[csr_matrix, NDArray]:
    """Edge lengths, and the node of each vertex."""
    points, normals = scan.vertices, np.asarray(scan.normals)
    if len(scan.faces):  # a texture's seams repeat vertices
        _, first, nodes = np.unique(points @ [1, np.pi, np.e**2], return_index=True, return_inverse=True)
        return edge_graph(points, first[nodes][scan.faces]), first[nodes]
    lengths, near = KDTree(points).query(points, NEIGHBOURS + 1)
    # Surfaces that touch face each other, and must not be joined.
    rows, columns = np.nonzero((normals[:, None] * normals[near]).sum(-1) > 0)
    graph = csr_matrix((lengths[rows, columns] + 1e-9, (rows, near[rows, columns])), shape=(len(points),) * 2)
    return graph, np.arange(len(points))


def assign_to_joints(scan: Geometry, centres: NDArray) -> NDArray[np.int64]:
    """The joint (V,) of each vertex, given the middles (J, 3) of the posed bones. Loose scraps go to the nearest."""
    distances = cdist(scan.vertices, centres)
    nearest = distances.argmin(1)
    outward = ((scan.vertices - centres[nearest]) * np.asarray(scan.normals)).sum(1)
    proxies = np.flatnonzero(outward > FACING * distances.min(1))
    if not len(proxies):
        return nearest
    graph, nodes = _surface_graph(scan)
    source = dijkstra(graph, False, np.unique(nodes[proxies]), True, min_only=True)[2][nodes]
    return np.where(source >= 0, nearest[source.clip(0)], nearest)
