"""One checked descent: its normal equations, its path, and the KKT conditions at its end."""

import dataclasses

import numpy as np
import pytest
import torch
from scipy.spatial.transform import Rotation

import cloaf
from cloaf.body.rig import rest_shape
from cloaf.body.rotations import apply_rotvecs, relative_rotvecs, to_matrices
from cloaf.collision import CREASE_M
from cloaf.solver import starts
from cloaf.solver.articulation import articulation_of
from cloaf.solver.camera import camera_of
from cloaf.solver.descent import COARSE, MARGIN_M, Tolerances
from cloaf.solver.joints import ball_joints
from cloaf.solver.problem import NO_CONTACTS, Problem
from cloaf.solver.sensitivity import KKTSystem
from tests.reference import Referee


@pytest.fixture(scope="module")
def problem(body, colliding):
    target = to_matrices(colliding[0].view(24, 3).numpy())
    target[0] = np.eye(3)  # The solver's frame is the body's without the root's rotation.
    return Problem(articulation_of(body, CREASE_M), rest_shape(body, np.zeros(0)), target)


@pytest.fixture(scope="module")
def free(problem):
    return problem.articulation.joints_of(problem.limbs)


@pytest.fixture(scope="module")
def start(problem):
    return starts.jitter(problem, problem.limbs, seed=0)


@pytest.fixture(scope="module")
def coarse(problem, free, start):
    return problem.descend(start, problem.goal(free), COARSE)


def kkt_system(problem, goal, rotations, contacts, multipliers):
    return KKTSystem(problem.articulation.collider.model, problem.reference, rotations, goal, contacts, multipliers)


def converge(problem, free, descent):
    """Return the descent after Newton's steps, and the KKT system at its end."""
    goal = problem.goal(free)
    for _ in range(30):
        system = kkt_system(problem, goal, descent.rotations, descent.contacts, descent.multipliers)
        tolerances = Tolerances(MARGIN_M, 1e-10, 5)
        descent = problem.descend(descent.rotations, goal, tolerances, descent.contacts, system.newton_factor())
        if descent.converged:
            return descent, kkt_system(problem, goal, descent.rotations, descent.contacts, descent.multipliers)
    pytest.fail("the descent did not converge")


def test_the_path_is_clean_and_its_steps_are_short(body, problem, start, coarse):
    rotvecs = Rotation.from_matrix(coarse.path.reshape(-1, 3, 3)).as_rotvec().reshape(-1, 72)
    assert problem.colliding and len(coarse.path) > 3
    assert cloaf.check(body, torch.from_numpy(rotvecs)).clean.all()
    points = np.array([problem.points(pose) for pose in (start, *coarse.path)])
    # The limit holds to first order.
    assert np.linalg.norm(np.diff(points, axis=0), axis=-1).max() < 1.05 * COARSE.max_step
    assert problem.mean_move(coarse.rotations) < problem.mean_move(start)


def test_a_descent_without_enough_budget_still_ends_clean(problem, free, start):
    descent = problem.descend(start, problem.goal(free), COARSE._replace(budget=2))
    assert not descent.converged and not problem.colliding_in(descent.rotations)


def test_the_end_point_meets_the_kkt_conditions(problem, free, coarse):
    descent, system = converge(problem, free, coarse)
    contact_torques = descent.multipliers @ system.contact_jacobian
    field = kkt_system(problem, problem.goal(free), descent.rotations, NO_CONTACTS, np.zeros(0))
    assert len(descent.contacts) and (descent.multipliers > 0).all()
    assert np.abs(field.workspace.equations.jtf + contact_torques).max() < 1e-5 * np.abs(contact_torques).max()
    assert np.allclose(system.workspace.known.gaps, MARGIN_M, rtol=1e-5)


