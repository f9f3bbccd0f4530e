"""Inference on photos or a video, with its pose file, meshes, overlays and training labels: `cloaf infer`."""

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
from cloaf.poses.record import PoseFile
from cloaf.poses.subjects import Subject
from cloaf.poses.writing.npz import write_poses
from cloaf.progress import progress_bar
from cloaf.render.overlay import LONGEST_SIDE, overlay
from cloaf.threads import thread_count, threaded_map
from cloaf.workflows.saving import write_exports

log = logging.getLogger(__name__)

VIDEO_LONGEST_SIDE = 960
"""The size of the overlay video, in pixels."""
MAX_DRAWING_THREADS = 4
"""Each thread keeps several decoded frames in memory."""
STORED_FIELDS = (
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
"""The fields of `Inferred` that poses.npz holds under their own names, beside the poses."""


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
    """Return what `cloaf.infer` does, and write it to a folder as poses.npz, overlays and meshes.

    Args:
        source: an image, a folder of images or a video.
        labels: a file in which to write training labels too, in COCO-EFT's layout.
        meshes: whether to write meshes. By default images get them, and a video only if they are to be strict.
        pictures: whether to draw the overlays.
        settings: the keywords of `cloaf.infer`, as one object.
        options: any of those keywords. They override `settings`.
    """
    source = Path(source)
    output = Path(output)
    settings = replace(settings or InferenceSettings(), **options)
    _check_request(source, output, labels, exports, settings)
    check_outputs(exports, output / "poses.npz", labels)

    video = Video(source) if is_video(source) else None
    pipeline = Pipeline(load_body(body), settings)
    if meshes is None:
        meshes = video is None or exports.strict
    if meshes:
        exports = replace(exports, meshes=output / "meshes")

    if video is None:
        inferred = _infer_photos(source, output, labels, pipeline, pictures)
        return _save(inferred, output, exports, labels, pipeline)
    inferred = pipeline.video(video)
    inferred = _save(inferred, output, exports, labels, pipeline, fps=video.fps)
    if pictures:
        _write_overlay_video(output / "overlay.mp4", video, inferred, pipeline.body)
    return inferred


def _check_request(
    source: Path, output: Path, labels: Path | None, exports: Exports, settings: InferenceSettings
) -> None:
    """Refuse what cannot be done, before any network is loaded."""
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


def _infer_photos(source: Path, output: Path, labels: Path | None, pipeline: Pipeline, pictures: bool) -> Inferred:
    """Return the bodies in all images, drawing each overlay on the way. An interruption saves those that are done."""
    per_image = []
    try:
        for image, inferred in pipeline.photos(source):
            per_image.append(inferred)
            if pictures and image is not None and len(inferred):
                picture = _draw_overlay(image, pipeline.body, inferred, np.arange(len(inferred)), LONGEST_SIDE)
                write_image(_overlay_path(output, inferred.image[0]), picture)
    except KeyboardInterrupt:
        if per_image:
            _save(Inferred.join(per_image), output, Exports(), labels, pipeline)
            log.warning("saved the %d images that were done", len(per_image))
        raise

    inferred = Inferred.join(per_image)
    if len(inferred.unreadable) == len(per_image):
        raise InputError(f"{source}: none of its {len(per_image)} images could be used; see the reasons above")
    return inferred


def _overlay_path(output: Path, image_name: str) -> Path:
    """Return the path of an image's overlay. Other suffixes stay in the name, so that a.png and a.jpg do not clash."""
    is_jpg = Path(image_name).suffix == ".jpg"
    return output / "overlays" / (image_name if is_jpg else f"{image_name}.jpg")


def _save(
    inferred: Inferred,
    output: Path,
    exports: Exports,
    labels: Path | None,
    pipeline: Pipeline,
    fps: float | None = None,
) -> Inferred:
    """Write poses.npz, the exports and the labels, and return the bodies with `strict` set. Only a video has `fps`."""
    body = pipeline.body
    is_motion = fps is not None
    file = _pose_file(inferred, pipeline, fps)
    # The poses are written first, so that they are safe if an export fails.
    write_poses(output / "poses.npz", file, inferred.status)

    if len(inferred):
        # Each photo has a camera of its own, so only the people of a video are in one space.
        subject = Subject.on_body(replace(file, shared_space=is_motion), body, file.poses, file.betas)
        subject.original.poses = np.asarray(inferred.unrepaired)  # The pictures show these as "before".
        settings = replace(pipeline.repair_settings, independent=not is_motion)
        has_strict_mesh = write_exports(subject, exports, inferred.status, settings)
        if has_strict_mesh is not None:
            write_poses(output / "poses.npz", file, inferred.status, has_strict_mesh)
            inferred = replace(inferred, strict=has_strict_mesh)

    if labels:
        num_labels = write_labels(labels, body, inferred)
        log.info("%s: %d of %d bodies are good enough as labels", labels, num_labels, len(inferred))
    return inferred


def _pose_file(inferred: Inferred, pipeline: Pipeline, fps: float | None) -> PoseFile:
    """Return the content of poses.npz."""
    body = pipeline.body
    extras = {}
    for name in STORED_FIELDS:
        values = getattr(inferred, name)
        if values is not None:
            extras[name] = np.asarray(values)
    extras["joint_names"] = np.array(body.joint_names)
    extras["keypoint_names"] = np.array(COCO_KEYPOINTS)
    if pipeline.reads_coco or (inferred.annotation_ids >= 0).any():
        extras["annotation_ids"] = inferred.annotation_ids
    return PoseFile(
        poses=inferred.poses.numpy(),
        betas=inferred.betas.numpy(),
        trans=inferred.trans.numpy(),
        tracks=inferred.track_ids,
        frames=inferred.frame_ids,
        fps=fps,
        family=FAMILIES[body.num_joints],
        up="-y",  # In the camera's axes, y points down.
        body_id=body.mesh_id,
        extras=extras,
    )


def _draw_overlay(
    image: NDArray[np.uint8], body: Body, inferred: Inferred, rows: NDArray, longest_side: int
) -> NDArray[np.uint8]:
    """Return an image (H, W, 3) with the meshes of some rows drawn over it, at most `longest_side` pixels large."""
    posed = body.pose(inferred.poses[rows], inferred.betas[rows], inferred.trans[rows])
    intrinsics = inferred.intrinsics[rows].numpy()
    return overlay(image, posed.vertices.numpy(), body.faces, intrinsics, inferred.track_ids[rows], longest_side)


def _write_overlay_video(path: Path, video: Video, inferred: Inferred, body: Body) -> None:
    """Write the video again, with each frame's meshes drawn over it."""
    rows_by_frame = np.argsort(inferred.frame_ids, kind="stable")
    sorted_frame_ids = inferred.frame_ids[rows_by_frame]

    def draw(numbered_frame: tuple[int, Frame]) -> NDArray[np.uint8]:
        frame_id, frame = numbered_frame
        start, stop = np.searchsorted(sorted_frame_ids, [frame_id, frame_id + 1])
        return _draw_overlay(frame.image(), body, inferred, rows_by_frame[start:stop], VIDEO_LONGEST_SIDE)

    num_threads = min(thread_count(), MAX_DRAWING_THREADS)
    with video_writer(path, video.fps) as append_frame, progress_bar(video.count, "draw") as bar:
        for picture in threaded_map(draw, enumerate(video.frames()), num_threads):
            append_frame(picture)
            bar.update()
