"""Checking scans against their poses, and an endless, numbered stream of them to draw points from."""

import logging
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.spatial import KDTree
from torch.utils.data import Dataset

from cloaf.body.surfaces import Geometry
from cloaf.collision.inside import buried
from cloaf.errors import InputError
from cloaf.progress import each_usable, progress_bar
from cloaf.scans.folders import Frame, Person

log = logging.getLogger(__name__)
HIDDEN = 255
"""The label of a vertex that lies within another layer of its mesh."""
FARTHEST_M = 0.1
GIVE_UP_AFTER = 10


def _nearest(scan: Geometry, bare: Geometry) -> tuple[slice, NDArray, NDArray]:
    some = slice(None, None, 1 + len(scan.vertices) // 400)
    distances, nearest = KDTree(bare.vertices, balanced_tree=False).query(scan.vertices[some])
    return some, distances, nearest


def _check_placement(path: object, scan: Geometry, bare: Geometry, remedy: str) -> None:
    """Refuse a scan that is in another unit than the posed body, with this remedy, or that is not where it is."""
    some, distances, _ = _nearest(scan, bare)
    across = float(np.ptp(np.percentile(scan.vertices[some], [1, 99], axis=0), axis=0).max())
    if not 0.05 < (ratio := across / np.ptp(bare.vertices, axis=0).max()) < 5:
        guess = "millimetres" if ratio > 250 else "centimetres" if ratio > 20 else "another unit"
        raise InputError(f"{path}: is {across:.4g} units across, so it is probably in {guess}; {remedy}")
    if not (off := np.median(distances)) < FARTHEST_M:
        raise InputError(
            f"{path}: lies {off:.2f} m from the body in its pose; check the frames' order, the axes and the translation"
        )


def _is_inverted(path: object, scan: Geometry, bare: Geometry) -> bool:
    """Whether a scan's normals point inwards."""
    assert scan.normals is not None and bare.normals is not None
    if len(scan.faces):
        centred = (scan.vertices - scan.vertices.mean(0))[scan.faces]
        return bool((np.cross(centred[:, 0], centred[:, 1]) * centred[:, 2]).sum() < 0)
    some, _, nearest = _nearest(scan, bare)
    if abs(agreement := float((scan.normals[some] * bare.normals[nearest]).sum(1).mean())) < 0.15:
        raise InputError(f"{path}: its normals point in and out at random; orient them outwards")
    return agreement < 0


def _inside_out(scan: Geometry) -> Geometry:
    assert scan.normals is not None
    return scan._replace(faces=np.ascontiguousarray(scan.faces[:, ::-1]), normals=-scan.normals)


def aligned_scan(path: object, scan: Geometry, bare: Geometry, remedy: str) -> tuple[Geometry, bool]:
    """A scan that is seen to lie on the bare body, with any normals outward, and whether they had to be turned."""
    _check_placement(path, scan, bare, remedy)
    inverted = scan.normals is not None and _is_inverted(path, scan, bare)
    return _inside_out(scan) if inverted else scan, inverted


def checked_scan(person: Person, frame: Frame) -> tuple[Geometry, Geometry, bool]:
    """The scan with outward normals, the bare body, and whether the scan had to be turned inside out."""
    if not all(np.isfinite(values).all() for values in (frame.pose, frame.trans, frame.expression)):
        raise InputError(f"{frame.path}: its pose holds NaN; register it again")
    scan, bare = frame.scan(), person.registration(frame)
    scan, inverted = aligned_scan(frame.path, scan, bare, "give its unit as `data.unit`, or with --unit")
    return scan, bare, inverted


def each_scan(people: list[Person], action: str, work: Callable[[Person, Frame], Any]) -> list[Any]:
    """`work` on every frame that is usable."""
    with progress_bar(sum(len(person.frames) for person in people), action, "scan") as bar:
        return [result for p in people for _, result in each_usable(p.frames, partial(work, p), bar, GIVE_UP_AFTER)]


class Shot(NamedTuple):
    person: Person
    frame: Frame
    labels: NDArray[np.uint8]
    """One for each vertex of the scan."""
    inverted: bool
    kept: Geometry | None
    """The cloud of an RGB-D frame, which takes too long to make twice."""

    def scan(self, *, colors: bool = True) -> Geometry:
        if self.kept:
            return self.kept
        scan = self.frame.scan(colors=colors)
        return _inside_out(scan) if self.inverted else scan


class ScanStream(Dataset):
    """Sample i depends only on i and the seed. Every scan is read once at first, and only its labels are kept."""

    def __init__(self, people: list[Person], seed: int, keep: bool = False) -> None:
        def prepare(person: Person, frame: Frame) -> Shot:
            scan, bare, inverted = checked_scan(person, frame)
            labels = self.label(person, frame, scan, bare).astype(np.uint8)
            if len(scan.faces):
                labels[buried(scan.vertices, scan.faces, scan.vertices, np.asarray(scan.normals))] = HIDDEN
            if not keep:
                return Shot(person, frame, labels, inverted, None)
            small = [None if values is None else values.astype(np.float32) for values in scan[2:]]
            kept = Geometry(scan.vertices.astype(np.float32), scan.faces, *small)
            return Shot(person, frame, labels, inverted, kept)

        self.people, self.seed = people, seed
        self.shots: list[Shot] = each_scan(people, "read scans", prepare)

    def label(self, person: Person, frame: Frame, scan: Geometry, bare: Geometry) -> NDArray:
        raise NotImplementedError

    def draw(self, shot: Shot, rng: np.random.Generator) -> dict[str, Any]:
        raise NotImplementedError

    def __getitem__(self, number: int) -> dict[str, Any]:
        rng = np.random.default_rng([self.seed, number])
        row = int(rng.integers(len(self.shots)))
        shot = self.shots[row]
        drawn = {k: v.astype(np.float32) if v.dtype.kind == "f" else v for k, v in self.draw(shot, rng).items()}
        return drawn | {
            "row": row,
            "subject": self.people.index(shot.person),
            "pose": shot.frame.pose,
            "expression": shot.frame.expression,
        }