def test_implicit_differentiation_matches_finite_differences(problem, free, coarse):
    descent, system = converge(problem, free, coarse)
    direction = np.random.default_rng(0).normal(size=(24, 3)) * free[:, None]
    ahead, behind = (
        converge(problem.towards(apply_rotvecs(problem.target, step * direction)), free, descent)[0].rotations
        for step in (1e-5, -1e-5)
    )
    expected = relative_rotvecs(behind, ahead)[free].ravel() / 2e-5
    assert not np.allclose(expected, direction[free].ravel(), atol=0.1)
    assert np.allclose(system.solution_jacobian(converged=True) @ direction.ravel(), expected, atol=2e-3)


def test_the_derivative_is_bounded_before_convergence(problem, free, coarse, monkeypatch):
    system = kkt_system(problem, problem.goal(free), coarse.rotations, coarse.contacts, coarse.multipliers)
    assert np.linalg.norm(system.solution_jacobian(converged=False), ord=2) > 0.9
    monkeypatch.setattr("cloaf.solver.sensitivity.MAX_GAIN", 0.5)
    assert np.linalg.norm(system.solution_jacobian(converged=False), ord=2) == pytest.approx(0.5)


def test_the_normal_equations_are_those_of_each_points_own_ray(body, problem):
    """The reference is written out point by point in the camera's space, with a Jacobian by finite differences."""
    root = Rotation.random(random_state=0)
    translation = np.array([0.3, -0.5, 2.1])
    pelvis = body.joint_regressor[0] @ body.template
    camera = camera_of(translation, root.as_rotvec(), pelvis, depth_weight=0.2)
    problem = Problem(problem.articulation.for_camera, problem.rest, problem.target, camera=camera)
    free = problem.articulation.turnable

    def in_camera_space(rotations):
        return root.apply(problem.points(rotations) - pelvis) + pelvis + translation

    def metrics_at(points):
        rays = points / np.linalg.norm(points, axis=1, keepdims=True)
        return np.eye(3) - 0.8 * rays[:, :, None] * rays[:, None]

    pose = apply_rotvecs(problem.target, np.random.default_rng(0).normal(0, 0.1, (24, 3)) * free[:, None])
    nudges = 1e-6 * np.eye(72)[free.repeat(3)].reshape(-1, 24, 3)
    changes = [
        in_camera_space(apply_rotvecs(pose, nudge)) - in_camera_space(apply_rotvecs(pose, -nudge)) for nudge in nudges
    ]
    jacobian = np.stack(changes, axis=-1) / 2e-6
    points = in_camera_space(pose)
    targets = in_camera_space(problem.target)
    weighted = problem.articulation.sample_weights[:, None, None] * jacobian
    jtj = np.einsum("sai,sab,sbj->ij", weighted, metrics_at(points), jacobian, optimize=True)
    jtf = np.einsum("sai,sab,sb->i", weighted, metrics_at(targets), targets - points)
    squared_moves = np.einsum("sa,sab,sb->s", targets - points, metrics_at(targets), targets - points)

    no_springs = ball_joints(np.full(24, 1e-15))
    goal = problem.goal(free)._replace(rotations=pose, softness=np.inf, stiffness=no_springs)
    system = kkt_system(problem, goal, pose, NO_CONTACTS, np.zeros(0))
    assert np.allclose(system.jtj, jtj, atol=1e-9)
    assert np.allclose(system.workspace.equations.jtf, jtf, atol=1e-9)
    assert np.allclose(problem.moves(pose) ** 2, squared_moves)


def test_what_an_approximate_test_misses_is_repaired_again(dense, colliding, monkeypatch):
    calls = []

    def blind_model(collider, free):
        calls.append(free)
        far = collider.model.far
        return collider.model._replace(far=far._replace(groups=np.zeros_like(far.groups)))

    monkeypatch.setattr("cloaf.collision.collider.Collider.approximate_model", blind_model)
    # A copy of the body has no models cached.
    result = cloaf.untangle_motion(dataclasses.replace(dense), colliding[:2])
    assert calls and set(result.status) == {"fixed"}
    assert not any(Referee(dense).crossings(result.poses))
