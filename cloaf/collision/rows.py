"""Rows of poses with their bodies, brought to the CPU in one transfer and handed to the kernels row by row.

A row is *usable* if it holds a pose and a shape at all. The others are never tested, and are never clean.
"""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, TypeVar

import numpy as np
from numpy.typing import NDArray

from cloaf.body.arrays import BodyArrays, check_betas
from cloaf.body.blocks import POSES_PER_PASS
from cloaf.body.poses import PoseRows
from cloaf.body.rig import rest_shape
from cloaf.body.rotations import to_matrices
from cloaf.collision.collider import Collider
from cloaf.collision.posing import ReferencePose
from cloaf.errors import InputError
from cloaf.threads import threaded_map

Result = TypeVar("Result")
Items = TypeVar("Items", bound=Any)
Progress = Callable[[int], object]
"""Called with the number of rows that have just been finished."""

MAX_BETA = 100.0
MAX_ANGLE = 1e4
"""A row with a larger beta, or a larger angle in radians, is not usable."""


@dataclass(init=False, eq=False)
class SingleBodyRows(PoseRows[NDArray]):
    """Rows that all have one body, in the form that the kernels take."""

    body: BodyArrays

    def __init__(self, body: BodyArrays, poses: Any, betas: Any, **columns: Any) -> None:
        """Take `poses` (N, D) and `betas`, which are (N, B), (B,) or None, as arrays or as tensors."""
        poses, betas = _checked_poses_and_betas(body, poses, betas)
        betas = betas[:, : body.num_betas].astype(np.float64, copy=False)
        super().__init__(poses=poses, betas=betas, **columns)
        self.body = body

        self.width = body.columns_used(poses.shape, poses.dtype)
        """How many leading columns of the poses apply to the body."""
        padded = np.zeros((len(poses), 3 * body.num_joints))
        padded[:, : self.width] = poses[:, : self.width]
        self.rotvecs = padded.reshape(len(poses), body.num_joints, 3)
        """(N, J, 3) in float64. Joints that the poses do not cover are at rest."""
        # NaN fails every comparison, so these bounds catch it too.
        self.usable = (np.abs(poses) <= MAX_ANGLE).all(axis=1) & (np.abs(betas) <= MAX_BETA).all(axis=1)
        """(N,) false where a value is NaN, infinite or too large to be a pose or a shape."""
        self._last_shape: tuple[bytes, NDArray] | None = None

    def rest_shape(self, row: int) -> NDArray:
        """Return a row's vertices and then its joints at rest, (V + J, 3) in metres. Do not write to the array."""
        # Consecutive rows mostly share a shape. Threads share the cache too, so it is read only once.
        key = self.betas[row].tobytes()
        cached = self._last_shape
        if cached is None or cached[0] != key:
            cached = key, rest_shape(self.body, self.betas[row])
            self._last_shape = cached
        return cached[1]

    def rotations(self, rows: int | NDArray) -> NDArray:
        """Return the local rotations (..., J, 3, 3) of one row or of several, without the root's."""
        return rotations_without_root(self.rotvecs[rows])

    def reference_poses(self, collider: Collider, rows: NDArray) -> list[ReferencePose]:
        """Return some rows as the collider takes them. Ask for `POSES_PER_PASS` at once, if possible."""
        return collider.reference_poses([self.rest_shape(row) for row in rows], self.rotations(rows))

    def map_usable(
        self,
        collider: Collider,
        test: Callable[[ReferencePose], Result],
        threads: int | None,
        progress: Progress | None = None,
    ) -> dict[int, Result]:
        """Return what a test gives for each usable row, by row number."""

        def test_chunk(rows: NDArray) -> list[Result]:
            return [test(reference) for reference in self.reference_poses(collider, rows)]

        progress = progress or no_progress
        usable_rows = np.flatnonzero(self.usable)
        progress(len(self) - len(usable_rows))
        results = []
        for chunk_results in threaded_map(test_chunk, chunks(usable_rows, POSES_PER_PASS), threads):
            progress(len(chunk_results))
            results += chunk_results
        return dict(zip(usable_rows.tolist(), results, strict=True))


