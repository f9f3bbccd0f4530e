"""Questions about a pose file that change nothing: whether it collides, and what it is taken to be."""

from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from cloaf.collision.counts import Findings, examine
from cloaf.collision.rows import Progress
from cloaf.poses.options import Reading
from cloaf.poses.reading.warnings import unread_keys
from cloaf.poses.record import PoseFile
from cloaf.poses.subjects import Subject, load_subject
from cloaf.progress import progress_bar
from cloaf.repair.settings import RepairSettings

TRANSLATION_MEANINGS = {
    "smpl": "SMPL's",
    "pelvis": "the pelvis",
    "origin": "a shift after a turn about the origin",
}
"""Each kind of translation that a file may hold, in words."""


class Checked(NamedTuple):
    """What the exact test found in a file of N rows."""

    body: str
    """The name of the body model that was tested."""
    found: Findings
    """The same as `cloaf.Collisions`, in NumPy."""
    tracks: NDArray[np.int64]
    """(N,) which person each row shows."""
    frames: NDArray[np.int64]
    """(N,) each row's frame number."""
    skipped: tuple[str, ...]
    """The files of a folder of frames that could not be read."""


def check_poses(
    path: str | Path, *, reading: Reading = Reading(), settings: RepairSettings = RepairSettings()
) -> Checked:
    """Return what the exact test finds in each row of a pose file.

    Of the settings, only `crease`, `together`, `floor` and `threads` apply.
    """
    subject = load_subject(path, reading)
    # In a scene each row is tested twice: alone, and then against the others and the floor.
    num_passes = 2 if settings.in_scene else 1
    with progress_bar(num_passes * len(subject.poses), "check") as bar:
        findings = examine_subject(subject, settings, creases=True, progress=bar.update)
    tracks, frames = subject.file.tracks_and_frames()
    body = subject.record.bodies[0]
    return Checked(body.name, findings, tracks, frames, tuple(subject.file.skipped))


def examine_subject(
    subject: Subject, settings: RepairSettings, creases: bool = False, progress: Progress | None = None
) -> Findings:
    """Return the exact test's findings for each row: alone and, if the settings ask for it, in its scene."""
    scene = None
    if settings.in_scene:
        scene = subject.scene(settings.together, settings.floor, settings.threads)
    return examine(subject.record, scene, settings.crease, creases, settings.threads, progress)


def describe_poses(path: str | Path, *, reading: Reading = Reading()) -> dict[str, Any]:
    """Return what a pose file is taken to be, and why, as plain data. None stands for what the file does not say."""
    subject = load_subject(path, reading, quiet=True)  # The warnings are part of the result, so they are not logged.
    file = subject.file
    tracks, frames = file.tracks_and_frames()
    first_block = file.blocks[0]
    unread_files = [f"{name} could not be read" for name in file.skipped]
    return {
        "producer": file.producer,
        "why": file.evidence or "it has no tool's marks, and is read by the names and shapes of its arrays",
        "model": file.family,
        "holds": "rotations" if subject.fit_errors is None else "joint positions",
        "people": len(np.unique(tracks)),
        "frames": len(np.unique(frames)),
        "rows": len(tracks),
        "genders": _stated_genders(file),
        "fps": file.fps,
        "up_axis": file.up,
        "translation": TRANSLATION_MEANINGS[file.trans_kind] if file.trans_kind else None,
        "translation_unit_m": float(first_block.unit) if file.trans_kind else None,
        "fit_error_mm": _mean_fit_error_mm(subject),
        "read_keys": {role: str(key) for role, key in first_block.keys.items()},
        "unread_keys": unread_keys(file),
        "warnings": [*file.warnings, *unread_files],
    }


def _stated_genders(file: PoseFile) -> list[str]:
    """Return the distinct genders that a file states, which may be none."""
    if file.genders is not None:
        return np.unique(file.genders).tolist()
    return [file.gender] if file.gender else []


def _mean_fit_error_mm(subject: Subject) -> float | None:
    """Return how far the fitted joints lie from a file's joint positions, or None if no pose was fitted."""
    errors_m = subject.fit_errors
    if errors_m is None or np.isnan(errors_m).all():
        return None
    return round(1000 * float(np.nanmean(errors_m)), 1)
