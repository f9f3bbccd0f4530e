"""An implicit body as a mesh, by marching cubes."""

import colorsys
from typing import NamedTuple

import numpy as np
import torch
from jaxtyping import Float
from numpy.typing import NDArray
from torch import Tensor

from cloaf.errors import InputError
from cloaf.occupancy.interface import OUTSIDE, ImplicitBody

MARGIN_M = 0.08
COARSE = 4
CHUNK = 65536
MOST_CELLS = 400_000_000


class ColouredMesh(NamedTuple):
    vertices: NDArray[np.float32]
    faces: NDArray[np.int64]
    colors: NDArray[np.uint8]


@torch.no_grad()
def extract_mesh(
    model: ImplicitBody, pose: Float[Tensor, " D"], betas: Float[Tensor, " B"] | None = None, *, voxel: float = 0.008
) -> ColouredMesh:
    """The surface of one posed body, with a colour for each part. `voxel` is the grid's step in metres.

    The fine grid is evaluated only around the cells of a coarse one that the surface, or the body's own mesh, meets.
    """
    from scipy.ndimage import binary_dilation, binary_erosion
    from skimage.measure import marching_cubes

    poses = model.follow(pose)[None]
    posed, skin = model.posed(poses, betas), model.body.pose(poses, betas).vertices[0].cpu().numpy()
    low, step = skin.min(0) - MARGIN_M, COARSE * voxel
    if (
        not voxel > 0
        or np.prod((size := (np.ptp(skin, axis=0) + 2 * MARGIN_M) / step).clip(1)) * COARSE**3 > MOST_CELLS
    ):
        raise InputError(f"a voxel of {voxel} m gives over {MOST_CELLS:,} cells; choose 0.003 or more")

    def ask(points: NDArray) -> tuple[NDArray, NDArray]:
        answers = [model.query(some[None], posed) for some in torch.from_numpy(points).to(poses).split(CHUNK)]
        logits, parts = (torch.cat(column, 1)[0].cpu().numpy() for column in zip(*answers, strict=True))
        return logits, parts

    shape = np.ceil(size).astype(int)
    inside = ask(low + (np.indices(tuple(shape)).reshape(3, -1).T + 0.5) * step)[0].reshape(shape) > 0
    border = inside & ~binary_erosion(inside)
    border[tuple(((skin - low) / step).astype(int).T)] = True
    cell = np.ones((COARSE,) * 3, bool)
    volume = np.where(np.kron(inside, cell), np.float32(-OUTSIDE), np.float32(OUTSIDE))
    wanted = np.argwhere(np.kron(binary_dilation(border), cell))
    volume[tuple(wanted.T)] = ask(low + (wanted + 0.5) * voxel)[0]
    if volume.max() <= 0:
        raise InputError("the model is empty in this pose, so it has no surface; train it for longer")
    vertices, faces, _, _ = marching_cubes(np.pad(volume, 1, constant_values=OUTSIDE), 0.0, gradient_direction="ascent")
    vertices = (low + (vertices - 0.5) * voxel).astype(np.float32)
    palette = np.array([colorsys.hsv_to_rgb(joint * 0.382 % 1, 0.55, 240) for joint in range(model.body.num_joints)])
    return ColouredMesh(vertices, faces.astype(np.int64), palette[ask(vertices)[1]].astype(np.uint8))
