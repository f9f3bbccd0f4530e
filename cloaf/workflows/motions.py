"""Denoising the motions in a file, and making one between two poses."""

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from cloaf import prior
from cloaf.body.skeleton import SHARED_JOINTS
from cloaf.errors import InputError
from cloaf.export.options import Exports
from cloaf.export.writing import check_outputs
from cloaf.flow.interpolation import interpolate
from cloaf.flow.learned import load_field
from cloaf.poses.options import Reading
from cloaf.poses.subjects import load_subject
from cloaf.progress import progress_bar
from cloaf.repair.motion.spans import stretches
from cloaf.repair.settings import FieldName, RepairSettings
from cloaf.repair.untangle import untangle_motion
from cloaf.workflows.saving import Written, save


def denoise_poses(
    path: str | Path,
    output: str | Path,
    *,
    occluded: Sequence[str] = (),
    strength: float = 1.0,
    weights: str | Path | None = None,
    settings: RepairSettings = RepairSettings(),
    reading: Reading = Reading(),
    exports: Exports = Exports(),
) -> Written:
    """Denoise with the pose prior, fill in joints that are NaN, and repair what then collides.

    Args:
        occluded: joints, such as `left_elbow`, to fill in throughout.
        strength, weights: the factor on the prior's weight, and its file; by default the shipped one.
    """
    check_outputs(exports, output)
    subject, network = load_subject(path, reading), prior.load(weights) if weights else prior.pretrained()
    file, (body, poses, betas), names = subject.file, subject.in_torch(), subject.arrays.joint_names[:SHARED_JOINTS]
    for name in occluded:
        if name not in names[1:]:
            raise InputError(f"--occluded names {name!r}, which is no joint; choose from {', '.join(names[1:])}")
        poses[:, 3 * names.index(name)] = float("nan")
    with progress_bar(len(poses), "denoise") as bar:
        for span in stretches(np.ones(len(poses), bool), file.tracks, file.frames):
            if poses[span, : 3 * SHARED_JOINTS].isfinite().any():  # with nothing seen there is nothing to go on
                poses[span] = prior.denoise(network, poses[span], strength=strength)
            bar.update(len(span))
    with progress_bar(len(poses), "fix") as bar:
        result = untangle_motion(
            body, poses, betas, track_ids=file.tracks, frame_ids=file.frames, progress=bar.update, settings=settings
        )
    file.poses[~np.isfinite(file.poses) & result.poses.isfinite().numpy()] = 0  # hidden fingers were tested flat
    changed = (result.poses.numpy() != subject.poses).any(1) & (result.status == "clean")
    return save(output, exports, subject, result.poses, np.where(changed, "fixed", result.status), settings)


def interpolate_poses(
    path: str | Path,
    output: str | Path,
    *,
    end: str | Path | None = None,
    rows: Sequence[int] = (0, -1),
    frames: int = 30,
    field: FieldName = "direct",
    weights: str | Path | None = None,
    reading: Reading = Reading(),
    exports: Exports = Exports(),
) -> Written:
    """`cloaf.flow.interpolate` between two `rows` of a file, or from a row of it to a row of the file `end`."""
    check_outputs(exports, output)
    first = load_subject(path, reading)
    last = load_subject(end, reading, quiet=True) if end else first
    for subject, name, row in zip((first, last), (path, end or path), rows, strict=True):
        if not -len(subject.poses) <= row < len(subject.poses):
            raise InputError(f"{name}: has {len(subject.poses)} rows, so no row {row}; change --rows")
    (a, b), file, (body, poses, betas) = rows, first.file, first.in_torch()
    way: Any = load_field(body, weights) if field == "learned" or weights else "direct"
    try:
        motion = interpolate(body, poses[a], poses.new_tensor(last.poses[b]), betas[a], frames=frames, field=way)
    except InputError as error:
        raise InputError(f"{path}{f' to {end}' if end else ''}: {error}") from error
    first.poses, first.betas = motion.poses.numpy(), first.betas[[a] * frames]
    first.file = replace(
        file,
        poses=first.poses.copy(),
        betas=file.betas if file.betas.ndim == 1 else file.betas[a],
        trans=np.linspace(file.trans[a], last.file.trans[b], frames),
        expression=None if file.expression is None else file.expression[[a] * frames],
        tracks=None,
        frames=None,
        extras={},
    )
    return save(output, exports, first, motion.poses, motion.status)
