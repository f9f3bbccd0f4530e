import json

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy.spatial import procrustes
from scipy.spatial.transform import Rotation

import cloaf
from cloaf.hps.metrics import aligned
from tests.reference import smplx_skinning
from tests.stand_ins import h36m_regressor


@given(st.integers(0, 10**6))
def test_alignment_undoes_a_similarity_but_not_a_mirror(seed):
    rng = np.random.default_rng(seed)
    truth = rng.normal(size=(14, 3))
    moved = 1.7 * Rotation.random(rng=rng).apply(truth) + 5
    noisy = moved + rng.normal(0, 0.1, (14, 3))
    exact, near, mirrored = (
        aligned(torch.tensor(np.stack([moved, noisy, -moved])), torch.tensor(truth).expand(3, 14, 3)).numpy() - truth
    )
    assert np.abs(exact).max() < 1e-9 < 0.1 < np.abs(mirrored).max()
    assert np.square(near).sum() / np.square(truth - truth.mean(0)).sum() == pytest.approx(procrustes(truth, noisy)[2])


def test_two_pose_files(body, clean, colliding, run, tmp_path):
    truth, predicted = clean[:6], torch.cat([colliding[:3], clean[3:6]])
    np.savez(tmp_path / "truth.npz", poses=truth, trans=np.ones((6, 3)))
    np.savez(tmp_path / "pred.npz", poses=predicted)
    report = json.loads(
        run("eval", "--pred", tmp_path / "pred.npz", "--truth", tmp_path / "truth.npz", "--json", "-o", tmp_path)[1]
    )
    (vertices, joints), (true_vertices, true_joints) = map(smplx_skinning(body), (predicted, truth))
    miss = 1000 * (joints - true_joints)  # the pelvis is where it is at rest in both
    assert report["mpjpe"] == pytest.approx(miss.norm(dim=-1).mean().item(), abs=1e-3)
    assert report["pve"] == pytest.approx(1000 * (vertices - true_vertices).norm(dim=-1).mean().item(), abs=1e-3)
    assert report["accel_error"] == pytest.approx(
        (miss[2:] - 2 * miss[1:-1] + miss[:-2]).norm(dim=-1).mean().item(), abs=1e-3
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
        rows = np.flatnonzero(truth["valid"] | (protocol == "vibe"))[:: -1 if more else 1]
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
    truth, regressor = downloads[1], h36m_regressor(body)
    poses = truth["pose"] + np.random.default_rng(0).normal(0, 0.05, (12, 72))
    joints, vertices = np.zeros((2, 12, 14, 3)), np.zeros((2, 12, 6890, 3))
    for row in range(12):
        for side, (gender, pose) in enumerate((("n", poses[row]), (truth["gender"][row], truth["pose"][row]))):
            mesh = (
                cloaf.load_body(models, gender=gender)
                .pose(torch.tensor(pose[None]), torch.tensor(truth["shape"][row]))
                .vertices[0]
                .numpy()
            )
            h36m = regressor @ mesh
            pelvis = h36m[0] if protocol == "spin" else (h36m[1] + h36m[4]) / 2
            joints[side, row], vertices[side, row] = (
                h36m[[6, 5, 4, 1, 2, 3, 16, 15, 14, 11, 12, 13, 8, 10]] - pelvis,
                mesh - pelvis * (protocol == "wham"),
            )
    miss, report = 1000 * (joints[0] - joints[1]), score(protocol, poses)
    accel = np.linalg.norm(np.diff(miss.reshape(2, 6, 14, 3)[:, 2:], 2, axis=1), axis=-1).mean() * (
        0.9 if protocol == "wham" else 1
    )
    wanted = (
        np.linalg.norm(miss[truth["valid"]], axis=-1).mean(),
        1000 * np.linalg.norm((vertices[0] - vertices[1])[truth["valid"]], axis=-1).mean(),
        accel,
    )
    assert (report["mpjpe"], report["pve"], report["accel_error"]) == pytest.approx(wanted, rel=1e-4)
    assert (report["frames"], report["accel_frames"], report["skipped"]) == (10, 4, {"camera pose is not valid": 2})


def test_nothing_is_substituted(score, refused, downloads, models, tmp_path, monkeypatch):
    poses, neutral = downloads[1]["pose"], next(models.rglob("*neutral*"))
    assert "female model" in score("spin", poses, "--body", neutral, through=refused)
    assert "J_regressor_h36m.npy" in score("vibe", poses, "--body", neutral, through=refused)
    assert "has 10 rows" in score("spin", poses, "--data.test.every", 2, through=refused)
