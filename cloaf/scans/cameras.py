"""Calibrated cameras, in the layout of X-Humans' `cameras.npz`."""

from pathlib import Path
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from cloaf.errors import InputError
from cloaf.io.arrays import numbers
from cloaf.io.containers import as_text, read_container


class Cameras(NamedTuple):
    intrinsics: NDArray[np.float64]
    """(C, 3, 3) in pixels."""
    extrinsics: NDArray[np.float64]
    """(C, 3, 4) from the world to OpenCV's camera axes."""
    names: tuple[str, ...] = ()

    def one(self, index: int) -> "Cameras":
        return Cameras(self.intrinsics[index : index + 1], self.extrinsics[index : index + 1])

    def centres(self) -> NDArray[np.float64]:
        """(C, 3) in the world."""
        return -np.einsum("cij,ci->cj", self.extrinsics[..., :3], self.extrinsics[..., 3])


def read_cameras(path: Path) -> Cameras:
    """`intrinsic`, one or one each; `extrinsic`, (C, 4, 4) or (C, 3, 4); and optionally `names`. npz or JSON."""
    content = read_container(path)

    def fault(cause: str) -> InputError:
        return InputError(f"{path}: {cause}; give `intrinsic` (3, 3) and `extrinsic` (C, 4, 4), world to camera")

    def matrices(key: str, *shapes: tuple[int, int]) -> NDArray[np.float64]:
        value = content.get(key, content.get(f"{key}s")) if isinstance(content, dict) else None
        if value is None:
            raise fault(f"has no `{key}`")
        try:
            array = numbers(value, key).astype(np.float64)
        except ValueError as error:
            raise fault(str(error)) from error
        if array.shape[-2:] not in shapes or not array.size or not np.isfinite(array).all():
            raise fault(f"`{key}` has shape {array.shape}, or holds NaN")
        return array.reshape(-1, *array.shape[-2:])

    inner, outer = matrices("intrinsic", (3, 3)), matrices("extrinsic", (4, 4), (3, 4))
    if len(inner) not in (1, len(outer)):
        raise fault(f"has {len(inner)} intrinsic matrices for {len(outer)} cameras")
    if not np.allclose(inner[:, 2], (0, 0, 1)) or inner[:, [0, 1], [0, 1]].min() < 10:
        raise fault("`intrinsic` is transposed, or is not in pixels")
    turns = outer[:, :3, :3]
    rigid = np.allclose(turns @ turns.swapaxes(1, 2), np.eye(3), atol=1e-3) and (np.linalg.det(turns) > 0).all()
    if not rigid or not np.allclose(outer[:, 3:], (0, 0, 0, 1)):
        raise fault("`extrinsic` is transposed, or is no rotation and translation")
    if any(key.startswith("dist") and np.any(value) for key, value in content.items() if isinstance(key, str)):
        raise InputError(f"{path}: has lens distortion, which is not modelled; undistort the images, and remove it")
    names = tuple(as_text(name) for name in np.ravel(content.get("names", [])))
    if len(names) not in (0, len(outer)) or len(set(names)) < len(names):
        raise fault(f"does not have {len(outer)} different `names`")
    return Cameras(np.broadcast_to(inner, turns.shape), outer[:, :3], names)
