"""Making a collision-free motion between two poses of a file: `cloaf interpolate`."""

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from cloaf.errors import InputError
from cloaf.export.options import Exports
from cloaf.export.writing import check_outputs
from cloaf.flow.interpolation import interpolate
from cloaf.flow.learned import load_field
from cloaf.poses.options import Reading
from cloaf.poses.subjects import Subject, load_subject
from cloaf.repair.settings import FieldName
from cloaf.workflows.saving import Written, save_poses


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
    """Write the motion that `cloaf.flow.interpolate` makes between two clean poses.

    Args:
        end: a second file, for the end pose. By default both poses come from the first.
        rows: the rows of the start pose and of the end pose.
        frames: the length of the motion.
        weights: the learned field's file. Giving one chooses that field.
    """
    check_outputs(exports, output)
    start_row, end_row = rows
    start_subject = load_subject(path, reading)
    end_subject = load_subject(end, reading, quiet=True) if end else start_subject
    _check_row(start_subject, start_row)
    _check_row(end_subject, end_row)

    body, poses, betas = start_subject.in_torch()
    start_pose = poses[start_row]
    end_pose = poses.new_tensor(end_subject.poses[end_row])
    velocity_field: Any = load_field(body, weights) if field == "learned" or weights else "direct"
    try:
        motion = interpolate(body, start_pose, end_pose, betas[start_row], frames=frames, field=velocity_field)
    except InputError as error:
        files = f"{path} to {end}" if end else path
        raise InputError(f"{files}: {error}") from error

    trans = np.linspace(start_subject.file.trans[start_row], end_subject.file.trans[end_row], frames)
    subject = _person_in_motion(start_subject, start_row, motion.poses.numpy(), trans)
    return save_poses(output, exports, subject, motion.poses, motion.status)


def _check_row(subject: Subject, row: int) -> None:
    """Refuse a row that the file does not have. A negative row counts from the end."""
    num_rows = len(subject.poses)
    if not -num_rows <= row < num_rows:
        raise InputError(f"{subject.path}: has {num_rows} rows, so no row {row}; change --rows")


def _person_in_motion(subject: Subject, row: int, poses: NDArray, trans: NDArray) -> Subject:
    """Return one row's person, with their shape, expression and gender, in poses (T, D) and translations (T, 3)."""
    file = subject.file
    repeated_row = [row] * len(poses)
    motion_file = replace(
        file,
        poses=poses.copy(),
        betas=file.betas if file.betas.ndim == 1 else file.betas[row],
        trans=trans,
        expression=None if file.expression is None else file.expression[repeated_row],
        gender=file.gender if file.genders is None else str(file.genders[row]),
        # These describe the input's rows, and mean nothing for the new ones.
        genders=None,
        has_relaxed_hands=False,
        tracks=None,
        frames=None,
        extras={},
    )
    person = Subject.on_body(motion_file, subject.body, poses, subject.betas[repeated_row])
    person.path = subject.path
    return person
