"""The terms that project a velocity field onto the joints (CLOAF, equation 5), and those of the contacts.

A field is given by where it wants the sample points to be, f = goal - x. The angular velocities w of the n free axes
minimise |J w - f|^2 plus the joints' springs, so their normal equations are J^T J w = J^T f, with the springs added to
both sides. A contact's gap changes by C w to first order, where C is the contact Jacobian.

Each sample point rides rigidly on one joint. J^T J is then the inertia of a tree of rigid bodies, and is summed joint
by joint (Featherstone's composite rigid bodies), with no Jacobian and no correctives. Contacts use the true surface.
A rigid motion is a *twist* (omega, v), which gives a point x the velocity omega x x + v.

With a camera, the norm is that of `cloaf.solver.camera`. A rigid motion moves a point along its ray r at the speed
r . v(c), where v(c) is the velocity that it would give the camera's centre. So the rays' share of J^T J needs only one
more sum for each joint, that of r r^T.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from cloaf.body.rig import JOINT_ROWS, POSITION_ROW, SLIDE_M, add_joint_torques, locate_vertex, transform_point
from cloaf.body.rotations import rotate_joint
from cloaf.body.vectors import ZERO, Vec, add, column, cross, dot, matvec, norm, row, scale, store, sub
from cloaf.collision.contacts import TINY, contact_key, contact_points, required_gap, separation
from cloaf.collision.posing import CollisionModel, PosedMesh, pose_vertex
from cloaf.native import helper, inlined
from cloaf.solver.joints import Stiffness, add_joint_spring

# Each joint has these rows in `NormalEquations.sums`. The first ten are weighted sums over the points below it.
SECOND_MOMENT = 0  # three rows, x x^T
FIRST_MOMENT = 3  # x
FORCE = 4  # f
TORQUE = 5  # x x f
MASS = 6  # (1, 0, 0)
RAY_MOMENT = 7  # three rows, (1 - depth_weight) r r^T
ANGULAR_VELOCITY = 10  # the joint's twist during a step
LINEAR_VELOCITY = 11
SUM_ROWS = 12


class Goal(NamedTuple):
    """Where a descent is heading, and with which joints."""

    columns: NDArray  # (J,) the `axis_columns` of the joints that may rotate
    rotations: NDArray  # (J, 3, 3) the pose towards which the joints' springs pull
    spans: NDArray  # (J, 2) the range of the sample points that each joint carries, which is empty if it cannot move
    samples: NDArray  # (S, 4) their places in the rest shape, and their weights
    points: NDArray  # (S, 3) where they should be, in metres
    softness: float  # metres; beyond it a point's distance counts linearly, not squared
    stiffness: Stiffness
    camera_centre: Vec  # metres
    depth_weight: float  # what a squared move along a ray costs, beside one across it; 1 without a camera


class NormalEquations(NamedTuple):
    """The buffers for the field's terms at one pose."""

    jtf: NDArray  # (n,)
    jtj: NDArray  # (n, n) of which only the lower triangle is filled
    points: NDArray  # (S, 3) the posed sample points
    sums: NDArray  # (`SUM_ROWS` J, 3)


class ContactSet(NamedTuple):
    """The buffers for the contacts that a descent knows of, and for their terms at one pose."""

    contacts: NDArray  # (K, 5) as in `cloaf.collision.contacts`
    keys: NDArray  # (K,) each one's `contact_key`
    gaps: NDArray  # (K,) metres, beyond the gap that the model asks for
    jacobian: NDArray  # (K, n) C, in metres per radian


