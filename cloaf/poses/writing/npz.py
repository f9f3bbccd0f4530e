"""Writing cloaf's own npz, whose keys docs/files.md lists."""

from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from cloaf.io.atomic import atomic_path
from cloaf.io.resaving import write_npz
from cloaf.poses.producers.own import VERSION, VERSION_KEY
from cloaf.poses.record import PoseFile


def write_poses(
    path: str | Path, file: PoseFile, status: NDArray[np.str_] | None, strict: NDArray | None = None
) -> None:
    """Write an npz that needs no pickling and that AMASS loaders read.

    `status` (N,) is `clean`, `fixed` or `failed` for each row, and `strict` (N,) says which rows have a strict mesh.
    """
    # AMASS loaders expect betas and a gender, even where the input had none.
    required = {
        "poses": file.poses,
        "betas": file.betas if file.betas.shape[-1] else np.zeros(10, file.poses.dtype),
        "trans": file.trans,
        "gender": (file.gender or "neutral") if file.genders is None else file.genders,
        VERSION_KEY: VERSION,
    }
    optional = {
        "status": status,
        "strict": strict,
        "track_ids": file.tracks,
        "frame_ids": file.frames,
        "mocap_framerate": file.fps,
        "expression": file.expression,
        "up_axis": file.up,
        "betas_body": file.body_id,
        "model_family": file.family,
        "shared_space": None if file.shared_space else False,
        "relaxed_hands": True if file.has_relaxed_hands else None,
    }
    arrays: dict[str, Any] = {**file.extras, **required}
    arrays |= {key: value for key, value in optional.items() if value is not None}
    with atomic_path(path) as scratch:
        write_npz(scratch, {key: np.asarray(value) for key, value in arrays.items()})
