"""A collision-free motion between two clean poses."""

from collections.abc import Iterator
from itertools import islice
from typing import Literal

import numpy as np
import roma
import torch
from jaxtyping import Float
from numpy.typing import NDArray
from torch import Tensor

from cloaf.body.model import Body
from cloaf.body.rotations import differences, to_rotvecs, turned
from cloaf.collision import CREASE_M
from cloaf.collision.check import check
from cloaf.collision.rows import Rows
from cloaf.errors import InputError
from cloaf.flow.learned import LearnedField, field_for
from cloaf.solver import starts
from cloaf.solver.articulation import articulation_of
from cloaf.solver.descent import COARSE, MARGIN_M, Tolerances
from cloaf.solver.limbs import BODY_LIMBS
from cloaf.solver.outcome import Untangled
from cloaf.solver.problem import Problem

ARRIVED_M = 0.004
WAYPOINT_M = 0.03
PASSING = Tolerances(MARGIN_M, 3e-3, 40)
DETOURS = 40


def _between(start: NDArray, end: NDArray, share: float) -> NDArray:
    return turned(start, share * differences(start, end))


def _leg(problem: Problem, start: NDArray, field: "LearnedField | None") -> NDArray | None:
    """The checked steps (steps, J, 3, 3) from a clean pose to the problem's clean target; None if they get stuck."""
    free, count = np.arange(len(start)) > 0, 2 + int(problem.moves(start).max() / WAYPOINT_M)
    waypoints = [_between(start, problem.target, share) for share in np.linspace(0, 1, count)[1:]]
    if field is not None:
        route = field.route(problem, torch.from_numpy(problem.target).float(), start, free, count - 1)[1]
        waypoints = [problem.mix(BODY_LIMBS, learned, plain) for learned, plain in zip(route, waypoints, strict=True)]
    passed = problem.flow_along(start, waypoints, free, PASSING)
    last = problem.flow(passed.local, problem.goal(free), COARSE, passed.contacts)
    arrived = problem.moves(last.local).max() < ARRIVED_M
    return np.concatenate([passed.path, last.path, problem.target[None]]) if arrived else None


def _detours(problem: Problem, start: NDArray) -> Iterator[NDArray]:
    """Clean poses to pass through, ever further from the middle of the straight way."""
    middle = problem.towards(_between(start, problem.target, 0.5))
    blocked = frozenset().union(
        *(problem.colliding_in(_between(start, problem.target, t)) for t in np.linspace(0, 1, 20))
    )
    bulges = np.stack([starts.jitters(problem.articulation, 0, attempt) for attempt in range(3)], 1)[8:].reshape(
        -1, len(start), 3
    )
    poses = (middle.mix(blocked or BODY_LIMBS, turned(middle.target, bulge)) for bulge in bulges)
    yield from islice((pose for pose in poses if not problem.colliding_in(pose)), DETOURS)
    if (spread := starts.rest_pose(middle, BODY_LIMBS)) is not None:
        yield spread


def _path(problem: Problem, start: NDArray, field: "LearnedField | None") -> NDArray | None:
    def join(one: NDArray, other: NDArray) -> NDArray | None:
        forth = _leg(problem.towards(other), one, field)
        back = _leg(problem.towards(one), other, field) if forth is None else None
        return forth if back is None else back[::-1]

    if (straight := join(start, problem.target)) is not None:
        return straight
    for via in _detours(problem, start):
        if (there := join(start, via)) is not None and (onward := join(via, problem.target)) is not None:
            return np.concatenate([there, onward])
    return None


def interpolate(
    body: Body,
    start: Float[Tensor, " D"],
    end: Float[Tensor, " D"],
    betas: Float[Tensor, " B"] | None = None,
    *,
    frames: int = 30,
    field: Literal["direct", "learned"] | LearnedField = "direct",
    crease: float = CREASE_M,
) -> Untangled:
    """`frames` poses from `start` to `end`, both included bit for bit, at an even speed. No gradients.

    Limbs slide round each other, or take a detour, where the straight way collides. Every frame is put to the exact
    test, and its status is `clean` or `failed`.

    Raises:
        InputError: if either end collides, or no way between them is found.
    """
    if start.ndim != 1 or start.shape != end.shape or frames < 2:
        raise InputError(
            f"cannot make {frames} frames from {start.shape} and {end.shape}; give two poses (72,) and 2 or more"
        )
    ends = torch.stack([start, end]).detach()
    for name, count in zip(("start", "end"), check(body, ends, betas, crease=crease).crossings.tolist(), strict=True):
        if count:
            cause = "holds NaN" if count < 0 else f"collides, with {count} crossing triangles"
            raise InputError(f"the {name} pose {cause}; repair it first with `cloaf fix` or `cloaf.untangle`")
    rows = Rows(body, ends, betas)
    problem = Problem(articulation_of(body, crease), rows.rest(0), rows.local(1))
    if (path := _path(problem, rows.local(0), None if field == "direct" else field_for(field, body))) is None:
        raise InputError("found no collision-free way between the two poses; interpolate through a pose in between")

    strides = np.linalg.norm(np.diff([problem.points(local) for local in path], axis=0), axis=-1).mean(1)
    travelled = np.r_[0, (strides + 1e-12).cumsum()]
    places = np.interp(np.linspace(0, travelled[-1], frames), travelled, np.arange(len(path)))
    poses = roma.rotvec_slerp(*ends.cpu().double().view(2, -1, 3), torch.linspace(0, 1, frames, dtype=torch.float64))
    used = body.joints_used(poses.shape[1])
    free = np.isin(np.arange(body.num_joints), range(1, used))
    for frame, place in enumerate(places[1:-1], 1):
        step, share = int(place), place % 1
        wanted = problem.towards(_between(path[step], path[step + 1], share))
        # A chord between two checked steps can cut a corner; then flow to it from the step before.
        local = wanted.flow(path[step].copy(), wanted.goal(free), COARSE).local if wanted.colliding else wanted.target
        poses[frame, 1:used] = torch.from_numpy(to_rotvecs(local, rows.rotvecs[0])[1:used])
    result = torch.cat([ends[:1], poses[1:-1].flatten(1).to(ends), ends[1:]])
    return Untangled(result, np.where(check(body, result, betas, crease=crease).clean.cpu().numpy(), "clean", "failed"))
