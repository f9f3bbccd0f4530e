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

COARSE_VOXEL_M = 0.032
POINTS_PER_CHUNK = 16384
MOST_CELLS = 400_000_000

FieldOnGrid = Callable[[NDArray], NDArray]
"""Returns the logits (M,) at cells (M, 3) of a volume. A cell's indices may be fractional."""


class ColouredMesh(NamedTuple):
    """A triangle mesh in metres, with an RGB colour at each vertex."""

    vertices: NDArray[np.float32]
    faces: NDArray[np.int64]
    colors: NDArray[np.uint8]


@torch.no_grad()
def extract_mesh(
    model: ImplicitBody, pose: Float[Tensor, " D"], betas: Float[Tensor, " B"] | None = None, *, voxel: float = 0.008
) -> ColouredMesh:
    """Return one posed body's surface, in its own colours or one for each part. `voxel` is the grid's step in metres.

    A coarse grid gives a first guess at what is inside. Only the voxels beside its surface are then evaluated, and
    their neighbours wherever the guess was wrong, so the cost grows with the area and thin parts are followed out.
    """
    from skimage.measure import marching_cubes

    pose = model.follow(pose)
    surface = model.isosurface(pose, betas)
    seeds = surface.seeds.cpu().numpy()
    box_corner = seeds.min(axis=0) - surface.margin
    box_size = np.ptp(seeds, axis=0) + 2 * surface.margin
    if not voxel > 0 or np.prod(box_size / voxel) > MOST_CELLS:
        raise InputError(f"a voxel of {voxel} m gives over {MOST_CELLS:,} cells; choose 0.003 or more")

    def chunks_of_points(cells: NDArray) -> tuple[Tensor, ...]:
        """Return the centres of cells in metres. Cell 0 is outside the box, since the volume has an empty border."""
        points = box_corner + (cells - 0.5) * voxel
        return torch.from_numpy(points).to(pose).split(POINTS_PER_CHUNK)

    def logits_at(cells: NDArray) -> NDArray:
        return torch.cat([surface.logits(points) for points in chunks_of_points(cells)]).cpu().numpy()

    volume = _coarse_volume(logits_at, box_size, voxel)
    seed_cells = ((seeds - box_corner) / voxel + 1).astype(int)
    _refine_near_surface(volume, seed_cells, logits_at)
    if volume.max() <= 0:
        raise InputError("the model is empty in this pose, so it has no surface; train it for longer")

    vertex_cells, faces, _, _ = marching_cubes(volume, 0.0, gradient_direction="ascent")
    chunks = [surface.pose_and_color(points) for points in chunks_of_points(vertex_cells)]
    vertices = torch.cat([points for points, _ in chunks]).float().cpu().numpy()
    colors = torch.cat([rgb for _, rgb in chunks]).float().cpu().numpy()
    return ColouredMesh(vertices, faces.astype(np.int64), np.rint(255 * colors).astype(np.uint8))


def _coarse_volume(logits_at: FieldOnGrid, box_size: NDArray, voxel: float) -> NDArray[np.float32]:
    """Return a guess at every voxel's logit from a coarse grid, as wholly inside or outside, with an empty border."""
    stride = max(1, round(COARSE_VOXEL_M / voxel))
    coarse_shape = np.ceil(box_size / voxel / stride).astype(int)
    coarse_cells = np.indices(tuple(coarse_shape)).reshape(3, -1).T
    block_centres = coarse_cells * stride + (stride + 1) / 2
    is_block_inside = logits_at(block_centres).reshape(coarse_shape) > 0
    is_inside = np.kron(is_block_inside, np.ones((stride, stride, stride), bool))
    return np.where(np.pad(is_inside, 1), np.float32(-OUTSIDE), np.float32(OUTSIDE))


def _refine_near_surface(volume: NDArray[np.float32], seed_cells: NDArray, logits_at: FieldOnGrid) -> None:
    """Replace guesses by true logits, in place, until both ends of every edge that changes sign are true ones."""
    # Cells are numbered as in the flattened volume, where a neighbour along an axis is one stride away.
    strides = np.array(volume.strides) // volume.itemsize
    is_inside = (volume > 0).ravel()
    interior = np.zeros(np.array(volume.shape) - 2, bool)
    is_known = np.pad(interior, 1, constant_values=True).ravel()

    first_cells = [seed_cells @ strides]
    for stride in strides:
        edge_starts = np.flatnonzero(is_inside[stride:] != is_inside[:-stride])
        first_cells += [edge_starts, edge_starts + stride]
    cells = np.concatenate(first_cells)

    while True:
        cells = np.unique(cells[~is_known[cells]])
        if not len(cells):
            return
        logits = logits_at(np.stack(np.unravel_index(cells, volume.shape), axis=1))
        volume.flat[cells] = logits
        is_known[cells] = True
        is_inside[cells] = logits > 0
        neighbours = cells[:, None] + np.concatenate([strides, -strides])
        cells = neighbours[is_inside[neighbours] != is_inside[cells, None]]
