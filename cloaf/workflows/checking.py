"""Testing a pose file, and saying what it is taken to be."""

from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from cloaf.collision.counts import Findings, examine
from cloaf.poses.doubts import unread_keys
from cloaf.poses.options import Reading
from cloaf.poses.subjects import Subject, load_subject
from cloaf.progress import progress_bar
from cloaf.repair.settings import RepairSettings

_TRANSLATIONS = {
    "smpl": "SMPL's",
    "pelvis": "the pelvis",
    "origin": "a shift after a turn about the origin",
    None: None,
}


class Checked(NamedTuple):
    """What the exact test found in a file."""

    body: str
    found: Findings
    """As `cloaf.Collisions`, in NumPy."""
    tracks: NDArray[np.int64]
    frames: NDArray[np.int64]
    skipped: tuple[str, ...]
    """The files of a folder of frames that could not be read."""


def check_poses(
    path: str | Path, *, reading: Reading = Reading(), settings: RepairSettings = RepairSettings()
) -> Checked:
    """Test every row of a pose file. Of the settings, only `crease`, `together`, `floor` and `threads` apply."""
    subject = load_subject(path, reading)
    with progress_bar(len(subject.poses) * (1 + settings.in_scene), "check") as bar:
        found = examine_subject(subject, settings, True, bar.update)
    return Checked(subject.arrays.name, found, *subject.file.numbered(), tuple(subject.file.skipped))


def examine_subject(
    subject: Subject, settings: RepairSettings, creases: bool = False, progress: Any = None
) -> Findings:
    scene = subject.scene(settings.together, settings.floor, settings.threads) if settings.in_scene else None
    return examine(subject.people(), scene, settings.crease, creases, settings.threads, progress)


def describe_poses(path: str | Path, *, reading: Reading = Reading()) -> dict[str, Any]:
    """What a pose file is taken to be, and why. None stands for what it does not say."""
    subject = load_subject(path, reading, quiet=True)
    file, (tracks, frames) = subject.file, subject.file.numbered()
    keys = {role: str(key) for role, key in file.sources[0].keys.items() if role != "form"}
    errors = subject.fit_errors
    return {
        "producer": file.producer,
        "why": file.evidence or "it has no tool's marks, and is read by the names and shapes of its arrays",
        "model": file.family,
        "holds": "rotations" if errors is None else "joint positions",
        "people": len(np.unique(tracks)),
        "frames": len(np.unique(frames)),
        "rows": len(tracks),
        "genders": np.unique(file.genders).tolist() if file.genders is not None else [file.gender] * bool(file.gender),
        "fps": file.fps,
        "up_axis": file.up,
        "translation": _TRANSLATIONS[file.anchoring],
        "translation_unit_m": file.anchoring and float(file.sources[0].unit),
        "fit_error_mm": None
        if errors is None or np.isnan(errors).all()
        else round(1000 * float(np.nanmean(errors)), 1),
        "read_keys": keys,
        "unread_keys": unread_keys(file),
        "warnings": [*file.notes, *(f"{name} could not be read" for name in file.skipped)],
    }
