"""The terms that project a velocity field onto joint rotations: least squares, damping and contacts.

A field is given by where it wants the sample points to be, f = goal - x. The angular velocities w minimise
|J w - f|^2 plus a damping term that pulls each joint towards its goal rotation, while no contact closes past a margin.

Each sample point rides rigidly on one joint. J^T J is then the inertia of a tree of rigid bodies, and is summed joint
by joint (Featherstone's composite rigid bodies), with no Jacobian and no correctives. Contacts use the true surface.

With a camera, the norm is that of `cloaf.solver.camera`. A rigid motion moves a point along its ray r at the speed
r . v(c), where v(c) is the velocity that it would give the camera's centre. So the rays' share of J^T J needs only one
more sum for each joint, that of r r^T.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from cloaf.body.rig import PLACE, SLIDE_M, blended, carry, corrected, push
from cloaf.body.rotations import turn
from cloaf.body.vectors import Vec, add, cross, dot, norm, row, scale, store, sub
from cloaf.collision.contacts import clearance, rank_of, separation
from cloaf.collision.search import Shell
from cloaf.native import helper
from cloaf.simd import first_three
from cloaf.solver.joints import Stiffness, resist

_FIRST, _FORCE, _TORQUE, _MASS, _SPIN, _DRIFT, _RAYS = range(3, 10)
SUMS = 12
"""Rows of three for each joint: its points' second moments, the four sums named above, its twist, and sum r r^T."""


class Goal(NamedTuple):
    """Where a flow is heading, and with which joints."""

    columns: NDArray  # (J,) from `columns_of` the joints that may turn
    local: NDArray  # (J, 3, 3)
    spans: NDArray  # (J, 2) the sample points that each joint carries; none if it cannot move
    samples: NDArray  # (S, 4) their places at rest, and their weights
    points: NDArray  # (S, 3) where they should be
    softness: float  # metres; beyond it a point's distance counts linearly, not squared
    stiffness: Stiffness
    camera_centre: Vec  # metres
    depth_weight: float  # what a squared move along a ray costs, beside one across it; 1 without a camera


class Terms(NamedTuple):
    """Room for the field's terms at one pose."""

    pull: NDArray  # (n,) J^T f
    metric: NDArray  # (n, n) the lower triangle of J^T J
    points: NDArray  # (S, 3)
    sums: NDArray  # (`SUMS` J, 3)


class Contacts(NamedTuple):
    """Room for the known contacts."""

    which: NDArray  # (K, 5)
    ranks: NDArray  # (K,)
    gaps: NDArray  # (K,) metres, beyond the gap that is asked for
    rates: NDArray  # (K, n) at which each angular velocity opens each gap


@helper
def _twist(slides: NDArray, frames: NDArray, joint: int, k: int) -> tuple[Vec, Vec]:
    """A unit speed about a joint's axis gives a point x the velocity spin x x + drift."""
    axis = row(frames, 5 * joint + k)
    if slides[joint]:
        return (0.0, 0.0, 0.0), scale(axis, SLIDE_M)
    return axis, cross(row(frames, 5 * joint + PLACE), axis)


@helper
def _gather(sums: NDArray, at: int, value: Vec, weight: float) -> None:
    store(sums, at, add(row(sums, at), scale(value, weight)))


@helper
def _times(sums: NDArray, at: int, vector: Vec) -> Vec:
    """Multiply a vector by the matrix in the three rows of `sums` from `at` on."""
    return dot(row(sums, at), vector), dot(row(sums, at + 1), vector), dot(row(sums, at + 2), vector)


@helper
def _gather_points(frames: NDArray, joint: int, goal: Goal, terms: Terms) -> None:
    """Pose the sample points that a joint carries, and add them to its sums."""
    sums = terms.sums
    at = SUMS * joint
    discount = 1 - goal.depth_weight
    for s in range(goal.spans[joint, 0], goal.spans[joint, 1]):
        x = carry(frames, joint, row(goal.samples, s))
        store(terms.points, s, x)
        residual = sub(row(goal.points, s), x)
        force = residual
        if discount > 0:
            # The ray is the target's, which stands still, so the force is the exact gradient of the cost.
            ray = sub(row(goal.points, s), goal.camera_centre)
            force = sub(residual, scale(ray, discount * dot(ray, residual) / dot(ray, ray)))
        # This is the IRLS weight of a Charbonnier cost.
        weight = goal.samples[s, 3] / np.sqrt(1 + dot(residual, force) / (goal.softness * goal.softness))
        parts = scale(x, x[0]), scale(x, x[1]), scale(x, x[2]), x, force, cross(x, force), (1.0, 0.0, 0.0)
        for k in range(_SPIN):
            _gather(sums, at + k, parts[k], weight)
        if discount > 0:
            # J^T J takes the ray through the point itself, for which r . v(c) is exact. It shapes only the steps.
            ray = sub(x, goal.camera_centre)
            ray_weight = discount * weight / dot(ray, ray)
            for k in range(3):
                _gather(sums, at + _RAYS + k, ray, ray_weight * ray[k])


