"""Checked steps: from a clean pose towards a goal, through clean poses only.

Each step is projected under the contacts known so far and then put to the exact test. A step that fails is not taken;
the triangles that crossed become contacts, and it is projected again. So only the few contacts that matter are ever
measured, and whenever the budget runs out the pose is clean.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from cloaf.body.rig import Rig, columns_of, frames_of
from cloaf.body.rotations import turn
from cloaf.collision.contacts import gaps_of, with_contacts
from cloaf.collision.search import Anchor, close_pairs, copy_of, mesh_near, only_crossing, repose
from cloaf.collision.surface import Surface
from cloaf.flow.solver.projection import Goal, contact_terms, fastest_point, field_terms
from cloaf.flow.solver.qp import cholesky, inner, solve
from cloaf.flow.solver.sensitivity import stiffness
from cloaf.native import kernel

STRIDE_M = 0.02
"""No point moves further in one step, so that no limb can tunnel through another."""
SWING_M = 0.1
"""A turn of one radian counts as a move this long, which bounds twists that move no sample point far."""
LEVER_M = 0.02
"""A contact that the free joints open more slowly than this per radian is kept from closing, but not opened."""
NEWTON_M = 1e-3
"""Below this stride, a descent that must converge tightly takes the surfaces' curvature into account."""
NEW_CONTACTS = 24
PATIENCE = 40


class Tolerances(NamedTuple):
    margin: float  # metres left between surfaces that press on each other
    tolerance: float  # stop once a step is shorter than this many metres
    budget: int  # most runs of the exact test


class Descent(NamedTuple):
    local: NDArray  # (J, 3, 3), clean
    path: NDArray  # (steps, J, 3, 3) every pose on the way, `local` included
    contacts: NDArray  # (K, 5) those that are pressed
    forces: NDArray  # (K,)


@kernel
def _stride(jacobian: NDArray, velocity: NDArray) -> float:
    stride = fastest_point(jacobian, velocity)
    for angle in velocity:
        stride = max(stride, SWING_M * abs(angle))
    return stride


@kernel
def _project(
    factor: NDArray, pull: NDArray, jacobian: NDArray, gaps: NDArray, rates: NDArray, margin: float, trust: float
) -> tuple[NDArray, NDArray, float, bool]:
    """Angular velocities (n,) within the trusted stride, contact forces (K,), the stride, and whether it was cut."""
    bounds = margin - gaps
    for k in range(len(gaps)):
        lever = np.sqrt(inner(rates[k], rates[k]))
        bounds[k] = min(bounds[k], 0.0) if lever < LEVER_M else bounds[k]
    speed = 1.0
    for attempt in range(6):  # slow the field rather than the step, so that contacts still regain their margin
        velocity, forces, met = solve(factor, _scaled(pull, speed), rates, bounds)
        stride = _stride(jacobian, velocity)
        if met and stride <= trust:
            break
        if not met or attempt >= 2:
            for k in range(len(bounds)):
                bounds[k] = min(bounds[k], 0.25 * bounds[k] if met else 0.0)
        if met:
            speed *= 0.9 * trust / stride
    if stride > trust:
        return _scaled(velocity, trust / stride), _scaled(forces, 1 / speed), trust, True
    return velocity, _scaled(forces, 1 / speed), stride, speed < 1


@kernel
def _scaled(values: NDArray, factor: float) -> NDArray:
    result = values.copy()
    for i in range(len(result)):
        result[i] *= factor
    return result


@kernel
def _pick(contacts: NDArray, forces: NDArray, gaps: NDArray, reach: float) -> tuple[NDArray, NDArray]:
    """The contacts that are pressed or within reach, and their forces."""
    kept, kept_forces, count = contacts.copy(), forces.copy(), 0
    for k in range(len(forces)):
        if forces[k] > 0 or gaps[k] < reach:
            for i in range(5):
                kept[count, i] = contacts[k, i]
            kept_forces[count] = forces[k]
            count += 1
    return kept[:count], kept_forces[:count]


