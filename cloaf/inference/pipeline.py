"""From photos and videos to collision-free bodies: find the people, estimate their bodies, and repair them."""

import copy
import logging
import os
import threading
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Any

import cv2
import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from cloaf.body.model import Body
from cloaf.body.poses import take_rows
from cloaf.body.skeleton import NUM_KEYPOINTS
from cloaf.collision.check import check
from cloaf.datasets.intrinsics import size_of
from cloaf.errors import InputError
from cloaf.hps.camera import project
from cloaf.hps.checkpoints import load_regressor
from cloaf.hps.regressor import CameraForm, Regressor
from cloaf.inference.annotated import AnnotatedPeople
from cloaf.inference.bodies import EstimatedBodies
from cloaf.inference.cameras import stated_intrinsics
from cloaf.inference.detections import DetectedPerson, Finder
from cloaf.inference.estimators import FittingEstimator, RegressionEstimator
from cloaf.inference.finder import PhotoFinder
from cloaf.inference.inferred import Inferred
from cloaf.inference.landmarks import keypoints_and_joints, stack_landmarks
from cloaf.inference.photo_batches import MAX_PHOTOS, Photo, PhotoJob
from cloaf.inference.resting import with_relaxed_hands
from cloaf.inference.settings import InferenceSettings
from cloaf.inference.visibility import drop_hidden, joints_seen
from cloaf.io.bodies import load_body
from cloaf.io.images import naming_memory_errors
from cloaf.io.lenses import photo_focal_length
from cloaf.io.video import Video, is_video
from cloaf.repair.settings import RepairSettings
from cloaf.repair.untangle import untangle_motion

if TYPE_CHECKING:
    from cloaf.inference.videos import VideoJob

log = logging.getLogger(__name__)
MIN_BOX_CONFIDENCE = 0.02
"""Below this confidence, a box that the user gave is taken to hold no one who can be made out."""
HALF_CONFIDENCE_ERROR = 0.05
"""The reprojection error, in sides of the box, that halves a keypoint's confidence."""


def infer(
    source: str | Path | NDArray[np.uint8],
    body: Body | None = None,
    *,
    checkpoint: str | Path | Regressor | None = InferenceSettings.checkpoint,
    boxes: str | Path | None = InferenceSettings.boxes,
    keypoints: str | Path | None = InferenceSettings.keypoints,
    eft: bool = InferenceSettings.eft,
    focal: float | None = InferenceSettings.focal,
    fix: bool = InferenceSettings.fix,
    landmarks: str | Path | None = InferenceSettings.landmarks,
    device: str = InferenceSettings.device,
    camera: CameraForm | None = InferenceSettings.camera,
    gap: float = InferenceSettings.gap,
    class_path: str | type[Regressor] | None = InferenceSettings.class_path,
    class_arguments: dict[str, Any] | None = InferenceSettings.class_arguments,
    keypoint_names: str | Sequence[str] | None = InferenceSettings.keypoint_names,
    intrinsics: Sequence[float] | None = InferenceSettings.intrinsics,
) -> Inferred:
    """Return a collision-free body for each person in an image, a folder of images, a video or an RGB array (H, W, 3).

    Args:
        checkpoint: a regressor's file; `photo`, `photo-plain` or `base`; or a `Regressor` itself, of which a copy is
            run. Without one, the shipped regressor's pose is refined on the keypoints.
        boxes: a file or a folder of labels, such as COCO's, whose boxes say where the people are.
        keypoints: a file or a folder of labels whose keypoints replace the detected ones.
        eft: fine-tune the regressor on each person's keypoints before taking its answer.
        focal: the focal length in pixels. By default it is the one that the labels or the file state, if any.
        fix: False leaves collisions in, and only labels them.
        landmarks: a folder with BlazePose's weights, which then finds the people and their landmarks.
        device: where the networks run.
        camera: `sX+t` for an EFT checkpoint that means that camera, and not `s(X+t)`.
        gap: millimetres to keep between surfaces, as in `RepairSettings`.
        class_path: for the checkpoint of a network of your own, its class, or `package.module.Class`.
        class_arguments: the keywords of that class's constructor, as for `cloaf.hps.load_regressor`.
        keypoint_names: a skeleton such as `crowdpose`, or the names of the labels' points in their order.
        intrinsics: fx, fy, cx and cy in the upright picture's pixels, in place of `focal`.
    """
    settings = InferenceSettings(
        checkpoint=checkpoint,
        boxes=boxes,
        keypoints=keypoints,
        eft=eft,
        focal=focal,
        fix=fix,
        landmarks=landmarks,
        device=device,
        camera=camera,
        gap=gap,
        class_path=class_path,
        class_arguments=class_arguments,
        keypoint_names=keypoint_names,
        intrinsics=intrinsics,
    )
    pipeline = Pipeline(body, settings)
    with pipeline.threads():
        if isinstance(source, np.ndarray):
            return _infer_array(source, pipeline)
        path = Path(source).expanduser()
        if is_video(path):
            return pipeline.video(Video(path))
        return Inferred.join([inferred for _, inferred in pipeline.photos(path)])


