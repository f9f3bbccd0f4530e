"""What the exact test finds in each of many poses."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from cloaf.body.rig import EVERY_JOINT, Rig
from cloaf.collision import CREASE_M
from cloaf.collision.buried import buried_vertices
from cloaf.collision.rows import Progress, Rows
from cloaf.collision.search import anchor_at, crossings
from cloaf.collision.surface import Surface, surface_of
from cloaf.native import int64, kernel


class Counts(NamedTuple):
    """As `cloaf.Collisions`, in NumPy."""

    crossings: NDArray[np.int64]
    inside: NDArray[np.int64]
    parts: tuple[tuple[tuple[str, str], ...], ...]


@kernel
def _inspect(rig: Rig, surface: Surface, rest: NDArray, local: NDArray) -> tuple[NDArray, NDArray]:
    mesh = anchor_at(rig, surface, rest, local).mesh
    pairs = crossings(surface, mesh, int64(EVERY_JOINT))
    return pairs, buried_vertices(surface, mesh, pairs)


def count_crossings(
    rows: Rows, crease: float = CREASE_M, threads: int | None = None, progress: Progress | None = None
) -> Counts:
    surface, names = surface_of(rows.body, crease), rows.body.joint_names
    labels = [(a, b) for a in names for b in names]

    def work(index: int) -> tuple[int, int, tuple[tuple[str, str], ...]]:
        if not rows.usable[index]:
            return -1, -1, ()
        pairs, buried = _inspect(rows.rig, surface, rows.rest(index), rows.local(index))
        codes = set((surface.face_joint[pairs] @ (len(names), 1)).tolist())
        return len(pairs), int(np.count_nonzero(buried)), tuple(labels[code] for code in sorted(codes))

    found = list(rows.each(work, threads, progress))
    crossings, inside = np.array([row[:2] for row in found], np.int64).reshape(-1, 2).T
    return Counts(crossings, inside, tuple(row[2] for row in found))


def buried_mask(rows: Rows, index: int) -> NDArray[np.bool_]:
    """The vertices (V,) that count as inside."""
    if not rows.usable[index]:
        return np.zeros(len(rows.body.template), bool)
    return _inspect(rows.rig, surface_of(rows.body), rows.rest(index), rows.local(index))[1]
