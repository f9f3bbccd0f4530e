"""EMDB and BEDLAM in their published layouts."""

import dataclasses
import pickle

import numpy as np
import pytest
import torch
from scipy.spatial.transform import Rotation

from cloaf import InputError
from cloaf.datasets.indexing import index_dataset
from cloaf.datasets.records import Records
from cloaf.poses.options import GENDERS
from tests.datasets.labels import ALL, SIZE, expected, keypoints_of, points, source, write_picture
from tests.datasets.test_skeletons import BODY_25, named

CAMERA = np.array([[150.0, 0, 97], [0, 151, 62], [0, 0, 1]])
FRAMES = 4
SMPL_LIMBS = named(
    "- - - - L.knee R.knee - L.ankle R.ankle - - - - - - - L.shoulder R.shoulder L.elbow R.elbow L.wrist R.wrist"
)
ON_VERTICES = [*named("nose R.eye L.eye R.ear L.ear"), *ALL[17:23]]


def write_emdb(root, body, name, emdb1):
    """Return the joints in the camera's axes. Frame 1 is masked and holds NaN, and frame 2 has an empty box."""
    rng = np.random.default_rng(0)
    poses = rng.normal(0, 0.2, (FRAMES, 72))
    extrinsics = np.tile(np.eye(4), (FRAMES, 1, 1))
    extrinsics[:, :3, :3] = Rotation.random(FRAMES, rng).as_matrix()
    extrinsics[:, 2, 3] = 4
    joints = body.pose(torch.from_numpy(poses)).joints.numpy() @ extrinsics[:, :3, :3].swapaxes(1, 2) + [0, 0, 4]
    pixels = ((joints / joints[..., 2:]) @ CAMERA.T)[..., :2]
    boxes = np.c_[pixels.min(axis=1), pixels.max(axis=1)]
    poses[1] = np.nan
    boxes[2] = 0
    content = {
        "name": f"P1_{name}", "gender": "female", "emdb1": emdb1, "emdb2": True, "n_frames": FRAMES, "kp2d": pixels,
        "good_frames_mask": np.arange(FRAMES) != 1,
        "smpl": {"poses_root": poses[:, :3], "poses_body": poses[:, 3:], "betas": np.ones(10)},
        "camera": {"intrinsics": CAMERA, "extrinsics": extrinsics, "width": SIZE[0], "height": SIZE[1]},
        "bboxes": {"bboxes": boxes, "invalid_idxs": np.array([1, 2])},
    }  # fmt: skip
    for frame in range(FRAMES):
        write_picture(root / f"P1/{name}/images/{frame:05d}.jpg")
    (root / f"P1/{name}/P1_{name}_data.pkl").write_bytes(pickle.dumps(content))
    return joints


def test_emdb_gives_every_frame_of_its_split_in_the_cameras_axes(body, tmp_path):
    joints = write_emdb(tmp_path, body, "14_walk", emdb1=True)
    write_emdb(tmp_path, body, "15_run", emdb1=False)
    assert index_dataset(source(kind="emdb", path=tmp_path, split="emdb2")).records.track.tolist() == [0] * 4 + [1] * 4
    assert len(index_dataset(source(kind="emdb", path=tmp_path / "P1/14_walk"))) == FRAMES
    with pytest.raises(InputError, match="`split: all`"):
        index_dataset(source(kind="emdb", path=tmp_path / "P1/15_run"))

    for _ in range(2):  # The second time from the index.
        records = index_dataset(source(kind="emdb", path=tmp_path)).records
        assert records.valid.tolist() == [True, False, False, True] and records.invalid_reason == "frame is masked"
    assert (GENDERS[records.gender[0]], records.sequence[0], records.frame[3]) == ("female", b"P1_14_walk", 3)
    posed = body.pose(torch.from_numpy(records.pose)).joints.numpy()
    np.testing.assert_allclose((posed - posed[:, :1])[[0, 3]], (joints - joints[:, :1])[[0, 3]], atol=1e-5)
    left_wrist = records.intrinsics[3] @ (joints[3, 20] / joints[3, 20, 2])
    np.testing.assert_allclose(records.keypoints2d[3, 9], left_wrist, atol=1e-4)


