"""The command line itself: its errors, its start-up, and the way from its flags to the settings."""

import subprocess
import sys
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from setuptools import Distribution

import cloaf

ROOT = Path(__file__).parents[2]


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


def test_setuptools_finds_every_package_and_the_assets_stay_small(monkeypatch):
    monkeypatch.chdir(ROOT)
    distribution = Distribution()
    distribution.parse_config_files()
    distribution.set_defaults()
    packages = {".".join(path.parent.relative_to(ROOT).parts) for path in (ROOT / "cloaf").rglob("__init__.py")}
    assert set(distribution.packages) == packages | {"cloaf.assets", "cloaf.configs"}
    assert sum(path.stat().st_size for path in (ROOT / "cloaf/assets").iterdir()) < 60e6


@pytest.mark.parametrize(
    ("flags", "expected"),
    [
        ("", {}),
        (
            "--start jitter --seed 3 --smooth 2 --crease 0.25 --gap 1 --threads 2",
            {"start": "jitter", "seed": 3, "smooth": 2.0, "crease": 0.25, "gap": 1.0, "threads": 2},
        ),
    ],
)
def test_the_flags_of_fix_reach_the_repair_as_one_object(flags, expected, run, tmp_path, monkeypatch):
    received = []

    def leave_unchanged(people, settings, progress):
        received.append(settings)
        return people.poses, np.full(len(people), "clean")

    monkeypatch.setattr("cloaf.workflows.repairing.repair_people", leave_unchanged)
    np.savez(tmp_path / "in.npz", poses=np.zeros((2, 72)))
    assert run("fix", tmp_path / "in.npz", "-o", tmp_path / "out.npz", *flags.split())[0] == 0
    [settings] = received
    assert replace(settings, keyposes=None) == cloaf.RepairSettings(**expected)  # The keyposes have been loaded.
