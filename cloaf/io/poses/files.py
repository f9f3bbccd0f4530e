"""Reading anyone's pose files, and writing ours."""

import io
import zipfile
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from cloaf.errors import InputError
from cloaf.io.atomic import atomic_path
from cloaf.io.containers import as_text, read_container
from cloaf.io.poses.fields import PoseFile
from cloaf.io.poses.layouts import recognise

VERSION = 1
VERSION_KEY = "cloaf_version"
_AMASS_PARTS = {
    "root_orient": slice(0, 3),
    "global_orient": slice(0, 3),
    "pose_body": slice(3, 66),
    "body_pose": slice(3, 72),
}


def read_poses(path: str | Path) -> PoseFile:
    """Read any of the layouts in docs/files.md, recognised by content."""
    content = read_container(path)
    try:
        with np.errstate(all="ignore"):
            found = recognise(content)
        stated = {
            key: as_text(found.extras.pop(key))
            for key in (VERSION_KEY, "up_axis", "betas_body", "model_family")
            if key in found.extras
        }
    except ValueError as error:
        raise InputError(f"{path}: cannot be read as poses: {error}; see docs/files.md for what is accepted") from error
    except (TypeError, LookupError, AttributeError, RecursionError, OverflowError, MemoryError) as error:
        cause = f"{type(error).__name__}: {str(error)[:80]}"
        raise InputError(f"{path}: its entries are incomplete or damaged ({cause}); export it again") from error
    if stated.get(VERSION_KEY, str(VERSION)) != str(VERSION):
        raise InputError(f"{path}: has format version {stated[VERSION_KEY][:20]}, newer than this cloaf reads; upgrade")
    if VERSION_KEY in stated:
        found.up = stated.get("up_axis") if stated.get("up_axis") in ("y", "z", "-y") else None
        found.body_id = stated.get("betas_body")
    if stated.get("model_family") in ("smpl", "smplh", "smplx"):
        found.family = stated["model_family"]
    return found


def write_poses(path: str | Path, poses: PoseFile, status: NDArray[np.str_] | None) -> None:
    """An npz that needs no pickling and that AMASS loaders read."""
    arrays: dict[str, Any] = dict(poses.extras)
    for key, columns in _AMASS_PARTS.items():  # copies of parts of the pose follow it
        if (old := arrays.pop(key, None)) is not None:
            width = min(old.size // len(poses.poses), columns.stop - columns.start)
            if old.size == width * len(poses.poses):
                arrays[key] = poses.poses[:, columns][:, :width].reshape(old.shape)
    arrays.update(
        poses=poses.poses,
        betas=poses.betas if poses.betas.shape[-1] else np.zeros(10, poses.poses.dtype),
        trans=poses.trans,
        gender=poses.gender or "neutral",
        **{VERSION_KEY: VERSION},
    )
    optional = {
        "status": status,
        "track_ids": poses.tracks,
        "frame_ids": poses.frames,
        "mocap_framerate": poses.fps,
        "expression": poses.expression,
        "up_axis": poses.up,
        "betas_body": poses.body_id,
        "model_family": poses.family,
    }
    arrays.update({key: value for key, value in optional.items() if value is not None})
    # Not `np.savez`: it would take an array that the user called `file` for its own argument.
    with atomic_path(path) as scratch, zipfile.ZipFile(scratch, "w") as archive:
        for key, value in arrays.items():
            stream = io.BytesIO()
            np.save(stream, np.asarray(value), allow_pickle=False)
            archive.writestr(zipfile.ZipInfo(f"{key}.npy"), stream.getbuffer())
