"""What a mesh's connectivity says: neighbours, distances along edges, and holes."""

import numpy as np
from numpy.typing import NDArray
from scipy.sparse import coo_matrix, csr_matrix
from scipy.sparse.csgraph import connected_components

from cloaf.native import threaded_map, tight


def _directed_edges(faces: NDArray) -> NDArray:
    return faces[:, [0, 1, 1, 2, 2, 0]].reshape(-1, 2).astype(np.int64)


def edge_graph(vertices: NDArray, faces: NDArray, bridges: NDArray | None = None) -> csr_matrix:
    """The symmetric matrix (V, V) of edge lengths, with extra edges (E, 2) if given."""
    edges = _directed_edges(faces) if bridges is None else np.r_[_directed_edges(faces), bridges]
    a, b = np.divmod(np.unique(np.r_[edges, edges[:, ::-1]] @ [len(vertices), 1]), len(vertices))
    lengths = np.maximum(np.linalg.norm(vertices[a] - vertices[b], axis=1), 1e-300)  # a zero would drop the edge
    return csr_matrix((lengths, (a, b)), shape=(len(vertices),) * 2)


def joined_graph(vertices: NDArray, faces: NDArray) -> csr_matrix:
    """`edge_graph`, with each loose piece (SMPL-X's eyeballs) joined to the nearest vertex of the largest one."""
    graph = edge_graph(vertices, faces)
    count, piece = connected_components(graph, directed=False)
    if count == 1:
        return graph
    from scipy.spatial import KDTree

    main = np.flatnonzero(piece == np.bincount(piece).argmax())
    distance, nearest = KDTree(vertices[main]).query(vertices)
    order = np.lexsort((distance, piece))
    ends = order[np.searchsorted(piece[order], np.arange(count))]
    ends = ends[piece[ends] != piece[main[0]]]
    return edge_graph(vertices, faces, np.c_[ends, main[nearest[ends]]])


def hole_caps(faces: NDArray) -> NDArray:
    """Triangles (C, 3) that close every hole (SMPL-X's mouth), as fans from a vertex on its rim."""
    edges, count = _directed_edges(faces), int(faces.max()) + 1
    rim = edges[~np.isin(edges @ [count, 1], edges @ [1, count])]
    _, hole = connected_components(coo_matrix((np.ones(len(rim)), tuple(rim.T)), shape=(count, count)), directed=False)
    hub = np.unique(hole, return_index=True)[1][hole[rim[:, 0]]]
    return np.c_[rim[:, ::-1], hub][(rim != hub[:, None]).all(1)]


def within(graph: csr_matrix, limit: float) -> NDArray[np.uint8]:
    """Packed bits (V, V / 8): bit b of row a says that a path of at most `limit` leads from a to b."""
    count = graph.shape[0]
    bits = np.zeros((count, (count + 7) // 8), np.uint8)
    tables = graph.indptr.astype(np.uint32), graph.indices.astype(np.uint32), graph.data

    def flood(at: int) -> None:
        room = np.empty(count), np.zeros(count, bool), np.empty(count + 1, np.uint32)
        _flood(*tables, float(limit), at, room, bits[at : at + 512])

    for _ in threaded_map(flood, range(0, count, 512)):
        pass
    return bits


@tight
def _flood(
    start: NDArray, neighbour: NDArray, length: NDArray, limit: float, first: int, room: tuple, bits: NDArray
) -> None:
    # Relaxing in first-in order revisits a few vertices, and is still twice as fast as a heap on a mesh.
    count, (distance, waiting, queue) = len(start) - 1, room
    for source in range(len(bits)):
        for other in range(count):
            distance[other] = np.inf
        distance[first + source], queue[0] = 0.0, first + source
        head, tail = 0, 1
        while head != tail:
            vertex = queue[head]
            head = head + 1 if head < count else 0
            waiting[vertex] = False
            bits[source, vertex >> 3] |= 1 << (vertex & 7)
            for edge in range(start[vertex], start[vertex + 1]):
                other, total = neighbour[edge], distance[vertex] + length[edge]
                if total < distance[other] and total <= limit:
                    distance[other] = total
                    if not waiting[other]:
                        waiting[other], queue[tail] = True, other
                        tail = tail + 1 if tail < count else 0