@kernel
def _newton_factor(metric: NDArray, curved: NDArray, rates: NDArray) -> NDArray:
    """Factor the true Hessian, stiffened along the pressed contacts, or as much of it as is positive definite."""
    size, factor = len(metric), metric.copy()
    for share in (1.0, 0.9, 0.6, 0.0):
        for i in range(size):
            for j in range(i + 1):
                factor[i, j] = share * (curved[i, j] + curved[j, i]) / 2 + (1 - share) * metric[i, j]
                for k in range(len(rates)):
                    factor[i, j] += share * 100 * rates[k, i] * rates[k, j]
        if cholesky(factor, size):
            break
    return factor


@kernel
def descend(
    rig: Rig,
    surface: Surface,
    rest: NDArray,
    anchor: Anchor,
    start: NDArray,
    goal: Goal,
    contacts: NDArray,
    tolerances: Tolerances,
) -> Descent:
    """Flow from the clean pose `start` (J, 3, 3). `contacts` (K, 5) may hint at what will touch, and may be empty."""
    local, (columns, size) = start.copy(), columns_of(goal.free, len(start))
    mesh = mesh_near(rig, surface, anchor, local)
    ahead = copy_of(mesh)
    pressed, pressure = contacts[:0], np.zeros(0)
    previous, trust, stride, tests, done = np.zeros(size), STRIDE_M, STRIDE_M, 0, False
    path, steps = np.empty((tolerances.budget, len(start), 3, 3)), 0
    ceiling = STRIDE_M

    while tests < tolerances.budget and not done:
        frames = frames_of(rig, rest, local)
        pull, factor, jacobian = field_terms(rig, rest, frames, goal, columns, size, np.bool_(True))
        if tolerances.tolerance < 1e-6 and stride < NEWTON_M:
            rates = contact_terms(rig, rest, frames, pressed, columns, size)[1]
            factor = _newton_factor(factor, stiffness(rig, rest, local, goal, pressed, pressure), rates)
        else:
            cholesky(factor, size)
        # Long steps stray further from their linearisation, so they keep further off.
        margin = max(tolerances.margin, 0.1 * min(stride, trust))
        for attempt in range(tolerances.budget - tests):
            gaps, rates = contact_terms(rig, rest, frames, contacts, columns, size)
            velocity, forces, stride, cut = _project(factor, pull, jacobian, gaps, rates, margin, trust)
            trial = local.copy()
            for joint, at in enumerate(columns):
                if at >= 0:
                    turn(trial, joint, (velocity[at], velocity[at + 1], velocity[at + 2]))
            if not stride <= trust:  # NaN
                done = True
                break
            repose(rig, surface, anchor, trial, goal.free, ahead)
            close = close_pairs(surface, ahead, goal.free, margin)
            crossing = only_crossing(surface.faces, ahead.vertices, close)
            tests += 1
            if len(crossing):
                known = len(contacts)
                contacts = with_contacts(contacts, surface.faces, mesh.vertices, crossing, np.inf, NEW_CONTACTS)
                if attempt >= 2 or len(contacts) == known:
                    trust = stride / 2
                done = trust < tolerances.tolerance / 4
                if done:
                    break
                continue

            local, mesh, ahead = trial, ahead, mesh
            for i, value in enumerate(local.flat):
                path[steps].flat[i] = value
            steps += 1
            gaps = gaps_of(mesh.vertices, contacts)
            pressed, pressure = _pick(contacts, forces, gaps, 0.0)
            contacts = _pick(contacts, forces, gaps, 1.2 * margin)[0]
            known = len(contacts)
            reach = margin - min(tolerances.tolerance, margin / 4)
            contacts = with_contacts(contacts, surface.faces, mesh.vertices, close, reach, NEW_CONTACTS)
            settled = margin == tolerances.margin and (len(contacts) == known or cut)
            done = (settled and stride < tolerances.tolerance) or (
                not cut and not len(contacts) and stride < tolerances.tolerance
            )
            turned_back = inner(velocity, previous) < -0.5 * np.sqrt(
                inner(velocity, velocity) * inner(previous, previous)
            )
            # Going back and forth, or on and on, lowers a ceiling on the stride for good, which ends any cycle.
            ceiling *= 0.75 if turned_back else 0.95 if steps > PATIENCE else 1.0
            trust = max(stride / 2, tolerances.tolerance / 2) if turned_back and settled else min(ceiling, 2 * trust)
            previous = velocity
            break
    return Descent(local, path[:steps], pressed, pressure)