@helper
def build_normal_equations(
    parents: NDArray, slides: NDArray, transforms: NDArray, rotations: NDArray, goal: Goal, equations: NormalEquations
) -> None:
    """Write J^T J and J^T f, with the joints' springs. Entries for joints on different branches are left untouched."""
    jtf, jtj, _, sums = equations
    for index in range(len(sums)):
        store(sums, index, ZERO)
    # Going from the leaves to the root, a joint's sums cover every point below it by the time that they are used.
    for joint in range(len(parents) - 1, -1, -1):
        first_row = SUM_ROWS * joint
        _sum_points(transforms, joint, goal, equations)
        if parents[joint] >= 0:
            for k in range(ANGULAR_VELOCITY):
                _accumulate(sums, SUM_ROWS * parents[joint] + k, row(sums, first_row + k), 1.0)
        first_column = goal.columns[joint]
        if first_column < 0:
            continue
        for k in range(3):
            omega, v = _unit_twist(slides, transforms, joint, k)
            jtf[first_column + k] = dot(omega, row(sums, first_row + TORQUE)) + dot(v, row(sums, first_row + FORCE))
            # An entry of J^T J is one axis's twist times the momentum that another's gives the points that both move.
            angular_momentum, linear_momentum = _momentum(sums, first_row, goal, omega, v)
            ancestor = joint
            while ancestor >= 0:
                if goal.columns[ancestor] >= 0:
                    for i in range(3):
                        omega, v = _unit_twist(slides, transforms, ancestor, i)
                        entry = dot(omega, angular_momentum) + dot(v, linear_momentum)
                        jtj[first_column + k, goal.columns[ancestor] + i] = entry
                ancestor = parents[ancestor]
        add_joint_spring(goal.stiffness, rotations, goal.rotations, joint, first_column, jtf, jtj)


@helper
def _sum_points(transforms: NDArray, joint: int, goal: Goal, equations: NormalEquations) -> None:
    """Pose the sample points that a joint carries, and add them to its sums."""
    sums = equations.sums
    first_row = SUM_ROWS * joint
    discount = 1 - goal.depth_weight
    for s in range(goal.spans[joint, 0], goal.spans[joint, 1]):
        x = transform_point(transforms, joint, row(goal.samples, s))
        store(equations.points, s, x)
        residual = sub(row(goal.points, s), x)
        force = residual
        if discount > 0:
            # The ray is the target's, which stands still, so the force is the exact gradient of the cost.
            ray = sub(row(goal.points, s), goal.camera_centre)
            force = sub(residual, scale(ray, discount * dot(ray, residual) / dot(ray, ray)))
        # This is the IRLS weight of a Charbonnier cost.
        weight = goal.samples[s, 3] / np.sqrt(1 + dot(residual, force) / (goal.softness * goal.softness))
        # These are the rows from `SECOND_MOMENT` to `MASS`.
        terms = scale(x, x[0]), scale(x, x[1]), scale(x, x[2]), x, force, cross(x, force), (1.0, 0.0, 0.0)
        for k in range(RAY_MOMENT):
            _accumulate(sums, first_row + k, terms[k], weight)
        if discount > 0:
            # J^T J takes the ray through the point itself, for which r . v(c) is exact. It shapes only the steps.
            ray = sub(x, goal.camera_centre)
            ray_weight = discount * weight / dot(ray, ray)
            for k in range(3):
                _accumulate(sums, first_row + RAY_MOMENT + k, ray, ray_weight * ray[k])


@helper
def _accumulate(sums: NDArray, index: int, value: Vec, weight: float) -> None:
    store(sums, index, add(row(sums, index), scale(value, weight)))


@helper
def _unit_twist(slides: NDArray, transforms: NDArray, joint: int, k: int) -> tuple[Vec, Vec]:
    """Return the twist of one radian per unit of time about a joint's axis k."""
    axis = row(transforms, JOINT_ROWS * joint + k)
    if slides[joint]:
        return ZERO, scale(axis, SLIDE_M)
    return axis, cross(row(transforms, JOINT_ROWS * joint + POSITION_ROW), axis)


@helper
def _momentum(sums: NDArray, first_row: int, goal: Goal, omega: Vec, v: Vec) -> tuple[Vec, Vec]:
    """Return the angular and linear momentum, in the goal's metric, that a twist gives the points of a joint's sums."""
    first_moment = row(sums, first_row + FIRST_MOMENT)
    linear = add(scale(v, sums[first_row + MASS, 0]), cross(omega, first_moment))
    # The inertia tensor is trace(M) I - M, for the second moment M.
    moment_row = first_row + SECOND_MOMENT
    trace = sums[moment_row, 0] + sums[moment_row + 1, 1] + sums[moment_row + 2, 2]
    angular = sub(add(cross(first_moment, v), scale(omega, trace)), matvec(sums, moment_row, omega))
    if goal.depth_weight < 1:
        velocity_at_camera = add(cross(omega, goal.camera_centre), v)
        along_rays = matvec(sums, first_row + RAY_MOMENT, velocity_at_camera)
        linear = sub(linear, along_rays)
        angular = sub(angular, cross(goal.camera_centre, along_rays))
    return angular, linear


