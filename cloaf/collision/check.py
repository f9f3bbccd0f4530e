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
from cloaf.collision.meetings import Meeting, rows_that_meet
from cloaf.collision.rows import Progress, as_numpy, checked_rows
from cloaf.collision.scenes import place_rows


@dataclass(frozen=True)
class Collisions:
    """What `check` found, on the device of its poses. Both counts are -1 for a row that holds no usable pose."""

    crossings: Int[Tensor, " N"]
    """Pairs of triangles that meet although they are far apart along the surface."""
    inside: Int[Tensor, " N"]
    """Vertices inside the body, in patches that touch a crossing."""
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
        """Whether each row crosses neither itself, nor anyone else, nor the floor."""
        clean = self.crossings == 0
        if self.below is not None:
            clean &= self.below == 0
        if self.meetings:
            clean[rows_that_meet(self.meetings)] = False
        return clean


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
    poses = torch.as_tensor(poses)
    device = poses.device
    are_matrices = poses.ndim == 4 and poses.shape[2:] == (3, 3) and poses.is_floating_point()
    if are_matrices:
        poses = roma.rotmat_to_rotvec(poses.detach().cpu().double()).flatten(1)
    people = checked_rows(body, bodies, poses, betas, track_ids, frame_ids)
    scene = None
    if together or floor is not None:
        scene = place_rows(people, trans, together, floor, up, fps=None, threads=threads)
    findings = examine(people, scene, crease, creases, threads, progress)

    # Both counts go to the device in one transfer.
    crossings, inside = torch.from_numpy(np.stack([findings.crossings, findings.inside])).to(device)
    creased = None if findings.creased is None else torch.from_numpy(findings.creased).to(device)
    below = None if floor is None else torch.from_numpy(findings.below).float().to(device)
    return Collisions(crossings, inside, findings.parts, creased, findings.meetings, below, findings.floor)


def contains(body: Body, vertices: Float[Tensor, "N V 3"], points: Float[Tensor, "N P 3"]) -> Bool[Tensor, "N P"]:
    """Return whether each point lies inside its mesh, which has the body's faces."""
    from cloaf.collision.topology import hole_caps  # SciPy is slow to import.

    # With its holes capped, such as SMPL-X's mouth, the mesh is closed, and one ray for each point is enough.
    faces = body.derived("capped faces", lambda: np.concatenate([body.faces, hole_caps(body.faces)]))
    is_inside = [
        encloses(mesh_vertices, faces, mesh_points, closed=True)
        for mesh_vertices, mesh_points in zip(as_numpy(vertices), as_numpy(points), strict=True)
    ]
    return torch.from_numpy(np.array(is_inside)).to(points.device)
