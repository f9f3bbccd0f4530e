"""Registering all the frames of a capture, resumably: first the subject's shape, and then each frame on its own."""

import logging
from functools import partial
from itertools import islice
from pathlib import Path

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from cloaf import prior
from cloaf.body.landmarks import HANDS, TRUNK_AND_LIMBS
from cloaf.body.model import Body
from cloaf.body.skeleton import EXPRESSIONS
from cloaf.errors import InputError, ranges
from cloaf.io.bodies import FAMILIES, open_families
from cloaf.io.journal import Journal, stamp
from cloaf.poses.files import read_poses
from cloaf.poses.options import METRES
from cloaf.progress import each_usable, progress_bar
from cloaf.scans.captures import read_capture
from cloaf.scans.files import read_scan
from cloaf.scans.registration.fitting import Observation, RegisteredBodies, Registrar
from cloaf.scans.registration.triangulation import triangulate, without_overlapping_hands

log = logging.getLogger(__name__)
# Cameras that are spread over less or more than this are in another unit.
MIN_CAMERA_SPREAD_M = 0.05
MAX_CAMERA_SPREAD_M = 100
MIN_BODY_LANDMARKS = 8
SHAPE_FRAMES = 5
MAX_SHAPE_TRIES = 30


class CaptureFit:
    """The registration of one capture's folder. `unit` is that of its scans and its cameras."""

    def __init__(self, folder: Path, body: Body, unit: str) -> None:
        self.capture = read_capture(folder)
        self.num_frames = len(self.capture.keypoint_files)
        self.metres_per_unit = METRES[unit]
        self.body = body
        extrinsics = self.capture.cameras.extrinsics.copy()
        extrinsics[..., 3] *= self.metres_per_unit
        self.cameras = self.capture.cameras._replace(extrinsics=extrinsics)
        spread = np.ptp(self.cameras.centres(), axis=0).max()
        if not MIN_CAMERA_SPREAD_M < spread < MAX_CAMERA_SPREAD_M:
            raise InputError(f"{folder}: its cameras would be {spread:.3g} m apart; give their unit with --unit")
        self.registrar = Registrar(body, prior.pretrained())

    def shape_from(self, path: Path) -> Tensor:
        """Return the mean shape (S,) of an earlier registration, which must have been made with the same body."""
        file = read_poses(path)
        betas = np.atleast_2d(file.betas)
        betas = betas[np.isfinite(betas).all(axis=1)]
        # The open bodies share their shapes. A file that names no body is taken to mean a licensed one.
        accepted_ids = open_families() if self.body.is_open else (None, self.body.mesh_id)
        if not betas.size or file.body_id not in accepted_ids:
            raise InputError(f"{path}: has no betas for {self.body.name}; give a registration made with that body")
        return torch.from_numpy(betas.mean(axis=0)).float()[: self.body.num_shapes]

    def inputs(self) -> tuple[object, ...]:
        """Return all that the result depends on, besides a given shape, as the key of its journal."""
        keypoint_files = [path for frame in self.capture.keypoint_files for path in frame]
        return stamp(*self.capture.scans, *keypoint_files), self.body.template, *self.cameras

    def run(self, shape: Tensor | None, journal: Journal) -> RegisteredBodies:
        """Return a row for each frame, with a given shape or a fitted one. A frame that cannot be fitted is NaN."""
        if shape is None:
            (fitted_shape,) = journal.piece("shape", lambda: (self._fit_shape(),))
            shape = torch.from_numpy(fitted_shape)
        missing_a_hand: list[int] = []

        def fit_frame(frame: int) -> tuple[Tensor]:
            """Return a frame's pose, translation and expression as one row, which is what the journal keeps."""
            observation = self._observe(frame)
            if self._misses_a_hand(observation):
                missing_a_hand.append(frame)
            fitted = self.registrar.fit([observation], shape)
            return (torch.cat([fitted.poses[0], fitted.trans[0], fitted.expression[0]]),)

        def fit_or_resume(frame: int) -> NDArray:
            return journal.piece(frame, partial(fit_frame, frame))[0]

        widths = [3 * self.body.num_joints, 3, EXPRESSIONS]
        rows = torch.full((self.num_frames, sum(widths)), torch.nan)
        with progress_bar(self.num_frames, "register") as bar:
            for frame, row in each_usable(range(self.num_frames), fit_or_resume, bar):
                rows[frame] = torch.from_numpy(row)
        if missing_a_hand:
            frames = ranges(missing_a_hand)
            log.warning("frames %s show a hand clearly in under two views, so it is left relaxed", frames)
        poses, trans, expression = rows.split(widths, dim=1)
        return RegisteredBodies(poses=poses, betas=shape.expand(len(poses), -1), trans=trans, expression=expression)

    def _observe(self, frame: int) -> Observation:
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

    def _fit_shape(self) -> Tensor:
        """Return the shape (S,) that fits a few usable frames, which are spread over the capture."""
        spread = np.linspace(0, self.num_frames - 1, SHAPE_FRAMES).round().astype(int)
        # Random frames stand in for any of those that are unusable.
        spares = np.random.default_rng(0).permutation(self.num_frames)
        candidates = list(dict.fromkeys([*spread, *spares]))[:MAX_SHAPE_TRIES]

        def observe_and_check(frame: int) -> Observation:
            observation = self._observe(frame)
            self.registrar.check(observation)
            return observation

        # An unusable frame is reported later, when its own turn comes.
        usable = each_usable(candidates, observe_and_check, quiet=True)
        observations = [observation for _, observation in islice(usable, SHAPE_FRAMES)]
        log.info("fitting the shape to %d frames", len(observations))
        return self.registrar.fit(observations).betas[0]
