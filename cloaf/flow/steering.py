"""Moving a body by a velocity field of the user's own (CLOAF, section 4.4)."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import torch
from jaxtyping import Float
from numpy.typing import ArrayLike, NDArray
from torch import Tensor

from cloaf.body.model import Body
from cloaf.body.rig import rest_shape
from cloaf.body.rotations import to_matrices, to_rotvecs
from cloaf.collision import CREASE_M
from cloaf.collision.rows import SingleBodyRows, rotations_without_root
from cloaf.errors import InputError
from cloaf.flow.obstacles import Obstacle, attach_obstacles
from cloaf.solver.descent import MARGIN_M, Tolerances
from cloaf.solver.joints import ball_joints
from cloaf.solver.limbs import BODY_LIMBS
from cloaf.solver.outcome import Untangled
from cloaf.solver.problem import NO_CONTACTS, Problem

TOLERANCES = Tolerances(MARGIN_M, 5e-4, 30)
STIFFNESS = {(3, 6, 9): 3e-2, (12, 15): 1e-2, (13, 14): 3e-2, (7, 8, 20, 21): 2e-3}
"""The spine, neck, collars, ankles and wrists resist a field more than other joints do, as they would in a person."""
MOST_STEPS_PER_FRAME = 50
SLOWING_DISTANCE_M = 0.1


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
        """Return the blended field of CLOAF's equation 11, in metres a second."""
        if isinstance(self.source, int):
            centre = state.joints[self.source]
        else:
            centre = state.vertices[list(self.source)].mean(dim=0)
        to_target = torch.as_tensor(np.asarray(self.target, float)) - centre
        distances = (state.points - centre).norm(dim=1, keepdim=True)
        r = ((distances - self.inner) / (self.outer - self.inner)).clamp(0, 1)
        # Equation 10 is the sum of the last two Bernstein polynomials of degree four.
        blend = 4 * r**3 * (1 - r) + r**4
        return (1 - blend) * self.speed * to_target / to_target.norm().clamp_min(SLOWING_DISTANCE_M)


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
    """Return the motion of a clean pose under a field, or the sum of several, with the root held still.

    The field is projected onto the joints and stepped as in a repair, so the body enters neither itself nor an
    obstacle. The first frame is `pose`; every frame's status is `clean` or `failed` by the exact test. There are no
    gradients.

    Raises:
        InputError: if the pose collides or is in an obstacle, or if the field returns NaN or a wrong shape.
    """
    start = SingleBodyRows(body, pose[None], betas)
    if not (start.usable[0] and seconds > 0 and fps > 0):
        raise InputError(
            f"cannot follow a field for {seconds} s at {fps} fps, or the pose holds NaN; give finite values"
        )
    fields = [field] if callable(field) else field
    steered = _SteeredBody(body, start, trans, obstacles, crease)
    free_joints = np.flatnonzero(steered.is_free)

    poses = pose.detach().cpu().repeat(round(seconds * fps) + 1, 1)
    status = np.full(len(poses), "clean", "U6")
    for frame in range(1, len(poses)):
        steered.advance(fields, (frame - 1) / fps, frame / fps)
        rotvecs = to_rotvecs(steered.rotations, start.rotvecs[0])
        poses[frame].view(-1, 3)[free_joints] = torch.from_numpy(rotvecs[free_joints]).to(poses)
        # The test is of the pose as it is stored, after rounding to the input's dtype.
        stored_rotvecs = body.joint_rotvecs(poses[frame, None])[0].double().numpy()
        if steered.problem.colliding_in(rotations_without_root(stored_rotvecs)):
            status[frame] = "failed"
    return Untangled(poses.to(pose.device), status)


