"""From photos and videos to collision-free bodies."""

import logging
import os
from collections import defaultdict
from collections.abc import Iterator
from dataclasses import replace
from functools import cached_property
from itertools import chain, pairwise
from pathlib import Path
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray

from cloaf.body.model import Body
from cloaf.collision.check import check
from cloaf.errors import InputError
from cloaf.hps.camera import project
from cloaf.hps.regressor import CameraForm
from cloaf.inference.between import every_frame
from cloaf.inference.bodies import Bodies, landmarks_in_batches
from cloaf.inference.estimators import Fitter, Regression, device_named
from cloaf.inference.finder import PhotoFinder
from cloaf.inference.fitting import smoothed_depth
from cloaf.inference.flips import settled
from cloaf.inference.inferred import Inferred
from cloaf.inference.people import DetectedPerson, Finder, GivenPeople, stacked
from cloaf.inference.settings import InferenceSettings
from cloaf.inference.tracking import Tracker
from cloaf.io.bodies import load_body
from cloaf.io.images import images_in, read_image
from cloaf.io.video import VIDEO_SUFFIXES, Video
from cloaf.progress import progress_bar
from cloaf.repair.settings import RepairSettings
from cloaf.repair.untangle import untangle_motion

log = logging.getLogger(__name__)
NOBODY = 0.02
"""Below this confidence a box that the user gave is taken to hold no one who can be made out."""
SHORTEST_TRACK_SECONDS = 0.2
LOOK_SECONDS = 0.06
"""A video is looked at no more often than this, and the frames between are interpolated."""
MISS = 0.05
"""Of the box's side."""


