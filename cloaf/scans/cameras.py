"""Calibrated cameras, in the layout of X-Humans' `cameras.npz`."""

from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.spatial.transform import Rotation

from cloaf.errors import InputError
from cloaf.io.arrays import numbers
from cloaf.io.containers import as_text, read_container

MIN_FOCAL_PIXELS = 10
"""A smaller focal length is in millimetres, or in widths of the image."""
ORTHOGONALITY_TOLERANCE = 1e-3
CAMERA_DISTANCE_M = 3.0
CAMERA_TILT_RAD = 0.2


class Cameras(NamedTuple):
    """C pinhole cameras with no distortion."""

    intrinsics: NDArray[np.float64]
    """(C, 3, 3) in pixels."""
    extrinsics: NDArray[np.float64]
    """(C, 3, 4) the matrices [R | t] from the world to OpenCV's camera axes."""
    names: tuple[str, ...] = ()

    @property
    def rotations(self) -> NDArray[np.float64]:
        """(C, 3, 3) from the world to the cameras."""
        return self.extrinsics[..., :3]

    @property
    def translations(self) -> NDArray[np.float64]:
        """(C, 3) the world's origin in each camera's axes."""
        return self.extrinsics[..., 3]

    def select(self, index: int) -> "Cameras":
        """Return one of the cameras, with C = 1."""
        return Cameras(self.intrinsics[index : index + 1], self.extrinsics[index : index + 1])

    def centres(self) -> NDArray[np.float64]:
        """Return the cameras' positions (C, 3) in the world, which are -R^T t."""
        return -np.einsum("cij,ci->cj", self.rotations, self.translations)


def ring_of_cameras(angles: NDArray, size: tuple[int, int], focal: float) -> Cameras:
    """Return cameras at these angles about +y that look at the origin, alternately from a little above and below.

    The images' `size`, as a width and a height, and the focal length are in pixels.
    """
    count = len(angles)
    width, height = size
    # Half a turn about x takes the world's +y, which is up, to the camera's, which is down.
    pitches = np.pi + CAMERA_TILT_RAD * (-1.0) ** np.arange(count)
    extrinsics = np.zeros((count, 3, 4))
    extrinsics[:, :, :3] = Rotation.from_euler("yx", np.c_[-angles, pitches]).as_matrix()
    extrinsics[:, 2, 3] = CAMERA_DISTANCE_M
    intrinsics = np.array([[focal, 0, width / 2], [0, focal, height / 2], [0, 0, 1]])
    return Cameras(np.tile(intrinsics, (count, 1, 1)), extrinsics)


def read_cameras(path: Path) -> Cameras:
    """Return the cameras of an npz or JSON file.

    It has `intrinsic`, for all cameras or for each; `extrinsic`, (C, 4, 4) or (C, 3, 4); and optionally `names`.
    """
    content = read_container(path)
    intrinsics = _read_matrices(path, content, "intrinsic", shapes=[(3, 3)])
    extrinsics = _read_matrices(path, content, "extrinsic", shapes=[(4, 4), (3, 4)])
    num_cameras = len(extrinsics)
    if len(intrinsics) not in (1, num_cameras):
        raise _bad_file(path, f"has {len(intrinsics)} intrinsic matrices for {num_cameras} cameras")
    if not _are_pinholes(intrinsics):
        raise _bad_file(path, "`intrinsic` is transposed, or is not in pixels")
    if not _are_rigid(extrinsics):
        raise _bad_file(path, "`extrinsic` is transposed, or is no rotation and translation")
    if any(isinstance(key, str) and key.startswith("dist") and np.any(value) for key, value in content.items()):
        raise InputError(f"{path}: has lens distortion, which is not modelled; undistort the images, and remove it")

    names = tuple(as_text(name) for name in np.ravel(content.get("names", [])))
    if len(names) not in (0, num_cameras) or len(set(names)) < len(names):
        raise _bad_file(path, f"does not have {num_cameras} different `names`")
    return Cameras(np.broadcast_to(intrinsics, (num_cameras, 3, 3)), extrinsics[:, :3], names)


def _read_matrices(path: Path, content: Any, key: str, shapes: list[tuple[int, int]]) -> NDArray[np.float64]:
    """Return the stack of matrices under a key or its plural, which must have one of these shapes."""
    value = content.get(key, content.get(f"{key}s")) if isinstance(content, dict) else None
    if value is None:
        raise _bad_file(path, f"has no `{key}`")
    try:
        matrices = numbers(value, key).astype(np.float64)
    except ValueError as error:
        raise _bad_file(path, str(error)) from error
    if matrices.shape[-2:] not in shapes or not matrices.size or not np.isfinite(matrices).all():
        raise _bad_file(path, f"`{key}` has shape {matrices.shape}, or holds NaN")
    return matrices.reshape(-1, *matrices.shape[-2:])


def _are_pinholes(intrinsics: NDArray) -> bool:
    """Return whether matrices (C, 3, 3) have a pinhole camera's last row, and focal lengths in pixels."""
    focal_lengths = intrinsics[:, [0, 1], [0, 1]]
    return np.allclose(intrinsics[:, 2], (0, 0, 1)) and focal_lengths.min() >= MIN_FOCAL_PIXELS


def _are_rigid(extrinsics: NDArray) -> bool:
    """Return whether matrices (C, 4, 4) or (C, 3, 4) only rotate and translate."""
    rotations = extrinsics[:, :3, :3]
    is_orthogonal = np.allclose(rotations @ rotations.swapaxes(1, 2), np.eye(3), atol=ORTHOGONALITY_TOLERANCE)
    is_proper = bool((np.linalg.det(rotations) > 0).all())  # A reflection is orthogonal too.
    is_affine = np.allclose(extrinsics[:, 3:], (0, 0, 0, 1))
    return is_orthogonal and is_proper and is_affine


def _bad_file(path: Path, cause: str) -> InputError:
    return InputError(f"{path}: {cause}; give `intrinsic` (3, 3) and `extrinsic` (C, 4, 4), world to camera")
