"""The files in `v2` were written by commit 6294d79, and are never made again."""

import csv
import hashlib
import json
import os
import shutil
from pathlib import Path

import numpy as np
import pytest
import torch
import yaml

import cloaf
from cloaf.datasets.catalogue import open_dataset
from cloaf.datasets.kinds.coco import CocoSettings
from cloaf.datasets.kinds.eft import EftSettings
from cloaf.hps.checkpoints import ModelSettings, build_model
from cloaf.hps.regressor import unit_range
from cloaf.paths import CONFIGS
from cloaf.poses.files import read_poses
from cloaf.training.features import FeatureCache

PHOTO_INDEX = "04d014f06a921f2c1854"
"""An index is named after the place of its labels, which was another when this one was written."""


@pytest.fixture(autouse=True)
def stored(tmp_path, monkeypatch):
    folder = shutil.copytree(Path(__file__).parent / "v2", tmp_path / "v2")
    monkeypatch.chdir(folder)
    monkeypatch.setattr("cloaf.datasets.cache.cache_dir", lambda: folder / "cache")
    monkeypatch.setattr("cloaf.training.features.cache_dir", lambda: folder / "cache")
    os.utime("people.json", ns=(10**18, 10**18))
    identity = json.dumps(["coco", str(Path("people.json").resolve()), None])
    name = hashlib.sha256(identity.encode()).hexdigest()[:20]
    Path(f"cache/datasets/{PHOTO_INDEX}.h5").rename(f"cache/datasets/{name}.h5")


@pytest.fixture
def later_configs(tmp_path, monkeypatch):
    """The shipped configs as a later release might have them, with other weights and another mix of data."""
    folder = shutil.copytree(CONFIGS, tmp_path / "configs")
    values = yaml.safe_load((folder / "finetune.yaml").read_text())
    values["loss"]["coap"] = {"weight": 7}
    values["data"]["train"]["more"] = {"kind": "folder", "path": "absent"}
    values["trainer"] |= {"warmup_steps": 0, "checkpoint_every": 1}
    (folder / "finetune.yaml").write_text(yaml.safe_dump(values))
    monkeypatch.setattr("cloaf.io.configs.CONFIGS", folder)


def leaves(values, prefix=""):
    if not isinstance(values, dict):
        return {prefix: values}
    return {key: leaf for name, inner in values.items() for key, leaf in leaves(inner, f"{prefix}/{name}").items()}


def logged_at(step, path):
    with Path(path).open() as stream:
        return {row["name"]: float(row["value"]) for row in csv.DictReader(stream) if row["step"] == str(step)}


def test_a_run_goes_on_as_it_began_though_the_shipped_config_has_changed(later_configs, run):
    began = leaves(yaml.safe_load(Path("run/config.yaml").read_text()))
    for step in (3, 4):  # the second time, from a checkpoint that this release wrote
        code, _, err = run("train", "--config", "mine.yaml", "--trainer.steps", step)
        assert code == 0 and f"resuming from step {step - 1}" in err
        assert "loss.coap.weight `0.02`" in err and "no data.train.more" in err
    now = leaves(yaml.safe_load(Path("run/config.yaml").read_text()))
    assert {key: now[key] for key in began} == began | {"/trainer/steps": 4}
    assert now["/loss/cloaf/flow"] == "neural"

    ours = logged_at(3, "run/metrics.csv")
    released = logged_at(3, "resumed.csv")
    assert ours.keys() >= released.keys()
    # That release's collision terms also punished touch, so only the supervised ones can be compared.
    for name in ("keypoints2d", "keypoints3d", "rotations", "shape"):
        assert ours[f"loss/{name}"] == pytest.approx(released[f"loss/{name}"], rel=2e-3)


def test_a_change_by_the_user_is_still_refused(later_configs, refused):
    words = "train", "--config", "mine.yaml"
    assert "began with loss.coap.weight `0.02`" in refused(*words, "--loss.coap.weight", 7)
    assert "began with trainer.warmup_steps `10`" in refused(*words, "--trainer={warmup_steps: 0}")
    assert "began with no data.train.more" in refused(*words, "--data.train.more.path", "photos")
    Path("child.yaml").write_text("extends: mine\n")
    Path("mine.yaml").write_text(Path("mine.yaml").read_text() + "seed: 1\n")
    assert "began with seed `0`" in refused("train", "--config", "child.yaml")


