import json
import shutil

import cv2
import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

import cloaf
from cloaf.body import landmarks
from cloaf.datasets.openpose import read_openpose_landmarks
from cloaf.io.bodies import OPEN_SMPLX
from cloaf.scans.cameras import ring_of_cameras
from cloaf.scans.folders import Scans, read_people
from cloaf.scans.generated import add_hands_and_face
from cloaf.scans.registration.fitting import Registrar
from cloaf.scans.registration.triangulation import triangulate, without_overlapping_hands
from tests.captures import write_capture
from tests.reference import Referee

CAMERAS = ring_of_cameras(np.arange(8) * np.pi / 4, (1000, 1000), 1200)


def seen(points):
    views = zip(CAMERAS.intrinsics, CAMERAS.extrinsics, strict=True)
    pixels = [cv2.projectPoints(points, cv2.Rodrigues(e[:, :3])[0], e[:, 3], k, None)[0][:, 0] for k, e in views]
    return np.pad(pixels, ((0, 0), (0, 0), (0, 1)), constant_values=1)


@given(st.integers(0, 1000))
def test_triangulation_survives_wrong_and_missing_views(seed):
    rng = np.random.default_rng(seed)
    keypoints = seen(points := rng.uniform(-0.8, 0.8, (5, 3)))
    keypoints[rng.integers(8), 1, :2] += 200
    keypoints[2:, 2] = 0
    keypoints[1:, 3] = 0
    found = triangulate(keypoints, CAMERAS)
    np.testing.assert_allclose(found[[0, 1, 2, 4], :3], points[[0, 1, 2, 4]], atol=1e-6)
    assert found[:, 3].tolist() == [1, 1, 1, 0, 1]


def test_hands_are_dropped_only_in_the_views_where_they_overlap():
    points = np.random.default_rng(0).uniform(-0.05, 0.05, (116, 3))
    points[landmarks.HANDS[0], 0] += 0.2
    trust = without_overlapping_hands(seen(points))[..., 2]
    assert np.flatnonzero((trust == 0).any(1)).tolist() == [2, 6]  # from either side
    assert np.flatnonzero(trust[2] == 0).tolist() == list(range(23, 65))


def test_landmarks_are_in_openposes_order(body55, shared):
    marks = landmarks.landmark_regressor(body55) @ np.r_[body55.joint_regressor @ body55.template, body55.template]
    left, feet, face = marks[landmarks.HANDS[0]], marks[landmarks.FEET], marks[landmarks.FACE]
    assert (np.diff(left[1:].reshape(5, 4, 3)[..., 0]) > 0).all() and (np.diff(left[4::4, 2]) < 0).all()
    assert 0 < feet[0, 0] < feet[1, 0] and feet[2, 2] < feet[0, 2] and face[19, 0] < 0 < face[28, 0]
    with_face = [p for f in (shared / "data/formats").rglob("*keypoints*.json") for p in read_openpose_landmarks(f)]
    for person in with_face:  # a real detection's hand starts at its wrist, and its nose is its nose
        size = np.ptp(person[:17][person[:17, 2] > 0, :2], axis=0).max()
        for one, other in ((9, 23), (10, 44), (0, 65 + 13)):
            if min(person[[one, other], 2]) > 0.2:
                assert np.linalg.norm(person[one, :2] - person[other, :2]) < 0.05 * size
    assert with_face


@pytest.fixture(scope="module")
def capture(body55, clean, colliding, tmp_path_factory):
    """A clean frame, one that collides, and one in which nobody is seen."""
    folder, rng = tmp_path_factory.mktemp("capture"), np.random.default_rng(0)
    poses, expression = add_hands_and_face(body55, torch.stack([clean[0], colliding[0], clean[1]]).numpy(), rng)
    betas = torch.from_numpy(np.c_[np.tile(rng.normal(0, 0.5, 10), (3, 1)), expression])
    truth = torch.from_numpy(poses), betas, torch.tensor([[0.1, 0.2, -0.1]] * 3)
    write_capture(folder, body55, *truth)
    for path in folder.rglob("000002_keypoints.json"):
        path.write_text(json.dumps({"people": []}))
    (folder / "keypoints/camera3/000001_keypoints.json").write_text("{")
    return folder, truth


