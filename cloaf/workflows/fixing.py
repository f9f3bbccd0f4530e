"""Repairing a pose file: `cloaf fix`."""

from dataclasses import replace
from pathlib import Path
from typing import Literal

from numpy.typing import NDArray

from cloaf.errors import InputError
from cloaf.export.options import Exports
from cloaf.export.writing import check_outputs
from cloaf.poses.options import Reading
from cloaf.poses.subjects import Subject, load_subject
from cloaf.poses.writing.like_input import check_rewritable
from cloaf.repair.settings import RepairSettings
from cloaf.workflows.repairing import journal_for, repair_subject, repair_with_coap, with_floor_height
from cloaf.workflows.saving import Written, export_and_warn, save_poses
from cloaf.workflows.writing_back import write_back

Method = Literal["flow", "coap"]


def fix_poses(
    path: str | Path,
    output: str | Path,
    *,
    settings: RepairSettings = RepairSettings(),
    reading: Reading = Reading(),
    exports: Exports = Exports(),
    method: Method = "flow",
    prior: bool = False,
    like_input: bool = False,
) -> Written:
    """Repair a pose file, and return each row's status. After an interruption, the same call resumes.

    Args:
        method: `flow` is the repair of `cloaf.untangle`. `coap` is COAP's optimiser, which often fails, and takes its
            network from `settings.weights`.
        prior: whether to add the pose prior to COAP's optimiser.
        like_input: whether to write the input's own container and layout, and not cloaf's npz.
    """
    _check_method(method, settings, prior)
    check_outputs(exports, output)
    output = Path(output)

    subject = load_subject(path, reading)
    if like_input:
        check_rewritable(subject, output)
        if settings.in_scene and subject.file.trans_kind is None:
            raise InputError(f"{path}: has no translation in which to store a move; leave out --like-input")
    settings = _adapt_to_file(settings, subject, like_input)

    def write(poses: NDArray, status: NDArray, settings: RepairSettings) -> Written:
        """Write repaired poses (N, D), as cloaf's npz or in the input's own layout."""
        if not like_input:
            return save_poses(output, exports, subject, poses, status, settings)
        subject.adopt(poses)
        stored_status = write_back(subject, status, output, reading, settings)
        return export_and_warn(output, exports, subject, stored_status, settings)

    if method == "coap":
        poses, status = repair_with_coap(subject, settings, prior)
        return write(poses, status, settings)

    # The journal is deleted when the block ends. Writing inside it means that a failed export loses no repair.
    with journal_for(subject, output, reading, settings) as journal:
        settings = with_floor_height(settings, subject)
        poses, status = repair_subject(subject, settings, journal)
        return write(poses, status, settings)


def _check_method(method: Method, settings: RepairSettings, prior: bool) -> None:
    """Refuse the settings that the chosen method would silently ignore."""
    has_learned_field = settings.field != "direct"
    if method == "coap":
        has_start = settings.start != "auto" or settings.keyposes is not None
        if has_learned_field or has_start or settings.smooth or settings.gap or settings.in_scene:
            raise InputError(
                "--field, --smooth, --start, --keyposes, --gap, --together and --floor are for `--method flow`; "
                "change one of them"
            )
    elif prior or (settings.weights and not has_learned_field):
        raise InputError("--prior is for `--method coap`, and --weights for that or `--field learned`; add one")


def _adapt_to_file(settings: RepairSettings, subject: Subject, like_input: bool) -> RepairSettings:
    """Return the settings with what the file itself implies."""
    if like_input and subject.file.hand_codes is not None:
        # A few PCA codes cannot store the turn of a single finger.
        settings = replace(settings, fingers=False)
    asks_for_motion = settings.smooth or settings.start == "previous"
    if subject.file.unrelated and not asks_for_motion:
        settings = replace(settings, independent=True)
    return settings
