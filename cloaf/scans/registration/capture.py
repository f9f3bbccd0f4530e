"""Running a registration over a capture's frames, resumably."""

import logging
from functools import partial
from itertools import islice
from pathlib import Path

import numpy as np
import torch
from torch import Tensor

from cloaf import prior
from cloaf.body.landmarks import HANDS, TRUNK_AND_LIMBS
from cloaf.body.model import Body
from cloaf.body.skeleton import EXPRESSIONS
from cloaf.errors import InputError, ranges
from cloaf.io.bodies import open_families
from cloaf.io.journal import Journal, stamp
from cloaf.poses.files import read_poses
from cloaf.poses.options import METRES
from cloaf.progress import each_usable, progress_bar
from cloaf.scans.captures import read_capture
from cloaf.scans.files import read_scan
from cloaf.scans.registration.fitting import SHAPE_FRAMES, Observation, Registered, Registrar
from cloaf.scans.registration.triangulation import triangulate, without_overlapping_hands

log = logging.getLogger(__name__)
FEWEST_LANDMARKS = 8
SHAPE_TRIES = 30


class CaptureFit:
    def __init__(self, folder: Path, body: Body, unit: str) -> None:
        self.capture, self.metres, self.body = read_capture(folder), METRES[unit], body
        cameras = self.capture.cameras
        self.cameras = cameras._replace(extrinsics=cameras.extrinsics * [1, 1, 1, self.metres])
        if not 0.05 < (spread := np.ptp(self.cameras.centres(), axis=0).max()) < 100:
            raise InputError(f"{folder}: its cameras would be {spread:.3g} m apart; give their unit with --unit")
        self.registrar = Registrar(body, prior.pretrained())

    def shape_from(self, path: Path) -> Tensor:
        file = read_poses(path)
        betas, own = np.atleast_2d(file.betas), open_families() if self.body.is_open else (None, self.body.mesh_id)
        if not (betas := betas[np.isfinite(betas).all(1)]).size or file.body_id not in own:
            raise InputError(f"{path}: has no betas for {self.body.name}; give a registration made with that body")
        return torch.from_numpy(betas.mean(0)).float()[: self.body.num_shapes]

    def observe(self, frame: int) -> Observation:
        marks = triangulate(without_overlapping_hands(self.capture.keypoints(frame)), self.cameras)
        if (count := (marks[TRUNK_AND_LIMBS, 3] > 0).sum()) < FEWEST_LANDMARKS:
            raise InputError(
                f"{next(filter(None, self.capture.views[frame]))}: the views of this frame agree on {count} of the "
                "body's keypoints; check the cameras' order, and that the extrinsics lead from the world to the camera"
            )
        source = self.capture.scans[frame] if self.capture.scans else None
        return Observation(marks, read_scan(source, self.metres, colors=False) if source else None, source)

    def _fit_shape(self) -> Tensor:
        """From a few frames spread over the capture, each of which can be fitted."""
        count = len(self.capture.views)
        order = [
            *np.linspace(0, count - 1, SHAPE_FRAMES).round().astype(int),
            *np.random.default_rng(0).permutation(count),
        ]

        def checked(frame: int) -> Observation:
            self.registrar.check(seen := self.observe(frame))
            return seen

        tried = each_usable(list(dict.fromkeys(order))[:SHAPE_TRIES], checked, quiet=True)
        usable = [seen for _, seen in islice(tried, SHAPE_FRAMES)]
        log.info("fitting the shape to %d frames", len(usable))
        return self.registrar.fit(usable).betas[0]

    def inputs(self) -> tuple[object, ...]:
        """All that the result depends on, besides a given shape."""
        files = [*self.capture.scans, *(path for frame in self.capture.views for path in frame)]
        return stamp(*files), self.body.template, *self.cameras

    def run(self, shape: Tensor | None, journal: Journal) -> Registered:
        """A frame that cannot be fitted is reported, and is NaN."""
        if shape is None:
            shape = torch.from_numpy(journal.piece("shape", lambda: (self._fit_shape(),))[0])
        count, width = len(self.capture.views), 3 * self.body.num_joints
        rows = torch.full((count, width + 3 + EXPRESSIONS), torch.nan)
        handless: list[int] = []

        def fit(frame: int) -> tuple[Tensor]:
            seen = self.observe(frame)
            if self.body.num_joints > 24 and not all(seen.landmarks[hand, 3].any() for hand in HANDS):
                handless.append(frame)
            found = self.registrar.fit([seen], shape)
            return (torch.cat([found.poses[0], found.trans[0], found.expression[0]]),)

        with progress_bar(count, "register") as bar:
            for frame, (row,) in each_usable(range(count), lambda k: journal.piece(k, partial(fit, k)), bar):
                rows[frame] = torch.from_numpy(row)
        if handless:
            log.warning("frames %s show a hand clearly in under two views, so it is left relaxed", ranges(handless))
        poses, trans, expression = rows.split([width, 3, EXPRESSIONS], 1)
        return Registered(poses=poses, betas=shape.expand(count, -1), trans=trans, expression=expression)
