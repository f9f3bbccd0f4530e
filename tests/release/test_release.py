"""What commit fc5aba0 released must keep working. The files in `v1` were written by it, and are never made again."""

import csv
import json
import shutil
from pathlib import Path

import numpy as np
import pytest

from cloaf.io.poses.files import read_poses
from cloaf.paths import CONFIGS
from cloaf.training.recipes.catalogue import RECIPES, recipe_class
from tests.release import interface

HERE = Path(__file__).parent
RELEASED = json.loads((HERE / "interface.json").read_text())


@pytest.fixture
def stored(tmp_path, monkeypatch):
    monkeypatch.chdir(shutil.copytree(HERE / "v1", tmp_path / "v1"))


def test_names_keep_their_arguments():
    now = interface.names()
    for name, arguments in RELEASED["names"].items():
        assert name in now
        if arguments is not None:
            assert {key: now[name].get(key) for key in arguments} == arguments, name
            assert all("default" in facts for key, facts in now[name].items() if key not in arguments), name


def test_commands_keep_their_flags():
    now = interface.flags()
    for flag, facts in RELEASED["flags"].items():
        assert set(facts["choices"]) <= set(now[flag]["choices"]), flag
        assert now[flag] | {"choices": facts["choices"]} == facts, flag
    commands = {flag.split()[0] for flag in RELEASED["flags"]}
    added = [flag for flag in now if flag not in RELEASED["flags"] and flag.split()[0] in commands]
    assert not [flag for flag in added if now[flag]["required"]]


def test_configs_keep_their_names_keys_and_defaults():
    now = interface.config_keys({kind: recipe_class(kind) for kind in RECIPES})
    assert {key: now.get(key, "gone") for key in RELEASED["config_keys"]} == RELEASED["config_keys"]
    assert RELEASED["configs"].keys() <= {path.stem for path in CONFIGS.glob("*.yaml")}


def test_a_stored_pose_file_opens_whole(stored, run):
    file, raw = read_poses("poses.npz"), np.load("poses.npz")
    assert (file.fps, file.gender, file.up, file.tracks.tolist()) == (60, "female", "z", [3, 3, 3, 7, 7, 7])
    assert run("fix", "poses.npz", "-o", "again.npz")[0] == 0
    again = np.load("again.npz")
    assert [key for key in raw if not np.array_equal(raw[key], again[key])] == ["status"]


@pytest.mark.parametrize("config", ["mine.yaml", "run/config.yaml"])
@pytest.mark.parametrize("weights", ["run/model.safetensors", "run/last.ckpt"])
def test_stored_configs_and_weights_score_as_they_did(config, weights, stored, run):
    report = json.loads(run("eval", "--config", config, "--checkpoint", weights, "--json", "--no-fix")[1])
    assert report["mpjpe"] == pytest.approx(845.015, rel=2e-3)


def test_a_stored_run_resumes_as_it_would_have(stored, run):
    def losses(path):
        return [float(row["value"]) for row in csv.DictReader(Path(path).open()) if row["name"] == "loss"]

    code, _, err = run("train", "--config", "mine.yaml", "--trainer.steps", 4)
    assert code == 0 and "resuming from step 2" in err
    assert losses("run/metrics.csv") == pytest.approx(losses("resumed.csv"), rel=2e-3)
