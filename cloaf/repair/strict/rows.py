"""Strict meshes for many rows, with offsets that change smoothly in time.

Each row is untangled twice. The first pass takes it alone. The second starts from the first pass's offsets, filtered
over the frames around the row, and mends what little crosses then.
"""

from collections.abc import Iterator
from functools import partial
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.sparse import csr_matrix

from cloaf.body.blocks import from_blocks
from cloaf.body.filters import gaussian_window
from cloaf.body.rig import JOINT_ROWS, TRANSLATION_ROW
from cloaf.body.rotations import to_matrices
from cloaf.collision.meetings import hits_between, near_pairs
from cloaf.collision.rows import SingleBodyRows, chunks
from cloaf.collision.scenes import FLOOR_TOLERANCE_M, PlacedRows
from cloaf.repair.batch import Rounding
from cloaf.repair.motion.spans import consecutive_spans
from cloaf.repair.settings import RepairSettings
from cloaf.repair.strict.untangling import MeshUntangler, SkinnedMesh, UntangledMesh
from cloaf.repair.strict.untwisting import untwisting_offsets
from cloaf.threads import threaded_map

SIGMA_S = 0.05
OVERSHOOT = 1.05
"""The filtered offsets are enlarged by this much, so that little is left to mend in each frame."""
UNPOSING_RIDGE = 0.01
"""A blend of rotations is nearly singular in a sharp bend or a twist, so it is inverted with this damping."""
BLOCK_FRAMES = 64
"""So many meshes are made at a time, so that memory does not grow with the motion."""
MAX_PARTING_ROUNDS = 12


class _Skinning(NamedTuple):
    """One row's posed vertices (V, 3) without its translation, and the arguments of `untwisting_offsets`."""

    vertices: NDArray
    rest_vertices: NDArray
    rotations: NDArray
    translations: NDArray


class _FirstPass(NamedTuple):
    """One row, untangled alone."""

    skinned: SkinnedMesh
    mesh: UntangledMesh
    rest_offsets: NDArray
    """(V, 3) from the first to the second, as they would be at rest. So other poses can take them over."""


def as_float32(vertices: NDArray) -> NDArray:
    """Return vertices in float64, with the values that float32 holds of them."""
    return vertices.astype(np.float32).astype(np.float64)


