"""The terms that project a velocity field onto joint rotations: least squares, damping and contacts.

A field is given by where it wants the sample points to be, f = goal - x. The angular velocities w minimise
|J w - f|^2 plus a damping term that pulls each joint towards its goal rotation, while no contact closes past a margin.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from cloaf.body.rig import Frames, Rig, differentiate
from cloaf.body.rotations import between
from cloaf.body.vectors import dot, norm, row, scale, store, sub
from cloaf.collision.contacts import separation
from cloaf.native import kernel, tight

COMFORT_RAD = 0.3
"""A joint this far from its goal is pulled twice as hard per radian, so that no one joint takes a large turn."""


class Goal(NamedTuple):
    """Where a flow is heading, and with which joints."""

    free: int  # the set of joints that may turn
    local: NDArray  # (J, 3, 3)
    vertex_ids: NDArray  # (S,) sample points
    points: NDArray  # (S, 3)
    weight: float  # of one sample point
    softness: float  # metres; beyond it a point's distance counts linearly, not squared
    damping: NDArray  # (J,) square metres per square radian


@tight
def _add_point(jacobian: NDArray, weight: float, miss: tuple, moving: NDArray, pull: NDArray, metric: NDArray) -> None:
    count = 0
    for i in range(len(pull)):
        velocity = row(jacobian, i)
        if dot(velocity, velocity) > 0:
            pull[i] += weight * dot(velocity, miss)
            moving[count] = i
            count += 1
            if len(metric):
                for j in moving[:count]:
                    metric[i, j] += weight * dot(velocity, row(jacobian, j))


@kernel
def field_terms(
    rig: Rig, rest: NDArray, frames: Frames, goal: Goal, columns: NDArray, size: int, with_metric: np.bool_
) -> tuple[NDArray, NDArray, NDArray]:
    """J^T f (n,), the lower triangle of J^T J (n, n) if asked for, both damped, and J (S, n, 3) itself."""
    pull, metric = np.zeros(size), np.zeros((size if with_metric else 0, size))
    jacobian = np.empty((len(goal.vertex_ids), size, 3))
    _sum_field(rig, rest, frames, goal, columns, np.empty(size, np.uint32), jacobian, pull, metric)
    return pull, metric, jacobian


@tight
def _sum_field(
    rig: Rig,
    rest: NDArray,
    frames: Frames,
    goal: Goal,
    columns: NDArray,
    scratch: NDArray,
    jacobian: NDArray,
    pull: NDArray,
    metric: NDArray,
) -> None:
    for s, vertex in enumerate(goal.vertex_ids):
        miss = sub(row(goal.points, s), differentiate(rig, rest, frames, vertex, columns, jacobian[s]))
        weight = goal.weight / np.sqrt(1 + dot(miss, miss) / goal.softness**2)
        _add_point(jacobian[s], weight, miss, scratch, pull, metric)
    for joint, at in enumerate(columns):
        if at >= 0:
            turn = between(frames.local, goal.local, joint)
            strain = dot(turn, turn) / COMFORT_RAD**2
            for k in range(3):
                pull[at + k] += goal.damping[joint] * (1 + strain) * turn[k]
                for i in range(k + 1 if len(metric) else 0):
                    stiffening = 2 * turn[k] * turn[i] / COMFORT_RAD**2
                    metric[at + k, at + i] += goal.damping[joint] * ((1 + strain) * (i == k) + stiffening)


@kernel
def contact_terms(
    rig: Rig, rest: NDArray, frames: Frames, contacts: NDArray, columns: NDArray, size: int
) -> tuple[NDArray, NDArray]:
    """Each contact's gap (K,) in metres, and the rate (K, n) at which each angular velocity opens it."""
    gaps, rates = np.empty(len(contacts)), np.zeros((len(contacts), size))
    _sum_contacts(rig, rest, frames, contacts, columns, np.empty((4, 3)), np.empty((4, size, 3)), gaps, rates)
    return gaps, rates


@tight
def _sum_contacts(
    rig: Rig,
    rest: NDArray,
    frames: Frames,
    contacts: NDArray,
    columns: NDArray,
    points: NDArray,
    jacobian: NDArray,
    gaps: NDArray,
    rates: NDArray,
) -> None:
    for k in range(len(contacts)):
        for corner in range(4):
            store(points, corner, differentiate(rig, rest, frames, contacts[k, 1 + corner], columns, jacobian[corner]))
        offset, shares = separation(contacts[k, 0], (row(points, 0), row(points, 1), row(points, 2), row(points, 3)))
        gaps[k] = norm(offset)
        for corner in range(4):
            push = scale(offset, shares[corner] / max(gaps[k], 1e-300))
            for i in range(rates.shape[1]):
                rates[k, i] += dot(push, row(jacobian[corner], i))


@tight
def fastest_point(jacobian: NDArray, velocity: NDArray) -> float:
    """How far, in metres and to first order, the sample point that moves most goes under angular velocities (n,)."""
    most = 0.0
    for s in range(len(jacobian)):
        x = y = z = 0.0
        for i in range(len(velocity)):
            x += jacobian[s, i, 0] * velocity[i]
            y += jacobian[s, i, 1] * velocity[i]
            z += jacobian[s, i, 2] * velocity[i]
        most = max(most, x * x + y * y + z * z)
    return np.sqrt(most)
