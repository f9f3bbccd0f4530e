"""The exact test between two people. They *meet* if any two of their triangles do, or if one is inside the other."""

from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from cloaf.body.arrays import BodyArrays
from cloaf.collision import CREASE_M
from cloaf.collision.collider import Collider, collider_of
from cloaf.collision.inside import encloses
from cloaf.collision.joining import join_colliders
from cloaf.collision.search import Hits


class Meeting(NamedTuple):
    """Two people of one frame who cross."""

    rows: tuple[int, int]
    crossings: int
    """Pairs of triangles; 0 if one body lies wholly inside the other."""
    parts: tuple[tuple[str, str], ...]
    """As in `Collisions`, with the first person's part first."""


def rows_that_meet(meetings: Iterable[Meeting]) -> list[int]:
    """Return the row numbers of both people in each meeting."""
    return [row for meeting in meetings for row in meeting.rows]


def find_meeting(
    rows: tuple[int, int], bodies: Sequence[BodyArrays], meshes: Sequence[NDArray], boxes: NDArray, gap: float
) -> Meeting | None:
    """Return how two people meet, or None if they stay more than `gap` metres apart.

    Each has a row number, a body, vertices (V, 3) and a bounding box (2, 3).
    """
    _, hits = hits_between(bodies, meshes, gap)
    if len(hits.pairs):
        # In the joined skeleton, each person's joints follow a sliding joint, which has no name.
        names = ("", *bodies[0].joint_names, "", *bodies[1].joint_names)
        parts = tuple((names[first], names[second]) for first, second in np.argwhere(hits.touched))
        return Meeting(rows, len(hits.pairs), parts)
    return Meeting(rows, 0, ()) if any_nested(bodies, meshes, boxes) else None


def hits_between(bodies: Sequence[BodyArrays], meshes: Sequence[NDArray], gap: float = 0.0) -> tuple[Collider, Hits]:
    """Return the joined collider of two bodies, and its hits between their two meshes (V, 3)."""

    def join() -> Collider:
        return join_colliders([collider_of(body, CREASE_M, gap) for body in bodies], own=False)

    collider = bodies[0].derived(("between", bodies[1], gap), join)
    hits, _ = collider.find_hits(collider.set_vertices(np.concatenate(meshes)))
    return collider, hits


def any_nested(bodies: Sequence[BodyArrays], meshes: Sequence[NDArray], boxes: NDArray) -> bool:
    """Return whether one of K meshes, which do not cross, lies inside another. `boxes` (K, 2, 3) bound them."""
    for outer, inner in np.ndindex(len(bodies), len(bodies)):
        if outer == inner:
            continue
        box_fits = (boxes[outer, 0] <= boxes[inner, 0]).all() and (boxes[outer, 1] >= boxes[inner, 1]).all()
        # With no crossing, a mesh is wholly inside or wholly outside, so one vertex tells.
        if box_fits and encloses(meshes[outer], bodies[outer].faces, meshes[inner][:1])[0]:
            return True
    return False


def boxes_near(boxes: NDArray, reach: float) -> NDArray[np.bool_]:
    """Return a mask (K, K) of the boxes (K, 2, 3) that come within `reach` metres of each other along every axis."""
    starts_before_end = (boxes[:, None, 0] <= boxes[:, 1] + reach).all(axis=2)
    return starts_before_end & starts_before_end.T


def near_pairs(rows: NDArray, boxes: NDArray, reach: float) -> list[tuple[int, int]]:
    """Return each pair of some rows (K,) whose boxes (K, 2, 3) come within `reach` metres of each other."""
    pairs = np.argwhere(np.triu(boxes_near(boxes, reach), k=1))
    return [(first, second) for first, second in rows[pairs].tolist()]