def _infer_array(image: NDArray, pipeline: "Pipeline") -> Inferred:
    """Return the people of an RGB array (H, W, 3), or raise InputError if it is none."""
    if image.dtype != np.uint8 or image.ndim != 3 or image.shape[2] != 3 or not image.size:
        raise InputError(f"the image is {image.dtype} of shape {image.shape}; give uint8 RGB (H, W, 3)")
    inferred = pipeline.photo(np.ascontiguousarray(image), "image")
    pipeline.report_labels()
    return inferred


class Pipeline:
    """Holds the networks of inference, for any number of photos and videos."""

    def __init__(self, body: Body | None = None, settings: InferenceSettings | None = None) -> None:
        settings = settings or InferenceSettings()
        self.body = body or load_body()
        self.settings = settings
        self.fix = settings.fix
        self.device = _resolve_device(settings.device)
        self.repair_settings = RepairSettings(gap=settings.gap)
        self.blazepose_folder = settings.landmarks or os.environ.get("CLOAF_LANDMARKS")
        annotations = settings.boxes or settings.keypoints
        self._reading_labels = threading.Lock()
        self.annotated = None
        if annotations:
            self.annotated = AnnotatedPeople(Path(annotations), bool(settings.keypoints), settings.keypoint_names)
        self.needs_keypoints = settings.eft or not settings.checkpoint
        self.estimator = self._build_estimator(settings)
        if not annotations or (self.needs_keypoints and not settings.keypoints):
            _ = self.finder  # If its weights cannot be had, fail before any work is done.

    @property
    def reads_coco(self) -> bool:
        """Whether the people come from a COCO file, and so have annotation ids."""
        return self.annotated is not None and self.annotated.labels.has_ids

    def report_labels(self) -> None:
        """Warn of what was doubtful, changed or left out in the user's labels, if there are any."""
        if self.annotated:
            self.annotated.report()

    @cached_property
    def finder(self) -> Finder:
        """The networks that find people, which are loaded only if they are needed."""
        if not self.blazepose_folder:
            return PhotoFinder(self.device)
        from cloaf.inference.blazepose import BlazePose

        return BlazePose(Path(self.blazepose_folder))

    def _build_estimator(self, settings: InferenceSettings) -> FittingEstimator | RegressionEstimator:
        """Return the checkpoint's regressor, or without one, the fit to keypoints."""
        if settings.checkpoint:
            network = _regressor_for(settings, self.body)
            return RegressionEstimator(self.body, network, self.device, settings.eft)
        # The lifter has learned the errors of the shipped keypoint network, and no other's.
        if not settings.keypoints and isinstance(self.finder, PhotoFinder):
            return FittingEstimator(self.body, self.finder.network.lifter)
        return FittingEstimator(self.body)

    @contextmanager
    def threads(self) -> Iterator[None]:
        """Keep OpenCV, and torch unless it runs a regressor, to the calling thread within the block.

        Their arrays here are too small to share out, and their idle threads would spin beside those that work on
        other photos and frames.
        """
        opencv_threads = cv2.getNumThreads()
        torch_threads = torch.get_num_threads()
        cv2.setNumThreads(1)
        if isinstance(self.estimator, FittingEstimator):
            torch.set_num_threads(1)
        try:
            yield
        finally:
            cv2.setNumThreads(opencv_threads)
            torch.set_num_threads(torch_threads)

    def photos(self, source: Path) -> Iterator[tuple[NDArray[np.uint8] | None, Inferred]]:
        """Yield each image of a folder, or a single image, with its people.

        In a folder, a bad file costs only itself: it gives no image, and a result that says what was wrong.
        """
        # A regressor gains nothing from waiting for other photos, and with EFT each may take many seconds.
        batch_size = MAX_PHOTOS if isinstance(self.estimator, FittingEstimator) else 1
        num_people = 0
        for outcome in PhotoJob(source, self._locate, self._solve, batch_size).run():
            if isinstance(outcome, InputError):
                if not source.is_dir():
                    raise outcome
                log.warning("skipped %s", outcome)
                yield None, replace(self._nobody(), unreadable=(str(outcome),))
            else:
                image, inferred = outcome
                yield image, replace(inferred, track_ids=num_people + np.arange(len(inferred)))
                num_people += len(inferred)
        self.report_labels()

    def photo(self, image: NDArray[np.uint8], name: str) -> Inferred:
        """Return the people of one RGB image. Each gets a track of their own."""
        with naming_memory_errors(name, image.shape[1], image.shape[0]):
            return self._solve([self._locate(image, name)])[0]

    def from_people(
        self, image: NDArray[np.uint8], name: str, people: list[DetectedPerson], stated: NDArray | None = None
    ) -> Inferred:
        """Return the result for people who have been located in an image, whose intrinsics may be `stated`."""
        return self._solve([Photo(name, image, people, stated)])[0]

    def _locate(self, image: NDArray[np.uint8], name: str, frame: int = 0, file: Path | None = None) -> Photo:
        """Return an RGB image with its people and its camera. Several threads may do so.

        With the image's `file`, labels that were made with no regard to its EXIF rotation are turned upright too,
        and the focal length in its EXIF is used.
        """
        height, width = image.shape[:2]
        if self.annotated is None:
            people = self.finder.find(image)
            reason = "found nobody"
        else:
            with self._reading_labels:
                annotated = self.annotated.in_image(name, file or (width, height))
            people = self._complete_annotated(image, name, annotated)
            reason = f"{self.annotated.labels.path} gives nobody for it"
        if not people:
            log.warning("%s: %s", name, reason)
            return Photo(name, image, [])
        people = [replace(person, frame=frame) for person in people]
        in_file = photo_focal_length(file) if file else None
        stated = stated_intrinsics(self.settings, size_of(image.shape), people[0].intrinsics, in_file)
        return Photo(name, image, people, stated)

    def _solve(self, photos: list[Photo]) -> list[Inferred]:
        """Return each photo's result. All their people are estimated and repaired together, but independently."""
        people: list[DetectedPerson] = []
        for photo in photos:
            for person in photo.people:
                people.append(replace(drop_hidden(person, size_of(photo.image.shape)), track=len(people)))
        if not people:
            return [self._nobody() for _ in photos]

        counts = [len(photo.people) for photo in photos]
        if len(photos) == 1:
            bodies = self.estimator.estimate(photos[0].image, people, photos[0].stated)
        else:
            assert isinstance(self.estimator, FittingEstimator)
            cameras = np.repeat([photo.intrinsics for photo in photos], counts, axis=0)
            image_sizes = np.repeat([size_of(photo.image.shape) for photo in photos], counts, axis=0)
            bodies = self.estimator.estimate_unrelated(people, image_sizes, cameras)
        inferred = self.finish(np.repeat([photo.name for photo in photos], counts), people, bodies)
        rows_by_photo = np.split(np.arange(len(people)), np.cumsum(counts)[:-1])
        return [take_rows(inferred, rows) for rows in rows_by_photo]

    def _complete_annotated(self, image: NDArray, name: str, annotated: list[DetectedPerson]) -> list[DetectedPerson]:
        """Return the user's people, with detected keypoints if they need and lack them."""
        people = []
        for person in annotated:
            if person.keypoints is None and self.needs_keypoints:
                detected = self.finder.in_box(image, person.box)
                detected = replace(detected, box=person.box, aspect=person.aspect)
                people.append(replace(detected, annotation=person.annotation, intrinsics=person.intrinsics))
            else:
                people.append(person)
        empty_boxes = [str(person.annotation) for person in people if person.confidence < MIN_BOX_CONFIDENCE]
        if empty_boxes:
            log.warning("%s: could make out nobody in the boxes of annotations %s", name, ", ".join(empty_boxes))
        return [person for person in people if person.confidence >= MIN_BOX_CONFIDENCE]

    def video(self, video: Video) -> Inferred:
        """Return the people of a video, track after track."""
        return self.video_job(video).run()

    def video_job(self, video: Video) -> "VideoJob":
        """Return a pass over a video that has not started yet, for a caller who may have to stop it."""
        from cloaf.inference.videos import VideoJob  # Photos need none of SciPy's optimisers and splines.

        if self.annotated and (self.reads_coco or not self.annotated.with_keypoints):
            raise InputError(
                f"{self.annotated.labels.path}: boxes and COCO's annotations locate people in images; "
                "for a video give OpenPose's, AlphaPose's or YOLO's results as --keypoints"
            )
        return VideoJob(video, self.annotated or self.finder, self.estimator, self.finish, self.settings)

    def finish(
        self,
        name: str | NDArray,
        people: list[DetectedPerson],
        bodies: EstimatedBodies,
        video_times: NDArray | None = None,
    ) -> Inferred:
        """Return the result for bodies, after their repair.

        `name` is that of their file, or of each one's. `video_times` has every frame's time.
        """
        tracks = np.array([person.track for person in people], np.int64)
        frames = np.array([person.frame for person in people], np.int64)
        bodies = replace(bodies, poses=with_relaxed_hands(self.body, bodies.poses))
        poses, status = self._repair(bodies, tracks, frames)
        keypoints3d, joints = keypoints_and_joints(self.body, poses, bodies.betas)
        keypoints2d = project(keypoints3d + bodies.trans[:, None], bodies.intrinsics)
        boxes = np.array([person.box for person in people]).reshape(-1, 3)
        observed = stack_landmarks(person.keypoints for person in people)[:, :NUM_KEYPOINTS]
        return Inferred(
            poses=poses,
            betas=bodies.betas,
            trans=bodies.trans,
            intrinsics=bodies.intrinsics,
            joints=joints + bodies.trans[:, None],
            keypoints2d=keypoints2d,
            status=status,
            image=np.full(len(people), name),
            track_ids=tracks,
            frame_ids=frames,
            annotation_ids=np.array([person.annotation for person in people], np.int64),
            boxes=boxes,
            observed=observed,
            confidence=np.array([person.confidence for person in people]).clip(0, 1),
            keypoint_confidence=_keypoint_confidence(keypoints2d.numpy(), observed, boxes),
            times=None if video_times is None else video_times[frames],
            unrepaired=bodies.poses,
            joints_seen=joints_seen(self.body.joint_names, observed[..., 2]),
        )

    def _repair(self, bodies: EstimatedBodies, tracks: NDArray, frames: NDArray) -> tuple[Tensor, NDArray[np.str_]]:
        """Return the repaired poses and their statuses. With the repair off, the poses are only checked."""
        if not self.fix:
            is_clean = check(self.body, bodies.poses, bodies.betas).clean.numpy()
            return bodies.poses, np.where(is_clean, "clean", "failed")
        repaired = untangle_motion(
            self.body,
            bodies.poses,
            bodies.betas,
            track_ids=tracks,
            frame_ids=frames,
            camera_translation=bodies.trans,  # Limbs then prefer to move in depth, which keeps the picture.
            settings=self.repair_settings,
        )
        return repaired.poses, repaired.status

    def _nobody(self) -> Inferred:
        """Return a result with no rows."""
        return self.finish("", [], EstimatedBodies.empty(), video_times=np.zeros(0))


