import numpy as np
import pytest
import smplx
import torch

import cloaf
from tests import stand_ins

FACE_PARTS = {"jaw_pose": 3, "leye_pose": 3, "reye_pose": 3}
HAND_PARTS = {"left_hand_pose": 45, "right_hand_pose": 45}
POSE_PARTS = {
    smplx.SMPL: {"global_orient": 3, "body_pose": 69},
    smplx.SMPLH: {"global_orient": 3, "body_pose": 63, **HAND_PARTS},
    smplx.SMPLX: {"global_orient": 3, "body_pose": 63, **FACE_PARTS, **HAND_PARTS},
}


@pytest.fixture
def smplh(body, tmp_path):
    """SMPL-H as AMASS has it: 16 betas, and no tables for the hands."""
    arrays = stand_ins.smpl_arrays(body, shapes=16)
    fingers = [wrist if k < 0 else first + k for wrist, first in ((20, 22), (21, 37)) for k in stand_ins.FINGER_PARENTS]
    weights = np.zeros((len(body.template), 52))
    weights[:, [*range(22), 22, 37]] = body.weights
    arrays["weights"] = weights
    arrays["kintree_table"] = np.array([[*body.parents[:22], *fingers], range(52)])
    arrays["J_regressor"] = body.joint_regressor[[*range(22), *[22] * 15, *[23] * 15]]
    arrays["posedirs"] = np.pad(arrays["posedirs"], ((0, 0), (0, 0), (0, 9 * 28)), "wrap").astype(np.float32)
    np.savez(tmp_path / "model.npz", **arrays)
    return cloaf.load_body(tmp_path / "model.npz")


@pytest.fixture
def other_smplx(smplx_file):
    """An SMPL-X body with a hand mean that is not zero, on a mesh of another size."""
    return cloaf.load_body(smplx_file)


@pytest.mark.parametrize(
    ("name", "model_class", "extra_joints"),
    [("body", smplx.SMPL, 0), ("smplh", smplx.SMPLH, 21), ("body55", smplx.SMPLX, 0), ("other_smplx", smplx.SMPLX, 0)],
)
def test_a_layer_poses_as_its_body_does_and_is_taken_back(name, model_class, extra_joints, request, capsys):
    body = request.getfixturevalue(name)
    layer = cloaf.smplx_layer(body)
    assert type(layer) is model_class
    assert capsys.readouterr().out == ""

    poses = 0.3 * torch.randn(2, 3 * body.num_joints)
    betas = torch.randn(2, body.num_betas)
    trans = torch.randn(2, 3)
    sizes = POSE_PARTS[model_class]
    parts = dict(zip(sizes, poses.split(list(sizes.values()), dim=1), strict=True))
    theirs = layer(betas=betas[:, : body.num_shapes], expression=betas[:, body.num_shapes :], transl=trans, **parts)
    ours = body.pose(poses, betas, trans)
    torch.testing.assert_close(theirs.vertices, ours.vertices, atol=1e-5, rtol=0)
    joints, _, landmarks = theirs.joints.tensor_split([body.num_joints, body.num_joints + extra_joints], dim=1)
    torch.testing.assert_close(joints, ours.joints, atol=1e-5, rtol=0)
    face_regressor = np.zeros((0, len(body.template))) if body.face_regressor is None else body.face_regressor
    torch.testing.assert_close(landmarks, torch.tensor(face_regressor).float() @ ours.vertices, atol=1e-5, rtol=0)

    again = cloaf.load_body(layer)
    assert (again.mesh_id, again.is_open, again.num_betas) == (body.mesh_id, body.is_open, body.num_betas)
    torch.testing.assert_close(again.pose(poses, betas, trans).vertices, ours.vertices, atol=1e-5, rtol=0)
    for table in ("keypoint_regressor", "face_regressor", "hand_components"):
        expected = getattr(body, table)
        assert getattr(again, table) is None if expected is None else np.allclose(getattr(again, table), expected)


def test_options_reach_smplx(body):
    layer = cloaf.smplx_layer(body, batch_size=3, num_betas=4, dtype=torch.float64)
    assert layer.betas.shape == (3, 4)
    assert layer().vertices.dtype == torch.float64


def test_a_path_is_no_body():
    with pytest.raises(cloaf.InputError, match="str is no cloaf body"):
        cloaf.smplx_layer("SMPL_NEUTRAL.pkl")
