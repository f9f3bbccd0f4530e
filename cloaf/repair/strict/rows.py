"""Strict meshes for many rows, with offsets that change smoothly in time."""

from collections.abc import Callable, Iterator
from functools import partial

import numpy as np
from numpy.typing import NDArray
from scipy.sparse import csr_matrix

from cloaf.body.filters import gaussian_window
from cloaf.body.rotations import to_matrices
from cloaf.collision.rows import SingleBodyRows
from cloaf.collision.scenes import DEPTH_M, PlacedRows, near
from cloaf.collision.search import Anchor, Mesh
from cloaf.native import threaded_map
from cloaf.repair.motion.spans import stretches
from cloaf.repair.settings import RepairSettings
from cloaf.repair.strict.unfolding import Skin, Unfolded, Unfolder
from cloaf.repair.strict.untwisting import untwisted

Rounding = Callable[[NDArray], NDArray]
SIGMA_S = 0.05
SURPLUS = 1.05
"""The filtered offsets are enlarged by this much, so that little is left to mend in each frame."""
BLOCK_FRAMES = 64
PARTING_ROUNDS = 12


def as_float32(vertices: NDArray) -> NDArray:
    return vertices.astype(np.float32).astype(np.float64)


class _Unfolding:
    def __init__(
        self, rows: SingleBodyRows, trans: NDArray, gap: float, rounded: Rounding, threads: int | None
    ) -> None:
        """`gap` is in metres, and `rounded` gives vertices as they will be stored."""
        self.rows, self.trans, self.rounded, self.threads = rows, trans, rounded, threads
        self.unfolder = rows.body.derived(("unfolder", gap), lambda: Unfolder(rows.body, gap))
        self.weights = csr_matrix(rows.body.weights)

    def _posed(self, row: int) -> tuple[Anchor, Mesh]:
        collider = self.unfolder.creases.collider
        anchor = collider.anchors([self.rows.rest_shape(row)], to_matrices(self.rows.rotvecs[row, None]))[0]
        return anchor, collider.posed(anchor)

    def skin(self, row: int) -> Skin:
        mesh = self._posed(row)[1]
        turns = mesh.frames.reshape(-1, 5, 4)[:, :3, :3].swapaxes(1, 2).reshape(-1, 9)
        return Skin(mesh.vertices[:, :3] + self.trans[row], (self.weights @ turns).reshape(-1, 3, 3))

    def _alone(self, row: int) -> tuple[Skin, Unfolded, NDArray]:
        """Also gives the offsets (V, 3) as they would be at rest."""
        skin = self.skin(row)
        found, offsets = self.unfolder.unfolded(skin, skin.vertices, self.rounded), np.zeros_like(skin.vertices)
        if not found.strict:
            anchor, mesh = self._posed(row)
            start = skin.vertices + untwisted(self.rows.body, anchor.corrected[: len(offsets)], mesh.frames)
            found = self.unfolder.unfolded(skin, start, self.rounded)
        moved = (found.vertices != self.rounded(skin.vertices)).any(1) & found.strict
        turns, moves = skin.turns[moved], (found.vertices - skin.vertices)[moved, :, None]
        offsets[moved] = np.linalg.solve(turns.swapaxes(1, 2) @ turns + 0.01 * np.eye(3), turns.swapaxes(1, 2) @ moves)[
            ..., 0
        ]
        return skin, found, offsets

    def along(self, order: NDArray, around: NDArray, window: NDArray) -> Iterator[Unfolded]:
        """Each row is unfolded alone, and then again from the offsets of those `around` it (N, W), filtered
        over time."""
        known: dict[int, tuple[Skin, Unfolded, NDArray]] = {}

        def again(row: int) -> Unfolded:
            skin, alone, _ = known[row]
            if (around[row] == row).all():
                return alone
            offsets = SURPLUS * sum(share * known[other][2] for share, other in zip(window, around[row], strict=True))
            found = self.unfolder.unfolded(
                skin, skin.vertices + np.einsum("vij,vj->vi", skin.turns, offsets), self.rounded
            )
            return found if found.strict else alone

        for block in (order[at : at + BLOCK_FRAMES] for at in range(0, len(order), BLOCK_FRAMES)):
            needed = np.unique(around[block]).tolist()
            known, new = (
                {row: known[row] for row in needed if row in known},
                [row for row in needed if row not in known],
            )
            known.update(zip(new, threaded_map(self._alone, new, self.threads), strict=True))
            yield from list(threaded_map(again, block.tolist(), self.threads))


def _above(scene: PlacedRows, rounded: Rounding, vertices: NDArray) -> NDArray:
    assert scene.floor is not None
    return rounded(vertices + np.maximum(scene.floor - DEPTH_M - vertices @ scene.upward, 0)[:, None] * scene.upward)


def _part(scene: PlacedRows, unfoldings: list[_Unfolding], meshes: dict[int, Unfolded]) -> None:
    """Where smoothing has carried skin into a partner, both give way."""
    rows = np.array(list(meshes))
    for attempt in range(PARTING_ROUNDS + 1):
        boxes, crossed = np.array([(mesh.vertices.min(0), mesh.vertices.max(0)) for mesh in meshes.values()]), False
        for pair in rows[np.argwhere(np.triu(near(boxes, 0), 1))].tolist():
            both, hits = scene.crossing(pair, [meshes[row].vertices for row in pair])
            for side, row in enumerate(pair if len(hits.found) else ()):
                own, crossed = unfoldings[scene.body_index[row]], True
                pressed = both.surface.clusters.faces[hits.found[:, side]] - side * len(meshes[pair[0]].vertices)
                last = meshes[row]._replace(strict=False)
                meshes[row] = (
                    last
                    if attempt == PARTING_ROUNDS
                    else own.unfolder.unfolded(own.skin(row), last.vertices, own.rounded, pressed)
                )
        if not crossed:
            return


def unfold_scene(
    scene: PlacedRows, clean: NDArray[np.bool_], settings: RepairSettings, rounded: Rounding = as_float32
) -> Iterator[tuple[int, Unfolded]]:
    """The meshes of the rows that are `clean`, frame by frame."""
    window = gaussian_window(SIGMA_S, scene.fps)
    clean, half = clean & scene.usable, len(window) // 2
    around = np.arange(len(clean))[:, None].repeat(len(window), 1)
    for span in (
        ()
        if settings.independent
        else stretches(clean, scene.tracks * len(scene.bodies) + scene.body_index, scene.frames)
    ):
        around[span] = span[np.clip(np.arange(len(span))[:, None] + np.arange(-half, half + 1), 0, len(span) - 1)]
    rounded = rounded if scene.floor is None else partial(_above, scene, rounded)
    unfoldings = [
        _Unfolding(rows, scene.trans, settings.gap / 1000, rounded, settings.threads) for rows in scene.on_body
    ]
    frames = scene.by_frame(np.flatnonzero(clean))
    order = np.concatenate([np.zeros(0, int), *frames])
    streams = [
        own.along(order[scene.body_index[order] == number], around, window) for number, own in enumerate(unfoldings)
    ]
    for people in frames:
        meshes = {row: next(streams[scene.body_index[row]]) for row in people.tolist()}
        if scene.together and len(people) > 1:
            _part(scene, unfoldings, meshes)
        yield from meshes.items()
