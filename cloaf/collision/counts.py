"""What the exact test finds in each of many poses, in NumPy. `cloaf.check` is the same for tensors."""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from cloaf.body.arrays import BodyArrays
from cloaf.collision import CREASE_M
from cloaf.collision.collider import Collider, collider_of
from cloaf.collision.creases import creases_of
from cloaf.collision.inside import encloses
from cloaf.collision.inside_vertices import inside_vertices
from cloaf.collision.meetings import Meeting, rows_that_meet
from cloaf.collision.posing import PosedMesh, ReferencePose
from cloaf.collision.rows import MultiBodyRows, Progress, SingleBodyRows
from cloaf.collision.scenes import FLOOR_TOLERANCE_M, PlacedRows
from cloaf.collision.search import Hits

PartPairs = tuple[tuple[str, str], ...]
"""Pairs of body parts that cross, each part named after the joint that carries it."""
UNUSABLE = -1
"""Both counts of a row that holds no pose."""


class Findings(NamedTuple):
    """The fields of `cloaf.Collisions`, as arrays."""

    crossings: NDArray[np.int64]
    inside: NDArray[np.int64]
    parts: tuple[PartPairs, ...]
    creased: NDArray[np.bool_] | None
    meetings: tuple[Meeting, ...]
    below: NDArray[np.float64]
    floor: float | None

    @property
    def clean(self) -> NDArray[np.bool_]:
        """(N,) whether each row crosses neither itself, nor anyone else, nor the floor."""
        clean = (self.crossings == 0) & (self.below == 0)
        clean[rows_that_meet(self.meetings)] = False
        return clean


class _PoseFindings(NamedTuple):
    """What the test finds in one pose alone."""

    crossings: int
    inside: int
    parts: PartPairs
    creased: bool


def examine(
    people: MultiBodyRows,
    scene: PlacedRows | None = None,
    crease: float = CREASE_M,
    creases: bool = False,
    threads: int | None = None,
    progress: Progress | None = None,
) -> Findings:
    """Test each row alone and, given a scene of the same rows, against the others and the floor.

    The last four arguments are those of `cloaf.check`. With a scene, `progress` counts each row twice.
    """
    by_row: dict[int, _PoseFindings] = {}
    for row_numbers, rows in people.by_body():
        collider = collider_of(rows.body, crease)
        tested = rows.map_usable(collider, _pose_test(rows.body, collider, creases), threads, progress)
        by_row.update({row_numbers[index]: result for index, result in tested.items()})
    untested = _PoseFindings(UNUSABLE, UNUSABLE, (), False)
    results = [by_row.get(row, untested) for row in range(len(people))]

    findings = Findings(
        crossings=np.array([result.crossings for result in results], np.int64),
        inside=np.array([result.inside for result in results], np.int64),
        parts=tuple(result.parts for result in results),
        creased=np.array([result.creased for result in results], bool) if creases else None,
        meetings=(),
        below=np.zeros(len(people)),
        floor=None,
    )
    if scene is None:
        return findings
    # In a scene, a bad translation makes a row unusable too.
    findings.crossings[~scene.usable] = UNUSABLE
    findings.inside[~scene.usable] = UNUSABLE
    survey = scene.survey(threads, progress=progress)
    return findings._replace(meetings=tuple(survey.meetings), below=scene.floor_depths(survey), floor=scene.floor)


def _pose_test(body: BodyArrays, collider: Collider, with_creases: bool) -> Callable[[ReferencePose], _PoseFindings]:
    """Return a function that tests one pose of a body."""
    # The rows share these pairs, which are in the order of the flattened `Hits.touched`.
    part_pairs = [(first, second) for first in body.joint_names for second in body.joint_names]
    creases = creases_of(body) if with_creases else None

    def test(reference: ReferencePose) -> _PoseFindings:
        """Return what is found in a pose."""
        mesh = collider.skin(reference)
        hits, is_inside = _crossings_and_inside(collider, mesh)
        parts = tuple(part_pairs[index] for index in np.flatnonzero(hits.touched).tolist())
        is_creased = creases is not None and creases.any_in(mesh, collider.surface)
        return _PoseFindings(len(hits.pairs), int(np.count_nonzero(is_inside)), parts, is_creased)

    return test


def inside_mask(rows: SingleBodyRows, row: int) -> NDArray[np.bool_]:
    """Return a mask (V,) of the vertices of one row that count as inside."""
    if not rows.usable[row]:
        return np.zeros(len(rows.body.template), bool)
    collider = collider_of(rows.body, CREASE_M)
    (reference,) = rows.reference_poses(collider, np.array([row]))
    _, is_inside = _crossings_and_inside(collider, collider.skin(reference))
    return is_inside


def inside_in_frame(scene: PlacedRows, rows: NDArray) -> Iterator[tuple[int, NDArray, NDArray[np.bool_]]]:
    """Yield the rows of one frame, each with its vertices (V, 3) and a mask (V,) of those that are inside something.

    That may be the row's own body, someone else's, or the floor.
    """
    meshes = {row: vertices for row, vertices, _ in scene.meshes(rows)}
    for row, vertices in meshes.items():
        collider = collider_of(scene.body_of(row), CREASE_M)
        _, is_inside = _crossings_and_inside(collider, collider.set_vertices(vertices - scene.trans[row]))
        for other, other_vertices in meshes.items():
            if scene.together and other != row:
                is_inside |= _enclosed_by(other_vertices, scene.body_of(other).faces, vertices)
        if scene.floor is not None:
            is_inside |= vertices @ scene.upward < scene.floor - FLOOR_TOLERANCE_M
        yield row, vertices, is_inside


def _enclosed_by(vertices: NDArray, faces: NDArray, points: NDArray) -> NDArray[np.bool_]:
    """Return a mask (P,) of the points (P, 3) inside a mesh. Only those in its bounding box need rays."""
    in_box = ((points > vertices.min(axis=0)) & (points < vertices.max(axis=0))).all(axis=1)
    is_inside = np.zeros(len(points), bool)
    if in_box.any():
        is_inside[in_box] = encloses(vertices, faces, points[in_box])
    return is_inside


def _crossings_and_inside(collider: Collider, mesh: PosedMesh) -> tuple[Hits, NDArray[np.bool_]]:
    """Return a mesh's crossings, and a mask (V,) of the inside vertices that touch them."""
    hits, _ = collider.find_hits(mesh)
    return hits, inside_vertices(collider.surface, mesh, hits.pairs)
