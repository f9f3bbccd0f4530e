import json
import pickle
import shutil

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from PIL import Image
from scipy.spatial import procrustes
from scipy.spatial.transform import Rotation

import cloaf
from cloaf.datasets.catalogue import open_dataset
from cloaf.datasets.kinds.spin import SpinSettings
from cloaf.datasets.kinds.threedpw import ThreeDPWSettings
from cloaf.evaluation.metrics import procrustes_align
from cloaf.evaluation.settings import EvaluationSettings
from cloaf.evaluation.testset import TestSet
from cloaf.workflows.samples import write_3dpw_sequence
from tests.reference import smplx_skinning
from tests.stand_ins import h36m_regressor


@given(st.integers(0, 10**6))
def test_alignment_undoes_a_similarity_but_not_a_mirror(seed):
    rng = np.random.default_rng(seed)
    truth = rng.normal(size=(14, 3))
    moved = 1.7 * Rotation.random(rng=rng).apply(truth) + 5
    noisy = moved + rng.normal(0, 0.1, (14, 3))
    exact, near, mirrored = (
        procrustes_align(torch.tensor(np.stack([moved, noisy, -moved])), torch.tensor(truth).expand(3, 14, 3)).numpy()
        - truth
    )
    assert np.abs(exact).max() < 1e-9 < 0.1 < np.abs(mirrored).max()
    assert np.square(near).sum() / np.square(truth - truth.mean(0)).sum() == pytest.approx(procrustes(truth, noisy)[2])


def test_two_pose_files(body, clean, colliding, run, tmp_path):
    truth = clean[:6]
    predicted = torch.cat([colliding[:3], clean[3:6]])
    np.savez(tmp_path / "truth.npz", poses=truth, trans=np.ones((6, 3)))
    np.savez(tmp_path / "pred.npz", poses=predicted)
    report = json.loads(
        run("eval", "--pred", tmp_path / "pred.npz", "--truth", tmp_path / "truth.npz", "--json", "-o", tmp_path)[1]
    )
    (vertices, joints), (true_vertices, true_joints) = map(smplx_skinning(body), (predicted, truth))
    residuals = 1000 * (joints - true_joints)  # the pelvis is where it is at rest in both
    assert report["mpjpe"] == pytest.approx(residuals.norm(dim=-1).mean().item(), abs=1e-3)
    assert report["pve"] == pytest.approx(1000 * (vertices - true_vertices).norm(dim=-1).mean().item(), abs=1e-3)
    assert report["accel_error"] == pytest.approx(
        (residuals[2:] - 2 * residuals[1:-1] + residuals[:-2]).norm(dim=-1).mean().item(), abs=1e-3
    )
    assert (report["collision_rate"]["0"], report["after_fix"]["collision_rate"]) == (50, {"0": 0, "100": 0})
    assert (tmp_path / "collisions.png").exists()


@pytest.fixture
def score(downloads, models, run, tmp_path):
    root, truth = downloads
    (tmp_path / "a.yaml").write_text(
        f"output: {tmp_path}\nbody: {models}\ndata: {{test: {{kind: 3dpw, path: {root}/3dpw}}}}"
    )

    def call(protocol, poses, *words, through=run, **more):
        rows = np.flatnonzero(truth["valid"] | (protocol in ("vibe", "wham")))[:: -1 if more else 1]
        np.savez(
            tmp_path / "pred.npz",
            poses=poses[rows],
            betas=truth["shape"][rows],
            **{key: value[rows] for key, value in more.items()},
        )
        result = through(
            "eval",
            "--config",
            tmp_path / "a.yaml",
            "--pred",
            tmp_path / "pred.npz",
            "--json",
            "--no-fix",
            "--eval.protocol",
            protocol,
            *words,
        )
        return json.loads(result[1]) if through is run else result

    return call


def test_the_truth_scores_zero_and_a_turned_truth_zero_after_alignment(score, downloads):
    poses = downloads[1]["pose"]
    report = score("vibe", poses, image=downloads[1]["imgname"])
    assert max(report[key] for key in ("mpjpe", "pa_mpjpe", "pve", "accel_error")) < 0.01
    assert (report["frames"], report["accel_frames"], list(report["sequences"])) == (
        12,
        10,
        ["downtown_b_00", "downtown_c_00"],
    )
    turned = score("vibe", np.c_[poses[:, :3] + 0.4, poses[:, 3:]])
    assert turned["pa_mpjpe"] < 0.01 < 50 < turned["mpjpe"]


