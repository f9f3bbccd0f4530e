"""A batch of poses and shapes, brought to the CPU in one transfer and handed to the kernels row by row."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, TypeVar

import numpy as np
from numpy.typing import NDArray

from cloaf.body.arrays import BodyArrays, check_betas
from cloaf.body.poses import PoseRows
from cloaf.body.rig import shaped
from cloaf.body.rotations import to_matrices
from cloaf.collision.collider import Collider
from cloaf.collision.search import Anchor
from cloaf.errors import InputError
from cloaf.native import threaded_map
from cloaf.simd import WIDE

T = TypeVar("T")
Progress = Callable[[int], object]
"""Called with the number of rows that have just been finished."""

MAX_BETA = 100.0
MAX_ANGLE = 1e4


def as_numpy(values: Any) -> NDArray:
    """An array, from a tensor on any device too. Half precision, which NumPy may lack, is widened."""
    if hasattr(values, "detach"):
        values = values.detach().cpu()
        values = values.float() if values.is_floating_point() and values.element_size() < 4 else values
    return np.asarray(values)


@dataclass(init=False, eq=False)
class SingleBodyRows(PoseRows[NDArray]):
    body: BodyArrays

    def __init__(self, body: BodyArrays, poses: Any, betas: Any, **columns: Any) -> None:
        """`poses` (N, D) and `betas`, (N, B), (B,) or None, are arrays or tensors."""
        poses, betas = _checked(body, poses, betas)
        super().__init__(poses=poses, betas=betas[:, : body.num_betas].astype(np.float64), **columns)
        self.body = body
        used, count = body.columns_used(self.poses.shape, self.poses.dtype), len(self.poses)
        self.rotvecs = np.zeros((count, body.num_joints, 3))
        self.rotvecs.reshape(count, 3 * body.num_joints)[:, :used] = self.poses[:, :used]
        self.usable = (np.abs(self.poses) <= MAX_ANGLE).all(1) & (np.abs(self.betas) <= MAX_BETA).all(1)
        """(N,) false where a value is NaN, infinite or too large to be a pose or a shape."""
        self._last: tuple[bytes, NDArray] | None = None

    def rest_shape(self, index: int) -> NDArray:
        """The rest shape (V + J, 3) of a row; shared, so read-only by agreement."""
        key, last = self.betas[index].tobytes(), self._last
        if last is None or last[0] != key:
            self._last = last = key, shaped(self.body, self.betas[index])
        return last[1]

    def rotations(self, index: int | NDArray) -> NDArray:
        return rotations_without_root(self.rotvecs[index])

    rest = rest_shape  # OLD
    local = rotations  # OLD

    def posed(
        self, collider: Collider, work: Callable[[Anchor], T], threads: int | None, progress: Progress | None = None
    ) -> dict[int, T]:
        """`work` on each usable row's anchor, by row."""

        def chunk(rows: NDArray) -> list[T]:
            return [
                work(anchor)
                for anchor in collider.anchors([self.rest_shape(row) for row in rows], self.rotations(rows))
            ]

        usable, report, results = np.flatnonzero(self.usable), progress or (lambda count: None), []
        report(len(self) - len(usable))
        for some in threaded_map(chunk, (usable[at : at + WIDE] for at in range(0, len(usable), WIDE)), threads):
            report(len(some))
            results += some
        return dict(zip(usable.tolist(), results, strict=True))


@dataclass(kw_only=True, eq=False)
class MultiBodyRows(PoseRows[NDArray]):
    """Rows of any number of people, who may have different bodies."""

    bodies: Sequence[BodyArrays]
    body_index: NDArray  # (N,) which body each row has

    cast = property(lambda self: self.body_index)  # OLD

    def body_of(self, row: int) -> BodyArrays:
        return self.bodies[self.body_index[row]]

    def by_body(self) -> Iterator[tuple[NDArray, SingleBodyRows]]:
        """The numbers of each body's rows, and those rows."""
        for number, body in enumerate(self.bodies):
            some = np.flatnonzero(self.body_index == number)
            yield some, SingleBodyRows(body, self.poses[some], self.betas[some])


def _checked(body: BodyArrays, poses: Any, betas: Any) -> tuple[NDArray, NDArray]:
    poses, shapes = as_numpy(poses), np.zeros(0) if betas is None else as_numpy(betas)
    body.columns_used(poses.shape, poses.dtype)
    check_betas(shapes.shape, len(poses))
    return poses, np.broadcast_to(shapes, (len(poses), shapes.shape[-1]))


def checked_rows(
    body: BodyArrays, others: Mapping[int, BodyArrays] | None, poses: Any, betas: Any, tracks: Any, frames: Any
) -> MultiBodyRows:
    """From arrays or tensors. `others` are the bodies of some tracks."""
    poses, betas = _checked(body, poses, betas)
    count = len(poses)
    tracks, frames = (None if ids is None else as_numpy(ids) for ids in (tracks, frames))
    if any(ids is not None and ids.shape != (count,) for ids in (tracks, frames)):
        raise InputError(f"track_ids and frame_ids need one entry for each of {count} poses")
    bodies, body_index = list(dict.fromkeys([body, *(others or {}).values()])), np.zeros(count, int)
    for track, own in (others or {}).items():
        body_index[tracks == track] = bodies.index(own)
    return MultiBodyRows(bodies=bodies, body_index=body_index, poses=poses, betas=betas, tracks=tracks, frames=frames)


def rotations_without_root(rotvecs: NDArray) -> NDArray:
    """Local rotations (..., J, 3, 3) without the root's, which cannot change what collides."""
    local = to_matrices(rotvecs)
    local[..., 0, :, :] = np.eye(3)
    return local


def People(bodies: Any, cast: Any, poses: Any, betas: Any, tracks: Any, frames: Any) -> MultiBodyRows:  # OLD
    return MultiBodyRows(bodies=bodies, body_index=cast, poses=poses, betas=betas, tracks=tracks, frames=frames)


Rows = SingleBodyRows  # OLD
upright = rotations_without_root  # OLD
people_of = checked_rows  # OLD
