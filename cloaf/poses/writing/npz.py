"""Writing cloaf's own npz."""

from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from cloaf.io.atomic import atomic_path
from cloaf.io.resaving import write_npz
from cloaf.poses.producers.own import VERSION, VERSION_KEY
from cloaf.poses.record import PoseFile


def write_poses(
    path: str | Path, poses: PoseFile, status: NDArray[np.str_] | None, strict: NDArray | None = None
) -> None:
    """An npz that needs no pickling and that AMASS loaders read."""
    arrays: dict[str, Any] = dict(poses.extras)
    arrays.update(
        poses=poses.poses,
        betas=poses.betas if poses.betas.shape[-1] else np.zeros(10, poses.poses.dtype),
        trans=poses.trans,
        gender=poses.gender or "neutral" if poses.genders is None else poses.genders,
        **{VERSION_KEY: VERSION},
    )
    optional = {
        "status": status,
        "strict": strict,
        "track_ids": poses.tracks,
        "frame_ids": poses.frames,
        "mocap_framerate": poses.fps,
        "expression": poses.expression,
        "up_axis": poses.up,
        "betas_body": poses.body_id,
        "model_family": poses.family,
        "shared_space": None if poses.shared_space else False,
    }
    arrays.update({key: value for key, value in optional.items() if value is not None})
    with atomic_path(path) as scratch:
        write_npz(scratch, {key: np.asarray(value) for key, value in arrays.items()})
