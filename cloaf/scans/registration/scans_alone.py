"""Registering a folder that holds only scans. Their unit, their up axis and their landmarks are found from them."""

import logging
from collections.abc import Iterator
from itertools import islice
from pathlib import Path

import numpy as np
from numpy.typing import NDArray
from torch import Tensor

from cloaf import prior
from cloaf.body.landmarks import TRUNK_AND_LIMBS
from cloaf.body.model import Body
from cloaf.body.skeleton import MIRRORED_KEYPOINTS
from cloaf.body.surfaces import Geometry
from cloaf.collision.scenes import UP_AXES
from cloaf.errors import InputError
from cloaf.inference.voting import SWAP_GROUPS
from cloaf.io.images import write_image
from cloaf.io.journal import stamp
from cloaf.io.outputs import locked_folder
from cloaf.poses.options import METRES
from cloaf.poses.record import PoseFile
from cloaf.progress import each_usable, progress_bar
from cloaf.repair.untangle import untangle
from cloaf.scans.checks import orient_outwards
from cloaf.scans.files import read_scan
from cloaf.scans.layout import UNIT_KEY
from cloaf.scans.registration.fitting import Observation, RegisteredBodies, Registrar
from cloaf.scans.registration.frames import MIN_BODY_LANDMARKS, FolderFit, spread_frames
from cloaf.scans.registration.pictures import draw_fit
from cloaf.scans.registration.scan_term import ScanSurface
from cloaf.scans.registration.views import ScanViews, bounds

log = logging.getLogger(__name__)
# The longest side of a person's box, from a crouching child to an adult who reaches up.
MIN_SIZE_M = 0.5
MAX_SIZE_M = 3.0
NUM_PROBED_SCANS = 3
"""The unit and the up axis are found from this many scans."""
CLEAR_CONFIDENCE = 0.7
"""If the landmarks' mean confidence is lower, the person may not be upright in this scan."""

MAX_NEIGHBOUR_DISTANCE_M = 0.15
"""A scan follows the last one in a sequence if its landmarks have moved less than this, on average."""
SWAP_MARGIN = 0.5
"""A pair of limbs counts as swapped if swapping it leaves at most this share of its distance from the last fit."""

OUTSIDE_M = 0.02
# These are shares of the skin that lie further outside the scan than that.
GOOD_OUTSIDE_SHARE = 0.015
MAX_OUTSIDE_SHARE = 0.12