@helper
def _momentum(sums: NDArray, at: int, goal: Goal, spin: Vec, drift: Vec) -> tuple[Vec, Vec]:
    """Return the angular and linear momentum, in the goal's metric, that a twist gives the points summed at `at`."""
    first_moment = row(sums, at + _FIRST)
    trace = sums[at, 0] + sums[at + 1, 1] + sums[at + 2, 2]
    linear = add(scale(drift, sums[at + _MASS, 0]), cross(spin, first_moment))
    angular = sub(add(cross(first_moment, drift), scale(spin, trace)), _times(sums, at, spin))
    if goal.depth_weight < 1:
        velocity_at_camera = add(cross(spin, goal.camera_centre), drift)
        along_rays = _times(sums, at + _RAYS, velocity_at_camera)
        linear = sub(linear, along_rays)
        angular = sub(angular, cross(goal.camera_centre, along_rays))
    return angular, linear


@helper
def field_terms(parents: NDArray, slides: NDArray, frames: NDArray, local: NDArray, goal: Goal, terms: Terms) -> None:
    """Fill `terms`, with the damping. Entries of the metric for unrelated joints are left as they were."""
    pull, metric, _, sums = terms
    for at in range(len(sums)):
        store(sums, at, (0.0, 0.0, 0.0))
    for joint in range(len(parents) - 1, -1, -1):
        at = SUMS * joint
        _gather_points(frames, joint, goal, terms)
        # Children come first, so these sums now cover every point below the joint.
        if parents[joint] >= 0:
            for k in range(_SPIN):
                _gather(sums, SUMS * parents[joint] + k, row(sums, at + k), 1.0)
            for k in range(_RAYS, SUMS):
                _gather(sums, SUMS * parents[joint] + k, row(sums, at + k), 1.0)
        own = goal.columns[joint]
        if own < 0:
            continue
        for k in range(3):
            spin, drift = _twist(slides, frames, joint, k)
            pull[own + k] = dot(spin, row(sums, at + _TORQUE)) + dot(drift, row(sums, at + _FORCE))
            angular, linear = _momentum(sums, at, goal, spin, drift)
            above = joint
            while above >= 0:
                for i in range(3 if goal.columns[above] >= 0 else 0):
                    spin, drift = _twist(slides, frames, above, i)
                    metric[own + k, goal.columns[above] + i] = dot(spin, angular) + dot(drift, linear)
                above = parents[above]
        resist(goal.stiffness, local, goal.local, joint, own, pull, metric)


@helper
def fastest_point(
    parents: NDArray, slides: NDArray, frames: NDArray, goal: Goal, terms: Terms, velocity: NDArray
) -> float:
    """How far, in metres and to first order, the sample point that moves most goes under angular velocities (n,)."""
    most, sums = 0.0, terms.sums
    for joint in range(len(parents)):
        spin = drift = (0.0, 0.0, 0.0)
        if parents[joint] >= 0:
            spin, drift = row(sums, SUMS * parents[joint] + _SPIN), row(sums, SUMS * parents[joint] + _DRIFT)
        for k in range(3 if goal.columns[joint] >= 0 else 0):
            twist, speed = _twist(slides, frames, joint, k), velocity[goal.columns[joint] + k]
            spin, drift = add(spin, scale(twist[0], speed)), add(drift, scale(twist[1], speed))
        store(sums, SUMS * joint + _SPIN, spin)
        store(sums, SUMS * joint + _DRIFT, drift)
        for s in range(goal.spans[joint, 0], goal.spans[joint, 1]):
            move = add(cross(spin, row(terms.points, s)), drift)
            most = dot(move, move) if dot(move, move) > most else most
    return np.sqrt(most)


@helper
def contact_terms(
    shell: Shell,
    base: NDArray,
    local: NDArray,
    frames: NDArray,
    bends: NDArray,
    columns: NDArray,
    contacts: Contacts,
    k: int,
    room: NDArray,
) -> None:
    """Measure contact k. `base` and `bends` are as for `corrected`, and `room` (8, 3) is overwritten."""
    rig, spacing = shell.rig, shell.spacing
    for corner in range(4):
        vertex = contacts.which[k, 1 + corner]
        store(room, 4 + corner, corrected(rig, base, bends, vertex))
        store(room, corner, first_three(blended(rig, frames, vertex, row(room, 4 + corner))))
    points, rates = (row(room, 0), row(room, 1), row(room, 2), row(room, 3)), contacts.rates[k]
    offset, shares = separation(contacts.which[k, 0], points)
    contacts.gaps[k] = norm(offset) - clearance(spacing.gap, spacing.zones, contacts.which[k, 1], contacts.which[k, 4])
    contacts.ranks[k] = rank_of(points, offset, shares)
    for i in range(len(rates)):
        rates[i] = 0.0
    for corner in range(4):
        if shares[corner] != 0:
            force = scale(offset, shares[corner] / (norm(offset) + 1e-300))
            push(rig, local, frames, columns, contacts.which[k, 1 + corner], row(room, 4 + corner), force, rates)


@helper
def advance(columns: NDArray, velocity: NDArray, share: float, local: NDArray, ahead: NDArray) -> None:
    """Write into `ahead` the pose that a share of some angular velocities (n,) leads to."""
    for joint in range(len(local)):
        for k in range(9):
            ahead[joint, k // 3, k % 3] = local[joint, k // 3, k % 3]
        at = columns[joint]
        if at >= 0:
            turn(ahead, joint, scale((velocity[at], velocity[at + 1], velocity[at + 2]), share))
