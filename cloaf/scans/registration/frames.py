"""Registering all the frames of a folder, resumably: first the subject's shape, and then each frame in turn."""

import logging
from functools import partial
from itertools import islice
from pathlib import Path

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from cloaf.body.skeleton import EXPRESSIONS
from cloaf.errors import InputError
from cloaf.io.bodies import open_families
from cloaf.io.journal import Journal
from cloaf.poses.files import read_poses
from cloaf.poses.record import PoseFile
from cloaf.progress import each_usable, progress_bar
from cloaf.scans.registration.fitting import Observation, RegisteredBodies, Registrar

log = logging.getLogger(__name__)
MIN_BODY_LANDMARKS = 8
SHAPE_FRAMES = 5
MAX_SHAPE_TRIES = 30


class FolderFit:
    """The registration of one folder. Subclasses define `inputs`, `observe` and `fit_frame`."""

    def __init__(self, registrar: Registrar, num_frames: int) -> None:
        self.registrar = registrar
        self.body = registrar.body
        self.num_frames = num_frames

    def inputs(self) -> tuple[object, ...]:
        """Return all that the result depends on, besides a given shape, as the key of its journal."""
        raise NotImplementedError

    def observe(self, frame: int) -> Observation:
        """Return a frame's landmarks and its scan, or raise `InputError` if it is unusable."""
        raise NotImplementedError

    def fit_frame(self, frame: int, shape: Tensor, previous: RegisteredBodies | None) -> RegisteredBodies:
        """Return one frame's registration, given that of the last frame that could be fitted."""
        raise NotImplementedError

    def annotate(self, file: PoseFile) -> None:
        """Add to the pose file what has been found out about the folder, if anything."""

    def draw_fits(self, registered: RegisteredBodies, output: Path) -> None:
        """Write pictures of the finished bodies beside their pose file, if this kind of folder has any."""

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

    def run(self, shape: Tensor | None, journal: Journal) -> RegisteredBodies:
        """Return a row for each frame, with a given shape or a fitted one. A frame that cannot be fitted is NaN."""
        if shape is None:
            (fitted_shape,) = journal.piece("shape", lambda: (self._fit_shape(),))
            shape = torch.from_numpy(fitted_shape)
        previous = None

        def fit_row(frame: int) -> tuple[Tensor]:
            """Return a frame's pose, translation and expression as one row, which is what the journal keeps."""
            fitted = self.fit_frame(frame, shape, previous)
            return (torch.cat([fitted.poses[0], fitted.trans[0], fitted.expression[0]]),)

        def fit_or_resume(frame: int) -> NDArray:
            return journal.piece(frame, partial(fit_row, frame))[0]

        rows = torch.full((self.num_frames, 3 * self.body.num_joints + 3 + EXPRESSIONS), torch.nan)
        with progress_bar(self.num_frames, "register") as bar:
            for frame, row in each_usable(range(self.num_frames), fit_or_resume, bar):
                rows[frame] = torch.from_numpy(row)
                previous = self._bodies_of(rows[frame, None], shape)
        return self._bodies_of(rows, shape)

    def _bodies_of(self, rows: Tensor, shape: Tensor) -> RegisteredBodies:
        """Return the bodies that some of the journal's rows describe."""
        poses, trans, expression = rows.split([3 * self.body.num_joints, 3, EXPRESSIONS], dim=1)
        return RegisteredBodies(poses=poses, betas=shape.expand(len(poses), -1), trans=trans, expression=expression)

    def _fit_shape(self) -> Tensor:
        """Return the shape (S,) that fits a few usable frames, which are spread over the folder."""

        def observe_and_check(frame: int) -> Observation:
            observation = self.observe(frame)
            self.registrar.check(observation)
            return observation

        # An unusable frame is reported later, when its own turn comes.
        usable = each_usable(spread_frames(self.num_frames), observe_and_check, quiet=True)
        observations = [observation for _, observation in islice(usable, SHAPE_FRAMES)]
        log.info("fitting the shape to %d frames", len(observations))
        return self.registrar.fit(observations).betas[0]


def spread_frames(num_frames: int) -> list[int]:
    """Return a few frames that are spread evenly, followed by random ones to stand in for any that are unusable."""
    spread = np.linspace(0, num_frames - 1, SHAPE_FRAMES).round().astype(int)
    spares = np.random.default_rng(0).permutation(num_frames)
    return list(dict.fromkeys([*spread, *spares]))[:MAX_SHAPE_TRIES]
