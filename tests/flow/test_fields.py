import dataclasses
import runpy
from pathlib import Path

import numpy as np
import pytest
import torch

import cloaf
from cloaf.body.rig import rest_shape, rig_of
from cloaf.body.rotations import to_matrices
from cloaf.flow import Obstacle, Reach, follow, interpolate, load_field
from cloaf.flow.network import FieldSizes, FieldTarget, VelocityField
from cloaf.flow.projected_field import ProjectedField
from tests.reference import Referee, mean_moves
from tests.solver.jacobians import point_jacobian
from tests.stand_ins import arms_down, leg_sweep

TARGET = np.array([0.1, 0.15, 0.4])


def test_torch_jacobian_equals_the_compiled_one(body, colliding):
    plain = dataclasses.replace(body, posedirs=0 * body.posedirs)
    network, rig = VelocityField(plain, FieldSizes(points=50)).double(), rig_of(plain)
    rest, local = rest_shape(plain, np.zeros(0)), to_matrices(colliding[0].view(24, 3).numpy())
    scene = FieldTarget(body.parents, *map(torch.from_numpy, (rest[None, -24:], local[None], np.ones((1, 21)))))
    field = ProjectedField.of(
        network, scene, *map(torch.from_numpy, (rest[None, network.vertex_ids], network.skinning_weights))
    )
    ours = field.points_and_jacobian(scene.skeleton(torch.zeros(1, 21, 3).double()))[1].view(63, 50, 3).transpose(0, 1)
    assert np.allclose(ours, point_jacobian(rig, rest, local, network.vertex_ids)[1].swapaxes(1, 2)[:, 3:66], atol=1e-6)


def test_guarded_learned_flow_is_clean_and_near(body, colliding, clean):
    poses = torch.cat([colliding[:4], clean[:1]]).float()
    result = cloaf.untangle(body, poses, field="learned")
    assert result.status.tolist() == ["fixed"] * 4 + ["clean"] and torch.equal(result.poses[4], poses[4])
    assert not any(Referee(body).crossings(result.poses))
    assert mean_moves(body, poses, result.poses).mean() < 12


@pytest.mark.parametrize("repair", [cloaf.untangle, cloaf.untangle_motion])
def test_unguarded_flow_is_labelled_by_the_exact_test(body, colliding, repair):
    result = repair(body, colliding[:3], field="learned", guarded=False)
    assert (result.status == "fixed").tolist() == cloaf.check(body, result.poses).clean.tolist()
    assert "failed" in result.status
    assert 0 < mean_moves(body, colliding[:3], result.poses).min() < 5


@pytest.mark.parametrize(
    ("guarded", "adjoint", "solver"),
    [(False, False, "rk4"), (False, True, "rk4"), (False, True, "dopri5"), (True, False, "rk4")],
)
def test_gradients_through_the_solver_match_finite_differences(body, colliding, guarded, adjoint, solver):
    field = load_field(body, solver=solver, steps=4, adjoint=adjoint, tolerance=1e-6, budget=100)

    # Less the input, so that the comparison is not of a Jacobian that is nearly the identity.
    def change(pose):
        return cloaf.untangle(body, pose, field=field, guarded=guarded, restarts=0).poses - pose

    pose, (weights, direction) = colliding[:1].clone().requires_grad_(), torch.randn(2, 1, 72).double()
    (change(pose) * weights).sum().backward()
    wanted = (
        (change(colliding[:1] + 1e-6 * direction) - change(colliding[:1] - 1e-6 * direction)) * weights
    ).sum() / 2e-6
    assert abs(wanted) > 1e-4
    assert float((pose.grad * direction).sum()) == pytest.approx(
        float(wanted), rel=0.05 if solver == "dopri5" else 1e-3
    )


def test_a_pose_over_its_budget_falls_back_on_fixed_steps(body, colliding):
    starved, fixed = load_field(body, tolerance=1e-12, budget=1), load_field(body, solver="rk4")
    assert torch.equal(
        *(cloaf.untangle(body, colliding[:1], field=field, guarded=False).poses for field in (starved, fixed))
    )


def test_wrong_body_and_nan_field_are_refused(body, models, colliding):
    with pytest.raises(cloaf.InputError, match="another body"):
        cloaf.untangle(cloaf.load_body(models), colliding[:1], field="learned")
    field = load_field(body)
    field.network.from_point.bias.fill_(torch.nan)
    with pytest.raises(cloaf.InputError, match="returns NaN"):
        cloaf.untangle(body, colliding[:1], field=field)
    with pytest.raises(cloaf.InputError, match="returns NaN"):
        follow(body, arms_down(), lambda state: state.points * torch.nan)


@pytest.mark.parametrize("field", ["direct", "learned"])
def test_interpolation_goes_round_what_is_in_the_way(body, field):
    straight = leg_sweep(24)
    motion = interpolate(body, straight[0], straight[-1], frames=24, field=field)
    assert not cloaf.check(body, straight).clean.all()
    assert set(motion.status) == {"clean"} and not any(Referee(body).crossings(motion.poses))
    assert torch.equal(motion.poses[[0, -1]], straight[[0, -1]])
    steps = mean_moves(body, motion.poses[1:], motion.poses[:-1])
    assert steps.max() < 1.5 * steps.mean()


def test_interpolation_refuses_a_colliding_end(body, clean, colliding):
    with pytest.raises(cloaf.InputError, match="end pose collides"):
        interpolate(body, clean[0], colliding[0])


def test_a_hand_reaches_its_target(body):
    motion = follow(body, arms_down(), Reach(22, TARGET))
    assert set(motion.status) == {"clean"}
    assert np.linalg.norm(body.pose(motion.poses[-1:]).joints[0, 22].numpy() - TARGET) < 0.02


@pytest.mark.parametrize("shape", ["box", "sphere"])
def test_nothing_enters_an_obstacle(body, shape):
    pose, trans = arms_down(), torch.tensor([1.0, 2.0, 3.0])
    pose[1] = 0.3
    centre = TARGET + trans.numpy()
    obstacle = Obstacle.box(centre, 0.3) if shape == "box" else Obstacle.sphere(centre, 0.15)
    motion = follow(body, pose, Reach(22, centre), trans=trans, obstacles=[obstacle], seconds=1.2)
    distances = np.linalg.norm(
        body.pose(motion.poses, None, trans).vertices.numpy() - centre, np.inf if shape == "box" else 2, -1
    )
    assert 0.15 < distances.min() < 0.16
    assert set(motion.status) == {"clean"} and cloaf.check(body, motion.poses).clean.all()
    with pytest.raises(cloaf.InputError, match="obstacle"):
        follow(body, pose, Reach(22, centre), obstacles=[Obstacle.box((0, 0, 0), 5)])


@pytest.mark.parametrize(
    "script", sorted((Path(__file__).parents[2] / "examples").glob("*.py")), ids=lambda path: path.stem
)
def test_examples_draw_their_picture(script, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    runpy.run_path(script, run_name="__main__")
    assert (tmp_path / f"{script.stem}.png").stat().st_size > 20_000
