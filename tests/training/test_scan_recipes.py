import csv
import pickle
import shutil

import numpy as np
import pytest
import torch
from torch.utils.data import default_collate

from cloaf.body.regions import BODY, FACE, FEATURES, HANDS
from cloaf.io.bodies import OPEN_SMPLX
from cloaf.io.weights import read_weights
from cloaf.occupancy import extract_mesh, load
from cloaf.paths import ASSETS
from cloaf.scans.folders import Scans, read_people
from cloaf.scans.part_samples import PartSamples, Points
from cloaf.training.recipes.catalogue import load_recipe
from cloaf.training.recipes.xavatar import XAvatarTask


def logged(folder, name):
    with (folder / "metrics.csv").open() as stream:
        return [float(row["value"]) for row in csv.DictReader(stream) if row["name"] == name]


def train(run, config, output, **settings):
    words = [word for key, value in settings.items() for word in (f"--{key.replace('__', '.')}", value)]
    code, _, err = run("train", "--config", config, "--output", output, "--trainer.log_every", 1, *words)
    assert code == 0, err
    return output / "model.safetensors"


def test_hipnet_learns_two_subjects_and_resumes_exactly(people, body, run, tmp_path):
    small = {"data__subjects": people, "model__width": 16, "model__depth": 2, "trainer__batch_size": 2}
    small |= {"trainer__decay": "none", "trainer__warmup_steps": 0}
    whole = train(run, "hipnet", tmp_path / "whole", trainer__steps=30, **small)
    train(run, "hipnet", tmp_path / "parts", trainer__steps=27, **small)
    parts = train(run, "hipnet", tmp_path / "parts", trainer__steps=30, **small)
    torch.testing.assert_close(read_weights(whole).tensors, read_weights(parts).tensors)
    losses = logged(tmp_path / "whole", "loss")
    model = load(whole, body)
    assert np.mean(losses[-5:]) < 0.7 * losses[0] and logged(tmp_path / "whole", "val/iou_uniform")[0] > 45
    assert model.subjects == ("large", "mean")
    np.testing.assert_allclose(model.rest_joints[0], body.pose(torch.zeros(1, 72), torch.eye(10)[0]).joints[0, :22])


def test_a_run_from_before_the_keys_for_loose_clothes_goes_on_without_them(people, run, tmp_path):
    small = {"data__subjects": people, "model__width": 16, "model__depth": 2}
    train(run, "hipnet", tmp_path, trainer__steps=1, loss__solid=0, pose_dropout=0, **small)
    stored = torch.load(tmp_path / "last.ckpt", weights_only=True)
    del stored["cloaf_recipe"]["loss"]["solid"], stored["cloaf_recipe"]["pose_dropout"]
    torch.save(stored | {"cloaf_configs_version": 2}, tmp_path / "last.ckpt")
    train(run, "hipnet", tmp_path, trainer__steps=2, **small)
    resumed = torch.load(tmp_path / "last.ckpt", weights_only=True)
    recipe = resumed["cloaf_recipe"]
    assert (resumed["global_step"], recipe["loss"]["solid"], recipe["pose_dropout"]) == (2, 0, 0)


@pytest.mark.parametrize(
    ("source", "field", "terms"),
    [("scans", "occupancy", ("normal", "bones", "body_weights")), ("rgbd", "distance", ("normal", "eikonal"))],
)
def test_xavatar_trains_with_every_loss(source, field, terms, avatar, body55, run, tmp_path):
    settings = {"data__subjects": avatar, "data__source": source, "model__field": field, "trainer__warmup_steps": 0}
    path = train(run, "xavatar", tmp_path, bare_steps=25, bare_points=512, trainer__steps=28, **settings)
    bare = logged(tmp_path, "loss/bare_skinning")
    assert len(bare) >= 25 and bare[24] < 0.6 * bare[0]
    for term in (*terms, "surface", "color", "joint_weights", "skin_weights", "empty"):
        assert logged(tmp_path, f"loss/{term}")[-1] > 0
    assert load(path, body55).sizes.field == field


def test_xavatar_on_smpl_without_colour(people, body, run, refused, tmp_path):
    folder = shutil.copytree(people / "mean", tmp_path / "mean")
    for atlas in folder.rglob("atlas-*"):
        atlas.unlink()
    settings = {"body": "null", "model__condition": 8, "model__condition_layer": 2, "bare_points": 256}
    path = train(run, "xavatar", tmp_path / "run", data__subjects=folder, bare_steps=2, trainer__steps=3, **settings)
    model = load(path, body)
    assert model.sizes.texture is None and model.shape_condition.weight.shape == (8, 69)
    assert len(np.unique(extract_mesh(model, torch.zeros(72), voxel=0.04).colors, axis=0)) <= 24
    assert "holds 2 subjects" in refused("train", "--config", "xavatar", "--body", "null", "--data.subjects", people)
    assert "no poses.npz and no SMPLX" in refused("train", "--config", "xavatar", "--data.subjects", folder)