@pytest.mark.parametrize("weights", ["run/model.safetensors", "run/last.ckpt"])
def test_metrics_keep_their_keys_and_values(weights, run):
    released = leaves(json.loads(Path("run/eval/metrics.json").read_text()))
    assert run("eval", "--config", "run/config.yaml", "--checkpoint", weights, "-o", "again")[0] == 0
    ours = leaves(json.loads(Path("again/metrics.json").read_text()))
    assert ours.keys() >= released.keys()
    for key, value in released.items():
        if not key.startswith(("/after_fix", "/source")):  # The repair may find another way out.
            assert ours[key] == (pytest.approx(value, rel=2e-3) if isinstance(value, float) else value), key


def test_cached_renders_are_not_rendered_again(run):
    shards = {path: path.stat().st_mtime_ns for path in Path("cache/datasets").glob("*.h5")}
    assert run("eval", "--config", "run/config.yaml", "--no-fix")[0] == 0
    assert {path: path.stat().st_mtime_ns for path in Path("cache/datasets").glob("*.h5")} == shards


def test_a_version_2_index_gives_what_its_labels_give(body):
    source = CocoSettings(path="people.json", images="photos")
    with_index = open_dataset(source, body).records
    assert len(list(Path("cache/datasets").glob("*.h5"))) == 3  # it was used, or built again in its place
    shutil.rmtree("cache/datasets")
    np.testing.assert_equal(with_index.columns(), open_dataset(source, body).records.columns())


@torch.no_grad()
def test_cached_features_are_found_under_their_key(body):
    backbone = build_model(ModelSettings(checkpoint="photo"), body).network.backbone.eval()
    crop = (torch.arange(3 * 256 * 256) % 251).to(torch.uint8).view(1, 3, 256, 256)
    fresh = backbone(unit_range(crop))
    with backbone.register_forward_pre_hook(lambda *_: pytest.fail("the features were computed again")):
        cached = FeatureCache(backbone)(crop)
    torch.testing.assert_close(cached[1:], fresh[1:], rtol=1e-2, atol=1e-2)


@pytest.mark.parametrize(
    ("path", "words"),
    [
        ("fixed/swing.npz", ["fix", "motions"]),
        ("inferred/poses.npz", ["infer", "photos", "--keypoints", "people.json", "--no-meshes", "--no-pictures"]),
    ],
)
def test_pose_files_open_and_are_written_with_the_same_arrays(path, words, run):
    released = dict(np.load(path))
    np.testing.assert_array_equal(read_poses(path).poses, released["poses"])
    assert run("check", path)[0] == 0
    assert run(*words, "-o", "again")[0] == 0
    ours = dict(np.load(Path("again", Path(path).name)))
    for key, array in released.items():
        assert (ours[key].shape, ours[key].dtype.kind) == (array.shape, array.dtype.kind), key
    if words[0] == "fix":
        assert Path("again/summary.csv").read_text() == Path("fixed/summary.csv").read_text()


def test_labels_from_infer_are_still_a_dataset(body):
    people = open_dataset(EftSettings(path="inferred/labels.json", images="photos"), body)
    people.require_labels_for(body)
    assert people.records.has_pose.tolist() == [True, True]


@torch.no_grad()
def test_trained_networks_load_and_give_what_they_gave(body, run):
    released = {name: torch.from_numpy(array) for name, array in np.load("weights/outputs.npz").items()}
    occupancy = cloaf.occupancy.load("weights/coap.safetensors", body).occupancy(released["points"], released["poses"])
    torch.testing.assert_close(occupancy, released["occupancy"], rtol=1e-3, atol=1e-4)
    distance = cloaf.prior.load("weights/prior.safetensors").distance(released["poses"])
    torch.testing.assert_close(distance, released["distance"], rtol=1e-3, atol=1e-4)
    field = "--field", "learned", "--weights", "weights/field.safetensors"
    assert run("fix", "motions/swing.npz", "-o", "again.npz", *field)[0] == 0
