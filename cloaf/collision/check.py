"""The exact self-intersection test for batches of poses in torch."""

from dataclasses import dataclass

import numpy as np
import roma
import torch
from jaxtyping import Bool, Float, Int
from torch import Tensor

from cloaf.body.model import Body
from cloaf.collision import CREASE_M
from cloaf.collision.counts import count_crossings
from cloaf.collision.inside import encloses
from cloaf.collision.rows import Progress, Rows, as_numpy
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

    @property
    def clean(self) -> Bool[Tensor, " N"]:
        return self.crossings == 0


def check(
    body: Body,
    poses: Float[Tensor, "N D"] | Float[Tensor, "N K 3 3"],
    betas: Float[Tensor, "*N B"] | None = None,
    *,
    crease: float = CREASE_M,
    threads: int | None = None,
    progress: Progress | None = None,
) -> Collisions:
    """Test each pose exactly for self-intersections, on CPU threads and in float64 whatever the input.

    Args:
        poses: axis-angle rows in radians or rotation matrices, as for `Body.pose`.
        betas: shapes (N, B), or one (B,) for all; the mean shape by default.
        crease: surfaces nearer than this many metres along the template's edges may fold into each other.
        threads: how many to use; by default `CLOAF_THREADS`, or every core.
        progress: called with the number of rows that have just been finished.
    """
    device = (poses := torch.as_tensor(poses)).device
    if poses.ndim == 4 and poses.shape[2:] == (3, 3) and poses.is_floating_point():
        poses = roma.rotmat_to_rotvec(poses.detach().cpu().double()).flatten(1)
    found = count_crossings(Rows(body, poses, betas), crease, threads, progress)
    return Collisions(
        torch.from_numpy(found.crossings).to(device), torch.from_numpy(found.inside).to(device), found.parts
    )


def contains(body: Body, vertices: Float[Tensor, "N V 3"], points: Float[Tensor, "N P 3"]) -> Bool[Tensor, "N P"]:
    """Whether each point lies inside its mesh, which has the body's faces."""
    faces = body.derived("capped faces", lambda: np.r_[body.faces, hole_caps(body.faces)])
    pairs = zip(as_numpy(vertices), as_numpy(points), strict=True)
    return torch.from_numpy(np.array([encloses(mesh, faces, some, True) for mesh, some in pairs])).to(points.device)
