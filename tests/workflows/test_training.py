"""The workflows that take a config."""

import json

import pytest
import yaml

from cloaf import InputError, workflows
from tests.training.runs import contents

RENDERS = {"takes": 4, "take_frames": 3, "stride": 6, "repeats": 1, "views": 1, "stills": False, "seed": 4}
MINIATURE = {
    # Four steps cannot generalise, so the run is scored on the twelve renders that it trains on, with no augmentation.
    "data.train.renders": RENDERS | {"pose_noise": 0},
    "data.test": RENDERS,
    "data.augment": {"flip": 0, "gain": 0, "scale": 0, "rotation": 0, "shift": 0},
    "trainer": {"steps": 4, "batch_size": 6, "warmup_steps": 0},
}


def test_demo_in_miniature(run, tmp_path):
    words = [f"--{key}={json.dumps(value)}" for key, value in MINIATURE.items()]
    assert run("demo", "-o", tmp_path, *words)[0] == 0
    assert all((tmp_path / name).exists() for name in ("collisions.png", "last.ckpt", "report.html"))
    assert yaml.safe_load((tmp_path / "config.yaml").read_text())["body"] == "open-smpl"  # It names no installation.
    reports = json.loads((tmp_path / "metrics.json").read_text())
    assert list(reports) == ["before", "after", "after_fix"]
    written = contents(tmp_path)
    assert workflows.demo(tmp_path, MINIATURE) == reports and contents(tmp_path) == written
    before, after, after_fix = reports.values()

    # The control is the same run without L_cloaf and L_coap. It is trained from mappings, and scored from an object.
    config = {"extends": "demo", "output": tmp_path / "control", "eval": {"report": False}}
    overrides = MINIATURE | {"loss.cloaf.weight": 0, "loss.coap.weight": 0}
    weights = workflows.train(config, overrides)
    control = workflows.evaluate(workflows.load_recipe(config, overrides))
    assert control["source"] == str(weights)

    assert after["collision_rate"]["0"] < min(before["collision_rate"]["0"], control["collision_rate"]["0"])
    assert after["collision_depth"] < 0.25 * control["collision_depth"]
    # P-MPJPE is 80 mm before, 68 after and 63 in the control.
    assert after["pa_mpjpe"] < min(before["pa_mpjpe"], 1.15 * control["pa_mpjpe"])
    assert after["accel_error"] > 0
    assert after_fix["collision_rate"] == control["after_fix"]["collision_rate"] == {"0": 0, "100": 0}


def test_words_mappings_and_files_give_one_recipe(tmp_path):
    content = {"extends": "finetune", "trainer": {"steps": 7}, "loss": {"cloaf": {"weight": 3}}}
    (tmp_path / "mine.yaml").write_text(yaml.safe_dump(content))
    recipe = workflows.load_recipe("finetune", ["--trainer.steps", "7", "--loss.cloaf.weight", "3"])
    # The rest of `trainer` is inherited, and a weight of the user's own switches the shipped share off.
    assert (recipe.trainer.steps, recipe.trainer.warmup_steps, recipe.loss.gradient_share) == (7, 10, None)

    assert workflows.load_recipe("finetune", {"trainer.steps": 7, "loss": {"cloaf": {"weight": 3}}}) == recipe
    assert workflows.load_recipe(content) == recipe
    assert workflows.load_recipe(tmp_path / "mine.yaml") == recipe
    assert workflows.load_recipe(recipe) is recipe


@pytest.mark.parametrize("name", ["train", "evaluate", "compare", "check_data"])
def test_bad_mappings_and_objects_are_refused(name):
    workflow = getattr(workflows, name)
    with pytest.raises(InputError, match="did you mean `steps`"):
        workflow("demo", {"trainer.stesp": 1})
    with pytest.raises(InputError, match=r"^the config: unknown key `trainer\.stesp`"):
        workflow({"extends": "demo", "trainer": {"stesp": 1}})
    with pytest.raises(InputError, match="takes no overrides"):
        workflow(workflows.load_recipe("demo"), {"seed": 1})


def test_data_check_counts_and_draws(downloads, models, run, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "data").symlink_to(downloads[0])
    code, out, _ = run("data", "check", "--config", "table3_differentiable", "--body", models, "-o", "pictures")
    assert code == 0 and "used: 10 people in 10 images" in out and "skipped 2: camera pose is not valid" in out
    assert len(list((tmp_path / "pictures").iterdir())) == 3
