"""A collision-free motion between two clean poses.

Poses are local rotations (J, 3, 3) here, and a path is a stack (steps, J, 3, 3) of clean poses, a checked step apart.
"""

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
from cloaf.body.rotations import apply_rotvecs, relative_rotvecs, to_rotvecs
from cloaf.collision import CREASE_M
from cloaf.collision.check import check
from cloaf.collision.rows import SingleBodyRows
from cloaf.errors import InputError
from cloaf.flow.learned import LearnedField, field_for
from cloaf.solver import starts
from cloaf.solver.articulation import articulation_of
from cloaf.solver.descent import COARSE, MARGIN_M, Tolerances
from cloaf.solver.limbs import BODY_LIMBS
from cloaf.solver.outcome import Untangled
from cloaf.solver.problem import Problem

ARRIVED_M = 0.004
"""A path has arrived when no point is further than this from the end pose."""
WAYPOINT_SPACING_M = 0.03
AT_WAYPOINTS = Tolerances(MARGIN_M, 3e-3, 40)
"""Loose, since a waypoint only has to be passed."""
MOST_DETOURS = 40
GEODESIC_SAMPLES = 20
JITTER_DIRECTIONS = 3
SMALL_JITTERS = 8
"""So many of the smallest jitters are passed over, since they hardly leave the direct way."""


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
    """Return `frames` poses from `start` to `end`, both included bit for bit, at an even speed, without gradients.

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
    _require_clean_ends(body, ends, betas, crease)
    rows = SingleBodyRows(body, ends, betas)
    problem = Problem(articulation_of(body, crease), rows.rest_shape(0), rows.rotations(1))
    learned_field = None if field == "direct" else field_for(field, body)
    path = _find_path(problem, rows.rotations(0), learned_field)
    if path is None:
        raise InputError("found no collision-free way between the two poses; interpolate through a pose in between")

    # The root, and any joint that this body lacks, cannot collide, and simply takes the shortest arc.
    end_rotvecs = ends.cpu().double().view(2, -1, 3)
    rotvecs = roma.rotvec_slerp(end_rotvecs[0], end_rotvecs[1], torch.linspace(0, 1, frames, dtype=torch.float64))
    on_path = slice(1, body.joints_used(rotvecs.shape[1]))
    is_free = np.zeros(body.num_joints, bool)
    is_free[on_path] = True
    positions = _even_positions(problem, path, frames)
    for frame in range(1, frames - 1):
        rotations = _clean_pose_at(problem, path, positions[frame], is_free)
        rotvecs[frame, on_path] = torch.from_numpy(to_rotvecs(rotations, rows.rotvecs[0])[on_path])

    poses = torch.cat([ends[:1], rotvecs[1:-1].flatten(1).to(ends), ends[1:]])
    is_clean = check(body, poses, betas, crease=crease).clean.cpu().numpy()
    return Untangled(poses, np.where(is_clean, "clean", "failed"))


def _require_clean_ends(body: Body, ends: Float[Tensor, "2 D"], betas: Tensor | None, crease: float) -> None:
    """Raise InputError if the start or the end pose collides, or is no pose."""
    crossings = check(body, ends, betas, crease=crease).crossings.tolist()
    for name, count in zip(("start", "end"), crossings, strict=True):
        if count:
            cause = "holds NaN" if count < 0 else f"collides, with {count} crossing triangles"
            raise InputError(f"the {name} pose {cause}; repair it first with `cloaf fix` or `cloaf.untangle`")


def _find_path(problem: Problem, start: NDArray, field: LearnedField | None) -> NDArray | None:
    """Return a path from a pose to the problem's target, directly or by one detour, or None if none is found."""
    direct_path = _connect(problem, start, problem.target, field)
    if direct_path is not None:
        return direct_path
    for via in _detours(problem, start):
        first_leg = _connect(problem, start, via, field)
        if first_leg is None:
            continue
        second_leg = _connect(problem, via, problem.target, field)
        if second_leg is not None:
            return np.concatenate([first_leg, second_leg])
    return None