def test_eight_noisy_views_give_the_joints_free_of_collisions(capture, body55, run, tmp_path, monkeypatch):
    folder, truth = shutil.copytree(capture[0], tmp_path / "capture"), capture[1]
    words, fit, calls = ("register", folder, "-o", folder / "poses.npz"), Registrar.fit, []

    def interrupted(self, frames, shape=None):
        calls.append(len(frames))
        if len(calls) == 3:
            raise KeyboardInterrupt
        return fit(self, frames, shape)

    monkeypatch.setattr(Registrar, "fit", interrupted)
    assert run(*words)[0] == 130
    code, _, err = run(*words)
    assert calls == [2, 1, 1, 1]  # the shape and the first frame were not fitted again
    assert code == 1 and "000002_keypoints.json" in err and "camera3" in err and not list(folder.glob(".*"))

    saved = np.load(folder / "poses.npz")
    poses, trans = torch.from_numpy(saved["poses"][:2]), torch.from_numpy(saved["trans"][:2])
    betas = body55.with_expression(torch.from_numpy(saved["betas"]), torch.from_numpy(saved["expression"][:2]))
    assert saved["status"][0] != "failed" and saved["status"][1:].tolist() == ["fixed", "failed"]
    assert Referee(body55).crossings(poses, betas) == [0, 0] and not cloaf.check(body55, *truth[:2]).clean[1]
    found, true = body55.pose(poses, betas, trans), body55.pose(*truth)
    assert (found.joints[0] - true.joints[0]).norm(dim=-1).mean() < 0.005
    assert abs(poses[0, 66] - truth[0][0, 66]) < 0.05
    assert len(read_people(Scans(subjects=folder), "train", OPEN_SMPLX, None)[0].frames) == 3


def test_smpl_from_keypoints_alone_with_a_given_shape(body, clean, run, tmp_path):
    betas = torch.ones(10, dtype=torch.float64) / 2
    write_capture(tmp_path, body, clean[:1], betas, torch.zeros(1, 3), clothing=None)
    assert run("body", "export", "-o", tmp_path / "body.npz")[0] == 0
    np.savez(tmp_path / "tight.npz", poses=clean[:1], betas=betas, betas_body=body.mesh_id, cloaf_version=1)
    words = "--body", tmp_path / "body.npz", "--shape", tmp_path / "tight.npz"
    assert run("register", tmp_path, "-o", tmp_path / "out.npz", *words)[0] == 0
    saved = {key: torch.from_numpy(np.load(tmp_path / "out.npz")[key]) for key in ("poses", "betas", "trans")}
    assert saved["betas"].tolist() == betas.tolist()
    assert (body.keypoints(*saved.values()) - body.keypoints(clean[:1], betas)).norm(dim=-1).mean() < 0.01


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda c: {"extrinsic": c["extrinsic"] * [1, 1, 1, 1000]}, "give their unit"),
        (lambda c: {"extrinsic": c["extrinsic"][:7], "intrinsic": c["intrinsic"][0]}, "8 folders for the 7 cameras"),
        (lambda c: {"extrinsic": c["extrinsic"][[3, 0, 6, 1, 7, 2, 5, 4]]}, "check the"),
        (lambda c: {"intrinsic": c["intrinsic"].swapaxes(1, 2)}, "transposed"),
        (lambda c: {"extrinsic": c["extrinsic"] * 2}, "no rotation"),
        (lambda c: {"dist_coeffs": np.ones(5)}, "undistort"),
        (lambda c: {"names": list("abcdefgh")}, "no folder for the camera 'a'"),
    ],
)
def test_bad_cameras_are_refused(change, message, capture, refused, tmp_path):
    folder = shutil.copytree(capture[0], tmp_path / "capture")
    cameras = dict(np.load(folder / "cameras.npz"))
    np.savez(folder / "cameras.npz", **cameras | change(cameras))
    assert message in refused("register", folder, "-o", tmp_path / "out.npz")
    assert not (tmp_path / "out.npz").exists()


def test_scans_must_match_the_frames_in_number(capture, refused, tmp_path):
    folder = shutil.copytree(capture[0], tmp_path / "capture")
    (folder / "scans/000001.ply").unlink()
    assert "2 scans for 3 frames" in refused("register", folder, "-o", tmp_path / "out.npz")