def _regressor_for(settings: InferenceSettings, body: Body) -> Regressor:
    """Return the network that `settings.checkpoint` names, or a copy of the one that it is."""
    checkpoint = settings.checkpoint
    if isinstance(checkpoint, str | os.PathLike):
        return load_regressor(
            checkpoint,
            body,
            class_path=settings.class_path,
            class_arguments=settings.class_arguments,
            camera=settings.camera,
        )
    if not isinstance(checkpoint, Regressor):
        raise InputError(
            f"the checkpoint is a {type(checkpoint).__name__}; give a file, or wrap it in a cloaf.hps.Regressor"
        )
    network = copy.deepcopy(checkpoint)  # The caller's may be in training, and must keep its mode and its device.
    network.camera_form = settings.camera or network.camera_form
    return network


def _resolve_device(name: str) -> torch.device:
    """Return a device that exists, for `auto`, `cpu`, `cuda:1` and the like."""
    if name == "auto":
        return torch.device("cuda" if torch.cuda.is_available() else "cpu")
    try:
        return torch.empty(0, device=name).device
    except Exception as error:  # Each backend has its own way to say that it is absent.
        raise InputError(f"the device {name!r} is not available on this machine; pass `--device cpu`") from error


def _keypoint_confidence(projected: NDArray, observed: NDArray, boxes: NDArray) -> NDArray:
    """Return the observed keypoints' confidences (N, 17), lowered where the body's keypoints project elsewhere."""
    pixel_errors = np.linalg.norm(projected - observed[..., :2], axis=2)
    errors = pixel_errors / (HALF_CONFIDENCE_ERROR * boxes[:, 2:])
    return observed[..., 2].clip(0, 1) / (1 + errors**2)