def write_bedlam(path, names, pose_width, num_betas):
    gtkps = points(names, flag=1)
    if names[0] == "-":
        gtkps[:3, :2] = [[120, 58], [126, 62], [114, 62]]  # The pelvis and the hip joints.
    else:
        gtkps[8, :2] = [120, 62]
    path.parent.mkdir(exist_ok=True)
    np.savez(
        path, imgname=["seq_0/seq_0_0005.png"], center=[[120, 60]], scale=[0.6], gtkps=[gtkps], gender=["male"],
        pose_cam=np.full((1, pose_width), 0.1), shape=np.ones((1, num_betas)), cam_int=[CAMERA],
    )  # fmt: skip


@pytest.mark.parametrize(
    ("names", "pose_width", "num_betas", "family"),
    [
        ([*SMPL_LIMBS, *["-"] * 33, *ON_VERTICES, *["-"] * 61], 165, 11, "smplx"),
        ([*SMPL_LIMBS, "-", "-", *ON_VERTICES, *["-"] * 10], 72, 10, "smpl"),
        ([*BODY_25, *["-"] * 146], 165, 16, "smplx"),
    ],
    ids=["smplx", "smpl", "bedlam2"],
)
def test_bedlam_keeps_its_labels_whole(names, pose_width, num_betas, family, body55, tmp_path):
    write_bedlam(tmp_path / "city_6fps.npz", names, pose_width, num_betas)
    write_picture(tmp_path / "city_6fps/png/seq_0/seq_0_0005.png")
    for images in (tmp_path, tmp_path / "city_6fps/png"):
        dataset = index_dataset(source(kind="bedlam", path=tmp_path / "city_6fps.npz", images=images))
        records = dataset.records
        np.testing.assert_array_equal(keypoints_of(records), [expected(names)])
    assert (records.pose.shape[1], records.betas.sum(), records.labelled_for) == (pose_width, num_betas, family)
    assert GENDERS[records.gender[0]] == "neutral" and (records.intrinsics[0] == CAMERA).all()

    with pytest.raises(InputError, match=r"`labels: keypoints`"):
        dataset.require_labels_for(body55)
    if family == "smplx":
        dataset.require_labels_for(dataclasses.replace(body55, is_open=False))
    with pytest.raises(InputError, match="`kind: bedlam`"):
        index_dataset(source(kind="spin", path=tmp_path / "city_6fps.npz", images=tmp_path))


def test_bedlams_close_ups_are_turned_unless_they_have_been(tmp_path):
    scenes = {
        "a_closeup_6fps": (SIZE, (10, 30)),
        "b_closeup_6fps": (SIZE[::-1], (89, 10)),
        "city_6fps": (SIZE, (89, 10)),
    }
    for scene, (size, dot) in scenes.items():
        write_bedlam(tmp_path / f"labels/{scene}.npz", [*SMPL_LIMBS, "-", "-"], 72, 10)
        write_picture(tmp_path / f"{scene}/png/seq_0/seq_0_0005.png", size, dot=dot)
    dataset = index_dataset(source(kind="bedlam", path=tmp_path / "labels", images=tmp_path))
    assert dataset.records.image_size.tolist() == [[120, 200], [120, 200], [200, 120]]
    assert all(dataset.image(row)[10, 89].all() for row in range(3))


def test_tables_of_two_widths_are_joined():
    narrow = Records.of(["a"], 1, pose=np.ones((1, 72)), betas=np.ones(10))
    joined = Records.join([narrow, Records.of(["b"], 1, pose=np.ones((1, 165)), betas=np.ones(16))])
    assert joined.pose.sum(axis=1).tolist() == [72, 165] and joined.betas.sum(axis=1).tolist() == [10, 16]