class Pipeline:
    """Finds people, estimates their bodies, and repairs them."""

    def __init__(self, body: Body | None = None, settings: InferenceSettings | None = None, **options: Any) -> None:
        settings = settings or InferenceSettings(**options)  # OLD: the keywords go, and `settings` gets a default
        checkpoint, keypoints, focal = settings.checkpoint, settings.keypoints, settings.focal
        self.body, self.fix, self.device = body or load_body(), settings.fix, device_named(settings.device)
        self.repair_settings = self.settings = RepairSettings(gap=settings.gap)  # OLD: `.settings`
        self.landmarks = settings.landmarks or os.environ.get("CLOAF_LANDMARKS")
        self.located = GivenPeople(Path(given), bool(keypoints)) if (given := settings.boxes or keypoints) else None
        self.needs_points = settings.eft or not checkpoint
        self.estimator: Fitter | Regression
        if checkpoint:
            from cloaf.hps.checkpoints import ModelSettings, build_model
            from cloaf.io.configs import validate

            model = validate(ModelSettings, {"checkpoint": checkpoint, "camera": settings.camera}, checkpoint)
            network = build_model(model, self.body).network
            self.estimator = Regression(self.body, focal, network, self.device, settings.eft)
        else:
            finder = None if keypoints else self.finder
            self.estimator = Fitter(
                self.body, focal, finder.network.lifter if isinstance(finder, PhotoFinder) else None
            )
        if not self.located or (self.needs_points and not keypoints):
            _ = self.finder  # fail now if its weights cannot be had

    @property
    def reads_coco(self) -> bool:
        """Whether the people come from a COCO file."""
        return self.located is not None and not self.located.openpose

    @cached_property
    def finder(self) -> Finder:
        if not self.landmarks:
            return PhotoFinder(self.device)
        from cloaf.inference.blazepose import BlazePose

        return BlazePose(Path(self.landmarks))

    def _completed(self, image: NDArray, name: str, given: list[DetectedPerson]) -> list[DetectedPerson]:
        """The user's people, with landmarks if the estimator needs them."""
        height, width = image.shape[:2]
        people = []
        for person in given:
            x, y, side = person.box
            if not (-side / 2 < x < width + side / 2 and -side / 2 < y < height + side / 2):
                log.warning("%s: left out annotation %d, whose box lies outside the image", name, person.annotation)
            elif person.keypoints is None and self.needs_points:
                seen = self.finder.in_box(image, person.box)
                people.append(replace(seen, box=person.box, aspect=person.aspect, annotation=person.annotation))
            else:
                people.append(replace(person))
        if faint := [str(person.annotation) for person in people if person.confidence < NOBODY]:
            log.warning("%s: could make out nobody in the boxes of annotations %s", name, ", ".join(faint))
        return [person for person in people if person.confidence >= NOBODY]

    def finished(
        self, name: str, people: list[DetectedPerson], bodies: Bodies, times: NDArray | None = None
    ) -> Inferred:
        poses, betas, trans, intrinsics = bodies.poses, bodies.betas, bodies.trans, bodies.intrinsics
        tracks, frames, annotations = (
            np.array([getattr(p, key) for p in people], np.int64) for key in ("track", "frame", "annotation")
        )
        if self.fix:
            repaired = untangle_motion(
                self.body,
                poses,
                betas,
                track_ids=tracks,
                frame_ids=frames,
                camera_translation=trans,
                settings=self.repair_settings,
            )
            poses = repaired.poses
            status = repaired.status
        else:
            status = np.where(check(self.body, poses, betas).clean.numpy(), "clean", "failed")
        points = landmarks_in_batches(self.body, poses, betas) + trans[:, None]
        observed = stacked(person.keypoints for person in people)
        boxes, names = np.array([person.box for person in people]).reshape(-1, 3), np.full(len(people), name)
        flat = project(points[:, :17], intrinsics)
        order, seen = (names, tracks, frames, annotations), observed[:, :17]
        misses = np.linalg.norm(flat.numpy() - seen[..., :2], axis=2) / (MISS * boxes[:, 2:])
        return Inferred(
            *(poses, betas, trans, intrinsics, points[:, 17:], flat, status, *order, boxes, seen),
            confidence=np.array([person.confidence for person in people]).clip(0, 1),
            keypoint_confidence=seen[..., 2].clip(0, 1) / (1 + misses**2),
            times=np.zeros(0) if not people else None if times is None else times[frames],
            unrepaired=bodies.poses,
        )

    def nobody(self, unreadable: tuple[str, ...] = ()) -> Inferred:
        none = Bodies(
            poses=torch.zeros(0, 72), betas=torch.zeros(0, 10), trans=torch.zeros(0, 3), intrinsics=torch.zeros(0, 3, 3)
        )
        return replace(self.finished("", [], none), unreadable=unreadable)

    def photo(self, image: NDArray[np.uint8], name: str, frame: int = 0, first_track: int = 0) -> Inferred:
        if self.located is None:
            people = self.finder.find(image)
        else:
            people = self._completed(image, name, self.located.in_image(name))
        if not people:
            log.warning("%s: %s", name, f"{self.located.path} gives nobody for it" if self.located else "found nobody")
            return self.nobody()
        for track, person in enumerate(people, first_track):
            person.track, person.frame = track, frame
        return self.finished(name, people, self.estimator.people(image, people))

    def _followed(self, video: Video) -> Iterator[tuple[float, NDArray | None, list[DetectedPerson]]]:
        """Each frame's time and, if it is looked at, its image and people. The last frame always is."""
        tracker, looked, frames = Tracker(), -np.inf, video.frames()
        for number, (frame, following) in enumerate(pairwise(chain(frames, [None]))):
            assert frame is not None
            if not self.located and following is not None and frame.time - looked < LOOK_SECONDS:
                yield frame.time, None, []
                continue
            image, looked = frame.image(), frame.time
            if self.located:
                yield (
                    frame.time,
                    image,
                    tracker.link(self.located.in_frame(video.path, number), number, frame.time, image),
                )
            else:
                yield frame.time, image, tracker.detect(self.finder, image, number, frame.time)

    def video(self, video: Video) -> Inferred:
        """Frames pass one at a time; only each person's keypoints or parameters are kept."""
        estimator, shape, seconds = self.estimator, (), []
        if self.located and self.reads_coco:
            raise InputError(
                f"{self.located.path}: a COCO file locates people in images; for a video give OpenPose's folder"
            )
        tracks: dict[int, list[DetectedPerson]] = defaultdict(list)
        regressed: dict[int, list[Bodies]] = defaultdict(list)
        with progress_bar(video.count, "find") as bar:
            for time, image, people in self._followed(video):
                seconds.append(time)
                shape = shape if image is None else image.shape
                bodies = (
                    estimator.people(image, people)
                    if image is not None and people and isinstance(estimator, Regression)
                    else None
                )
                for row, person in enumerate(people):
                    tracks[person.track].append(person)
                    if bodies is not None:
                        regressed[person.track].append(bodies.take(np.array([row])))
                bar.update()
        if not shape:
            raise InputError(f"{video.path}: has no frame that can be decoded; save it again as H.264 MP4")
        times, parts = np.array(seconds), [self.nobody()]
        with progress_bar(sum(map(len, tracks.values())), "fit") as bar:
            for track, people in tracks.items():
                keys = times[[person.frame for person in people]]
                if self.located or min(np.ptp(keys), len(keys) * 2 * LOOK_SECONDS) >= min(
                    SHORTEST_TRACK_SECONDS, times[-1] / 2
                ):
                    elapsed = torch.tensor(keys - keys[0]).float()
                    if isinstance(estimator, Regression):
                        bodies = estimator.track(shape, Bodies.concatenate(regressed.pop(track)), elapsed)
                    else:
                        people = settled(people, keys)
                        bodies = estimator.track(shape, people, elapsed)
                    bodies.trans = smoothed_depth(bodies.trans, elapsed)
                    whole = (people, bodies) if self.located else every_frame(people, bodies, times)
                    parts.append(self.finished(video.path.name, *whole, times))
                bar.update(len(people))
        if len(parts) == 1:
            log.warning("%s: found nobody", video.path)
        return Inferred.join(parts)

    def photos(self, source: Path) -> Iterator[tuple[NDArray[np.uint8] | None, Inferred]]:
        """Each image of a folder, or a single one, with its people. In a folder, a bad file costs only itself."""
        paths, tracks = images_in(source) if source.is_dir() else [source], 0
        if not paths:
            raise InputError(f"{source}: holds no images; give a folder of JPEG, PNG or WebP files, or one video")
        with progress_bar(len(paths), "infer", "image") as bar:
            for frame, path in enumerate(paths):
                try:
                    image = read_image(path)
                    found = self.photo(
                        image, path.relative_to(source).as_posix() if source.is_dir() else path.name, frame, tracks
                    )
                except InputError as error:
                    if not source.is_dir():
                        raise
                    log.warning("skipped %s", error)
                    yield None, self.nobody((str(error),))
                else:
                    tracks += len(found)
                    yield image, found
                bar.update()


