"""The exact self-intersection test for batches of poses in torch."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Literal

import numpy as np
import roma
import torch
from jaxtyping import Bool, Float, Int
from numpy.typing import NDArray
from torch import Tensor

from cloaf.body.model import Body
from cloaf.collision import CREASE_M
from cloaf.collision.counts import examine
from cloaf.collision.inside import encloses
from cloaf.collision.rows import Progress, as_numpy, checked_rows
from cloaf.collision.scenes import Meeting, place_rows
from cloaf.collision.topology import hole_caps


@dataclass(frozen=True)
class Collisions:
    """What `check` found, on the device of its poses. Both counts are -1 for a row that holds no usable pose."""

    crossings: Int[Tensor, " N"]
    """Pairs of triangles that meet although they are far apart along the surface."""
    inside: Int[Tensor, " N"]
    """Vertices buried in the body, in patches that touch a crossing."""
    parts: tuple[tuple[tuple[str, str], ...], ...]
    """For each row, the pairs of body parts that cross, each named after the joint that carries it."""
    creased: Bool[Tensor, " N"] | None = None
    """If asked for: whether triangles meet in a crease. That does not count against a pose."""
    meetings: tuple[Meeting, ...] = ()
    """With `together`: the pairs of rows that cross each other."""
    below: Float[Tensor, " N"] | None = None
    """With a floor: how many metres each row reaches below it."""
    floor: float | None = None
    """Its height, which may have been estimated."""

    @property
    def clean(self) -> Bool[Tensor, " N"]:
        clean = self.crossings == 0
        if self.meetings:
            clean[[row for meeting in self.meetings for row in meeting.rows]] = False
        return clean if self.below is None else clean & (self.below == 0)


def check(
    body: Body,
    poses: Float[Tensor, "N D"] | Float[Tensor, "N K 3 3"],
    betas: Float[Tensor, "*N B"] | None = None,
    *,
    crease: float = CREASE_M,
    threads: int | None = None,
    progress: Progress | None = None,
    creases: bool = False,
    together: bool = False,
    floor: float | Literal["auto"] | None = None,
    trans: Float[Tensor, "N 3"] | None = None,
    track_ids: Int[NDArray, " N"] | None = None,
    frame_ids: Int[NDArray, " N"] | None = None,
    up: Literal["y", "z", "camera"] | None = None,
    bodies: Mapping[int, Body] | None = None,
) -> Collisions:
    """Test each pose exactly for self-intersections, on CPU threads and in float64 whatever the input.

    Args:
        poses: axis-angle rows in radians or rotation matrices, as for `Body.pose`.
        betas: shapes (N, B), or one (B,) for all; the mean shape by default.
        crease: surfaces nearer than this many metres along the template's edges may fold into each other.
        threads: how many to use; by default `CLOAF_THREADS`, or every core.
        progress: called with the number of rows that have just been finished.
        creases: also say which poses cross in their creases.
        together, floor: as in `RepairSettings`. The arguments after them are those of `untangle_motion`.
    """
    device = (poses := torch.as_tensor(poses)).device
    if poses.ndim == 4 and poses.shape[2:] == (3, 3) and poses.is_floating_point():
        poses = roma.rotmat_to_rotvec(poses.detach().cpu().double()).flatten(1)
    people, scene = checked_rows(body, bodies, poses, betas, track_ids, frame_ids), None
    if together or floor is not None:
        scene = place_rows(people, trans, together, floor, up, None, threads)
    found = examine(people, scene, crease, creases, threads, progress)
    crossings, inside = torch.from_numpy(np.stack([found.crossings, found.inside])).to(device)
    creased = None if found.creased is None else torch.from_numpy(found.creased).to(device)
    below = None if floor is None else torch.from_numpy(found.below).float().to(device)
    return Collisions(crossings, inside, found.parts, creased, found.meetings, below, found.floor)


def contains(body: Body, vertices: Float[Tensor, "N V 3"], points: Float[Tensor, "N P 3"]) -> Bool[Tensor, "N P"]:
    """Whether each point lies inside its mesh, which has the body's faces."""
    faces = body.derived("capped faces", lambda: np.r_[body.faces, hole_caps(body.faces)])
    pairs = zip(as_numpy(vertices), as_numpy(points), strict=True)
    return torch.from_numpy(np.array([encloses(mesh, faces, some, True) for mesh, some in pairs])).to(points.device)
