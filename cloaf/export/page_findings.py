"""What the viewer says about each frame: whether and where it collides, and how far the repair moved it.

All of it is measured here on the exact meshes, because the page's own are only within a millimetre or two of them.
"""

from itertools import combinations
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from cloaf.body.blocks import POSES_PER_PASS
from cloaf.collision import CREASE_M
from cloaf.collision.collider import collider_of
from cloaf.collision.counts import examine, inside_in_frame
from cloaf.collision.meetings import hits_between
from cloaf.collision.rows import chunks
from cloaf.collision.scenes import PlacedRows
from cloaf.progress import progress_bar
from cloaf.threads import threaded_map


class FrameCollisions(NamedTuple):
    """The collisions of a scene of N rows in T frames."""

    collides: NDArray[np.bool_]
    """(T,) whether anyone in a frame is not clean."""
    num_inside: NDArray[np.int64]
    """(T,) how many of a frame's vertices are inside a body or below the floor."""
    marked_bits: NDArray[np.uint8]
    """(N, V / 8) a bit for each vertex that is drawn in red, the lowest bit first."""


class FrameMoves(NamedTuple):
    """How far the vertices of everyone in a frame moved."""

    mean: NDArray
    """(T,) in metres."""
    farthest: NDArray
    """(T,) in metres."""


def find_collisions(scene: PlacedRows, rows_by_frame: list[NDArray]) -> FrameCollisions:
    """Return the collisions of each frame, which is given by its row numbers."""
    has_surroundings = scene.together or scene.floor is not None
    is_clean = examine(scene, scene if has_surroundings else None).clean
    collides = np.array([not is_clean[people].all() for people in rows_by_frame], bool)

    num_vertices = len(scene.bodies[0].template)
    num_inside = np.zeros(len(rows_by_frame), np.int64)
    marked_bits = np.zeros((len(scene), (num_vertices + 7) // 8), np.uint8)
    frames = np.flatnonzero(collides).tolist()
    results = threaded_map(lambda frame: _mark_frame(scene, rows_by_frame[frame]), frames)
    with progress_bar(len(frames), "page") as bar:
        for frame, (count, masks) in zip(frames, results, strict=True):
            num_inside[frame] = count
            for row, mask in masks.items():
                marked_bits[row] = np.packbits(mask, bitorder="little")
            bar.update()
    return FrameCollisions(collides, num_inside, marked_bits)


def _mark_frame(scene: PlacedRows, people: NDArray) -> tuple[int, dict[int, NDArray[np.bool_]]]:
    """Return the number of inside vertices of a frame that collides, and by row the masks (V,) to draw in red."""
    meshes = {}
    masks = {}
    for row, vertices, is_inside in inside_in_frame(scene, people):
        meshes[row] = vertices
        masks[row] = is_inside
    num_inside = sum(int(mask.sum()) for mask in masks.values())
    # Two surfaces can cross between their vertices. Such a frame would be said to collide, and show nothing red.
    return num_inside, masks if num_inside else _crossing_corners(scene, meshes)


def _crossing_corners(scene: PlacedRows, meshes: dict[int, NDArray]) -> dict[int, NDArray[np.bool_]]:
    """Return masks (V,) of the corners of the triangles that cross, for one frame's meshes (V, 3) by row."""
    masks = {}
    for row, vertices in meshes.items():
        collider = collider_of(scene.body_of(row), CREASE_M)
        hits, _ = collider.find_hits(collider.set_vertices(vertices - scene.trans[row]))
        masks[row] = np.zeros(len(vertices), bool)
        masks[row][collider.surface.clusters.faces[hits.pairs[:, :2]]] = True
    if not scene.together:
        return masks

    for first, second in combinations(meshes, 2):
        collider, hits = hits_between([scene.body_of(first), scene.body_of(second)], [meshes[first], meshes[second]])
        corners = collider.surface.clusters.faces[hits.pairs[:, :2]]
        masks[first][corners[:, 0]] = True
        # In the joined mesh, the second person's vertices follow the first's.
        masks[second][corners[:, 1] - len(meshes[first])] = True
    return masks


def measure_moves(before: PlacedRows, after: PlacedRows, rows_by_frame: list[NDArray]) -> FrameMoves:
    """Return the mean and the largest distance between each frame's vertices before and after the repair."""
    rows = np.concatenate(rows_by_frame)
    has_changed = (before.poses != after.poses).any(axis=1) | (before.trans != after.trans).any(axis=1)
    mean = np.zeros(len(after))
    farthest = np.zeros(len(after))
    # Posing takes memory for every row that it is given, so it gets a few at a time.
    for batch in chunks(rows[has_changed[rows]], POSES_PER_PASS):
        for (row, original, _), (_, repaired, _) in zip(before.meshes(batch), after.meshes(batch), strict=True):
            distances = np.linalg.norm(repaired - original, axis=1)
            mean[row] = distances.mean()
            farthest[row] = distances.max()
    return FrameMoves(
        mean=np.array([mean[people].mean() for people in rows_by_frame]),
        farthest=np.array([farthest[people].max() for people in rows_by_frame]),
    )