def is_video(path: Path) -> bool:
    return path.suffix.lower() in VIDEO_SUFFIXES and not path.is_dir()


def infer(
    source: str | Path | NDArray[np.uint8],
    body: Body | None = None,
    *,
    checkpoint: str | Path | None = None,
    boxes: str | Path | None = None,
    keypoints: str | Path | None = None,
    eft: bool = InferenceSettings.eft,
    focal: float | None = None,
    fix: bool = InferenceSettings.fix,
    landmarks: str | Path | None = None,
    device: str = InferenceSettings.device,
    camera: CameraForm | None = None,
    gap: float = InferenceSettings.gap,
) -> Inferred:
    """A collision-free body for each person in an image, a folder of images, a video, or an RGB array (H, W, 3).

    Args:
        checkpoint: a regressor's file, or `photo`, `photo-plain` or `base`. Without one, the shipped regressor's
            pose is refined on the keypoints.
        boxes: a COCO file whose boxes say where the people are. Its keypoints are not looked at.
        keypoints: a COCO file, or OpenPose's file or folder, whose keypoints replace the detected ones.
        eft: fine-tune the regressor on each person's keypoints before taking its answer.
        focal: the focal length in pixels, if it is known.
        fix: False leaves collisions in, and only labels them.
        landmarks: a folder with BlazePose's weights, which then finds the people and their landmarks.
        device: for the regressor.
        camera: `sX+t` for an EFT checkpoint that means that camera, and not `s(X+t)`.
        gap: as in `RepairSettings`.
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
    )
    pipeline = Pipeline(body, settings)
    if isinstance(source, np.ndarray):
        if source.dtype != np.uint8 or source.ndim != 3 or source.shape[2] != 3 or not source.size:
            raise InputError(f"the image is {source.dtype} of shape {source.shape}; give uint8 RGB (H, W, 3)")
        return pipeline.photo(np.ascontiguousarray(source), "image")
    path = Path(source).expanduser()
    return (
        pipeline.video(Video(path)) if is_video(path) else Inferred.join([found for _, found in pipeline.photos(path)])
    )
