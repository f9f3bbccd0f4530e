"""Inference on photos or a video, with its pose file, meshes, overlays and training labels: `cloaf infer`."""

import logging
from collections.abc import Iterator
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from cloaf.body.skeleton import COCO_KEYPOINTS
from cloaf.errors import InputError
from cloaf.export.options import Exports
from cloaf.export.writing import check_outputs
from cloaf.inference.inferred import Inferred
from cloaf.inference.pipeline import Pipeline
from cloaf.inference.pseudolabels import rows_in_view, write_labels
from cloaf.inference.settings import InferenceSettings
from cloaf.io.bodies import FAMILIES, load_body
from cloaf.io.images import naming_memory_errors, write_image
from cloaf.io.outputs import locked_folder
from cloaf.io.video import Video, is_video
from cloaf.poses.record import PoseFile
from cloaf.poses.subjects import Subject
from cloaf.poses.writing.npz import write_poses
from cloaf.stopping import sigterm_as_interrupt
from cloaf.threads import threaded_map
from cloaf.workflows.inferred_folder import MESHES, OVERLAY_VIDEO, POSES, InferredFolder, mesh_names, overlay_name
from cloaf.workflows.overlays import draw_overlay, drawing_threads, write_overlay_video
from cloaf.workflows.saving import write_exports

log = logging.getLogger(__name__)

STORED_FIELDS = (
    "image",
    "intrinsics",
    "keypoints2d",
    "joints",
    "joints_seen",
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

    These replace an earlier run's outputs there. After Ctrl-C or SIGTERM, the poses that are done are saved.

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
    check_outputs(exports, output / POSES, labels)

    video = Video(source) if is_video(source) else None
    pipeline = Pipeline(load_body(body), settings)
    if meshes is None:
        meshes = video is None or exports.strict
    if meshes:
        exports = replace(exports, meshes=output / MESHES)

    with sigterm_as_interrupt(), locked_folder(output), InferredFolder(output, source) as folder, pipeline.threads():
        writer = _Writer(folder, pipeline, exports, labels, pictures, video)
        return _infer_photos(source, writer) if video is None else _infer_video(video, writer)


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


class _Drawing(NamedTuple):
    """An overlay that is still to be drawn."""

    path: Path
    image: NDArray[np.uint8]
    inferred: Inferred


@dataclass
class _Writer:
    """Writes what has been asked for into the output folder."""

    folder: InferredFolder
    pipeline: Pipeline
    exports: Exports
    labels: Path | None
    pictures: bool
    video: Video | None

    def write_poses(self, inferred: Inferred) -> None:
        """Write poses.npz."""
        write_poses(self.folder.file(POSES), self._pose_file(inferred), inferred.status, inferred.strict)

    def write_labels(self, inferred: Inferred, in_view: list[bool]) -> None:
        """Write the training labels, if any are wanted."""
        if not self.labels:
            return
        records = write_labels(self.labels, self.pipeline.body, inferred, np.array(in_view, bool))
        log.info("%s: %d of %d bodies are good enough as labels", self.labels, len(records), len(inferred))
        if not records.has_pose.all():
            log.info("%d of those have a limb out of view, and keep their keypoints only", (~records.has_pose).sum())

    def write_exports(self, inferred: Inferred) -> Inferred:
        """Write the meshes and the other exports, and return the bodies with `strict` set."""
        if not len(inferred):
            return inferred
        if self.exports.meshes is not None and Path(self.exports.meshes) == self.folder.path / MESHES:
            self.folder.announce(mesh_names(len(inferred), self.exports.mesh_format))

        # Each photo has a camera of its own, so only the people of a video are in one space.
        is_motion = self.video is not None
        file = replace(self._pose_file(inferred), shared_space=is_motion)
        subject = Subject.on_body(file, self.pipeline.body, file.poses, file.betas)
        subject.original.poses = np.asarray(inferred.unrepaired)  # The pictures show these as "before".
        settings = replace(self.pipeline.repair_settings, independent=not is_motion)
        has_strict_mesh = write_exports(subject, self.exports, inferred.status, settings)
        if has_strict_mesh is not None:
            inferred = replace(inferred, strict=has_strict_mesh)
            self.write_poses(inferred)
        return inferred

    def write_overlay(self, drawing: _Drawing) -> None:
        """Write a photo with its people drawn over it. Several threads may do so."""
        height, width = drawing.image.shape[:2]
        with naming_memory_errors(drawing.inferred.image[0], width, height):
            write_image(drawing.path, draw_overlay(drawing.image, self.pipeline.body, drawing.inferred))

    def _pose_file(self, inferred: Inferred) -> PoseFile:
        return _pose_file(inferred, self.pipeline, self.video.fps if self.video else None)


def _infer_photos(source: Path, writer: _Writer) -> Inferred:
    """Return the bodies in all images, and write them. Whatever stops the work, the images that are done are saved."""
    pipeline = writer.pipeline
    per_image: list[Inferred] = []
    in_view: list[bool] = []

    def save() -> Inferred:
        """Write the poses and the labels of the images so far."""
        inferred = Inferred.join(per_image)
        writer.write_poses(inferred)
        writer.write_labels(inferred, in_view[: len(inferred)])
        return inferred

    def infer_each() -> Iterator[_Drawing]:
        """Note each image's result, and yield its overlay if one is wanted."""
        for image, inferred in pipeline.photos(source):
            if image is None or not len(inferred):
                per_image.append(inferred)
                continue
            if writer.labels:
                height, width = image.shape[:2]
                with naming_memory_errors(inferred.image[0], width, height):
                    in_view.extend(rows_in_view(image, inferred, lambda: pipeline.finder))
            per_image.append(inferred)
            if writer.pictures:
                yield _Drawing(writer.folder.file(overlay_name(inferred.image[0])), image, inferred)

    try:
        # The last overlays of a batch are drawn while the next batch is read.
        for _ in threaded_map(writer.write_overlay, infer_each(), drawing_threads(), pending_per_thread=1):
            pass
        if all(part.unreadable for part in per_image):
            raise InputError(f"{source}: none of its {len(per_image)} images could be used; see the reasons above")
        inferred = save()
    except BaseException:
        if any(len(part) for part in per_image):
            save()
            log.warning("%s: saved the %d images that were done", writer.folder.path / POSES, len(per_image))
        raise
    return writer.write_exports(inferred)


def _infer_video(video: Video, writer: _Writer) -> Inferred:
    """Return the bodies in a video, and write them. If the work is stopped, the video is taken to end there."""
    job = writer.pipeline.video_job(video)

    def save_finished_tracks() -> None:
        """Write the poses of the tracks that are finished, if there are any."""
        finished = job.result()
        if len(finished):
            writer.write_poses(finished)
            log.warning("%s: saved the %d bodies that were done", writer.folder.path / POSES, len(finished))

    try:
        inferred = job.run()
        writer.write_poses(inferred)
    except BaseException as error:
        # These are saved at once, because a scheduler may not wait for the fit of the others.
        save_finished_tracks()
        if isinstance(error, KeyboardInterrupt) and job.open_tracks:
            log.warning("fitting the people who are in view at frame %d; Ctrl-C gives them up", len(job.times) - 1)
            job.end_shot()
            save_finished_tracks()
        raise

    inferred = writer.write_exports(inferred)
    if writer.pictures:
        write_overlay_video(writer.folder.file(OVERLAY_VIDEO), video, inferred, writer.pipeline.body)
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
