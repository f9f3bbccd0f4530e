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
PROXY_COSINE = 0.9
"""A point is a proxy for a bone if its normal points away from the bone's centre with at least this cosine."""


def assign_to_joints(scan: Geometry, bone_centres: NDArray) -> NDArray[np.int64]:
    """Return the joint (V,) of each vertex, given the centres (J, 3) of the posed bones in metres.

    A vertex takes the joint of the proxy that is nearest along the surface. Loose scraps go to the nearest bone.
    """
    distances = cdist(scan.vertices, bone_centres)
    nearest_bones = distances.argmin(axis=1)
    offsets = scan.vertices - bone_centres[nearest_bones]
    along_normals = (offsets * np.asarray(scan.normals)).sum(axis=1)
    proxies = np.flatnonzero(along_normals > PROXY_COSINE * distances.min(axis=1))
    if not len(proxies):
        return nearest_bones

    graph, node_of_vertex = _surface_graph(scan)
    proxy_nodes = np.unique(node_of_vertex[proxies])
    _, _, sources = dijkstra(graph, directed=False, indices=proxy_nodes, return_predecessors=True, min_only=True)
    nearest_proxies = sources[node_of_vertex]
    is_reached = nearest_proxies >= 0
    return np.where(is_reached, nearest_bones[nearest_proxies.clip(0)], nearest_bones)


def _surface_graph(scan: Geometry) -> tuple[csr_matrix, NDArray]:
    """Return a graph (V, V) of edge lengths in metres, and the node (V,) of each vertex."""
    points = scan.vertices
    if len(scan.faces):
        # A texture's seams repeat vertices. Those with equal coordinates have equal keys, and become one node.
        keys = points @ [1, np.pi, np.e**2]
        _, first_with_key, key_of_vertex = np.unique(keys, return_index=True, return_inverse=True)
        node_of_vertex = first_with_key[key_of_vertex]
        return edge_graph(points, node_of_vertex[scan.faces]), node_of_vertex

    normals = np.asarray(scan.normals)
    lengths, neighbours = KDTree(points).query(points, NEIGHBOURS + 1)
    # Surfaces that touch face each other, and must not be joined.
    faces_same_way = (normals[:, None] * normals[neighbours]).sum(axis=-1) > 0
    starts, _ = np.nonzero(faces_same_way)
    edge_lengths = lengths[faces_same_way] + 1e-9  # To a sparse graph, a length of zero is no edge.
    graph = csr_matrix((edge_lengths, (starts, neighbours[faces_same_way])), shape=(len(points), len(points)))
    return graph, np.arange(len(points))
