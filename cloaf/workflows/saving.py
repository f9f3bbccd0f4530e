"""The last step of every workflow that makes poses."""

import logging
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from cloaf.body.skeleton import star_pose
from cloaf.collision.counts import examine
from cloaf.collision.rows import People, as_numpy
from cloaf.collision.scenes import Scene
from cloaf.errors import ranges
from cloaf.export.options import Exports
from cloaf.poses.files import write_poses
from cloaf.poses.rewriting import renew_extras
from cloaf.poses.subjects import Subject
from cloaf.progress import progress_bar
from cloaf.repair.settings import RepairSettings

log = logging.getLogger(__name__)


class Written(NamedTuple):
    """A pose file that has been written."""

    path: Path
    status: NDArray[np.str_]
    """For each row, as in `cloaf.Untangled`."""
    strict: NDArray[np.bool_] | None = None
    """If strict meshes were asked for: the rows that have one."""
    skipped: tuple[str, ...] = ()
    """The files of a folder of frames that could not be read."""


def save(
    output: str | Path,
    exports: Exports,
    subject: Subject,
    poses: Any,
    status: NDArray[np.str_],
    settings: RepairSettings = RepairSettings(),
) -> Written:
    """Write a subject's new poses and their exports, and warn of the rows that failed."""
    subject.adopt(as_numpy(poses))
    renew_extras(subject)
    write_poses(output, subject.file, status)
    written = finish(Path(output), exports, subject, status, settings)
    if written.strict is not None:
        write_poses(output, subject.file, status, written.strict)
    return written


def finish(
    output: Path, exports: Exports, subject: Subject, status: NDArray[np.str_], settings: RepairSettings
) -> Written:
    """All that follows once the poses have been written."""
    strict = export_all(subject, exports, status, settings)
    if failed := np.flatnonzero(status == "failed").tolist():
        log.warning(
            "%srows %s hold NaN or could not be made clean", f"{subject.path}: " * bool(subject.path), ranges(failed)
        )
        some = subject.people().take(rows := np.array(failed[:100]))
        apart = People(some.bodies, some.cast, star_pose(24).repeat(len(rows), 0), some.betas, None, None)
        if hopeless := ranges(rows[examine(apart, None, settings.crease, False, None, None).crossings > 0].tolist()):
            log.warning(
                "the betas of rows %s cross the body even with its limbs apart; make them less extreme", hopeless
            )
    return Written(output, status, strict, tuple(subject.file.skipped))


def export_all(
    subject: Subject, exports: Exports, status: NDArray[np.str_], settings: RepairSettings
) -> NDArray[np.bool_] | None:
    """Gives `Written.strict`."""
    if exports.strict:
        others = "".join(
            f", nor can {Path(path).name}" for path in exports.files if Path(path).suffix.lower() in (".bvh", ".glb")
        )
        remedy = "pass --meshes DIR to get them" if exports.meshes is None else "only the meshes do"
        log.warning("a pose file cannot carry the offsets of strict meshes%s; %s", others, remedy)
    if not exports.files and exports.meshes is None:
        return None
    from cloaf.export.writing import export

    scene = subject.scene(settings.together, settings.floor, settings.threads)
    if not scene.usable.any():
        log.warning("no row holds a pose, so there is nothing to export")
        return None
    strict = None if exports.meshes is None else _write_meshes(Path(exports.meshes), exports, scene, status, settings)
    export(subject, scene, exports)
    return strict


def _write_meshes(
    folder: Path, exports: Exports, scene: Scene, status: NDArray, settings: RepairSettings
) -> NDArray[np.bool_] | None:
    from cloaf.io.meshes import OBJ_DECIMALS, write_mesh
    from cloaf.repair.strict.rows import as_float32, unfold_scene

    def path_of(row: int) -> Path:
        return folder / f"{row:06d}.{exports.mesh_format}"

    rows, strict = np.flatnonzero(scene.usable), np.zeros(len(status), bool)
    narrow, faces = np.zeros((len(status), scene.bodies[0].num_joints), bool), scene.bodies[0].faces
    with progress_bar(len(rows), "meshes") as bar:
        if not exports.strict:
            for row, vertices, _ in (
                placed for some in np.array_split(rows, 1 + len(rows) // 12) for placed in scene.placed(some)
            ):
                write_mesh(path_of(row), vertices, faces)
                bar.update()
            return None
        rounded: Any = partial(np.round, decimals=OBJ_DECIMALS) if exports.mesh_format == "obj" else as_float32
        for row, mesh in unfold_scene(scene, status != "failed", settings, rounded):
            if mesh.strict:
                write_mesh(path_of(row), mesh.vertices, faces)
            strict[row], narrow[row] = mesh.strict, mesh.narrow
            bar.update()
    for row in (failed := np.flatnonzero(~strict).tolist()):
        path_of(row).unlink(missing_ok=True)
    if failed:
        log.warning("the meshes of rows %s failed to become strict, and are not written", ranges(failed))
    for joint in np.flatnonzero(narrow.any(0)):
        name, where = scene.bodies[0].joint_names[joint], ranges(np.flatnonzero(narrow[:, joint]).tolist())
        log.warning("a crease at %s cannot give the gap of %g mm in rows %s", name, settings.gap, where)
    return strict