class _SteeredBody:
    """A body among obstacles that moves by checked steps. The solver works without the root's rotation and place."""

    def __init__(
        self, body: Body, start: SingleBodyRows, trans: Tensor | None, obstacles: Sequence[Obstacle], crease: float
    ) -> None:
        self.num_vertices = len(body.template)
        # A point x of the solver is R x + t in the world, where the root turns the body about its pelvis.
        pelvis = start.rest_shape(0)[-body.num_joints]
        self.root_rotation = to_matrices(start.rotvecs[0, 0])
        self.translation = pelvis - self.root_rotation @ pelvis
        if trans is not None:
            self.translation = self.translation + trans.detach().cpu().numpy()
        obstacles = [Obstacle(self._from_world(obstacle.vertices), obstacle.faces) for obstacle in obstacles]

        body_with_obstacles, self.articulation = attach_obstacles(body, obstacles, crease)
        self.rotations = start.rotations(0)
        self.problem = Problem(self.articulation, rest_shape(body_with_obstacles, start.betas[0]), self.rotations)
        if self.problem.colliding or any(obstacle.holds(pelvis) for obstacle in obstacles):
            raise InputError("the starting pose collides with itself or an obstacle; repair it, or move the obstacle")

        self.is_free = self.articulation.joints_of(BODY_LIMBS)
        self.contacts = NO_CONTACTS
        damping = self.articulation.stiffness.damping[:, 0, 0].copy()
        for joints, stiffness in STIFFNESS.items():
            damping[list(joints)] = stiffness
        self.stiffness = ball_joints(damping)

    def advance(self, fields: Sequence[VelocityFunction], time: float, end: float) -> None:
        """Follow the fields from one time to another, in seconds, by Euler steps that no point can tunnel in."""
        shortest_step = (end - time) / MOST_STEPS_PER_FRAME
        while time < end:
            self.problem = Problem(self.articulation, self.problem.rest, self.rotations)
            velocities = _total_velocities(fields, self._state(time)) @ self.root_rotation
            top_speed = np.linalg.norm(velocities, axis=1).max()
            safe_step = TOLERANCES.max_step / (top_speed + 1e-12)
            step = min(end - time, max(safe_step, shortest_step))
            # The descent projects the points' moves onto the joints, as equation 5 does, but subject to contacts.
            points = self.problem.target_points + step * velocities
            goal = self.problem.goal(self.is_free)._replace(points=points, softness=np.inf, stiffness=self.stiffness)
            descent = self.problem.descend(self.rotations, goal, TOLERANCES, self.contacts)
            self.rotations = descent.rotations
            self.contacts = descent.contacts
            time += step + 1e-12  # Rounding must not leave a sliver of the frame.

    def _state(self, time: float) -> FlowState:
        """Return the body as a field sees it, in the world."""
        mesh = self.articulation.collider.skin(self.problem.reference)
        vertices = mesh.vertices[: self.num_vertices, :3]
        points = vertices[self.articulation.sample_ids]
        return FlowState(self._to_world(points), time, self._to_world(vertices), self._to_world(mesh.joints))

    def _to_world(self, points: NDArray) -> Tensor:
        """Return the solver's points (P, 3) in the world."""
        return torch.from_numpy(points @ self.root_rotation.T + self.translation)

    def _from_world(self, points: NDArray) -> NDArray:
        """Return world points (P, 3) as the solver's."""
        return (points - self.translation) @ self.root_rotation


def _total_velocities(fields: Sequence[VelocityFunction], state: FlowState) -> NDArray:
    """Return the sum (S, 3) of the user's fields in metres a second, once each has been checked."""
    total = np.zeros(state.points.shape)
    for field in fields:
        output = field(state)
        if isinstance(output, Tensor):
            output = output.detach().cpu().double().numpy()
        velocities = np.asarray(output, float)
        name = getattr(field, "__name__", type(field).__name__)
        if velocities.shape not in (total.shape, (3,)):
            raise InputError(
                f"the field {name} returns shape {velocities.shape}; return a velocity for each point, {total.shape}"
            )
        if not np.isfinite(velocities).all():
            raise InputError(
                f"the field {name} returns NaN or infinity at {state.time:.3f} s; return finite velocities"
            )
        total += velocities
    return total
