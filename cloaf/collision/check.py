"""The exact self-intersection test for batches of poses."""

from dataclasses import dataclass

import numpy as np
import torch
from jaxtyping import Bool, Float, Int
from numpy.typing import NDArray
from torch import Tensor

from cloaf.body.model import Body
from cloaf.body.rig import EVERY_JOINT, Rig
from cloaf.collision.rows import Progress, Rows
from cloaf.collision.search import anchor_at, crossings
from cloaf.collision.surface import CREASE_M, Surface, surface_of
from cloaf.collision.winding import buried_vertices
from cloaf.native import int64, kernel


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


@kernel
def _inspect(rig: Rig, surface: Surface, rest: NDArray, local: NDArray) -> tuple[NDArray, NDArray]:
    mesh = anchor_at(rig, surface, rest, local).mesh
    pairs = crossings(surface, mesh, int64(EVERY_JOINT))
    return pairs, buried_vertices(surface, mesh, pairs)


def check(
    body: Body,
    poses: Float[Tensor, "N D"],
    betas: Float[Tensor, "*N B"] | None = None,
    *,
    crease: float = CREASE_M,
    threads: int | None = None,
    progress: Progress | None = None,
) -> Collisions:
    """Test each pose exactly for self-intersections, on CPU threads and in float64 whatever the input.

    Args:
        poses: axis-angle rows in radians, as for `Body.pose`.
        betas: shapes (N, B), or one (B,) for all; the mean shape by default.
        crease: surfaces nearer than this many metres along the template's edges may fold into each other.
        threads: how many to use; by default `CLOAF_THREADS`, or every core.
        progress: called with the number of rows that have just been finished.
    """
    rows, surface, names = Rows(body, poses, betas), surface_of(body, crease), body.joint_names
    labels = [(a, b) for a in names for b in names]

    def work(index: int) -> tuple[int, int, tuple[tuple[str, str], ...]]:
        if not rows.usable[index]:
            return -1, -1, ()
        pairs, buried = _inspect(rows.rig, surface, rows.rest(index), rows.local(index))
        if not len(pairs):
            return 0, 0, ()
        codes = set((surface.face_joint[pairs] @ (len(names), 1)).tolist())
        return len(pairs), int(np.count_nonzero(buried)), tuple(labels[code] for code in sorted(codes))

    found = list(rows.each(work, threads, progress))
    counts = torch.tensor([row[:2] for row in found], dtype=torch.int64).reshape(-1, 2)
    counts = counts.to(torch.as_tensor(poses).device)
    return Collisions(counts[:, 0], counts[:, 1], tuple(row[2] for row in found))


def buried_mask(body: Body, pose: Float[Tensor, " D"], betas: Float[Tensor, " B"] | None) -> NDArray[np.bool_]:
    """The vertices (V,) that `check` counts as inside, for one pose."""
    rows = Rows(body, pose[None], betas)
    if not rows.usable[0]:
        return np.zeros(len(body.template), bool)
    return _inspect(rows.rig, surface_of(body), rows.rest(0), rows.local(0))[1]