@helper
def linearise_contacts(
    model: CollisionModel,
    base_shape: NDArray,
    rotations: NDArray,
    mesh: PosedMesh,
    columns: NDArray,
    known: ContactSet,
    first: int,
    end: int,
) -> None:
    """Write the gaps, keys and Jacobian rows of the contacts from `first` to `end`, in a mesh from `pose_skeleton`."""
    for k in range(first, end):
        for corner in range(4):
            pose_vertex(model.rig, base_shape, mesh, known.contacts[k, 1 + corner])
        _linearise_contact(model, rotations, mesh, columns, known, k)


@inlined
def _linearise_contact(
    model: CollisionModel, rotations: NDArray, mesh: PosedMesh, columns: NDArray, known: ContactSet, k: int
) -> None:
    """Write the terms of contact k, whose vertices have been posed."""
    contacts, keys, gaps, jacobian = known
    points = contact_points(mesh.vertices, contacts[k, 1], contacts[k, 2], contacts[k, 3], contacts[k, 4])
    offset, weights = separation(contacts[k, 0], points)
    distance = norm(offset)
    gaps[k] = distance - required_gap(model.spacing.gap, model.spacing.zones, contacts[k, 1], contacts[k, 4])
    keys[k] = contact_key(points, offset, weights)

    # The weights minimise the distance, so their own change does not matter. Its gradient in a vertex is then that
    # vertex's weight times the unit normal, and J^T takes it to the joints.
    gradient = jacobian[k]
    for i in range(len(gradient)):
        gradient[i] = 0.0
    for corner in range(4):
        if weights[corner] != 0:
            vertex = contacts[k, 1 + corner]
            block, lane = locate_vertex(model.rig, vertex)
            rest_point = column(mesh.rest_points, block, lane)
            force = scale(offset, weights[corner] / (distance + TINY))
            add_joint_torques(model.rig, rotations, mesh.transforms, columns, vertex, rest_point, force, gradient)


@helper
def largest_move(
    parents: NDArray, slides: NDArray, transforms: NDArray, goal: Goal, equations: NormalEquations, step: NDArray
) -> float:
    """Return the furthest that a step (n,) in radians moves any sample point, in metres and to first order."""
    sums = equations.sums
    largest_squared = 0.0
    for joint in range(len(parents)):
        # A joint's twist is its parent's plus those of its own axes.
        omega = v = ZERO
        if parents[joint] >= 0:
            omega = row(sums, SUM_ROWS * parents[joint] + ANGULAR_VELOCITY)
            v = row(sums, SUM_ROWS * parents[joint] + LINEAR_VELOCITY)
        if goal.columns[joint] >= 0:
            for k in range(3):
                unit_omega, unit_v = _unit_twist(slides, transforms, joint, k)
                angle = step[goal.columns[joint] + k]
                omega = add(omega, scale(unit_omega, angle))
                v = add(v, scale(unit_v, angle))
        store(sums, SUM_ROWS * joint + ANGULAR_VELOCITY, omega)
        store(sums, SUM_ROWS * joint + LINEAR_VELOCITY, v)
        for s in range(goal.spans[joint, 0], goal.spans[joint, 1]):
            move = add(cross(omega, row(equations.points, s)), v)
            largest_squared = max(largest_squared, dot(move, move))
    return np.sqrt(largest_squared)


@helper
def apply_step(columns: NDArray, step: NDArray, fraction: float, rotations: NDArray, result: NDArray) -> None:
    """Write into `result` (J, 3, 3) the pose to which a fraction of a step (n,) in radians leads."""
    for joint in range(len(rotations)):
        for k in range(9):
            result[joint, k // 3, k % 3] = rotations[joint, k // 3, k % 3]
        first = columns[joint]
        if first >= 0:
            rotate_joint(result, joint, scale((step[first], step[first + 1], step[first + 2]), fraction))
