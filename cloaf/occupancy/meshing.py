"""An implicit body as a mesh, by marching cubes."""

from typing import NamedTuple

import numpy as np
import torch
from jaxtyping import Float
from numpy.typing import NDArray
from torch import Tensor

from cloaf.errors import InputError
from cloaf.occupancy.interface import OUTSIDE, ImplicitBody

COARSE = 4
CHUNK = 16384
MOST_CELLS = 400_000_000


class ColouredMesh(NamedTuple):
    vertices: NDArray[np.float32]
    faces: NDArray[np.int64]
    colors: NDArray[np.uint8]


@torch.no_grad()
def extract_mesh(
    model: ImplicitBody, pose: Float[Tensor, " D"], betas: Float[Tensor, " B"] | None = None, *, voxel: float = 0.008
) -> ColouredMesh:
    """One posed body's surface, in its own colours or with one for each part. `voxel` is the grid's step in metres.

    The fine grid is evaluated only around the cells of a coarse one that the surface, or the body's outline, meets.
    """
    from scipy.ndimage import binary_dilation, binary_erosion
    from skimage.measure import marching_cubes

    solid = model.solid(pose := model.follow(pose), betas)
    seeds = solid.seeds.cpu().numpy()
    low, step = seeds.min(0) - solid.margin, COARSE * voxel
    if (
        not voxel > 0
        or np.prod((size := (np.ptp(seeds, axis=0) + 2 * solid.margin) / step).clip(1)) * COARSE**3 > MOST_CELLS
    ):
        raise InputError(f"a voxel of {voxel} m gives over {MOST_CELLS:,} cells; choose 0.003 or more")

    def chunks(points: NDArray) -> tuple[Tensor, ...]:
        return torch.from_numpy(points).to(pose).split(CHUNK)

    def ask(points: NDArray) -> NDArray:
        return torch.cat([solid.logits(some) for some in chunks(points)]).cpu().numpy()

    shape = np.ceil(size).astype(int)
    inside = ask(low + (np.indices(tuple(shape)).reshape(3, -1).T + 0.5) * step).reshape(shape) > 0
    border = inside & ~binary_erosion(inside)
    border[tuple(((seeds - low) / step).astype(int).T)] = True
    cell = np.ones((COARSE,) * 3, bool)
    volume = np.where(np.kron(inside, cell), np.float32(-OUTSIDE), np.float32(OUTSIDE))
    wanted = np.argwhere(np.kron(binary_dilation(border), cell))
    volume[tuple(wanted.T)] = ask(low + (wanted + 0.5) * voxel)
    if volume.max() <= 0:
        raise InputError("the model is empty in this pose, so it has no surface; train it for longer")
    vertices, faces, _, _ = marching_cubes(np.pad(volume, 1, constant_values=OUTSIDE), 0.0, gradient_direction="ascent")
    placed = [solid.place(some) for some in chunks(low + (vertices - 0.5) * voxel)]
    vertices, colors = (torch.cat(column).float().cpu().numpy() for column in zip(*placed, strict=True))
    return ColouredMesh(vertices, faces.astype(np.int64), np.rint(255 * colors).astype(np.uint8))
