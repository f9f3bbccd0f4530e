"""What a mesh's connectivity says: neighbours, distances along edges, and holes."""

import numpy as np
from numpy.typing import NDArray
from scipy.sparse import coo_matrix, csr_matrix
from scipy.sparse.csgraph import connected_components

from cloaf.native import noalloc_kernel
from cloaf.threads import threaded_map

SOURCES_PER_TASK = 512


def edge_graph(vertices: NDArray, faces: NDArray, extra_edges: NDArray | None = None) -> csr_matrix:
    """Return the symmetric matrix (V, V) of the lengths of a mesh's edges, and of any `extra_edges` (E, 2)."""
    num_vertices = len(vertices)
    edges = _directed_edges(faces)
    if extra_edges is not None:
        edges = np.r_[edges, extra_edges]
    both_ways = np.r_[edges, edges[:, ::-1]]
    starts, ends = np.divmod(np.unique(_edge_codes(both_ways, num_vertices)), num_vertices)
    lengths = np.linalg.norm(vertices[starts] - vertices[ends], axis=1)
    lengths = np.maximum(lengths, 1e-300)  # A sparse matrix would take a length of zero for no edge.
    return csr_matrix((lengths, (starts, ends)), shape=(num_vertices, num_vertices))


def connected_graph(vertices: NDArray, faces: NDArray) -> csr_matrix:
    """Return `edge_graph`, with each loose piece (SMPL-X's eyeballs) joined to the largest where they come nearest."""
    graph = edge_graph(vertices, faces)
    num_pieces, piece_of = connected_components(graph, directed=False)
    if num_pieces == 1:
        return graph
    from scipy.spatial import KDTree  # It is slow to import, and most bodies are in one piece.

    main_piece = np.bincount(piece_of).argmax()
    main_vertices = np.flatnonzero(piece_of == main_piece)
    distances, nearest = KDTree(vertices[main_vertices]).query(vertices)
    by_piece_and_distance = np.lexsort((distances, piece_of))
    loose_pieces = np.delete(np.arange(num_pieces), main_piece)
    closest = by_piece_and_distance[np.searchsorted(piece_of[by_piece_and_distance], loose_pieces)]
    return edge_graph(vertices, faces, np.c_[closest, main_vertices[nearest[closest]]])


def hole_caps(faces: NDArray) -> NDArray:
    """Return triangles (C, 3) that close every hole (SMPL-X's mouth), as fans from a vertex on its rim."""
    num_vertices = int(faces.max()) + 1
    edges = _directed_edges(faces)
    # Every other edge is shared with a face that runs along it the opposite way.
    rim = edges[~np.isin(_edge_codes(edges, num_vertices), _edge_codes(edges[:, ::-1], num_vertices))]
    rim_graph = coo_matrix((np.ones(len(rim)), (rim[:, 0], rim[:, 1])), shape=(num_vertices, num_vertices))
    _, hole_of = connected_components(rim_graph, directed=False)
    _, first_vertices = np.unique(hole_of, return_index=True)
    hubs = first_vertices[hole_of[rim[:, 0]]]
    has_area = (rim != hubs[:, None]).all(axis=1)
    return np.c_[rim[:, ::-1], hubs][has_area]


def _directed_edges(faces: NDArray) -> NDArray:
    """Return the edges (3 F, 2) in the direction in which their faces run along them."""
    return faces[:, [0, 1, 1, 2, 2, 0]].reshape(-1, 2).astype(np.int64)


def _edge_codes(edges: NDArray, num_vertices: int) -> NDArray:
    """Return one integer for each directed edge (E, 2)."""
    return edges[:, 0] * num_vertices + edges[:, 1]


def within_distance(graph: csr_matrix, limit: float) -> NDArray[np.uint8]:
    """Return packed bits (V, V / 8), in which bit b of row a says that a path of at most `limit` leads from a to b."""
    num_vertices = graph.shape[0]
    bits = np.zeros((num_vertices, (num_vertices + 7) // 8), np.uint8)
    adjacency = graph.indptr.astype(np.uint32), graph.indices.astype(np.uint32), graph.data

    def fill_rows(first: int) -> None:
        buffers = np.empty(num_vertices), np.zeros(num_vertices, bool), np.empty(num_vertices + 1, np.uint32)
        _mark_reachable(adjacency, float(limit), first, buffers, bits[first : first + SOURCES_PER_TASK])

    list(threaded_map(fill_rows, range(0, num_vertices, SOURCES_PER_TASK)))
    return bits


@noalloc_kernel
def _mark_reachable(adjacency: tuple, limit: float, first_source: int, buffers: tuple, bits: NDArray) -> None:
    """Set the rows of `bits` for the sources from `first_source` on, by Bellman-Ford with a circular queue.

    It revisits a few vertices, and on a mesh it is still over three times as fast as SciPy's Dijkstra.
    """
    start, neighbours, lengths = adjacency
    distances, is_queued, queue = buffers
    num_vertices = len(distances)
    for index in range(len(bits)):
        for other in range(num_vertices):
            distances[other] = np.inf
        distances[first_source + index] = 0.0
        queue[0] = first_source + index
        head = 0
        tail = 1
        while head != tail:
            vertex = queue[head]
            head = head + 1 if head < num_vertices else 0
            is_queued[vertex] = False
            bits[index, vertex >> 3] |= 1 << (vertex & 7)
            for edge in range(start[vertex], start[vertex + 1]):
                neighbour = neighbours[edge]
                distance = distances[vertex] + lengths[edge]
                if distance < distances[neighbour] and distance <= limit:
                    distances[neighbour] = distance
                    if not is_queued[neighbour]:
                        is_queued[neighbour] = True
                        queue[tail] = neighbour
                        tail = tail + 1 if tail < num_vertices else 0