class ScansFit(FolderFit):
    """The registration of some scans of one person.

    Attributes:
        unit: the scans' unit. It is the stated one, unless that is the default of metres and cannot be right.
        up: the key of `views.AXES` that is up in them.
    """

    def __init__(self, paths: list[Path], body: Body, unit: str) -> None:
        super().__init__(Registrar(body, prior.pretrained(), scans_alone=True), len(paths))
        self.paths = paths
        self.views = ScanViews()
        candidates = [paths[frame] for frame in spread_frames(len(paths))]
        self.unit = _find_unit(candidates) if unit == "m" else unit
        probed = islice(each_usable(candidates, self.read, quiet=True), NUM_PROBED_SCANS)
        self.up = self.views.up_axis([scan for _, scan in probed])
        log.info("the scans are in %s, with %s up", self.unit, self.up)

    def inputs(self) -> tuple[object, ...]:
        return stamp(*self.paths), self.body.template, self.unit

    def read(self, path: Path) -> Geometry:
        """Return a scan in metres with outward normals, if it is of a person's size."""
        scan = read_scan(path, METRES[self.unit])
        size = _size_of(scan)
        if not MIN_SIZE_M < size < MAX_SIZE_M:
            raise InputError(
                f"{path}: in {self.unit} it would be {size:.3g} m across; "
                "give one whole person and nothing else, in the unit of the other scans or of --unit"
            )
        return orient_outwards(scan)

    def observe(self, frame: int) -> Observation:
        """Return a scan, and the landmarks that pictures of it show."""
        path = self.paths[frame]
        scan = self.read(path)
        landmarks = self.views.landmarks(scan, self.up)
        if _confidence(landmarks) < CLEAR_CONFIDENCE:
            own_up = self.views.up_axis([scan])
            landmarks = max(landmarks, self.views.landmarks(scan, own_up), key=_confidence)
        num_found = np.count_nonzero(landmarks[:, 3])
        if num_found < MIN_BODY_LANDMARKS:
            raise InputError(
                f"{path}: pictures of it agree on {num_found} of a body's keypoints; give one whole person in each scan"
            )
        return Observation(landmarks, scan, path)

    def fit_frame(self, frame: int, shape: Tensor, previous: RegisteredBodies | None) -> RegisteredBodies:
        """Return the first fit that stays well inside the scan, or else the one that does so best."""
        observation = self.observe(frame)
        assert observation.scan is not None
        surface = ScanSurface(observation.scan)
        fits = []
        for attempt in self._attempts(observation, previous):
            fitted = self.registrar.fit([attempt], shape)
            # A fit is judged as it will be written, and the repair may move a limb out of the scan.
            fitted.poses = untangle(self.body, fitted.poses, shape).poses
            skin = self.body.pose(fitted.poses, shape, fitted.trans, vertex_ids=self.registrar.tables.skin_vertices)
            outside_share = (surface.signed_distances(skin.vertices[0].numpy()) > OUTSIDE_M).mean()
            if outside_share < GOOD_OUTSIDE_SHARE:
                return fitted
            fits.append((outside_share, fitted))

        outside_share, fitted = min(fits, key=lambda fit: fit[0])
        if outside_share > MAX_OUTSIDE_SHARE:
            raise InputError(
                f"{observation.scan_path}: {outside_share:.0%} of the best fit's skin is outside it; "
                "check that it is whole, and of the same person as the others"
            )
        return fitted

    def annotate(self, file: PoseFile) -> None:
        """State the up axis, if a pose file has a name for it, and the unit in which training must read the scans."""
        file.up = self.up if self.up in UP_AXES else None
        file.extras[UNIT_KEY] = np.array(self.unit)

    def draw_fits(self, registered: RegisteredBodies, output: Path) -> None:
        """Write a picture of each fitted scan, numbered by its row, into the folder `OUTPUT_fits`."""
        folder = output.with_name(f"{output.stem}_fits")
        frames = registered.poses.isfinite().all(dim=1).nonzero()[:, 0].tolist()
        with locked_folder(folder), progress_bar(len(frames), "draw") as bar:
            for earlier_picture in folder.glob(6 * "[0-9]" + ".png"):
                earlier_picture.unlink()
            for frame in frames:
                pose = registered.poses[frame]
                posed = self.body.pose(pose[None], registered.betas[frame], registered.trans[frame])
                scan = self.read(self.paths[frame])
                picture = draw_fit(scan, self.body, posed.vertices[0].numpy(), pose[:3].numpy(), self.up)
                write_image(folder / f"{frame:06d}.png", picture)
                bar.update()
        log.info("pictures of the fits are in %s", folder)

    def _attempts(self, observation: Observation, previous: RegisteredBodies | None) -> Iterator[Observation]:
        """Yield the ways to start a fit, the likeliest first."""
        if previous is not None:
            last_keypoints = self.body.keypoints(previous.poses, previous.betas, previous.trans)[0].numpy()
            landmarks = _with_sides_of(observation.landmarks, last_keypoints)
            if _mean_distance(landmarks[TRUNK_AND_LIMBS], last_keypoints) < MAX_NEIGHBOUR_DISTANCE_M:
                yield observation._replace(landmarks=landmarks, start=previous.poses[0])
        yield observation
        # Without colours a back can pass for a front. Such a fit leaves its feet and its face outside the scan.
        mirrored = observation.landmarks.copy()
        mirrored[TRUNK_AND_LIMBS] = observation.landmarks[MIRRORED_KEYPOINTS]
        yield observation._replace(landmarks=mirrored)


def _find_unit(paths: list[Path]) -> str:
    """Return the key of `METRES` in which the first few readable scans are nearest to a person's size."""
    scans = islice(each_usable(paths, read_scan, quiet=True), NUM_PROBED_SCANS)
    size = np.median([_size_of(scan) for _, scan in scans])
    # The units are at least ten times apart, so at most one of them fits.
    return next((unit for unit, metres in METRES.items() if MIN_SIZE_M < size * metres < MAX_SIZE_M), "m")


def _size_of(scan: Geometry) -> float:
    """Return the longest side of a scan's box."""
    low, high = bounds(scan)
    return float((high - low).max())


def _confidence(landmarks: NDArray) -> float:
    """Return the mean confidence of COCO's keypoints among landmarks (116, 4)."""
    return float(landmarks[TRUNK_AND_LIMBS, 3].mean())


def _mean_distance(landmarks: NDArray, points: NDArray) -> float:
    """Return the mean distance in metres of landmarks (K, 4) from points (K, 3), weighted by their confidences."""
    distances = np.linalg.norm(landmarks[:, :3] - points, axis=1)
    return float(distances @ landmarks[:, 3] / max(landmarks[:, 3].sum(), 1e-9))


def _with_sides_of(landmarks: NDArray, keypoints: NDArray) -> NDArray:
    """Return landmarks (116, 4) whose face, arms and legs each have the left and right of some keypoints (17, 3)."""
    agreed = landmarks.copy()
    for group in SWAP_GROUPS:
        swapped = landmarks[np.take(MIRRORED_KEYPOINTS, group)]
        distance = _mean_distance(landmarks[group], keypoints[group])
        if _mean_distance(swapped, keypoints[group]) < SWAP_MARGIN * distance:
            agreed[group] = swapped
    return agreed
