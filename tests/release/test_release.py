"""What was released must keep working. The files in `v1` were written by commit fc5aba0, and are never made again."""

import csv
import json
import re
import shutil
from pathlib import Path

import numpy as np
import pytest
import yaml

import cloaf
from cloaf.poses.files import read_poses
from tests.release import interface

HERE = Path(__file__).parent


@pytest.fixture(params=["fc5aba0", "6294d79"])
def released(request):
    return json.loads((HERE / f"{request.param}.json").read_text())


@pytest.fixture
def stored(tmp_path, monkeypatch):
    monkeypatch.chdir(shutil.copytree(HERE / "v1", tmp_path / "v1"))


def test_names_keep_their_arguments(released):
    now = interface.names()
    for name, arguments in released["names"].items():
        assert name in now
        if arguments is not None:
            assert {key: now[name].get(key) for key in arguments} == arguments, name
            assert all("default" in facts for key, facts in now[name].items() if key not in arguments), name


def test_commands_keep_their_flags(released):
    now = interface.flags()
    for flag, facts in released["flags"].items():
        assert set(facts["choices"]) <= set(now[flag]["choices"]), flag
        assert now[flag] | {"choices": facts["choices"]} == facts, flag
    commands = {flag.split()[0] for flag in released["flags"]}
    added = [flag for flag in now if flag not in released["flags"] and flag.split()[0] in commands]
    assert not [flag for flag in added if now[flag]["required"]]


def by_kind(keys):
    """Repeat a dataset's keys for each of its kinds. A record lists kinds that share their keys under the first."""
    expanded = dict(keys)
    for key in keys:
        if shared := re.fullmatch(r"(.*)\[(.+)\]\.kind = (.+)", key):
            place, first, kind = shared.groups()
            own = {name: default for name, default in keys.items() if name.startswith(f"{place}[{first}].")}
            expanded |= {name.replace(f"[{first}]", f"[{kind}]"): default for name, default in own.items()}
    # The brackets now say all that the key `kind` does.
    return {key: default for key, default in expanded.items() if not re.search(r"\]\.kind( = .+)?$", key)}


def test_configs_keep_their_names_keys_and_defaults(released):
    then = by_kind(released["config_keys"])
    now = by_kind(interface.config_keys())
    assert {key: now.get(key, "gone") for key in then} == then
    assert released["configs"].keys() <= interface.configs().keys()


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


def test_the_citation_and_the_changelog_are_of_this_version():
    root = HERE.parents[1]
    assert yaml.safe_load((root / "CITATION.cff").read_text())["version"] == cloaf.__version__
    assert f"\n## {cloaf.__version__}\n" in (root / "CHANGELOG.md").read_text()
