"""`cloaf check` and `cloaf fix`, from files to files."""

import json
import pickle

import numpy as np
import pytest
import torch

import cloaf
from tests.reference import Referee
from tests.stand_ins import arms_down, leg_sweep


def test_check_then_fix_then_check(colliding, clean, run, tmp_path):
    poses = np.pad(torch.cat([colliding[:2], clean[:2]]).float().numpy(), ((0, 0), (0, 84)))
    poses[:, 66:], poses[3, 7] = 0.25, np.nan
    given = {
        "poses": poses,
        "betas": np.ones(16),
        "trans": np.ones((4, 3)),
        "file": np.arange(3),
        "pose_body": poses[:, 3:66],
    }
    (tmp_path / "in.pkl").write_bytes(pickle.dumps(given))
    code, out, err = run("check", tmp_path / "in.pkl", "--json")
    report = json.loads(out)
    assert (code, report["frames"], report["colliding"], report["unusable"], err.count("mean shape")) == (
        1,
        4,
        2,
        [3],
        1,
    )
    assert " and " in run("check", tmp_path / "in.pkl")[1]

    assert run("fix", tmp_path / "in.pkl", "-o", tmp_path / "out.npz", "--independent")[0] == 1
    saved = np.load(tmp_path / "out.npz", allow_pickle=False)
    assert saved["status"].tolist() == ["fixed", "fixed", "clean", "failed"] and saved["poses"].dtype == np.float32
    assert saved["poses"][2:].tobytes() == poses[2:].tobytes() and (saved["poses"][:, 66:] == 0.25).all()
    assert all(np.array_equal(saved[key], given[key]) for key in ("betas", "trans", "file"))
    assert np.array_equal(saved["pose_body"][:2], saved["poses"][:2, 3:66])
    assert json.loads(run("check", tmp_path / "out.npz", "--json")[1])["crossings"] == [0, 0, 0, -1]


def test_betas_and_gender_apply_with_a_body(models, run, tmp_path):
    np.savez(tmp_path / "in.npz", poses=leg_sweep(6), betas=np.full(10, 1.5), gender="female")
    assert run("fix", tmp_path / "in.npz", "-o", tmp_path / "out.npz", "--body", models)[0] == 0
    poses = torch.from_numpy(np.load(tmp_path / "out.npz")["poses"])
    assert not any(Referee(cloaf.load_body(models, gender="f")).crossings(poses, torch.full((10,), 1.5)))


def test_fingers_count_on_smplx_and_only_those_that_touch_give_way(smplx_file, run, tmp_path):
    poses = torch.nn.functional.pad(arms_down(1.42), (0, 93)).repeat(2, 1)
    poses[1, 25 * 3 + 2] = -1.4  # the fingers curl into the thigh
    np.savez(tmp_path / "in.npz", poses=poses, expression=np.ones((2, 10)))
    crossings = json.loads(run("check", tmp_path / "in.npz", "--body", smplx_file.parent, "--json")[1])["crossings"]
    assert crossings[0] == 0 < crossings[1]
    assert run("fix", tmp_path / "in.npz", "-o", tmp_path / "out.npz", "--body", smplx_file)[0] == 0
    turned = (np.load(tmp_path / "out.npz")["poses"] != poses.numpy()).reshape(2, 55, 3).any(2)
    assert turned[1, 25] and not turned[0].any() and not turned[1, [22, 23, 24, *range(28, 55)]].any()
    assert run("check", tmp_path / "out.npz", "--body", smplx_file)[0] == 0


@pytest.mark.parametrize("independent", [False, True])
def test_an_interrupted_fix_resumes_and_equals_one_piece(independent, body, run, tmp_path, monkeypatch):
    from cloaf.io.journal import Journal

    poses = torch.cat([leg_sweep(7)[1:6], arms_down(0.7).repeat(3, 1)] * 3)
    poses[-1] = torch.nan
    np.savez(tmp_path / "in.npz", poses=poses)
    words = "fix", tmp_path / "in.npz", "-o", tmp_path / "out.npz", *["--independent"] * independent
    piece, worked = Journal.piece, []

    def interrupted(self, name, work):
        def counted():
            worked.append(name)
            if len(worked) == 2:
                raise KeyboardInterrupt
            return work()

        return piece(self, name, counted)

    monkeypatch.setattr("cloaf.repair.motion.spans.PIECE_FRAMES", 6)
    monkeypatch.setattr(Journal, "piece", interrupted)
    assert run(*words)[0] == 130 and not (tmp_path / "out.npz").exists()
    assert run(*words)[0] == 1 and worked[:4] == [0, 1, 1, 2] and not list(tmp_path.glob(".*"))
    whole = (cloaf.untangle if independent else cloaf.untangle_motion)(body, poses)
    saved = np.load(tmp_path / "out.npz")
    np.testing.assert_array_equal(saved["poses"], whole.poses)
    assert saved["status"].tolist() == whole.status.tolist() and "fixed" in whole.status


def test_fix_says_when_the_shape_itself_collides(body, run, tmp_path):
    belly = np.abs(body.template[:, :2] - [0, -0.15]).max(1) < 0.08
    thickness = np.sign(body.template[belly, 2] - body.template[belly, 2].mean()) @ body.shapedirs[belly, 2]
    np.savez(tmp_path / "in.npz", poses=np.zeros((1, 72)), betas=-8 * thickness / np.linalg.norm(thickness))
    run("body", "export", "-o", tmp_path / "body.npz")
    code, _, err = run("fix", tmp_path / "in.npz", "-o", tmp_path / "out.npz", "--body", tmp_path / "body.npz")
    assert code == 1 and "less extreme" in err


def test_fix_names_the_rest_pose_and_not_the_betas_when_the_template_crosses(body, run, tmp_path):
    run("body", "export", "-o", tmp_path / "body.npz")
    arrays = dict(np.load(tmp_path / "body.npz"))
    is_near_navel = np.abs(body.template[:, :2] - [0, -0.15]).max(axis=1) < 0.03
    arrays["v_template"][is_near_navel & (body.template[:, 2] > 0), 2] -= 0.5  # The belly comes out of the back.
    np.savez(tmp_path / "body.npz", **arrays)
    np.savez(tmp_path / "in.npz", poses=np.zeros((1, 72)), betas=np.zeros(10))
    code, _, err = run("fix", tmp_path / "in.npz", "-o", tmp_path / "out.npz", "--body", tmp_path / "body.npz")
    assert code == 1 and "in the rest pose with zero betas" in err and "less extreme" not in err