@pytest.mark.parametrize("protocol", ["spin", "wham"])
def test_gendered_protocols_match_a_plain_computation(protocol, score, downloads, models, body):
    truth = downloads[1]
    regressor = h36m_regressor(body)
    poses = truth["pose"] + np.random.default_rng(0).normal(0, 0.05, (12, 72))
    bodies = {gender: cloaf.load_body(models, gender=gender) for gender in {"n", *truth["gender"]}}

    def joints_and_vertices(gender, pose, betas):
        mesh = bodies[gender].pose(torch.tensor(pose[None]), torch.tensor(betas)).vertices[0].numpy()
        h36m = regressor @ mesh
        pelvis = h36m[0] if protocol == "spin" else (h36m[1] + h36m[4]) / 2
        joints = h36m[[6, 5, 4, 1, 2, 3, 16, 15, 14, 11, 12, 13, 8, 10]] - pelvis
        return joints, mesh - pelvis if protocol == "wham" else mesh

    residuals = np.zeros((12, 14, 3))
    vertex_errors = np.zeros(12)
    for row, betas in enumerate(truth["shape"]):
        joints, vertices = joints_and_vertices("n", poses[row], betas)
        true_joints, true_vertices = joints_and_vertices(truth["gender"][row], truth["pose"][row], betas)
        residuals[row] = 1000 * (joints - true_joints)
        vertex_errors[row] = 1000 * np.linalg.norm(vertices - true_vertices, axis=-1).mean()

    is_kept = truth["valid"] | (protocol == "wham")
    accelerations = np.linalg.norm(np.diff(residuals.reshape(2, 6, 14, 3), 2, axis=1), axis=-1)
    # WHAM drops each track's first and last value, and its unit is m/s^2 at 30 frames a second.
    # SPIN drops each track's second frame, and so two accelerations.
    accel_error = accelerations[:, 1:-1].mean() * 30**2 / 1000 if protocol == "wham" else accelerations[:, 2:].mean()
    wanted = np.linalg.norm(residuals[is_kept], axis=-1).mean(), vertex_errors[is_kept].mean(), accel_error
    report = score(protocol, poses)
    assert (report["mpjpe"], report["pve"], report["accel_error"]) == pytest.approx(wanted, rel=1e-4)
    counts = (12, 4, {}) if protocol == "wham" else (10, 4, {"camera pose is not valid": 2})
    assert (report["frames"], report["accel_frames"], report["skipped"]) == counts


@pytest.mark.parametrize(
    ("protocol", "frames"), [("spin", [0, 2, 3, 4, 5]), ("vibe", [0, 1, 2, 5]), ("wham", [0, 1, 2, 5])]
)
def test_each_protocol_keeps_its_authors_frames(protocol, frames, downloads, models, tmp_path):
    shutil.copytree(downloads[0] / "3dpw", tmp_path, dirs_exist_ok=True)
    path = tmp_path / "sequenceFiles/test/downtown_b_00.pkl"
    sequence = pickle.loads(path.read_bytes())
    confidence = sequence["poses2d"][0][:, 2]  # OpenPose's limbs are columns 2 to 13
    confidence[2, 2:7] = 0.1
    confidence[3, 2:8] = 0.1
    confidence[4, 8:14] = 0.29
    confidence[5, [0, 1, 14, 15, 16, 17]] = 0.1
    path.write_bytes(pickle.dumps(sequence))
    source = ThreeDPWSettings(path=tmp_path)
    body = cloaf.load_body(models)
    records = TestSet(source, body, models, EvaluationSettings(protocol=protocol)).dataset.records
    assert records.frame[records.track == 0].tolist() == frames


