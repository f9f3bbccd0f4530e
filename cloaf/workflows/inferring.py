"""Inference, with its pose file, pictures and labels."""

import logging
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from cloaf.body.model import Body
from cloaf.body.skeleton import COCO_KEYPOINTS
from cloaf.errors import InputError
from cloaf.export.options import Exports
from cloaf.export.writing import check_outputs
from cloaf.inference.inferred import Inferred
from cloaf.inference.pipeline import Pipeline, is_video
from cloaf.inference.pseudolabels import write_labels
from cloaf.inference.settings import InferenceSettings
from cloaf.io.bodies import FAMILIES, load_body
from cloaf.io.images import write_image
from cloaf.io.video import Frame, Video, video_writer
from cloaf.native import thread_count, threaded_map
from cloaf.poses.files import write_poses
from cloaf.poses.record import PoseFile
from cloaf.poses.subjects import Subject
from cloaf.progress import progress_bar
from cloaf.render.overlay import LONGEST_SIDE, overlay
from cloaf.workflows.saving import export_all

log = logging.getLogger(__name__)
VIDEO_SIDE = 960


def _drawn(
    image: NDArray[np.uint8], body: Body, found: Inferred, rows: NDArray, longest: int = LONGEST_SIDE
) -> NDArray[np.uint8]:
    meshes = body.pose(found.poses[rows], found.betas[rows], found.trans[rows]).vertices.numpy()
    return overlay(image, meshes, body.faces, found.intrinsics[rows].numpy(), found.track_ids[rows], longest)


def _save(
    output: Path, exports: Exports, labels: Path | None, pipeline: Pipeline, found: Inferred, fps: float | None
) -> Inferred:
    body = pipeline.body
    extras = {
        key: np.asarray(getattr(found, key))
        for key in (
            "image",
            "intrinsics",
            "keypoints2d",
            "joints",
            "boxes",
            "observed",
            "confidence",
            "keypoint_confidence",
            "times",
        )
        if getattr(found, key) is not None
    }
    extras |= {"joint_names": np.array(body.joint_names), "keypoint_names": np.array(COCO_KEYPOINTS)}
    if (found.annotation_ids >= 0).any() or pipeline.reads_coco:
        extras["annotation_ids"] = found.annotation_ids
    arrays = found.poses.numpy(), found.betas.numpy(), found.trans.numpy(), found.track_ids, found.frame_ids
    family = FAMILIES[body.num_joints]
    file = PoseFile(*arrays, fps=fps, family=family, up="-y", body_id=body.mesh_id, extras=extras)
    write_poses(output / "poses.npz", file, found.status)
    strict = None
    if len(found):
        subject = Subject(replace(file, shared_space=fps is not None, anchoring="smpl"), body, *arrays[:2])
        subject.given = np.asarray(found.unrepaired), *subject.given[1:]
        settings = replace(pipeline.repair_settings, independent=fps is None)
        strict = export_all(subject, exports, found.status, settings)
    if strict is not None:
        write_poses(output / "poses.npz", file, found.status, strict)
    if labels:
        log.info("%s: %d of %d bodies are good enough as labels", labels, write_labels(labels, body, found), len(found))
    return found if strict is None else replace(found, strict=strict)


def _draw_video(output: Path, pipeline: Pipeline, video: Video, found: Inferred) -> None:
    order = np.argsort(found.frame_ids, kind="stable")
    frames = found.frame_ids[order]

    def drawn(numbered: tuple[int, Frame]) -> NDArray[np.uint8]:
        number, frame = numbered
        return _drawn(
            frame.image(),
            pipeline.body,
            found,
            order[slice(*np.searchsorted(frames, [number, number + 1]))],
            VIDEO_SIDE,
        )

    with video_writer(output / "overlay.mp4", video.fps) as append, progress_bar(video.count, "draw") as bar:
        for picture in threaded_map(drawn, enumerate(video.frames()), min(thread_count(), 4)):
            append(picture)
            bar.update()


def _photos(source: Path, output: Path, labels: Path | None, pipeline: Pipeline, pictures: bool) -> Inferred:
    parts = []
    try:
        for image, found in pipeline.photos(source):
            parts.append(found)
            if pictures and image is not None and len(found):
                name = Path(found.image[0])
                path = output / "overlays" / (name if name.suffix == ".jpg" else f"{name}.jpg")
                write_image(path, _drawn(image, pipeline.body, found, np.arange(len(found))))
    except KeyboardInterrupt:
        if parts:
            _save(output, Exports(), labels, pipeline, Inferred.join(parts), None)
            log.warning("saved the %d images that were done", len(parts))
        raise
    found = Inferred.join(parts)
    if len(found.unreadable) == len(parts):
        raise InputError(f"{source}: none of its {len(parts)} images could be used; see the reasons above")
    return found


def infer_to_folder(
    source: str | Path,
    output: str | Path,
    *,
    body: str | Path | None = None,
    labels: Path | None = None,
    meshes: bool | None = None,
    pictures: bool = True,
    exports: Exports = Exports(),
    settings: InferenceSettings | None = None,
    **options: Any,
) -> Inferred:
    """`cloaf.infer`, whose options it takes, written to a folder as poses.npz, overlays and meshes.

    Args:
        labels: also write training labels in COCO-EFT's layout to this file.
        meshes: whether to write meshes; by default for images, but not for a video unless they are to be strict.
        pictures: whether to draw the overlays.
    """
    settings = replace(settings or InferenceSettings(), **options)
    source, output = Path(source), Path(output)
    if not source.exists():
        raise InputError(f"{source}: no such file or folder; give an image, a folder of images or a video")
    if source.is_dir() and output.resolve().is_relative_to(source.resolve()):
        raise InputError(
            f"{output}: lies in the input folder, so a second run would read its overlays; write elsewhere"
        )
    if labels and (is_video(source) or not settings.fix):
        raise InputError("--labels needs images and the repair; save the video's frames, and leave out --no-fix")
    if exports.strict and not settings.fix:
        raise InputError("--strict needs the repair; leave out --no-fix")
    check_outputs(exports, output / "poses.npz", labels)
    video, pipeline = Video(source) if is_video(source) else None, Pipeline(load_body(body), settings)
    exports = (
        replace(exports, meshes=output / "meshes")
        if (not video or exports.strict if meshes is None else meshes)
        else exports
    )
    found = pipeline.video(video) if video else _photos(source, output, labels, pipeline, pictures)
    found = _save(output, exports, labels, pipeline, found, video.fps if video else None)
    if video and pictures:
        _draw_video(output, pipeline, video, found)
    return found
