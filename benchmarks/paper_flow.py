"""The CLOAF paper's flow with no guard, and the fields that `benchmarks.fields` tries in it. See docs/paper-flow.md.

A field here is a function of position alone: it is asked about places, and is never told which vertex is there.
Velocities are in metres per unit of s = -log(time left). The body has the mean shape and a fixed root.
"""

import math
from collections.abc import Callable
from pathlib import Path
from typing import Literal, NamedTuple

import numba
import numpy as np
import torch
from jaxtyping import Float
from numpy.typing import NDArray
from torch import Tensor, nn

import cloaf
from benchmarks.common import clips
from cloaf.body.rig import rest_shape, rig_of
from cloaf.body.rotations import apply_rotvecs, log_map, relative_rotvecs, to_matrices
from cloaf.body.vectors import row
from cloaf.collision import CREASE_M
from cloaf.collision.collider import collider_of
from cloaf.collision.contacts import separation
from cloaf.flow import load_field
from cloaf.flow.network import FieldTarget, sample_points
from tests.solver.jacobians import point_jacobian

BODY = cloaf.load_body()
REST = rest_shape(BODY, np.zeros(0))
SAMPLE_IDS = sample_points(BODY, 1000)
BODY_JOINTS = slice(1, 22)
TIMES = 5.3 * np.linspace(0, 1, 25) ** 2
"""The ends of Euler's steps, which are shortest where the body is fastest. At the last, 0.5% of the time is left."""
RIDGE = 1e-3
CONTACT_REACH_M = 0.02
CONTACT_WEIGHT = 30.0
MAX_CONTACTS = 60


class State(NamedTuple):
    """What a field knows besides the position: the current pose, the target and the time."""

    rotations: Float[NDArray, "24 3 3"]
    target: Float[NDArray, "24 3 3"]
    time_left: float
    points: Float[NDArray, "S 3"]
    """The sample points in the current pose."""
    velocities: Float[NDArray, "S 3"]
    """Their velocities on the straight path to the target."""


Field = Callable[[Float[Tensor, "P 3"], State], Float[Tensor, "P 3"]]
Contacts = Literal["none", "samples", "differences"]


def as_tensor(values: NDArray) -> Tensor:
    return torch.tensor(values, dtype=torch.float32)


def linearise(rotations: NDArray, vertex_ids: NDArray) -> tuple[Float[NDArray, "S 3"], Float[NDArray, "S 3 63"]]:
    """Return posed vertices, and their Jacobian in metres per radian about the body joints' axes."""
    points, jacobian = point_jacobian(rig_of(BODY), REST, rotations, vertex_ids)
    return points, jacobian[..., 3:66]


def kernel_field(width: float) -> Field:
    """Return the blend of the sample points' wanted velocities under a Gaussian whose sigma is `width` metres."""

    def field(positions: Tensor, state: State) -> Tensor:
        """Return the velocities (P, 3) at positions (P, 3)."""
        logits = torch.cdist(positions, as_tensor(state.points)).square() / (-2 * width**2)
        # The floor keeps the weights clear of denormal numbers, which are slow.
        logits = (logits - logits.amax(dim=1, keepdim=True)).clamp_min(-30)
        return logits.softmax(dim=1) @ as_tensor(state.velocities)

    return field


def recipe_field(path: Path | None = None) -> Field:
    """Return the network that the `field` recipe wrote to `path`, or the shipped one."""
    network = load_field(BODY, path).network
    rest_joints = as_tensor(REST[None, -BODY.num_joints :])

    def field(positions: Tensor, state: State) -> Tensor:
        """Return the velocities (P, 3) at positions (P, 3)."""
        target = FieldTarget(BODY.parents, rest_joints, as_tensor(state.target[None]), torch.ones(1, 21))
        offsets = as_tensor(relative_rotvecs(state.target, state.rotations)[None, BODY_JOINTS])
        # The network takes only its output's scale from the goal: the root mean square of the way to go.
        goal = positions + math.sqrt(np.square(state.velocities).mean())
        time_left = torch.tensor([state.time_left])
        return network(target, target.skeleton(offsets), positions[None], goal[None], offsets, time_left)[0]

    return field


class LinearField(nn.Module):
    """A network with no hint that learns quickly: f = M(x, pose) (target - pose), where M is fitted to the Jacobian."""

    def __init__(self, width: int = 128) -> None:
        super().__init__()
        self.from_position = nn.Linear(3, width)
        self.from_pose = nn.Linear(63, width)
        hidden = [module for _ in range(3) for module in (nn.SiLU(), nn.Linear(width, width))]
        self.layers = nn.Sequential(*hidden, nn.SiLU(), nn.Linear(width, 3 * 63))

    def matrices(self, positions: Float[Tensor, "*N P 3"], poses: Float[Tensor, "*N 63"]) -> Tensor:
        """Return M, (*N, P, 3, 63) in metres per radian. The factors bring inputs and outputs near to one."""
        features = self.from_position(10 * positions) + self.from_pose(poses)[..., None, :]
        return 0.1 * self.layers(features).unflatten(-1, (3, 63))

    def forward(self, positions: Tensor, state: State) -> Tensor:
        pose = as_tensor(log_map(state.rotations)[BODY_JOINTS].ravel())
        to_target = as_tensor(relative_rotvecs(state.rotations, state.target)[BODY_JOINTS].ravel())
        return self.matrices(positions, pose) @ to_target


