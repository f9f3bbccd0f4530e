"""Writing what a command has made of a pose file, in every form that was asked for."""

import logging
from pathlib import Path

import numpy as np
from numpy.typing import NDArray
from scipy.spatial.transform import Rotation

from cloaf.collision.counts import count_crossings
from cloaf.collision.rows import Rows
from cloaf.errors import InputError
from cloaf.io.atomic import check_writable
from cloaf.io.exports.animation import DEFAULT_FPS, animations
from cloaf.io.options import Exports
from cloaf.io.poses.subjects import Subject
from cloaf.progress import progress_bar

log = logging.getLogger(__name__)


def export(subject: Subject, before: NDArray, exports: Exports) -> None:
    if not exports.files and exports.meshes is None:
        return
    usable = np.flatnonzero(Rows(subject.arrays, before, subject.betas).usable)
    if not len(usable):
        log.warning("no row holds a pose, so there is nothing to export")
        return
    if exports.meshes is not None:
        _meshes(Path(exports.meshes), exports.mesh_format, subject, usable)
    for path in map(Path, exports.files):
        WRITERS[path.suffix.lower()](path, subject, before, usable)


def check_outputs(exports: Exports, *others: str | Path | None) -> None:
    """Fail before the long work, not after it."""
    if unknown := [path for path in exports.files if Path(path).suffix.lower() not in WRITERS]:
        raise InputError(f"{unknown[0]}: cannot be exported; end its name in {' or '.join(WRITERS)}")
    check_writable(*(Path(path) for path in (*others, exports.meshes, *exports.files) if path))


def _meshes(folder: Path, suffix: str, subject: Subject, rows: NDArray) -> None:
    from cloaf.io.meshes import write_mesh

    (body, poses, betas), trans = subject.in_torch(), np.nan_to_num(subject.file.trans)
    with progress_bar(len(rows), "meshes") as bar:
        for row in rows:
            vertices = body.pose(poses[row, None].double(), betas[row]).vertices[0].numpy()
            write_mesh(folder / f"{row:06d}.{suffix}", vertices + trans[row], body.faces)
            bar.update()


def _bvh(path: Path, subject: Subject, before: NDArray, rows: NDArray) -> None:
    from cloaf.io.exports.bvh import write_bvh

    people = list(animations(subject))
    for animation in people:
        write_bvh(path.with_stem(f"{path.stem}_{animation.track}") if len(people) > 1 else path, animation)
    if len(people) > 1:
        log.info("BVH holds one person, so there is a %s_<track>.bvh for each of %d", path.stem, len(people))


def _glb(path: Path, subject: Subject, before: NDArray, rows: NDArray) -> None:
    from cloaf.io.exports.gltf import write_glb

    write_glb(path, animations(subject))


def _picture(path: Path, subject: Subject, before: NDArray, rows: NDArray) -> None:
    from cloaf.io.images import write_image
    from cloaf.render.figures import worst_collisions

    (body, poses, betas) = subject.in_torch()
    inside = count_crossings(Rows(subject.arrays, before, subject.betas)).inside
    write_image(path, worst_collisions(body, poses.new_tensor(before), poses, betas, inside))


def _video(path: Path, subject: Subject, before: NDArray, rows: NDArray) -> None:
    """People follow one another, each seen from where they first face."""
    from cloaf.io.video import video_writer
    from cloaf.render.figures import before_and_after

    file, upright = subject.file, subject.to_y_up()
    keys = [ids[rows] for ids in (file.frames, file.tracks) if ids is not None]
    rows = rows[np.lexsort(keys)] if keys else rows
    roots = upright * Rotation.from_rotvec(subject.poses[rows, :3])
    x, _, z = roots[0].apply([0, 0, 1])
    roots, (body, _, betas) = (Rotation.from_euler("y", 0.4 - np.arctan2(x, z)) * roots).as_rotvec(), subject.in_torch()
    with video_writer(path, file.fps or DEFAULT_FPS) as append, progress_bar(len(rows), "video") as bar:
        for row, root in zip(rows, roots, strict=True):
            old, new = (betas.new_tensor(np.r_[root, poses[row, 3:]]) for poses in (before, subject.poses))
            append(np.hstack(before_and_after(body, old, new, betas[row], f"row {row} ", steady=True)))
            bar.update()


WRITERS = {".bvh": _bvh, ".glb": _glb, ".png": _picture, ".mp4": _video}
