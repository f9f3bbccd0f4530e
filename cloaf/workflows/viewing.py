"""Looking at a pose file, before and after its repair."""

from dataclasses import replace
from pathlib import Path

from cloaf.errors import InputError
from cloaf.export.options import Exports
from cloaf.export.writing import check_outputs
from cloaf.poses.options import Reading
from cloaf.poses.subjects import load_subject
from cloaf.repair.settings import RepairSettings
from cloaf.workflows.fixing import journal_for, repaired
from cloaf.workflows.saving import export_all


def view_poses(
    path: str | Path,
    output: str | Path,
    *,
    after: str | Path | None = None,
    settings: RepairSettings = RepairSettings(),
    reading: Reading = Reading(),
) -> Path:
    """Write one web page that works offline.

    Beside the poses it shows those of the file `after`, or else their repair.
    """
    check_outputs(exports := Exports(files=[output]))
    subject = load_subject(path, reading)
    if not subject.scene().usable.any():
        raise InputError(f"{path}: no row holds a pose, so there is nothing to show; check it for NaN")
    if after is None:
        with journal_for(subject, Path(output), reading, settings) as journal:
            poses, status, settings = repaired(subject, settings, journal)
    else:
        other = load_subject(
            after, Reading(body=reading.body, gender=reading.gender, relaxed_hands=reading.relaxed_hands), quiet=True
        )
        if other.poses.shape != subject.poses.shape:
            raise InputError(
                f"{after}: has poses {other.poses.shape}, and {path} has {subject.poses.shape}; "
                "give what `cloaf fix` made of it"
            )
        settings = replace(settings, floor=subject.scene(settings.together, settings.floor).floor)
        poses, status, subject.file.trans = other.poses, other.scene().usable, other.file.trans
    subject.adopt(poses)
    export_all(subject, exports, status, settings)
    return Path(output)
