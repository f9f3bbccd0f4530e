"""Skinning by dual quaternions (Kavan et al., 2007), which keeps the volume that linear blending loses."""

import numpy as np
from numpy.typing import NDArray
from scipy.spatial.transform import Rotation


def dual_quaternion_skinning(
    vertices: NDArray, weights: NDArray, quaternions: NDArray, translations: NDArray
) -> NDArray:
    """Return vertices (V, 3) under each joint's rotation (J, 4), as x y z w, and then its translation (J, 3).

    The quaternions' signs must agree.
    """
    # A transform's dual part is t q / 2, where the translation t is a pure quaternion.
    dual_vectors = quaternions[:, 3:] * translations + np.cross(translations, quaternions[:, :3])
    dual_scalars = -(translations * quaternions[:, :3]).sum(axis=1)
    duals = np.column_stack([dual_vectors, dual_scalars]) / 2

    real = weights @ quaternions
    norms = np.linalg.norm(real, axis=1, keepdims=True)
    real = real / norms
    dual = weights @ duals / norms
    # The blend's translation is twice its dual part times the conjugate of its real part.
    shifts = 2 * (real[:, 3:] * dual[:, :3] - dual[:, 3:] * real[:, :3] + np.cross(real[:, :3], dual[:, :3]))
    return Rotation.from_quat(real).apply(vertices) + shifts