def test_sampling_follows_the_parts(avatar, body55):
    (person,) = read_people(Scans(subjects=avatar), "train", OPEN_SMPLX, None)
    samples = PartSamples(person, Points(), 0, occupancy=True, trust_hands=True, keep=False)
    drawn = samples[0]
    assert np.bincount(drawn["regions"])[[BODY, *HANDS, FACE, FEATURES]].tolist() == [2200, 750, 750, 1000, 1000]
    joints = body55.pose(torch.from_numpy(drawn["pose"])[None]).joints[0].numpy()
    for region, joint, reach in ((HANDS[0], 20, 0.25), (HANDS[1], 21, 0.25), (FEATURES, 22, 0.16)):
        assert np.linalg.norm(drawn["points"][drawn["regions"] == region] - joints[joint], axis=1).max() < reach
    assert 0.3 < drawn["inside"][:-200].mean() < 0.6 and drawn["inside"][-200:].mean() < 0.05
    np.testing.assert_array_equal(drawn["points"], samples[0]["points"])


def test_points_spread_further_about_loose_clothes(people):
    (person,) = read_people(Scans(subjects=people / "large"), "train", None, None)
    tight, loose = (
        PartSamples(person, Points(loose_noise=factor), 0, occupancy=True, trust_hands=True, keep=False)
        for factor in (0, 3)
    )
    assert 0.02 < np.median(loose.clothing[person.body.weights.argmax(axis=1) == 1]) < 0.03  # The left thigh.
    moves = np.linalg.norm(loose[0]["points"] - tight[0]["points"], axis=1)
    assert np.median(moves[loose[0]["regions"] == BODY]) > 0.04
    assert np.median(moves[loose[0]["regions"] == HANDS[0]]) < 0.01


def test_refinement_brings_noisy_poses_back(avatar, body55, tmp_path):
    """With the shipped networks held still, so that a few steps can show it."""
    from cloaf.training.run import fit

    folder = shutil.copytree(avatar, tmp_path / "mean")
    rng = np.random.default_rng(0)
    for path in (folder / "train").rglob("*_smplx.pkl"):
        content = pickle.loads(path.read_bytes())
        content["body_pose"] = content["body_pose"] + rng.normal(0, np.radians(2), 63).astype(np.float32)
        path.write_bytes(pickle.dumps(content))
    words = (
        f"--data.subjects={folder} --data.every=2 --output={tmp_path} --bare_steps=0 --bare_points=64 --refine_poses=2"
    )
    recipe = load_recipe(
        "xavatar", [*words.split(), "--trainer.steps=25", "--trainer.warmup_steps=0", "--pose_range=false"]
    )
    task = XAvatarTask(recipe, body55)
    read_weights(ASSETS / "xavatar.safetensors").load_into(task.network.requires_grad_(False))
    fit(task)
    true, noisy = (
        read_people(Scans(subjects=f), "train", OPEN_SMPLX, None)[0].frames[0].pose for f in (avatar, folder)
    )
    poses = np.stack([true, noisy, np.load(tmp_path / "refined_poses.npz")["poses"][0]])
    joints = body55.pose(torch.from_numpy(poses)).joints[:, :22]
    before, after = (joints[1:] - joints[0]).norm(dim=-1).mean(1)
    assert after < 0.5 * before
    wrists_and_fingers = np.r_[60:66, 75:165]
    assert (poses[2, wrists_and_fingers] == poses[1, wrists_and_fingers]).all()


def test_poses_are_refined_neither_by_the_hands_nor_through_the_condition(avatar, body55, tmp_path):
    """Either lets the arms drift away from their scans."""
    words = f"--data.subjects={avatar} --output={tmp_path} --bare_steps=0 --bare_points=64 --refine_poses=1"
    task = XAvatarTask(load_recipe("xavatar", [*words.split(), "--pose_range=false"]), body55)
    task.network = load(ASSETS / "xavatar.safetensors", body55)
    task.network.sizes = task.network.sizes.model_copy(update={"texture": None})
    batch = default_collate([task.samples[0]])

    def gradient_from(regions):
        is_kept = torch.isin(batch["regions"][0], torch.tensor(regions))
        points = {name: batch[name][:, is_kept] for name in ("points", "normals", "colors", "regions", "inside")}
        return torch.autograd.grad(sum(task.losses(batch | points).values()), task.corrections)[0]

    assert gradient_from([BODY]).any()
    assert not gradient_from(HANDS).any()


@pytest.mark.parametrize("name", ["hipnet_paper", "xavatar_paper"])
def test_the_papers_recipes_keep_the_default_sizes(name):
    model = load_recipe(name, []).model
    assert model == type(model)()


def test_generate_keeps_splits_apart_and_never_overwrites(motions, run, refused, tmp_path):
    for split, clip in zip(("train", "test"), sorted(motions.glob("*_poses.npz")), strict=False):
        (tmp_path / "motions" / split).mkdir(parents=True)
        shutil.copy(clip, tmp_path / "motions" / split)
    words = "scans", "generate", "-o", tmp_path / "out", "--frames", 2, "--held-out", 2, "--motions"
    assert run(*words, tmp_path / "motions", "--subjects", 2)[0] == 0
    mean, other = read_people(Scans(subjects=tmp_path / "out"), "test", None, None)
    assert not mean.shape.any() and other.shape.any()
    source = np.load(clip)["poses"][:, 3:66]
    assert all(np.abs(source - frame.pose[3:66]).max(1).min() < 1e-6 for frame in mean.frames + other.frames)
    assert "is there already" in run(*words, tmp_path / "motions")[2]
    assert "no folder `train`" in refused(*words, motions, "--clothing", 0.02)
