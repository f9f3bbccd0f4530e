"""Writing repaired poses in their input's own layout, for `cloaf fix --like-input`.

Such a layout may hold less than the repair produced: rotations in half precision, or only joint positions. So the
written file is read back and tested, and a row's status is that of the pose that a reader will get.
"""

import logging
from dataclasses import replace
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from cloaf.poses.options import Reading
from cloaf.poses.subjects import Subject, load_subject
from cloaf.poses.writing.like_input import write_like_input
from cloaf.repair.batch import Batch
from cloaf.repair.loading import load_settings
from cloaf.repair.settings import RepairSettings
from cloaf.workflows.checking import examine_subject

log = logging.getLogger(__name__)

MAX_RETRIES = 12
"""How often the rows of a file of joint positions are repaired again."""
GAP_STEP_MM = 1.5
"""Each retry keeps the surfaces this much further apart."""
UNSEEN_JOINTS = [15, 20, 21]
"""The head and the wrists. No joint lies beyond them, so their rotations leave no trace in positions."""


def write_back(subject: Subject, status: NDArray, output: Path, reading: Reading, settings: RepairSettings) -> NDArray:
    """Write a repaired subject in the layout that it came in, and return the status (N,) of the rows as stored."""
    write_like_input(subject, output)
    if "fixed" not in status:
        return status
    if subject.fit_errors is None:
        return _verify_rotations(subject, status, output, reading, settings)
    return _verify_positions(status, output, reading, settings)


def _read_back(status: NDArray, output: Path, reading: Reading, settings: RepairSettings) -> tuple[Subject, NDArray]:
    """Return the written file, and a mask (N,) of the rows that collide in it although they had not failed."""
    stored = load_subject(output, reading, quiet=True)
    is_clean = examine_subject(stored, settings).clean
    return stored, ~is_clean & (status != "failed")


def _verify_rotations(
    subject: Subject, status: NDArray, output: Path, reading: Reading, settings: RepairSettings
) -> NDArray:
    """Put back the rows whose repair the file's number type rounds away, and return the status with those failed."""
    assert subject.path is not None
    # In a scene, a row that is put back may cross someone who has moved, so the test is repeated.
    while "fixed" in status:
        _, collides = _read_back(status, output, reading, settings)
        has_lost_repairs = (collides & (status == "fixed")).any()
        status = np.where(collides, "failed", status)
        if not has_lost_repairs:
            break
        # Writing has changed the input's arrays in memory, so they are read afresh.
        fresh = load_subject(subject.path, reading, quiet=True)
        subject.revert(collides)
        subject.take_contents(fresh)
        write_like_input(subject, output)
    return status


def _verify_positions(status: NDArray, output: Path, reading: Reading, settings: RepairSettings) -> NDArray:
    """Repair the rows that collide as stored, with a growing gap, and return the status (N,) that they end with.

    Joint positions do not hold a bone's twist, so the pose that a reader fits to them differs from the repaired one.
    A frame's fit is also drawn to its neighbours, so a retry may make one of those collide.
    """
    stored, collides = _read_back(status, output, reading, settings)
    for retry in range(1, MAX_RETRIES + 1):
        if not collides.any():
            break
        _repair_rows(stored, np.flatnonzero(collides), settings, gap_mm=GAP_STEP_MM * retry)
        write_like_input(stored, output)
        status = np.where(collides, "fixed", status)
        stored, collides = _read_back(status, output, reading, settings)
    log.warning(
        "%s: holds positions only; its clean frames are exactly as they were, and its bones keep their lengths", output
    )
    return np.where(collides, "failed", status)


def _repair_rows(subject: Subject, rows: NDArray, settings: RepairSettings, gap_mm: float) -> None:
    """Repair some of a subject's rows in place, each alone and with only the joints whose rotation positions show."""
    retry_settings = replace(settings, independent=True, smooth=0.0, start="auto", gap=gap_mm)
    # Only the direct field can leave chosen joints alone.
    retry_settings = replace(retry_settings, field="direct", solver="dopri5", guarded=True)
    poses = subject.poses.copy()
    for row_numbers, on_body in subject.record.take(rows).by_body():
        batch = Batch(on_body, load_settings(retry_settings, on_body.body))
        turnable = batch.articulation.turnable.copy()
        turnable[UNSEEN_JOINTS] = False
        batch.articulation = replace(batch.articulation, turnable=turnable)
        batch.repair_independently(progress=None)
        poses[rows[row_numbers]] = batch.poses
    subject.adopt(poses)
