"""One person in one image, and people whom the user has located."""

import logging
from collections import defaultdict
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from pathlib import Path, PurePosixPath
from typing import NamedTuple, Protocol

import cv2
import numpy as np
from numpy.typing import NDArray

from cloaf.body.skeleton import MIRRORED_KEYPOINTS
from cloaf.datasets.coco import FEWEST_KEYPOINTS, read_annotations
from cloaf.datasets.crops import View
from cloaf.datasets.openpose import read_openpose
from cloaf.datasets.records import aspect_of, box_around
from cloaf.errors import InputError

log = logging.getLogger(__name__)
POINTS = 19
"""COCO's 17 keypoints, then the left and right toes."""
BORROWED = 0.06
SAME = 0.07
"""Of the box's side."""


class Window(NamedTuple):
    """A square crop, turned so that the person stands upright in it."""

    box: NDArray
    angle: float = 0.0

    @staticmethod
    def around(hips: NDArray, above: NDArray) -> "Window":
        x, y = above - hips
        return Window(np.r_[hips, max(2.5 * np.hypot(x, y), 8)], -np.arctan2(x, -y))


class Finder(Protocol):
    """Finds people and their keypoints in RGB images."""

    def find(
        self, image: NDArray, known: Sequence["DetectedPerson"] = (), thorough: bool = True
    ) -> list["DetectedPerson"]:
        """Everyone but those `known`, largest first."""

    def in_box(self, image: NDArray, box: NDArray) -> "DetectedPerson":
        """The person in a box, however faint."""

    def follow(self, image: NDArray, windows: Sequence[Window]) -> list["DetectedPerson | None"]:
        """One quick look at each place where someone is expected."""


@dataclass
class DetectedPerson:
    box: NDArray
    """(3,) centre x, y and side of the square crop, in pixels."""
    keypoints: NDArray | None = None
    """(19, 3) x, y in pixels, and confidence."""
    solid: NDArray | None = None
    """(19, 3) metres about the hips, as seen along the ray through the person."""
    confidence: float = 1.0
    annotation: int = -1
    track: int = -1
    frame: int = 0
    aspect: float = 1.0
    """Width over height of the person's own box."""
    depths: NDArray | None = None
    """(17,) how far each keypoint lies behind the hips, in pixels, for the photo regressor's lifter."""
    following: Window | None = None
    """Where to look for them next."""

    def repeats(self, other: "DetectedPerson") -> bool:
        """Whether this is the other person again.

        Either most keypoints that both have coincide, perhaps with left and right exchanged, or nearly all of these
        are borrowed from the other's, as when an arm is taken for someone's legs.
        """
        assert self.keypoints is not None and other.keypoints is not None
        own, shares = self.keypoints[:17], []
        for theirs in (other.keypoints[:17], other.keypoints[MIRRORED_KEYPOINTS]):
            weights = np.minimum(own[:, 2], theirs[:, 2]) + 1e-3
            same = np.linalg.norm(own[:, :2] - theirs[:, :2], axis=1) < SAME * min(self.box[2], other.box[2])
            shares.append(weights @ same / weights.sum())
        nearest = np.linalg.norm(own[:, None, :2] - other.keypoints[:17, :2], axis=2).min(1)
        borrowed = nearest < BORROWED * min(self.box[2], other.box[2])
        return bool(max(shares) > 0.45 or np.average(borrowed[5:], weights=own[5:, 2] + 1e-3) > 0.85)

    @staticmethod
    def of_keypoints(keypoints: NDArray, annotation: int = -1) -> "DetectedPerson":
        padded = np.pad(keypoints, ((0, POINTS - len(keypoints)), (0, 0)))
        seen = padded[padded[:, 2] > 0, :2]
        return DetectedPerson(box_around(seen), padded, annotation=annotation, aspect=aspect_of(seen))


def stacked(landmarks: Iterable[NDArray | None]) -> NDArray:
    """Return people's landmarks as (N, 19, 3), with zeros for those who have none."""
    return np.array([np.zeros((POINTS, 3)) if own is None else own for own in landmarks]).reshape(-1, POINTS, 3)


def tile_starts(length: int, side: float, stride: float) -> NDArray:
    """Return where overlapping tiles start along an axis. `stride` is a share of their side."""
    room = max(length - side, 0)
    return np.linspace(0, room, 1 + int(np.ceil(room / (stride * side))))


def to_image(points: NDArray, box: NDArray, view: View) -> NDArray:
    """Return points (P, 2) in crop coordinates as pixels."""
    warp = cv2.invertAffineTransform(view.to_crop(box))
    return points @ warp[:, :2].T + warp[:, 2]


def _head(path: Path) -> bytes:
    """The start of a text file, whether it is UTF-8 or UTF-16."""
    with path.open("rb") as stream:
        return stream.read(4096).replace(b"\0", b"")


class GivenPeople:
    """The people in a COCO file, by box or by keypoints, or in OpenPose's files."""

    def __init__(self, path: Path, by_keypoints: bool) -> None:
        self.path = path
        self.people: dict[str, list[DetectedPerson]] = defaultdict(list)
        self.openpose: dict[str, Path] = {}
        if by_keypoints and path.is_dir():
            self.openpose = {file.name.removesuffix("_keypoints.json"): file for file in path.rglob("*_keypoints.json")}
            if not self.openpose:
                raise InputError(f"{path}: holds no <image>_keypoints.json files; give the folder that OpenPose wrote")
        elif by_keypoints and path.is_file() and b'"people"' in _head(path):
            self.openpose = {"": path}
        else:
            for item in read_annotations(path):
                known = self.people[item.image]
                if item.crowd:
                    continue
                if not (np.isfinite(item.bbox).all() and np.isfinite(item.keypoints).all() and item.bbox[2:].min() > 0):
                    log.warning("%s: left out annotation %d, which holds NaN or has an empty box", path, item.id)
                    continue
                if not by_keypoints:
                    known.append(DetectedPerson(item.box, annotation=item.id, aspect=item.aspect))
                elif item.keypoints[:, 2].sum() >= FEWEST_KEYPOINTS:
                    known.append(DetectedPerson.of_keypoints(item.keypoints, item.id))
                    known[-1].box, known[-1].aspect = item.box, item.aspect
            if (sides := [person.box[2] for people in self.people.values() for person in people]) and max(sides) <= 1.2:
                raise InputError(f"{path}: its boxes are scaled to [0, 1]; give x, y, width and height in pixels")
        self._by_base = defaultdict(list)
        for name in self.people:
            self._by_base[PurePosixPath(name).name].append(name)

    def in_image(self, name: str) -> list[DetectedPerson]:
        if self.openpose:
            file = self.openpose.get(PurePosixPath(name).stem) or self.openpose.get("")
            return [] if file is None else [DetectedPerson.of_keypoints(points) for points in read_openpose(file)]
        names = [name] if name in self.people else self._by_base[PurePosixPath(name).name]
        if len(names) > 1:
            raise InputError(
                f"{self.path}: lists {' and '.join(names[:2])}, and either could be {name}; give their common folder"
            )
        return self.people[names[0]] if names else []

    def in_frame(self, video: Path, frame: int) -> list[DetectedPerson]:
        """OpenPose's files for a video are numbered by frame."""
        return self.in_image(f"{video.stem}_{frame:012d}.png")
