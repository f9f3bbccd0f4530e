import csv
import json
import signal
import time

import pytest
import torch
from safetensors.torch import load_file

from cloaf.paths import ASSETS, CONFIGS
from cloaf.training.recipes.catalogue import load_recipe
from tests.hps.tiny import Tiny
from tests.training.processes import output_of, started
from tests.training.runs import TINY, logged, same_weights


@pytest.mark.parametrize("flow", ["neural", "checked", "neural, solver: dopri5, adjoint: true"])
def test_the_flow_loss_alone_pushes_predictions_out(flow, config, run, tmp_path):
    words = "--data.train.eft.labels", "none", "--loss.cloaf", f"{{weight: 100, flow: {flow}}}", "--trainer.steps", 12
    assert run("train", "--config", config, *words)[0] == 0
    losses = logged(tmp_path / "run", "loss/cloaf")
    assert losses[-1] < 0.3 * losses[0] and not any(logged(tmp_path / "run", "loss/keypoints2d"))
    assert list((tmp_path / "run/tensorboard").glob("events.*"))


def test_a_killed_run_resumes_to_the_same_weights(config, run, refused, tmp_path):
    words = "train", "--config", config, "--trainer.steps", 60, "--trainer.accumulate", 2
    with started("cloaf", *words, "--output", tmp_path / "cut") as (process, _):
        while not (tmp_path / "cut/last.ckpt").exists() and process.is_alive():
            time.sleep(0.01)
    assert process.exitcode == -signal.SIGKILL
    assert not (tmp_path / "cut/model.safetensors").exists()
    _, out, err = run("eval", *words[1:], "--output", tmp_path / "cut", "--json")
    assert json.loads(out)["source"].endswith("last.ckpt") and "of 60" in err
    assert "resuming from step" in run(*words, "--output", tmp_path / "cut")[2]
    assert run(*words)[0] == 0
    whole, cut = (load_file(tmp_path / name / "model.safetensors") for name in ("run", "cut"))
    assert all(torch.allclose(whole[key], cut[key], atol=1e-4) for key in whole)
    assert len(logged(tmp_path / "cut", "loss")) == 60
    assert "other `seed` settings" in refused(*words, "--seed", 1)


def test_a_run_from_before_the_neural_flow_resumes_as_it_began(config, run, tmp_path):
    words = "train", "--config", config, "--loss.cloaf.weight", 1
    assert run(*words, "--trainer.steps", 2)[0] == 0
    stored = torch.load(tmp_path / "run/last.ckpt", weights_only=True)
    del stored["cloaf_recipe"]["loss"]["cloaf"]["flow"], stored["cloaf_recipe"]["loss"]["supervised"]["averaging"]
    torch.save(stored, tmp_path / "run/last.ckpt")
    code, _, err = run(*words, "--loss", "{cloaf: {flow: neural}, supervised: {averaging: spin}}")
    assert code == 0 and "resuming from step 2" in err and "loss.cloaf.flow `checked`, and keeps that" in err
    assert "averaging: coco" in (tmp_path / "run/config.yaml").read_text()


def test_a_run_of_this_release_takes_no_other_settings_even_from_a_default(config, run, refused):
    assert run("train", "--config", config, "--seed", 3, "--trainer.steps", 1)[0] == 0
    assert "began with seed `3`" in refused("train", "--config", config)
    assert run("train", "--config", config, "--seed", 3, "--trainer.steps", 1, "--eval.report", "false")[0] == 0


def test_3dpws_split_follows_its_role_and_overlap_is_told(config, downloads, run, tmp_path):
    source = f"{{kind: 3dpw, path: {downloads[0]}/3dpw}}"
    words = ["--data", f"{{train: {{eft: {source}}}, val: {source}}}"]
    data = load_recipe(config, words).data
    assert (data.train["eft"].split, data.val.split, data.test.split) == ("train", "validation", "test")
    words = "train", "--config", config, *words, "--data.val", "null", "--trainer.steps", 1
    assert "overlap" not in run(*words)[2]
    err = run(*words, "--data.train.eft.split", "test", "--output", tmp_path / "b")[2]
    assert "data.train and data.test overlap: 10 of its 12 images" in err


def test_a_seed_gives_one_result(config, run, tmp_path):
    for name, seed in (("a", 0), ("b", 0), ("c", 1)):
        assert run("train", "--config", config, "--output", tmp_path / name, "--seed", seed)[0] == 0
    assert run("train", "--config", config, "--output", tmp_path / "b")[0] == 0  # a finished run stays as it is
    assert same_weights(tmp_path / "a", tmp_path / "b") and not same_weights(tmp_path / "a", tmp_path / "c")