@torch.enable_grad()
def linear_field(path: Path, steps: int = 8000) -> Field:
    """Return the `LinearField` at `path`. If there is none, train it on clean training poses with 0.1 rad of noise."""
    network = LinearField()
    if path.exists():
        network.load_state_dict(torch.load(path, weights_only=True))
        return network
    poses = torch.cat(clips("train"))[::3]
    poses[:, 3:66] += 0.1 * torch.randn(len(poses), 63)
    poses[:, :3] = 0
    poses = poses[cloaf.check(BODY, poses).clean]
    rng = np.random.default_rng(0)
    optimiser = torch.optim.Adam(network.parameters())
    schedule = torch.optim.lr_scheduler.OneCycleLR(optimiser, 5e-3, total_steps=steps, pct_start=0.05)
    for _ in range(steps):
        batch = poses[rng.integers(len(poses), size=24)]
        samples = [linearise(pose, rng.choice(SAMPLE_IDS, 48)) for pose in to_matrices(batch.view(-1, 24, 3).numpy())]
        points, jacobians = (as_tensor(np.stack(column)) for column in zip(*samples, strict=True))
        loss = 100 * (network.matrices(points, batch[:, 3:66]) - jacobians).square().mean()
        optimiser.zero_grad()
        loss.backward()
        optimiser.step()
        schedule.step()
    torch.save(network.state_dict(), path)
    return network


@numba.njit
def barycentric(kinds: NDArray, corners: Float[NDArray, "C 4 3"]) -> Float[NDArray, "C 4"]:
    """Return each corner's weight in its contact's nearest points: positive on one side, and negative on the other."""
    weights = np.empty((len(kinds), 4))
    for index, four in enumerate(corners):
        weights[index] = separation(kinds[index], (row(four, 0), row(four, 1), row(four, 2), row(four, 3)))[1]
    return weights


def contact_rows(field: Field, state: State, contacts: Contacts) -> tuple[Float[NDArray, "R 63"], Float[NDArray, " R"]]:
    """Return more rows of J and f, at the nearest points of surfaces that nearly touch. The paper detects no contacts.

    With `samples` each point is to follow the field. With `differences` only the vector between the two is.
    """
    collider = collider_of(BODY, CREASE_M)
    mesh = collider.skin(collider.reference_poses([REST], state.rotations[None])[0])
    hits, crossed = collider.find_hits(mesh, CONTACT_REACH_M)
    if crossed or not len(hits.pairs):
        return np.zeros((0, 63)), np.zeros(0)
    gaps, first_seen = np.unique(hits.keys, return_index=True)
    nearest = hits.pairs[first_seen[:MAX_CONTACTS]]
    corners, corner_jacobians = linearise(state.rotations, nearest[:, 1:].flatten())
    corners = corners.reshape(-1, 4, 3)
    signed = barycentric(nearest[:, 0], corners)
    sides = np.stack([signed, -signed], axis=1).clip(min=0)
    jacobians = sides @ corner_jacobians.reshape(-1, 4, 3 * 63)
    velocities = field(as_tensor(sides @ corners).view(-1, 3), state).numpy().reshape(-1, 2, 3)
    if contacts == "differences":
        jacobians = np.diff(jacobians, axis=1)
        velocities = np.diff(velocities, axis=1)
    # A contact's weight is zero at the edge of the reach, and grows without bound as its gap closes.
    nearness = CONTACT_REACH_M / gaps[:MAX_CONTACTS, None, None].clip(min=1e-5) - 1
    scale = math.sqrt(CONTACT_WEIGHT) * nearness
    return (scale * jacobians).reshape(-1, 63), (scale * velocities).ravel()


@torch.no_grad()
def integrate(field: Field, start: Tensor, target: Tensor, contacts: Contacts = "none") -> tuple[Tensor, list[State]]:
    """Return where equation 6 ends, (72,), from a start to a target (72,), and the state before each step."""
    rotations = to_matrices(start.view(24, 3).numpy())
    target_rotations = to_matrices(target.view(24, 3).numpy())
    states = []
    for time, step in zip(TIMES[:-1], np.diff(TIMES), strict=True):
        points, jacobian = linearise(rotations, SAMPLE_IDS)
        jacobian = jacobian.reshape(-1, 63)
        wanted = jacobian @ relative_rotvecs(rotations, target_rotations)[BODY_JOINTS].ravel()
        state = State(rotations, target_rotations, math.exp(-time), points, wanted.reshape(-1, 3))
        states.append(state)
        velocities = field(as_tensor(points), state).numpy().ravel()
        if contacts != "none":
            more_jacobian, more_velocities = contact_rows(field, state, contacts)
            jacobian = np.concatenate([jacobian, more_jacobian])
            velocities = np.concatenate([velocities, more_velocities])
        # Equation 5: the joints' angular velocities are the pseudo-inverse of J applied to the field.
        omega = np.zeros((24, 3))
        jtj = jacobian.T @ jacobian + RIDGE * np.eye(63)
        omega[BODY_JOINTS] = np.linalg.solve(jtj, jacobian.T @ velocities).reshape(21, 3)
        rotations = apply_rotvecs(rotations, step * omega)
    return as_tensor(log_map(rotations).ravel()), states


@torch.no_grad()
def advect(field: Field, start: Tensor, states: list[State]) -> Float[Tensor, "V 3"]:
    """Return where equation 1 takes the vertices of a start (72,), in the very field that `integrate` followed."""
    vertices = BODY.pose(start[None]).vertices[0]
    for state, step in zip(states, np.diff(TIMES), strict=True):
        vertices = vertices + step * field(vertices, state)
    return vertices
