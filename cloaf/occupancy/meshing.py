"""An implicit body as a mesh, by marching cubes."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import torch
from jaxtyping import Float
from numpy.typing import NDArray
from torch import Tensor

from cloaf.errors import InputError
from cloaf.occupancy.interface import OUTSIDE, ImplicitBody

COARSE_M = 0.032
CHUNK = 16384
MOST_CELLS = 400_000_000


class ColouredMesh(NamedTuple):
    vertices: NDArray[np.float32]
    faces: NDArray[np.int64]
    colors: NDArray[np.uint8]


def _follow_surface(volume: NDArray[np.float32], seeds: NDArray, ask: Callable[[NDArray], NDArray]) -> None:
    """Replace guesses by answers, in place, until both ends of every edge that changes sign are answers."""
    inside, steps = (volume > 0).ravel(), np.array(volume.strides) // volume.itemsize
    known = np.pad(np.zeros(np.array(volume.shape) - 2, bool), 1, constant_values=True).ravel()
    changes = [(np.flatnonzero(inside[step:] != inside[:-step]), step) for step in steps]
    waiting = np.concatenate([seeds @ steps, *(np.r_[ends, ends + step] for ends, step in changes)])
    while len(waiting := np.unique(waiting[~known[waiting]])):
        volume.flat[waiting] = values = ask(np.stack(np.unravel_index(waiting, volume.shape), 1))
        known[waiting], inside[waiting] = True, values > 0
        around = waiting[:, None] + np.r_[steps, -steps]
        waiting = around[inside[around] != inside[waiting, None]]


@torch.no_grad()
def extract_mesh(
    model: ImplicitBody, pose: Float[Tensor, " D"], betas: Float[Tensor, " B"] | None = None, *, voxel: float = 0.008
) -> ColouredMesh:
    """One posed body's surface, in its own colours or with one for each part. `voxel` is the grid's step in metres.

    A coarse grid gives a first guess at what is inside. Only the voxels beside its surface are then evaluated, and
    their neighbours wherever the guess was wrong, so the cost grows with the area and thin parts are followed out.
    """
    from skimage.measure import marching_cubes

    solid = model.solid(pose := model.follow(pose), betas)
    seeds = solid.seeds.cpu().numpy()
    low, size = seeds.min(0) - solid.margin, np.ptp(seeds, axis=0) + 2 * solid.margin
    if not voxel > 0 or np.prod(size / voxel) > MOST_CELLS:
        raise InputError(f"a voxel of {voxel} m gives over {MOST_CELLS:,} cells; choose 0.003 or more")

    def chunks(points: NDArray) -> tuple[Tensor, ...]:
        return torch.from_numpy(points).to(pose).split(CHUNK)

    def ask(cells: NDArray) -> NDArray:
        """At cells (M, 3) of the volume, which has an empty one all round."""
        return torch.cat([solid.logits(some) for some in chunks(low + (cells - 0.5) * voxel)]).cpu().numpy()

    stride = max(1, round(COARSE_M / voxel))
    shape = np.ceil(size / voxel / stride).astype(int)
    coarse = ask(np.indices(tuple(shape)).reshape(3, -1).T * stride + (stride + 1) / 2).reshape(shape) > 0
    inside = np.pad(np.kron(coarse, np.ones((stride,) * 3, bool)), 1)
    volume = np.where(inside, np.float32(-OUTSIDE), np.float32(OUTSIDE))
    _follow_surface(volume, ((seeds - low) / voxel + 1).astype(int), ask)
    if volume.max() <= 0:
        raise InputError("the model is empty in this pose, so it has no surface; train it for longer")
    vertices, faces, _, _ = marching_cubes(volume, 0.0, gradient_direction="ascent")
    placed = [solid.place(some) for some in chunks(low + (vertices - 0.5) * voxel)]
    vertices, colors = (torch.cat(column).float().cpu().numpy() for column in zip(*placed, strict=True))
    return ColouredMesh(vertices, faces.astype(np.int64), np.rint(255 * colors).astype(np.uint8))