def write_long_3dpw(root, clean, lengths, undetected=()):
    """Write a sequence of each length on blank images, and return the poses of all their frames."""
    poses = []
    for number, count in enumerate(lengths):
        name = f"downtown_{number}_00"
        (root / "imageFiles" / name).mkdir(parents=True)
        for frame in range(count):
            Image.new("RGB", (64, 64)).save(root / f"imageFiles/{name}/image_{frame:05}.jpg")
        openpose = np.tile(np.c_[np.linspace((9, 9), (50, 50), 18), np.ones(18)], (count, 1, 1))
        openpose[list(undetected), :, 2] = 0.1
        poses.append(clean[np.arange(count) % len(clean)].numpy())
        cameras = np.tile(np.eye(4), (count, 1, 1))
        labels = {"poses": poses[-1], "betas": np.zeros(10), "gender": "m", "openpose": openpose}
        write_3dpw_sequence(root, "test", name, **labels, extrinsics=cameras, valid=np.ones(count))
    return np.concatenate(poses)


def evaluate_3dpw(root, models, protocol, **predictions):
    np.savez(root / "pred.npz", **predictions)
    config = {"output": root, "body": models, "data": {"test": {"kind": "3dpw", "path": root}}}
    return cloaf.workflows.evaluate(config, {"eval.protocol": protocol}, pred=root / "pred.npz", repair="none")


def test_vibe_scores_whole_windows_of_each_tracks_kept_frames(clean, models, tmp_path):
    poses = write_long_3dpw(tmp_path, clean, lengths=(20, 16), undetected=[3])
    detected = np.delete(np.arange(36), [3, 23])
    poses[17:] += 0.3  # The first track keeps 19 frames, whose window ends at frame 16. The second keeps only 15.
    for rows in (detected[:16], detected, np.arange(36)):
        report = evaluate_3dpw(tmp_path, models, "vibe", poses=poses[rows])
        assert (report["frames"], report["accel_frames"], sorted(report["skipped"].values())) == (16, 14, [2, 18])
        assert report["mpjpe"] < 0.01


def test_wham_takes_the_acceleration_across_a_tracks_gaps(body, clean, models, tmp_path):
    true_poses = write_long_3dpw(tmp_path, clean, lengths=(9,), undetected=[4])
    poses = true_poses + np.random.default_rng(0).normal(0, 0.05, true_poses.shape)

    def joints(gender, poses):
        mesh = cloaf.load_body(models, gender=gender).pose(torch.tensor(np.delete(poses, 4, axis=0))).vertices
        j14 = (h36m_regressor(body) @ mesh.numpy())[:, [6, 5, 4, 1, 2, 3, 16, 15, 14, 11, 12, 13, 8, 10]]
        return j14 - j14[:, 2:4].mean(axis=1, keepdims=True)

    accelerations = [own[:-2] - 2 * own[1:-1] + own[2:] for own in (joints("n", poses), joints("m", true_poses))]
    wanted = 900 * np.linalg.norm(accelerations[0] - accelerations[1], axis=2).mean(axis=1)[1:-1]
    report = evaluate_3dpw(tmp_path, models, "wham", poses=poses)
    assert (report["accel_error"], report["accel_frames"]) == (pytest.approx(wanted.mean(), rel=1e-4), 4)


