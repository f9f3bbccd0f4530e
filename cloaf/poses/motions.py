"""Folders of motions in AMASS's layout, to learn from."""

import logging
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.spatial.transform import Rotation

from cloaf.errors import InputError
from cloaf.poses.files import read_poses
from cloaf.progress import each_usable

log = logging.getLogger(__name__)
FPS = 30.0
Z_UP_TO_Y_UP = Rotation.from_euler("x", -90, degrees=True)


class Clip(NamedTuple):
    name: str
    poses: NDArray[np.float32]
    """(T, 72) at about 30 frames a second, +y up, with flat hands."""


def motion_files(path: Path) -> list[Path]:
    if not path.exists():
        raise InputError(f"{path}: no such file or folder; give a folder of motions in AMASS's layout")
    found = sorted(path.rglob("*.npz")) if path.is_dir() else [path]
    found = [file for file in found if not (file.name.endswith(("shape.npz", "stagei.npz")) or file.name[0] == ".")]
    if not found:
        raise InputError(f"{path}: holds no .npz motions; give a folder of motions in AMASS's layout")
    return found


def read_clips(path: Path) -> Iterator[Clip]:
    """Each motion below a path. An unreadable file is reported and costs only itself, unless none can be read."""
    for file, motion in each_usable(motion_files(path), read_poses):
        poses = motion.poses[:: max(1, round((motion.fps or FPS) / FPS)), :66].astype(np.float32)
        if not (finite := np.isfinite(poses).all(1)).all():
            log.warning("%s: skipped %d frames that hold NaN", file, (~finite).sum())
        if finite.any():
            poses = np.pad(poses[finite], ((0, 0), (0, 6)))
            poses[:, :3] = (Z_UP_TO_Y_UP * Rotation.from_rotvec(poses[:, :3])).as_rotvec()
            yield Clip((file.relative_to(path) if path.is_dir() else Path(file.name)).with_suffix("").as_posix(), poses)
