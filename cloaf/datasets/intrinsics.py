"""The pinhole camera of a whole image, as a matrix (3, 3) in pixels."""

import numpy as np
from numpy.typing import NDArray

from cloaf.datasets.boxes import image_centre


def size_of(image_shape: tuple[int, ...]) -> NDArray:
    """Return the width and the height (2,) of an image whose array has the shape (H, W, ...)."""
    height, width = image_shape[:2]
    return np.array([width, height], float)


def guess_intrinsics(image_size: NDArray, focal_length: float | None = None) -> NDArray:
    """Return the intrinsics of an image of this width and height (2,), with the principal point at its centre.

    Without a focal length the image's diagonal stands in, as in CLIFF. That is a diagonal field of view of 53 degrees.
    """
    focal_length = focal_length or np.hypot(*image_size)
    intrinsics = np.diag([focal_length, focal_length, 1.0])
    intrinsics[:2, 2] = image_centre(image_size)
    return intrinsics


def known_or_guessed(intrinsics: NDArray, image_size: NDArray) -> NDArray:
    """Return a row's intrinsics, or the usual guess for its image if they are unknown and so zero."""
    return intrinsics.astype(float) if intrinsics.any() else guess_intrinsics(image_size)


def recover_intrinsics(points: NDArray, pixels: NDArray) -> NDArray:
    """Return the cameras (N, 3, 3), with square pixels, that see points (N, P, 3) exactly at pixels (N, P, 2).

    The points are in the camera's axes, but may lack their translation t.
    """
    # With a = f t_x + c_x t_z, the equation u (z + t_z) = f x + c_x z + a is linear in f, c_x, a and t_z. So is v's.
    x, y, z = np.moveaxis(points, 2, 0)
    u, v = np.moveaxis(pixels, 2, 0)
    zero = np.zeros_like(z)
    one = np.ones_like(z)
    u_rows = np.stack([x, z, zero, one, zero, -u], axis=2)
    v_rows = np.stack([y, zero, z, zero, one, -v], axis=2)
    matrices = np.concatenate([u_rows, v_rows], axis=1)
    targets = np.concatenate([u * z, v * z], axis=1)
    solutions = (np.linalg.pinv(matrices) @ targets[..., None])[..., 0]

    intrinsics = np.tile(np.eye(3), (len(points), 1, 1))
    intrinsics[:, [0, 1], [0, 1]] = solutions[:, :1]
    intrinsics[:, :2, 2] = solutions[:, 1:3]
    return intrinsics