def test_hmr2s_protocol_scores_the_joints_in_its_npz(downloads, models, run, refused, tmp_path):
    root, truth = downloads
    rng = np.random.default_rng(0)
    body = cloaf.load_body(models)
    regressor = body.joint_regressor[rng.permutation(24)[:19]]
    (tmp_path / "SMPL_to_J19.pkl").write_bytes(pickle.dumps(regressor, 2))
    posed = regressor @ smplx_skinning(body)(torch.tensor(truth["pose"]), torch.zeros(10).double())[0].numpy()
    all_44 = np.concatenate([np.zeros((2, 12, 25, 3)), [posed, posed + rng.normal(0, 0.03, posed.shape) + 5]], 2)
    np.savez(
        tmp_path / "test.npz",
        imgname=truth["imgname"],
        center=truth["center"],
        scale=200 * truth["scale"][:, None] * [0.5, 1],
        extra_keypoints_2d=truth["part"][:, :19],
        extra_keypoints_3d=np.dstack([all_44[1, :, 25:], np.ones((12, 19))]),
    )
    np.savez(tmp_path / "pred.npz", poses=truth["pose"])
    (tmp_path / "a.yaml").write_text(
        f"output: {tmp_path}\nbody: {models}\neval: {{protocol: hmr2, repair: none}}\n"
        f"data: {{test: {{kind: hmr2, path: {tmp_path}/test.npz, images: {root}/3dpw}}}}"
    )
    words = "eval", "--config", tmp_path / "a.yaml", "--pred", tmp_path / "pred.npz", "--json"
    assert "SMPL_to_J19.pkl" in refused(*words)
    report = json.loads(run(*words, "--eval.joint_regressor", tmp_path / "SMPL_to_J19.pkl")[1])
    predicted, true = (all_44 - all_44[:, :, 39:40])[:, :, [*range(25, 38), 43]]
    assert report["mpjpe"] == pytest.approx(1000 * np.linalg.norm(predicted - true, axis=-1).mean(), rel=1e-4)
    assert report["pve"] is None and report["frames"] == 12
    records = open_dataset(SpinSettings(kind="hmr2", path=tmp_path / "test.npz", images=root / "3dpw"), body).records
    assert np.allclose(records.with_widened_boxes(0.75).box[:, 2], 200 * truth["scale"])
    assert np.allclose(records.keypoints2d[:, 9], truth["part"][:, 11], atol=1e-3)  # the left wrist


@pytest.mark.parametrize("named_by", ["annotation_ids", "image"])
def test_pck_on_2d_labels_counts_the_missed(named_by, body, clean, colliding, run, tmp_path):
    poses = torch.cat([clean[:2], colliding[:1]]).float()
    trans = torch.tensor([[0, 0, 5.0], [1, 0, 5], [0, 0, 5]])
    camera = np.array([[500.0, 0, 150], [0, 500, 150], [0, 0, 1]])
    points = body.keypoints(poses, None, trans).numpy() @ camera.T
    labels = (points / points[..., 2:])[[0, 1, 2, 0]]
    labels[0, 5:8, 0] += 19  # a tenth of the box is 20 px
    labels[1, 5:8, 0] += 21
    labels[2, :5, 0] += 99  # the face does not count
    labels[2, 15:] = 0
    people = [
        {"id": 7 + k, "image_id": image, "bbox": [0, 0, 120, 200], "keypoints": labels[k].ravel().tolist()}
        for k, image in enumerate((0, 0, 1, 2))
    ]
    for image in range(3):
        Image.new("RGB", (300, 300)).save(tmp_path / f"{image}.png")
    images = [{"id": k, "file_name": f"{k}.png"} for k in range(3)]
    (tmp_path / "coco.json").write_text(json.dumps({"images": images, "annotations": people}))
    names = {"annotation_ids": [9, 8, 7], "image": ["1.png", "0.png", "0.png"]}[named_by]
    np.savez(tmp_path / "pred.npz", poses=poses.flip(0), trans=trans.flip(0), intrinsics=camera, **{named_by: names})
    (tmp_path / "a.yaml").write_text(
        f"output: {tmp_path}\ndata: {{test: {{kind: coco, path: {tmp_path}/coco.json, images: {tmp_path}}}}}"
    )
    words = "eval", "--config", tmp_path / "a.yaml", "--pred", tmp_path / "pred.npz"
    report = json.loads(run(*words, "--json")[1])
    assert report["pck"] == pytest.approx(100 * (12 + 9 + 10) / (12 + 12 + 10 + 12))
    assert (report["missed"], report["colliding"], report["after_fix"]["colliding"]) == (1, 1, 0)
    assert report["collision_rate"]["0"] == pytest.approx(100 / 3) and "mpjpe" not in report
    assert "PCK" in run(*words)[1]


def test_nothing_is_substituted(score, refused, downloads, models, tmp_path, monkeypatch):
    poses = downloads[1]["pose"]
    neutral = next(models.rglob("*neutral*"))
    assert "female model" in score("spin", poses, "--body", neutral, through=refused)
    assert "J_regressor_h36m.npy" in score("vibe", poses, "--body", neutral, through=refused)
    assert "has 10 rows" in score("spin", poses, "--data.test.every", 2, through=refused)
