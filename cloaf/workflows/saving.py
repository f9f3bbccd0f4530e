"""The last step of every workflow that makes poses: writing them, exporting them, and warning of failed rows."""

import logging
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
from numpy.typing import NDArray

from cloaf.body.skeleton import star_pose
from cloaf.collision.counts import examine
from cloaf.collision.rows import MultiBodyRows, as_numpy
from cloaf.errors import ranges
from cloaf.export.options import Exports
from cloaf.export.writing import export
from cloaf.poses.subjects import Subject
from cloaf.poses.writing.npz import write_poses
from cloaf.poses.writing.write_back import update_extras
from cloaf.repair.settings import RepairSettings

if TYPE_CHECKING:
    from torch import Tensor

log = logging.getLogger(__name__)

MAX_SHAPES_TESTED = 100
"""Only this many failed rows are tested for a shape that collides by itself. They are enough for a warning."""


class Written(NamedTuple):
    """A pose file of N rows that has been written."""

    path: Path
    status: NDArray[np.str_]
    """(N,) `clean`, `fixed` or `failed`, as in `cloaf.Untangled`."""
    strict: NDArray[np.bool_] | None = None
    """(N,) which rows have a strict mesh, if strict meshes were asked for."""
    skipped: tuple[str, ...] = ()
    """The files of a folder of frames that could not be read."""


def save_poses(
    output: str | Path,
    exports: Exports,
    subject: Subject,
    poses: "NDArray | Tensor",
    status: NDArray[np.str_],
    settings: RepairSettings = RepairSettings(),
) -> Written:
    """Give a subject its new poses (N, D), and write them as cloaf's npz, with their exports."""
    subject.adopt(as_numpy(poses))
    update_extras(subject)
    # The poses are written first, so that they are safe if an export fails.
    write_poses(output, subject.file, status)
    written = export_and_warn(Path(output), exports, subject, status, settings)
    if written.strict is not None:  # The file also says which rows have a strict mesh, which is known only now.
        write_poses(output, subject.file, status, written.strict)
    return written


def export_and_warn(
    output: Path, exports: Exports, subject: Subject, status: NDArray[np.str_], settings: RepairSettings
) -> Written:
    """Write the exports of a pose file that has just been written, and warn of its failed rows."""
    has_strict_mesh = write_exports(subject, exports, status, settings)

    failed_rows = np.flatnonzero(status == "failed")
    if len(failed_rows):
        prefix = f"{subject.path}: " if subject.path else ""
        log.warning("%srows %s hold NaN or could not be made clean", prefix, ranges(failed_rows.tolist()))
        _warn_of_colliding_shapes(subject, failed_rows[:MAX_SHAPES_TESTED], settings.crease)
    return Written(output, status, has_strict_mesh, tuple(subject.file.skipped))


def _warn_of_colliding_shapes(subject: Subject, rows: NDArray, crease: float) -> None:
    """Warn of the rows whose betas cross the body even with its limbs spread, since no pose can repair those."""
    failed = subject.record.take(rows)
    star_poses = star_pose(24).repeat(len(rows), axis=0)
    spread = MultiBodyRows(bodies=failed.bodies, body_index=failed.body_index, poses=star_poses, betas=failed.betas)
    collides = examine(spread, crease=crease).crossings > 0
    # Where the mean shape crosses too, the fault is the model's, and the exact test has said so.
    mean_shape_collides = examine(replace(spread, betas=np.zeros_like(spread.betas)), crease=crease).crossings > 0
    is_due_to_betas = collides & ~mean_shape_collides
    if is_due_to_betas.any():
        log.warning(
            "the betas of rows %s cross the body even with its limbs apart; make them less extreme",
            ranges(rows[is_due_to_betas].tolist()),
        )


def write_exports(
    subject: Subject, exports: Exports, status: NDArray[np.str_], settings: RepairSettings
) -> NDArray[np.bool_] | None:
    """Write a subject's meshes, animations and pictures. Return `Written.strict`."""
    if exports.strict:
        _warn_that_only_meshes_are_strict(exports)
    if not exports.files and exports.meshes is None:
        return None

    scene = subject.scene(settings.together, settings.floor, settings.threads)
    if not scene.usable.any():
        log.warning("no row holds a pose, so there is nothing to export")
        return None

    has_strict_mesh = None
    if exports.meshes is not None:
        from cloaf.workflows import meshes  # Its libraries would slow down the start of every other repair.

        folder = meshes.MeshFolder(Path(exports.meshes), exports.mesh_format)
        with folder.cleared():
            if exports.strict:
                has_strict_mesh = folder.write_strict(scene, status, settings)
            else:
                folder.write_skinned(scene)
    export(subject, scene, exports)
    return has_strict_mesh


def _warn_that_only_meshes_are_strict(exports: Exports) -> None:
    """Warn that the vertex offsets of strict meshes are in no file that stores joint rotations."""
    problem = "a pose file cannot carry the offsets of strict meshes"
    for path in map(Path, exports.files):
        if path.suffix.lower() in (".bvh", ".glb"):
            problem += f", nor can {path.name}"
    remedy = "pass --meshes DIR to get them" if exports.meshes is None else "only the meshes do"
    log.warning("%s; %s", problem, remedy)
