"""Looking at a pose file before and after its repair: `cloaf view`."""

from pathlib import Path

import numpy as np

from cloaf.errors import InputError
from cloaf.export.options import Exports
from cloaf.export.writing import check_outputs
from cloaf.poses.options import Reading
from cloaf.poses.subjects import Subject, load_subject
from cloaf.repair.settings import RepairSettings
from cloaf.workflows.repairing import journal_for, repair_subject, with_floor_height
from cloaf.workflows.saving import write_exports


def view_poses(
    path: str | Path,
    output: str | Path,
    *,
    after: str | Path | None = None,
    settings: RepairSettings = RepairSettings(),
    reading: Reading = Reading(),
) -> Path:
    """Write one web page that plays a file's poses beside their repair, and return its path. It works offline.

    Args:
        after: what `cloaf fix` made of the file. By default the poses are repaired now.
    """
    exports = Exports(files=[output])
    check_outputs(exports)
    subject = load_subject(path, reading)
    if not subject.scene().usable.any():
        raise InputError(f"{path}: no row holds a pose, so there is nothing to show; check it for NaN")

    if after is None:
        with journal_for(subject, Path(output), reading, settings) as journal:
            settings = with_floor_height(settings, subject)
            poses, status = repair_subject(subject, settings, journal)
    else:
        repaired = _load_repaired(after, subject, reading)
        settings = with_floor_height(settings, subject)
        poses = repaired.poses
        status = np.where(repaired.scene().usable, "clean", "failed")
        subject.file.trans = repaired.file.trans

    subject.adopt(poses)
    write_exports(subject, exports, status, settings)
    return Path(output)


def _load_repaired(path: str | Path, subject: Subject, reading: Reading) -> Subject:
    """Return the file that `cloaf fix` made of a subject, on the same body."""
    # That file states its own conventions, so the user's corrections to the input's must not be applied to it.
    body_choice = Reading(body=reading.body, gender=reading.gender, relaxed_hands=reading.relaxed_hands)
    repaired = load_subject(path, body_choice, quiet=True)
    if repaired.poses.shape != subject.poses.shape:
        raise InputError(
            f"{path}: has poses {repaired.poses.shape}, and {subject.path} has {subject.poses.shape}; "
            "give what `cloaf fix` made of it"
        )
    return repaired
