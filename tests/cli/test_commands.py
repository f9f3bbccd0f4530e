import json
import pickle
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import torch
from setuptools import Distribution

import cloaf
from tests.reference import Referee
from tests.stand_ins import arms_down, leg_sweep

ROOT = Path(__file__).parents[2]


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


def test_interpolate(run, refused, tmp_path):
    np.savez(tmp_path / "in.npz", poses=leg_sweep(9))
    assert run("interpolate", tmp_path / "in.npz", "-o", tmp_path / "out.npz", "--frames", 12)[0] == 0
    assert json.loads(run("check", tmp_path / "out.npz", "--json")[1])["crossings"] == [0] * 12
    assert "end pose collides" in refused("interpolate", tmp_path / "in.npz", "-o", tmp_path / "b.npz", "--rows", 0, 4)


@pytest.mark.parametrize(
    ("words", "message"),
    [
        ("check absent.npz", "absent.npz: no such file"),
        ("fix . -o out.npz", "must be a folder too"),
        ("check good.npz --body absent", "smpl.is.tue.mpg.de"),
        ("check good.npz --body good.npz", "not a body model"),
        ("check good.npz --jsno", "unknown arguments"),
        ("fix good.npz -o good.npz/out.npz", "cannot be written"),
        ("fix good.npz -o out.npz --export a.fbx", "must end in"),
        ("fix good.npz -o out.npz --unguarded", "--field learned"),
        ("train --config demo --trainer.stesp 1", "did you mean `steps`"),
        ("train --config absent.yaml", "no such file"),
        ("eval --pred good.npz", "--truth"),
        ("eval --config demo --checkpoint good.npz", "not a checkpoint"),
    ],
)
def test_bad_input_gets_one_line_and_leaves_nothing(words, message, refused, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    np.savez("good.npz", poses=np.zeros((1, 72)))
    assert message in refused(*words.split())
    assert [path.name for path in tmp_path.iterdir()] == ["good.npz"]


def test_commands_import_only_what_they_need(colliding, tmp_path):
    np.savez(tmp_path / "in.npz", poses=colliding[:1])
    script = """
import sys, contextlib
from cloaf.cli.main import main
with contextlib.suppress(SystemExit):
    main(["--help"])
assert not {"torch", "numpy"} & sys.modules.keys()
assert main(["check", "in.npz"]) == 1 and main(["fix", "in.npz", "-o", "out.npz"]) == 0
assert not {"pytorch_lightning", "timm", "torchdiffeq", "h5py", "cloaf.hps", "cloaf.training"} & sys.modules.keys()
"""
    assert subprocess.run([sys.executable, "-c", script], cwd=tmp_path, check=False).returncode == 0


def test_data_check_counts_and_draws(downloads, models, run, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "data").symlink_to(downloads[0])
    code, out, _ = run("data", "check", "--config", "table3_differentiable", "--body", models, "-o", "pictures")
    assert code == 0 and "used: 10 people in 10 images" in out and "skipped 2: camera pose is not valid" in out
    assert len(list((tmp_path / "pictures").iterdir())) == 3


def test_demo_in_miniature(run, tmp_path):
    small = (
        "--data.train.renders.takes",
        2,
        "--data.test",
        "{takes: 4, take_frames: 4}",
        "--trainer",
        "{steps: 2, batch_size: 4}",
    )
    assert run("demo", "-o", tmp_path, *small)[0] == 0
    reports = json.loads((tmp_path / "metrics.json").read_text())
    assert list(reports) == ["before", "after", "after_fix"] and reports["before"]["mpjpe"] != reports["after"]["mpjpe"]
    assert reports["after_fix"]["collision_rate"] == {"0": 0, "100": 0} and reports["after"]["accel_error"] > 0
    assert all((tmp_path / name).exists() for name in ("collisions.png", "last.ckpt", "report.html"))


def test_setuptools_finds_every_package_and_the_assets_stay_small(monkeypatch):
    monkeypatch.chdir(ROOT)
    distribution = Distribution()
    distribution.parse_config_files()
    distribution.set_defaults()
    packages = {".".join(path.parent.relative_to(ROOT).parts) for path in (ROOT / "cloaf").rglob("__init__.py")}
    assert set(distribution.packages) == packages | {"cloaf.assets", "cloaf.configs"}
    assert sum(path.stat().st_size for path in (ROOT / "cloaf/assets").iterdir()) < 60e6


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