def test_two_processes_train_and_give_the_metrics_of_one(config, run, tmp_path):
    words = "--config", config, "--hardware.devices", 2, "--hardware.accelerator", "cpu"
    output_of("cloaf", "train", *words)
    with (tmp_path / "run/metrics.csv").open() as stream:
        last_step = {row["name"]: float(row["value"]) for row in csv.DictReader(stream) if row["step"] == "6"}
    assert last_step.pop("loss") == pytest.approx(sum(last_step.values()))  # Each is the mean over the processes.
    both = json.loads(output_of("cloaf", "eval", *words, "--json"))
    alone = json.loads(run("eval", "--config", config, "--json")[1])
    assert both["frames"] == alone["frames"] == 10 and both["collision_rate"] == alone["collision_rate"]
    assert [both[key] for key in ("mpjpe", "pa_mpjpe", "pve", "accel_error")] == pytest.approx(
        [alone[key] for key in ("mpjpe", "pa_mpjpe", "pve", "accel_error")], rel=1e-5
    )


def test_mixed_precision_with_every_loss_and_frozen_layers(run, tmp_path):
    small = "--data.train.renders.takes", 1, "--trainer.steps", 2, "--trainer.batch_size", 4, "--trainer.log_every", 1
    losses = "--loss.cloaf.field", "learned", "--loss.prior.weight", 1, "--hardware.precision", "bf16-mixed"
    assert (
        run(
            "train",
            "--config",
            "demo",
            "--output",
            tmp_path,
            *small,
            *losses,
            "--model.freeze",
            "[backbone]",
            "--model.freeze_batchnorm",
            "true",
        )[0]
        == 0
    )
    assert all(len(logged(tmp_path, f"loss/{name}")) == 2 for name in ("cloaf", "coap", "prior"))
    before = load_file(ASSETS / "base_regressor.safetensors")
    after = load_file(tmp_path / "model.safetensors")
    changed = {key for key in before if not torch.equal(before[key].to(after[key]), after[key])}
    assert "fc1.weight" in changed and not any(key.startswith("backbone") or "running" in key for key in changed)


@pytest.fixture(scope="module")
def coap_for_smpl(models, motions, tmp_path_factory):
    from cloaf.cli.main import main

    folder = tmp_path_factory.mktemp("coap")
    words = (
        "train",
        "--config",
        "coap",
        "--body",
        models,
        "--output",
        folder,
        "--trainer.steps",
        2,
        "--data",
        f"{{train: {motions}, val: null}}",
    )
    assert main(list(map(str, words))) == 0
    return folder / "model.safetensors"


@pytest.mark.parametrize(
    "recipe", [CONFIGS / "eft.yaml", *sorted(CONFIGS.glob("table*.yaml"))], ids=lambda path: path.stem
)
def test_every_table_recipe_runs_on_the_fixtures(recipe, downloads, models, coap_for_smpl, run, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "data").symlink_to(downloads[0])
    words = [
        "--config",
        recipe,
        "--body",
        models,
        "--model",
        f"{{checkpoint: null, architecture: {TINY}}}",
        "--hardware.workers",
        0,
    ]
    if recipe.stem in ("table2", "table3_baseline"):
        torch.save(Tiny().state_dict(), "tiny.pt")
        words += ["--checkpoint", "tiny.pt"]
    else:
        losses = "--loss.coap.weights", coap_for_smpl, "--loss.cloaf.optimiser_steps", 2
        assert run("train", *words, *losses, "--trainer.steps", 1, "--trainer.batch_size", 2)[0] == 0
    code, out, _ = run("eval", *words, "--json", "--data.test.every", 6)
    assert code == 0 and json.loads(out)["protocol"] == "spin" and json.loads(out)["after_fix"]["colliding"] == 0


@pytest.mark.parametrize("kind", ["field", "coap", "prior"])
def test_other_recipes_learn(kind, motions, run, tmp_path):
    data = f"{{train: {motions}}}" if kind == "field" else f"{{train: {motions}, val: null}}"
    schedule = "{steps: 30, warmup_steps: 3, log_every: 1, learning_rate: 0.002}"
    assert run("train", "--config", kind, "--output", tmp_path, "--data", data, "--trainer", schedule)[0] == 0
    losses = logged(tmp_path, "loss")
    assert sum(losses[-5:]) < 0.8 * sum(losses[:5]) and (tmp_path / "model.safetensors").exists()
