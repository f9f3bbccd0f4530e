"""Registering a multi-view capture, whose landmarks are triangulated from the keypoints of its own cameras."""

import logging
from pathlib import Path

import numpy as np
from torch import Tensor

from cloaf import prior
from cloaf.body.landmarks import HANDS, TRUNK_AND_LIMBS
from cloaf.body.model import Body
from cloaf.errors import InputError, ranges
from cloaf.io.bodies import FAMILIES
from cloaf.io.journal import Journal, stamp
from cloaf.poses.options import METRES
from cloaf.scans.captures import read_capture
from cloaf.scans.files import read_scan
from cloaf.scans.registration.fitting import Observation, RegisteredBodies, Registrar
from cloaf.scans.registration.frames import MIN_BODY_LANDMARKS, FolderFit
from cloaf.scans.registration.triangulation import triangulate, without_overlapping_hands

log = logging.getLogger(__name__)
# Cameras that are spread over less or more than this are in another unit.
MIN_CAMERA_SPREAD_M = 0.05
MAX_CAMERA_SPREAD_M = 100


class CaptureFit(FolderFit):
    """The registration of one capture's folder. `unit` is that of its scans and its cameras."""

    def __init__(self, folder: Path, body: Body, unit: str) -> None:
        self.capture = read_capture(folder)
        super().__init__(Registrar(body, prior.pretrained()), len(self.capture.keypoint_files))
        self.metres_per_unit = METRES[unit]
        extrinsics = self.capture.cameras.extrinsics.copy()
        extrinsics[..., 3] *= self.metres_per_unit
        self.cameras = self.capture.cameras._replace(extrinsics=extrinsics)
        spread = np.ptp(self.cameras.centres(), axis=0).max()
        if not MIN_CAMERA_SPREAD_M < spread < MAX_CAMERA_SPREAD_M:
            raise InputError(f"{folder}: its cameras would be {spread:.3g} m apart; give their unit with --unit")
        self.missing_a_hand: list[int] = []

    def inputs(self) -> tuple[object, ...]:
        keypoint_files = [path for frame in self.capture.keypoint_files for path in frame]
        return stamp(*self.capture.scans, *keypoint_files), self.body.template, *self.cameras

    def run(self, shape: Tensor | None, journal: Journal) -> RegisteredBodies:
        """Return a row for each frame, and warn of the hands that were not seen."""
        registered = super().run(shape, journal)
        if self.missing_a_hand:
            frames = ranges(self.missing_a_hand)
            log.warning("frames %s show a hand clearly in under two views, so it is left relaxed", frames)
        return registered

    def fit_frame(self, frame: int, shape: Tensor, previous: RegisteredBodies | None) -> RegisteredBodies:
        """Return a frame's registration. Its landmarks are many and accurate, so it needs no neighbour."""
        observation = self.observe(frame)
        if self._misses_a_hand(observation):
            self.missing_a_hand.append(frame)
        return self.registrar.fit([observation], shape)

    def observe(self, frame: int) -> Observation:
        """Return a frame's triangulated landmarks and its scan."""
        keypoints = without_overlapping_hands(self.capture.keypoints(frame))
        landmarks = triangulate(keypoints, self.cameras)
        num_found = (landmarks[TRUNK_AND_LIMBS, 3] > 0).sum()
        if num_found < MIN_BODY_LANDMARKS:
            first_file = next(path for path in self.capture.keypoint_files[frame] if path)
            raise InputError(
                f"{first_file}: the views of this frame agree on {num_found} of the body's keypoints; "
                "check the cameras' order, and that the extrinsics lead from the world to the camera"
            )
        if not self.capture.scans:
            return Observation(landmarks)
        path = self.capture.scans[frame]
        return Observation(landmarks, read_scan(path, self.metres_per_unit, colors=False), path)

    def _misses_a_hand(self, observation: Observation) -> bool:
        """Return whether the body has fingers, and one of its hands has no landmark."""
        has_fingers = FAMILIES[self.body.num_joints] != "smpl"
        return has_fingers and not all(observation.landmarks[hand, 3].any() for hand in HANDS)
