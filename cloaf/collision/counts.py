"""What the exact test finds in each of many poses."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from cloaf.collision import CREASE_M
from cloaf.collision.buried import buried_vertices
from cloaf.collision.collider import Collider, collider_of
from cloaf.collision.creases import creases_of
from cloaf.collision.inside import encloses
from cloaf.collision.rows import MultiBodyRows, Progress, SingleBodyRows
from cloaf.collision.scenes import DEPTH_M, Meeting, PlacedRows
from cloaf.collision.search import Anchor, Hits, Mesh


def _inspect(collider: Collider, mesh: Mesh) -> tuple[Hits, NDArray[np.bool_]]:
    hits = collider.hits(mesh)[0]
    return hits, buried_vertices(collider.surface, mesh, hits.found)


def _examine_rows(
    rows: SingleBodyRows, crease: float, creases: bool, threads: int | None, progress: Progress | None
) -> dict:
    collider, names = collider_of(rows.body, crease), rows.body.joint_names
    labels = [(a, b) for a in names for b in names]

    folds = creases_of(rows.body) if creases else None

    def work(anchor: Anchor) -> tuple[int, int, bool, tuple[tuple[str, str], ...]]:
        hits, buried = _inspect(collider, mesh := collider.posed(anchor))
        parts = tuple(labels[code] for code in hits.touched.ravel().nonzero()[0].tolist())
        creased = folds is not None and folds.any_in(mesh, collider.surface)
        return len(hits.found), int(np.count_nonzero(buried)), creased, parts

    return rows.posed(collider, work, threads, progress)


def inside_mask(rows: SingleBodyRows, index: int) -> NDArray[np.bool_]:
    """The vertices (V,) that count as inside."""
    if not rows.usable[index]:
        return np.zeros(len(rows.body.template), bool)
    collider = collider_of(rows.body, CREASE_M)
    return _inspect(
        collider, collider.posed(collider.anchors([rows.rest_shape(index)], rows.rotations(index)[None])[0])
    )[1]


class Findings(NamedTuple):
    """As `cloaf.Collisions`, in NumPy, for people."""

    crossings: NDArray[np.int64]
    inside: NDArray[np.int64]
    parts: tuple[tuple[tuple[str, str], ...], ...]
    creased: NDArray[np.bool_] | None
    meetings: tuple[Meeting, ...]
    below: NDArray[np.float64]
    floor: float | None

    @property
    def clean(self) -> NDArray[np.bool_]:
        clean = (self.crossings == 0) & (self.below == 0)
        clean[[row for meeting in self.meetings for row in meeting.rows]] = False
        return clean


def examine(
    people: MultiBodyRows,
    scene: PlacedRows | None = None,
    crease: float = CREASE_M,
    creases: bool = False,
    threads: int | None = None,
    progress: Progress | None = None,
) -> Findings:
    """Test each row alone and, given a scene, against the others and the floor."""
    count = len(people.poses)
    crossings, inside, creased = np.full(count, -1), np.full(count, -1), np.zeros(count, bool)
    parts: list[tuple[tuple[str, str], ...]] = [()] * count
    for some, rows in people.by_body():
        for index, found in _examine_rows(rows, crease, creases, threads, progress).items():
            crossings[some[index]], inside[some[index]], creased[some[index]], parts[some[index]] = found
    alone = crossings, inside, tuple(parts), creased if creases else None
    if scene is None:
        return Findings(*alone, (), np.zeros(count), None)
    survey = scene.survey(threads, progress=progress)
    crossings[~scene.usable] = inside[~scene.usable] = -1
    return Findings(*alone, tuple(survey.meetings), scene.depths(survey), scene.floor)


def inside_in_frame(scene: PlacedRows, rows: NDArray) -> Iterator[tuple[int, NDArray, NDArray[np.bool_]]]:
    """The rows of one frame, each with its vertices (V, 3) and those (V,) that are in itself, in another or in
    the floor."""
    meshes = {row: vertices for row, vertices, _ in scene.meshes(rows)}
    for row, vertices in meshes.items():
        collider = collider_of(scene.body_of(row), CREASE_M)
        buried = _inspect(collider, collider.placed(vertices - scene.trans[row]))[1]
        for other, mesh in meshes.items() if scene.together else ():
            some = np.flatnonzero(((vertices > mesh.min(0)) & (vertices < mesh.max(0))).all(1))
            if other != row and len(some):
                buried[some] |= encloses(mesh, scene.body_of(other).faces, vertices[some])
        yield (
            row,
            vertices,
            buried if scene.floor is None else buried | (vertices @ scene.upward < scene.floor - DEPTH_M),
        )


buried_mask = inside_mask  # OLD
buried_in = inside_in_frame  # OLD
