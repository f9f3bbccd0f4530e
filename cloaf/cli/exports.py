"""Writing what a command has made of a pose file, in every form that was asked for."""

import argparse
import logging
from pathlib import Path

import numpy as np
import torch
from numpy.typing import NDArray
from scipy.spatial.transform import Rotation
from torch import Tensor

from cloaf.body.model import star_pose
from cloaf.cli.options import ranges
from cloaf.collision.check import check
from cloaf.collision.rows import Rows
from cloaf.collision.surface import CREASE_M
from cloaf.io.animation import DEFAULT_FPS, animations
from cloaf.io.poses import write_poses
from cloaf.io.subjects import Subject
from cloaf.progress import progress_bar

log = logging.getLogger(__name__)


def finish(args: argparse.Namespace, subject: Subject, poses: Tensor, status: NDArray[np.str_]) -> int:
    """Write new poses and their exports, say what happened, and return the exit code."""
    before = subject.poses
    subject.adopt(poses)
    write_poses(args.output, subject.file, status)
    export(subject, before, args.export, args.meshes, args.mesh_format)
    counts = ", ".join(f"{(status == name).sum()} {name}" for name in ("clean", "fixed", "failed"))
    print(f"{args.output}: {len(status)} frames, {counts}")
    if failed := np.flatnonzero(status == "failed").tolist():
        log.warning("rows %s hold NaN or could not be made clean", ranges(failed))
        some, crease = failed[:100], getattr(args, "crease", CREASE_M)
        apart = check(subject.body, star_pose(24).expand(len(some), -1), subject.betas[some], crease=crease)
        if hopeless := np.array(some)[apart.crossings.numpy() > 0].tolist():
            log.warning(
                "the betas of rows %s cross the body even with its limbs apart; make them less extreme",
                ranges(hopeless),
            )
    return int(bool(failed))


def export(subject: Subject, before: Tensor, files: list[Path], meshes: Path | None, mesh_format: str) -> None:
    if not files and meshes is None:
        return
    usable = np.flatnonzero(Rows(subject.body, before, subject.betas).usable)
    if not len(usable):
        log.warning("no row holds a pose, so there is nothing to export")
        return
    if meshes is not None:
        _meshes(meshes, mesh_format, subject, usable)
    for path in files:
        {".bvh": _bvh, ".glb": _glb, ".png": _picture, ".mp4": _video}[path.suffix.lower()](
            path, subject, before, usable
        )


def _meshes(folder: Path, suffix: str, subject: Subject, rows: NDArray) -> None:
    from cloaf.io.meshes import write_mesh

    trans = torch.from_numpy(np.nan_to_num(subject.file.trans))
    with progress_bar(len(rows), "meshes") as bar:
        for row in rows:
            posed = subject.body.pose(subject.poses[row, None].double(), subject.betas[row], trans[row])
            write_mesh(folder / f"{row:06d}.{suffix}", posed.vertices[0].numpy(), subject.body.faces)
            bar.update()


def _bvh(path: Path, subject: Subject, before: Tensor, rows: NDArray) -> None:
    from cloaf.io.bvh import write_bvh

    people = list(animations(subject))
    for animation in people:
        write_bvh(path.with_stem(f"{path.stem}_{animation.track}") if len(people) > 1 else path, animation)
    if len(people) > 1:
        log.info("BVH holds one person, so there is a %s_<track>.bvh for each of %d", path.stem, len(people))


def _glb(path: Path, subject: Subject, before: Tensor, rows: NDArray) -> None:
    from cloaf.io.gltf import write_glb

    write_glb(path, animations(subject))


def _picture(path: Path, subject: Subject, before: Tensor, rows: NDArray) -> None:
    from cloaf.io.images import write_image
    from cloaf.render.figures import worst_collisions

    inside = check(subject.body, before, subject.betas).inside.numpy()
    write_image(path, worst_collisions(subject.body, before, subject.poses, subject.betas, inside))


def _video(path: Path, subject: Subject, before: Tensor, rows: NDArray) -> None:
    """People follow one another, each seen from where they first face."""
    from cloaf.io.video import video_writer
    from cloaf.render.figures import before_and_after

    file, upright = subject.file, subject.to_y_up()
    keys = [ids[rows] for ids in (file.frames, file.tracks) if ids is not None]
    rows = rows[np.lexsort(keys)] if keys else rows
    roots = upright * Rotation.from_rotvec(subject.poses[rows, :3].numpy())
    x, _, z = roots[0].apply([0, 0, 1])
    roots = torch.from_numpy((Rotation.from_euler("y", 0.4 - np.arctan2(x, z)) * roots).as_rotvec())
    with video_writer(path, file.fps or DEFAULT_FPS) as append, progress_bar(len(rows), "video") as bar:
        for row, root in zip(rows, roots, strict=True):
            old, new = (torch.cat([root, poses[row, 3:].double()]) for poses in (before, subject.poses))
            append(np.hstack(before_and_after(subject.body, old, new, subject.betas[row], f"row {row} ", steady=True)))
            bar.update()
