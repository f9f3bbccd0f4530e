"""What `cloaf infer` writes."""

import argparse
import logging
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from cloaf.body.model import Body
from cloaf.body.skeleton import COCO_KEYPOINTS
from cloaf.cli.exports import export
from cloaf.cli.options import check_writable
from cloaf.errors import InputError
from cloaf.hps.inference import Inferred, Pipeline, is_video
from cloaf.hps.pseudolabels import write_labels
from cloaf.io.bodies import load_body
from cloaf.io.images import write_image
from cloaf.io.pose_fields import PoseFile
from cloaf.io.poses import write_poses
from cloaf.io.subjects import Subject
from cloaf.io.video import Video, video_writer
from cloaf.progress import progress_bar
from cloaf.render.overlay import overlay

log = logging.getLogger(__name__)


def _drawn(image: NDArray[np.uint8], body: Body, found: Inferred, rows: NDArray) -> NDArray[np.uint8]:
    meshes = body.pose(found.poses[rows], found.betas[rows], found.trans[rows]).vertices.numpy()
    return overlay(image, meshes, body.faces, found.intrinsics[rows].numpy(), found.track_ids[rows])


def _save(args: argparse.Namespace, body: Body, found: Inferred, fps: float | None) -> None:
    extras = {
        key: np.asarray(getattr(found, key))
        for key in ("image", "intrinsics", "keypoints2d", "joints", "boxes", "observed")
    }
    extras |= {"joint_names": np.array(body.joint_names), "keypoint_names": np.array(COCO_KEYPOINTS)}
    if (found.annotation_ids >= 0).any() or args.boxes:
        extras["annotation_ids"] = found.annotation_ids
    arrays = found.poses.numpy(), found.betas.numpy(), found.trans.numpy(), found.track_ids, found.frame_ids
    family = {52: "smplh", 55: "smplx"}.get(body.num_joints, "smpl")
    file = PoseFile(*arrays, fps=fps, family=family, up="-y", body_id=body.mesh_id, extras=extras)
    write_poses(args.output / "poses.npz", file, found.status)
    if len(found):
        meshes = args.output / "meshes" if (fps is None if args.meshes is None else args.meshes) else None
        export(Subject(file, body, found.poses, found.betas), found.poses, args.export, meshes, args.mesh_format)
    if args.labels:
        log.info(
            "%s: %d of %d bodies are good enough as labels",
            args.labels,
            write_labels(args.labels, body, found),
            len(found),
        )


def _video(args: argparse.Namespace, pipeline: Pipeline, video: Video) -> Inferred:
    found = pipeline.video(video)
    _save(args, pipeline.body, found, video.fps)
    order = np.argsort(found.frame_ids, kind="stable")
    frames = found.frame_ids[order]
    with video_writer(args.output / "overlay.mp4", video.fps) as append, progress_bar(video.count, "draw") as bar:
        for frame, image in enumerate(video):
            append(_drawn(image, pipeline.body, found, order[slice(*np.searchsorted(frames, [frame, frame + 1]))]))
            bar.update()
    return found


def _photos(args: argparse.Namespace, pipeline: Pipeline) -> Inferred:
    parts = []
    try:
        for image, found in pipeline.photos(args.source):
            parts.append(found)
            if image is not None and len(found):
                name = Path(found.image[0])
                path = args.output / "overlays" / (name if name.suffix == ".jpg" else f"{name}.jpg")
                write_image(path, _drawn(image, pipeline.body, found, np.arange(len(found))))
    except KeyboardInterrupt:
        if parts:
            write_to = argparse.Namespace(**vars(args) | {"meshes": False, "export": []})
            _save(write_to, pipeline.body, Inferred.join(parts), None)
            log.warning("saved the %d images that were done", len(parts))
        raise
    found = Inferred.join(parts)
    if len(found.unreadable) == len(parts):
        raise InputError(f"{args.source}: none of its {len(parts)} images could be used; see the reasons above")
    _save(args, pipeline.body, found, None)
    return found


def run_inference(args: argparse.Namespace) -> int:
    source, output = args.source.resolve(), args.output.resolve()
    if not source.exists():
        raise InputError(f"{args.source}: no such file or folder; give an image, a folder of images or a video")
    if source.is_dir() and output.is_relative_to(source):
        raise InputError(
            f"{args.output}: lies in the input folder, so a second run would read its overlays; write elsewhere"
        )
    if args.labels and (is_video(source) or args.no_fix):
        raise InputError("--labels needs images and the repair; save the video's frames, and leave out --no-fix")
    check_writable(args.output / "poses.npz", args.labels, *args.export)
    video = Video(args.source) if is_video(source) else None
    names = ("checkpoint", "boxes", "keypoints", "eft", "focal", "landmarks", "device", "camera")
    pipeline = Pipeline(load_body(args.body), fix=not args.no_fix, **{name: getattr(args, name) for name in names})
    found = _video(args, pipeline, video) if video else _photos(args, pipeline)
    counts = ", ".join(f"{(found.status == name).sum()} {name}" for name in ("clean", "fixed", "failed"))
    skipped = f"; skipped {len(found.unreadable)} files" if found.unreadable else ""
    print(f"{args.output / 'poses.npz'}: {len(found)} bodies of {len(set(found.track_ids))} people, {counts}{skipped}")
    return int(bool(found.unreadable) or ("failed" in found.status and not args.no_fix))
