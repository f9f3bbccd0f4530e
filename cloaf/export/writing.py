"""Writing what a command has made of a pose file, in every form that was asked for."""

import logging
from dataclasses import replace
from pathlib import Path

import numpy as np

from cloaf.collision import CREASE_M
from cloaf.collision.counts import examine
from cloaf.collision.scenes import Scene
from cloaf.errors import InputError
from cloaf.export.options import Exports
from cloaf.io.atomic import check_writable
from cloaf.poses.subjects import Subject
from cloaf.progress import progress_bar

log = logging.getLogger(__name__)


def export(subject: Subject, scene: Scene, exports: Exports) -> None:
    """`scene` is the subject as it is now."""
    before, _, trans = subject.given
    was = replace(scene, poses=before, trans=trans) if before.shape == scene.poses.shape else scene
    for path in map(Path, exports.files):
        WRITERS[path.suffix.lower()](path, subject, was, scene)


def check_outputs(exports: Exports, *others: str | Path | None) -> None:
    """Fail before the long work, not after it."""
    if unknown := [path for path in exports.files if Path(path).suffix.lower() not in WRITERS]:
        raise InputError(f"{unknown[0]}: cannot be exported; end its name in {' or '.join(WRITERS)}")
    check_writable(*(Path(path) for path in (*others, exports.meshes, *exports.files) if path))


def _bvh(path: Path, subject: Subject, before: Scene, after: Scene) -> None:
    from cloaf.export.animation import animations
    from cloaf.export.bvh import write_bvh

    people = list(animations(subject))
    for animation in people:
        write_bvh(path.with_stem(f"{path.stem}_{animation.track}") if len(people) > 1 else path, animation)
    if len(people) > 1:
        log.info("BVH holds one person, so there is a %s_<track>.bvh for each of %d", path.stem, len(people))


def _glb(path: Path, subject: Subject, before: Scene, after: Scene) -> None:
    from cloaf.export.animation import animations
    from cloaf.export.gltf import write_glb

    write_glb(path, animations(subject))


def _picture(path: Path, subject: Subject, before: Scene, after: Scene) -> None:
    """Of the rows that have the same body as the worst."""
    import torch

    from cloaf.body.model import Body
    from cloaf.io.images import write_image
    from cloaf.render.figures import worst_collisions

    inside = examine(replace(subject.people(), poses=before.poses), None, CREASE_M, False, None, None).inside
    own = after.cast[inside.argmax()]
    given, repaired, betas = (torch.tensor(values) for values in (before.poses, after.poses, subject.betas))
    write_image(
        path,
        worst_collisions(Body.of(after.bodies[own]), given, repaired, betas, np.where(after.cast == own, inside, -1)),
    )


def _video(path: Path, subject: Subject, before: Scene, after: Scene) -> None:
    from cloaf.io.video import video_writer
    from cloaf.render.stage import Stage

    stage = Stage(before, after, subject.to_y_up().as_matrix(), subject.is_placed)
    with video_writer(path, after.fps) as append, progress_bar(len(stage.shots), "video") as bar:
        for shot in range(len(stage.shots)):
            append(stage.picture(shot))
            bar.update()


def _page(path: Path, subject: Subject, before: Scene, after: Scene) -> None:
    from cloaf.export.page import write_page

    write_page(path, (subject.path or path).name, before, after, subject.to_y_up().as_matrix(), subject.is_placed)


WRITERS = {".html": _page, ".bvh": _bvh, ".glb": _glb, ".png": _picture, ".mp4": _video}
