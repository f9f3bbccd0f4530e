"""Skinning by dual quaternions (Kavan et al., 2007), which keeps the volume that linear blending loses."""

import numpy as np
from numpy.typing import NDArray
from scipy.spatial.transform import Rotation


def rigidly_blended(vertices: NDArray, weights: NDArray, turns: NDArray, shifts: NDArray) -> NDArray:
    """Vertices (V, 3) under each joint's turn (J, 4), x y z w, and then its shift (J, 3).

    The turns' signs must agree.
    """
    dual = np.c_[turns[:, 3:] * shifts + np.cross(shifts, turns[:, :3]), -(shifts * turns[:, :3]).sum(1)] / 2
    real, dual = weights @ turns, weights @ dual
    size = np.linalg.norm(real, axis=1, keepdims=True)
    real, dual = real / size, dual / size
    moves = 2 * (real[:, 3:] * dual[:, :3] - dual[:, 3:] * real[:, :3] + np.cross(real[:, :3], dual[:, :3]))
    return Rotation.from_quat(real).apply(vertices) + moves