@dataclass(kw_only=True, eq=False)
class MultiBodyRows(PoseRows[NDArray]):
    """Rows of any number of people, who may have different bodies, such as those of two genders."""

    bodies: Sequence[BodyArrays]
    body_index: NDArray
    """(N,) which of the bodies each row has."""

    def body_of(self, row: int) -> BodyArrays:
        """Return the body that a row has."""
        return self.bodies[self.body_index[row]]

    def by_body(self) -> Iterator[tuple[NDArray, SingleBodyRows]]:
        """Yield the row numbers of each body in turn, and those rows."""
        for index, body in enumerate(self.bodies):
            row_numbers = np.flatnonzero(self.body_index == index)
            part = self.take(row_numbers)
            yield row_numbers, SingleBodyRows(body, part.poses, part.betas, tracks=part.tracks, frames=part.frames)


def checked_rows(
    body: BodyArrays, bodies: Mapping[int, BodyArrays] | None, poses: Any, betas: Any, track_ids: Any, frame_ids: Any
) -> MultiBodyRows:
    """Return a caller's arrays or tensors as rows, or raise InputError if their shapes do not agree.

    `bodies` holds, by track id, the bodies of the people who do not have `body`.
    """
    poses, betas = _checked_poses_and_betas(body, poses, betas)
    tracks = _checked_ids(track_ids, len(poses))
    frames = _checked_ids(frame_ids, len(poses))
    bodies = bodies or {}
    distinct_bodies = list(dict.fromkeys([body, *bodies.values()]))
    body_index = np.zeros(len(poses), int)
    for track, track_body in bodies.items():
        body_index[tracks == track] = distinct_bodies.index(track_body)
    return MultiBodyRows(
        bodies=distinct_bodies, body_index=body_index, poses=poses, betas=betas, tracks=tracks, frames=frames
    )


def _checked_poses_and_betas(body: BodyArrays, poses: Any, betas: Any) -> tuple[NDArray, NDArray]:
    """Return poses (N, D) and betas (N, B) as arrays, or raise InputError if they do not suit the body."""
    poses = as_numpy(poses)
    betas = np.zeros(0) if betas is None else as_numpy(betas)
    body.columns_used(poses.shape, poses.dtype)  # It raises for what is no batch of poses.
    check_betas(betas.shape, len(poses))
    return poses, np.broadcast_to(betas, (len(poses), betas.shape[-1]))


def _checked_ids(ids: Any, num_rows: int) -> NDArray | None:
    """Return track or frame numbers as an array (N,), if there are any."""
    if ids is None:
        return None
    ids = as_numpy(ids)
    if ids.shape != (num_rows,):
        raise InputError(f"track_ids and frame_ids need one entry for each of {num_rows} poses")
    return ids


def as_numpy(values: Any) -> NDArray:
    """Return values as an array, also from a tensor on any device."""
    if hasattr(values, "detach"):  # This tells a tensor without importing torch.
        values = values.detach().cpu()
        if values.is_floating_point() and values.element_size() < 4:
            values = values.float()  # NumPy has no bfloat16.
    return np.asarray(values)


def rotations_without_root(rotvecs: NDArray) -> NDArray:
    """Return axis-angle (..., J, 3) as matrices, with the identity for the root, which cannot change what collides."""
    rotations = to_matrices(rotvecs)
    rotations[..., 0, :, :] = np.eye(3)
    return rotations


def chunks(items: Items, size: int) -> Iterator[Items]:
    """Yield consecutive slices of a list, an array or a range. All but the last have `size` items."""
    for start in range(0, len(items), size):
        yield items[start : start + size]


def no_progress(count: int) -> None:
    """Stand in for a `Progress` where nobody is watching."""
