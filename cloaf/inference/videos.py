"""Inference on one video: following its people shot by shot, and fitting each track as soon as it has ended.

Everything that joins frames, which is the fit, the smoothing, the interpolation and the repair, sees one track at a
time. A cut ends every track, so none of them crosses a cut.
"""

import logging
from collections import defaultdict
from collections.abc import Callable
from dataclasses import dataclass, field, replace

import numpy as np
import torch
from numpy.typing import NDArray

from cloaf.datasets.intrinsics import size_of
from cloaf.errors import InputError, ranges
from cloaf.inference.annotated import AnnotatedPeople
from cloaf.inference.bodies import EstimatedBodies
from cloaf.inference.cameras import stated_intrinsics
from cloaf.inference.cuts import with_shot_ends
from cloaf.inference.detections import DetectedPerson, Finder
from cloaf.inference.estimators import FittingEstimator, RegressionEstimator
from cloaf.inference.flips import resolve_flips
from cloaf.inference.inferred import Inferred
from cloaf.inference.interpolation import fill_frames
from cloaf.inference.settings import InferenceSettings
from cloaf.inference.smoothing import smooth_depth
from cloaf.inference.tracking import Tracker
from cloaf.inference.visibility import drop_hidden_in_track
from cloaf.io.lenses import video_focal_length
from cloaf.io.video import Frame, Video
from cloaf.progress import progress_bar
from cloaf.threads import read_ahead

log = logging.getLogger(__name__)
KEYFRAME_INTERVAL_S = 0.06
"""People are detected in a video no more often than this, and the frames between are interpolated."""
MIN_TRACK_S = 0.2
FRAMES_AHEAD = 8
"""So many frames are decoded and searched for cuts while the networks run."""

Finish = Callable[[str, list[DetectedPerson], EstimatedBodies, NDArray], Inferred]
"""The form of `Pipeline.finish`, which repairs a track's bodies."""


@dataclass
class _Track:
    """All that is kept of one person's keyframes. No image is kept."""

    people: list[DetectedPerson] = field(default_factory=list)
    regressed: list[EstimatedBodies] = field(default_factory=list)
    """A regressor's row for each keyframe. It needs the image, so it runs while the frame is at hand."""


