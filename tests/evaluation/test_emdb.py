"""EMDB's protocol, and predictions on SMPL-X and SMPL-H against SMPL's truth."""

import json
import pickle
import shutil

import numpy as np
import pytest
import torch
from PIL import Image
from scipy.spatial.transform import Rotation

import cloaf
from tests.reference import smplx_skinning
from tests.stand_ins import h36m_regressor, smpl_arrays

GOOD = np.array([1, 1, 0, 1, 1, 1, 1, 0], bool)
BETAS = np.linspace(-0.5, 0.5, 10)
TO_CAMERA = Rotation.from_euler("yx", [0.7, 3.0])


@pytest.fixture(scope="module")
def emdb(clean, tmp_path_factory):
    """One sequence's pickle, a config for it, and its poses in the camera. The masked frames' labels are wrong."""
    root = tmp_path_factory.mktemp("emdb")
    folder = root / "P1/14_outdoor_climb"
    (folder / "images").mkdir(parents=True)
    for frame in range(8):
        Image.new("RGB", (64, 48)).save(folder / f"images/{frame:05}.jpg")
    world = clean[:8].numpy().copy()
    in_camera = np.c_[(TO_CAMERA * Rotation.from_rotvec(world[:, :3])).as_rotvec(), world[:, 3:]]
    world[~GOOD, 3:] = 0
    extrinsics = np.tile(np.eye(4), (8, 1, 1))
    extrinsics[:, :3] = np.c_[TO_CAMERA.as_matrix(), [0, 0, 4]]
    intrinsics = np.array([[50.0, 0, 32], [0, 50, 24], [0, 0, 1]])
    sequence = {
        "name": "P1_14_outdoor_climb",
        "gender": "female",
        "n_frames": 8,
        "emdb1": True,
        "emdb2": False,
        "good_frames_mask": GOOD,
        "smpl": {"poses_root": world[:, :3], "poses_body": world[:, 3:], "trans": np.zeros((8, 3)), "betas": BETAS},
        "camera": {"extrinsics": extrinsics, "intrinsics": intrinsics, "width": 64, "height": 48},
        "bboxes": {"bboxes": np.tile([20.0, 5, 44, 43], (8, 1)), "invalid_idxs": np.flatnonzero(~GOOD)},
        "kp2d": np.tile(np.linspace((22, 7), (42, 41), 24), (8, 1, 1)),
    }
    path = folder / "P1_14_outdoor_climb_data.pkl"
    path.write_bytes(pickle.dumps(sequence))
    (root / "a.yaml").write_text(
        f"output: {root}\neval: {{protocol: emdb, repair: none}}\ndata: {{test: {{kind: emdb, path: {root}}}}}"
    )
    return path, root / "a.yaml", in_camera


@pytest.fixture
def score(emdb, run, tmp_path):
    def call(models, *words, through=run, **predictions):
        np.savez(tmp_path / "pred.npz", **predictions)
        result = through(
            "eval", "--config", emdb[1], "--body", models, "--pred", tmp_path / "pred.npz", "--json", *words
        )
        return json.loads(result[1]) if through is run else result

    return call


def posed(models, gender, poses):
    skinning = smplx_skinning(cloaf.load_body(models, gender=gender, family="smpl"))
    vertices, joints = skinning(torch.tensor(poses), torch.tensor(BETAS))
    return vertices.numpy(), joints.numpy()


def mean_distance_mm(points, true_points):
    return 1000 * np.linalg.norm(points - true_points, axis=-1).mean()


def test_the_truth_scores_zero_and_masked_frames_are_not_scored(emdb, score, models, run):
    path, config, poses = emdb
    with_holes = np.where(GOOD[:, None], poses, np.nan)
    reports = [score(models, poses=own, betas=BETAS, gender="female") for own in (poses, poses[GOOD], with_holes)]
    reports.append(json.loads(run("eval", "--config", config, "--body", models, "--pred", path, "--json")[1]))
    np.savez(config.with_name("seen.npz"), poses=poses, betas=BETAS, gender="female", up_axis="-y")
    words = "--body", models, "--json", "--no-fix"
    reports.append(json.loads(run("eval", "--pred", config.with_name("seen.npz"), "--truth", path, *words)[1]))
    for report in reports:
        assert max(report[key] for key in ("mpjpe", "pa_mpjpe", "pve", "accel_error")) < 0.01
        assert (report["frames"], sum(report["skipped"].values())) == (6, 2)
    assert score(models, "--eval.protocol", "wham", poses=poses)["frames"] == 6


def test_neutral_predictions_are_compared_on_24_joints_from_the_middle_of_the_hips(emdb, score, models):
    poses = emdb[2] + np.random.default_rng(0).normal(0, 0.05, (8, 72))
    vertices, joints = posed(models, "neutral", poses[GOOD])
    true_vertices, true_joints = posed(models, "female", emdb[2][GOOD])
    shift = (true_joints - joints)[:, 1:3].mean(axis=1, keepdims=True)
    report = score(models, poses=poses, betas=BETAS)
    assert report["mpjpe"] == pytest.approx(mean_distance_mm(joints + shift, true_joints), rel=1e-4)
    assert report["pve"] == pytest.approx(mean_distance_mm(vertices + shift, true_vertices), rel=1e-4)