def untangle_meshes(
    scene: PlacedRows, clean: NDArray[np.bool_], settings: RepairSettings, rounding: Rounding = as_float32
) -> Iterator[tuple[int, UntangledMesh]]:
    """Yield the number and the mesh of each row that is `clean` (N,), frame by frame.

    `rounding` gives vertices as they will be stored, because it is those that must not cross.
    """
    clean = clean & scene.usable
    window = gaussian_window(SIGMA_S, scene.fps)
    # Offsets mean nothing on another body, so a track that changes its body counts as two.
    tracks = scene.tracks * len(scene.bodies) + scene.body_index
    spans = [] if settings.independent else consecutive_spans(clean, tracks, scene.frames)
    window_rows = _window_rows(spans, len(scene), radius=len(window) // 2)
    if scene.floor is not None:
        rounding = partial(_round_above_floor, scene, rounding)

    frames = scene.by_frame(np.flatnonzero(clean))
    if not frames:
        return
    order = np.concatenate(frames)
    by_body = [_RowUntangler(rows, scene.trans, settings, rounding) for rows in scene.on_body]
    # Each body yields its rows' meshes in the order in which the loop below asks for them.
    streams = [
        untangler.untangle_over_time(order[scene.body_index[order] == index], window_rows, window)
        for index, untangler in enumerate(by_body)
    ]
    for people in frames:
        meshes = {row: next(streams[scene.body_index[row]]) for row in people.tolist()}
        if scene.together and len(people) > 1:
            _part_people(scene, by_body, meshes)
        yield from meshes.items()


class _RowUntangler:
    """Mesh untangling for the rows of a scene on one of its bodies."""

    def __init__(self, rows: SingleBodyRows, trans: NDArray, settings: RepairSettings, rounding: Rounding) -> None:
        self.rows = rows
        self.trans = trans
        self.settings = settings
        self.rounding = rounding
        gap = settings.gap_m
        self.untangler = rows.body.derived(("mesh untangler", gap), lambda: MeshUntangler(rows.body, gap))
        self.skinning_weights = csr_matrix(rows.body.weights)

    def untangle_over_time(self, rows: NDArray, window_rows: NDArray, window: NDArray) -> Iterator[UntangledMesh]:
        """Yield the meshes of some rows in order. A row's offsets blend those of its `window_rows` by `window`."""
        threads = self.settings.threads
        first_passes: dict[int, _FirstPass] = {}

        def second_pass(row: int) -> UntangledMesh:
            """Return a row's mesh from the filtered offsets or, if that is not strict, from the first pass."""
            skinned, alone, _ = first_passes[row]
            if (window_rows[row] == row).all():  # It has no neighbours in time.
                return alone
            filtered = np.zeros_like(skinned.vertices)
            for weight, neighbour in zip(window, window_rows[row], strict=True):
                filtered += weight * first_passes[neighbour].rest_offsets
            start = skinned.vertices + skinned.rotate(OVERSHOOT * filtered)
            mesh = self.untangler.untangle(skinned, start, self.rounding)
            return mesh if mesh.strict else alone

        for block in chunks(rows, BLOCK_FRAMES):
            # Windows reach into the last block, so its first passes are kept for as long as they are needed.
            needed = np.unique(window_rows[block]).tolist()
            first_passes = {row: first_passes[row] for row in needed if row in first_passes}
            missing = [row for row in needed if row not in first_passes]
            first_passes.update(zip(missing, threaded_map(self._first_pass, missing, threads), strict=True))
            yield from list(threaded_map(second_pass, block.tolist(), threads))

    def give_way(self, row: int, mesh: UntangledMesh, pressed: NDArray) -> UntangledMesh:
        """Return a row's mesh, with the vertices whose numbers are in `pressed` sunk a little."""
        return self.untangler.untangle(self._skin(row), mesh.vertices, self.rounding, pressed)

    def _first_pass(self, row: int) -> _FirstPass:
        """Return a row untangled alone. If that fails, it is tried again with its twisted limbs filled out."""
        skinned = self._skin(row)
        mesh = self.untangler.untangle(skinned, skinned.vertices, self.rounding)
        if not mesh.strict:
            posed = self._pose(row)
            untwisting = untwisting_offsets(self.rows.body, posed.rest_vertices, posed.rotations, posed.translations)
            mesh = self.untangler.untangle(skinned, skinned.vertices + untwisting, self.rounding)

        rest_offsets = np.zeros_like(skinned.vertices)
        if mesh.strict:
            has_moved = (mesh.vertices != self.rounding(skinned.vertices)).any(axis=1)
            offsets = (mesh.vertices - skinned.vertices)[has_moved]
            rest_offsets[has_moved] = _unpose(skinned.rotations[has_moved], offsets)
        return _FirstPass(skinned, mesh, rest_offsets)

    def _skin(self, row: int) -> SkinnedMesh:
        """Return a row's mesh in the scene's space."""
        posed = self._pose(row)
        blended_rotations = self.skinning_weights @ posed.rotations.reshape(-1, 9)
        return SkinnedMesh(posed.vertices + self.trans[row], blended_rotations.reshape(-1, 3, 3))

    def _pose(self, row: int) -> _Skinning:
        """Return a row's skinning, in arrays that the next use of this thread's mesh overwrites."""
        collider = self.untangler.creases.collider
        local_rotations = to_matrices(self.rows.rotvecs[row, None])
        (reference,) = collider.reference_poses([self.rows.rest_shape(row)], local_rotations)
        mesh = collider.skin(reference)
        # The kernels keep several padded rows for each joint, of which the first three are its axes.
        transforms = mesh.transforms.reshape(-1, JOINT_ROWS, 4)[..., :3]
        return _Skinning(
            vertices=mesh.vertices[:, :3],
            rest_vertices=from_blocks(collider.rig, reference.corrected),
            rotations=transforms[:, :3].swapaxes(1, 2),
            translations=transforms[:, TRANSLATION_ROW],
        )


def _unpose(rotations: NDArray, offsets: NDArray) -> NDArray:
    """Return the offsets at rest (M, 3) that blended rotations (M, 3, 3) take to these, by damped least squares."""
    transposed = rotations.swapaxes(1, 2)
    normal_matrices = transposed @ rotations + UNPOSING_RIDGE * np.eye(3)
    return np.linalg.solve(normal_matrices, transposed @ offsets[..., None])[..., 0]


def _window_rows(spans: list[NDArray], num_rows: int, radius: int) -> NDArray:
    """Return the rows (N, 2 radius + 1) around each row in time. A span's ends repeat, and so does a row in none."""
    steps = np.arange(-radius, radius + 1)
    window_rows = np.arange(num_rows)[:, None].repeat(len(steps), axis=1)
    for span in spans:
        positions = np.arange(len(span))[:, None] + steps
        window_rows[span] = span[positions.clip(0, len(span) - 1)]
    return window_rows


def _round_above_floor(scene: PlacedRows, rounding: Rounding, vertices: NDArray) -> NDArray:
    """Return vertices (V, 3) rounded, after those that are below the scene's floor have been raised to it."""
    assert scene.floor is not None
    depths = np.maximum(scene.floor - FLOOR_TOLERANCE_M - vertices @ scene.upward, 0)
    return rounding(vertices + depths[:, None] * scene.upward)


def _part_people(scene: PlacedRows, by_body: list[_RowUntangler], meshes: dict[int, UntangledMesh]) -> None:
    """Make both give way, in one frame's `meshes`, where untangling has carried someone's skin into a partner."""
    for _ in range(MAX_PARTING_ROUNDS):
        any_crossed = False
        for row, pressed in _pressed_vertices(scene, meshes):
            meshes[row] = by_body[scene.body_index[row]].give_way(row, meshes[row], pressed)
            any_crossed = True
        if not any_crossed:
            return
    for row, _ in _pressed_vertices(scene, meshes):
        meshes[row] = meshes[row]._replace(strict=False)


def _pressed_vertices(scene: PlacedRows, meshes: dict[int, UntangledMesh]) -> Iterator[tuple[int, NDArray]]:
    """Yield both rows of each pair of meshes that cross, each with the numbers of its vertices in the crossings."""
    boxes = np.array([(mesh.vertices.min(axis=0), mesh.vertices.max(axis=0)) for mesh in meshes.values()])
    for first, second in near_pairs(np.array(list(meshes)), boxes, reach=0):
        bodies = [scene.body_of(first), scene.body_of(second)]
        collider, hits = hits_between(bodies, [meshes[first].vertices, meshes[second].vertices])
        if len(hits.pairs):
            faces = collider.surface.clusters.faces
            yield first, faces[hits.pairs[:, 0]]
            # In the joined mesh, the second person's vertices follow the first's.
            yield second, faces[hits.pairs[:, 1]] - len(bodies[0].template)
