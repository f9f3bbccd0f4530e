"""What the exact test finds in each of many poses."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from cloaf.collision import CREASE_M
from cloaf.collision.buried import buried_vertices
from cloaf.collision.collider import Collider, collider_of
from cloaf.collision.rows import Progress, Rows
from cloaf.collision.search import Anchor, Hits


class Counts(NamedTuple):
    """As `cloaf.Collisions`, in NumPy."""

    crossings: NDArray[np.int64]
    inside: NDArray[np.int64]
    parts: tuple[tuple[tuple[str, str], ...], ...]


def _inspect(collider: Collider, anchor: Anchor) -> tuple[Hits, NDArray[np.bool_]]:
    hits = collider.hits(anchor, mesh := collider.posed(anchor))[0]
    return hits, buried_vertices(collider.surface, mesh, hits.found)


def count_crossings(
    rows: Rows, crease: float = CREASE_M, threads: int | None = None, progress: Progress | None = None
) -> Counts:
    collider, names = collider_of(rows.body, crease), rows.body.joint_names
    labels = [(a, b) for a in names for b in names]

    def work(anchor: Anchor) -> tuple[int, int, tuple[tuple[str, str], ...]]:
        hits, buried = _inspect(collider, anchor)
        parts = tuple(labels[code] for code in hits.touched.ravel().nonzero()[0].tolist())
        return len(hits.found), int(np.count_nonzero(buried)), parts

    by_row = rows.posed(collider, work, threads, progress)
    found = [by_row.get(row, (-1, -1, ())) for row in range(len(rows))]
    crossings, inside = np.array([row[:2] for row in found], np.int64).reshape(-1, 2).T
    return Counts(crossings, inside, tuple(row[2] for row in found))


def buried_mask(rows: Rows, index: int) -> NDArray[np.bool_]:
    """The vertices (V,) that count as inside."""
    if not rows.usable[index]:
        return np.zeros(len(rows.body.template), bool)
    collider = collider_of(rows.body, CREASE_M)
    return _inspect(collider, collider.anchors([rows.rest(index)], rows.local(index)[None])[0])[1]