@pytest.fixture(scope="module")
def all_families(body, models, smplx_file, tmp_path_factory):
    """A folder with SMPL, SMPL-H and SMPL-X, but without the matrix between their meshes."""
    folder = tmp_path_factory.mktemp("families") / "models"
    shutil.copytree(models, folder)
    shutil.copy(smplx_file, folder)
    smplh = smpl_arrays(body, shapes=16)
    with np.load(smplx_file) as smplx:
        joints = [*range(22), *range(25, 55)]
        parents = smplx["kintree_table"][0, joints]
        smplh["kintree_table"] = np.array([np.where(parents >= 25, parents - 3, parents), range(52)])
        smplh["J_regressor"] = smplx["J_regressor"][joints, : len(body.template)]
        smplh["weights"] = smplx["weights"][: len(body.template), joints]
        smplh["posedirs"] = np.pad(body.posedirs[..., :189], ((0, 0), (0, 0), (0, 270))).astype(np.float32)
    np.savez(folder / "SMPLH_NEUTRAL.npz", **smplh)
    return folder


@pytest.mark.parametrize(
    ("family", "width", "num_betas", "protocol"),
    [("smplx", 165, 7, "emdb"), ("smplx", 165, 10, "wham"), ("smplh", 156, 16, "emdb")],
)
def test_other_families_are_compared_on_smpls_mesh(
    family, width, num_betas, protocol, emdb, score, all_families, body, monkeypatch
):
    own_body = cloaf.load_body(all_families, family=family)
    poses = np.pad(emdb[2][:, :66], ((0, 0), (0, width - 66)))
    betas = np.linspace(-1, 1, num_betas)
    vertices = own_body.pose(torch.tensor(poses[GOOD]), torch.tensor(betas)).vertices.numpy()
    if family == "smplx":
        # Each of SMPL's vertices is a mix of two. The matrix stays in memory, since its file would have 200 MB.
        first = np.arange(len(body.template))
        matrix = np.zeros((len(first), len(own_body.template)), np.float16)
        matrix[first, first] = 0.75
        matrix[first, first + 1] = 0.25
        (all_families.parent / "smplx2smpl.pkl").touch()
        monkeypatch.setattr("cloaf.evaluation.loading.read_container", lambda *_: {"matrix": matrix})
        vertices = 0.75 * vertices[:, first] + 0.25 * vertices[:, first + 1]

    true_vertices, _ = posed(all_families, "female", emdb[2][GOOD])
    regressor, hips = body.joint_regressor, [1, 2]
    if protocol == "wham":
        regressor, hips = h36m_regressor(body)[[6, 5, 4, 1, 2, 3, 16, 15, 14, 11, 12, 13, 8, 10]], [2, 3]
    shift = (regressor @ (true_vertices - vertices))[:, hips].mean(axis=1, keepdims=True)
    report = score(all_families, "--eval.protocol", protocol, poses=poses, betas=betas)
    assert report["body"] == own_body.name
    assert report["pve"] == pytest.approx(mean_distance_mm(vertices + shift, true_vertices), rel=1e-3)
    wanted = mean_distance_mm(regressor @ vertices + shift, regressor @ true_vertices)
    assert report["mpjpe"] == pytest.approx(wanted, rel=1e-3)


def test_two_files_of_different_families_are_compared_on_smpls_mesh_too(all_families, clean, tmp_path):
    np.savez(tmp_path / "truth.npz", poses=clean[:2])
    np.savez(tmp_path / "pred.npz", poses=np.pad(clean[:2, :66], ((0, 0), (0, 90))))
    files = tmp_path / "pred.npz", tmp_path / "truth.npz"
    report = cloaf.workflows.evaluate_files(*files, body=all_families, repair="none")
    assert "SMPLH" in report["body"] and report["mpjpe"] < 1 and report["pve"] < 1


def test_what_smplx_needs_is_named(emdb, score, all_families, models, smplx_file, refused, run, tmp_path):
    poses = np.pad(emdb[2][:, :66], ((0, 0), (0, 99)))
    matrix_file = all_families.parent / "smplx2smpl.pkl"
    matrix_file.write_bytes(pickle.dumps({"matrix": np.eye(3)}))
    assert "has no `matrix` of shape" in score(all_families, poses=poses, through=refused)
    matrix_file.unlink()
    assert "smplx2smpl.pkl, and that is not with" in score(all_families, poses=poses, through=refused)
    assert "models of both families" in score(smplx_file, poses=poses, through=refused)
    code, _, err = run("eval", "--config", emdb[1], "--body", models, "--pred", tmp_path / "pred.npz")
    assert code == 0 and "are for smplx, but are posed on smpl" in err
