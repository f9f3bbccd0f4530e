import types

import numpy as np
import pytest
import roma
import smplx
import torch
import trimesh
from hypothesis import given
from hypothesis import strategies as st
from scipy.spatial.transform import Rotation

import cloaf
from cloaf.body.rig import rest_shape, rig_of
from cloaf.body.rotations import apply_rotvecs, relative_rotvecs, right_jacobians, to_matrices, to_rotvecs
from tests.reference import smplx_skinning
from tests.solver.jacobians import point_jacobian


def test_exported_body_loads_in_smplx_and_matches(body, run, tmp_path):
    assert run("body", "export", "-o", tmp_path / "body.npz")[0] == 0
    theirs = smplx.SMPL("", data_struct=types.SimpleNamespace(**np.load(tmp_path / "body.npz")), batch_size=4)
    poses, betas, trans = torch.randn(4, 72) * 0.5, torch.randn(4, 10), torch.randn(4, 3)
    wanted, ours = theirs(betas, poses[:, 3:], poses[:, :3], trans), body.pose(poses, betas, trans)
    assert (ours.vertices - wanted.vertices).abs().max() < 1e-5
    assert (ours.joints - wanted.joints[:, :24]).abs().max() < 1e-5
    assert cloaf.load_body(tmp_path / "body.npz").is_open


@pytest.mark.parametrize("family", ["smpl", "smplx"])
def test_other_models_match_smplx_with_their_correctives(family, models, smplx_file):
    model = cloaf.load_body(models if family == "smpl" else smplx_file)
    poses, betas = torch.randn(2, 3 * model.num_joints).double(), torch.randn(2, model.num_betas).double()
    wanted = smplx_skinning(model)(poses, betas)[0]
    assert (model.pose(poses, betas).vertices - wanted).abs().max() < 1e-7
    rig, ids = rig_of(model), np.arange(len(model.template))
    compiled = point_jacobian(rig, rest_shape(model, betas[0].numpy()), to_matrices(poses[0].view(-1, 3).numpy()), ids)[
        0
    ]
    assert np.abs(compiled - wanted[0].numpy()).max() < 1e-7


def test_open_body_is_watertight_and_clean_at_rest(body):
    mesh = trimesh.Trimesh(body.template, body.faces, process=False)
    assert (len(mesh.vertices), len(mesh.faces), mesh.is_watertight, mesh.euler_number) == (6890, 13776, True, 2)
    assert 0.05 < mesh.volume < 0.08
    betas = torch.cat(
        [torch.randn(100, 10), 3 * torch.eye(10), -3 * torch.eye(10), torch.tensor([[2.5], [-2.5]]).expand(2, 10)]
    )
    assert cloaf.check(body, torch.zeros(len(betas), 72), betas).clean.all()


def test_keypoints_lie_by_their_joints(body, clean):
    keypoints, joints = body.keypoints(clean), body.pose(clean).joints
    assert (keypoints[:, 5:] - joints[:, [16, 17, 18, 19, 20, 21, 1, 2, 4, 5, 7, 8]]).norm(dim=-1).max() < 0.08
    nose, left_eye, right_eye, left_ear, _ = body.keypoints(torch.zeros(1, 72))[0, :5]
    assert left_ear[0] > left_eye[0] > nose[0] > right_eye[0]
    assert nose[2] > left_eye[2] > left_ear[2]


def test_jacobian_matches_autograd_through_smplx(models, colliding):
    model, ids = cloaf.load_body(models), np.arange(0, 6890, 200)
    rig, rotvecs, skin = rig_of(model), colliding[0].view(24, 3).numpy(), smplx_skinning(model)
    ours = point_jacobian(rig, rest_shape(model, np.zeros(0)), to_matrices(rotvecs), ids)[1]
    ours = np.einsum("sxjk,jka->sxja", ours.reshape(-1, 3, 24, 3), right_jacobians(rotvecs)).reshape(-1, 3, 72)
    wanted = torch.func.jacfwd(lambda pose: skin(pose[None])[0][0, ids])(colliding[0])
    assert np.abs(ours - wanted.numpy()).max() < 1e-6


@given(st.integers(0, 10**6), st.sampled_from([0.0, 1e-9, 1.0, np.pi - 1e-9, np.pi]))
def test_rotations_match_scipy_at_every_angle(seed, angle):
    start, axis = Rotation.random(1, seed), Rotation.random(1, seed + 1).apply([1, 0, 0])
    end = apply_rotvecs(start.as_matrix(), angle * axis)
    assert np.allclose(end, (start * Rotation.from_rotvec(angle * axis)).as_matrix(), atol=1e-14, rtol=0)
    assert np.allclose(
        apply_rotvecs(start.as_matrix(), relative_rotvecs(start.as_matrix(), end)), end, atol=1e-14, rtol=0
    )


def test_axis_angle_stays_past_pi_with_its_input():
    rotvecs = np.array([[0, 3.3, 0], [0.2, 0, 0]])
    assert np.allclose(to_rotvecs(to_matrices(rotvecs), rotvecs), rotvecs)


def test_matrices_subsets_and_autocast_give_the_same_vertices(body, clean):
    poses, ids = clean.float(), np.array([5, 600])
    with torch.autocast("cpu"):
        some = body.pose(roma.rotvec_to_rotmat(poses.view(-1, 24, 3)), vertex_ids=ids).vertices
    assert some.dtype == torch.float32
    assert torch.allclose(some, body.pose(poses).vertices[:, ids], atol=1e-6)


@pytest.mark.parametrize(("poses", "betas"), [((2, 69), (10,)), ((72,), (10,)), ((2, 72), (3, 10))])
def test_wrong_shapes_are_refused(body, poses, betas):
    for function in (body.pose, lambda *both: cloaf.check(body, *both), lambda *both: cloaf.untangle(body, *both)):
        with pytest.raises(cloaf.InputError, match="give"):
            function(torch.zeros(poses), torch.zeros(betas))


def test_skinning_has_true_gradients_at_zero_and_pi(body):
    poses = torch.zeros(1, 72, dtype=torch.float64)
    poses[0, 50] = np.pi
    ids = np.arange(0, 6890, 700)
    assert torch.autograd.gradcheck(lambda x: body.pose(x, vertex_ids=ids).vertices, poses.requires_grad_())


def test_keypoints_equal_their_regressor_on_the_whole_mesh(body, colliding):
    betas = torch.randn(len(colliding), 10).double()
    posed = body.pose(colliding, betas)
    wanted = torch.from_numpy(body.keypoint_regressor) @ torch.cat([posed.joints, posed.vertices], 1)
    assert torch.allclose(body.keypoints(colliding, betas), wanted, atol=1e-12)
