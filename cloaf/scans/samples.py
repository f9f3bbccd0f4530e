"""An endless, numbered stream of training samples that are drawn from scans.

A *shot* is a scan that has passed its checks, with a label for each of its vertices.
"""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray
from torch.utils.data import Dataset

from cloaf.body.surfaces import Geometry
from cloaf.collision.inside import inside_other_layer
from cloaf.scans.checks import map_scans, read_checked_scan, turn_inside_out
from cloaf.scans.people import Frame, Person

HIDDEN = 255
"""The label of a vertex that lies within another layer of its mesh, and so is no part of the outer surface."""
MAX_CACHED_VERTICES = 3_000_000
"""Scans stay in memory until they have so many vertices between them, which take about 250 MB."""


class Shot(NamedTuple):
    """A frame that is ready to draw samples from."""

    person: Person
    frame: Frame
    labels: NDArray[np.uint8]
    """(V,) one for each vertex of the scan."""
    is_inverted: bool
    """Whether the scan's file is inside out."""
    cached: Geometry | None
    """The scan itself, if it stays in memory."""

    def scan(self, *, colors: bool = True) -> Geometry:
        """Return the scan with outward normals. Unless it is cached, it is read again."""
        if self.cached is not None:
            return self.cached
        scan = self.frame.scan(colors=colors)
        return turn_inside_out(scan) if self.is_inverted else scan


class ScanStream(Dataset):
    """A dataset whose sample i depends only on i and the seed. Subclasses define `label` and `draw`.

    Every scan is read and checked once at the start. The first few stay in memory, or all with `keep`, which is for
    RGB-D frames, whose point clouds take too long to make twice. Of the others only the labels stay.
    """

    def __init__(self, people: list[Person], seed: int, keep: bool = False) -> None:
        self.people = people
        self.seed = seed
        self.keeps_scans = keep
        self.num_vertices_read = 0
        self.shots = map_scans(people, "read scans", self._prepare)

    def label(self, person: Person, frame: Frame, scan: Geometry, bare: Geometry) -> NDArray:
        """Return a label (V,), under `HIDDEN`, for each vertex of a scan."""
        raise NotImplementedError

    def draw(self, shot: Shot, rng: np.random.Generator) -> dict[str, Any]:
        """Return the arrays of one sample, by name."""
        raise NotImplementedError

    def __getitem__(self, number: int) -> dict[str, Any]:
        """Return a random shot's sample in float32, with the shot's row, subject, pose and expression."""
        rng = np.random.default_rng([self.seed, number])
        row = int(rng.integers(len(self.shots)))
        shot = self.shots[row]
        sample = {
            name: values.astype(np.float32) if values.dtype.kind == "f" else values
            for name, values in self.draw(shot, rng).items()
        }
        return sample | {
            "row": row,
            "subject": self.people.index(shot.person),
            "pose": shot.frame.pose,
            "expression": shot.frame.expression,
        }

    def _prepare(self, person: Person, frame: Frame) -> Shot:
        """Return a frame's shot, or raise `InputError` if its scan is unusable."""
        scan, bare, is_inverted = read_checked_scan(person, frame)
        labels = self.label(person, frame, scan, bare).astype(np.uint8)
        if len(scan.faces):
            labels[inside_other_layer(scan.vertices, scan.faces, scan.vertices, np.asarray(scan.normals))] = HIDDEN
        self.num_vertices_read += len(scan.vertices)
        is_kept = self.keeps_scans or self.num_vertices_read <= MAX_CACHED_VERTICES
        cached = _in_float32(scan) if is_kept else None
        return Shot(person, frame, labels, is_inverted, cached)


def _in_float32(scan: Geometry) -> Geometry:
    """Return a scan in half the memory."""
    return Geometry(
        vertices=scan.vertices.astype(np.float32),
        faces=scan.faces,
        normals=None if scan.normals is None else scan.normals.astype(np.float32),
        colors=None if scan.colors is None else scan.colors.astype(np.float32),
    )