def _connect(problem: Problem, start: NDArray, end: NDArray, field: LearnedField | None) -> NDArray | None:
    """Return a path between two poses, or None. A limb that is caught going one way may pass going the other."""
    forward = _descend_to_target(problem.towards(end), start, field)
    if forward is not None:
        return forward
    backward = _descend_to_target(problem.towards(start), end, field)
    return None if backward is None else backward[::-1]


def _descend_to_target(problem: Problem, start: NDArray, field: LearnedField | None) -> NDArray | None:
    """Return the checked steps from a clean pose to the problem's clean target, or None if they get stuck."""
    is_free = np.arange(len(start)) > 0
    num_waypoints = 1 + int(problem.moves(start).max() / WAYPOINT_SPACING_M)
    shares = np.linspace(0, 1, num_waypoints + 1)[1:]
    waypoints = [_slerp(start, problem.target, share) for share in shares]
    if field is not None:
        # The learned field leads the body's joints. Fingers keep to the geodesic.
        target = torch.from_numpy(problem.target).float()
        _, route = field.route(problem, target, start, is_free, num_waypoints)
        waypoints = [problem.mix(BODY_LIMBS, learned, plain) for learned, plain in zip(route, waypoints, strict=True)]

    along = problem.descend_along(start, waypoints, is_free, AT_WAYPOINTS)
    final = problem.descend(along.rotations, problem.goal(is_free), COARSE, along.contacts)
    if not problem.moves(final.rotations).max() < ARRIVED_M:
        return None
    return np.concatenate([along.path, final.path, problem.target[None]])


def _detours(problem: Problem, start: NDArray) -> Iterator[NDArray]:
    """Yield clean poses to pass through, ever further from the middle of the geodesic."""
    blocked_limbs: frozenset[int] = frozenset()
    for share in np.linspace(0, 1, GEODESIC_SAMPLES):
        blocked_limbs |= problem.colliding_in(_slerp(start, problem.target, share))

    middle = problem.towards(_slerp(start, problem.target, 0.5))
    by_direction = [starts.jitters(problem.articulation, 0, attempt) for attempt in range(JITTER_DIRECTIONS)]
    jitters = np.stack(by_direction, axis=1)[SMALL_JITTERS:].reshape(-1, len(start), 3)
    candidates = (middle.mix(blocked_limbs or BODY_LIMBS, apply_rotvecs(middle.target, jitter)) for jitter in jitters)
    yield from islice((pose for pose in candidates if not problem.colliding_in(pose)), MOST_DETOURS)

    spread_out = starts.rest_pose(middle, BODY_LIMBS)
    if spread_out is not None:
        yield spread_out


def _even_positions(problem: Problem, path: NDArray, frames: int) -> Float[NDArray, " frames"]:
    """Return each frame's fractional step along a path, so that the body's points move at an even mean speed."""
    points = np.array([problem.points(rotations) for rotations in path])
    step_lengths = np.linalg.norm(np.diff(points, axis=0), axis=-1).mean(axis=1)
    travelled = np.concatenate([[0], (step_lengths + 1e-12).cumsum()])  # `interp` needs it to rise strictly.
    return np.interp(np.linspace(0, travelled[-1], frames), travelled, np.arange(len(path)))


def _clean_pose_at(problem: Problem, path: NDArray, position: float, is_free: NDArray) -> NDArray:
    """Return a clean pose at a fractional step of a path."""
    step = int(position)
    on_chord = problem.towards(_slerp(path[step], path[step + 1], position % 1))
    if not on_chord.colliding:
        return on_chord.target
    # The chord between two checked steps has cut a corner, so descend towards it from the step before.
    return on_chord.descend(path[step].copy(), on_chord.goal(is_free), COARSE).rotations


def _slerp(start: NDArray, end: NDArray, share: float) -> NDArray:
    """Return the pose at a share of the geodesic between two poses."""
    return apply_rotvecs(start, share * relative_rotvecs(start, end))
