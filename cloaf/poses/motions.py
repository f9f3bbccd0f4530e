"""Folders of motions in AMASS's layout, read as clips for networks to learn from."""

import logging
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.spatial.transform import Rotation

from cloaf.body.skeleton import SHARED_JOINTS
from cloaf.errors import InputError
from cloaf.poses.files import AMASS_SHAPE_FILES, read_poses
from cloaf.poses.reading.stance import standing_axis
from cloaf.poses.record import PoseFile
from cloaf.poses.space import TILT_TO_Y_UP_DEG
from cloaf.progress import each_usable

log = logging.getLogger(__name__)
FPS = 30.0


class Clip(NamedTuple):
    """One motion, named by its file's path below the folder."""

    name: str
    poses: NDArray[np.float32]
    """(T, 72) axis-angle at about 30 frames a second, +y up, with flat hands."""
    source_up: str = "z"
    """The up axis that its file was taken to have."""


def motion_files(path: Path) -> list[Path]:
    """Return the motion files below a folder in a fixed order, or the path itself if it is a file."""
    if not path.exists():
        raise InputError(f"{path}: no such file or folder; give a folder of motions in AMASS's layout")
    files = sorted(path.rglob("*.npz")) if path.is_dir() else [path]
    files = [file for file in files if not file.name.endswith(AMASS_SHAPE_FILES) and not file.name.startswith(".")]
    if not files:
        raise InputError(f"{path}: holds no .npz motions; give a folder of motions in AMASS's layout")
    return files


def read_clips(path: Path) -> Iterator[Clip]:
    """Yield each motion below a path. An unreadable file is reported and costs only itself, unless none can be read."""
    for file, motion in each_usable(motion_files(path), _read_motion):
        stride = max(1, round((motion.fps or FPS) / FPS))
        poses = motion.poses[::stride, : 3 * SHARED_JOINTS].astype(np.float32)
        is_finite = np.isfinite(poses).all(axis=1)
        if not is_finite.all():
            log.warning("%s: skipped %d frames that hold NaN", file, (~is_finite).sum())
        if not is_finite.any():
            continue
        poses = np.pad(poses[is_finite], ((0, 0), (0, 6)))  # SMPL's two hand joints stay at rest.
        up = motion.up or standing_axis(motion) or "z"  # The last is AMASS's.
        to_y_up = Rotation.from_euler("x", TILT_TO_Y_UP_DEG[up], degrees=True)
        poses[:, :3] = (to_y_up * Rotation.from_rotvec(poses[:, :3])).as_rotvec()
        name = file.relative_to(path) if path.is_dir() else Path(file.name)
        yield Clip(name.with_suffix("").as_posix(), poses, up)


def _read_motion(path: Path) -> PoseFile:
    """Return a file's rotations, and log the warnings of its reading."""
    motion = read_poses(path)
    if motion.positions is not None:
        raise InputError(f"{path}: holds joint positions, not rotations; convert it with `cloaf fix` first")
    for warning in motion.warnings:
        log.warning("%s: %s", path, warning)
    return motion
