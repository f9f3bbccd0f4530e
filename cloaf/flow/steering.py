"""Moving a body by a velocity field of the user's own (the paper's section 4.4)."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import torch
from jaxtyping import Float
from numpy.typing import ArrayLike, NDArray
from torch import Tensor

from cloaf.body.model import Body
from cloaf.body.rig import PLACE, shaped
from cloaf.body.rotations import to_matrices, to_rotvecs
from cloaf.collision import CREASE_M
from cloaf.collision.rows import Rows, upright
from cloaf.errors import InputError
from cloaf.flow.obstacles import Obstacle, among
from cloaf.solver.descent import MARGIN_M, Tolerances
from cloaf.solver.joints import ball_joints
from cloaf.solver.limbs import BODY_LIMBS
from cloaf.solver.outcome import Untangled
from cloaf.solver.problem import NO_CONTACTS, Problem

TOLERANCES = Tolerances(MARGIN_M, 5e-4, 30)
STIFFNESS = {(3, 6, 9): 3e-2, (12, 15): 1e-2, (13, 14): 3e-2, (7, 8, 20, 21): 2e-3}
"""The spine, neck, collars, ankles and wrists resist a field more than other joints do, as they would in a person."""
MOST_SUBSTEPS = 50


class FlowState(NamedTuple):
    """What a field is told: float64 CPU tensors, in metres, in the frame of the posed and translated body."""

    points: Float[Tensor, "S 3"]
    """The places at which to give velocities."""
    time: float
    """Seconds since the start."""
    vertices: Float[Tensor, "V 3"]
    joints: Float[Tensor, "J 3"]


VelocityFunction = Callable[[FlowState], ArrayLike]
"""Returns velocities (S, 3) in metres a second."""


@dataclass(frozen=True)
class Reach:
    """A field that carries the region around a joint or some vertices towards a point, and fades out around it."""

    source: int | Sequence[int]
    """A joint's index, or the ids of vertices whose mean is the region's centre."""
    target: ArrayLike
    inner: float = 0.15
    """Within this many metres of the centre the field has its full strength; at `outer` it has none."""
    outer: float = 0.3
    speed: float = 1.0
    """Metres a second. It slows over the last ten centimetres."""

    def __post_init__(self) -> None:
        if not 0 <= self.inner < self.outer:
            raise InputError(f"a region has radii {self.inner} and {self.outer}; make the outer one the larger")

    def __call__(self, state: FlowState) -> Float[Tensor, "S 3"]:
        centre = (
            state.joints[self.source] if isinstance(self.source, int) else state.vertices[list(self.source)].mean(0)
        )
        way = torch.as_tensor(np.asarray(self.target, float)) - centre
        r = (((state.points - centre).norm(dim=1, keepdim=True) - self.inner) / (self.outer - self.inner)).clamp(0, 1)
        faded = 4 * r**3 * (1 - r) + r**4  # the paper's equation 10
        return (1 - faded) * self.speed * way / way.norm().clamp_min(0.1)


def _velocities(fields: Sequence[VelocityFunction], state: FlowState) -> NDArray:
    total = np.zeros(state.points.shape)
    for field in fields:
        given = field(state)
        values = given.detach().cpu().double().numpy() if isinstance(given, Tensor) else np.asarray(given, float)
        name = getattr(field, "__name__", type(field).__name__)
        if values.shape not in (total.shape, (3,)):
            raise InputError(
                f"the field {name} returns shape {values.shape}; return a velocity for each point, {total.shape}"
            )
        if not np.isfinite(values).all():
            raise InputError(
                f"the field {name} returns NaN or infinity at {state.time:.3f} s; return finite velocities"
            )
        total += values
    return total


def follow(
    body: Body,
    pose: Float[Tensor, " D"],
    field: VelocityFunction | Sequence[VelocityFunction],
    betas: Float[Tensor, " B"] | None = None,
    trans: Float[Tensor, " 3"] | None = None,
    *,
    seconds: float = 2.0,
    fps: float = 30.0,
    obstacles: Sequence[Obstacle] = (),
    crease: float = CREASE_M,
) -> Untangled:
    """The motion of a clean pose under a field, or the sum of several, with the root held still. No gradients.

    The field is projected onto the joints and stepped as in a repair, so the body enters neither itself nor an
    obstacle. The first frame is `pose`; every frame's status is `clean` or `failed` by the exact test.

    Raises:
        InputError: if the pose collides or is in an obstacle, or if the field returns NaN or a wrong shape.
    """
    rows, fields = Rows(body, pose[None], betas), [field] if callable(field) else field
    if not (rows.usable[0] and seconds > 0 and fps > 0):
        raise InputError(
            f"cannot follow a field for {seconds} s at {fps} fps, or the pose holds NaN; give finite values"
        )
    root, pelvis = to_matrices(rows.rotvecs[0, 0]), rows.rest(0)[-body.num_joints]
    shift = pelvis - root @ pelvis + (0 if trans is None else trans.detach().cpu().numpy())
    placed = [Obstacle((obstacle.vertices - shift) @ root, obstacle.faces) for obstacle in obstacles]
    (whole, articulation), local = among(body, placed, crease), rows.local(0)
    problem = Problem(articulation, shaped(whole, rows.betas[0]), local)
    if problem.colliding or any(thing.holds(pelvis) for thing in placed):
        raise InputError("the starting pose collides with itself or an obstacle; repair it, or move the obstacle")

    free, samples, contacts = articulation.joints_of(BODY_LIMBS), articulation.sample_ids, NO_CONTACTS
    damping = articulation.stiffness.damping[:, 0, 0].copy()
    for joints_alike, stiffness in STIFFNESS.items():
        damping[list(joints_alike)] = stiffness
    poses = pose.detach().cpu().repeat(round(seconds * fps) + 1, 1)
    turnable, status = np.flatnonzero(free), np.full(len(poses), "clean", "U6")
    for frame in range(1, len(poses)):
        time, end = (frame - 1) / fps, frame / fps
        while time < end:
            problem = Problem(articulation, problem.rest, local)
            mesh = articulation.collider.posed(problem.anchor)
            vertices, joints = mesh.vertices[: len(body.template), :3], mesh.frames[PLACE::5, :3]
            points, *others = (torch.from_numpy(x @ root.T + shift) for x in (vertices[samples], vertices, joints))
            velocities = _velocities(fields, FlowState(points, time, *others)) @ root
            step = min(
                end - time,
                max(TOLERANCES.stride / (np.linalg.norm(velocities, axis=1).max() + 1e-12), 1 / fps / MOST_SUBSTEPS),
            )
            wanted = problem.target_points + step * velocities
            goal = problem.goal(free)._replace(points=wanted, softness=np.inf, stiffness=ball_joints(damping))
            local, _, contacts, *_ = problem.flow(local, goal, TOLERANCES, contacts)
            time += step + 1e-12
        poses[frame].view(-1, 3)[turnable] = torch.from_numpy(to_rotvecs(local, rows.rotvecs[0])[turnable]).to(poses)
        if problem.colliding_in(upright(body.joint_rotvecs(poses[frame, None])[0].double().numpy())):
            status[frame] = "failed"
    return Untangled(poses.to(pose.device), status)
