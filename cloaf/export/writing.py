"""Writing a repaired subject in every format that was asked for, chosen by each file's suffix.

Each writer imports what it needs, so that a command without exports starts quickly and without torch.
"""

import logging
from pathlib import Path

import numpy as np

from cloaf.collision.counts import examine
from cloaf.collision.scenes import PlacedRows
from cloaf.errors import InputError
from cloaf.export.options import Exports
from cloaf.io.atomic import check_writable
from cloaf.poses.subjects import Subject
from cloaf.progress import progress_bar

log = logging.getLogger(__name__)


def check_outputs(exports: Exports, *other_outputs: str | Path | None) -> None:
    """Raise InputError, before the long work of a repair, if an export or another output could not be written."""
    for path in exports.files:
        if Path(path).suffix.lower() not in WRITERS:
            raise InputError(f"{path}: cannot be exported; end its name in {' or '.join(WRITERS)}")
    outputs = [*other_outputs, exports.meshes, *exports.files]
    check_writable(*(Path(path) for path in outputs if path))


def export(subject: Subject, scene: PlacedRows, exports: Exports) -> None:
    """Write each of the exports' files. `scene` is the subject after its repair."""
    has_same_rows = subject.original.poses.shape == scene.poses.shape
    before = subject.before_repair(scene) if has_same_rows else scene
    for path in map(Path, exports.files):
        write = WRITERS[path.suffix.lower()]
        write(path, subject, before, scene)


def _write_page(path: Path, subject: Subject, before: PlacedRows, after: PlacedRows) -> None:
    """Write the viewer's web page, titled with the input's name."""
    from cloaf.export.page import write_page

    title = (subject.path or path).name
    write_page(path, title, before, after, subject.to_y_up().as_matrix(), subject.is_placed)


def _write_bvh(path: Path, subject: Subject, before: PlacedRows, after: PlacedRows) -> None:
    """Write a BVH file for each person, with the track in its name if there are several."""
    from cloaf.export.animation import animations
    from cloaf.export.bvh import write_bvh

    people = list(animations(subject))
    for animation in people:
        person_path = path if len(people) == 1 else path.with_stem(f"{path.stem}_{animation.track}")
        write_bvh(person_path, animation)
    if len(people) > 1:
        log.info("BVH holds one person, so there is a %s_<track>.bvh for each of %d", path.stem, len(people))


def _write_glb(path: Path, subject: Subject, before: PlacedRows, after: PlacedRows) -> None:
    """Write everyone's animation as one GLB file."""
    from cloaf.export.animation import animations
    from cloaf.export.gltf import write_glb

    write_glb(path, animations(subject))


def _write_picture(path: Path, subject: Subject, before: PlacedRows, after: PlacedRows) -> None:
    """Write a picture of the rows that had the most vertices inside, before and after."""
    import torch

    from cloaf.body.model import Body
    from cloaf.io.images import write_image
    from cloaf.render.figures import worst_collisions

    num_inside = examine(before).inside
    # The figure draws one body, so only the rows that have the worst row's body take part.
    worst_row = int(num_inside.argmax())
    num_inside = np.where(after.body_index == after.body_index[worst_row], num_inside, -1)
    body = Body.of(after.body_of(worst_row))
    poses = torch.tensor(before.poses)
    repaired_poses = torch.tensor(after.poses)
    write_image(path, worst_collisions(body, poses, repaired_poses, torch.tensor(subject.betas), num_inside))


def _write_video(path: Path, subject: Subject, before: PlacedRows, after: PlacedRows) -> None:
    """Write a video of the scene, before and after."""
    from cloaf.io.video import video_writer
    from cloaf.render.stage import Stage

    stage = Stage(before, after, subject.to_y_up().as_matrix(), subject.is_placed)
    num_frames = len(stage.shots)
    with video_writer(path, after.fps) as append, progress_bar(num_frames, "video") as bar:
        for frame in range(num_frames):
            append(stage.picture(frame))
            bar.update()


WRITERS = {".html": _write_page, ".bvh": _write_bvh, ".glb": _write_glb, ".png": _write_picture, ".mp4": _write_video}
