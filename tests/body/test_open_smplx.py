import json

import igl.predicates
import numpy as np
import pytest
import smplx
import torch

import cloaf
from cloaf.io.bodies import OPEN_SMPLX
from cloaf.poses.options import Reading
from cloaf.poses.subjects import load_subject
from cloaf.scans.generated import add_hands_and_face
from tests.reference import Referee


def test_the_export_is_a_model_file_that_smplx_poses_alike(body55, run, tmp_path):
    path = tmp_path / "SMPLX_NEUTRAL.npz"
    assert run("body", "export", "--family", "smplx", "-o", path)[0] == 0
    theirs, ours = smplx.SMPLX(str(path), ext="npz", use_pca=False, flat_hand_mean=True), cloaf.load_body(tmp_path)
    pose, betas = 0.2 * torch.randn(1, 165), torch.randn(1, 20)
    names = "global_orient", "body_pose", "jaw_pose", "leye_pose", "reye_pose", "left_hand_pose", "right_hand_pose"
    parts = dict(zip(names, pose.split([3, 63, 3, 3, 3, 45, 45], 1), strict=True))
    expected, found = theirs(betas=betas[:, :10], expression=betas[:, 10:], **parts), ours.pose(pose, betas)
    assert ours.is_open and ours.mesh_id == body55.mesh_id
    torch.testing.assert_close(found.vertices, expected.vertices, atol=1e-5, rtol=0)
    marks = ours.face_regressor @ found.vertices[0].numpy()
    np.testing.assert_allclose(marks, expected.joints[0, -51:].detach(), atol=1e-5)


def test_both_open_bodies_share_betas_and_skeleton(body, body55, clean):
    betas = torch.randn(len(clean), 10)
    one, other = (model.pose(clean, betas).joints[:, :22] for model in (body, body55))
    assert (one - other).norm(dim=-1).max() < 1e-3


def test_the_jaw_opens_the_mouth_and_expressions_stay_on_the_head(body55):
    poses = torch.zeros(2, 165)
    poses[1, 66] = 0.25
    marks = body55.face_regressor @ body55.pose(poses).vertices.numpy()
    gaps = marks[:, 45, 1] - marks[:, 49, 1]  # the middles of the inner lips
    assert 0 < gaps[0] < 0.008 and gaps[1] > 0.02
    moved = np.linalg.norm(body55.shapedirs[..., 10:], axis=1)
    assert moved.max(0).min() > 5e-4 and moved[body55.template[:, 1] < 0.15].max() == 0


def test_check_and_fix_with_fingers_and_face(body55, colliding, run, tmp_path):
    poses, expression = add_hands_and_face(body55, colliding[:4].numpy(), np.random.default_rng(0))
    np.savez(tmp_path / "in.npz", poses=poses, expression=expression)
    referee, betas = Referee(body55), torch.from_numpy(np.c_[np.zeros((4, 10)), expression])
    code, out, _ = run("check", tmp_path / "in.npz", "--body", "open-smplx", "--json")
    assert code == 1 and json.loads(out)["crossings"] == referee.crossings(torch.from_numpy(poses), betas)
    assert run("fix", tmp_path / "in.npz", "-o", tmp_path / "out.npz", "--body", "open-smplx", "--independent")[0] == 0
    fixed = np.load(tmp_path / "out.npz")["poses"]
    assert referee.crossings(torch.from_numpy(fixed), betas) == [0] * 4
    np.testing.assert_array_equal(fixed[:, 66:75], poses[:, 66:75])
    assert np.abs(fixed - poses)[:, 75:].mean() < 0.02


def test_the_eyeballs_touch_nothing_at_rest(body55):
    pairs = igl.predicates.find_self_intersections(body55.template, body55.faces)[1]
    assert body55.weights[body55.faces[pairs.ravel()], 23:25].sum() == 0


def test_a_fist_clears_what_straight_fingers_touch(body55):
    poses = torch.zeros(2, 55, 3)
    poses[:, 16, 1], poses[:, 17, 1] = -1.3, 1.3  # the forearms point at each other in front of the chest
    poses[1, 25:37, 2], poses[1, 40:52, 2] = -0.9, 0.9
    found = []
    for bend in np.linspace(0.1, 1.0, 19):
        poses[:, 18, 1], poses[:, 19, 1] = -bend, bend
        found.append(cloaf.check(body55, poses.flatten(1)).clean.tolist())
    assert [False, True] in found


@pytest.mark.parametrize("key", ["lmk_faces_idx", "lmk_bary_coords"])
def test_damaged_landmarks_are_refused(key, smplx_file, tmp_path):
    marks = {"lmk_faces_idx": np.arange(51), "lmk_bary_coords": np.full((51, 3), 1 / 3)}
    marks[key] = marks[key] + 10**6 if key == "lmk_faces_idx" else marks[key][:5]
    np.savez(tmp_path / "model.npz", **np.load(smplx_file), **marks)
    with pytest.raises(cloaf.InputError, match=key):
        cloaf.load_body(tmp_path / "model.npz")


def test_another_models_hand_codes_are_not_decoded(tmp_path, caplog):
    hands = {f"{side}_hand_pose": np.ones((1, 12)) for side in ("left", "right")}
    np.savez(tmp_path / "in.npz", body_pose=np.zeros((1, 63)), jaw_pose=np.zeros((1, 3)), **hands)
    assert not load_subject(tmp_path / "in.npz", Reading(body=OPEN_SMPLX)).poses.any() and "PCA codes" in caplog.text