class VideoJob:
    """One pass over a video. If `run` is interrupted, `result` still has the tracks that were finished."""

    def __init__(
        self,
        video: Video,
        locator: Finder | AnnotatedPeople,
        estimator: FittingEstimator | RegressionEstimator,
        finish: Finish,
        settings: InferenceSettings,
    ) -> None:
        self.video = video
        self.locator = locator
        self.estimator = estimator
        self.finish = finish
        self.settings = settings
        self.times: list[float] = []
        """Of each frame that has been read, in seconds."""
        self.open_tracks: dict[int, _Track] = defaultdict(_Track)
        self._finished_tracks: dict[int, Inferred] = {}
        self._tracker = Tracker()
        self._shot_starts = [0]
        self._last_key_time = -np.inf
        self._image_shape: tuple[int, ...] = ()
        self._focal_length_in_file = video_focal_length(video.path)

    def run(self) -> Inferred:
        """Read the whole video, and return its people, track after track."""
        with progress_bar(self.video.count, "infer") as bar:
            frames = with_shot_ends(self.video.frames(), self.video.fps)
            for frame, ends_shot in read_ahead(frames, FRAMES_AHEAD):
                self.times.append(frame.time)
                # A shot's last frame is always a keyframe, because nothing after it could be interpolated.
                is_due = frame.time - self._last_key_time >= KEYFRAME_INTERVAL_S
                if is_due or ends_shot or isinstance(self.locator, AnnotatedPeople):
                    self._add_keyframe(frame)
                if ends_shot:
                    self.end_shot()
                bar.update()
        if not self.times:
            raise InputError(f"{self.video.path}: has no frame that can be decoded; save it again as H.264 MP4")

        if isinstance(self.locator, AnnotatedPeople):
            self.locator.report()
        cuts = self._shot_starts[1:-1]
        if cuts:
            log.info("%s: is cut before frames %s, where new tracks start", self.video.path, ranges(cuts))
        if not self._finished_tracks:
            log.warning("%s: found nobody", self.video.path)
        return self.result()

    def end_shot(self) -> None:
        """Finish every open track at the last frame that was read, and start afresh with the next."""
        num_keyframes = {number: len(track.people) for number, track in self.open_tracks.items()}
        with progress_bar(sum(num_keyframes.values()), "fit") as bar:
            for number, count in num_keyframes.items():
                self._finish_track(number)
                bar.update(count)
        self._tracker.cut()
        self._shot_starts.append(len(self.times))
        self._last_key_time = -np.inf

    def result(self) -> Inferred:
        """Return the tracks that are finished, in the order in which they started."""
        nobody = self.finish("", [], EstimatedBodies.empty(), np.zeros(0))
        tracks = [self._finished_tracks[number] for number in sorted(self._finished_tracks)]
        return Inferred.join([nobody, *tracks])

    @property
    def _stated_intrinsics(self) -> NDArray | None:
        """The camera (3, 3) of the last keyframe, if the settings or the file state it."""
        return stated_intrinsics(self.settings, size_of(self._image_shape), in_file=self._focal_length_in_file)

    def _add_keyframe(self, frame: Frame) -> None:
        """Add the people of the last frame that was read to their tracks, and finish the tracks that are lost."""
        image = frame.image()
        self._image_shape = image.shape
        self._last_key_time = frame.time
        number = len(self.times) - 1
        if isinstance(self.locator, AnnotatedPeople):
            annotated = self.locator.in_frame(self.video.path, number, frame)
            people = self._tracker.link(annotated, number, frame.time, image)
        else:
            people = self._tracker.detect(self.locator, image, number, frame.time)

        regressed = None
        if people and isinstance(self.estimator, RegressionEstimator):
            regressed = self.estimator.estimate(image, people, self._stated_intrinsics)
        for row, person in enumerate(people):
            track = self.open_tracks[person.track]
            track.people.append(person)
            if regressed is not None:
                track.regressed.append(regressed.take(np.array([row])))

        for lost in sorted(self.open_tracks.keys() - self._tracker.tracks.keys()):
            self._finish_track(lost)

    def _finish_track(self, number: int) -> None:
        """Fit, fill in and repair an open track, or drop it if it is too short to be a person."""
        track = self.open_tracks[number]
        times = np.array(self.times)
        key_times = times[[person.frame for person in track.people]]
        shot_duration = times[-1] - times[self._shot_starts[-1]]
        is_annotated = isinstance(self.locator, AnnotatedPeople)
        if is_annotated or _is_long_enough(key_times, shot_duration):
            people, bodies = self._estimate(track, key_times)
            if not is_annotated:
                people, bodies = fill_frames(people, bodies, times)
            self._finished_tracks[number] = self.finish(self.video.path.name, people, bodies, times)
        del self.open_tracks[number]

    def _estimate(self, track: _Track, key_times: NDArray) -> tuple[list[DetectedPerson], EstimatedBodies]:
        """Return the detections of a track's keyframes, and bodies for them with one shape and a smooth motion."""
        elapsed = torch.tensor(key_times - key_times[0]).float()  # Times from the video's start would lose precision.
        image_size = size_of(self._image_shape)
        if isinstance(self.estimator, RegressionEstimator):
            people = drop_hidden_in_track(track.people, image_size, key_times)
            frames = EstimatedBodies.concatenate(track.regressed)
            bodies = self.estimator.join_track(self._image_shape, frames, elapsed, self._stated_intrinsics)
        else:
            people = drop_hidden_in_track(resolve_flips(track.people, key_times), image_size, key_times)
            bodies = self.estimator.estimate_track(self._image_shape, people, elapsed, self._stated_intrinsics)
        return people, replace(bodies, trans=smooth_depth(bodies.trans, elapsed))


def _is_long_enough(key_times: NDArray, shot_duration: float) -> bool:
    """Return whether a track with keyframes at these times, in seconds, is too long to be a false detection."""
    # A few detections that are far apart make no long track, so each counts for two intervals at most.
    duration = min(np.ptp(key_times), len(key_times) * 2 * KEYFRAME_INTERVAL_S)
    return bool(duration >= min(MIN_TRACK_S, shot_duration / 2))
